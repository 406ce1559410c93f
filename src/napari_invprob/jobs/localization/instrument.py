"""What is known of a movie once it is calibrated, as plain data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.localization.backdrop import Backdrop
from napari_invprob.jobs.localization.background import Knots
from napari_invprob.jobs.localization.camera import Camera
from napari_invprob.jobs.localization.fit import Errors, Frame, FrameFit
from napari_invprob.jobs.localization.footage import Part
from napari_invprob.jobs.localization.group import Prior
from napari_invprob.jobs.localization.spot import Spot


class Givens(NamedTuple):
    """What the user knows. Lengths are in pixels."""

    camera: Callable[[NoiseLevel, Sequence[np.ndarray]], Camera]
    """Makes the camera from the noise of some tiles."""
    width: float | None = None
    spacing: float | None = None
    spot: Spot | None = None
    """A PSF that is to be used as it is."""
    learn_psf: bool = True
    learn_background: bool = True


@dataclass(frozen=True)
class Instrument:
    """Lengths are in pixels, and light is in counts."""

    camera: Camera
    spot: Spot
    prior: Prior
    knots: Knots
    backdrop: Backdrop = field(default_factory=Backdrop)
    errors: Errors = field(default_factory=Errors)
    learnt: bool = False
    """Whether the PSF has the shape of the movie's own molecules."""
    widening: float = 1.0
    """Noise can make a clump of emitters look wider than one, and never narrower, so a fit spreads
    them too far apart. `spot` is wider by this factor, its own standard error, to undo that."""
    smoothed: bool = False
    """Whether the frames were resampled or filtered. The camera's noise is then that at the scale
    of a spot."""

    def frame(self, part: Part) -> Frame:
        unit = np.float32(self.camera.unit)
        texture = self.backdrop.texture(part.frame, part.window)
        noise = self.camera.extra_variance(part.window)
        noise = self.backdrop.noise(part.window) if noise is None else noise
        error = self.backdrop.error(part.window)
        return Frame(
            self.camera.counts(self.camera.evened(part.data, part.window)),
            part.saturated,
            None if texture is None else texture / unit,
            None if noise is None else noise / unit**2,
            None if error is None else error / unit**2,
        )

    def start(self, part: Part) -> FrameFit:
        return FrameFit(self.frame(part), self.spot, self.errors, self.knots)
