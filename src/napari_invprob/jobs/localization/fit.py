"""Emitters off the grid: the fit of one frame."""

import copy
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from napari_invprob.estimation.background import Background, Knots, count_variance
from napari_invprob.estimation.filters import blur
from napari_invprob.estimation.peaks import nearest, summits
from napari_invprob.jobs.localization import search
from napari_invprob.jobs.localization.emitters import FIELDS, FLUX, SHAPE, STALE, Prior, X, Y
from napari_invprob.jobs.localization.psf_table import PSFTable
from napari_invprob.jobs.localization.search import TO_FIT, TO_SEARCH, Field

KNOTS = 12.0
"""Widths between the knots of the background, unless the movie needs less."""
_DARKEST = 0.02  # Counts. The likelihood of a photon where no light is expected stays finite.
_ROUNDS = 3
_SWEEPS = 4
_FEW = 0.005  # The share by which a round may change the count of emitters and be the last.
_SPARSE = 0.05  # Emitters to a cell, under which they hardly change the background's fit.
_PAUSE = 100  # Visits between pauses.
_CELLS_AT_ONCE = 500
_CANDIDATE = 4.0  # Deviations by which a peak of the residual must stand out to be tried.
_LEAST_ERROR = 0.01  # Of the light of the emitters. No PSF is known better.
_WINGS = 4.0  # Widths.
_BUMP = 0.5  # Of an uneven background: the height of its largest errors.
_HIDDEN = 0.3  # The share of an emitter's light by which it may hide an error of the background.


class Frame(NamedTuple):
    """A frame or a part of one, and what is known of its pixels. All is in counts."""

    counts: np.ndarray
    """NaN marks unmeasured pixels."""
    saturated: np.ndarray | None = None
    """True where the counts are only a lower bound."""
    texture: np.ndarray | None = None
    """The detail of the background that lasts through the movie."""
    read_variance: np.ndarray | None = None
    """What each pixel has beyond the camera's usual read noise."""
    texture_variance: np.ndarray | None = None


class Errors(NamedTuple):
    """How far the model may be from the truth. That must not pass for more emitters."""

    psf: float = 0.0
    """As a share of the light around a pixel."""
    correlation: float = 1.0
    """The variance of the noise at the scale of a spot, over that of white noise."""
    wings: float = 0.0
    """As a share of the light further around a pixel, for a PSF whose wings are unknown."""


