"""Richardson-Lucy, which is maximum-likelihood expectation maximisation."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from napari_invprob.arrays import (
    Array,
    at_least,
    compilable,
    copy,
    flat,
    inner,
    like,
    mean,
    namespace,
    piecewise,
)
from napari_invprob.compute import kernel
from napari_invprob.costs import Cost, KullbackLeibler
from napari_invprob.costs.censored import Censored, uncensored
from napari_invprob.settings import setting
from napari_invprob.solvers.base import (
    Iterations,
    IterativeSolver,
    Step,
    steps_setting,
    tol_setting,
)
from napari_invprob.solvers.structure import bounds, unbounded


class RichardsonLucy(IterativeSolver):
    """The classical method for Poisson noise. It has no regularizer: the number of iterations
    decides between blur and noise.

    >>> H = Convolution(np.array([0.25, 0.5, 0.25]), (5,))
    >>> fit = KullbackLeibler(np.array([0.0, 2, 4, 2, 0])) @ H + NonNegative()
    >>> RichardsonLucy(iterations=100).solve(fit).x.round().tolist()
    [0.0, 0.0, 8.0, 0.0, 0.0]
    """

    name = "richardson-lucy"
    label = "Richardson-Lucy"

    iterations: Iterations = steps_setting(30)  # type: ignore[assignment]
    tol: float = tol_setting(0.0)
    flat_start: bool = setting(
        False,
        "Flat start",
        "Begin with an even image, and not with the data and their noise. It takes more iterations."
        " With 'auto' iterations it always does.",
        advanced=True,
    )

    @classmethod
    def suggested(cls, stack: Any) -> dict[str, Any]:
        return {} if cls.starts_flat else {"iterations": "auto"}

    def cold_start(self, estimate: Array) -> Array:
        if self.starts_flat or not (self.flat_start or self.stops_by_data):
            return super().cold_start(estimate)
        return mean(estimate) * namespace(estimate).ones_like(estimate)

    @property
    def stops_by_data(self) -> bool:
        return self.iterations == "auto"

    def limits(self) -> tuple[int, float]:
        """Where no data have replaced 'auto', it is the usual number."""
        usual = type(self).model_fields["iterations"].default
        return usual if self.iterations == "auto" else self.iterations, self.tol

    def objection(self, objective: Cost) -> str | None:
        terms, box = unbounded(objective), bounds(objective)
        if not terms or not isinstance(uncensored(terms[0].cost), KullbackLeibler):
            return "needs Poisson noise"
        if len(terms) > 1:
            return "takes no regularizer"
        if box is None or (box.low, box.high) != (0, float("inf")):
            return "needs the non-negativity constraint and no other"
        return None

    def _steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        update = Update(objective, x)
        x = update.positive(x)
        while True:
            x = update(x)
            yield Step(x)


class AcceleratedRichardsonLucy(RichardsonLucy):
    """Richardson-Lucy with extrapolation: the same path in a fraction of the iterations.

    Biggs and Andrews, "Acceleration of iterative image restoration algorithms".

    >>> H = Convolution(np.array([0.25, 0.5, 0.25]), (5,))
    >>> fit = KullbackLeibler(np.array([0.0, 2, 4, 2, 0])) @ H + NonNegative()
    >>> AcceleratedRichardsonLucy(iterations=25).solve(fit).x.round().tolist()
    [0.0, 0.0, 8.0, 0.0, 0.0]
    """

    name = "accelerated-richardson-lucy"
    label = "Accelerated R-L"

    iterations: Iterations = steps_setting(12)

    def _steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        update = Update(objective, x)
        x = update.positive(x)
        ahead, move, energy = copy(x), namespace(x).zeros_like(x), 0.0
        while True:
            new = update(ahead)
            sums = zip(*piecewise(_moved_back, ahead, new, move), strict=True)
            (along, energy), before = map(sum, sums), energy
            momentum = min(max(along / before, 0), 0.99) if before else 0.0
            piecewise(partial(_extrapolate, momentum), move, x, new)
            ahead, move, x = move, ahead, new
            yield Step(x)


def _moved_back(ahead: Array, new: Array, move: Array) -> tuple[float, float]:
    """Turn `ahead` into the move from `new` to it. Gives its products with `move` and itself."""
    ahead -= new
    return inner(ahead, move), inner(ahead, ahead)


def _extrapolate(momentum: float, out: Array, before: Array, x: Array) -> None:
    # By a factor of at least 0.1: a pixel that reached zero would stay there.
    factor = before / x
    factor *= -momentum
    factor += 1 + momentum
    out[...] = at_least(factor, 0.1)
    out *= x


class Update:
    """x ↦ x · Hᵀ(y / Hx) / Hᵀ1, written as x · (1 − gradient / Hᵀ1).

    In this form a floor on Hᵀ1 slows the pixels that the camera barely sees, beyond the edge of
    the image, without moving the fixed points.
    """

    def __init__(self, objective: Cost, x: Array) -> None:
        (self.term,) = unbounded(objective)
        cost, xp = uncensored(self.term.cost), namespace(x)
        assert isinstance(cost, KullbackLeibler)
        self.cost = cost
        self.data = like(self.cost.data, x)
        self.level = self.cost.average(self.data)
        seen = self.term.backward(self.cost.weighted(xp.ones_like(self.data)))
        self.rate = 1 / xp.clip(seen, 1e-3 * float(xp.max(seen)) or 1.0, None)
        # Far below any count, and far above the denormal numbers that would slow the FFTs.
        self.floor = 1e-12 * (self.level or 1e-6)

    def positive(self, x: Array) -> Array:
        """A start with no zeros, which a multiplicative update could not move."""
        return namespace(x).clip(x, 1e-6 * max(mean(x), self.level, self.floor), None)

    def __call__(self, x: Array) -> Array:
        ratio = self.cost.mean_counts(self.term.forward(x))
        piecewise(self._excess, ratio, self.data)
        if isinstance(cost := self.term.cost, Censored):
            ratio = namespace(x).where(cost.at_least & (ratio < 0), 0 * ratio, ratio)
        descent = self.term.backward(self.cost.weighted(ratio))
        if compilable(descent, x, self.rate):
            new, floor = flat(descent), x.dtype.type(self.floor)
            piecewise(lambda *own: _multiply(*own, floor), new, flat(x), flat(self.rate))
            return new.reshape(x.shape)
        return at_least(x * (1 + self.rate * descent), self.floor)

    def _excess(self, counts: Array, data: Array) -> None:
        """Turn the mean `counts` into data / counts − 1."""
        counts[...] = data / at_least(counts, 1e6 * self.floor)
        counts -= 1


@kernel
def _multiply(descent: np.ndarray, x: np.ndarray, rate: np.ndarray, floor: float) -> None:
    for i in range(x.size):
        new = x[i] + x[i] * rate[i] * descent[i]
        descent[i] = floor if new < floor else new
