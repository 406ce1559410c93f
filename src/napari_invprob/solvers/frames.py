"""A change of variables for frames that a regularizer mixes.

Frames differ in noise by orders of magnitude, and no single penalty suits them all. With each
frame over its own noise, and then turned to the singular vectors of the mixing, every term's normal
operator is again a convolution within each frame, and the regularizer a plain joint norm.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_invprob.arrays import Array, compilable
from napari_invprob.costs import Cost
from napari_invprob.costs.base import Objective, Term
from napari_invprob.costs.data_term import DataTerm
from napari_invprob.operators import Diagonal, Gradient, Mixing, Operator, Projector
from napari_invprob.solvers.structure import bounds, factors, peeled, unbounded


@dataclass(frozen=True)
class FrameBasis:
    objective: Cost
    """The objective of the new unknown."""
    into: Operator
    back: Operator

    @classmethod
    def of(cls, objective: Cost, x: Array) -> FrameBasis | None:
        """The basis for a data term that sees each frame alone and a joint norm of mixed frames."""
        match [(term, factors(term)) for term in unbounded(objective)]:
            case [(fit, (*_, Projector())), (prior, (Gradient() as slopes, Mixing() as mixing))]:
                fit = peeled(fit)
            case _:
                return None
        joint = getattr(prior.cost, "axes", 0) == 2 and slopes.within(1) and compilable(x)
        if not (joint and isinstance(fit.cost, DataTerm) and mixing.out_shape == x.shape):
            return None
        deviations = _deviations(fit.cost)
        scales = deviations.reshape(-1, *[1] * (x.ndim - 1)).astype(x.dtype)
        cost = fit.cost.absorb(Diagonal(scales, fit.cost.data.shape))
        _, values, vectors = np.linalg.svd(mixing.matrix * deviations)
        if cost is None or fit.operator is None or values[-1] < 1e-6 * values[0]:
            return None
        turned = Mixing(vectors.T / values, x.shape)
        terms = [
            replace(fit, cost=cost, operator=fit.operator @ turned),
            replace(prior, operator=slopes),
        ]
        if box := bounds(objective):
            terms.append(Term(_FrameBox(box.low / scales, box.high / scales), turned))
        into = Mixing(values[:, None] * vectors / deviations, x.shape)
        return cls(Objective(terms), into, Mixing(deviations[:, None] * turned.matrix, x.shape))


def _deviations(cost: DataTerm) -> np.ndarray:
    """The noise of each frame, over that of the median one."""
    weights = cost.weighted(np.ones_like(cost.data)).reshape(len(cost.data), -1)
    exposure = np.maximum(weights.mean(axis=1, dtype=float), 1e-6 * weights.mean() + 1e-30)
    variance = 1 / exposure
    if not cost.quadratic:
        counts = np.mean(weights * cost.data.reshape(weights.shape), axis=1, dtype=float)
        variance = (counts + (1e-5 * counts.max() or 1)) / exposure**2
    return np.sqrt(variance / np.median(variance))


class _FrameBox(Cost):
    proximable = True

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high

    def __call__(self, x: Array) -> float:
        return 0.0 if np.array_equal(self.prox(x, 1.0), x) else np.inf

    def prox(self, x: Array, step: float) -> Array:
        return np.clip(x, self.low, self.high)
