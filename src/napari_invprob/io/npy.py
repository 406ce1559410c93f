"""NumPy's .npy files. They hold neither axes nor calibration nor a recipe."""

from pathlib import Path

import numpy as np

from napari_invprob.stack import Stack


def read(path: Path, lazy: bool) -> Stack:
    if lazy:
        return Stack(np.lib.format.open_memmap(path, "r"), name=path.name)
    with path.open("rb") as file:
        return Stack(np.lib.format.read_array(file, allow_pickle=False), name=path.name)


def write(path: Path, stack: Stack) -> None:
    with path.open("wb") as file:
        np.save(file, np.asarray(stack.data), allow_pickle=False)
