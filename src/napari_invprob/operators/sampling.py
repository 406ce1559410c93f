"""Operators that pick or move elements, and change none."""

import math
from collections.abc import Sequence

import array_api_compat
import numpy as np

from napari_invprob.arrays import Array, namespace, to_numpy
from napari_invprob.errors import InputError
from napari_invprob.operators.base import Operator, SemiOrthogonal, Unitary
from napari_invprob.operators.convolution import Convolution
from napari_invprob.operators.diagonal import Diagonal
from napari_invprob.operators.fourier import rfft
from napari_invprob.operators.support import on_host


class Downsample(SemiOrthogonal):
    """Keep every n-th element along each axis, from the first. One number is for the last two axes.

    >>> S, H = Downsample((6,), [2]), Convolution(np.ones(3), (6,))
    >>> S @ H @ (S @ H).T
    Convolution((3,) → (3,))
    """

    def __init__(self, shape: Sequence[int], factors: int | Sequence[int]) -> None:
        given = [factors] * min(len(shape), 2) if isinstance(factors, int) else list(factors)
        if len(given) > len(shape) or min(given) < 1:
            raise InputError(f"{given} are not whole factors for the last axes of {tuple(shape)}.")
        self.factors = [1] * (len(shape) - len(given)) + given
        super().__init__(shape, [-(-n // f) for n, f in zip(shape, self.factors, strict=True)])
        self._kept = tuple(slice(0, n, f) for n, f in zip(shape, self.factors, strict=True))

    def _apply(self, x: Array) -> Array:
        return x[self._kept]

    def _adjoint(self, y: Array) -> Array:
        x = namespace(y).zeros(self.in_shape, dtype=y.dtype, device=array_api_compat.device(y))
        x[self._kept] = y
        return x

    def _between(self, middle: Operator) -> Operator | None:
        """A convolution with the downsampled kernel, if the factors divide the shape."""
        if not isinstance(middle, Convolution) or any(np.remainder(self.in_shape, self.factors)):
            return None
        if any(f > 1 and a not in middle.axes for a, f in enumerate(self.factors)):
            return None
        pulse = np.zeros(self.in_shape)
        pulse[tuple(0 if a in middle.axes else slice(None) for a in range(pulse.ndim))] = 1
        return Convolution.from_transfer(
            rfft(middle(pulse)[self._kept], middle.axes), self.out_shape, middle.axes
        )


class Selection(SemiOrthogonal):
    """The elements where `mask` is true, as a vector in C order.

    >>> Selection(np.array([True, False, True]))(np.array([1.0, 2, 3]))
    array([1., 3.])
    """

    def __init__(self, mask: Array) -> None:
        self.mask = to_numpy(mask) != 0 if hasattr(mask, "dtype") else np.array(mask, bool)
        if not self.mask.any():
            raise InputError("The mask is empty. It must be non-zero where there is a measurement.")
        super().__init__(self.mask.shape, [int(self.mask.sum())])

    @on_host
    def _apply(self, x: Array) -> Array:
        return x[self.mask]

    @on_host
    def _adjoint(self, y: Array) -> Array:
        x = np.zeros(self.in_shape, y.dtype)
        x[self.mask] = y
        return x

    @property
    def normal(self) -> Operator:
        return Diagonal(self.mask)


class Reshape(Unitary):
    """The same elements, in C order.

    >>> Reshape((4,), (2, 2))(np.arange(4.0)).tolist()
    [[0.0, 1.0], [2.0, 3.0]]
    """

    def __init__(self, in_shape: Sequence[int], out_shape: Sequence[int]) -> None:
        super().__init__(in_shape, out_shape)
        if math.prod(in_shape) != math.prod(out_shape) or min(out_shape, default=1) < 1:
            raise InputError(
                f"Shape {self.in_shape} cannot become {self.out_shape}: the sizes differ."
            )

    def _apply(self, x: Array) -> Array:
        return namespace(x).reshape(x, self.out_shape)

    def _adjoint(self, y: Array) -> Array:
        return namespace(y).reshape(y, self.in_shape)


class Permute(Unitary):
    """The axes in another `order`.

    >>> Permute((2, 3, 4), (2, 0, 1)).out_shape
    (4, 2, 3)
    """

    def __init__(self, shape: Sequence[int], order: Sequence[int]) -> None:
        if sorted(order) != list(range(len(shape))):
            raise InputError(f"{tuple(order)} is not an order of the axes of {tuple(shape)}.")
        super().__init__(shape, [shape[axis] for axis in order])
        self.order = tuple(order)

    def _apply(self, x: Array) -> Array:
        return namespace(x).permute_dims(x, self.order)

    def _adjoint(self, y: Array) -> Array:
        return namespace(y).permute_dims(y, tuple(np.argsort(self.order).tolist()))
