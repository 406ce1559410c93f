"""Convolution of large volumes, a piece at a time.

Each piece stays in the processor's cache through several transforms, and the planes and rows that
a crop discards, or that padding fills with zeros, are never transformed.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from napari_invprob.arrays import Array, Shape, compilable
from napari_invprob.compute import parallel_map
from napari_invprob.operators.fourier import filter_in_place

SMALLEST = 500_000
"""In samples. A smaller volume is as fast in one piece."""
_PIECE = 32_768  # Complex samples.

Window = tuple[slice, ...]


def suits(x: Array, transfer: Array, shape: Shape, axes: tuple[int, ...]) -> bool:
    """Whether `convolve` takes this case, and is worth it."""
    volume = len(shape) == len(axes) == 3 and math.prod(shape) >= SMALLEST
    dense = isinstance(transfer, np.ndarray) and transfer.shape[:2] == shape[:2]
    return volume and dense and compilable(x)


def convolve(
    x: np.ndarray, transfer: np.ndarray, adjoint: bool, shape: Shape, given: Window, wanted: Window
) -> np.ndarray:
    """The `wanted` window of the convolution of a volume that is `x` in `given` and 0 elsewhere."""
    depth, height, width = shape
    size, columns = depth * height * width, width // 2 + 1
    planes = np.empty((depth, height, columns), np.result_type(x, np.complex64))
    out = np.empty([part.stop - part.start for part in wanted], x.dtype)

    def forward(z: int) -> None:
        rows = x[z]
        if rows.shape[1] < width:
            rows = np.zeros((len(rows), width), x.dtype)
            rows[:, given[2]] = x[z]
        plane = planes[given[0].start + z]
        plane[: given[1].start] = plane[given[1].stop :] = 0
        plane[given[1]] = scipy.fft.rfft(rows)
        _in_place(scipy.fft.fft, plane)

    def along_z(rows: slice) -> None:
        piece = np.zeros((depth, *planes[0, rows].shape), planes.dtype)
        piece[given[0]] = planes[given[0], rows]
        _in_place(scipy.fft.fft, piece)
        _in_place(scipy.fft.ifft, filter_in_place(piece, transfer[:, rows], adjoint))
        planes[wanted[0], rows] = piece[wanted[0]]

    def backward(z: int) -> None:
        plane = planes[wanted[0].start + z]
        _in_place(scipy.fft.ifft, plane)
        out[z] = scipy.fft.irfft(plane[wanted[1]], width)[:, wanted[2]]

    step = max(1, _PIECE // (depth * columns))
    parallel_map(forward, range(len(x)), size)
    parallel_map(along_z, [slice(y, y + step) for y in range(0, height, step)], size)
    parallel_map(backward, range(len(out)), size)
    return out


def _in_place(transform: Callable[..., np.ndarray], piece: np.ndarray) -> None:
    result = transform(piece, axis=0, overwrite_x=True)
    if not np.may_share_memory(result, piece):  # SciPy may overwrite, but does not promise to.
        piece[...] = result