class FrameFit:
    """The emitters and the background of one frame.

    Each round starts emitters at the peaks of the residual, lets all of them split, merge or
    vanish, and fits the background to what they leave. That search allows for `errors`. The last
    fit of the emitters that it has chosen weighs the pixels by their noise alone.
    """

    def __init__(
        self, frame: Frame, psf: PSFTable, errors: Errors | None = None, knots: Knots | None = None
    ) -> None:
        self.frame, self.seen = frame, np.isfinite(frame.counts)
        data = np.where(self.seen, frame.counts, np.float32(0))
        saturated = np.zeros(data.shape, bool) if frame.saturated is None else frame.saturated
        self._surface = Background(
            data.shape, psf.width, knots or Knots(KNOTS * psf.width), frame.texture
        )
        background = np.maximum(self._surface.under_spots(data, self.seen), _DARKEST)
        self.field = Field.make(data, data, np.ascontiguousarray(saturated), background, psf)
        self.allow(errors or Errors())

    @property
    def emitters(self) -> np.ndarray:
        return self.field.cells[self.field.filled]

    @property
    def molecules(self) -> np.ndarray:
        """The emitters, without those that only mend an uneven background: they are among the
        widest, and faint against it."""
        emitters, psf, background = self.emitters, self.field.psf, self.field.background
        if len(psf.planes) == 1 or (self.frame.texture is None and not self._surface.textured):
            return emitters
        widths, shares = np.sqrt(psf.widths.prod(axis=1)), np.exp(-psf.penalties)
        order = np.argsort(widths)
        sharp, wide = np.interp([0.3, 0.75], np.cumsum(shares[order]), widths[order])
        own = psf.width_at(emitters[:, SHAPE])
        at = nearest(emitters[:, [Y, X]], background.shape)
        faint = emitters[:, FLUX] < _BUMP * 2 * np.pi * own**2 * background[at]
        return emitters[~(faint & (own > max(1.35 * sharp, wide)))]

    @property
    def mean(self) -> np.ndarray:
        """The frame without its noise."""
        return self.field.background + np.maximum(self.field.light, 0)

    def allow(self, errors: Errors) -> None:
        """Weigh the pixels for these errors of the model."""
        field = self.field
        above = field.data - field.background
        signal = np.maximum(above, 0)
        mean = field.background + signal
        excess = np.square(np.float32(_LEAST_ERROR) * signal)
        if self.frame.read_variance is not None:
            excess += self.frame.read_variance
        variances = np.float32(errors.correlation) + excess / mean
        self.weights = searching = self.seen / variances
        if errors.psf or self.frame.texture_variance is not None:
            near = np.maximum(blur(above * self.seen, field.psf.width), 0)
            excess = np.square(np.float32(2 * errors.psf) * near)
            if errors.wings:
                far = blur(above * self.seen, _WINGS * field.psf.width)
                excess += np.square(np.float32(errors.wings) * np.maximum(far, 0))
            if self.frame.texture_variance is not None:
                excess += self.frame.texture_variance
            searching = self.seen / (variances + excess / (field.background + near))
        self.field = field._replace(weights=searching)

    def use(self, psf: PSFTable) -> None:
        """Go on with another PSF."""
        old, emitters = self.field, self.emitters
        if psf is not old.psf:
            if len(psf.planes) != len(old.psf.planes):
                emitters[:, SHAPE] = psf.usual
            self.field = Field.make(old.data, old.weights, old.saturated, old.background, psf)
            search.add(self.field, emitters, len(emitters))

    def steps(self, prior: Prior, rounds: int = _ROUNDS) -> Generator[None]:
        """It pauses often, so it can be dropped. Called again, it goes on with another prior."""
        for round in range(rounds):
            if round < 2:  # The first background is rough, so all is looked at once more.
                self.field.cells[..., STALE][self.field.filled] = TO_SEARCH
            if not (started := self._start_emitters()) and round >= 2:
                break
            before = self.field.counts.sum() - started
            sparse = int(before < _SPARSE * self.field.counts.size)
            yield from self._sweeps(self.field, prior)
            count = self.field.counts.sum()
            settled = round and abs(count - before) <= max(_FEW * before, sparse)
            if not (settled and sparse):
                self._fit_background()
            if settled:
                break
        yield
        if self.weights is not self.field.weights:
            yield from self._refit(prior)

    def measured(self, psf: PSFTable, prior: Prior) -> Generator[None, None, np.ndarray]:
        """The same emitters under another PSF and prior. This fit stays as it is."""
        other, field = copy.copy(self), self.field
        other.field = field._replace(
            light=field.light.copy(), cells=field.cells.copy(), counts=field.counts.copy()
        )
        other.use(psf)
        yield from other._refit(prior)
        return other.molecules

    def typical_flux(self) -> float:
        """A rough guess, from the brightest spot."""
        field, width = self.field, self.field.psf.width
        peak = blur((field.data - field.background) * self.seen, width).max()
        return float(2 * np.pi * width**2 * max(peak, 3 * field.background.mean() ** 0.5, 1))

    def matched(self, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The flux that the residual asks for at each pixel, and that in units of its noise."""
        field, mean, width = self.field, self.mean, self.field.psf.width
        weights = (field.weights if weights is None else weights) / count_variance(mean)
        residual = field.data - mean
        if self.frame.saturated is not None:
            residual[field.saturated & (residual < 0)] = 0
        gradient = blur(weights * residual, width)
        curvature = blur(weights, width / 2**0.5) / np.float32(4 * np.pi * width**2) + 1e-30
        return gradient / curvature, gradient / np.sqrt(curvature)

    def _refit(self, prior: Prior) -> Generator[None]:
        self.field.cells[..., STALE][self.field.filled] = TO_FIT
        yield from self._sweeps(self.field._replace(weights=self.weights), prior)

    @staticmethod
    def _sweeps(field: Field, prior: Prior) -> Generator[None]:
        rows, columns = field.counts.shape
        stride = max(_CELLS_AT_ONCE * field.counts.size // (field.counts.sum() + 1) // columns, 1)
        for sweep in range(_SWEEPS + 2):
            if sweep == _SWEEPS:  # The last two only fit, so that every emitter has its variances.
                stale, filled = field.cells[..., STALE], field.filled
                stale[filled] = np.minimum(stale[filled], TO_FIT)
            visits = 0
            for row in range(0, rows, stride):
                visits += (more := search.sweep(field, prior, row, min(row + stride, rows)))
                if more > _PAUSE:
                    yield
            if not visits:
                return

    def _start_emitters(self) -> int:
        flux, score = self.matched()
        if not self.seen.all():  # Far inside a mask, any flux would do.
            score[blur(self.seen, self.field.psf.width) < 0.1] = 0
        at, places = summits(score, _CANDIDATE)
        new = np.zeros((len(at), FIELDS))
        new[:, [Y, X]], new[:, FLUX] = places, flux[*at.T]
        new[:, SHAPE], new[:, STALE] = self.field.psf.usual, TO_SEARCH
        search.add(self.field, new, len(new))
        return len(new)

    def _fit_background(self) -> None:
        """Under an emitter, the fit has absorbed any error of the background, so those pixels
        count for less."""
        field = self.field
        variances = field.background + 1 + np.square(np.float32(_HIDDEN) * field.light)
        weights = self.weights * ~field.saturated / variances
        field.background[...] = np.maximum(
            self._surface.refit(field.data - field.light, weights), _DARKEST
        )
