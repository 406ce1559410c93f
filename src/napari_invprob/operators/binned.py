"""Blur on a fine grid, as a camera with larger pixels sees it."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_invprob.arrays import Array, aligned, compilable, like
from napari_invprob.compute import kernel, subkernel, uint64
from napari_invprob.errors import InputError
from napari_invprob.operators.base import Operator
from napari_invprob.operators.support import by_parts


class BinnedConvolution(Operator):
    """Zero-padded 2-D convolution, and then the sum over blocks of `binning` × `binning` pixels.

    It is applied as Σ Gᵧ X Gₓᵀ with banded matrices, one term for each rank of the kernel. So it is
    fastest for a separable kernel, such as a Gaussian. The kernel's centre is at index `n // 2`.

    >>> BinnedConvolution(np.ones((1, 1)), (2, 4), 2)(np.ones((2, 4)))
    array([[4., 4.]])
    """

    def __init__(self, kernel: np.ndarray, shape: Sequence[int], binning: int = 1) -> None:
        if len(shape) != 2 or np.ndim(kernel) != 2 or binning < 1 or np.mod(shape, binning).any():
            raise InputError(
                f"Binning by {binning} needs a 2-D kernel and a 2-D shape that is a multiple of it,"
                f" not {np.shape(kernel)} and {tuple(shape)}."
            )
        super().__init__(shape, [n // binning for n in shape])
        left, values, right = np.linalg.svd(np.asarray(kernel, float), full_matrices=False)
        rank = max(int(np.sum(values > 1e-6 * values[0])), 1)
        self._factors = [
            (
                _matrix(values[r] * left[:, r], shape[0], binning),
                _matrix(right[r], shape[1], binning),
            )
            for r in range(rank)
        ]
        self._forward = [(_Band(down), _Band(across)) for down, across in self._factors]
        self._backward = [(_Band(down.T), _Band(across.T)) for down, across in self._factors]

    @by_parts
    def _apply(self, x: Array) -> Array:
        first, *rest = (_both(down, across, x).T for down, across in self._forward)
        return sum(rest, first)

    @by_parts
    def _adjoint(self, y: Array) -> Array:
        first, *rest = (_both(across, down, y.T) for down, across in self._backward)
        return sum(rest, first)

    def stages(self, dtype: np.dtype) -> tuple[Stage, Stage] | None:
        """The stages of a separable kernel: from x to yᵀ, and from yᵀ back to x."""
        if len(self._factors) > 1:
            return None
        return _stage(*self._forward[0], dtype), _stage(*self._backward[0][::-1], dtype)

    @cached_property
    def column_norms(self) -> np.ndarray:
        """The norm of the image of each element of the input. It falls towards the edges."""
        squares = sum(
            np.outer((a * c).sum(axis=0), (b * d).sum(axis=0))
            for a, b in self._factors
            for c, d in self._factors
        )
        return np.sqrt(np.maximum(squares, 0))

    @cached_property
    def norm_bound(self) -> float:
        """By Schur's test on each factor, which is tight for a positive kernel."""
        return sum(
            math.prod(math.sqrt(abs(m).sum(axis=0).max() * abs(m).sum(axis=1).max()) for m in pair)
            for pair in self._factors
        )


