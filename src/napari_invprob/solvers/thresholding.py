"""FISTA's step under an ℓ1 norm and a box, as one compiled pass."""

import math
from collections.abc import Sequence

import numpy as np

from napari_invprob.arrays import Array, aligned, compilable, flat
from napari_invprob.compute import kernel
from napari_invprob.costs import L1, Box, Cost, LeastSquares
from napari_invprob.costs.base import Objective, Term
from napari_invprob.operators.binned import BinnedConvolution, Stage, apply_stage
from napari_invprob.solvers.structure import bounds, unbounded


class Thresholding:
    def __init__(self, term: Term, box: Box, x: np.ndarray, step: float) -> None:
        assert isinstance(term.cost, L1)
        weights = 1.0 if term.cost.weights is None else term.cost.weights
        self.thresholds = flat(_filled(x, step * term.weight * weights))
        self.numbers = np.array([step, box.low, box.high, math.nan], x.dtype)

    @classmethod
    def of(cls, rough: Sequence[Term], x: Array, step: float) -> Thresholding | None:
        """If that is what the non-smooth terms are."""
        match unbounded(Objective(rough)):
            case [term] if type(term.cost) is L1 and term.operator is None and compilable(x):
                return cls(term, bounds(Objective(rough)) or Box(), x, step)
        return None

    def __call__(
        self, x: np.ndarray, ahead: np.ndarray, gradient: np.ndarray, momentum: float
    ) -> tuple[np.ndarray, bool]:
        """The next estimate, and whether the step went against the momentum. `ahead` moves on."""
        new, self.numbers[3] = aligned(x.shape, x.dtype), momentum
        arrays = (x.ravel(), ahead.ravel(), gradient.ravel(), new.ravel())
        return new, _step(*arrays, self.thresholds, self.numbers) > 0

    def repeat(self, smooth: Cost, x: np.ndarray, count: int) -> np.ndarray | None:
        """`count` steps without restarts or a return to Python, if `smooth` is least squares behind
        a separable convolution."""
        match smooth.terms:
            case [Term(LeastSquares() as fit, BinnedConvolution() as blur, weight)] if (
                stages := blur.stages(x.dtype)
            ):
                weights = weight * fit.weighted(np.ones(blur.out_shape))
                data, weights = (
                    flat(np.array(a.T, x.dtype, order="C")) for a in (fit.data, weights)
                )
                arrays = (_filled(x, x), _filled(x, x), _filled(x, 0), self.thresholds)
                _steps(*stages, data, weights, *arrays, self.numbers, count)
                return arrays[2 * (count % 2)]
        return None


def _filled(x: np.ndarray, values: Array) -> np.ndarray:
    array = aligned(x.shape, x.dtype)
    array[...] = values
    return array


@kernel
def _steps(
    forward: Stage,
    backward: Stage,
    data: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    ahead: np.ndarray,
    new: np.ndarray,
    thresholds: np.ndarray,
    numbers: np.ndarray,
    count: int,
) -> None:
    t, residual, gradient = 1.0, forward.out[: forward.rows], backward.out[: backward.rows]
    misfit = residual.reshape(-1)
    for _ in range(count):
        apply_stage(forward, ahead)
        for i in range(data.size):
            misfit[i] = weights[i] * (misfit[i] - data[i])
        apply_stage(backward, residual)
        previous, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        numbers[3] = (previous - 1) / t
        _step(
            x.reshape(-1),
            ahead.reshape(-1),
            gradient.reshape(-1),
            new.reshape(-1),
            thresholds,
            numbers,
        )
        x, new = new, x


@kernel
def _step(
    x: np.ndarray,
    ahead: np.ndarray,
    gradient: np.ndarray,
    new: np.ndarray,
    thresholds: np.ndarray,
    numbers: np.ndarray,
) -> float:
    step, low, high, momentum = numbers
    against = x.dtype.type(0)
    for i in range(x.size):
        value = ahead[i] - step * gradient[i]
        value = min(max(value - min(max(value, -thresholds[i]), thresholds[i]), low), high)
        against += (ahead[i] - value) * (value - x[i])
        new[i], ahead[i] = value, value + momentum * (value - x[i])
    return against
