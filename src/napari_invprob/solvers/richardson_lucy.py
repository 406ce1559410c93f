"""Richardson-Lucy, which is maximum-likelihood expectation maximisation."""

from collections.abc import Iterator
from typing import Any

from napari_invprob.arrays import Array, inner, like, mean, namespace
from napari_invprob.costs import Cost, KullbackLeibler
from napari_invprob.solvers.base import IterativeSolver, Step, iterations_setting, tol_setting
from napari_invprob.solvers.structure import bounds, unbounded


class RichardsonLucy(IterativeSolver):
    """The classical method for Poisson noise. It has no regularizer: the number of iterations
    decides between blur and noise."""

    name = "richardson-lucy"
    label = "Richardson-Lucy"

    iterations: int = iterations_setting(30)
    tol: float = tol_setting(0.0)

    def objection(self, objective: Cost) -> str | None:
        terms, box = unbounded(objective), bounds(objective)
        if not terms or not isinstance(terms[0].cost, KullbackLeibler):
            return "needs Poisson noise"
        if len(terms) > 1:
            return "takes no regularizer"
        if box is None or (box.low, box.high) != (0, float("inf")):
            return "needs the non-negativity constraint and no other"
        return None

    def _steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        update = _Update(objective, x)
        x = update.positive(x)
        while True:
            x = update(x)
            yield Step(x)


class AcceleratedRichardsonLucy(RichardsonLucy):
    """Richardson-Lucy with extrapolation: the same path in a fraction of the iterations.

    Biggs and Andrews, "Acceleration of iterative image restoration algorithms".
    """

    name = "accelerated-richardson-lucy"
    label = "Accelerated Richardson-Lucy"

    iterations: int = iterations_setting(12)

    def _steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        update = _Update(objective, x)
        x = ahead = update.positive(x)
        xp, last_move = namespace(x), None
        while True:
            new = update(ahead)
            move = new - ahead
            energy = 0.0 if last_move is None else inner(last_move, last_move)
            momentum = min(max(inner(move, last_move) / energy, 0), 0.99) if energy else 0.0
            last_move = move
            ahead = new - x
            x = new
            ahead *= momentum
            ahead += x
            ahead = xp.maximum(ahead, 0.1 * x)  # A pixel that reached zero could never leave it.
            yield Step(x)


class _Update:
    """x ↦ x · Hᵀ(y / Hx) / Hᵀ1, written as x · (1 − gradient / Hᵀ1).

    In this form a floor on Hᵀ1 slows the pixels that the camera barely sees, beyond the edge of
    the image, without moving the fixed points.
    """

    def __init__(self, objective: Cost, x: Array) -> None:
        (self.term,) = unbounded(objective)
        assert isinstance(self.term.cost, KullbackLeibler)
        self.cost, xp = self.term.cost, namespace(x)
        self.data = like(self.cost.data, x)
        self.level = self.cost.average(self.data)
        seen = self.term.backward(self.cost.weighted(xp.ones_like(self.data)))
        self.rate = 1 / xp.clip(seen, 1e-3 * float(xp.max(seen)) or 1.0, None)

    def positive(self, x: Array) -> Array:
        """A start with no zeros, which a multiplicative update could not move."""
        level = max(mean(x), 0) or self.level
        return namespace(x).clip(x, 1e-6 * level, None)

    def __call__(self, x: Array) -> Array:
        xp = namespace(x)
        ratio = self.cost.mean_counts(self.term.forward(x))
        ratio = self.data / xp.clip(ratio, 1e-6 * self.level or 1.0, None)
        ratio -= 1
        new = self.term.backward(self.cost.weighted(ratio))
        del ratio
        new *= self.rate
        new += 1
        new *= x
        return abs(new)  # Rounding in the FFT can leave a factor just below zero.
