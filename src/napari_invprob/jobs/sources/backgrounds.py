"""The two kinds of background: a smooth one such as the sky, and a textured one such as a cell.

A background with edges, fibres and lumps is far stronger at coarse scales than at the scale of a
spot. So the spots are fitted behind a high-pass filter, which makes it about white, and there it
counts as noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.estimation.background import Background, Knots, smooth_surface
from napari_invprob.estimation.filters import LocalMean, blur
from napari_invprob.estimation.peaks import nearest, peaks
from napari_invprob.jobs.sources import network
from napari_invprob.jobs.sources.decomposition import (
    Decomposition,
    Model,
    Pixels,
    noise_equivalent_area,
)
from napari_invprob.jobs.sources.features import Peaks, describe, neighbours
from napari_invprob.jobs.sources.gauss_newton import (
    DEPTH,
    EXPECTED_SCALE,
    FLUX,
    PLACE,
    SCALE,
    SIGNIFICANCE,
)
from napari_invprob.jobs.sources.network import Census
from napari_invprob.jobs.sources.threshold import LEAST

# In widths of a spot: the σ of the high-pass filter, of the smoothing before the image is read
# around a peak, and of the window in which the texture is measured. The network is trained to them.
_HIGH_PASS, _SMOOTHING, _WINDOW = 1.3, 0.5, 5.0
_FINEST = 1.1  # Pixels: the least width that those go by.
_LARGE = 3  # The first kernel of a well whose spots count as large.
SPREAD = 0.1
"""How far the logarithm of a spot's width strays from the typical one, on a texture."""
_BOLD = np.float32(0.2)
"""The share of the texture's variance that the fit allows for. Among crowded spots the rest is
that of the spots that are not fitted yet."""


@dataclass(frozen=True)
class Smooth(Model["OnSurface"]):
    """In each plane the background is a surface, and only the noise imitates sources."""

    spacing: float
    """The distance between the knots of the surface."""
    unevenness: tuple[float, ...] = ()
    """Of the membrane of a well, which has blotches of all sizes: the deviation of its `bands` at
    the width of each kernel. A source has to stand out of that too."""

    def decompose(self, pixels: Pixels, background: np.ndarray | None = None) -> OnSurface:
        return OnSurface(pixels, self, background)

    @property
    def reach(self) -> float:
        return 2 * self.spacing


class OnSurface(Decomposition):
    def __init__(self, pixels: Pixels, model: Smooth, background: np.ndarray | None) -> None:
        super().__init__(pixels, model)
        self.spacing, self.unevenness = model.spacing, model.unevenness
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

    def start(self, sources: np.ndarray) -> None:
        """On a membrane, a large spot starts whole from its peak across place and scale. The maps
        reach those last, and would leave them to be patched with small ones."""
        widths, template = self.shapes.widths, self.shapes.templates[0]
        bands = np.array([*self.bands()] if self.unevenness else [])
        for k in range(_LARGE, len(bands)):
            at = peaks(bands[k] * (self.pixels.weights > 0), 2 * LEAST * self.unevenness[k])
            at = at[bands[k - 1 : k + 2, *at.T].argmax(axis=0) == 1]
            seeds = np.zeros((len(at), sources.shape[1]))
            seeds[:, [SCALE, EXPECTED_SCALE]], seeds[:, PLACE] = widths[k] / template.width, at
            # The band keeps about a third of the height of a Gaussian of its width.
            seeds[:, FLUX] = 3 * bands[k][*at.T] * 2 * np.pi * widths[k] ** 2
            apart = KDTree(at).query(sources[:, PLACE])[0] > widths[k]
            small = sources[:, SCALE] * template.width < widths[k] / 3
            sources = np.vstack([seeds, sources[apart | small]])
        super().start(sources)

    def bands(self) -> Iterator[np.ndarray]:
        """For each kernel, the difference of Gaussians at its width, of the image less the sources
        that are clearly narrower."""
        measured = np.sign(self.pixels.weights)
        for width in self.shapes.widths:
            rest = self.image - self.fit.render(self.fit.sources[self.fit.widths < width / 2])
            smooth = LocalMean(measured, 0.8 * width)(rest - self._first)
            yield smooth - LocalMean(measured, 1.5 * width)(smooth)

    def significance(self) -> np.ndarray:
        sources = self.fit.sources
        if not self.unevenness:
            return sources[:, SIGNIFICANCE]
        at, widths = nearest(sources[:, PLACE], self.image.shape), np.array(self.shapes.widths)
        bands = zip(self.bands(), self.unevenness, strict=True)
        scores = np.array([band[at] / deviation for band, deviation in bands])
        near = abs(np.log(self.fit.widths.clip(widths.min(), widths.max()) / widths[:, None])) < 0.5
        return np.minimum(sources[:, SIGNIFICANCE], scores.max(axis=0, where=near, initial=0))

    def under(self, light: np.ndarray) -> np.ndarray:
        return self.background


@dataclass(frozen=True)
class Textured(Model["OnTexture"]):
    """The background is the local mean of what the spots leave, and its texture imitates them."""

    texture: float = 0.0
    """The deviation that the texture gives the flux of a spot, where spots usually lie. Without a
    `census`, as in a calibration of release 0.2.0, it is the least that is assumed anywhere."""
    census: Census | None = None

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


