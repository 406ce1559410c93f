"""Banks of small periodic filters, applied in space. Finite differences are made of these."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from napari_invprob.arrays import Array, Shape, compilable, flat, namespace
from napari_invprob.compute import kernel, subkernel, uint64
from napari_invprob.operators.base import Operator
from napari_invprob.operators.convolution import Convolution
from napari_invprob.operators.fourier import frequencies

Filter = Mapping[Shape, float]
"""Coefficients by offset: the filter gives Σ coefficient · x[position + offset]."""


class Stencil(Operator):
    """Apply each filter to an array of `shape`, and stack the results along a new first axis."""

    def __init__(self, filters: Sequence[Filter], shape: Sequence[int]) -> None:
        super().__init__(shape, (len(filters), *shape))
        self.filters = tuple(filters)
        self._all = tuple(range(len(shape)))

    def _apply(self, x: Array) -> Array:
        if self.compiles_for(x):
            y = np.zeros(self.out_shape, x.dtype)
            _apply(flat(x), flat(y), *self.table(x.dtype))
            return y
        xp = namespace(x)
        return xp.stack(
            [
                sum(c * xp.roll(x, tuple(-d for d in at), axis=self._all) for at, c in f.items())
                for f in self.filters
            ]
        )

    def _adjoint(self, y: Array) -> Array:
        if self.compiles_for(y):
            x = np.zeros(self.in_shape, y.dtype)
            _adjoint(flat(y), flat(x), *self.table(y.dtype))
            return x
        xp = namespace(y)
        return sum(
            c * xp.roll(y[k, ...], at, axis=self._all)
            for k, f in enumerate(self.filters)
            for at, c in f.items()
        )

    def sampled(self, x: Array) -> Array:
        """The result in every 13th row or so, at a fraction of its time and memory."""
        if x.ndim < 2 or not isinstance(x, np.ndarray):
            return self(x)
        reach = max(abs(at[-2]) for f in self.filters for at in f)
        side = 2 * reach + 1
        rows = np.arange(0, x.shape[-2], 4 * side + 1)[:, None] + np.arange(side)
        strips = x.take(rows.ravel(), axis=-2, mode="wrap")
        return Stencil(self.filters, strips.shape)(strips)[..., reach::side, :]

    @cached_property
    def normal(self) -> Convolution:
        axes = tuple(a for a in self._all if any(at[a] for f in self.filters for at in f))
        axes = axes or self._all
        grids = dict(zip(axes, frequencies(self.in_shape, axes), strict=True))
        power = np.zeros([1] * len(self._all))
        for f in self.filters:
            response = sum(
                math.prod((np.exp(2j * np.pi * at[a] * grids[a]) for a in axes if at[a]), start=c)
                for at, c in f.items()
            )
            power = power + np.real(response) ** 2 + np.imag(response) ** 2
        return Convolution.from_transfer(power, self.in_shape, axes)

    @cached_property
    def norm(self) -> float:
        return math.sqrt(self.normal.norm)

    def compiles_for(self, x: Array) -> bool:
        return compilable(x) and len(self.in_shape) in (2, 3)

    def within(self, lead: int) -> Stencil | None:
        """The same filters for one position along the first `lead` axes, unless they span those."""
        if any(any(at[:lead]) for f in self.filters for at in f):
            return None
        filters = [{at[lead:]: c for at, c in f.items()} for f in self.filters]
        return Stencil(filters, self.in_shape[lead:])

    def table(self, dtype: np.dtype, arrays: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A kernel's input: the 3-D shape, rows of (result, dz, dy, dx, array), and weights.

        An image counts as a stack of planes of one row each, so that the first axis is long. Of
        several `arrays`, each goes through each filter.
        """

        def in_3d(values: Shape, filler: int) -> Shape:
            return values if len(values) == 3 else (values[0], filler, values[1])

        pairs = list(enumerate(product(self.filters, range(arrays))))
        taps = [(k, *in_3d(at, 0), array) for k, (f, array) in pairs for at in f]
        coefficients = [c for _, (f, _) in pairs for c in f.values()]
        return np.array(in_3d(self.in_shape, 1)), np.array(taps), np.array(coefficients, dtype)


@subkernel
def add_scaled(to: np.ndarray, at: int, source: np.ndarray, start: int, n: int, c: float) -> None:
    """`to[at:at+n] += c * source[start:start+n]`. Unsigned indices let the loop vectorize."""
    a, b = uint64(at), uint64(start)
    for i in range(uint64(n)):
        to[a + i] += c * source[b + i]


@subkernel
def locate(shape: np.ndarray, taps: np.ndarray, t: int, z: int, y: int, x: int) -> tuple[int, int]:
    """The flat index of the row that tap `t` reads from voxel (z, y, x), and the column in it."""
    z, y, x = z + taps[t, 1], y + taps[t, 2], x + taps[t, 3]
    if not (0 <= z < shape[0] and 0 <= y < shape[1] and 0 <= x < shape[2]):
        z, y, x = z % shape[0], y % shape[1], x % shape[2]
    return ((taps[t, 4] * shape[0] + z) * shape[1] + y) * shape[2], x


@kernel
def _apply(
    x: np.ndarray, out: np.ndarray, shape: np.ndarray, taps: np.ndarray, c: np.ndarray
) -> None:
    width = shape[2]
    for z in range(shape[0]):
        for y in range(shape[1]):
            for t in range(c.size):
                row, column = locate(shape, taps, t, z, y, 0)
                here = taps[t, 0] * x.size + (z * shape[1] + y) * width
                add_scaled(out, here, x, row + column, width - column, c[t])
                add_scaled(out, here + width - column, x, row, column, c[t])


@kernel
def _adjoint(
    v: np.ndarray, out: np.ndarray, shape: np.ndarray, taps: np.ndarray, c: np.ndarray
) -> None:
    width = shape[2]
    for z in range(shape[0]):
        for y in range(shape[1]):
            for t in range(c.size):
                row, column = locate(shape, taps, t, z, y, 0)
                here = taps[t, 0] * out.size + (z * shape[1] + y) * width
                add_scaled(out, row + column, v, here, width - column, c[t])
                add_scaled(out, row, v, here + width - column, column, c[t])
