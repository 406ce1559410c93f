"""Rules that end a run. Join them with `|` and `&`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol


class Status(Protocol):
    """What a rule may read of an iterate."""

    @property
    def count(self) -> int: ...
    @property
    def change(self) -> float: ...
    @property
    def seconds(self) -> float: ...


class StopRule(ABC):
    """A rule that ends a run. `a | b` stops when either would, and `a & b` when both would.

    >>> rule = SmallChange(1e-4) | TimeLimit(60)
    >>> rule.reason(Iterate(np.zeros(2), count=20, change=1e-5))
    'Converged in 20 iterations.'
    """

    @abstractmethod
    def reason(self, status: Status) -> str | None:
        """Why to stop here, or `None` to go on."""

    def __or__(self, other: StopRule) -> StopRule:
        return _Either(self, other)

    def __and__(self, other: StopRule) -> StopRule:
        return _Both(self, other)


@dataclass(frozen=True)
class MaxIterations(StopRule):
    """Stop after `limit` iterations.

    >>> FISTA().solve(LeastSquares(np.ones(2)) + L1(), stop=MaxIterations(5)).count
    5
    """

    limit: int

    def reason(self, status: Status) -> str | None:
        if status.count < self.limit:
            return None
        return f"Stopped at the limit of {self.limit} iterations; raise it to go further."


@dataclass(frozen=True)
class SmallChange(StopRule):
    """Stop when an iteration changes the estimate by less than `tol` of its contrast.

    >>> SmallChange(1e-3).reason(Iterate(np.zeros(2), count=20, change=1e-4))
    'Converged in 20 iterations.'
    """

    tol: float

    def reason(self, status: Status) -> str | None:
        # The first steps of a splitting method can be small while its dual variables build up.
        if status.count < 3 or not status.change < self.tol:
            return None
        return f"Converged in {status.count} iterations."


@dataclass(frozen=True)
class TimeLimit(StopRule):
    """Stop once the solver has worked for so many `seconds`.

    >>> TimeLimit(5).reason(Iterate(np.zeros(2), seconds=6))
    'Stopped at the limit of 5 s; raise it to go further.'
    """

    seconds: float

    def reason(self, status: Status) -> str | None:
        if status.seconds < self.seconds:
            return None
        return f"Stopped at the limit of {self.seconds:g} s; raise it to go further."


@dataclass(frozen=True)
class _Either(StopRule):
    first: StopRule
    second: StopRule

    def reason(self, status: Status) -> str | None:
        return self.first.reason(status) or self.second.reason(status)


@dataclass(frozen=True)
class _Both(StopRule):
    first: StopRule
    second: StopRule

    def reason(self, status: Status) -> str | None:
        first, second = self.first.reason(status), self.second.reason(status)
        return f"{first} {second}" if first and second else None
