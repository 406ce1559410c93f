"""Orthonormal wavelets that do not wrap around."""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
import pywt

from napari_invprob.arrays import Array, copy, like, namespace
from napari_invprob.errors import InputError
from napari_invprob.operators.base import Unitary
from napari_invprob.operators.support import by_parts

_MOMENTS = 3  # Daubechies' filters of length 6.


class IntervalWavelet(Unitary):
    """Daubechies' wavelet of length 6 on the interval, with `levels` along each axis.

    It takes any shape, and the coefficients have that shape too, with the coarse ones first. The
    last two axes are split together, as an image's are; any others once and for all before that.
    The boundary filters are built as by Cohen, Daubechies and Vial, so that polynomials up to the
    second degree leave no detail at the first level, right up to the ends.

    >>> W = IntervalWavelet((32, 32), levels=(1, 1))
    >>> bool(np.allclose(W.T(W(np.eye(32))), np.eye(32), atol=1e-6))
    True
    """

    def __init__(self, shape: Sequence[int], levels: Sequence[int]) -> None:
        super().__init__(shape, shape)
        if len(levels) != len(shape) or min(levels) < 0:
            raise InputError(f"Give a number of levels for each axis of {self.in_shape}.")
        self._passes: list[tuple[tuple[slice, ...], int]] = []
        groups = [[axis] for axis in range(len(shape) - 2)] + [list(range(len(shape)))[-2:]]
        bands = []
        for group in groups:
            sizes, parts = {axis: shape[axis] for axis in group}, []
            for level in range(max(levels[axis] for axis in group)):
                window = tuple(slice(0, sizes.get(a, n)) for a, n in enumerate(shape))
                halves = []
                for axis in group:
                    n = sizes[axis]
                    if level < levels[axis] and n > 1:
                        self._passes.append((window, axis))
                        sizes[axis] = n // 2
                    halves.append(
                        [slice(0, sizes[axis]), slice(sizes[axis], n)][: 1 + (sizes[axis] < n)]
                    )
                parts += list(product(*halves))[1:]
            bands.append([tuple(slice(0, sizes[axis]) for axis in group), *parts])
        self.bands = [sum(parts, ()) for parts in product(*bands)]
        """The window of each sub-band. The first is the coarsest."""

    def _transformed(self, x: Array, inverse: bool) -> Array:
        x, xp = copy(x), namespace(x)
        for window, axis in self._passes[:: -1 if inverse else 1]:
            matrix = like(_level(window[axis].stop), x)
            matrix = matrix.T if inverse else matrix
            part = x[window]
            if axis == x.ndim - 1:
                x[window] = part @ matrix.T
            else:
                x[window] = xp.moveaxis(matrix @ xp.moveaxis(part, axis, -2), -2, axis)
        return x

    @by_parts
    def _apply(self, x: Array) -> Array:
        return self._transformed(x, inverse=False)

    @by_parts
    def _adjoint(self, y: Array) -> Array:
        return self._transformed(y, inverse=True)


@cache
def _level(n: int) -> np.ndarray:
    """One level as an orthogonal matrix: n // 2 coarse rows, and then the details."""
    starts = range(2 * _MOMENTS - 2, n - 4 * _MOMENTS + 3, 2)
    if len(starts) < 2:  # With no room for whole filters, polynomials are sorted by degree.
        return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, n), n - 1))[0].T
    inner = np.zeros((2, len(starts), n))
    for k, start in enumerate(starts):
        inner[:, k, start : start + 2 * _MOMENTS] = pywt.Wavelet(f"db{_MOMENTS}").filter_bank[2:]
    rows = inner.reshape(-1, n)
    ends = []
    for side in (slice(0, starts[0] + 2 * _MOMENTS - 2), slice(starts[-1] + 2, n)):
        # What the inner filters leave at this end, with the share of the polynomials first.
        values, vectors = np.linalg.eigh(np.eye(n)[side, side] - rows[:, side].T @ rows[:, side])
        left = vectors[:, values > 0.5]
        powers = np.vander(np.linspace(-1, 1, len(left)), _MOMENTS, increasing=True)
        filters = np.zeros((left.shape[1], n))
        filters[:, side] = (left @ np.linalg.qr(left.T @ powers, mode="complete")[0]).T
        ends.append(np.split(filters, [_MOMENTS]))
    return np.concatenate([part for k in (0, 1) for part in (ends[0][k], inner[k], ends[1][k])])
