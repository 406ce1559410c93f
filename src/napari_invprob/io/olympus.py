"""Olympus FluoView's OIB and OIF files, through oiffile. They hold a TIFF file a plane."""

import re
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from napari_invprob.io import facts
from napari_invprob.io.facts import Channel, Facts
from napari_invprob.io.files import optional
from napari_invprob.io.series import (
    Held,
    chosen,
    numbers,
    piecewise,
    recorded,
    require_listable,
    require_planes,
)
from napari_invprob.stack import Stack, micrometres_per

Planes = dict[tuple[int, ...], str]
"""The name of each plane's file, by its numbers along T, Z and C."""


def series(path: Path) -> list[str]:
    with optional("oiffile", path).OifFile(path) as file:
        return numbers(_images(file))


def files(path: Path) -> list[Path]:
    return [path, *sorted(path.with_name(f"{path.name}.files").glob("*"))]


def _images(file: Any) -> list[Planes]:
    """Planes are named as in s_C001Z002T003.tif. Other letters, as for a band of a spectrum or a
    reference image, make a series each."""
    images: dict[str, Planes] = {}
    for member in sorted(file.glob("*.tif")):
        stem = PurePosixPath(member.replace("\\", "/")).stem
        place = {axis: int(k) for axis, k in re.findall(r"([TZC])(\d+)", stem)}
        rest = re.sub(r"[TZC]\d+", "", stem)
        images.setdefault(rest, {})[tuple(place.get(axis, 1) for axis in "TZC")] = member
    return [images[rest] for rest in sorted(images)]


def read(path: Path, name: str = "") -> Stack:
    oiffile = optional("oiffile", path)
    held = Held(oiffile.OifFile(path))
    file, planes = held.file, chosen(path, name, _images(held.file))
    scanned = {axis: _axis(file, axis).get("MaxSize", 0) for axis in file.axes}
    require_planes(scanned, path)
    channels = sorted({place[2] for place in planes})
    planned = [max(scanned.get(a, 1), *(place[k] for place in planes)) for k, a in enumerate("TZ")]
    require_listable(planned[0] * planned[1] * len(channels), path)
    present = np.zeros((*planned, len(channels)), bool)
    for t, z, c in planes:
        present[t - 1, z - 1, channels.index(c)] = True
    member = planes[min(planes)]
    first = file.asarray(member)
    sizes = recorded(present, "TZC", path) | dict(zip("YX", first.shape, strict=True))

    def plane(where: dict[str, int], box: tuple[slice, ...]) -> Any:
        member = planes.get((where["T"] + 1, where["Z"] + 1, channels[where["C"]]))
        return held.file.asarray(member)[box] if member else 0

    data, axes = piecewise(plane, sizes, "YX", first.dtype, path)
    reference = file.mainfile.get("Reference Image Parameter", {})
    found = Facts({"Z": _step(file, "Z", _length(_axis(file, "Z").get("PixUnit")))})
    for axis, word in (("Y", "Height"), ("X", "Width")):
        unit = _length(reference.get(f"{word}Unit"))
        found.sizes[axis] = facts.positive(reference.get(f"{word}ConvertValue"), unit)
    found.interval = _step(file, "T", 1e-3)
    with facts.leniently(path):
        own = _settings(oiffile, file, member.removesuffix(".tif") + ".pty")
        lens = own.get("Acquisition Parameters Common", {})
        found.channels = [_channel(oiffile, file, k, lens) for k in channels[: sizes["C"]]]
    return found.stack(data, axes, path)


def _length(unit: object) -> float:
    return micrometres_per(str(unit)) or 0


def _axis(file: Any, code: str) -> dict[str, Any]:
    sections = (file.mainfile.get(f"Axis {k} Parameters Common", {}) for k in range(9))
    return next((section for section in sections if section.get("AxisCode") == code), {})


def _step(file: Any, code: str, unit: float) -> float | None:
    axis = _axis(file, code)
    span = abs(float(axis.get("EndPosition", 0)) - float(axis.get("StartPosition", 0)))
    return unit * span / (count - 1) if (count := axis.get("MaxSize", 0)) > 1 else None


def _settings(oiffile: Any, file: Any, member: str) -> dict[str, Any]:
    try:
        return oiffile.SettingsFile(file.open_file(member))
    except FileNotFoundError:
        return {}


def _channel(oiffile: Any, file: Any, number: int, lens: dict[str, Any]) -> Channel:
    own = file.mainfile.get(f"Channel {number} Parameters", {})
    start, width = own.get("BF Position", 0), own.get("BF Range", 0)  # Of a spectral detector.
    optics = facts.optics(
        lens=re.sub(r"X ?(O|W|S)\d?\b", _immersion, str(lens.get("ObjectiveLens Name", ""))),
        na=lens.get("ObjectiveLens NAValue"),
        modality=[own.get("LightType"), "confocal"],
        emission=own.get("EmissionWavelength"),
        band=facts.band_in(own.get("BF Name")) or ((start, start + width) if start > 300 else ()),
        excitation=own.get("ExcitationWavelength"),
        pinhole_um=facts.positive(lens.get("PinholeDiameter"), 1e-3),
    )
    table = _settings(oiffile, file, f"s_LUT{number}.lut").get("ColorLUTData", {})
    colour = facts.colour(table[-1][2::-1]) if len(table) else ""
    return Channel(own.get("CH Name"), colour, optics)


def _immersion(match: re.Match[str]) -> str:
    """Olympus names it by a letter after the magnification."""
    return "X " + {"O": "oil", "W": "water", "S": "silicone"}[match[1]]
