"""The solvers of priors that have no formula. `AutoSolver` picks them, and no recipe names them."""

from collections.abc import Iterator
from typing import Any

from napari_invprob.arrays import Array
from napari_invprob.costs import Cost
from napari_invprob.costs.implicit import Denoised, Unrolled
from napari_invprob.solvers.admm import ADMM
from napari_invprob.solvers.base import Solver, Step, iterations_setting, tol_setting
from napari_invprob.solvers.structure import bounds


class PlugAndPlay(ADMM):
    """ADMM with a denoiser as one prox. That is slow, and may never quite settle, so it takes
    plain steps and few of them."""

    name = "plug-and-play"
    label = "Plug-and-play ADMM"

    iterations: int = iterations_setting(60)
    tol: float = tol_setting(2e-3)
    relaxation: float = 1.0

    def objection(self, objective: Cost) -> str | None:
        if not any(isinstance(term.cost, Denoised) for term in objective.terms):
            return "needs a denoiser"
        return super().objection(objective)


class Stages(Solver):
    """It runs the stages of an `Unrolled` prior, and applies the constraint to each estimate."""

    name = "stages"
    label = "The trained stages"

    count: int = 1

    def objection(self, objective: Cost) -> str | None:
        found = any(isinstance(term.cost, Unrolled) for term in objective.terms)
        return None if found else "needs a trained prior"

    def for_objective(self, objective: Cost) -> Solver:
        counts = (t.cost.count for t in objective.terms if isinstance(t.cost, Unrolled))
        return Stages(count=max(counts))

    def limits(self) -> tuple[int, float]:
        return self.count, 0.0

    def _steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        box = bounds(objective)
        for term in objective.terms:
            if isinstance(term.cost, Unrolled):
                for count, (x, state) in enumerate(term.cost.stages(term.weight), 1):
                    final = "the last stage" if count == term.cost.count else None
                    yield Step(box.prox(x) if box else x, state, final, provisional=True)
