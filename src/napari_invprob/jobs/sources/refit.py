"""The fit of each source's flux, position and size, without the shrinkage of the maps.

A source is a row of `FIELDS` numbers. Its image is a template in each plane times a Gaussian across
the planes. Sources are fitted one after another, each to what the others leave, until they agree.
"""

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.jobs.sources import gauss_newton
from napari_invprob.jobs.sources.filters import blur, peaks
from napari_invprob.jobs.sources.gauss_newton import (
    DEPTH,
    FLUX,
    PLACE,
    SCALE,
    TEMPLATE,
    Canvas,
)
from napari_invprob.jobs.sources.kernels import Shapes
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

    @property
    def widths(self) -> np.ndarray:
        """The σ of each source in its plane, the pixel's included."""
        return self.sources[:, SCALE] * self._widths[self.sources[:, TEMPLATE].astype(int)]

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

    def polish(self, sweeps: int, least: float) -> Steps[None]:
        """Drop the sources whose significance is under a bar that rises to `least`."""
        for sweep in range(sweeps):
            bar, everyone = least * (sweep + 1) / sweeps, sweep in (0, sweeps - 1)
            for start in range(0, len(self.sources), _AT_ONCE):
                part = self.sources[start : start + _AT_ONCE]
                gauss_newton.polish_all(self.canvas, part, bar, everyone)
                yield
            self.sources = self.sources[self.sources[:, FLUX] > 0]

    def look_again(self, like: np.ndarray, least: float) -> None:
        """Start a source `like` this one at each significant peak of the residual. Those of a blend
        show only once their neighbours are fitted."""
        width, depth = like[SCALE] * self._widths[int(like[TEMPLATE])], like[DEPTH]
        gradient = blur(self.precision * self.residual, width, depth)
        if self.high_pass:
            gradient -= blur(gradient, self.high_pass)
        curvature = blur(self.precision, width / 2**0.5, depth / 2**0.5)
        curvature /= np.float32(footprint(width, depth, self.high_pass))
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


def footprint(width: float, depth: float, high_pass: float | None = None) -> float:
    """The variance of the flux of a Gaussian of these σ, in white noise of variance one."""
    own, wide = width**2, (high_pass or np.inf) ** 2
    passed = 1 - 4 * own / (2 * own + wide) + own / (own + wide)
    return 4 * np.pi * own * max(2 * np.pi**0.5 * depth, 1.0) / passed
