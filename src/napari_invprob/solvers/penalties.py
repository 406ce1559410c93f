"""Penalties and step sizes, from the curvature of each term at an estimate.

The constants were fitted for the fastest convergence over real images, blurs, both noise models,
10 to 30 dB and a tenfold range of λ. Halving or doubling any of them costs little.
"""

from collections.abc import Sequence

from napari_invprob.arrays import Array, mean, namespace, real
from napari_invprob.costs.base import Term
from napari_invprob.costs.data_term import DataTerm

RETUNE_AT = (3, 10, 30, 100, 300)
"""The iterations after which penalties are set anew: finitely many, so convergence still holds."""


def penalties(terms: Sequence[Term], x: Array) -> list[float]:
    """One ρ for each term of a splitting method.

    A regularizer gets its own curvature, so its prox thresholds at the typical size of its
    argument. A data term gets a fraction of its own, and a constraint, which has none, less still.
    """
    curvatures = [_curvature(term, x) for term in terms]
    fits = [isinstance(term.cost, DataTerm) for term in terms]
    pulls = [c * term.gain for c, term in zip(curvatures, terms, strict=True)]
    data = sum(pull for pull, fit in zip(pulls, fits, strict=True) if fit) or sum(pulls) or 1.0
    ratio = max(sum(pulls) / data - 1, 1e-4)
    result = []
    for term, curvature, fit in zip(terms, curvatures, fits, strict=True):
        if not curvature:
            result.append(0.01 * ratio**0.25 * data / (term.gain or 1.0))
        elif fit:
            result.append(0.14 * ratio**0.2 * curvature)
        else:
            result.append(min(0.9 * curvature, 1e5 * data / term.gain))
    return result


def stiffness(terms: Sequence[Term], x: Array) -> float:
    """The typical curvature of a sum of terms: one over a fair first step down its gradient."""
    return sum(term.gain * _curvature(term, x) for term in terms) or 1.0


def local_stiffness(terms: Sequence[Term], x: Array) -> Array:
    """`stiffness` for each element of `x`: a diagonal preconditioner."""
    result = namespace(x).zeros_like(real(x))
    for term in terms:
        curvature = term.cost.local_curvature(term.forward(x))
        if isinstance(curvature, float):
            result += term.weight * term.gain * curvature
        else:
            result += term.weight * term.gain**0.5 * abs(term.backward(curvature))
    return result + (1e-3 * mean(result) or 1.0)


def _curvature(term: Term, x: Array) -> float:
    at = term.cost.data if isinstance(term.cost, DataTerm) else term.forward(x)
    return term.weight * (term.cost.curvature(at) or 0.0)
