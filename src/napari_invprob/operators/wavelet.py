"""The isotropic undecimated wavelet transform."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from napari_invprob.arrays import Array, namespace
from napari_invprob.operators.base import Operator
from napari_invprob.operators.convolution import Convolution
from napari_invprob.operators.fourier import (
    filter_in_place,
    frequencies,
    in_precision,
    irfft,
    rfft,
)


class Starlet(Operator):
    """The detail bands of the à trous B3-spline wavelet, finest first, along a new first axis.

    Band j is the difference of two successive smoothings, times `decay`ʲ. The transform is
    shift-invariant, takes any shape, and has `levels` bands in any dimension. An axis whose
    `spacing` is 2ᵏ times the finest is left alone for the first k levels, so bands stay round.
    Starck, Fadili and Murtagh, "The undecimated wavelet decomposition and its reconstruction".
    """

    def __init__(
        self,
        shape: Sequence[int],
        levels: int = 3,
        spacing: Sequence[float] | None = None,
        decay: float = 1.0,
    ) -> None:
        super().__init__(shape, (levels, *shape))
        self._axes = tuple(range(len(shape)))
        spacing = spacing or [1.0] * len(shape)
        delays = [round(math.log2(h / min(spacing))) for h in spacing]
        grids = frequencies(self.in_shape, self._axes)
        smooth = np.ones(np.broadcast_shapes(*(f.shape for f in grids)))
        self._bands = []
        for level in range(levels):
            smoother = smooth
            for f, delay in zip(grids, delays, strict=True):
                if level >= delay:
                    smoother = smoother * np.cos(np.pi * f * 2 ** (level - delay)) ** 4
            self._bands.append((decay**level * (smooth - smoother)).astype(np.float32))
            smooth = smoother

    def _apply(self, x: Array) -> Array:
        spectrum = rfft(x, self._axes)
        bands = (spectrum * in_precision(band, spectrum) for band in self._bands)
        return namespace(x).stack([irfft(band, self.in_shape, self._axes) for band in bands])

    def _adjoint(self, y: Array) -> Array:
        spectrum = sum(
            filter_in_place(rfft(y[j, ...], self._axes), band) for j, band in enumerate(self._bands)
        )
        return irfft(spectrum, self.in_shape, self._axes)

    @cached_property
    def normal(self) -> Convolution:
        power = sum(band.astype(float) ** 2 for band in self._bands)
        return Convolution.from_transfer(power, self.in_shape, self._axes)

    @cached_property
    def norm(self) -> float:
        return math.sqrt(self.normal.norm)
