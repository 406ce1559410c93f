"""A folder of numbered files: the frames of a movie, its parts, or planes and channels."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob.errors import InputError, findings_to, warn
from napari_invprob.io import file_names, formats
from napari_invprob.io.facts import Channel, Facts
from napari_invprob.io.files import naturally, reading
from napari_invprob.io.lazy import Lazy
from napari_invprob.io.series import chosen, numbers, piecewise, recorded
from napari_invprob.stack import AXES, Stack


def files(folder: Path) -> list[Path]:
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted((p for p in visible if p.name.lower().endswith(formats.SUFFIXES)), key=naturally)


def used(folder: Path) -> list[Path]:
    own = files(folder) if _set_in(folder) else _numbered(folder)
    return own if own[0].is_file() else [file for path in own for file in path.rglob("*")]


def series(folder: Path) -> list[str]:
    if whole := _set_in(folder):
        return formats.reader(whole).series(whole)
    return numbers(file_names.images(_numbered(folder)))


def read(folder: Path, name: str = "") -> Stack:
    if whole := _set_in(folder):
        with reading(whole):
            return formats.reader(whole).read(whole, name)
    image = chosen(folder, name, file_names.images(_numbered(folder)))
    first = _opened(image.files[0])
    if not image.places:
        return first
    if set(image.places) <= {"T", file_names.UNNAMED} and _are_parts(image.files, first):
        return _joined(image.files, first, folder)
    return _stacked(image, first, folder)


def _set_in(folder: Path) -> Path | None:
    """A TIFF file whose own metadata make one set of all the files here."""
    found = files(folder)
    if len(found) > 1 and found[0].name.lower().endswith(formats.READERS["tiff"]):
        with reading(found[0]), findings_to(lambda _: None):
            members = formats.module("tiff").members(found[0])
        if {path.name for path in found} <= members:
            return found[0]
    return None


def _numbered(folder: Path) -> list[Path]:
    """The largest set of files whose names differ only in their numbers."""
    found = files(folder)
    if not found:
        raise InputError(f"{folder} is a folder with no images in it. Give the path of a file.")
    patterns = [file_names.pattern(path.name) for path in found]
    ((pattern, _),) = Counter(patterns).most_common(1)
    own = [path for path, its in zip(found, patterns, strict=True) if its == pattern]
    wholes = [file_names.without_part(path.name) for path in found]
    for bare in sorted({folder / whole for whole in wholes} & {*found}):
        rest = [path for path, whole in zip(found, wholes, strict=True) if whole == bare.name]
        if len(rest) >= len(own) and _opened(bare).shape[-2:] == _opened(rest[0]).shape[-2:]:
            own = [bare, *rest]
    if len(own) == 1 < len(found):
        raise InputError(
            f"{folder} is a folder of images that are not numbered frames. Name the files."
        )
    if len(own) < len(found):
        warn(
            f"Of {folder}, the {len(own)} files like {own[-1].name} are read, and not the"
            f" {len(found) - len(own)} others.",
            code="other-files",
        )
    return own


def _opened(path: Path) -> Stack:
    with reading(path), findings_to(lambda _: None):
        return formats.reader(path).read(path)


def _alike(path: Path, first: Stack, skip: int = 0) -> Stack:
    """The file, which must have the type and the shape of the first, but for `skip` axes."""
    one = _opened(path)
    if (one.shape[skip:], one.data.dtype) != (first.shape[skip:], first.data.dtype):
        raise InputError(
            f"{path} is {one.data.dtype} of shape {one.shape}, but {first.name} is"
            f" {first.data.dtype} of shape {first.shape}. Keep only the frames in the folder."
        )
    return one


def _are_parts(paths: Sequence[Path], first: Stack) -> bool:
    """Whether each file holds many frames of one movie, and not one volume of a series."""
    if first.axes[0] == "T" and not first.assumed:
        return True
    if len(paths) < 2 or len(first.shape) != 3 or not first.assumed:
        return False
    unnumbered = file_names.without_part(paths[1].name) == paths[0].name
    return unnumbered or _opened(paths[-1]).shape != first.shape


def _joined(paths: Sequence[Path], first: Stack, folder: Path) -> Stack:
    """The frames of all, one after another. A part of one frame has lost its first axis."""
    parts: list[Any] = []
    for path in paths:
        single = _opened(path)
        if single.shape == first.shape[1:]:
            parts.append(np.asarray(single.data, first.data.dtype)[None])
        else:
            parts.append(_alike(path, first, skip=1).data)
    starts = [0, *accumulate(part.shape[0] for part in parts)]

    def fetch(box: tuple[slice, ...]) -> np.ndarray:
        frames = range(starts[-1])[box[0]]
        owners = np.searchsorted(starts, frames, "right") - 1
        pairs = zip(frames, owners, strict=True)
        return np.stack([parts[k][t - starts[k], *box[1:]] for t, k in pairs])

    data = Lazy(fetch, (starts[-1], *first.shape[1:]), first.data.dtype, folder)
    return first.replace(data=data, axes="T" + first.axes[1:], metadata={})


def _stacked(image: file_names.Image, first: Stack, folder: Path) -> Stack:
    """With one more axis for each number in the names."""
    inner = first.axes
    if first.assumed and inner == "ZYX" and "Z" in image.places:
        inner = "TYX"
    places = {a: at for a, at in image.places.items() if a in AXES and a not in inner}
    for at in (at for a, at in image.places.items() if a not in places):
        if not (free := [a for a in "TZC" if a not in inner and a not in places]):
            raise InputError(
                f"The files in {folder} are whole series already. Name them one by one."
            )
        places[free[0]] = at
    outer = "".join(sorted(places, key=AXES.index))
    by_place = dict(zip(zip(*(places[a] for a in outer), strict=True), image.files, strict=True))
    present = np.zeros([max(places[axis]) + 1 for axis in outer], bool)
    present[tuple(places[axis] for axis in outer)] = True
    sizes = recorded(present, outer, folder) | dict(zip(inner, first.shape, strict=True))

    def part(where: dict[str, int], box: tuple[slice, ...]) -> Any:
        path = by_place.get(tuple(where[axis] for axis in outer))
        return _alike(path, first).data[box] if path else 0

    in_order = inner == "".join(sorted(inner, key=AXES.index))
    axes = "".join(sorted(sizes, key=AXES.index) if in_order else sizes)
    data, _ = piecewise(part, sizes, inner, first.data.dtype, folder, axes)
    assumed = first.assumed or set(places) != set(image.places)
    stack = first.replace(data=data, axes=axes, metadata={}, assumed=assumed)
    if "C" not in outer:
        return stack
    names = dict(zip(places["C"], image.channel_names, strict=True))
    found = Facts(channels=[Channel(names[k]) for k in range(sizes["C"])]).stack(data, axes, folder)
    return stack.replace(channel_names=found.channel_names, optics=found.optics)
