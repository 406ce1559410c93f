"""A convolutional dictionary: each of several maps through its own kernel, and all added up."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.fft

from napari_invprob.arrays import Array, aligned, compilable, floating, namespace
from napari_invprob.compute import kernel, parallel_map, subkernel, uint64
from napari_invprob.errors import InputError
from napari_invprob.operators.base import Operator
from napari_invprob.operators.convolution import Convolution
from napari_invprob.operators.stencil import add_scaled
from napari_invprob.operators.support import by_parts
from napari_invprob.operators.window import Crop

_SPARE = 7
_MOST_TAPS = 300  # Over all separable parts of a kernel. With more, the FFT is faster.


class Dictionary(Operator):
    """x ↦ Σ kernels[k] ∗ x[k] for images of `shape`, by zero-padded convolution.

    Each kernel's centre is at index `n // 2`. Kernels of low rank are applied as 1-D filters.

    >>> Dictionary([np.ones((1, 3)), np.ones((1, 1))], (1, 3))(np.ones((2, 1, 3))).round(9)
    array([[3., 4., 3.]])
    """

    def __init__(self, kernels: Sequence[np.ndarray], shape: Sequence[int]) -> None:
        if not len(kernels):
            raise InputError("The dictionary is empty. Give it at least one kernel.")
        if len(shape) != 2 or any(np.ndim(h) != 2 or not np.isfinite(h).all() for h in kernels):
            raise InputError("A dictionary needs 2-D images, and 2-D kernels of finite numbers.")
        super().__init__((len(kernels), *shape), shape)
        self._filters = [_Filter(np.asarray(floating(h)), self.out_shape) for h in kernels]
        self.kernels = [f.kernel for f in self._filters]
        """Each with odd sides, and cut to what can reach the image."""

    @by_parts
    def _apply(self, x: Array) -> Array:
        if not compilable(x):
            first, *rest = (f.by_fft(x[k, ...]) for k, f in enumerate(self._filters))
            return sum(rest, first)
        out = np.zeros(self.out_shape, x.dtype)
        for one, f in zip(x, self._filters, strict=True):
            f.add(one, out, adjoint=False)
        return out

    @by_parts
    def _adjoint(self, y: Array) -> Array:
        if not compilable(y):
            return namespace(y).stack([f.by_fft.adjoint(y) for f in self._filters])
        out = aligned(self.in_shape, y.dtype)

        def correlate(k: int) -> None:
            out[k] = 0
            self._filters[k].add(y, out[k], adjoint=True)

        parallel_map(correlate, range(len(out)), out.size)
        return out

    @cached_property
    def norm_bound(self) -> float:
        """√(max Σ|ĥₖ|²), which the maximum over a grid gives exactly for positive kernels."""
        if any((f.kernel < 0).any() for f in self._filters):
            grid = [
                max(f.kernel.shape[a] for f in self._filters) + self.out_shape[a] for a in (0, 1)
            ]
            return (
                float(np.max(sum(abs(scipy.fft.rfft2(f.kernel, grid)) ** 2 for f in self._filters)))
                ** 0.5
            )
        return float(sum(f.kernel.sum() ** 2 for f in self._filters)) ** 0.5


class _Filter:
    def __init__(self, taps: np.ndarray, shape: tuple[int, ...]) -> None:
        odd = np.pad(taps.astype(float), [(0, 1 - n % 2) for n in taps.shape])
        self.kernel = Crop(
            odd.shape, [min(k, 2 * n - 1) for k, n in zip(odd.shape, shape, strict=True)]
        )(odd)
        self.shape = shape
        left, values, right = np.linalg.svd(self.kernel, full_matrices=False)
        rank = int(np.sum(values > 1e-6 * values[0]))
        self.parts = [(values[r] * left[:, r], right[r]) for r in range(rank)]
        self.separable = rank * sum(self.kernel.shape) <= _MOST_TAPS

    @cached_property
    def by_fft(self) -> Operator:
        sizes = zip(self.shape, self.kernel.shape, strict=True)
        grid = [scipy.fft.next_fast_len(max(n + k // 2, k), real=True) for n, k in sizes]
        crop = Crop(grid, self.shape)
        return crop @ Convolution(self.kernel, grid) @ crop.T

    def add(self, x: np.ndarray, out: np.ndarray, adjoint: bool) -> None:
        if not self.separable:
            out += self.by_fft.adjoint(x) if adjoint else self.by_fft(x)
            return
        x = np.ascontiguousarray(x)
        for part in self.parts:
            down, across = (
                np.array([*taps[:: 1 if adjoint else -1], *[0] * _SPARE], x.dtype) for taps in part
            )
            _correlate(x, down, across, np.zeros(x.shape[1] + across.size, x.dtype), out)


@subkernel
def _add_eight(
    to: np.ndarray, n: int, taps: np.ndarray, source: np.ndarray, at: int, stride: int
) -> None:
    """to[i] += Σ taps[k] · source[at + k · stride + i]. A store costs as much as several loads."""
    a, b, c, d, e, f, g, h = taps[0], taps[1], taps[2], taps[3], taps[4], taps[5], taps[6], taps[7]
    p, q, r, s = (
        source[at:],
        source[at + stride :],
        source[at + 2 * stride :],
        source[at + 3 * stride :],
    )
    at += 4 * stride
    t, u, v, w = (
        source[at:],
        source[at + stride :],
        source[at + 2 * stride :],
        source[at + 3 * stride :],
    )
    for i in range(uint64(n)):
        to[i] += (
            a * p[i] + b * q[i] + c * r[i] + d * s[i] + e * t[i] + f * u[i] + g * v[i] + h * w[i]
        )


@kernel
def _correlate(
    x: np.ndarray, down: np.ndarray, across: np.ndarray, line: np.ndarray, out: np.ndarray
) -> None:
    """Add the separable correlation to `out`, a row at a time. The taps end in `_SPARE` zeros."""
    (height, width), flat = x.shape, x.reshape(-1)
    tall, wide = down.size - _SPARE, across.size - _SPARE
    middle = line[wide // 2 :]
    for y in range(height):
        top = y - tall // 2
        k, end = max(-top, 0), min(tall, height - top)
        for i in range(uint64(width)):
            middle[i] = 0
        while k < end:
            if end - k > 2 and top + k + 8 <= height:
                _add_eight(middle, width, down[k:], flat, (top + k) * width, width)
                k += 8
            else:
                add_scaled(middle, 0, flat, (top + k) * width, width, down[k])
                k += 1
        for k in range(0, wide, 8):
            if wide - k > 1:
                _add_eight(out[y], width, across[k:], line, k, 1)
            else:
                add_scaled(out[y], 0, line, k, width, across[k])
