"""The far light of a wide-field volume, from a solve on coarse voxels.

The cone of a wide-field PSF is wider than any margin that a solver can afford, and light that wraps
around the grid turns into sheets and wings. But far light is smooth. So a binned copy of the volume
is deconvolved in wide margins, and the volume itself in thin ones, over a known background: the
difference between what the two grids predict.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_invprob.arrays import Shape, binned
from napari_invprob.costs import KullbackLeibler, NonNegative
from napari_invprob.jobs.deconvolution.kernels import Kernels
from napari_invprob.operators import Crop
from napari_invprob.solvers import AcceleratedRichardsonLucy
from napari_invprob.steps import Steps, last_of

_THINNEST = 16  # Voxels of margin, on both sides together.
_CORE = 0.05  # Of the kernel's peak. What is brighter has to fit into the margin.
_HAZY = 0.02  # The share of the light beyond the margins from which it pays to find it.
_ITERATIONS = 100  # Of the coarse solve.


class Haze(NamedTuple):
    background: np.ndarray
    """What the data hold besides the blur on the thin grid."""
    estimate: np.ndarray
    """The coarse solution, in bins of the thin grid."""


class ThinGrid(NamedTuple):
    view: Crop
    factors: Shape
    """The voxels in a bin. The grid and the view's start are whole numbers of bins."""

    @classmethod
    def of(cls, kernel: np.ndarray, shape: Shape, halo: Shape) -> ThinGrid | None:
        """`None` unless the kernel is a bright core in a wide, faint cone."""
        if kernel.ndim < 3:
            return None
        middle = np.array(kernel.shape) // 2
        core = abs(np.argwhere(kernel > _CORE * kernel.max()) - middle).max(axis=0)
        margins = np.minimum(np.maximum(2 * core, _THINNEST), 2 * np.array(halo))
        if Kernels([kernel]).within(2 * margins + 1).layers[0].sum() > (1 - _HAZY) * kernel.sum():
            return None
        factors = tuple(
            max(f for f in sizes if f == 1 or n >= 8 * f)
            for n, sizes in zip(shape, ((1, 2), (1, 2, 4), (1, 2, 4)), strict=True)
        )
        bins = [math.ceil(n / f) for n, f in zip(shape, factors, strict=True)]
        grid = [
            scipy.fft.next_fast_len(math.ceil((n + margin) / f), real=True)
            for n, margin, f in zip(shape, margins, factors, strict=True)
        ]
        start = np.multiply(Crop(grid, bins).start, factors).tolist()
        return cls(Crop(np.multiply(grid, factors).tolist(), shape, start), factors)

    def haze(self, kernels: Kernels, signal: np.ndarray, measured: np.ndarray) -> Steps[Haze]:
        factors, grid = self.factors, self.view.in_shape
        data, weights = binned(signal, factors), binned(measured, factors) > 0.9
        if weights.mean() < 0.1:
            weights[:] = True
        thin = Crop(np.floor_divide(grid, factors).tolist(), data.shape)
        far = kernels.within([5 * n // 2 + 1 for n in grid]).binned(factors)
        sizes = zip(data.shape, far.layers[0].shape, thin.in_shape, strict=True)
        room = [max(n + 3 * k // 4, k, least) for n, k, least in sizes]
        wide = Crop([scipy.fft.next_fast_len(n, real=True) for n in room], data.shape)
        blur, lowest = far.seen_through(wide), min(float(data.min()), 0.0)
        fit = KullbackLeibler(data - lowest, weights=None if weights.all() else weights)
        start = np.full(wide.in_shape, data.mean() - lowest, np.float32)
        solver = AcceleratedRichardsonLucy(iterations=_ITERATIONS)
        last = yield from last_of(solver.iterate(fit @ blur + NonNegative(), start))
        x = last.x + np.float32(lowest)
        predicted = blur(x)
        inner = Crop(x.shape, thin.in_shape, np.subtract(wide.start, thin.start).tolist())(x)
        near = kernels.within(grid).binned(factors).seen_through(thin)(inner)
        # Scattered light and errors of the cone leave a smooth misfit, which no detail can explain.
        misfit = ndimage.gaussian_filter(weights * (data - predicted), 1.0, mode="nearest")
        background = self.unbinned(predicted - near + misfit)
        return Haze(background[*map(slice, signal.shape)], inner.copy())

    def unbinned(self, bins: np.ndarray) -> np.ndarray:
        """Linear interpolation, from the middles of the bins to those of the voxels."""
        for axis, (n, factor) in enumerate(zip(bins.shape, self.factors, strict=True)):
            at = np.clip((np.arange(n * factor, dtype=np.float32) + 0.5) / factor - 0.5, 0, n - 1)
            below = at.astype(int)
            rise = np.diff(bins, axis=axis, append=0 * bins.take([0], axis)).take(below, axis)
            rise *= (at - np.floor(at)).reshape(-1, *[1] * (bins.ndim - 1 - axis))
            bins = np.add(rise, bins.take(below, axis), out=rise)
        return bins
