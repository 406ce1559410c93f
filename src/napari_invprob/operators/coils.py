"""The sensitivities of MRI's coils."""

from functools import cached_property

import numpy as np

from napari_invprob.arrays import Array, like, namespace
from napari_invprob.operators.base import Identity, Operator


class Sensitivities(Operator):
    """Each coil's image: the sum, over the sets of `maps` (set, coil, ...), of map times image.

    With one set, the image has no axis of sets.
    """

    def __init__(self, maps: np.ndarray) -> None:
        self.maps, self._back = maps, maps.conj()
        sets = (len(maps),) * (len(maps) > 1)
        super().__init__((*sets, *maps.shape[2:]), maps.shape[1:])

    def _apply(self, x: Array) -> Array:
        maps = like(self.maps, x)
        if len(self.maps) == 1:
            return maps[0, ...] * x
        images = maps[0, ...] * x[0, ...]
        for k in range(1, len(self.maps)):
            images += maps[k, ...] * x[k, ...]
        return images

    def _adjoint(self, y: Array) -> Array:
        xp, back = namespace(y), like(self._back, y)
        images = [xp.sum(back[k, ...] * y, axis=0) for k in range(len(self.maps))]
        return xp.stack(images) if len(images) > 1 else images[0]

    @cached_property
    def _gram_range(self) -> tuple[float, float]:
        """Gershgorin's bounds on the eigenvalues of AᵀA."""
        gram = abs(np.einsum("sc...,tc...->st...", self._back, self.maps))
        sums = gram.sum(axis=1)
        return float((2 * np.einsum("ss...->s...", gram) - sums).min()), float(sums.max())

    @property
    def _even(self) -> bool:
        low, high = self._gram_range
        return high - low <= 1e-5 * high

    @property
    def normal(self) -> Operator:
        return Identity(self.in_shape, self._gram_range[1]) if self._even else super().normal

    @property
    def normal_bound(self) -> Operator | None:
        return None if self._even else Identity(self.in_shape, self._gram_range[1])

    @property
    def norm_bound(self) -> float:
        return self._gram_range[1] ** 0.5
