"""A volume as sources, a background and noise, each fitted in turn to what the others leave.

A source is a row of `FIELDS` numbers. Its image is a template in each plane times a Gaussian across
the planes. Sources are fitted one after another, without the shrinkage of the maps.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.compute import GRAIN, parallel_map
from napari_invprob.estimation.filters import blur
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.peaks import nearest, peaks
from napari_invprob.estimation.robust import deviation
from napari_invprob.jobs.sources import gauss_newton
from napari_invprob.jobs.sources.gauss_newton import (
    DEPTH,
    EXPECTED_SCALE,
    FLUX,
    PLACE,
    SCALE,
    TEMPLATE,
    Canvas,
)
from napari_invprob.jobs.sources.kernels import Shapes
from napari_invprob.parallel import side_by_side
from napari_invprob.steps import Steps

_AT_ONCE = 4000


class Refit:
    """Sources, and the `residual` that they leave of a volume without its background.

    `noise` is the least deviation of a pixel. With `high_pass`, the volume is less its own blur by
    a Gaussian of that σ, and so are the sources that are fitted to it.
    """

    def __init__(
        self,
        residual: np.ndarray,
        precision: np.ndarray,
        shapes: Shapes,
        noise: float,
        high_pass: float | None = None,
    ) -> None:
        templates, depth, self.high_pass = shapes.templates, shapes.depth, high_pass
        scalars = shapes.spread, depth, noise
        self.canvas = self._plain = Canvas.of(residual, precision, templates, *scalars)
        if high_pass:
            filtered = [one.high_passed(high_pass / (shapes.typical or 1)) for one in templates]
            self.canvas = Canvas.of(residual, precision, filtered, *scalars)
        self.sources = np.zeros((0, gauss_newton.FIELDS))
        self.residual, self.precision, self.depth = residual, precision, depth
        self._widths = np.array([template.width for template in templates])
        self._tops = np.array([template.table.max() for template in templates])

    @property
    def widths(self) -> np.ndarray:
        """The σ of each source in its plane, the pixel's included."""
        return self.sources[:, SCALE] * self._widths[self.sources[:, TEMPLATE].astype(int)]

    @property
    def heights(self) -> np.ndarray:
        """The value of each source at its centre."""
        sources = self.sources
        planes = np.where(sources[:, DEPTH] > 0, (2 * np.pi) ** 0.5 * sources[:, DEPTH], 1)
        tops = self._tops[sources[:, TEMPLATE].astype(int)]
        return sources[:, FLUX] * tops / sources[:, SCALE] ** 2 / planes

    def add(self, sources: np.ndarray) -> None:
        """Take new sources off the residual."""
        sources = np.array(sources, order="C")
        gauss_newton.start_all(self.canvas, sources)
        self.sources = np.concatenate([self.sources, sources])

    def remove(self, rows: np.ndarray) -> None:
        """Put the light of the sources that a mask marks back into the residual."""
        gauss_newton.draw_all(self.canvas, self.sources[rows], -1.0)
        self.sources = self.sources[~rows]

    def render(self, sources: np.ndarray) -> np.ndarray:
        """The image of some of the sources."""
        return _rendered(self._plain._replace(residual=np.zeros_like(self.residual)), sources)

    def refine(self, sweeps: int, least: float) -> Steps[None]:
        """Drop the sources whose significance is under a bar that rises to `least`."""
        for sweep in range(sweeps):
            bar, everyone = least * (sweep + 1) / sweeps, sweep in (0, sweeps - 1)
            for start in range(0, len(self.sources), _AT_ONCE):
                part = self.sources[start : start + _AT_ONCE]
                gauss_newton.refine_all(self.canvas, part, bar, everyone)
                yield
            self.sources = self.sources[self.sources[:, FLUX] > 0]

    def keep(self, rows: np.ndarray) -> None:
        """Fit these sources once more, without the others."""
        self.remove(~rows)
        for sweep in range(4):
            gauss_newton.refine_all(self.canvas, self.sources, -np.inf, not sweep)

    def look_again(self, like: np.ndarray, least: float) -> None:
        """Start a source `like` this one at each significant peak of the residual. Those of a blend
        show only once their neighbours are fitted."""
        width, depth = like[SCALE] * self._widths[int(like[TEMPLATE])], like[DEPTH]
        gradient = blur(self.precision * self.residual, width, depth)
        if self.high_pass:
            gradient -= blur(gradient, self.high_pass)
        curvature = blur(self.precision, width / 2**0.5, depth / 2**0.5)
        curvature /= np.float32(noise_equivalent_area(width, depth, self.high_pass))
        curvature += np.float32(1e-30)
        at = peaks(gradient / np.sqrt(curvature) * (self.precision > 0), least)
        new = np.tile(like, (len(at), 1))
        new[:, PLACE], new[:, FLUX] = at, gradient[*at.T] / curvature[*at.T]
        self.add(new)

    def merge(self, least: float) -> None:
        """Make one of two neighbours, unless the second improves the fit by `least` deviations."""
        if not len(self.sources):
            return
        widths = self.widths
        places = self.sources[:, PLACE] * [np.median(widths) / (self.depth or 1), 1, 1]
        couples = KDTree(places).query_pairs(3.6 * widths.max(), output_type="ndarray")
        apart = np.linalg.norm(np.subtract(*places[couples.T]), axis=1) / widths[couples].sum(
            axis=1
        )
        couples = couples[np.argsort(apart)[: np.count_nonzero(apart < 1.8)]]
        gauss_newton.merge_all(self.canvas, self.sources, couples, least**2)
        self.sources = self.sources[self.sources[:, FLUX] > 0]


