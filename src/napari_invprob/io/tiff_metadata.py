"""What the dialects of TIFF say of pixel sizes, frame intervals and our own results."""

import re
from typing import NamedTuple
from xml.etree import ElementTree

import tifffile

from napari_invprob.stack import micrometres_per

_SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0}


class Facts(NamedTuple):
    sizes: dict[str, float]
    """In micrometres, and zero where unknown."""
    interval: float = 0.0
    text: str = ""


def facts(tif: tifffile.TiffFile, series: int) -> Facts:
    if tif.is_lsm:
        meta = tif.lsm_metadata or {}
        return Facts(
            {a: 1e6 * meta.get(f"VoxelSize{a}", 0) for a in "ZYX"}, meta.get("TimeIntervall", 0)
        )
    if tif.is_stk:
        return _metamorph(tif)
    if tif.is_ome:
        return _ome(tif, series)
    found = _imagej(tif) if tif.is_imagej else Facts(_plain(tif))
    return _micromanager(tif, found) if tif.is_micromanager else found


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


def _imagej(tif: tifffile.TiffFile) -> Facts:
    meta = tif.imagej_metadata or {}
    unit = str(meta.get("unit", ""))
    sizes = {
        axis: size * (micrometres_per(str(meta.get(f"{axis.lower()}unit", unit))) or 0)
        for axis, size in {"Z": abs(meta.get("spacing", 0)), **_lateral(tif, 1.0)}.items()
    }
    interval = meta.get("finterval", 0) * _SECONDS.get(meta.get("tunit", "s"), 0)
    return Facts(sizes, interval, str(meta.get("Info", "")))


def _ome(tif: tifffile.TiffFile, series: int) -> Facts:
    text = tif.ome_metadata or ""
    if re.search(r"<!(DOCTYPE|ENTITY)", text):
        raise ValueError("its OME-XML declares entities")
    images = ElementTree.fromstring(text).findall("{*}Image")
    image = images[min(series, len(images) - 1)] if images else ElementTree.Element("Image")
    pixels = next((element.attrib for element in image.iterfind("{*}Pixels")), {})
    sizes = {
        axis: abs(float(pixels.get(f"PhysicalSize{axis}", 0)))
        * (micrometres_per(pixels.get(f"PhysicalSize{axis}Unit", "µm")) or 0)
        for axis in "ZYX"
    }
    seconds = _SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
    found = Facts(
        sizes,
        float(pixels.get("TimeIncrement", 0)) * seconds,
        image.findtext("{*}Description") or "",
    )
    return _micromanager(tif, found) if tif.is_micromanager else found


def _micromanager(tif: tifffile.TiffFile, found: Facts) -> Facts:
    """Version 1.4 has the pixel size in the summary, and 2.0 with each image."""
    summary = (tif.micromanager_metadata or {}).get("Summary", {})
    image = tif.pages.first.tags.valueof("MicroManagerMetadata") or {}
    pixel = float(summary.get("PixelSize_um") or image.get("PixelSizeUm") or 0)
    own = {"Y": pixel, "X": pixel, "Z": abs(float(summary.get("z-step_um") or 0))}
    sizes = {axis: size or found.sizes.get(axis, 0) for axis, size in own.items()}
    return Facts(sizes, float(summary.get("Interval_ms") or 0) / 1000 or found.interval)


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
