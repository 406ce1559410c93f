"""NeXus' NXtomo: projections, flats and darks in one series of frames, told apart by their keys."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.io import hdf5
from napari_invprob.io.lazy import Lazy
from napari_invprob.stack import Stack, micrometres_per

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_DETECTOR = "instrument/detector"


def _entries(file: Any) -> list[str]:
    """The paths of the scans, which may be sub-entries."""
    groups = [(key, group) for key, group in file.items() if hasattr(group, "items")]
    groups += [(f"{key}/{sub}", one) for key, group in groups for sub, one in group.items()]
    return [key for key, g in groups if hasattr(g, "items") and f"{_DETECTOR}/image_key" in g]


def claims(path: Path) -> bool:
    with hdf5.opened(path) as file:
        return bool(_entries(file))


def series(path: Path) -> list[str]:
    with hdf5.opened(path) as file:
        return _entries(file)


def read(path: Path, name: str = "") -> Stack:
    """The sinogram of each detector row, as (Z, angle, bin). The angles, and the means of the flats
    and of the darks, come along."""
    with hdf5.opened(path) as file:
        entries = _entries(file)
        if (name := name or entries[0]) not in entries:
            raise InputError(f"{path} has no NXtomo scan {name!r}. It has: {', '.join(entries)}.")
        detector, place = file[name][_DETECTOR], f"{name}/{_DETECTOR}/data"
        if (frames := file.get(place)) is None:
            raise InputError(f"The frames of {path} are in a file that is missing. Copy it too.")
        hdf5.require_readable(frames, path)
        # Where there is a second key, it marks the views that were taken for alignment.
        keys = np.ravel(detector.get("image_key_control", detector["image_key"])[()])
        views = np.flatnonzero(keys == _PROJECTION)
        if frames.ndim != 3 or keys.size != len(frames) or not views.size:
            raise InputError(
                f"{path} has {keys.size} image keys, {views.size} of them for projections, and"
                f" frames of shape {frames.shape}. Export the scan again."
            )
        companions: dict[str, Any] = {
            role: sum(frames[k].astype(np.float32) for k in own) / own.size
            for role, key in (("flats", _FLAT), ("darks", _DARK))
            if (own := np.flatnonzero(keys == key)).size
        }
        if (turns := file[name].get("sample/rotation_angle")) is not None:
            angles = np.ravel(turns[()]).astype(float)
            angles = np.rad2deg(angles) if _unit(turns).startswith("rad") else angles
            companions["angles"] = angles[views] if angles.size == keys.size else angles
        sizes = {
            axis: float(np.ravel(node[()])[0]) * (micrometres_per(_unit(node)) or 0)
            for axis, key in (("X", "x_pixel_size"), ("Z", "y_pixel_size"))
            if (node := detector.get(key)) is not None
        }
        shape, dtype = (frames.shape[1], views.size, frames.shape[2]), frames.dtype

    def part(box: tuple[slice, ...]) -> np.ndarray:
        own = views[box[1]]
        runs = np.split(own, np.flatnonzero(np.diff(own) > 1) + 1)
        with hdf5.opened(path) as again:
            parts = [again[place][run[0] : run[-1] + 1, box[0], box[2]] for run in runs]
        return np.concatenate(parts).swapaxes(0, 1)

    return Stack(Lazy(part, shape, dtype, path), "ZYX", sizes, companions=companions)


def _unit(node: Any) -> str:
    unit = np.ravel(node.attrs.get("units", node.attrs.get("unit", "")))[0]
    return (unit.decode() if isinstance(unit, bytes) else str(unit)).lower()
