"""What the formats of instruments share: several images in a file, each stored plane by plane,
and acquisitions that were stopped early."""

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob.errors import InputError, warn
from napari_invprob.io.files import Damaged
from napari_invprob.io.lazy import Lazy
from napari_invprob.stack import AXES

_MOST = 100_000
_MOST_PLANES = 2**22
_LARGE, _DENSEST = 2**36, 100_000  # Bytes, and a ratio that no compressor reaches on real data.
_NOUNS = {"T": "frames", "Z": "planes", "C": "channels"}


def numbers(images: Sequence[object]) -> list[str]:
    """The names of images that are numbered from 1."""
    return [str(k + 1) for k in range(len(images))]


def chosen[T](path: Path, name: str, images: Sequence[T], second: str = "2") -> T:
    """The image whose number is `name`; without one the first, with a warning of any others."""
    if not images:
        raise Damaged("it holds no image")
    if name and not (name.isdecimal() and 1 <= int(name) <= len(images)):
        raise InputError(f"{path} holds {len(images)} image(s), so none numbered {name!r}.")
    if not name and len(images) > 1:
        warn(
            f"{path} holds {len(images)} images; only the first is read.",
            f"For another, write {path.name}:{second}. 'invprob run' does them all.",
            code="several-series",
        )
    return images[int(name or 1) - 1]


def positions(sizes: Mapping[str, int], path: Path) -> list[dict[str, int]]:
    """Each combination of indices along these axes, of which every one is a series."""
    if math.prod(sizes.values()) > _MOST:
        raise InputError(f"{path.name} claims over {_MOST:,} positions. Split it.")
    return [dict(zip(sizes, at, strict=True)) for at in np.ndindex(*sizes.values())]


def require_listable(planes: int, path: Path) -> None:
    """Refuse a count of planes that no instrument plans, before anything is made for each."""
    if planes > _MOST_PLANES:
        raise InputError(
            f"{path} claims {planes:,} planes, and up to {_MOST_PLANES:,} are read. If it is not"
            " damaged, split it."
        )


def require_stored(claimed: int, parts: Iterable[int], path: Path) -> None:
    """Refuse a large array of which next to nothing was written. It takes the bytes that the array
    claims, and those of its `parts` on the disk."""
    if claimed > _LARGE and not any(total * _DENSEST > claimed for total in accumulate(parts)):
        raise InputError(
            f"{path} claims {claimed / 1e9:,.0f} GB of values, and holds next to none. Copy or"
            " export it again."
        )


def require_planes(sizes: Mapping[str, int], path: Path) -> None:
    """Refuse a scan of one line, such as XZ or XT."""
    if sizes.get("Y", 1) == 1 or "X" not in sizes:
        kind = "".join(axis for axis in "XYZT" if sizes.get(axis, 1) > 1) or "point"
        raise InputError(
            f"This image of {path} is an {kind} scan, with no XY planes. Export it as TIFF, and"
            " give its axes (--axes) and a measured PSF of the same section."
        )


def recorded(present: np.ndarray, axes: str, path: Path) -> dict[str, int]:
    """The sizes of what was recorded, from whether each plane along `axes` is present.

    An acquisition that was stopped ends with its last whole frame. Other gaps stay, as zeros.
    """
    planned = dict(zip(axes, present.shape, strict=True))
    if not present.any():
        raise InputError(f"This image of {path} was never recorded. Choose another series.")
    for axis in sorted(set(axes) & {*_NOUNS}, key=AXES.index):
        along = axes.index(axis)
        counts = np.trim_zeros(
            np.moveaxis(present, along, 0).reshape(planned[axis], -1).sum(1), "b"
        )
        outermost = axis == "T" or (axis == "Z" and present.size == _within_frame(present, axes))
        unfinished = outermost and counts[-1] < counts[0] and (counts[:-1] == counts[0]).all()
        present = present.take(range(len(counts) - unfinished), along)
        if present.shape[along] < planned[axis]:
            warn(
                f"{path} has {present.shape[along]} of its {planned[axis]} {_NOUNS[axis]}, and"
                " those are read.",
                "If the acquisition was not stopped early, copy all its files again.",
                code="stopped-early",
            )
    if gaps := int(present.size - present.sum()):
        warn(
            f"{gaps} of the {present.size} planes of {path} were not recorded, and read as zeros.",
            code="missing-planes",
        )
    return dict(zip(axes, present.shape, strict=True))


def _within_frame(present: np.ndarray, axes: str) -> int:
    return math.prod(n for axis, n in zip(axes, present.shape, strict=True) if axis != "T")


def piecewise(
    read: Callable[[dict[str, int], tuple[slice, ...]], Any],
    sizes: Mapping[str, int],
    inner: str,
    dtype: Any,
    path: Path,
    axes: str = "",
) -> tuple[Lazy, str]:
    """A lazy array and its axes, which are by default those longer than 1, in the order TZCYXS.

    `read` takes an index along each of the other axes, and a slice along each of `inner`. One
    thread calls it at a time.
    """
    if min(sizes.values()) < 1:
        raise Damaged(f"its sizes are {dict(sizes)}")
    axes = axes or "".join(a for a in AXES if a in "YX" or sizes.get(a, 1) > 1)
    outer, lock = [axis for axis in sizes if axis not in inner], threading.Lock()
    stored = [*outer, *inner]
    order = sorted(range(len(stored)), key=lambda k: axes.find(stored[k]))

    def fetch(box: tuple[slice, ...]) -> np.ndarray:
        wanted = {a: slice(0, 1, 1) for a in stored} | dict(zip(axes, box, strict=True))
        ranges = {axis: range(sizes[axis])[wanted[axis]] for axis in stored}
        out = np.empty([*map(len, ranges.values())], dtype)
        for place in np.ndindex(out.shape[: len(outer)]):
            where = {axis: ranges[axis][k] for axis, k in zip(outer, place, strict=True)}
            with lock:
                out[place] = read(where, tuple(wanted[axis] for axis in inner))
        return out.transpose(order)

    return Lazy(fetch, tuple(sizes[axis] for axis in axes), dtype, path), axes


class Held:
    """A `file` that stays open for as long as a lazy array may read from it."""

    def __init__(self, opened: AbstractContextManager[Any]) -> None:
        stack = ExitStack()
        self.file = stack.enter_context(opened)
        weakref.finalize(self, stack.close)
