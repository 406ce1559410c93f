"""The ways to find the molecules of a frame, and the default one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.footage import Part
from napari_invprob.jobs.localization.group import LOOSEST, POSITION_VARIANCE
from napari_invprob.jobs.localization.instrument import Instrument
from napari_invprob.settings import Choice
from napari_invprob.steps import Steps

_BASE_PENALTY = 1.0  # With less, emitters too faint to matter would pile up.


class Found(NamedTuple):
    """What a frame holds, in counts and pixels."""

    emitters: np.ndarray
    """Rows of `group.FIELDS`."""
    background: np.ndarray


class Method(Choice):
    noun = "method"
    options: ClassVar[dict[str, type[Method]]] = {}

    @property
    def fineness(self) -> int | None:
        """How many times finer than the camera's its grid is, if it works on one."""
        return None

    @abstractmethod
    def finder(self, instrument: Instrument, kernel: np.ndarray | None) -> MoleculeFinder:
        """`kernel` is the PSF on its grid."""


class MoleculeFinder(ABC):
    """Finds the molecules of one frame at a time, in several threads at once."""

    def __init__(self, instrument: Instrument) -> None:
        self.instrument, self.prior = instrument, instrument.prior

    @abstractmethod
    def choose_lam(self, examples: Sequence[FrameFit]) -> Steps[float]:
        """`examples` are joint fits of a few frames."""

    @abstractmethod
    def find(self, part: Part, lam: float) -> Steps[Found]: ...


class OffGrid(Method):
    """Fits overlapping molecules jointly, anywhere between the pixels. It learns from the movie how
    bright one is, which tells two close ones from one bright one."""

    name = "auto"
    label = "Joint fit"

    def finder(self, instrument: Instrument, kernel: np.ndarray | None) -> MoleculeFinder:
        return _OffGridFinder(instrument)


class _OffGridFinder(MoleculeFinder):
    def choose_lam(self, examples: Sequence[FrameFit]) -> Steps[float]:
        yield
        return self.prior.lam - _BASE_PENALTY

    def find(self, part: Part, lam: float) -> Steps[Found]:
        fit = self.instrument.start(part)
        yield from fit.steps(self.prior._replace(lam=_BASE_PENALTY + lam))
        emitters = fit.molecules
        # The bound on an emitter's freedom steadies the fit, but tells nothing of its place.
        bound = emitters[:, POSITION_VARIANCE] / (LOOSEST * self.instrument.spot.width) ** 2
        emitters[:, POSITION_VARIANCE] /= np.maximum(1 - bound, 0.5)
        return Found(emitters, fit.field.background)
