"""The stripes of one direction, in the terms of a recipe."""

import cmath
import math

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.jobs.sim.stripes import Stripes
from napari_invprob.settings import Settings


class Direction(Settings):
    period: float
    """The period of the finest order, in nm."""
    angle: float
    """The direction across the stripes, in degrees from X towards Y."""
    phases: tuple[float, ...]
    """The phase of the first order in each frame, in degrees at the first pixel."""
    contrast: tuple[float, ...]
    """The contrast of each order."""
    lag: float = 0.0
    """The phase of a second order, less twice that of the first, in degrees."""
    brightness: tuple[float, ...]
    """The relative brightness of each frame."""

    def model_post_init(self, context: object) -> None:
        fits = len(self.brightness) == len(self.phases) > 2 * len(self.contrast) > 0
        if not fits or len(self.contrast) > 2 or min(self.period, *self.brightness) <= 0:
            raise InputError(
                "Stripes need a positive period, one or two contrasts, and a phase and a positive"
                " brightness for each of three or five frames, or more."
            )

    @classmethod
    def of(cls, stripes: Stripes, pixel_nm: float) -> Direction:
        return cls(
            period=round(pixel_nm / math.hypot(*stripes.wave) / len(stripes.contrasts), 5),
            angle=round(math.degrees(math.atan2(*stripes.wave)), 5),
            phases=np.round(np.rad2deg(stripes.phases) % 360, 2).tolist(),
            contrast=np.round(np.abs(stripes.contrasts), 4).tolist(),
            lag=round(math.degrees(cmath.phase(stripes.contrasts[-1])), 2) + 0.0,
            brightness=np.round(stripes.brightness, 4).tolist(),
        )

    def stripes(self, pixel_nm: float) -> Stripes:
        wave = cmath.rect(pixel_nm / self.period / len(self.contrast), math.radians(self.angle))
        lags = (0.0, math.radians(self.lag))
        contrasts = tuple(map(cmath.rect, self.contrast, lags))
        phases = tuple(map(math.radians, self.phases))
        return Stripes((wave.imag, wave.real), phases, contrasts, self.brightness)

    def __str__(self) -> str:
        phases = ", ".join(f"{phase:.0f}°" for phase in self.phases)
        contrast = " and ".join(f"{one:.2f}" for one in self.contrast)
        return (
            f"{self.period:.1f} nm at {self.angle:.1f}°, phases {phases}, contrast {contrast},"
            f" brightness {np.mean(self.brightness):.2f}"
        )
