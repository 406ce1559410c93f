"""The far light of a wide-field volume, from a solve on coarse voxels.

The cone of a wide-field PSF is wider than any margin that a solver can afford, and light that wraps
around the grid turns into sheets and wings. But far light is smooth. So a binned copy of the volume
is deconvolved in wide margins, and the volume itself in thin ones, over a known background: the
difference between what the two grids predict.

The same holds for a tile, to which the rest of the volume is far light. One coarse solve serves all
tiles, and they need to overlap only by the bright core of the PSF.
"""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_invprob import devices
from napari_invprob.arrays import Shape, binned, to_numpy
from napari_invprob.costs import KullbackLeibler, NonNegative
from napari_invprob.estimation.sampling import Window
from napari_invprob.jobs.deconvolution.kernels import Kernels
from napari_invprob.operators import Crop
from napari_invprob.parallel import side_by_side
from napari_invprob.solvers import AcceleratedRichardsonLucy
from napari_invprob.steps import Steps, last_of

# Iterations of the coarse solve. It gains from more of them (`benchmarks/tiles.py far`), so within
# these bounds it gets as many as cost about a quarter of what the fine solve does.
_FEWEST, _MOST, _PER_RATIO = 100, 300, 40
# Of a PSF's light, within the thin grid. With more it has no cone, and further iterations would
# only brighten the outer planes, as in the gate's test_grid.
_CONE = 0.95
_BYTES = 44  # That the coarse solve takes for each bin of its grid.
_LEAST_MEMORY = 2.5e8  # Bytes. To save fewer is not worth coarser bins.
_PIECE = (1, 1024, 1024)  # The voxels that are read at once, rounded up to whole bins.
_PIECE_BYTES = 48  # For each of them.


class Haze(NamedTuple):
    background: np.ndarray
    """What the data hold besides the blur on the thin grid."""
    estimate: np.ndarray
    """The coarse solution, in bins of the thin grid."""


def usual_bins(shape: Shape) -> Shape:
    """The voxels in a bin, along each axis."""
    return tuple(
        max(f for f in sizes if f == 1 or n >= 8 * f)
        for n, sizes in zip(shape, ((1, 2), (1, 2, 4), (1, 2, 4)), strict=True)
    )


