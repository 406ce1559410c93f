"""A `normal_bound` for any operator that treats all places about alike."""

from functools import cached_property

import numpy as np

from napari_invprob.arrays import Array, real
from napari_invprob.operators.base import Operator
from napari_invprob.operators.convolution import Convolution
from napari_invprob.operators.fourier import rfft


class NearlyInvariant(Operator):
    """The same operator, for a real unknown. Its response to a point stands in for AᵀA."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator = operator

    def _apply(self, x: Array) -> Array:
        return self.operator._apply(x)

    def _adjoint(self, y: Array) -> Array:
        return real(self.operator._adjoint(y))

    @cached_property
    def normal_bound(self) -> Convolution:
        shape, axes = self.in_shape, tuple(range(len(self.in_shape)))
        point = np.zeros(shape, np.float32)
        point[tuple(n // 2 for n in shape)] = 1
        transfer = abs(rfft(self.adjoint(self(point)), axes))
        transfer += 3 * transfer.mean() or 1.0  # For what differs from place to place.
        whitened = self @ Convolution.from_transfer(transfer**-0.5, shape, axes)
        return Convolution.from_transfer(np.float32(1.1 * whitened.norm**2) * transfer, shape, axes)

    def __repr__(self) -> str:
        return repr(self.operator)
