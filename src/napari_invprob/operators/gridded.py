"""The parallel-beam projector by the Fourier slice theorem, for large images and many angles.

Each view's spectrum is a line through the image's, read off an oversampled grid with the kernel of
Barnett, Magland and af Klinteberg, "A parallel non-uniform fast Fourier transform library based on
an 'exponential of semicircle' kernel". The cost hardly grows with the number of views.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from napari_invprob.arrays import Array
from napari_invprob.compute import float32, kernel, parallel_map, subkernel, threads_for, uint64
from napari_invprob.operators.projector import Projector
from napari_invprob.operators.support import by_parts, on_host

_OVERSAMPLING, _TAPS, _SHARPNESS = 1.4, 6, 11.8  # Together they err by about 1e-4.
_RIM = _TAPS // 2
_PHASES = 4096  # Of the table of weights, in one cell.
_BAND = 32  # Frequencies that are done together for all views, which keeps the grid in the cache.


class _Plan(NamedTuple):
    grid: tuple[int, int]
    length: int
    """The period of a view, in bins."""
    steps: np.ndarray
    """For each view, the cells along Y and X from one frequency to the next."""
    mirrored: np.ndarray
    """The views that are read off the opposite half of the spectrum."""
    response: np.ndarray
    """Of square pixels and bins, with the shifts of their origins."""
    compensation: np.ndarray
    table: np.ndarray


class GriddedProjector(Projector):
    """`Projector` for bins of one pixel, without the aliases of detail finer than the bins.

    It is quicker from about a hundred views on. Its results ring a little at sharp edges, and may
    be negative there, so it does not suit photon counts.
    """

    def positive(self) -> Projector:
        return Projector(self.in_shape, self.angles, self.out_shape[-1], 1.0, self.centre)

    @cached_property
    def _plan(self) -> _Plan:
        plane, bins = self.in_shape[-2:], self.out_shape[-1]
        rows, columns = (2 * scipy.fft.next_fast_len(int(_OVERSAMPLING * n / 2) + 4) for n in plane)
        reach = math.hypot(*plane) / 2 + max(self.centre, bins - self.centre) + 8
        length = 2 * scipy.fft.next_fast_len(math.ceil(max(reach, bins) / 2), real=True)
        turn, f = np.deg2rad(self.angles)[:, None], np.arange(length // 2) / length
        down, across = -np.sin(turn), np.cos(turn)
        shift = self.centre + sum(
            d * (n // 2 - (n - 1) / 2) for d, n in zip((down, across), plane, strict=True)
        )
        response = np.exp(-2j * np.pi * f * shift).astype(np.complex64)
        for direction in (down, across, 1.0):
            response *= np.sinc((f * direction).astype(np.float32))
        steps = np.hstack([down * rows, across * columns]) * np.where(across < 0, -1, 1) / length
        offsets = np.arange(_TAPS) - (_RIM - 1) - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
        table = np.exp(_SHARPNESS * (np.sqrt(1 - (offsets / _RIM) ** 2) - 1))
        coarse = np.s_[32::64]
        y, x = (
            np.cos(2 * np.pi * np.outer(np.arange(n) - n // 2, offsets[coarse]) / cells)
            @ table[coarse].ravel()
            / len(table[coarse])
            for n, cells in zip(plane, (rows, columns), strict=True)
        )
        single = (np.asarray(a, np.float32) for a in (1 / np.outer(y, x), table))
        return _Plan((rows, columns), length, steps, across[:, 0] < 0, response, *single)

    def _bands(self) -> list[tuple[int, int]]:
        count = self._plan.length // 2
        return [(first, min(first + _BAND, count)) for first in range(0, count, _BAND)]

    @by_parts
    @on_host
    def _apply(self, x: Array) -> Array:
        views = [self._project(image) for image in x.reshape(-1, *self.in_shape[-2:])]
        return np.array(views, x.dtype).reshape(self.out_shape)

    @by_parts
    @on_host
    def _adjoint(self, y: Array) -> Array:
        images = [self._spread(views) for views in y.reshape(-1, *self.out_shape[-2:])]
        return np.array(images, y.dtype).reshape(self.in_shape)

    def _project(self, image: np.ndarray) -> np.ndarray:
        plan, (height, width) = self._plan, image.shape
        (rows, columns), workers = plan.grid, threads_for(image.size)
        padded = np.zeros((height, columns), np.float32)
        for own, wrapped in _halves(width):
            np.multiply(image[:, own], plan.compensation[:, own], out=padded[:, wrapped])
        half = scipy.fft.rfft(padded, workers=workers)
        grid = np.zeros((rows, half.shape[1] + 2 * _RIM), np.complex64)
        for own, wrapped in _halves(height):
            grid[wrapped, _RIM:-_RIM] = half[own]
        grid[:, :_RIM] = grid[:, 2 * _RIM : _RIM : -1].conj()
        grid[:, -_RIM:] = grid[:, -_RIM - 2 : -2 * _RIM - 2 : -1].conj()
        grid = scipy.fft.fft(grid, axis=0, overwrite_x=True, workers=workers)
        lines = np.empty(plan.response.shape, np.complex64)
        arrays = grid.view(np.float32), lines.view(np.float32), plan.steps, plan.table
        parallel_map(lambda band: _read(*arrays, *band), self._bands(), 10 * lines.size)
        np.conjugate(lines, out=lines, where=plan.mirrored[:, None])
        lines *= plan.response
        return scipy.fft.irfft(lines, plan.length, workers=workers)[:, : self.out_shape[-1]]

    def _spread(self, views: np.ndarray) -> np.ndarray:
        plan, (height, width) = self._plan, self.in_shape[-2:]
        (rows, columns), workers = plan.grid, threads_for(height * width)
        views = views.astype(np.float32, copy=False)
        lines = scipy.fft.rfft(views, plan.length, norm="forward", workers=workers)[:, :-1]
        lines = lines * plan.response.conj()
        lines[:, 0] /= 2
        np.conjugate(lines, out=lines, where=plan.mirrored[:, None])
        grid = np.zeros((rows, columns // 2 + 1 + 2 * _RIM), np.complex64)
        arrays = grid.view(np.float32), lines.view(np.float32), plan.steps, plan.table
        for parity in (0, 1):  # Bands that are not neighbours touch no cell in common.
            bands = self._bands()[parity::2]
            parallel_map(lambda band: _add(*arrays, *band), bands or [(0, 0)], 10 * lines.size)
        grid = scipy.fft.ifft(grid, axis=0, norm="forward", overwrite_x=True, workers=workers)
        grid[:, 2 * _RIM : _RIM : -1] += grid[:, :_RIM].conj()
        grid[:, -_RIM - 2 : -2 * _RIM - 2 : -1] += grid[:, -_RIM:].conj()
        grid[:, [_RIM, -_RIM - 1]] *= 2
        image = np.empty((height, width), np.float32)
        for own, wrapped in _halves(height):
            part = scipy.fft.irfft(grid[wrapped, _RIM:-_RIM], norm="forward", workers=workers)
            for within, around in _halves(width):
                np.multiply(part[:, around], plan.compensation[own, within], out=image[own, within])
        return image


def quickest(
    shape: Sequence[int], angles: np.ndarray, bins: int, bin_width: float, centre: float | None
) -> Projector:
    """The projector for line integrals. The gridded one is taken where it is thrice as quick."""
    large = bin_width == 1 and len(angles) >= 400 and min(shape[-2:]) >= 384
    return (GriddedProjector if large else Projector)(shape, angles, bins, bin_width, centre)


def _halves(n: int) -> list[tuple[slice, slice]]:
    """The two halves of an axis, and their places once its middle is moved to index 0."""
    return [(slice(n // 2, n), slice(n - n // 2)), (slice(n // 2), slice(-(n // 2), None))]


@subkernel
def _cell(place: float) -> tuple[int, int]:
    """The first cell under the kernel, and the row of the table, for a positive place."""
    scaled = uint64(place * _PHASES)
    return scaled // uint64(_PHASES) - uint64(_RIM - 1), scaled % uint64(_PHASES)


@kernel
def _read(
    grid: np.ndarray, lines: np.ndarray, steps: np.ndarray, table: np.ndarray, first: int, last: int
) -> None:
    """Complex values come as pairs of real ones."""
    rows = uint64(grid.shape[0])
    for view in range(len(lines)):
        for k in range(first, last):
            top, down = _cell(k * steps[view, 0] + rows)
            left, across = _cell(k * steps[view, 1] + _RIM)
            real = imaginary = float32(0)
            for i in range(_TAPS):
                row = top + uint64(i)
                cells = grid[row - rows if row >= rows else row, uint64(2) * left :]
                a = b = float32(0)
                for j in range(_TAPS):
                    a += table[across, j] * cells[2 * j]
                    b += table[across, j] * cells[2 * j + 1]
                real += table[down, i] * a
                imaginary += table[down, i] * b
            lines[view, 2 * k], lines[view, 2 * k + 1] = real, imaginary


@kernel
def _add(
    grid: np.ndarray, lines: np.ndarray, steps: np.ndarray, table: np.ndarray, first: int, last: int
) -> None:
    rows = uint64(grid.shape[0])
    for view in range(len(lines)):
        for k in range(first, last):
            top, down = _cell(k * steps[view, 0] + rows)
            left, across = _cell(k * steps[view, 1] + _RIM)
            real, imaginary = lines[view, 2 * k], lines[view, 2 * k + 1]
            w = table[across]
            weights = w[0], w[1], w[2], w[3], w[4], w[5]  # In registers, which no store can reach.
            for i in range(_TAPS):
                row = top + uint64(i)
                cells = grid[row - rows if row >= rows else row, uint64(2) * left :]
                a, b = table[down, i] * real, table[down, i] * imaginary
                for j in range(_TAPS):
                    cells[2 * j] += weights[j] * a
                    cells[2 * j + 1] += weights[j] * b
