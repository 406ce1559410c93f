"""The part of an iteration of ADMM that gathers the splits and solves for the image."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.fft

from napari_invprob.arrays import Array, change_from, compilable, copy, is_complex, like, namespace
from napari_invprob.compute import kernel, parallel_map
from napari_invprob.costs import Box
from napari_invprob.operators import Convolution, Crop, Identity, Operator, blocked
from napari_invprob.operators.fourier import filter_in_place, irfft, rfft
from napari_invprob.solvers.fused import DataSplit
from napari_invprob.solvers.linear import deconvolver, solve_linear
from napari_invprob.solvers.split import Split


class LinearStep:
    """x ← (hessian + Σ ρᵢLᵢᵀLᵢ)⁻¹ (rhs + Σ ρᵢLᵢᵀ(zᵢ − uᵢ)).

    If that system is a convolution, it is divided out in Fourier space, and the splits behind a
    convolution share that transform. Otherwise conjugate gradients solve it. An operator with a
    `normal_bound` C enters as that, and ρ(C − LᵀL) pulls towards the last x (Ryu, Ko and Won,
    "Splitting with near-circulant linear systems").
    """

    def __init__(
        self, hessian: Operator, rhs: Array | None, splits: Sequence[Split], x: Array
    ) -> None:
        self.hessian, self.rhs, self.splits = hessian, rhs, splits
        self.direct = list(splits)
        self.blurs: list[tuple[Split, Array]] = []
        self.spectra: list[Array] = []
        self.retune(x)
        if self.inverse is None:
            return
        for split in splits:
            operator = split.term.operator
            if isinstance(operator, Convolution) and (blur := operator.over(self.inverse.axes)):
                self.direct.remove(split)
                self.blurs.append((split, blur.transfer))

    def retune(self, x: Array) -> None:
        system = self.hessian
        self.damping: Operator | None = None
        for split in self.splits:
            operator = split.term.operator or Identity(x.shape)
            system = system + split.penalty * (operator.normal_bound or operator.normal)
            if operator.normal_bound:
                own = split.penalty * operator.normal_bound
                self.damping = self.damping + own if self.damping else own
        fourier = isinstance(system, Convolution) and not is_complex(x)
        self.inverse = deconvolver(system, x) if fourier else None  # type: ignore[arg-type]
        self.exact = None if self.inverse else system._inverse()
        self.system = None if self.inverse or self.exact else system

    def advance(self, x: Array) -> Array:
        target = namespace(x).zeros_like(x) if self.rhs is None else copy(self.rhs)
        for split in self.direct:
            operator = split.term.operator
            if operator and operator.normal_bound:
                value = operator(x)
                target += operator.adjoint(split.reflect(copy(value)) - split.penalty * value)
            else:
                target = split.push(x, target)
        if self.damping and not self.inverse:
            target += self.damping(x)
        if self.exact:
            return self.exact(target)
        if self.system:
            return solve_linear(self.system, target, x)
        assert self.inverse
        shape, axes = self.inverse.in_shape, self.inverse.axes
        spectrum = rfft(target, axes)
        del target
        if self.damping:
            assert isinstance(self.damping, Convolution)
            wide = self.damping.over(axes)
            assert wide
            spectrum += filter_in_place(rfft(x, axes), wide.transfer)
        for split, transfer in self.blurs:
            # One name for every stage, so that each large array is freed as the next is made.
            value = self.spectra.pop() if self.spectra else rfft(x, axes)
            value = irfft(filter_in_place(value, transfer), shape, axes)
            value = rfft(split.reflect(value), axes)
            spectrum += filter_in_place(value, transfer, adjoint=True)
            del value
        spectrum = filter_in_place(spectrum, self.inverse.transfer)
        self.spectra = [copy(spectrum) for _ in self.blurs]
        return irfft(spectrum, shape, axes)


class VolumeSweep:
    """`LinearStep.advance` for a volume under one blur, in three passes over arrays made once.

    The first and the last go plane by plane, and the second along Z. Each piece stays in the
    processor's cache through its transforms, the data term's prox, the bounds and the sums that
    give the change. The pieces are shared among threads, and next to nothing is left outside them.
    """

    def __init__(self, step: LinearStep, x: np.ndarray, box: Box | None, view: Crop | None) -> None:
        ((split, transfer),) = step.blurs
        assert isinstance(split, DataSplit)
        self.step, self.split = step, split
        self.x, self.bounded = np.array(x, order="C"), np.ascontiguousarray(x)
        self.limits = np.array([box.low, box.high] if box else [-np.inf, np.inf], x.dtype)
        self.view = view or Crop(x.shape, x.shape)
        self.target = np.zeros_like(self.x) if step.rhs is None else np.array(step.rhs, order="C")
        # Between the passes, both are spectra along Y and X alone.
        self.blurred = rfft(self.x, (0, 1, 2))
        self.transfer = np.ascontiguousarray(like(transfer, self.blurred)).reshape(len(x), -1)
        self.blurred *= transfer
        self.blurred = scipy.fft.ifft(self.blurred, axis=0, overwrite_x=True)
        self.spectrum = np.empty_like(self.blurred)
        depth, height, columns = self.spectrum.shape
        self.planes = blocked.pieces(depth, height * columns)
        self.rows = blocked.pieces(height, 2 * depth * columns)

    @classmethod
    def of(cls, step: LinearStep, x: Array, box: Box | None, view: Crop | None) -> Self | None:
        match step.blurs:
            case [(DataSplit(), transfer)] if step.inverse and not step.damping and compilable(x):
                bounded = any(s.term.operator and s.term.operator.normal_bound for s in step.direct)
                if blocked.plain_volume(x, transfer, x.shape, step.inverse.axes) and not bounded:
                    return cls(step, x, box, view)
        return None

    def advance(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The next x, which the call after overwrites; a copy within the bounds; and its change."""
        x, spectrum, blurred, rhs = self.x, self.spectrum, self.blurred, self.step.rhs
        for split in self.step.direct:
            self.target = split.push(x, self.target)
        assert self.step.inverse
        depth, _, columns = spectrum.shape
        inverse = np.broadcast_to(self.step.inverse.transfer, spectrum.shape)
        inverse = np.ascontiguousarray(inverse).reshape(depth, -1)
        reflect, area, width = self.split.stepper(), x[0].size, x.shape[2]
        before, bounded = self.bounded, np.empty_like(x)
        window = np.array([(part.start, part.stop) for part in self.view.window])

        def forward(planes: slice) -> None:
            spectrum[planes] = scipy.fft.rfft2(self.target[planes])
            self.target[planes] = 0 if rhs is None else rhs[planes]
            value = _in_space(blurred[planes], width)
            reflect(value.reshape(-1), slice(planes.start * area, planes.stop * area))
            blurred[planes] = scipy.fft.rfft2(value)

        def along_z(rows: slice) -> None:
            for array in (spectrum, blurred):
                blocked.in_place(scipy.fft.fft, array[:, rows])
            both = spectrum.reshape(depth, -1), blurred.reshape(depth, -1)
            _divide(*both, self.transfer, inverse, rows.start * columns, rows.stop * columns)
            for array in (spectrum, blurred):
                blocked.in_place(scipy.fft.ifft, array[:, rows])

        def backward(planes: slice) -> tuple[float, float, float]:
            x[planes] = _in_space(spectrum[planes], width)
            return _bound(x, bounded, before, self.limits, window, planes.start, planes.stop)

        parallel_map(forward, self.planes, x.size)
        parallel_map(along_z, self.rows, x.size)
        sums = np.sum(parallel_map(backward, self.planes, x.size), axis=0).tolist()
        self.bounded = bounded
        return x, bounded, change_from(*sums, size=math.prod(self.view.out_shape))