class OnTexture(Decomposition):
    """All that it assumes of the texture is measured around each place."""

    def __init__(self, pixels: Pixels, model: Textured) -> None:
        super().__init__(pixels, model)
        self.model, self._measured = model, np.sign(pixels.weights)
        self._footprint = noise_equivalent_area(self.width, self.depth, model.high_pass)
        self._mean = LocalMean(self._measured, model.high_pass)
        self._window = LocalMean(self._measured, _WINDOW * model.scale, 1.5 * self.depth)
        self.background = self._mean(self.image)
        self._white = self.noise.variance(self.background).astype(np.float32, copy=False)
        residual = (self.image - self.background) * self._measured
        # Before spots are fitted, only the troughs tell of the texture. They hold half its energy.
        self._troughs = 2 * self._energy(np.minimum(self._response(residual), 0))
        self._left = self._troughs
        self.variance = np.maximum(_BOLD * self._left, self._white)
        self._begin(residual, model.high_pass)

    def _response(self, residual: np.ndarray) -> np.ndarray:
        response = blur(residual, self.width, self.depth)
        response -= self._mean(response)
        return response

    def _energy(self, response: np.ndarray) -> np.ndarray:
        """The variance of the white noise that gives a matched filter as much as it has here."""
        return np.float32(self._footprint) * self._window(response**2)

    def _update(self, least: float) -> None:
        fit = self.fit
        model: np.ndarray | float = 0.0
        if (saturated := self.pixels.saturated) is not None:
            light = fit.render(fit.sources)
            model = self.under(light) + light
            rise = np.where(saturated, np.maximum(model, self.pixels.values) - self.image, 0)
            self.image += rise
            fit.residual += rise - self._mean(rise)
        self._left = self._energy(self._response(fit.residual))
        self.variance = np.maximum(_BOLD * self._left, self._white)
        self._censor(model)

    def _deviations(self, variance: np.ndarray) -> np.ndarray:
        """What white noise of this variance gives the height of each source."""
        at = nearest(self.fit.sources[:, PLACE], self.image.shape)
        weights = np.where(self.pixels.weights[at] > 0, self.pixels.weights[at], 1)
        return np.sqrt(self._footprint * variance[at] / weights) / self.area

    @property
    def area(self) -> float:
        """The flux of a Gaussian spot over its height."""
        return 2 * np.pi * self.width**2 * max((2 * np.pi) ** 0.5 * self.depth, 1)

    def peaks(self) -> Peaks:
        """The sources as the network sees them."""
        sources, shape, volume = self.fit.sources, np.array(self.image.shape), bool(self.depth)
        places, wider = sources[:, PLACE], sources[:, SCALE] / sources[:, EXPECTED_SCALE]
        deeper = sources[:, DEPTH] / self.depth if volume else np.ones(len(sources))
        # A narrower source is higher for the same contrast.
        heights = self.fit.heights * wider * np.sqrt(deeper)
        widths = np.maximum(self.fit.widths / wider, _FINEST / 1.5)
        sizes = np.column_stack([np.full(len(sources), self.depth), widths, widths])
        smooth = LocalMean(self._measured, _SMOOTHING * self.model.scale, _SMOOTHING * self.depth)
        stretch = np.linalg.cholesky(self.shapes.templates[0].covariance)
        # Far from all measured pixels the smoothed image is zero, which is no level of the data.
        level = np.float32(np.median(self.background.ravel()[::17]))
        images = smooth(self.image - level), smooth(self.fit.residual)
        scaled = places / [self.depth or 1, self.width, self.width]
        variances = [np.maximum(one, self._white) for one in (self._left, 0, self._troughs)]
        deviations = np.array([self._deviations(one) for one in variances])
        contrasts = heights / deviations
        inside = np.minimum(places, shape - 1 - places) / np.maximum(sizes, 1e-9)
        saturated, at = self.pixels.saturated, nearest(places, self.image.shape)
        features = [
            4 * np.log(wider),
            describe(*images, places, sizes, heights, stretch),
            neighbours(scaled, heights),
            np.log(contrasts.T.clip(max=100)),
            *(4 * np.log(deeper), np.log(widths), np.full(len(sources), volume)),
            *(volume * (3 - inside[:, 0].clip(0, 3)), 1 - inside[:, 1:].min(1).clip(0, 4) / 4),
            np.zeros(len(sources)) if saturated is None else saturated[at],
        ]
        table = np.column_stack(features).astype(np.float32)
        return Peaks(scaled, heights, contrasts[0], deviations[2], table)

    def significance(self) -> np.ndarray:
        return self.judged()[0]

    def judged(self) -> tuple[np.ndarray, np.ndarray]:
        peaks = self.peaks()
        looks = network.probability(found := network.alone(peaks))
        if self.model.census:
            found = self.model.census.significance(peaks)
        elif self.model.texture:
            found = np.minimum(found, self.area * peaks.heights / self.model.texture)
        return found, looks

    def under(self, light: np.ndarray) -> np.ndarray:
        return self.model.under(self.pixels, light)
