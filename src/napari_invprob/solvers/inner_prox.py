"""The prox of a sum of composed terms, for methods that need it as one step."""

from collections.abc import Sequence

from napari_invprob.arrays import Array, namespace, norm
from napari_invprob.costs import Box
from napari_invprob.costs.base import Term


class InnerProx:
    """The prox of Σ gᵢ(Lᵢx) within a box, by accelerated ascent on the dual.

    Each call starts from the dual variables of the last, so its error vanishes as the outer
    iteration settles. Beck and Teboulle, "Fast gradient-based algorithms for constrained total
    variation image denoising and deblurring problems".
    """

    def __init__(self, terms: Sequence[Term], box: Box | None, x: Array) -> None:
        self.terms, self.box = terms, box
        self.duals = [namespace(x).zeros_like(term.forward(x)) for term in terms]
        self.last = x

    def _primal(self, v: Array, step: float, duals: Sequence[Array]) -> Array:
        for term, dual in zip(self.terms, duals, strict=True):
            v = v - step * term.backward(dual)
        return self.box.prox(v) if self.box else v

    def __call__(self, v: Array, step: float) -> Array:
        if len(self.terms) == 1 and self.terms[0].proximable and not self.box:
            return self.terms[0].prox(v, step)
        ahead = self.duals
        x = self._primal(v, step, ahead)
        for k in range(50 if self.terms else 0):
            duals = []
            for term, dual in zip(self.terms, ahead, strict=True):
                rate = 1 / (step * term.gain * len(self.terms))
                duals.append(term.outer.dual_prox(dual + rate * term.forward(x), rate))
            ahead = [p + k / (k + 3) * (p - q) for p, q in zip(duals, self.duals, strict=True)]
            self.duals = duals
            previous, x = x, self._primal(v, step, ahead)
            if k >= 2 and norm(x - previous) * (k + 1) <= 0.1 * norm(x - self.last):
                break
        self.last = self._primal(v, step, self.duals) if self.terms else x
        return self.last
