"""Constraints, as costs that are zero where they hold and infinite elsewhere."""

import math

from napari_invprob.arrays import Array, like, namespace
from napari_invprob.costs.base import Cost
from napari_invprob.errors import InputError


class Box(Cost):
    """low ≤ x ≤ high, everywhere."""

    proximable = True

    def __init__(self, low: float = -math.inf, high: float = math.inf) -> None:
        if not low <= high:
            raise InputError(f"The lower bound {low:g} is above the upper bound {high:g}.")
        self.low, self.high = float(low), float(high)

    def __call__(self, x: Array) -> float:
        inside = (x >= like(self.low, x)) & (x <= like(self.high, x))
        return 0.0 if namespace(x).all(inside) else math.inf

    def prox(self, x: Array, step: float = 1.0) -> Array:
        return namespace(x).clip(x, self.low, self.high)


class NonNegative(Box):
    """x ≥ 0, everywhere."""

    def __init__(self) -> None:
        super().__init__(low=0.0)
