"""FISTA's step under groups of maps, as one compiled pass."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_invprob.arrays import Array, compilable
from napari_invprob.compute import kernel, uint64
from napari_invprob.costs import MapGroups
from napari_invprob.costs.base import Term

_PIECE = 512


class GroupThresholding:
    def __init__(self, cost: MapGroups, weight: float, x: np.ndarray, step: float) -> None:
        self.labels, self.groups, self.step = cost.labels, int(cost.labels.max()) + 1, step
        self.thresholds = np.full(x.shape[1:], step * weight * cost.weights, x.dtype).ravel()
        self.work = np.empty(_PIECE, x.dtype)

    @classmethod
    def of(cls, rough: Sequence[Term], x: Array, step: float) -> GroupThresholding | None:
        """If that is what the non-smooth terms are."""
        match rough:
            case [Term(MapGroups() as cost, None, weight)] if type(cost) is MapGroups:
                return cls(cost, weight, x, step) if compilable(x) else None
        return None

    def __call__(
        self, x: np.ndarray, ahead: np.ndarray, gradient: np.ndarray, momentum: float
    ) -> tuple[np.ndarray, bool]:
        """As `Thresholding`, but the next estimate takes the memory of `gradient` if it may."""
        own = gradient.flags.owndata and gradient.flags.c_contiguous and gradient is not ahead
        new, numbers = (
            gradient if own else np.array(gradient, order="C"),
            np.array([self.step, momentum], x.dtype),
        )
        maps = (a.reshape(len(x), -1) for a in (x, ahead, new))
        return new, _step(*maps, self.labels, self.groups, self.thresholds, numbers, self.work) > 0


@kernel
def _step(
    x: np.ndarray,
    ahead: np.ndarray,
    new: np.ndarray,
    labels: np.ndarray,
    groups: int,
    thresholds: np.ndarray,
    numbers: np.ndarray,
    work: np.ndarray,
) -> float:
    f = x.dtype.type
    (step, momentum), against = numbers, 0.0
    for start in range(0, x.shape[1], _PIECE):
        n, reach = uint64(min(_PIECE, x.shape[1] - start)), thresholds[start:]
        for group in range(-1, groups):
            for i in range(n):
                work[i] = f(1e-30)
            for k in range(len(x)):
                if labels[k] == group:
                    z, value = ahead[k, start:], new[k, start:]
                    for i in range(n):
                        value[i] = max(z[i] - step * value[i], f(0))
                        work[i] += value[i] * value[i]
            for i in range(n):
                work[i] = max(f(1) - reach[i] / np.sqrt(work[i]), f(0)) if group >= 0 else f(1)
            for k in range(len(x)):
                if labels[k] == group:
                    old, z, value, part = x[k, start:], ahead[k, start:], new[k, start:], f(0)
                    for i in range(n):
                        v = value[i] * work[i]
                        part += (z[i] - v) * (v - old[i])
                        value[i], z[i] = v, v + momentum * (v - old[i])
                    against += part
    return against
