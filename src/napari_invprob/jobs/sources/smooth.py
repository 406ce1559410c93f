"""Sources on a background that is smooth at their scale, such as stars on the sky."""

from dataclasses import dataclass

import numpy as np

from napari_invprob.estimation.background import smooth_surface, under_spots
from napari_invprob.jobs.sources.decomposition import Decomposition, Model, Pixels
from napari_invprob.jobs.sources.gauss_newton import SIGNIFICANCE


@dataclass(frozen=True)
class Smooth(Model):
    """In each plane the background is a surface, and only the noise imitates sources."""

    spacing: float
    """The distance between the knots of the surface."""

    def decompose(self, pixels: Pixels, background: np.ndarray | None = None) -> OnSurface:
        return OnSurface(pixels, self, background)

    @property
    def reach(self) -> float:
        return 2 * self.spacing


class OnSurface(Decomposition):
    def __init__(self, pixels: Pixels, model: Smooth, background: np.ndarray | None) -> None:
        super().__init__(pixels, model)
        self.spacing = model.spacing
        if background is None:
            arguments = self.shapes.narrowest, self.spacing, self.noise.variance
            background = np.stack([under_spots(plane, *arguments) for plane in pixels.values])
        self.background = self._first = background
        self.variance = self.noise.variance(background).astype(np.float32, copy=False)
        self._begin((self.image - background) * (pixels.weights > 0))

    def _update(self, least: float) -> None:
        fit = self.fit
        light = fit.render(fit.sources)
        rest = self.image - light
        self._censor(self.background + light)
        # Where there is a source, its fit has absorbed any error of the background.
        background_weights = fit.precision / (1 + fit.precision * (0.3 * light) ** 2)
        planes = zip(rest - self._first, background_weights, strict=True)
        self.background = self._first + np.stack([smooth_surface(*p, self.spacing) for p in planes])
        np.multiply(rest - self.background, self.pixels.weights > 0, out=fit.residual)

    def significance(self) -> np.ndarray:
        return self.fit.sources[:, SIGNIFICANCE]

    def under(self, light: np.ndarray) -> np.ndarray:
        return self.background
