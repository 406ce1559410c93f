"""Periodic convolution, and the rules that keep sums and products of convolutions as one."""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from napari_invprob.arrays import Array, conjugate, floating, is_complex, like, namespace
from napari_invprob.errors import InputError
from napari_invprob.operators import blocked
from napari_invprob.operators.base import Identity, Operator
from napari_invprob.operators.fourier import (
    filter_in_place,
    irfft,
    rfft,
)
from napari_invprob.operators.support import by_parts, chosen_axes, reciprocal
from napari_invprob.operators.window import Crop, Pad


class Convolution(Operator):
    """Periodic convolution of arrays of `shape` along `axes` (by default the kernel's last ones).

    The kernel's centre is at index `n // 2`. It has one axis for each of `axes`, or else as many
    axes as `shape`, and may then differ along the others: one PSF for each channel.

    >>> H = Convolution(np.array([0.25, 0.5, 0.25]), (5,))
    >>> H(np.array([0.0, 0, 4, 0, 0])).round(6) + 0
    array([0., 1., 2., 1., 0.])
    >>> H.T @ H + 2 * Identity((5,))
    Convolution((5,) → (5,))
    """

    transfer: Array
    """The frequency response, in the layout of `rfft` over `axes`."""

    def __init__(
        self, kernel: Array, shape: Sequence[int], axes: Sequence[int] | None = None
    ) -> None:
        super().__init__(shape, shape)
        kernel, ndim = floating(kernel), len(shape)
        xp = namespace(kernel)
        if is_complex(kernel):
            raise InputError("The kernel is complex. Use DFT.T @ Diagonal(its spectrum) @ DFT.")
        misfit = InputError(
            f"A kernel of shape {tuple(kernel.shape)} does not fit arrays of shape {self.in_shape}."
            " Crop the kernel, or check the axes."
        )
        if kernel.ndim > ndim:
            raise misfit
        given = chosen_axes(range(-kernel.ndim, 0) if axes is None else axes, ndim)
        self.axes = tuple(sorted(given))
        if kernel.ndim == len(given):
            kernel = xp.permute_dims(kernel, tuple(given.index(axis) for axis in self.axes))
            for axis in sorted(set(range(ndim)) - set(given)):
                kernel = xp.expand_dims(kernel, axis=axis)
        if kernel.ndim != ndim or not all(
            k <= n if axis in given else k in (1, n)
            for axis, (k, n) in enumerate(zip(kernel.shape, shape, strict=True))
        ):
            raise misfit
        full = [shape[a] if a in given else kernel.shape[a] for a in range(ndim)]
        centred = xp.roll(
            Pad(kernel.shape, full, start=[0] * ndim)(kernel),
            tuple(-(kernel.shape[axis] // 2) for axis in self.axes),
            axis=self.axes,
        )
        self.transfer = rfft(centred, self.axes)
        odd = all(kernel.shape[axis] % 2 for axis in given)
        if odd and xp.all(kernel == xp.flip(kernel, axis=self.axes)):
            self.transfer = xp.asarray(xp.real(self.transfer), copy=True)

    @classmethod
    def from_transfer(
        cls, transfer: Array, shape: Sequence[int], axes: tuple[int, ...]
    ) -> Convolution:
        """The convolution with this frequency response; `axes` are in rising order."""
        convolution = cls.__new__(cls)
        Operator.__init__(convolution, shape, shape)
        convolution.transfer, convolution.axes = transfer, axes
        return convolution

    @by_parts
    def _apply(self, x: Array) -> Array:
        return self._filtered(x, adjoint=False)

    @by_parts
    def _adjoint(self, y: Array) -> Array:
        return self._filtered(y, adjoint=True)

    def _filtered(self, x: Array, adjoint: bool, crop: Crop | None = None) -> Array:
        """The convolution and then the crop, or the adjoint of both."""
        shape = self.in_shape
        if blocked.suits(x, self.transfer, shape, self.axes):
            whole = tuple(slice(0, n) for n in shape)
            given, wanted = (crop.window if crop else whole, whole)[:: 1 if adjoint else -1]
            return blocked.convolve(
                x, self.transfer, adjoint, shape, given, wanted, self._workspace
            )
        if crop and blocked.plain_volume(x, self.transfer, shape, self.axes):
            return blocked.pruned(x, self.transfer, adjoint, shape, crop.window)
        x = crop.adjoint(x) if crop and adjoint else x
        x = irfft(filter_in_place(rfft(x, self.axes), self.transfer, adjoint), shape, self.axes)
        return crop(x) if crop and not adjoint else x

    @cached_property
    def _workspace(self) -> blocked.Workspace:
        return blocked.Workspace()

    def _fused_under(self, left: Operator) -> Operator | None:
        fuses = not hasattr(self, "_remembers")
        return _Cropped(left, self) if fuses and isinstance(left, Crop) else None

    def _with(self, transfer: Array) -> Convolution:
        return Convolution.from_transfer(transfer, self.in_shape, self.axes)

    @property
    def T(self) -> Convolution:
        return self._with(conjugate(self.transfer))

    @property
    def normal(self) -> Convolution:
        return self._with(abs(self.transfer) ** 2)

    @cached_property
    def norm(self) -> float:
        return float(namespace(self.transfer).max(abs(self.transfer)))

    def _inverse(self) -> Convolution:
        return self._with(reciprocal(self.transfer))

    def over(self, axes: tuple[int, ...]) -> Convolution | None:
        """The same operator as a convolution along more axes, unless it differs along those."""
        if axes == self.axes:
            return self
        if any(self.transfer.shape[axis] > 1 for axis in set(axes) - set(self.axes)):
            return None
        transfer = self.transfer
        if axes[-1] != self.axes[-1]:  # The axis that `rfft` halves moves, so unfold the old one.
            xp = namespace(transfer)
            spectrum = xp.astype(transfer, xp.result_type(transfer.dtype, xp.complex64), copy=True)
            transfer = xp.fft.fftn(irfft(spectrum, self.in_shape, self.axes), axes=self.axes)
        return Convolution.from_transfer(transfer, self.in_shape, axes)

    def _combined(self, other: Operator, how: Callable[[Array, Array], Array]) -> Operator | None:
        if isinstance(other, Identity):
            return self._with(how(self.transfer, other.factor))
        if not isinstance(other, Convolution):
            return None
        axes = tuple(sorted({*self.axes, *other.axes}))
        first, second = self.over(axes), other.over(axes)
        if first is None or second is None:
            return None
        a, b = first.transfer, second.transfer
        if isinstance(a, np.ndarray) != isinstance(b, np.ndarray):
            host, device = (a, b) if isinstance(a, np.ndarray) else (b, a)
            a, b = like(host, device), device
        return first._with(how(a, b))

    def _times(self, right: Operator) -> Operator | None:
        return self._combined(right, operator.mul)

    def _plus(self, other: Operator) -> Operator | None:
        return self._combined(other, operator.add)

    def _scaled(self, factor: float) -> Operator:
        return self._with(factor * self.transfer)


class _Cropped(Operator):
    def __init__(self, crop: Crop, convolution: Convolution) -> None:
        super().__init__(crop.in_shape, crop.out_shape)
        self.crop, self.convolution = crop, convolution

    @by_parts
    def _apply(self, x: Array) -> Array:
        return self.convolution._filtered(x, False, self.crop)

    @by_parts
    def _adjoint(self, y: Array) -> Array:
        return self.convolution._filtered(y, True, self.crop)
