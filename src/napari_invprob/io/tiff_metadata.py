"""What the dialects of TIFF say of pixel sizes, channels, optics and our own results."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_invprob.io import facts, fiji_info, ome_xml
from napari_invprob.io.facts import Channel, Facts
from napari_invprob.io.tagged import KEY
from napari_invprob.microscope import Optics
from napari_invprob.stack import micrometres_per

_CENTIMETRES = 3  # As a ResolutionUnit.


def facts_of(tif: tifffile.TiffFile, series: tifffile.TiffPageSeries, path: Path) -> Facts:
    """OME-XML overrules MetaMorph's tags, which other programs write without filling them in."""
    if tif.is_lsm:
        return _lsm(tif.lsm_metadata or {}, path)
    if tif.is_ome:
        number = next((k for k, own in enumerate(tif.series) if own is series), 0)
        found = ome_xml.facts_of(tif.ome_metadata or "", number, series.name, len(tif.series), path)
    elif tif.is_stk:
        return _metamorph(tif)
    else:
        found = _imagej(tif, path) if tif.is_imagej else Facts(_plain(tif))
    return _micromanager(tif, found, path) if tif.is_micromanager else found


def _lateral(tif: tifffile.TiffFile, micrometres: float) -> dict[str, float]:
    sizes = {}
    for axis in "YX":
        pixels, units = tif.pages.first.tags.valueof(f"{axis}Resolution", (0, 0))
        if pixels and units:
            sizes[axis] = micrometres * units / pixels
    return sizes


def _plain(tif: tifffile.TiffFile) -> dict[str, float]:
    unit = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}.get(int(tif.pages.first.resolutionunit), 0.0)
    # Up to 1200 dpi, a resolution describes a screen or a printer and not a microscope.
    return {axis: size for axis, size in _lateral(tif, unit).items() if 0 < size < 21}


def _imagej(tif: tifffile.TiffFile, path: Path) -> Facts:
    meta = tif.imagej_metadata or {}
    unit = str(meta.get("unit", ""))
    units = {a: micrometres_per(str(meta.get(f"{a.lower()}unit", unit))) or 0 for a in "ZYX"}
    steps = {"Z": abs(meta.get("spacing", 0)), **_lateral(tif, 1.0)}
    found = Facts({axis: step * units[axis] for axis, step in steps.items()})
    if tif.pages.first.resolutionunit == _CENTIMETRES and unit in ("", "um"):
        # ImageJ then goes by the tags, as Bio-Formats and Micro-Manager rely on.
        found.sizes |= _lateral(tif, 1e4) if unit else _plain(tif)
        found.sizes = {axis: size for axis, size in found.sizes.items() if size < 1e4}
    found.interval = meta.get("finterval", 0) * ome_xml.SECONDS.get(meta.get("tunit", "s"), 0)
    found.text = str(meta.get("Info", ""))
    with facts.leniently(path):
        for axis, size in found.sizes.items():
            if size and f"{axis.lower()}origin" in meta:
                found.position[axis] = -meta[f"{axis.lower()}origin"] * size
        found.channels = _imagej_channels(meta)
        if not found.text.lstrip("{ \n").startswith(f'"{KEY}"'):
            count = min(meta.get("channels", 1), 1000)
            if optics := fiji_info.optics_in(found.text, count):
                named = zip(found.channels or [Channel()] * count, optics, strict=True)
                found.channels = [channel._replace(optics=own) for channel, own in named]
            found.deconvolved = fiji_info.deconvolved_in(found.text)
    return found


