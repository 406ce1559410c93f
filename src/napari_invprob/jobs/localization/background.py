"""The background of one frame: a smooth surface, plus what is left of the movie's texture."""

from typing import NamedTuple

import numpy as np

from napari_invprob.estimation.background import smooth_surface
from napari_invprob.jobs.localization.filters import Bins, smoothed

DARKEST = 0.02
"""Counts. The likelihood of a photon where no light is expected stays finite."""
_ROUGHNESS = 0.02  # Of a real background, at scales that the knots do not follow.
_SETTLED = 0.25  # The square of a change that is not worth another step, in variances of a bin.
_FADING_KNOTS = 3.0  # Times further apart than those of the surface.


class Knots(NamedTuple):
    """How freely the surface may bend."""

    spacing: float
    """In pixels."""
    textured: bool = False
    """Whether what is bright and wide is background, and no crowd of molecules."""


def surface_through(image: np.ndarray, weights: np.ndarray, spacing: float) -> np.ndarray:
    """A smooth fit that stays near the measured values, however far from them it has to reach."""
    if (measured := weights > 0).all():
        return smooth_surface(image, weights, spacing)
    if not measured.any():
        return np.ones_like(image)
    faint = np.float32(1e-4 * weights[measured].mean())
    image = np.where(
        measured, image, np.float32(np.average(image[measured], weights=weights[measured]))
    )
    return smooth_surface(image, np.where(measured, weights, faint), spacing)


class Background:
    """It fits in bins, which loses nothing of a smooth surface and spares most of the work."""

    def __init__(
        self, shape: tuple[int, ...], width: float, knots: Knots, texture: np.ndarray | None
    ) -> None:
        self.bins = Bins(shape, min(2.5 * width, knots.spacing / 2.5))
        self.spacing, self.textured = knots.spacing / self.bins.side, knots.textured
        self.texture = texture

    def under_spots(self, counts: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """A first guess: the level below which the frame dips no more than its noise would."""
        pixels = self.bins.sums(seen)
        share = 1 / np.maximum(pixels, 1e-9)
        image = self.bins.sums(counts * seen) * share
        texture = 0 * image if self.texture is None else self.bins.sums(self.texture * seen) * share
        start = np.quantile((image - texture)[pixels > 0], 0.3) if pixels.any() else 1
        self._surface, self._strength = np.full_like(image, start), np.ones_like(image)
        for step in range(7):
            level = np.maximum(self._surface + self._strength * texture, 0.3)
            noise = level * share + _ROUGHNESS**2 * np.minimum(level**2, 900 * level)
            noise += np.square(0.45**step * (level if self.textured else texture))
            weights = pixels / np.square(1 + np.square(np.maximum(image - level, 0)) / noise / 8)
            self._fit(image, texture, weights, weights / level, locally=step > 1)
            change = abs(np.maximum(self._surface + self._strength * texture, 0.3) - level)
            if step >= 4 * self.textured and np.mean(change**2 * pixels > _SETTLED * level) < 0.01:
                break
        return self._whole()

    def refit(self, rest: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The fit to what the emitters leave. `weights` are inverse variances."""
        totals = self.bins.sums(weights)
        share = 1 / np.maximum(totals, 1e-30)
        image = self.bins.sums(weights * rest) * share
        texture = (
            0 * image if self.texture is None else self.bins.sums(weights * self.texture) * share
        )
        self._fit(image, texture, totals, totals, locally=True)
        return self._whole()

    def _fit(
        self,
        image: np.ndarray,
        texture: np.ndarray,
        weights: np.ndarray,
        precision: np.ndarray,
        locally: bool,
    ) -> None:
        """Fit the texture's strength, over all and then perhaps by place, and then the surface."""
        if self.texture is not None and precision.any():
            residual = image - self._surface - self._strength * texture
            varying = texture - np.average(texture, weights=precision)
            change = np.sum(precision * varying * residual) / (np.sum(precision * varying**2) + 4)
            self._strength += change
            if locally:  # Only the detail tells the texture from the surface.
                detail = texture - smoothed(texture, precision, self.spacing / 2)
                residual -= change * varying
                residual -= smoothed(residual, precision, self.spacing / 2)
                powers = precision * detail**2 + 2
                changes = precision * detail * residual / powers
                self._strength += surface_through(changes, powers, _FADING_KNOTS * self.spacing)
            np.maximum(self._strength, 0, out=self._strength)
        self._surface = surface_through(image - self._strength * texture, weights, self.spacing)

    def _whole(self) -> np.ndarray:
        whole = self.bins.enlarged(self._surface)
        if self.texture is not None:
            whole += self.bins.enlarged(self._strength) * self.texture
        return np.maximum(whole, np.float32(DARKEST))
