"""The alternating direction method of multipliers."""

from collections.abc import Iterator
from itertools import compress, count
from typing import Any

from napari_invprob.arrays import Array
from napari_invprob.costs import Cost
from napari_invprob.costs.data_term import DataTerm
from napari_invprob.operators import Identity, Operator
from napari_invprob.settings import setting
from napari_invprob.solvers.base import IterativeSolver, Step, iterations_setting, tol_setting
from napari_invprob.solvers.frames import FrameBasis
from napari_invprob.solvers.fused import fastest_split
from napari_invprob.solvers.linear import invertible
from napari_invprob.solvers.linear_step import LinearStep, VolumeSweep
from napari_invprob.solvers.penalties import RETUNE_AT, penalties
from napari_invprob.solvers.split import SplitState
from napari_invprob.solvers.structure import bounds, field_of_view, peeled, without_prox


class ADMM(IterativeSolver):
    """Splits the terms apart and solves for the image in Fourier space. The fastest for TV and
    Hessian regularization.

    Relaxed ADMM on Σ gᵢ(Lᵢx). A quadratic term whose Hessian is a convolution enters the linear
    step as it is; every other term gets a split with a penalty ρᵢ of its own.

    >>> fit = LeastSquares(np.array([0.0, 0, 4, 4])) + 0.5 * L1() @ Gradient((4,))
    >>> ADMM().solve(fit).x.round(1).tolist()
    [0.5, 0.5, 3.5, 3.5]
    """

    name = "admm"
    label = "ADMM"

    iterations: int = iterations_setting(500)
    tol: float = tol_setting(5e-4)
    relaxation: float = setting(
        1.8, "Relaxation", "1 is plain ADMM; near 2 is usually faster.", advanced=True, gt=0, lt=2
    )

    def objection(self, objective: Cost) -> str | None:
        return without_prox(objective.terms)

    def _steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        basis, box = FrameBasis.of(objective, x), bounds(objective)
        if basis is None:
            return self._split_steps(objective, x, state)
        steps = self._split_steps(basis.objective, basis.into(x), state)
        turned_back = (step._replace(x=basis.back(step.x), change=None) for step in steps)
        return (step._replace(x=box.prox(step.x)) if box else step for step in turned_back)

    def _split_steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        terms, box = objective.terms, bounds(objective)
        hessian: Operator = Identity(x.shape, 0.0)
        rhs, apart = None, []
        for term in terms:
            own = term.hessian(x.shape) if term.quadratic else None
            apart.append(own is None or not invertible(own))
            if own is not None and not apart[-1]:
                hessian = hessian + own
                rhs = term.linear_term(x) if rhs is None else rhs + term.linear_term(x)
        parts = [peeled(term) if split else term for term, split in zip(terms, apart, strict=True)]
        splits = [fastest_split(part, x, self.relaxation) for part in compress(parts, apart)]
        # Weights that went into a data term have changed its curvature.
        terms = tuple(
            p if isinstance(p.cost, DataTerm) else t for p, t in zip(parts, terms, strict=True)
        )
        for split, penalty in zip(splits, compress(penalties(terms, x), apart), strict=True):
            split.penalty = penalty
        earlier = state if isinstance(state, list) and len(state) == len(splits) else []
        for i, split in enumerate(splits):
            split.start(x, earlier[i] if earlier and isinstance(earlier[i], SplitState) else None)
        del state, earlier, own
        system = LinearStep(hessian, rhs, splits, x)
        sweep = VolumeSweep.of(system, x, box, field_of_view(objective))
        for iteration in count(1):
            if sweep:
                x, bounded, change = sweep.advance()
            else:
                x = system.advance(x)
                bounded, change = box.prox(x) if box else x, None
            yield Step(bounded, [split.state for split in splits], change=change)
            if iteration in RETUNE_AT:
                for split, rho in zip(splits, compress(penalties(terms, x), apart), strict=True):
                    split.retune(rho)
                system.retune(x)
