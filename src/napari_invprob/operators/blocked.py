"""Convolution of large volumes, a piece at a time.

Each piece stays in the processor's cache through several transforms, and the planes and rows that
a crop discards, or that padding fills with zeros, are never transformed.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.fft

from napari_invprob.arrays import Array, Shape, compilable, like
from napari_invprob.compute import kernel, parallel_map
from napari_invprob.operators.fourier import filter_in_place, irfft

SMALLEST = 500_000
"""The number of samples below which a volume is as fast in one piece."""
_PIECE = 65_536  # Complex samples.

Window = tuple[slice, ...]


def suits(x: Array, transfer: Array, shape: Shape, axes: tuple[int, ...]) -> bool:
    """Whether `convolve` takes this case, and is worth it."""
    return math.prod(shape) >= SMALLEST and plain_volume(x, transfer, shape, axes)


def plain_volume(x: Array, transfer: Array, shape: Shape, axes: tuple[int, ...]) -> bool:
    volume = len(shape) == len(axes) == 3
    dense = isinstance(transfer, np.ndarray) and transfer.shape == (*shape[:-1], shape[-1] // 2 + 1)
    return volume and dense and compilable(x)


def pieces(count: int, size: int) -> list[slice]:
    """Runs of `count` planes or rows, of `size` complex samples each, that fit in the cache."""
    step = max(1, _PIECE // size)
    return [slice(i, min(i + step, count)) for i in range(0, count, step)]


class Workspace:
    """Keeps the spectrum's memory between calls: fresh pages cost as much as a pass of the FFT."""

    def __init__(self) -> None:
        self._idle: list[np.ndarray] = []

    @contextmanager
    def borrow(self, shape: Shape, dtype: np.dtype) -> Iterator[np.ndarray]:
        try:
            array = self._idle.pop()  # Atomic, so no two threads get the same array.
        except IndexError:
            array = np.empty(shape, dtype)
        array = array if array.dtype == dtype else np.empty(shape, dtype)
        yield array
        self._idle.append(array)


def convolve(
    x: np.ndarray,
    transfer: np.ndarray,
    adjoint: bool,
    shape: Shape,
    given: Window,
    wanted: Window,
    workspace: Workspace,
) -> np.ndarray:
    """The `wanted` window of the convolution of a volume that is `x` in `given` and 0 elsewhere."""
    depth, height, width = shape
    size, columns = depth * height * width, width // 2 + 1
    out = np.empty([part.stop - part.start for part in wanted], x.dtype)

    def forward(z: int) -> None:
        rows = x[z]
        if rows.shape[1] < width:
            rows = np.zeros((len(rows), width), x.dtype)
            rows[:, given[2]] = x[z]
        plane = _cleared_outside(spectrum[given[0].start + z], given[1])
        plane[given[1]] = scipy.fft.rfft(rows)
        in_place(scipy.fft.fft, plane)

    def along_z(rows: slice) -> None:
        piece = _cleared_outside(spectrum[:, rows], given[0])
        in_place(scipy.fft.fft, piece)
        _multiply(
            spectrum.reshape(depth, -1), response, rows.start * columns, piece[0].size, adjoint
        )
        in_place(scipy.fft.ifft, piece)

    def backward(z: int) -> None:
        plane = spectrum[wanted[0].start + z]
        in_place(scipy.fft.ifft, plane)
        out[z] = scipy.fft.irfft(plane[wanted[1]], width)[:, wanted[2]]

    with workspace.borrow((depth, height, columns), np.result_type(x, np.complex64)) as spectrum:
        response = np.ascontiguousarray(like(transfer, spectrum)).reshape(depth, -1)
        parallel_map(forward, range(len(x)), size)
        parallel_map(along_z, pieces(height, depth * columns), size)
        parallel_map(backward, range(len(out)), size)
    return out


def pruned(
    x: np.ndarray, transfer: np.ndarray, adjoint: bool, shape: Shape, window: Window
) -> np.ndarray:
    """For a volume that is small enough to go in one piece: the `window` of its convolution, or
    the adjoint of that."""
    if not adjoint:
        spectrum = filter_in_place(scipy.fft.rfftn(x), transfer)
        for axis in (0, 1):
            spectrum = scipy.fft.ifft(spectrum, axis=axis, overwrite_x=True)
            spectrum = spectrum[(slice(None),) * axis + (window[axis],)]
        return np.ascontiguousarray(scipy.fft.irfft(spectrum, shape[2])[..., window[2]])
    rows = np.zeros((*x.shape[:2], shape[2]), x.dtype)
    rows[..., window[2]] = x
    spectrum = np.zeros(transfer.shape, np.result_type(x, np.complex64))
    spectrum[window[:2]] = scipy.fft.rfft(rows)
    spectrum[window[0]] = scipy.fft.fft(spectrum[window[0]], axis=1, overwrite_x=True)
    spectrum = scipy.fft.fft(spectrum, axis=0, overwrite_x=True)
    return irfft(filter_in_place(spectrum, transfer, adjoint), shape, (0, 1, 2))


def _cleared_outside(piece: np.ndarray, window: slice) -> np.ndarray:
    piece[: window.start] = piece[window.stop :] = 0
    return piece


def in_place(transform: Callable[..., np.ndarray], piece: np.ndarray) -> None:
    result = transform(piece, axis=0, overwrite_x=True)
    if not np.may_share_memory(result, piece):  # SciPy may overwrite, but does not promise to.
        piece[...] = result


@kernel
def _multiply(
    spectrum: np.ndarray, response: np.ndarray, start: int, count: int, conjugate: bool
) -> None:
    for z in range(len(spectrum)):
        row, factors = spectrum[z, start : start + count], response[z, start : start + count]
        for i in range(count):
            row[i] *= np.conj(factors[i]) if conjugate else factors[i]
