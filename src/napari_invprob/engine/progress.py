"""What long work yields."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

from napari_invprob.jobs.base import CALIBRATING, Update
from napari_invprob.steps import Steps

PREPARING, FINISHED = "Preparing", "Finished"
_CALIBRATION = 0.4  # Its share of a progress bar.
_USUAL_PAUSES = 60


@dataclass(frozen=True)
class Progress:
    stage: str
    fraction: float = 0.0
    done: int = 0
    """How many blocks are finished; in a batch, how many files."""
    iteration: int = 0
    change: float = math.nan
    tol: float = 0.0
    staged: float | None = None
    """During a calibration, how far its present stage has come; 0 if that is not known."""


def calibrating[T](steps: Steps[T]) -> Steps[T]:
    """The same work, which yields the progress of the stage that it last named."""
    progress = Progress(CALIBRATING, staged=0.0)
    try:
        while True:
            if isinstance(update := next(steps), Update):
                progress = Progress(update.stage, staged=update.fraction)
            yield progress
    except StopIteration as end:
        return end.value
    finally:
        steps.close()


class Clock:
    """Tells the time left from the pace since the first sign of progress."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def seconds_left(self, fraction: float) -> float | None:
        if fraction and (self._first is None or fraction < self._first[1]):
            self._first = time.monotonic(), fraction
        if self._first is None or (gained := fraction - self._first[1]) < 0.005:
            return None
        return (time.monotonic() - self._first[0]) * (1 - fraction) / gained


class Meter:
    """One rising fraction through all the stages of a run, and the time that is left.

    How many stages a calibration has is not known beforehand, so each takes half of what is left
    of its share. One that does not tell how far it is moves on with its pauses.
    """

    def __init__(self) -> None:
        self.fraction, self.calibrating = 0.0, False
        self.seconds_left: float | None = None
        """Of the stage, while it is `calibrating`."""
        self._stage, self._pauses, self._stages, self._share = "", 0, 0, 0.0
        self._whole, self._of_stage = Clock(), Clock()

    def add(self, steps: Iterable[Progress]) -> None:
        for step in steps:
            self.calibrating = step.staged is not None
            if self.calibrating and step.stage != self._stage:
                self._stages, self._pauses, self._of_stage = self._stages + 1, 0, Clock()
            self._stage, self._pauses = step.stage, self._pauses + 1
            if self.calibrating and not step.fraction:
                staged = step.staged or self._pauses / (self._pauses + _USUAL_PAUSES)
                reached = _CALIBRATION * (1 - 0.5 ** (self._stages - 1) * (1 - staged / 2))
                self._share = max(self._share, reached)
            self.fraction = self._share + (1 - self._share) * step.fraction
            if step.staged is None:
                self.seconds_left = self._whole.seconds_left(step.fraction)
            else:
                self.seconds_left = self._of_stage.seconds_left(step.staged)
