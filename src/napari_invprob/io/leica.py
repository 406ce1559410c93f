"""Leica's LIF files, through liffile. Each image and each tile of one is a series."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.io import facts
from napari_invprob.io.facts import Channel, Facts
from napari_invprob.io.files import Damaged, optional
from napari_invprob.io.series import (
    Held,
    chosen,
    numbers,
    piecewise,
    positions,
    recorded,
    require_listable,
    require_planes,
)
from napari_invprob.microscope import Optics
from napari_invprob.stack import Stack

_OWN_AXES = {*"TZCYXS"}
_LUTS = {"red": "f00", "green": "0f0", "blue": "00f", "cyan": "0ff", "magenta": "f0f"}
_LUTS |= {"yellow": "ff0", "gray": "fff"}
_AIRY_AT = 580  # The wavelength, in nm, for which Leica gives Airy units.


def series(path: Path) -> list[str]:
    with optional("liffile", path).LifFile(path) as file:
        return numbers(_images(file, path))


def _images(file: Any, path: Path) -> list[tuple[int, dict[str, int]]]:
    """The photon records of lifetime imaging are left out. Their intensity is an image too."""
    return [
        (number, at)
        for number, image in enumerate(file.images)
        if not image.is_flim
        for at in positions({a: n for a, n in image.sizes.items() if a not in _OWN_AXES}, path)
    ]


def read(path: Path, name: str = "") -> Stack:
    held = Held(optional("liffile", path).LifFile(path))
    number, position = chosen(path, name, _images(held.file, path))
    image = held.file.images[number]
    sizes = {axis: n for axis, n in image.sizes.items() if axis in _OWN_AXES}
    require_planes(sizes, path)
    inner = "".join(image.frames.frame_sizes)
    if not inner.startswith("YX"):
        raise InputError(f"This image of {path} is a series of XZ scans. Export it as XYZ TIFF.")
    block = image.memory_block
    if block.offset + block.size > path.stat().st_size or block.offset < 0:
        raise Damaged("its last frames are missing")
    if block.size < image.nbytes:
        sizes |= _stopped_early(image, position, inner, path)

    def plane(where: dict[str, int], box: tuple[slice, ...]) -> np.ndarray:
        return held.file.images[number].frame(**where, **position)[box]

    data, axes = piecewise(plane, sizes, inner, image.dtype, path)
    places = {a: at for a, at in image.coords.items() if a in ("T", "Z", "Y", "X") and len(at) > 1}
    steps = {a: abs(at[1] - at[0]) for a, at in places.items()}
    # Images that LAS X has computed have steps of 1 "m".
    found = Facts({a: 1e6 * steps[a] for a in "ZYX" if steps.get(a, 1) < 0.01}, steps.get("T"))
    with facts.leniently(path):
        described = image.xml_element.find("Data/Image")
        light = {a: 1e9 * float(image.coords[a][position[a]]) for a in "λΛ" if a in position}
        found.channels = _channels(described, light)
        found.position = _position(described, position.get("M", 0))
    return found.stack(data, axes, path)


def _position(image: Element, tile: int) -> dict[str, float | None]:
    """The stage's position along the image's axes, which are swapped first and then flipped."""
    if not (tiles := image.findall("Attachment/Tile")[tile:]):
        return {}
    holders = image.findall("Attachment[@Name='HardwareSetting']/*[@SwapXY]")
    turns = next(iter(holders + image.findall("Attachment[Tile]")))
    stage = "ZXY" if turns.get("SwapXY") == "1" else "ZYX"
    scales = (-1e6 if turns.get(f"Flip{axis}") == "1" else 1e6 for axis in "ZYX")
    places = (tiles[0].get(f"Pos{axis}") for axis in stage)
    return dict(zip("ZYX", map(facts.number, places, scales), strict=True))


def _stopped_early(image: Any, position: dict[str, int], inner: str, path: Path) -> dict[str, int]:
    outer = {axis: n for axis, n in image.sizes.items() if axis not in inner}
    require_listable(count := math.prod(outer.values()), path)
    present = np.arange(count).reshape([*outer.values()]) < (
        image.memory_block.size // (image.nbytes // count)
    )
    present = np.asarray(present[tuple(position.get(axis, slice(None)) for axis in outer)])
    return recorded(present, "".join(axis for axis in outer if axis not in position), path)


def _channels(image: Element, light: Mapping[str, float]) -> list[Channel]:
    """The settings of a spectral scan are those of its last step. `light` has this step's start of
    the band as λ, and its excitation as Λ, in nm."""
    described = image.findall("ImageDescription/Channels/ChannelDescription")
    described.sort(key=lambda channel: int(channel.get("BytesInc", 0)))
    hardware = image.find("Attachment[@Name='HardwareSetting']")
    if hardware is None:
        common, detected = _older(image)
    else:
        common, detected = _camera(hardware) or _scanner(hardware)
    if len(detected) != len(described):
        bands = image.findall("Attachment[@Name='ChannelAttachment']/Band")
        ends = [[facts.number(q.get("Value"), 1e9) for q in band][:2] for band in bands]
        detected = [("", {"band": band}) for band in ends] if len(ends) == len(described) else []
    channels = []
    for k, channel in enumerate(described):
        dye, own = detected[k] if detected else ("", {})
        for entry in channel.iterfind("ChannelProperty[Key='DyeName']"):
            dye = entry.findtext("Value") or dye
        colour = "".join(2 * digit for digit in _LUTS.get(channel.get("LUTName", "").lower(), ""))
        optics = facts.optics(**common | own)
        if "λ" in light and (band := optics.emission_band_nm):
            start = round(light["λ"], 3)
            optics = replace(optics, emission_band_nm=(start, start + band[1] - band[0]))
        if "Λ" in light:
            optics = replace(optics, excitation_nm=round(light["Λ"], 3))
        optics = _at_emission(optics)
        channels.append(Channel(dye.removeprefix("Leica/"), facts.hex_colour(colour), optics))
    return channels


def _at_emission(optics: Optics) -> Optics:
    if not (optics.pinhole_au and optics.wavelength_nm):
        return optics
    return replace(optics, pinhole_au=optics.pinhole_au * _AIRY_AT / optics.wavelength_nm)


Described = tuple[dict[str, Any], list[tuple[str, dict[str, Any]]]]
"""The arguments of `facts.optics` for all channels; and the dye and the further ones of each."""


def _objective(setting: Element) -> dict[str, Any]:
    names = {"lens": "ObjectiveName", "na": "NumericalAperture", "immersion": "Immersion"}
    names |= {"immersion_index": "RefractionIndex", "pinhole_au": "PinholeAiry"}
    found: dict[str, Any] = {key: setting.get(name) for key, name in names.items()}
    found["pinhole_um"] = facts.positive(setting.get("Pinhole"), 1e6)
    return {key: value for key, value in found.items() if value}


def _camera(hardware: Element) -> Described | None:
    if (setting := hardware.find("ATLCameraSettingDefinition")) is None:
        return None
    detected = []
    for channel in setting.iter("WideFieldChannelInfo"):
        lamp = channel.get("ContrastingMethodName", "").startswith("TL")
        own: dict[str, Any] = {"modality": ["transmitted"]} if lamp else {}
        detected.append(
            (
                channel.get("UserDefName") or channel.get("FluoCubeName", ""),
                own or {"emission": channel.get("EmissionWavelength")},
            )
        )
    return _objective(setting) | {"modality": ["widefield"]}, detected


def _scanner(hardware: Element) -> Described:
    """The channels are the active detectors of each step of a sequence, in turn."""
    if (main := hardware.find("ATLConfocalSettingDefinition")) is None:
        return {}, []
    detected = []
    for step in hardware.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition") or [
        main
    ]:
        bands = {b.get("Channel"): b for s in (main, step) for b in s.iterfind("Spectro/MultiBand")}
        lines = step.iter("LaserLineSetting")
        lasers = [on.get("LaserLine") for on in lines if facts.positive(on.get("IntensityDev"))]
        for detector in step.iterfind("DetectorList/Detector[@IsActive='1']"):
            band = bands.get(detector.get("Channel"), Element("MultiBand"))
            ends = band.get("LeftWorld"), band.get("RightWorld")
            own = _objective(step) | {"band": ends, "excitation": facts.exciting(lasers, ends)}
            sted = step.get("IsSTEDActive", main.get("IsSTEDActive")) == "1"
            own["modality"] = ["confocal", "sted" * sted, detector.get("ScanType")]
            detected.append((band.get("DyeName", ""), own))
    return _objective(main) | {"modality": ["confocal"]}, detected


def _older(image: Element) -> Described:
    """LAS AF keeps a list of records."""
    scanner = {r.get("Identifier"): r.get("Variant") for r in image.iter("ScannerSettingRecord")}
    filters = [record.attrib for record in image.iter("FilterSettingRecord")]
    values = {record.get("Attribute"): record.get("Variant") for record in filters}
    common = {
        "lens": values.get("Objective"),
        "na": values.get("NumericalAperture"),
        "immersion_index": values.get("RefractionIndex"),
        "modality": ["confocal"] * ("dblPinhole" in scanner),
        "pinhole_um": facts.positive(scanner.get("dblPinhole"), 1e6),
        "pinhole_au": scanner.get("dblPinholeAiry"),
    }
    detected: list[tuple[str, dict[str, Any]]] = []
    for record in filters:
        if (record.get("ClassName"), record.get("Variant")) == ("CDetectionUnit", "Active"):
            unit = record.get("ObjectName", "")
            mirror = f"SP Mirror Channel {unit.rpartition(' ')[2]}"
            own = [r for r in filters if r.get("ObjectName") == mirror]
            band = [r.get("Variant") for r in own if r.get("Attribute") == "Wavelength"]
            detected.append(
                ("", {"modality": ["transmitted"]} if "Trans" in unit else {"band": band})
            )
    return common, detected
