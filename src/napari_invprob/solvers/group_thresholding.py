"""FISTA for least squares and groups of maps, with the pointwise work in one compiled pass."""

from collections.abc import Iterator, Sequence

import numpy as np

from napari_invprob.arrays import Array, aligned, change_from, compilable, inner
from napari_invprob.compute import kernel, uint64
from napari_invprob.costs import Cost, LeastSquares, MapGroups
from napari_invprob.costs.base import Term
from napari_invprob.solvers.base import Step

_PIECE = 1024
_GROWTH = 1.05


def suits(smooth: Cost, rough: Sequence[Term], x: Array) -> bool:
    kinds = [type(term.cost) for term in (*smooth.terms, *rough)]
    return kinds == [LeastSquares, MapGroups] and rough[0].operator is None and compilable(x)


def group_steps(
    fit: Term, penalty: Term, x: np.ndarray, momenta: Iterator[float], adaptive: bool
) -> Iterator[Step]:
    """Along sparse moves the curvature is far below the Lipschitz constant. An `adaptive` step
    grows, and is halved whenever it proves too long."""
    groups, outer = penalty.cost, fit.outer
    assert isinstance(groups, MapGroups)
    safe = step = 1 / (fit.lipschitz or 1.0)
    thresholds = np.full(x.shape[1:], penalty.weight * groups.weights, x.dtype).ravel()
    work, count = np.empty(_PIECE, x.dtype), groups.labels.max() + 1
    x = previous = np.require(x, requirements=("C", "W"))
    image = image_ahead = fit.forward(x)  # The operator is linear, so it is applied once a step.
    momentum = 0.0
    while True:
        slope = outer.gradient(image_ahead)
        gradient = np.require(fit.backward(slope), x.dtype, ("C", "W"))
        new, before = aligned(x.shape, x.dtype), image
        while True:
            maps = (a.reshape(len(x), -1) for a in (x, previous, gradient, new))
            numbers = np.array([step, momentum], x.dtype)
            length, *moments = _step(*maps, groups.labels, count, thresholds, numbers, work)
            image = fit.forward(new)
            if (
                step == safe
                or step * inner(outer.gradient(image) - slope, image - image_ahead) <= length
            ):
                break
            step = max(step / 2, safe)
        del gradient
        x, previous, momentum = new, x, next(momenta)
        step *= _GROWTH if adaptive and length else 1
        image_ahead = image + momentum * (image - before)
        yield Step(x, change=change_from(*moments, size=x.size))


@kernel
def _step(
    x: np.ndarray,
    previous: np.ndarray,
    gradient: np.ndarray,
    new: np.ndarray,
    labels: np.ndarray,
    groups: int,
    thresholds: np.ndarray,
    numbers: np.ndarray,
    work: np.ndarray,
) -> tuple[float, float, float, float]:
    """Step from ahead = x + momentum · (x − previous).

    Gives ‖new − ahead‖², ‖new − x‖², ‖new‖² and Σ new.
    """
    f = x.dtype.type
    step, momentum = numbers
    length = moved = energy = level = 0.0
    for start in range(0, x.shape[1], _PIECE):
        n, threshold = uint64(min(_PIECE, x.shape[1] - start)), thresholds[start:]
        for group in range(-1, groups):
            for i in range(n):
                work[i] = f(1e-30)
            for k in range(len(x)):
                if labels[k] == group:
                    old, older = x[k, start:], previous[k, start:]
                    slope, value = gradient[k, start:], new[k, start:]
                    for i in range(n):
                        ahead = old[i] + momentum * (old[i] - older[i])
                        value[i] = max(ahead - step * slope[i], f(0))
                        work[i] += value[i] * value[i]
            for i in range(n):
                work[i] = (
                    max(f(1) - step * threshold[i] / np.sqrt(work[i]), f(0)) if group >= 0 else f(1)
                )
            for k in range(len(x)):
                if labels[k] == group:
                    old, older, value = x[k, start:], previous[k, start:], new[k, start:]
                    a = b = c = d = f(0)
                    for i in range(n):
                        v = value[i] * work[i]
                        move = v - old[i]
                        turn = move - momentum * (old[i] - older[i])
                        a, b, c, d = a + turn * turn, b + move * move, c + v * v, d + v
                        value[i] = v
                    length, moved, energy, level = length + a, moved + b, energy + c, level + d
    return length, moved, energy, level