class ThinGrid(NamedTuple):
    view: Crop
    """From the grid to the voxels that were recorded."""
    coarse: Crop
    """From the grid's bins to those that hold any of these voxels."""
    factors: Shape
    """The voxels in a bin."""

    @classmethod
    def around(
        cls, shape: Shape, margins: Shape, factors: Shape, corner: Shape = (0, 0, 0)
    ) -> ThinGrid:
        """For data that begin `corner` voxels after the start of a bin."""
        phase = np.mod(corner, factors)
        bins = -(-(phase + shape) // factors)
        least = np.maximum(-(-np.add(shape, margins) // factors), bins).tolist()
        grid = [scipy.fft.next_fast_len(n, real=axis > 0) for axis, n in enumerate(least)]
        coarse = Crop(grid, bins.tolist())
        start = (np.multiply(coarse.start, factors) + phase).tolist()
        return cls(Crop(np.multiply(grid, factors).tolist(), shape, start), coarse, factors)

    def unbinned(self, bins: np.ndarray) -> np.ndarray:
        """Linear interpolation, from the middles of the bins to those of the voxels."""
        for axis, (n, factor) in enumerate(zip(bins.shape, self.factors, strict=True)):
            at = np.clip((np.arange(n * factor, dtype=np.float32) + 0.5) / factor - 0.5, 0, n - 1)
            below = at.astype(int)
            rise = np.diff(bins, axis=axis, append=0 * bins.take([0], axis)).take(below, axis)
            rise *= (at - np.floor(at)).reshape(-1, *[1] * (bins.ndim - 1 - axis))
            bins = np.add(rise, bins.take(below, axis), out=rise)
        return bins


class FarLight(NamedTuple):
    """The coarse solution for one volume."""

    factors: Shape
    unknown: np.ndarray
    """The bins of a wide, periodic grid."""
    start: Shape
    """Where the data's first bin lies in that grid."""
    explained: np.ndarray
    """The smooth part of the data, in their bins."""

    @classmethod
    def of(
        cls,
        kernels: Kernels,
        shape: Shape,
        margins: Shape,
        read: Callable[[Window], tuple[np.ndarray, np.ndarray]],
        memory: float = math.inf,
    ) -> Steps[FarLight]:
        """`read` gives a window of the data, less their offset, and where they are measured.
        The bins grow until the solve fits in `memory` bytes."""
        grid, memory = (
            ThinGrid.around(shape, margins, usual_bins(shape)),
            max(memory, _LEAST_MEMORY),
        )
        while True:
            far = kernels.within([5 * n // 2 + 1 for n in grid.view.in_shape]).binned(grid.factors)
            sizes = zip(
                grid.coarse.out_shape, far.layers[0].shape, grid.coarse.in_shape, strict=True
            )
            room = [max(n + 3 * k // 4, k, least) for n, k, least in sizes]
            room = [scipy.fft.next_fast_len(n, real=True) for n in room]
            needed = math.prod(room) * (_BYTES + 8 * (len(far.layers) - 1))
            if needed <= memory or (factors := _coarser(shape, grid.factors)) == grid.factors:
                break
            grid = ThinGrid.around(shape, margins, factors)
        data, weights = yield from _binned(read, shape, grid.factors, memory)
        ratio = math.prod(grid.view.in_shape) / math.prod(room)
        inside = kernels.within(grid.view.in_shape).layers[0].sum() / kernels.layers[0].sum()
        iterations = min(max(round(_PER_RATIO * ratio) * (inside < _CONE), _FEWEST), _MOST)
        wide = Crop(room, data.shape)
        x, predicted = yield from devices.or_on_the_processor(
            lambda: _solved(far, wide, data, weights, iterations)
        )
        # Scattered light and errors of the cone leave a smooth misfit, which no detail can explain.
        misfit = ndimage.gaussian_filter(weights * (data - predicted), 1.0, mode="nearest")
        return cls(grid.factors, x, wide.start, predicted + misfit)

    def haze(self, kernels: Kernels, grid: ThinGrid, corner: Sequence[int]) -> Haze:
        """For the part of the volume that begins at `corner`, from where the `kernels` count."""
        first, phase = np.divmod(corner, self.factors)
        origin = first + self.start - grid.coarse.start
        sides = zip(origin, grid.coarse.in_shape, self.unknown.shape, strict=True)
        inner = self.unknown[np.ix_(*((i + np.arange(n)) % period for i, n, period in sides))]
        near = kernels.counted_from(-phase[0]).within(grid.view.in_shape).binned(self.factors)
        explained = self.explained[*map(slice, first, first + grid.coarse.out_shape)]
        background = grid.unbinned(explained - near.seen_through(grid.coarse)(inner))
        return Haze(background[*map(slice, phase, phase + grid.view.out_shape)], inner)


def _coarser(shape: Shape, factors: Shape) -> Shape:
    """Twice the bins across, or else along Z, where that leaves at least eight of them."""
    z, y, x = (2 * f if n >= 16 * f else f for n, f in zip(shape, factors, strict=True))
    across = factors[0], y, x
    return across if across != factors and (z == factors[0] or y < 8 * z) else (z, *factors[1:])


def _binned(
    read: Callable[[Window], tuple[np.ndarray, np.ndarray]],
    shape: Shape,
    factors: Shape,
    memory: float,
) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """The bins of the data, and which of them are measured."""
    counts = [-(-n // f) for n, f in zip(shape, factors, strict=True)]
    data, weights = np.empty(counts, np.float32), np.empty(counts, bool)
    steps = [-(-n // f) for n, f in zip(_PIECE, factors, strict=True)]
    steps[0] *= max(math.prod(_PIECE) // math.prod(shape[1:]), 1)

    def fill(corner: Shape) -> Steps[None]:
        at = [slice(i, i + step) for i, step in zip(corner, steps, strict=True)]
        ends = zip(at, factors, shape, strict=True)
        signal, measured = read(tuple(slice(f * s.start, min(f * s.stop, n)) for s, f, n in ends))
        data[*at], weights[*at] = binned(signal, factors), binned(measured, factors) > 0.9
        yield

    corners = product(*map(range, (0, 0, 0), counts, steps))
    fitting = min(memory / (_PIECE_BYTES * math.prod(steps) * math.prod(factors)), 1e6)
    yield from side_by_side([fill(corner) for corner in corners], max(int(fitting), 1))
    return data, weights if weights.mean() >= 0.1 else np.ones_like(weights)


def _solved(
    kernels: Kernels, wide: Crop, data: np.ndarray, weights: np.ndarray, iterations: int
) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """The unknown, and the data that it would give."""
    blur, lowest = kernels.seen_through(wide), min(float(data.min()), 0.0)
    fit = KullbackLeibler(devices.moved(data - lowest), weights=None if weights.all() else weights)
    start = devices.moved(np.full(wide.in_shape, data.mean() - lowest, np.float32))
    solver = AcceleratedRichardsonLucy(iterations=iterations)
    x = (yield from last_of(solver.iterate(fit @ blur + NonNegative(), start))).x + lowest
    return to_numpy(x), to_numpy(blur(x))
