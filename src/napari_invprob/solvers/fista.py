"""Proximal gradient methods."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

from napari_invprob.arrays import Array, inner, namespace
from napari_invprob.costs import Cost
from napari_invprob.costs.base import Objective
from napari_invprob.solvers.base import IterativeSolver, Step, iterations_setting, tol_setting
from napari_invprob.solvers.inner_prox import InnerProx
from napari_invprob.solvers.penalties import stiffness
from napari_invprob.solvers.structure import (
    bounds,
    outside_poisson_domain,
    unbounded,
    without_prox,
)


class FISTA(IterativeSolver):
    """Accelerated proximal gradient. It takes any regularizer, the non-smooth ones by an inner
    iteration.

    Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
    problems", with the gradient restart of O'Donoghue and Candès. The step is one over the
    Lipschitz constant where there is one, and is found by backtracking otherwise.
    """

    name = "fista"
    label = "FISTA"
    accelerated: ClassVar[bool] = True

    def objection(self, objective: Cost) -> str | None:
        if not any(term.smooth for term in objective.terms):
            return "needs a smooth term"
        rough = (term for term in objective.terms if not term.smooth)
        return without_prox(rough) or outside_poisson_domain(objective)

    def _steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        smooth, box = Objective(term for term in objective.terms if term.smooth), bounds(objective)
        x = box.prox(x) if box else x
        prox = InnerProx((term for term in objective.terms if not term.smooth), x)
        known = smooth.lipschitz
        step = 1 / (known or stiffness(smooth.terms, x))
        ahead, t, value = x, 1.0, math.inf
        gradient = smooth.gradient(ahead)
        while True:
            new = prox(ahead - step * gradient, step)
            if not known:
                # The gradient's change bounds the curvature along the move; unlike the change in
                # value it does not drown in rounding near the minimum.
                move = new - ahead
                bend, length = inner(smooth.gradient(new) - gradient, move), inner(move, move)
                rounding = namespace(x).finfo(x.dtype).eps ** 2 * inner(new, new)
                if step * bend > length > rounding:
                    step /= 2
                    continue
                step *= 1.05
            # Momentum would pile up the errors of an inexact prox, so then the value must fall too.
            before, value = value, math.inf if prox.exact else objective(new)
            if not self.accelerated or value > before or inner(ahead - new, new - x) > 0:
                t = 1.0
            previous, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
            ahead = new + (previous - 1) / t * (new - x)
            if box and not known:
                ahead = box.prox(ahead)  # Outside it, the smooth term may be far steeper.
            x = new
            yield Step(x)
            gradient = smooth.gradient(ahead)


class GradientDescent(FISTA):
    """Projected gradient descent, for smooth regularizers. Slow: a baseline to compare with."""

    name = "gradient-descent"
    label = "Gradient descent"
    accelerated = False

    iterations: int = iterations_setting(2000)
    tol: float = tol_setting(3e-5)

    def objection(self, objective: Cost) -> str | None:
        if not Objective(unbounded(objective)).smooth:
            return "needs a smooth regularizer"
        return super().objection(objective)
