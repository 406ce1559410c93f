"""Reweighted ADMM, with the non-convexity brought in by degrees."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice
from typing import Any

from napari_invprob.arrays import Array, namespace
from napari_invprob.costs import Cost, PHuber
from napari_invprob.costs.base import Objective, Term
from napari_invprob.costs.norms import lengths
from napari_invprob.solvers.admm import ADMM
from napari_invprob.solvers.base import IterativeSolver, Step, iterations_setting, tol_setting
from napari_invprob.solvers.structure import without_prox

_STAGES = 16
_ITERATIONS_A_STAGE = 20


def _graduates(term: Term) -> bool:
    return isinstance(term.cost, PHuber) and term.cost.concave


class ReweightedADMM(IterativeSolver):
    """For ℓp total variation. It starts from the convex case, and lets ever smaller edges go free.

    Each stage replaces the ℓp terms by weighted convex ones, and takes some steps of ADMM. Once the
    floor under the lengths has fallen to μ, those are majorants.
    """

    name = "reweighted-admm"
    label = "Reweighted ADMM"
    patience = _ITERATIONS_A_STAGE

    iterations: int = iterations_setting(800)
    tol: float = tol_setting(1e-3)

    def objection(self, objective: Cost) -> str | None:
        if not any(map(_graduates, objective.terms)):
            return "needs ℓp total variation with p below 1"
        return without_prox(term for term in objective.terms if not _graduates(term))

    def _steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        for stage in count():
            left = max(1 - stage / _STAGES, 0)
            convex = Objective(_convex(t, x, left) if _graduates(t) else t for t in objective.terms)
            for step in islice(ADMM()._steps(convex, x, state), _ITERATIONS_A_STAGE):
                yield step._replace(provisional=left > 0)
            x, state = step.x, step.state


def _convex(term: Term, x: Array, left: float) -> Term:
    """The floor falls in equal ratios from the longest vector to μ, as `left` goes from 1 to 0."""
    assert isinstance(term.cost, PHuber)
    value, mu = term.forward(x), term.cost.mu
    longest = float(namespace(x).max(lengths(value, term.cost.axes)))
    return replace(term, cost=term.cost.majorant(value, mu * (longest / mu) ** left))
