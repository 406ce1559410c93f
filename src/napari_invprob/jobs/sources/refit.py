"""The fit of each source's flux, position and size, without the shrinkage of the maps.

A source is a row of `FIELDS` numbers. Sources are fitted one after another, each to what the others
leave, until they agree.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from napari_invprob.compute import kernel, subkernel
from napari_invprob.jobs.sources.kernels import FINER, Template

Y, X, FLUX, SCALE, EXPECTED_SCALE, TEMPLATE, GROUP, SIGNIFICANCE = range(8)
FIELDS = 8
_AT_ONCE = 2000


class Canvas(NamedTuple):
    residual: np.ndarray
    """The image less the background and the sources."""
    precision: np.ndarray
    tables: np.ndarray
    radii: np.ndarray
    spread: float
    work: np.ndarray


class Refit:
    """`image` is less the background. It becomes `residual`, and is kept up to date."""

    def __init__(
        self,
        image: np.ndarray,
        precision: np.ndarray,
        sources: np.ndarray,
        templates: Sequence[Template],
        spread: float,
    ) -> None:
        sides = [len(template.table) for template in templates]
        tables = np.zeros((len(sides), max(sides) + 1, max(sides) + 1), np.float32)
        for table, template, side in zip(tables, templates, sides, strict=True):
            table[:side, :side] = template.table
        radii = np.array(sides) // 2 / FINER
        self.canvas = Canvas(image, precision, tables, radii, float(spread), np.zeros((7, FIELDS)))
        self.sources, self.residual = sources, image
        self._widths = np.array([template.width for template in templates])
        _draw_all(self.canvas, sources)

    @property
    def widths(self) -> np.ndarray:
        return self.sources[:, SCALE] * self._widths[self.sources[:, TEMPLATE].astype(int)]

    def polish(self, sweeps: int, least: float) -> Generator[None, None, None]:
        """Drop the sources whose significance is under a bar that rises to `least`."""
        for sweep in range(sweeps):
            for start in range(0, len(self.sources), _AT_ONCE):
                _polish_all(
                    self.canvas,
                    self.sources[start : start + _AT_ONCE],
                    least * sweep / max(sweeps - 1, 1),
                )
                yield
            self.sources = self.sources[self.sources[:, FLUX] > 0]

    def look_again(self, like: np.ndarray, least: float) -> None:
        """Start a source `like` this one at each peak of the residual. Those of a blend show only
        once their neighbours are fitted."""
        width, precision = like[SCALE] * self._widths[int(like[TEMPLATE])], self.canvas.precision
        pull = ndimage.gaussian_filter(precision * self.residual, width, mode="constant")
        stiffness = ndimage.gaussian_filter(precision, width / 2**0.5, mode="constant")
        stiffness = stiffness / (4 * np.pi * width**2) + np.float32(1e-30)
        score = pull / np.sqrt(stiffness)
        at = np.nonzero((score > least) & (score == ndimage.maximum_filter(score, 3)))
        new = np.tile(like, (len(at[0]), 1))
        new[:, Y], new[:, X], new[:, FLUX] = *at, pull[at] / stiffness[at]
        _draw_all(self.canvas, new)
        self.sources = np.concatenate([self.sources, new])

    def merge(self, least: float) -> None:
        """Make one of two neighbours, unless the second improves the fit by `least` deviations."""
        places, widths = self.sources[:, [Y, X]], self.widths
        couples = KDTree(places).query_pairs(4 * widths.max(initial=0), output_type="ndarray")
        nearness = np.linalg.norm(np.subtract(*places[couples.T]), axis=1) / widths[couples].sum(
            axis=1
        )
        couples = couples[np.argsort(nearness)[: np.count_nonzero(nearness < 1.8)]]
        _merge_all(self.canvas, self.sources, couples, least**2)
        self.sources = self.sources[self.sources[:, FLUX] > 0]


@subkernel
def _box(canvas: Canvas, source: np.ndarray) -> tuple[int, int, int, int]:
    reach, (height, width) = (
        canvas.radii[int(source[TEMPLATE])] * source[SCALE],
        canvas.residual.shape,
    )
    top, bottom = math.ceil(source[Y] - reach + 1e-6), math.floor(source[Y] + reach) + 1
    left, right = math.ceil(source[X] - reach + 1e-6), math.floor(source[X] + reach) + 1
    return max(top, 0), min(bottom, height), max(left, 0), min(right, width)


@subkernel
def _sample(table: np.ndarray, v: float, u: float) -> tuple[float, float, float]:
    """The value between samples, and its slopes."""
    i, j = int(v), int(u)
    a, b, c, d = table[i, j], table[i, j + 1], table[i + 1, j], table[i + 1, j + 1]
    above, below = a + (u - j) * (b - a), c + (u - j) * (d - c)
    return above + (v - i) * (below - above), below - above, b - a + (v - i) * (d - c - b + a)


@kernel
def _draw(canvas: Canvas, source: np.ndarray, sign: float) -> float:
    """Take a source off the residual, or put it back. Gives the rise of χ², the prior included."""
    top, bottom, left, right = _box(canvas, source)
    table, centre = (
        canvas.tables[int(source[TEMPLATE])],
        FINER * canvas.radii[int(source[TEMPLATE])],
    )
    zoom, peak = FINER / source[SCALE], sign * source[FLUX] / source[SCALE] ** 2
    rise = sign * (math.log(source[SCALE] / source[EXPECTED_SCALE]) / canvas.spread) ** 2
    for y in range(top, bottom):
        for x in range(left, right):
            light = (
                peak
                * _sample(table, centre + zoom * (y - source[Y]), centre + zoom * (x - source[X]))[
                    0
                ]
            )
            rise += canvas.precision[y, x] * light * (light - 2 * canvas.residual[y, x])
            canvas.residual[y, x] -= light
    return rise


@kernel
def _draw_all(canvas: Canvas, sources: np.ndarray) -> None:
    for k in range(len(sources)):
        _draw(canvas, sources[k], 1.0)


@kernel
def _polish(canvas: Canvas, source: np.ndarray) -> float:
    """One damped Gauss-Newton step. Gives the rise of χ²."""
    top, bottom, left, right = _box(canvas, source)
    table, centre = (
        canvas.tables[int(source[TEMPLATE])],
        FINER * canvas.radii[int(source[TEMPLATE])],
    )
    zoom, peak, system = FINER / source[SCALE], source[FLUX] / source[SCALE] ** 2, canvas.work
    system[:4, :5] = 0
    for y in range(top, bottom):
        for x in range(left, right):
            v, u = zoom * (y - source[Y]), zoom * (x - source[X])
            value, down, across = _sample(table, centre + v, centre + u)
            # By the logarithm of the flux, y, x, and the logarithm of the scale at the same peak.
            row = (
                peak * value,
                -peak * zoom * down,
                -peak * zoom * across,
                -peak * (v * down + u * across),
            )
            for i in range(4):
                weighted = canvas.precision[y, x] * row[i]
                system[i, 4] += weighted * canvas.residual[y, x]
                for j in range(4):
                    system[i, j] += weighted * row[j]
    source[SIGNIFICANCE] = (system[0, 0] + system[0, 4]) / math.sqrt(system[0, 0] + 1e-30)
    system[3, 3] += canvas.spread**-2
    system[3, 4] -= math.log(source[SCALE] / source[EXPECTED_SCALE]) / canvas.spread**2
    for i in range(4):
        system[i, i] = 1.05 * system[i, i] + (2.0 if i else 1e-9)
    for i in range(4):
        for k in range(4):
            times = system[k, i] / system[i, i] * (k != i)
            for j in range(5):
                system[k, j] -= times * system[i, j]
    rise = _draw(canvas, source, -1.0)
    growth = math.exp(min(max(system[3, 4] / system[3, 3], -0.2), 0.2))
    growth = (
        min(max(growth * source[SCALE], source[EXPECTED_SCALE] / 3), 3 * source[EXPECTED_SCALE])
        / source[SCALE]
    )
    source[FLUX] *= max(1 + system[0, 4] / system[0, 0], 0.2) * growth**2
    source[SCALE] *= growth
    for axis in (Y, X):
        moved = source[axis] + min(max(system[1 + axis, 4] / system[1 + axis, 1 + axis], -0.5), 0.5)
        source[axis] = min(max(moved, -2.0), canvas.residual.shape[axis] + 1.0)
    return rise + _draw(canvas, source, 1.0)


@kernel
def _polish_all(canvas: Canvas, sources: np.ndarray, least: float) -> None:
    for k in range(len(sources)):
        _polish(canvas, sources[k])
        if not sources[k, SIGNIFICANCE] > least:
            _draw(canvas, sources[k], -1.0)
            sources[k, FLUX] = 0


@kernel
def _merge_all(canvas: Canvas, sources: np.ndarray, couples: np.ndarray, price: float) -> None:
    joined = canvas.work[6]
    for k in range(len(couples)):
        a, b = sources[couples[k, 0]], sources[couples[k, 1]]
        if not (a[FLUX] and b[FLUX]):
            continue
        if a[FLUX] < b[FLUX]:
            a, b = b, a
        share = b[FLUX] / (a[FLUX] + b[FLUX])
        for field in range(FIELDS):
            joined[field] = a[field] + (share * (b[field] - a[field]) if field < FLUX else 0)
        joined[FLUX] += b[FLUX]
        rise = _draw(canvas, a, -1.0) + _draw(canvas, b, -1.0) + _draw(canvas, joined, 1.0)
        for _ in range(5):
            fall = -_polish(canvas, joined)
            rise -= fall
            if rise - 4 * fall > price:
                break
        if rise < price:
            b[FLUX] = 0
            for field in range(FIELDS):
                a[field] = joined[field]
        else:
            _draw(canvas, joined, -1.0)
            _draw(canvas, a, 1.0)
            _draw(canvas, b, 1.0)
