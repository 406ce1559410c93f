"""A folder of numbered frames."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from napari_invprob.errors import InputError, warn
from napari_invprob.io.lazy import planes
from napari_invprob.stack import Stack


def naturally(path: Path) -> list[object]:
    """A key that puts frame2 before frame10."""
    return [int(p) if k % 2 else p.casefold() for k, p in enumerate(re.split(r"(\d+)", path.name))]


def images_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted((p for p in visible if p.name.lower().endswith(tuple(suffixes))), key=naturally)


def read(folder: Path, suffixes: Collection[str], read_file: Callable[[Path], Stack]) -> Stack:
    """The largest set of files whose names differ only in their numbers, along a new first axis."""
    found = images_in(folder, suffixes)
    if not found:
        raise InputError(f"{folder} is a folder with no images in it. Give the path of a file.")
    patterns = [re.sub(r"\d+", "#", path.name) for path in found]
    ((pattern, count),) = Counter(patterns).most_common(1)
    files = [path for path, own in zip(found, patterns, strict=True) if own == pattern]
    if count == 1 < len(found):
        raise InputError(
            f"{folder} is a folder of images that are not numbered frames. Name the files."
        )
    if count < len(found):
        warn(
            f"Of {folder}, the {count} files like {pattern} are read, and not the"
            f" {len(found) - count} others."
        )
    first = read_file(files[0])
    if not (axis := next((a for a in "TZC" if a not in first.axes), "")):
        raise InputError(f"The files in {folder} are whole series already. Name them one by one.")

    def frame(number: int) -> np.ndarray:
        one = read_file(files[number])
        if (one.shape, one.data.dtype) != (first.shape, first.data.dtype):
            raise InputError(
                f"{files[number]} is {one.data.dtype} of shape {one.shape}, but {files[0].name} is"
                f" {first.data.dtype} of shape {first.shape}. Keep only the frames in the folder."
            )
        return np.asarray(one.data)

    data = planes(frame, (count, *first.shape), first.data.dtype, len(first.shape), folder)
    return first.replace(data=data, axes=axis + first.axes, metadata={}, assumed=True)
