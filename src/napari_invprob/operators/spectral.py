"""The discrete Fourier transform, and the operators that it makes of weights."""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property

import scipy.fft

from napari_invprob.arrays import Array, Shape, conjugate, like, namespace, real, squared
from napari_invprob.operators.base import Identity, Operator, Unitary
from napari_invprob.operators.convolution import Convolution
from napari_invprob.operators.diagonal import Diagonal
from napari_invprob.operators.fourier import fft
from napari_invprob.operators.support import chosen_axes, on_host, reciprocal


class DFT(Unitary):
    """The unitary Fourier transform along `axes`. If `centred`, the origin of both the image and
    its spectrum is at index `n // 2`, as is usual for k-space, and otherwise at 0.
    `image_centred` sets that of the image apart.

    >>> import numpy as np
    >>> F = DFT((4,))
    >>> F(np.ones(4)).real
    array([0., 0., 2., 0.])
    >>> F.T @ Diagonal(np.array([0, 1, 1, 0])) @ F
    ComplexConvolution((4,) → (4,))
    """

    def __init__(
        self,
        shape: Sequence[int],
        axes: Sequence[int] | None = None,
        centred: bool = True,
        image_centred: bool | None = None,
    ) -> None:
        super().__init__(shape, shape)
        self.axes, self.centred = tuple(sorted(chosen_axes(axes, len(shape)))), centred
        self.image_centred = centred if image_centred is None else image_centred

    def _transformed(self, x: Array, inverse: bool) -> Array:
        before, after = (self.image_centred, self.centred)[:: -1 if inverse else 1]
        shifts = namespace(x).fft
        x = fft(shifts.ifftshift(x, axes=self.axes) if before else x, self.axes, inverse)
        return shifts.fftshift(x, axes=self.axes) if after else x

    def _apply(self, x: Array) -> Array:
        return self._transformed(x, inverse=False)

    def _adjoint(self, y: Array) -> Array:
        return self._transformed(y, inverse=True)

    def _around(self, middle: Operator) -> Operator | None:
        if not isinstance(middle, Diagonal):
            return None
        xp, weights = namespace(middle.weights), middle.weights
        weights = xp.reshape(
            weights, (1,) * (len(self.in_shape) - weights.ndim) + tuple(weights.shape)
        )
        transfer = xp.fft.ifftshift(weights, axes=self.axes) if self.centred else weights
        return ComplexConvolution(transfer, self.in_shape, self.axes)


class DCT(Unitary):
    """The orthonormal cosine transform of type II along `axes`.

    >>> DCT((4,))(np.ones(4)).round(6) + 0
    array([2., 0., 0., 0.])
    """

    def __init__(self, shape: Sequence[int], axes: Sequence[int] | None = None) -> None:
        super().__init__(shape, shape)
        self.axes = chosen_axes(axes, len(shape))

    @on_host
    def _apply(self, x: Array) -> Array:
        return scipy.fft.dctn(x, axes=self.axes, norm="ortho")

    @on_host
    def _adjoint(self, y: Array) -> Array:
        return scipy.fft.idctn(y, axes=self.axes, norm="ortho")


class ComplexConvolution(Operator):
    """A periodic convolution whose frequency response, in the layout of `fft`, has no symmetry."""

    def __init__(self, transfer: Array, shape: Shape, axes: tuple[int, ...]) -> None:
        super().__init__(shape, shape)
        self.transfer, self.axes = transfer, axes

    def _apply(self, x: Array) -> Array:
        spectrum = fft(x, self.axes)
        spectrum *= like(self.transfer, x)
        return fft(spectrum, self.axes, inverse=True)

    def _adjoint(self, y: Array) -> Array:
        return self.T._apply(y)

    def _with(self, transfer: Array) -> Operator:
        return ComplexConvolution(transfer, self.in_shape, self.axes)

    @property
    def T(self) -> Operator:
        return self._with(conjugate(self.transfer))

    @property
    def normal(self) -> Operator:
        return self._with(squared(self.transfer))

    @cached_property
    def norm(self) -> float:
        return float(namespace(self.transfer).max(abs(self.transfer)))

    def _inverse(self) -> Operator:
        return self._with(reciprocal(self.transfer))

    def _combined(self, other: Operator, how: Callable[[Array, Array], Array]) -> Operator | None:
        if isinstance(other, Identity):
            return self._with(how(self.transfer, other.factor))
        if isinstance(other, Convolution) and (wider := other.over(self.axes)):
            other = ComplexConvolution(_unfolded(wider), self.in_shape, wider.axes)
        if isinstance(other, ComplexConvolution) and other.axes == self.axes:
            return self._with(how(self.transfer, like(other.transfer, self.transfer)))
        return None

    def _times(self, right: Operator) -> Operator | None:
        return self._combined(right, operator.mul)

    def _after(self, left: Operator) -> Operator | None:
        return self._times(left)

    def _plus(self, other: Operator) -> Operator | None:
        return self._combined(other, operator.add)

    def _scaled(self, factor: float) -> Operator:
        return self._with(factor * self.transfer)


def _mirrored(transfer: Array, axes: tuple[int, ...]) -> Array:
    """The conjugate of the response at the opposite frequency."""
    xp = namespace(transfer)
    return conjugate(xp.roll(xp.flip(transfer, axis=axes), (1,) * len(axes), axis=axes))


def _unfolded(convolution: Convolution) -> Array:
    """The frequency response with the half that `rfft` leaves out."""
    transfer, axes, xp = convolution.transfer, convolution.axes, namespace(convolution.transfer)
    n, last = convolution.in_shape[axes[-1]], axes[-1]
    if transfer.shape[last] in (1, n):
        return transfer
    inner = transfer[*[slice(None)] * last, 1 : (n + 1) // 2, ...]
    missing = xp.flip(_mirrored(inner, axes[:-1]) if axes[:-1] else conjugate(inner), axis=last)
    return xp.concat([transfer, missing], axis=last)


class RealValued(Operator):
    """Ends a complex forward model whose unknown is real: its adjoint takes the real part.

    >>> (DFT((4,)) @ RealValued((4,))).T(np.array([0, 0, 2 + 2j, 0]))
    array([1., 1., 1., 1.])
    """

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, shape)

    def _apply(self, x: Array) -> Array:
        return real(x)

    def _adjoint(self, y: Array) -> Array:
        return real(y)

    @property
    def normal(self) -> Operator:
        return Identity(self.in_shape)

    @cached_property
    def norm(self) -> float:
        return 1.0

    def _around(self, middle: Operator) -> Operator | None:
        if isinstance(middle, Diagonal):
            return Diagonal(real(middle.weights), self.in_shape)
        if not isinstance(middle, ComplexConvolution):
            return middle if isinstance(middle, Convolution) else None
        last = middle.axes[-1]
        even = (middle.transfer + _mirrored(middle.transfer, middle.axes)) / 2
        half = even[
            *[slice(None)] * last, : min(self.in_shape[last] // 2 + 1, even.shape[last]), ...
        ]
        return Convolution.from_transfer(half, self.in_shape, middle.axes)
