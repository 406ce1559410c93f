"""The choice of a solver from the structure of the objective."""

from collections.abc import Iterator
from typing import Any

from napari_invprob.arrays import Array
from napari_invprob.costs import Cost
from napari_invprob.solvers.admm import ADMM
from napari_invprob.solvers.base import Iterations, Solver, Step, steps_setting, tol_setting
from napari_invprob.solvers.fista import FISTA
from napari_invprob.solvers.graduated import ReweightedADMM
from napari_invprob.solvers.implicit import PlugAndPlay, Stages
from napari_invprob.solvers.richardson_lucy import AcceleratedRichardsonLucy
from napari_invprob.solvers.structure import field_of_view, passed_share
from napari_invprob.solvers.vmlmb import VMLMB
from napari_invprob.solvers.wiener import Wiener

_FASTEST_FIRST = (
    Stages,
    Wiener,
    AcceleratedRichardsonLucy,
    PlugAndPlay,
    ADMM,
    ReweightedADMM,
    VMLMB,
    FISTA,
)
# A wide-field volume goes on changing in its missing cone, long after its error has settled.
# A periodic one has no coarse solve to start from, and needs those iterations.
_HAZY, _HAZY_TOL = 5e-4, 3e-3
# For other volumes. A smaller one gains under 0.1 dB (`benchmarks/tiles.py tolerance`), and at 1e-3
# a single bright point stays too low.
_VOLUME_TOL = 7e-4


class AutoSolver(Solver):
    """The fastest solver that fits the problem.

    >>> AutoSolver().solve(LeastSquares(np.array([3.0, -2])) + NonNegative()).x.round(1).tolist()
    [3.0, 0.0]
    """

    name = "auto"
    label = "Automatic"

    iterations: Iterations | None = steps_setting(None)
    tol: float | None = tol_setting(None)

    def objection(self, objective: Cost) -> str | None:
        if any(kind().objection(objective) is None for kind in _FASTEST_FIRST):
            return None
        return f"finds no method: the most general one {FISTA().objection(objective)}"

    def for_objective(self, objective: Cost) -> Solver:
        for kind in _FASTEST_FIRST:
            if kind().objection(objective) is None:
                given = {k: v for k, v in self if v is not None and k in kind.model_fields}
                if given.get("iterations") == "auto" and kind is not AcceleratedRichardsonLucy:
                    del given["iterations"]
                passed = passed_share(objective.terms) if field_of_view(objective) else 1
                if kind is ADMM and passed < 1:
                    given.setdefault("tol", _HAZY_TOL if passed < _HAZY else _VOLUME_TOL)
                return kind(**given).for_objective(objective)
        return super().for_objective(objective)

    def limits(self) -> tuple[int, float]:
        raise TypeError("The limits are those of the solver that `for_objective` picks.")

    def _steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        return self.for_objective(objective)._steps(objective, x, state)
