"""Emitters off the grid: the fit of one frame."""

import copy
from collections.abc import Generator

import numpy as np
from scipy import ndimage

from napari_invprob.analysis.background import smooth_surface, under_spots
from napari_invprob.jobs.localization import moves
from napari_invprob.jobs.localization.group import FIELDS, FLUX, STALE, WIDTH, Prior, X, Y
from napari_invprob.jobs.localization.moves import TO_FIT, TO_SEARCH, Field

_ROUNDS = 3
_SWEEPS = 4
_CELLS_AT_ONCE = 500
_CANDIDATE = 4.0  # Deviations by which a peak of the residual must stand out to be tried.
_DARKEST = 0.02  # Counts. The likelihood of a photon where no light is expected stays finite.
_MODEL_ERROR = 0.01  # Of the light of the emitters. No PSF is known better.
_KNOTS = 12.0  # Widths between the knots of the background.
_WARY = 0.3  # The share of an emitter's light by which it may hide an error of the background.


def _variance(mean: np.ndarray) -> np.ndarray:
    return np.maximum(mean, 0.3)


def _blurred(image: np.ndarray, width: float) -> np.ndarray:
    offsets = np.arange(-int(4 * width + 1), int(4 * width + 1) + 1)
    taps = np.exp(-0.5 * (offsets / width) ** 2) / (width * (2 * np.pi) ** 0.5)
    return ndimage.correlate1d(
        ndimage.correlate1d(image, taps, mode="constant"), taps, 0, mode="constant"
    )


class FrameFit:
    """The emitters and the background of one frame of counts, in which NaN marks unmeasured pixels.

    Each round starts emitters at the peaks of the residual, lets all of them split, merge or
    vanish, and fits the background to what they leave. `trust` is under one if the noise is
    correlated, so that each pixel tells less.
    """

    def __init__(
        self, counts: np.ndarray, width: float, spacing: float | None = None, trust: float = 1.0
    ) -> None:
        self.spacing, self.seen = spacing or _KNOTS * width, np.isfinite(counts)
        background = np.maximum(under_spots(counts, width, self.spacing, _variance), _DARKEST)
        self.field = field = Field.make(counts, background, width)
        signal = np.maximum(field.data - background, 0)
        error = (_MODEL_ERROR * signal) ** 2 / (background + signal)
        np.divide(self.seen, 1 / trust + error, out=field.trust)

    @property
    def emitters(self) -> np.ndarray:
        return self.field.cells[self.field.filled]

    @property
    def mean(self) -> np.ndarray:
        """The frame without its noise."""
        return self.field.background + np.maximum(self.field.light, 0)

    def steps(self, prior: Prior, rounds: int = _ROUNDS) -> Generator[None, None, None]:
        """It pauses often, so it can be dropped. Called again, it goes on with another prior."""
        field = self.field
        if not prior.width_spread:
            moves.set_widths(field, prior.width)
        for round in range(rounds):
            if round < 2:  # The first background is rough, so all is looked at once more.
                field.cells[..., STALE] = TO_SEARCH
            if not self._start_emitters(prior) and round >= 2:
                return
            yield from self._sweeps(prior)
            self._fit_background()

    def measured(self, prior: Prior) -> Generator[None, None, np.ndarray]:
        """The same emitters under another prior. This fit stays as it is."""
        other, field = copy.copy(self), self.field
        other.field = field._replace(
            light=field.light.copy(), cells=field.cells.copy(), counts=field.counts.copy()
        )
        other.field.cells[..., STALE] = TO_FIT
        if not prior.width_spread:
            moves.set_widths(other.field, prior.width)
        yield from other._sweeps(prior)
        return other.emitters

    def typical_flux(self, width: float) -> float:
        """A rough guess, from the brightest pixels."""
        field = self.field
        peak = max(np.max(field.data - field.background) / 2, 3 * field.background.mean() ** 0.5, 1)
        return float(2 * np.pi * width**2 * peak)

    def _sweeps(self, prior: Prior) -> Generator[None, None, None]:
        rows, columns = self.field.counts.shape
        stride = max(_CELLS_AT_ONCE // columns, 1)
        for sweep in range(_SWEEPS + 2):
            if sweep == _SWEEPS:  # The last two only fit, so that every emitter has its variances.
                self.field.cells[..., STALE] = np.minimum(self.field.cells[..., STALE], TO_FIT)
            visits = 0
            for row in range(0, rows, stride):
                visits += moves.sweep(self.field, prior, row, min(row + stride, rows))
                yield
            if not visits:
                return

    def matched(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """The flux that the residual asks for at each pixel, and that in units of its noise."""
        field, mean = self.field, self.mean
        weights = field.trust / np.maximum(mean, 0.3)
        pull = _blurred(weights * (field.data - mean), width)
        stiffness = _blurred(weights, width / 2**0.5) / (4 * np.pi * width**2) + 1e-30
        return pull / stiffness, pull / np.sqrt(stiffness)

    def _start_emitters(self, prior: Prior) -> int:
        flux, score = self.matched(prior.width)
        at = np.nonzero((score > _CANDIDATE) & (score == ndimage.maximum_filter(score, 3)))
        new = np.zeros((len(at[0]), FIELDS))
        new[:, Y], new[:, X], new[:, FLUX] = *at, flux[at]
        new[:, WIDTH], new[:, STALE] = prior.width, TO_SEARCH
        moves.add(self.field, new, len(new))
        return len(new)

    def _fit_background(self) -> None:
        """Under an emitter, the fit has absorbed any error of the background, so those pixels
        count for less."""
        field = self.field
        weights = self.seen / (field.background + 1 + (_WARY * field.light) ** 2)
        surface = smooth_surface(field.data - field.light, weights, self.spacing)
        np.maximum(surface, _DARKEST, out=field.background)
