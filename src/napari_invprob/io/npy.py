"""NumPy's .npy files. They hold neither axes nor calibration nor a recipe."""

import math
from pathlib import Path
from typing import IO

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.io.lazy import Raw, Reversed
from napari_invprob.stack import Stack

LIBRARY = "numpy"


def header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    if (version := np.lib.format.read_magic(file)[0]) > 3:
        raise NotImplementedError(f"version {version} of NPY")
    if version == 1:
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def read(path: Path) -> Stack:
    with path.open("rb") as file:
        (shape, fortran, dtype), offset = header(file), file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are not read. Save a plain array.")
    shape = (1, math.prod(shape)) if len(shape) < 2 else shape
    raw = Raw(path, offset, shape[::-1] if fortran else shape, dtype)
    return Stack(Reversed(raw) if fortran else raw, name=path.name)


def layout(like: Stack) -> Stack:
    return like


def create(path: Path, like: Stack) -> None:
    dtype = np.dtype(like.data.dtype)
    with path.open("wb") as file:
        facts = {"descr": dtype.str, "fortran_order": False, "shape": like.shape}
        np.lib.format.write_array_header_1_0(file, facts)
        file.truncate(file.tell() + math.prod(like.shape) * dtype.itemsize)


def writable(path: Path, like: Stack) -> Raw:
    size = math.prod(like.shape) * like.data.dtype.itemsize
    return Raw(path, path.stat().st_size - size, like.shape, like.data.dtype)


def finish(path: Path, like: Stack, spare: Path) -> Path:
    return path