def _imagej_channels(meta: dict[str, Any]) -> list[Channel]:
    """The labels of planes are names of channels if they repeat with them."""
    count, labels = meta.get("channels", 1), meta.get("Labels", [])
    if count < 2 or count > 1000:
        return []
    names = labels[:count] if isinstance(labels, list) and "order" not in meta else []
    if len(names) < count or labels != names * (len(labels) // count):
        names = [""] * count
    names = ["" if re.match(r"c:\d+/\d+", name) else name.partition("\n")[0] for name in names]
    colours = [
        facts.colour(table[:, -1]) for table in np.reshape(meta.get("LUTs", []), (-1, 3, 256))
    ]
    return list(map(Channel, names, colours if len(colours) == count else [""] * count))


def _micromanager(tif: tifffile.TiffFile, found: Facts, path: Path) -> Facts:
    """Version 1.4 has the pixel size in the summary, and 2.0 with each image."""
    summary = (tif.micromanager_metadata or {}).get("Summary", {})
    image = tif.pages.first.tags.valueof("MicroManagerMetadata") or {}
    pixel = float(summary.get("PixelSize_um") or image.get("PixelSizeUm") or 0)
    own = {"Y": pixel, "X": pixel, "Z": abs(float(summary.get("z-step_um") or 0))}
    sizes = {axis: size or found.sizes.get(axis, 0) for axis, size in own.items()}
    interval = float(summary.get("Interval_ms") or 0) / 1000 or found.interval
    channels = found.channels
    with facts.leniently(path):
        channels = channels or [Channel(name) for name in summary.get("ChNames", ())]
        if (lens := fiji_info.objective_in(image)).na:
            channels = [
                one if one.optics.na else one._replace(optics=_behind(lens, one.optics))
                for one in channels or [Channel()]
            ]
    # The file's first plane tells the position of only one of its series.
    return Facts(sizes, interval, channels, {} if tif.is_mmstack else found.position)


def _behind(lens: Optics, optics: Optics) -> Optics:
    return replace(optics, na=lens.na, immersion=optics.immersion or lens.immersion)


def _lsm(meta: dict[str, Any], path: Path) -> Facts:
    """A voxel along an axis that was not scanned may be 1e-19 m long."""
    sizes = {axis: 1e6 * meta.get(f"VoxelSize{axis}", 0) for axis in "ZYX"}
    found = Facts({a: size for a, size in sizes.items() if size > 1e-6}, meta.get("TimeIntervall"))
    with facts.leniently(path):
        found.channels = _lsm_channels(meta)
    return found


def _lsm_channels(meta: dict[str, Any]) -> list[Channel]:
    """The channels are the active detectors of each track, in turn."""
    scan, shown = meta.get("ScanInformation") or {}, meta.get("ChannelColors") or {}
    count = meta.get("DimensionChannels", 1)
    detectors = [
        (detector, track.get("IlluminationChannels", ()))
        for track in scan.get("Tracks", ())
        for detector in track.get("DetectionChannels", ())
        if track.get("Acquire") and detector.get("Acquire")
    ]
    bands = meta.get("ChannelWavelength", ())
    channels = []
    for k in range(count if scan or shown else 0):
        detector, lasers = detectors[k] if len(detectors) == count else ({}, ())
        band = facts.band_in(detector.get("FilterName")) or (
            1e9 * bands[k] if k < len(bands) else ()
        )
        optics = facts.optics(
            lens=scan.get("Objective", ""),
            modality=["confocal"],
            band=band,
            excitation=facts.exciting(
                [on.get("Wavelength") for on in lasers if on.get("Aquire")], band
            ),
            pinhole_um=detector.get("PinholeDiameter"),
        )
        names, colours = (shown.get(key, [])[k : k + 1] for key in ("ColorNames", "Colors"))
        channels.append(
            Channel("".join(names), facts.colour(colours[0] if colours else ()), optics)
        )
    return channels


def _metamorph(tif: tifffile.TiffFile) -> Facts:
    meta = tif.stk_metadata or {}
    unit = (
        micrometres_per(str(meta.get("CalibrationUnits", "")))
        if meta.get("SpatialCalibration", 1)
        else 0
    )
    steps = {axis: meta.get(f"{axis}Calibration", 0) for axis in "YX"}
    steps["Z"] = meta.get("ZDistance", [0])[0]
    return Facts(
        {axis: abs(float(step)) * (unit or 0) for axis, step in steps.items() if step == step}
    )
