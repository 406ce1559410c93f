"""The constraints that a recipe can name."""

import math
from typing import ClassVar

from napari_invprob import costs
from napari_invprob.costs.base import Objective
from napari_invprob.settings import Choice, setting


class Constraint(Choice):
    noun = "constraint"
    options: ClassVar[dict[str, type[Constraint]]] = {}

    def cost(self, offset: float) -> costs.Cost:
        """The constraint on an unknown that is the image less the camera's `offset`."""
        return costs.NonNegative()


class AutoConstraint(Constraint):
    """Non-negative, unless the solver takes no constraint."""

    name = "auto"
    label = "Automatic"


class Positive(Constraint):
    """There is no negative light: no pixel goes below the camera's offset."""

    name = "non-negative"
    label = "Non-negative"


class Range(Constraint):
    """Every pixel stays between two values."""

    name = "box"
    label = "Range"

    low: float | None = setting(None, "Lowest", "The least value.", unit="ADU", blank="the offset")
    high: float | None = setting(None, "Highest", "The greatest value.", unit="ADU", blank="none")

    def cost(self, offset: float) -> costs.Cost:
        low = offset if self.low is None else self.low
        box = costs.Box(low, math.inf if self.high is None else self.high)  # Checks their order.
        return costs.Box(box.low - offset, box.high - offset)


class Unconstrained(Constraint):
    """Any value is allowed."""

    name = "none"
    label = "None"

    def cost(self, offset: float) -> costs.Cost:
        return Objective(())


Constraint.register(AutoConstraint, Positive, Range, Unconstrained)