def render(sources: np.ndarray, shapes: Shapes, shape: tuple[int, ...], noise: float) -> np.ndarray:
    """The image of sources, without those parts of their wings that are lost in the `noise`."""
    blank = np.zeros(shape, np.float32)
    canvas = Canvas.of(blank, blank, shapes.templates, shapes.spread, shapes.depth, noise)
    return _rendered(canvas, sources)


def _rendered(canvas: Canvas, sources: np.ndarray) -> np.ndarray:
    gauss_newton.start_all(canvas, sources.copy())
    return np.subtract(0, canvas.residual, out=canvas.residual)


def noise_equivalent_area(width: float, depth: float, high_pass: float | None = None) -> float:
    """The variance of the flux of a Gaussian of these σ, in white noise of variance one."""
    own, wide = width**2, (high_pass or np.inf) ** 2
    passed = 1 - 4 * own / (2 * own + wide) + own / (own + wide)
    return 4 * np.pi * own * max(2 * np.pi**0.5 * depth, 1.0) / passed


class Pixels(NamedTuple):
    """A volume to find sources in. A plane is a volume of depth one."""

    values: np.ndarray
    """The data, with NaN where they are unmeasured."""
    weights: np.ndarray
    """The factors on the inverse variances, which are 0 where the data are unmeasured."""
    saturated: np.ndarray | None = None
    """Where the light was at least as much as the value."""

    @classmethod
    def of(
        cls,
        data: np.ndarray,
        weights: np.ndarray | None = None,
        saturated: np.ndarray | None = None,
    ) -> Pixels:
        """A plane or a volume, whose `weights` are the paper's and so get squared."""
        shape = (-1, *data.shape[-2:])
        squares = np.isfinite(data) * (np.float32(1) if weights is None else weights**2)
        squares = squares.astype(np.float32, copy=False).reshape(shape)
        values = np.where(squares > 0, data.reshape(shape), np.nan).astype(np.float32, copy=False)
        clipped = None if saturated is None else saturated.reshape(shape) & (squares > 0)
        return cls(values, squares, clipped if clipped is not None and clipped.any() else None)


@dataclass(frozen=True)
class Model[D: Decomposition](ABC):
    """What is assumed of the sources, the noise and the background of an image."""

    shapes: Shapes
    noise: NoiseLevel

    @abstractmethod
    def decompose(self, pixels: Pixels, background: np.ndarray | None = None) -> D:
        """The image with no sources yet. A guess of the `background` may save finding one."""

    def trial(
        self, tiles: Sequence[Pixels], rounds: int, least: float, split: float
    ) -> Steps[list[D]]:
        """The tiles as they are fitted from their peaks, which is quicker than from the maps."""

        def fitted(tile: Pixels) -> Steps[D]:
            part = self.decompose(tile)
            part.start_at_peaks(least)
            yield from part.alternate(rounds, least, split)
            return part

        return (yield from side_by_side([*map(fitted, tiles)]))

    @property
    @abstractmethod
    def reach(self) -> float:
        """Over how many pixels the background ties a source to the rest of its plane."""


def for_each[T, R](function: Callable[[T], R], tiles: Sequence[T]) -> list[R]:
    """`map` over the tiles of a calibration, each of which is worth a thread."""
    return parallel_map(function, tiles, GRAIN * len(tiles))


