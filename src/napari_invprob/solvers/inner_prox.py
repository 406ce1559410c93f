"""The prox of a sum of composed terms, for methods that need it as one step."""

from collections.abc import Iterable

from napari_invprob.arrays import Array, norm
from napari_invprob.costs import LeastSquares
from napari_invprob.costs.base import Objective, Term
from napari_invprob.solvers.admm import ADMM
from napari_invprob.solvers.base import Iterate


class InnerProx:
    """In closed form where there is one, and otherwise by ADMM.

    Each call starts where the last one ended and is exact to a fraction of its own move, so its
    error vanishes as the outer iteration settles.
    """

    def __init__(self, terms: Iterable[Term], x: Array) -> None:
        self.cost, self.last = Objective(terms), Iterate(x)
        self.exact = len(self.cost.terms) <= 1 and all(t.proximable for t in self.cost.terms)

    def __call__(self, v: Array, step: float) -> Array:
        if self.exact:
            return self.cost.terms[0].prox(v, step) if self.cost.terms else v
        start = self.last
        for iterate in ADMM(iterations=40, tol=0).iterate(
            LeastSquares(v) + step * self.cost, start
        ):
            previous, self.last = self.last, iterate
            if iterate.count > 3 and norm(iterate.x - previous.x) < 0.01 * norm(
                iterate.x - start.x
            ):
                break
        return self.last.x