def _matrix(profile: np.ndarray, size: int, binning: int) -> sparse.csr_array:
    offsets = profile.size // 2 - np.arange(profile.size)
    inside = abs(offsets) < size
    blur = sparse.diags_array(list(profile[inside]), offsets=offsets[inside], shape=(size, size))
    return sparse.csr_array(sparse.kron(sparse.eye_array(size // binning), [[1] * binning]) @ blur)


class _Band:
    """A banded matrix, to multiply by from the left. It is held in tiles of 4 × 4."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix, entries = matrix, matrix.tocoo()
        group, self.starts = (
            entries.row // 4,
            np.full(-(-matrix.shape[0] // 4), matrix.shape[1] - 1),
        )
        np.minimum.at(self.starts, group, entries.col)
        place = entries.col - self.starts[group]
        tiles = np.zeros((len(self.starts), place.max(initial=0) // 4 + 1, 4, 4))
        tiles[group, place // 4, entries.row % 4, place % 4] = entries.data
        self.tiles = {np.dtype(t): tiles.astype(t) for t in (np.float32, np.float64)}


class Stage(NamedTuple):
    """Two banded matrices A and B, and room for B (A x)ᵀ and for what comes before it."""

    first_starts: np.ndarray
    first_tiles: np.ndarray
    second_starts: np.ndarray
    second_tiles: np.ndarray
    middle: np.ndarray
    turned: np.ndarray
    out: np.ndarray
    rows: int
    """The rows in use of `out`, which is padded to a multiple of four."""


def _stage(first: _Band, second: _Band, dtype: np.dtype) -> Stage:
    height, (rows, width) = first.matrix.shape[0], second.matrix.shape
    shapes = ((4 * len(first.starts), width), (width, height), (4 * len(second.starts), height))
    bands = (first.starts, first.tiles[dtype], second.starts, second.tiles[dtype])
    return Stage._make([*bands, *(aligned(shape, dtype) for shape in shapes), rows])


def _both(first: _Band, second: _Band, x: Array) -> Array:
    if not compilable(x):
        return like(second.matrix.toarray(), x) @ (like(first.matrix.toarray(), x) @ x).T
    stage = _stage(first, second, x.dtype)
    apply_stage(stage, np.ascontiguousarray(x))
    return stage.out[: stage.rows]


@kernel
def apply_stage(stage: Stage, x: np.ndarray) -> None:
    _multiply(stage.first_starts, stage.first_tiles, x, stage.middle)
    _transpose(stage.middle[: stage.turned.shape[1]], stage.turned)
    _multiply(stage.second_starts, stage.second_tiles, stage.turned, stage.out)


@kernel
def _multiply(starts: np.ndarray, tiles: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    n, last, zero = uint64(x.shape[1]), len(x) - 1, x.dtype.type(0)
    for group in range(len(starts)):
        first, second = out[4 * group], out[4 * group + 1]
        third, fourth = out[4 * group + 2], out[4 * group + 3]
        for k in range(tiles.shape[1]):
            at, tile = starts[group] + 4 * k, tiles[group, k]
            p, q = x[min(at, last)], x[min(at + 1, last)]
            r, s = x[min(at + 2, last)], x[min(at + 3, last)]
            a, b, c, d = _four(tile[0]), _four(tile[1]), _four(tile[2]), _four(tile[3])
            if k == 0:
                for i in range(n):
                    values = p[i], q[i], r[i], s[i]
                    first[i], second[i] = _dot(zero, a, values), _dot(zero, b, values)
                    third[i], fourth[i] = _dot(zero, c, values), _dot(zero, d, values)
                continue
            for i in range(n):
                values = p[i], q[i], r[i], s[i]
                first[i], second[i] = _dot(first[i], a, values), _dot(second[i], b, values)
                third[i], fourth[i] = _dot(third[i], c, values), _dot(fourth[i], d, values)


@subkernel
def _four(row: np.ndarray) -> tuple[float, ...]:
    return row[0], row[1], row[2], row[3]


@subkernel
def _dot(total: float, a: tuple[float, ...], b: tuple[float, ...]) -> float:
    return total + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@kernel
def _transpose(x: np.ndarray, out: np.ndarray) -> None:
    """Four rows at a time. NumPy's copy is several times slower on sides that are powers of two."""
    whole = len(x) // 4 * 4
    for i in range(0, whole, 4):
        a, b, c, d, k = x[i], x[i + 1], x[i + 2], x[i + 3], uint64(i)
        for j in range(uint64(len(out))):
            out[j, k], out[j, k + uint64(1)] = a[j], b[j]
            out[j, k + uint64(2)], out[j, k + uint64(3)] = c[j], d[j]
    for i in range(whole, len(x)):
        for j in range(len(out)):
            out[j, i] = x[i, j]
