"""The two kinds of background: a smooth one such as the sky, and a textured one such as a cell.

A background with edges, fibres and lumps is far stronger at coarse scales than at the scale of a
spot. So the spots are fitted behind a high-pass filter, which makes it about white, and there it
counts as noise.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_invprob.estimation.background import Background, Knots, smooth_surface
from napari_invprob.estimation.filters import LocalMean, blur, gaussian_taps
from napari_invprob.estimation.peaks import curvatures, nearest, peaks
from napari_invprob.jobs.sources.decomposition import (
    Decomposition,
    Model,
    Pixels,
    noise_equivalent_area,
)
from napari_invprob.jobs.sources.gauss_newton import (
    EXPECTED_SCALE,
    FLUX,
    PLACE,
    SCALE,
    SIGNIFICANCE,
)

# In widths of a spot: the σ of the high-pass filter, of the smoothing before a curvature is taken,
# and of the window in which the texture is measured.
_HIGH_PASS, _SMOOTHING, _WINDOW = 1.3, 0.8, 5.0
_FINEST = 1.1  # Pixels: the least width that those go by.
_RIDGE = 0.4  # The share of a spot's curvature that has to show in every direction.
_ELONGATION = 0.45  # The share of the difference of its two curvatures that counts against a spot.
_FALL = 0.75  # The share of a spot's fall along Z that has to show.
_LOCAL = 0.4  # The share of the texture's variance that follows the roughness around a spot.


@dataclass(frozen=True)
class Smooth(Model["OnSurface"]):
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
            surface = Background(self.image.shape[1:], self.shapes.narrowest, Knots(self.spacing))
            planes = zip(self.image, pixels.weights > 0, strict=True)
            background = np.stack([surface.under_spots(*p, self.noise.variance) for p in planes])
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


@dataclass(frozen=True)
class Textured(Model["OnTexture"]):
    """The background is the local mean of what the spots leave, and its texture imitates them."""

    texture: float = 0.0
    """The deviation that the texture gives the flux of a spot, where spots usually lie. It is the
    least that is assumed anywhere, so that the faint peaks of a quiet place count for little."""

    roughness: float | None = None
    """The deviation of a flux by what the fit leaves around it, at the same places. Where it leaves
    more or less than that, the `texture` is taken to be stronger or weaker."""

    def decompose(self, pixels: Pixels, background: np.ndarray | None = None) -> OnTexture:
        return OnTexture(pixels, self)

    @property
    def scale(self) -> float:
        """The σ at which the texture is judged: that of the spots, unless they are undersampled."""
        return max(self.shapes.width, _FINEST)

    @property
    def high_pass(self) -> float:
        return _HIGH_PASS * max(*self.shapes.widths, self.scale)

    @property
    def reach(self) -> float:
        return 3 * _WINDOW * self.scale

    def under(self, pixels: Pixels, light: np.ndarray) -> np.ndarray:
        """The background, if `light` is the image of the spots."""
        usable = pixels.weights > 0
        usable &= pixels.saturated is None or ~pixels.saturated
        rest = np.where(usable, pixels.values - light, np.float32(0))
        return LocalMean(usable.astype(np.float32), 1.5 * self.high_pass)(rest)

    def smoothed(self, image: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """The image as its curvature is taken."""
        return LocalMean(measured, _SMOOTHING * self.scale, _SMOOTHING * self.shapes.depth)(image)

    def curvatures(self, smoothed: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean curvature at each place, as the flux of a spot that has it; and half the
        difference of the two principal curvatures, which is zero for a spot. In a volume, that
        also has what is drawn out along Z."""
        shape, unit = self._curvature_of_a_spot
        mean, difference = curvatures(smoothed, places, shape)
        if self.shapes.depth:
            difference = difference + self._along_z(smoothed, places, mean)
        return mean / unit, difference / unit

    def _along_z(self, smoothed: np.ndarray, places: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """How much of the `mean` curvature lasts through more planes than that of a spot does."""
        depth, shape = self.shapes.depth * math.hypot(1, _SMOOTHING), self._curvature_of_a_spot[0]
        step, fall, expected = max(round(1.4 * depth), 1), mean.copy(), np.ones(len(places))
        for way in (-step, step):
            beside = places.copy()
            beside[:, 0] = np.clip(places[:, 0] + way, 0, len(smoothed) - 1)
            fall -= curvatures(smoothed, beside, shape)[0] / 2
            expected -= np.exp(-0.5 * ((beside - places)[:, 0] / depth) ** 2) / 2
        return 2 * np.maximum(_FALL * expected * mean - fall, 0)

    @cached_property
    def _curvature_of_a_spot(self) -> tuple[np.ndarray, float]:
        """The covariance of the smoothed image of a spot of flux one, and its mean curvature."""
        shapes, template = self.shapes, self.shapes.templates[0]
        plane = np.pad(template.kernel(shapes.width / template.width), 4)
        spot = gaussian_taps(shapes.depth)[:, None, None] * plane
        spot = blur(spot, _SMOOTHING * self.scale, _SMOOTHING * shapes.depth)
        shape = (template.covariance + _SMOOTHING**2 * np.eye(2)) / (1 + _SMOOTHING**2)
        centre = np.array([spot.shape]) // 2 + [0, 0.25, 0.25]
        return shape, float(curvatures(spot, centre, shape)[0][0])

    def peaks(self, pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
        """The flux that each peak of the Laplacian of Gaussian would have as a spot, less what its
        elongation accounts for; and the deviation of that, as the troughs around it show it."""
        measured, shapes = np.sign(pixels.weights), self.shapes
        smoothed = self.smoothed(np.nan_to_num(pixels.values), measured)
        band = ndimage.laplace(smoothed, mode="nearest", axes=(1, 2))
        band *= -measured / np.float32(2 * self._curvature_of_a_spot[1])
        at = peaks(band, 0.0)
        window = LocalMean(measured, _WINDOW * self.scale, 1.5 * shapes.depth)
        deviations = np.sqrt(2 * window(np.minimum(band, 0) ** 2)[*at.T])
        at, deviations = (rows[band[*at.T] > 0.5 * deviations] for rows in (at, deviations))
        mean, difference = self.curvatures(smoothed, at)
        return _less_elongation(mean, difference), deviations


def _less_elongation(flux: np.ndarray, difference: np.ndarray) -> np.ndarray:
    return flux - _ELONGATION * np.minimum(difference, flux)


class OnTexture(Decomposition):
    def __init__(self, pixels: Pixels, model: Textured) -> None:
        super().__init__(pixels, model)
        self.model, measured = model, np.sign(pixels.weights)
        self._footprint = noise_equivalent_area(self.width, self.depth, model.high_pass)
        self._mean = LocalMean(measured, model.high_pass)
        self._window = LocalMean(measured, _WINDOW * model.scale, 1.5 * self.depth)
        self._smoothed = model.smoothed(self.image, measured)
        self.background = self._mean(self.image)
        self._white = self.noise.variance(self.background).astype(np.float32, copy=False)
        self._usual = np.float32(model.texture**2 / self._footprint)
        self._local, self.variance = self._white, np.maximum(self._white, self._usual)
        self._begin((self.image - self.background) * measured, model.high_pass)

    def _update(self, least: float) -> None:
        fit = self.fit
        mean, difference = self.model.curvatures(self._smoothed, fit.sources[:, PLACE])
        # A row of spots can imitate a fibre or an edge, but along those the image is not curved.
        height = np.minimum(self._heights(), (mean - difference) / _RIDGE)
        fit.remove((height < least * self._deviations()) & ~self._clipped())
        model: np.ndarray | float = 0.0
        if (saturated := self.pixels.saturated) is not None:
            light = fit.render(fit.sources)
            model = self.under(light) + light
            rise = np.where(saturated, np.maximum(model, self.pixels.values) - self.image, 0)
            self.image += rise
            fit.residual += rise - self._mean(rise)
        response = blur(fit.residual, self.width, self.depth)
        response -= self._mean(response)
        self._local = np.maximum(self._footprint * self._window(response**2), self._white)
        self.variance = np.maximum(self._local, 0.3 * self._usual)
        self._censor(model)

    def _clipped(self) -> np.ndarray:
        """Which sources have a flat top, by saturation."""
        if (saturated := self.pixels.saturated) is None:
            return np.zeros(len(self.fit.sources), bool)
        return saturated[nearest(self.fit.sources[:, PLACE], saturated.shape)]

    def _heights(self) -> np.ndarray:
        """The flux that each source would be given at the expected width."""
        sources = self.fit.sources
        return sources[:, FLUX] * sources[:, EXPECTED_SCALE] / sources[:, SCALE]

    def roughness(self) -> np.ndarray:
        """The deviation of each source's flux, by what the fit leaves around it."""
        at = nearest(self.fit.sources[:, PLACE], self.image.shape)
        weights = np.where(self.pixels.weights[at] > 0, self.pixels.weights[at], 1)
        return np.sqrt(self._footprint * self._local[at] / weights)

    def _deviations(self) -> np.ndarray:
        """How much flux the background typically gives a spot at the place of each source."""
        local, usual = self.roughness(), self.model.roughness
        relative = (1 - _LOCAL + _LOCAL * (local / usual) ** 2) ** 0.5 if usual else 1.0
        return np.maximum(local, self.model.texture * relative)

    def elongation(self) -> np.ndarray:
        """Half the difference of each source's two curvatures, over what its flux gives both."""
        difference = self.model.curvatures(self._smoothed, self.fit.sources[:, PLACE])[1]
        return difference / self._heights()

    def significance(self) -> np.ndarray:
        heights = self._heights()
        return _less_elongation(heights, heights * self.elongation()) / self._deviations()

    def under(self, light: np.ndarray) -> np.ndarray:
        return self.model.under(self.pixels, light)
