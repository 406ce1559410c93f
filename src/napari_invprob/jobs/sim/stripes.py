"""The illumination of structured-illumination microscopy, and the bands that it mixes."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.settings import Settings

PASSED = 0.02
"""Below this share of the OTF's peak, a frequency counts as cut off."""


class Stripes(NamedTuple):
    """The stripes of one direction. In frame p, at the camera's pixel r, the light is

    brightness[p] · (1 + Σₘ Re(contrasts[m − 1] · exp(i m (2π wave · r + phases[p])))).
    """

    wave: tuple[float, float]
    """The frequency of the first order along Y and X, in cycles per camera pixel."""
    phases: tuple[float, ...]
    """The phase of each frame at the first pixel, in radians."""
    contrasts: tuple[complex, ...]
    """The contrast of each order: one for two beams, and two for three."""
    brightness: tuple[float, ...]
    """The brightness of each frame, relative to the mean of all directions."""

    def mixing(self) -> np.ndarray:
        """The share in each frame of the bands 0, +1, −1, +2 and −2, contrasts aside."""
        orders = [0, 1, -1, 2, -2][: 1 + 2 * len(self.contrasts)]
        return np.array(self.brightness)[:, None] * np.exp(1j * np.outer(self.phases, orders))

    def bands(self, frames: np.ndarray) -> np.ndarray:
        """The bands of `mixing`, from these frames or from their spectra."""
        return np.tensordot(np.linalg.pinv(self.mixing(), 1e-3).astype(np.complex64), frames, 1)

    def carrier(self, y: np.ndarray, x: np.ndarray, order: int = 1) -> np.ndarray:
        """exp(2πi · order · wave · r) on the grid of these rows and columns."""
        down, across = (
            np.exp(2j * np.pi * order * f * r).astype(np.complex64)
            for f, r in zip(self.wave, (y, x), strict=True)
        )
        return np.outer(down, across)

    def light(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The illumination of each frame, on the grid of these rows and columns."""
        light = np.ones((len(self.phases), y.size, x.size), np.float32)
        for order, contrast in enumerate(self.contrasts, 1):
            shifts = (contrast * np.exp(1j * order * np.array(self.phases))).astype(np.complex64)
            light += (shifts[:, None, None] * self.carrier(y, x, order)).real
        return light * np.array(self.brightness, np.float32)[:, None, None]

    def seen_from(self, pixel: np.ndarray) -> Stripes:
        """The same light, in an image whose first pixel is this one."""
        turn = 2 * np.pi * float(pixel @ self.wave)
        return self._replace(phases=tuple(float(phase + turn) for phase in self.phases))

    def mirrored(self) -> Stripes:
        """The same light, described by the opposite wave."""
        return self._replace(
            wave=(-self.wave[0], -self.wave[1]),
            phases=tuple(-phase for phase in self.phases),
            contrasts=tuple(contrast.conjugate() for contrast in self.contrasts),
        )


def transfer(kernel: np.ndarray, fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
    """The OTF of a PSF on half pixels, at these frequencies in cycles per camera pixel."""
    down, across = (
        np.exp(-1j * np.pi * np.outer(f, np.arange(n) - n // 2)).astype(np.complex64)
        for f, n in zip((fy, fx), kernel.shape, strict=True)
    )
    return down @ kernel @ across.T


def cutoff(kernel: np.ndarray) -> float:
    """The highest frequency that a PSF on half pixels passes, in cycles per camera pixel."""
    line = np.linspace(0, 1, 201)
    return float(line[np.argmax(abs(transfer(kernel, line[:1], line)[0]) < PASSED)]) or 1.0


class Direction(Settings):
    """The stripes of one direction, in the terms of a recipe."""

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
