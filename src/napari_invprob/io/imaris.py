"""Imaris files, which are HDF5, at their finest level."""

import re
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob.io import facts, hdf5
from napari_invprob.io.facts import Channel, Facts
from napari_invprob.io.series import Held, chosen, numbers, piecewise
from napari_invprob.stack import Stack, micrometres_per


def series(path: Path) -> list[str]:
    with hdf5.opened(path) as file:
        return numbers(_images(file))


def _images(file: Any) -> list[str]:
    """What follows "DataSet" in the name of each."""
    found = [match[1] for key in file if (match := re.fullmatch(r"DataSet(\d*)", key))]
    return sorted(found, key=lambda ending: int(ending or 0))


def read(path: Path, name: str = "") -> Stack:
    held = Held(hdf5.opened(path))
    ending = chosen(path, name, _images(held.file))
    level = f"DataSet{ending}/ResolutionLevel 0"
    first = held.file[f"{level}/TimePoint 0/Channel 0"]
    hdf5.require_readable(first["Data"], path)
    info = {key: _texts(group) for key, group in held.file.get(f"DataSetInfo{ending}", {}).items()}
    image, own = info.get("Image", {}), _texts(first)
    sizes = {"T": len(held.file[level]), "C": len(first.parent)}
    for axis, padded in zip("ZYX", first["Data"].shape, strict=True):
        sizes[axis] = min(int(own.get(f"ImageSize{axis}") or image.get(axis) or padded), padded)

    def volume(where: dict[str, int], box: tuple[slice, ...]) -> np.ndarray:
        return held.file[f"{level}/TimePoint {where['T']}/Channel {where['C']}/Data"][box]

    data, axes = piecewise(volume, sizes, "ZYX", first["Data"].dtype, path)
    found = Facts()
    unit = micrometres_per(image.get("Unit") or "um") or 0
    for k, axis in enumerate("XYZ"):
        low, high = (facts.number(image.get(f"Ext{end}{k}"), unit) for end in ("Min", "Max"))
        if low is not None and high is not None and high != low:
            found.sizes[axis] = abs(high - low) / sizes[axis]
            found.position[axis] = low + found.sizes[axis] / 2
    with facts.leniently(path):
        found.channels = [_channel(info.get(f"Channel {k}", {}), image) for k in range(sizes["C"])]
        stamps = [info.get("TimeInfo", {}).get(f"TimePoint{t}") for t in (1, sizes["T"])]
        if sizes["T"] > 1 and stamps[0] and stamps[1]:
            start, end = (datetime.fromisoformat(str(stamp)) for stamp in stamps)
            found.interval = (end - start).total_seconds() / (sizes["T"] - 1)
    return found.stack(data, axes, path)


def _texts(group: Any) -> dict[str, str]:
    """Imaris writes each attribute as an array of characters."""
    return {key: _text(value) for key, value in group.attrs.items()}


def _text(value: Any) -> str:
    letters = np.asarray(value)
    if letters.dtype.kind != "S":
        return "".join(map(str, letters.flat))
    return letters.tobytes().decode(errors="replace").strip("\0 ")


def _channel(own: dict[str, str], image: dict[str, str]) -> Channel:
    both = image | own
    emission = re.findall(r"[\d.]+", own.get("LSMEmissionWavelength", ""))
    optics = facts.optics(
        na=both.get("NumericalAperture"),
        immersion_index=both.get("RefractionIndexImmersion"),
        modality=[both.get("MicroscopeMode"), both.get("MicroscopeModality")],
        emission=emission[0] if len(emission) == 1 else None,
        band=emission,
        excitation=own.get("LSMExcitationWavelength", "").removesuffix("nm"),
    )
    name = own.get("Name", "").replace("(name not specified)", "")
    return Channel(name, facts.colour(own.get("Color", "").split(), full=1), optics)
