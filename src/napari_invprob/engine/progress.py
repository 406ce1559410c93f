"""What long work yields."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

PREPARING, CHOOSING, SOLVING = "Preparing", "Choosing λ", "Solving"
CALIBRATING, FINDING = "Measuring the camera and the spots", "Localizing"
RECOVERING = "Looking for a piecewise-flat image that fits exactly"
FINISHED = "Finished"
LEARNING = "Measuring the noise and the spots"


@dataclass(frozen=True)
class Progress:
    stage: str
    fraction: float = 0.0
    image: int = 0
    iteration: int = 0
    change: float = math.nan
    tol: float = 0.0


def each_as(progress: Progress, work: Generator[object, None, T]) -> Generator[Progress, None, T]:
    """Yield `progress` at each pause of `work`, and give its result."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value
        yield progress
