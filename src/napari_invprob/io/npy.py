"""NumPy's .npy files. They hold neither axes nor calibration nor a recipe."""

import math
from pathlib import Path
from typing import IO

import numpy as np

from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError
from napari_invprob.stack import Stack


def header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def read(path: Path, lazy: bool) -> Stack:
    with path.open("rb") as file:
        shape, dtype = header(file)
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are not read. Save a plain array.")
    data: np.ndarray = np.lib.format.open_memmap(path, "r")
    if not lazy:
        require_memory(math.prod(shape) * dtype.itemsize, f"Reading {path}", "Split it.")
        data = np.array(data)
    return Stack(data[None] if data.ndim == 1 else data, name=path.name)


def write(path: Path, stack: Stack) -> None:
    with path.open("wb") as file:
        np.save(file, np.asarray(stack.data), allow_pickle=False)