def _in_space(planes: np.ndarray, width: int) -> np.ndarray:
    """The planes that have these spectra, which are overwritten."""
    return scipy.fft.irfft(scipy.fft.ifft(planes, axis=1, overwrite_x=True), width)


@kernel
def _divide(
    spectrum: np.ndarray,
    blurred: np.ndarray,
    transfer: np.ndarray,
    inverse: np.ndarray,
    first: int,
    last: int,
) -> None:
    """x = inverse · (spectrum + conj(h) · blurred). `spectrum` becomes x, and `blurred` h · x."""
    for z in range(len(spectrum)):
        own, other = spectrum[z, first:last], blurred[z, first:last]
        h, factors = transfer[z, first:last], inverse[z, first:last]
        for i in range(last - first):
            x = factors[i] * (own[i] + np.conj(h[i]) * other[i])
            own[i], other[i] = x, h[i] * x


@kernel
def _bound(
    x: np.ndarray,
    out: np.ndarray,
    before: np.ndarray,
    limits: np.ndarray,
    window: np.ndarray,
    first: int,
    last: int,
) -> tuple[float, float, float]:
    """Clip these planes into `out`, and give the sums of `change_from` within the window."""
    low, high = limits
    step = energy = level = 0.0
    for z in range(first, last):
        for y in range(x.shape[1]):
            row, new = x[z, y], out[z, y]
            for i in range(row.size):
                new[i] = low if row[i] < low else high if row[i] > high else row[i]
            if window[0, 0] <= z < window[0, 1] and window[1, 0] <= y < window[1, 1]:
                new, old = new[window[2, 0] : window[2, 1]], before[z, y, window[2, 0] :]
                for i in range(new.size):
                    value = np.float64(new[i])
                    step += (value - old[i]) ** 2
                    energy += value**2
                    level += value
    return step, energy, level
