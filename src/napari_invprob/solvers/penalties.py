"""Penalties and step sizes, from the curvature of each term at an estimate.

The constants were fitted for the fastest convergence over real images, blurs, both noise models,
10 to 30 dB and a tenfold range of λ. Halving or doubling any of them costs little.
"""

from collections.abc import Sequence

from napari_invprob.arrays import Array, mean, namespace, real, size, total
from napari_invprob.costs import Box, MixedNorm21, SchattenNorm
from napari_invprob.costs.base import Term
from napari_invprob.costs.data_term import DataTerm
from napari_invprob.operators import DFT, Convolution, Noiselet
from napari_invprob.operators.layered import LayeredConvolution
from napari_invprob.operators.stencil import Stencil
from napari_invprob.solvers.structure import factors, passed_share

RETUNE_AT = (3, 10, 30, 100, 300)
"""The iterations after which penalties are set anew: finitely many, so convergence still holds."""
_ALIKE = (
    SchattenNorm,
    MixedNorm21,
)  # All places weigh alike, so some rows tell the curvature.
_SAMPLED = 1_000_000  # Samples, above which that is worth it.


def penalties(terms: Sequence[Term], x: Array) -> list[float]:
    """One ρ for each term of a splitting method.

    A regularizer gets its own curvature, so its prox thresholds at the typical size of its
    argument. A data term gets a fraction of its own, and a constraint, which has none, less still.
    """
    curvatures = [_curvature(term, x) for term in terms]
    fits = [isinstance(term.cost, DataTerm) for term in terms]
    scaled = [c * _typical_gain(term) for c, term in zip(curvatures, terms, strict=True)]
    data = sum(c for c, fit in zip(scaled, fits, strict=True) if fit) or sum(scaled) or 1.0
    ratio = max(sum(scaled) / data - 1, 1e-4)
    constraint, fit, prior = 0.01 * ratio**0.25, 0.14 * ratio**0.2, 0.9
    if (passed := passed_share(terms)) < 0.01:
        # Only the constraint fills a missing cone, and a high penalty on it slows that.
        constraint *= (100 * passed) ** 0.45
    elif any(term.operator and term.operator.normal_bound for term in terms):
        constraint, fit, prior = 6 * constraint, 0.7 * fit, 0.5
    elif any(isinstance(part, DFT | Noiselet) for term in terms for part in factors(term)[:1]):
        # Only the regularizer moves what is unmeasured, and the other penalties hold that back.
        costs = [term.cost for term in terms if isinstance(term.cost, DataTerm)]
        measured = sum(size(c.data) if c.weights is None else total(c.weights) for c in costs)
        constraint, fit = (
            min(constraint, 0.02 * ratio),
            min(fit, 2 * ratio * (measured / size(x) or 1)),
        )
    result = []
    for term, curvature, is_data in zip(terms, curvatures, fits, strict=True):
        if not curvature:
            result.append(constraint * data / (term.gain or 1.0))
        elif is_data:
            result.append(fit * curvature)
        else:
            result.append(min(prior * curvature, 1e5 * data / term.gain))
    return result


def _typical_gain(term: Term) -> float:
    """A projector's norm is that for a flat image, and far above what it does to detail."""
    bound = term.operator.normal_bound if term.operator else None
    if any(isinstance(part, LayeredConvolution) for part in factors(term)):
        return 1.0
    return mean(abs(bound.transfer)) if isinstance(bound, Convolution) else term.gain


def total_curvature(terms: Sequence[Term], x: Array) -> float:
    """The typical curvature of a sum of terms: one over a fair first step down its gradient."""
    return sum(term.gain * _curvature(term, x) for term in terms) or 1.0


def diagonal_curvature(terms: Sequence[Term], x: Array) -> Array:
    """`total_curvature` for each element of `x`: a diagonal preconditioner."""
    result = namespace(x).zeros_like(real(x))
    for term in terms:
        curvature = term.cost.local_curvature(term.forward(x))
        if isinstance(curvature, float):
            result += term.weight * term.gain * curvature
        else:
            result += term.weight * term.gain**0.5 * abs(term.backward(curvature))
    return result + (1e-3 * mean(result) or 1.0)


def _curvature(term: Term, x: Array) -> float:
    if isinstance(term.cost, DataTerm):
        at = term.cost.data
    elif isinstance(term.cost, Box):
        return 0.0
    elif isinstance(term.operator, Stencil) and type(term.cost) in _ALIKE and size(x) > _SAMPLED:
        at = term.operator.sampled(x)
    else:
        at = term.forward(x)
    return term.weight * (term.cost.curvature(at) or 0.0)