class Decomposition(ABC):
    """The sources of `fit` on a `background`."""

    fit: Refit
    background: np.ndarray
    variance: np.ndarray
    """The variance of each pixel without the sources' light."""

    def __init__(self, pixels: Pixels, model: Model) -> None:
        self.pixels, self.shapes, self.noise = pixels, model.shapes, model.noise
        self.image = np.where(pixels.weights > 0, pixels.values, np.float32(0))
        self.width, self.depth = self.shapes.width, self.shapes.depth

    def _begin(self, residual: np.ndarray, high_pass: float | None = None) -> None:
        shapes = self.shapes
        self._lit = np.maximum(blur(residual, 0.6 * shapes.narrowest, 0.6 * self.depth), 0)
        self._lit *= np.float32(self.noise.gain) + np.float32(shapes.error**2) * self._lit
        self.fit = Refit(residual, self._precision(), shapes, self.noise.read, high_pass)

    def _precision(self) -> np.ndarray:
        """The inverse variance of each pixel around a model that is off by a share of the light."""
        return self.pixels.weights / (self.variance + self._lit)

    def _censor(self, model: np.ndarray | float) -> None:
        """Let saturated pixels count only where the `model` falls short of them."""
        self.fit.precision[...] = self._precision()
        if (saturated := self.pixels.saturated) is not None:
            self.fit.precision[saturated & (model >= self.pixels.values)] = 0

    def typical_source(self) -> np.ndarray:
        """A row to start new sources from."""
        if len(sources := self.fit.sources) and not self.shapes.typical:
            return sources[np.argsort(self.fit.widths)[len(sources) // 2]]
        source = np.zeros(gauss_newton.FIELDS)
        source[[SCALE, EXPECTED_SCALE]], source[DEPTH] = self.shapes.typical or 1.0, self.depth
        return source

    def start(self, sources: np.ndarray) -> None:
        """Add first guesses of sources. A saturated patch, whose top is flat, gets only one."""
        if (saturated := self.pixels.saturated) is None:
            self.fit.add(sources)
            return
        cover = blur(saturated, self.width, self.depth)
        at = peaks(cover * saturated, 0.0)
        at = at[cover[*at.T] > 0.3]
        seeds = np.tile(self.typical_source(), (len(at), 1))
        height = np.maximum(self.image[*at.T] - self.background[*at.T], self.noise.read)
        seeds[:, PLACE], seeds[:, FLUX] = at, noise_equivalent_area(self.width, self.depth) * height
        clear = cover[nearest(sources[:, PLACE], cover.shape)] < 0.25
        self.fit.add(np.concatenate([seeds, sources[clear]]))
        self._censor(np.inf)

    def start_at_peaks(self, least: float) -> None:
        """Start a source at each peak that has about this significance against its surroundings."""
        narrow, depth = 0.7 * self.shapes.narrowest, 0.7 * self.depth
        contrast = blur(self.fit.residual, narrow, depth)
        contrast -= blur(contrast, 2.5 * narrow)
        contrast *= self.pixels.weights > 0
        at = peaks(
            contrast, least * np.sqrt(self.variance * (0.5 / noise_equivalent_area(narrow, depth)))
        )
        sources = np.tile(self.typical_source(), (len(at), 1))
        area = noise_equivalent_area(self.width, self.depth) * (2 if self.fit.high_pass else 1)
        sources[:, PLACE], sources[:, FLUX] = at, area * contrast[*at.T]
        self.start(sources)

    def alternate(self, rounds: int, least: float, split: float) -> Steps[None]:
        """Fit the sources and the background in turn. Sources need a significance of `least` to
        stay, and of `split` to stay beside a neighbour that could stand for both."""
        for again in range(rounds):
            if again:
                self.fit.look_again(self.typical_source(), max(0.7 * least, 2.0))
            yield from self.fit.refine(4, 0.85 * least)
            self._update(least)
            self.fit.merge(split)
            yield
        yield from self.fit.refine(3, least)

    def over(self, threshold: float) -> np.ndarray:
        """The sources whose significance is higher."""
        return self.fit.sources[self.significance() > threshold]

    def judged(self) -> tuple[np.ndarray, np.ndarray]:
        """The `significance` of each source, and the chance that it is a spot by its own looks."""
        return self.significance(), np.ones(len(self.fit.sources))

    def misfit(self) -> float:
        """The typical size of the residual, in deviations of the noise."""
        some = (self.fit.residual * np.sqrt(self.fit.precision)).ravel()[::5]
        return deviation(some[some != 0])

    @abstractmethod
    def _update(self, least: float) -> None:
        """Correct the background and the precision for the present sources."""

    @abstractmethod
    def significance(self) -> np.ndarray:
        """The flux of each source, in deviations of what could imitate it."""

    @abstractmethod
    def under(self, light: np.ndarray) -> np.ndarray:
        """The background, if `light` is the image of the sources that count."""
