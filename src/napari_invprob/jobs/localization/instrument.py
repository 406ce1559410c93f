"""What is known of a movie once it is calibrated, and how its camera and background are found."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from napari_invprob.estimation.noise import NoiseCurve, NoiseLevel
from napari_invprob.jobs.localization import population
from napari_invprob.jobs.localization.background import Knots
from napari_invprob.jobs.localization.camera import Camera
from napari_invprob.jobs.localization.emitters import FLUX, FLUX_VARIANCE, Prior, X, Y
from napari_invprob.jobs.localization.fit import KNOTS, Errors, Frame, FrameFit
from napari_invprob.jobs.localization.frames import CalibrationFrames, Part
from napari_invprob.jobs.localization.psf_table import PSFTable
from napari_invprob.jobs.localization.static import (
    StaticBackground,
    static_from_space,
    static_from_time,
)
from napari_invprob.steps import Steps

ENOUGH = 1500
"""Emitters to learn from."""
VAGUE = Prior(1.0, 1.0, 5.0)
"""It knows little, and so leaves close pairs as single bright spots."""
_SAMPLES = 150_000
_FINER_KNOTS = (8.0, 5.5, 4.0)  # Widths.
_ROUGH_PSF = Errors(psf=0.1)  # Enough to keep emitters off the wings that a Gaussian lacks.
_SURE = 7.0  # Deviations of its flux, from which an emitter is no noise.
_CORRELATED = 1.2  # The excess of the residual from which it is allowed for.


class FixedParameters(NamedTuple):
    """What the user knows. Lengths are in pixels."""

    camera: Callable[[NoiseLevel, Sequence[np.ndarray]], Camera]
    """Makes the camera from the noise of some tiles."""
    width: float | None = None
    spacing: float | None = None
    psf: PSFTable | None = None
    """A PSF that is to be used as it is."""
    learn_psf: bool = True
    learn_background: bool = True


@dataclass(frozen=True)
class Instrument:
    """Lengths are in pixels, and light is in counts."""

    camera: Camera
    psf: PSFTable
    prior: Prior
    knots: Knots
    static: StaticBackground = field(default_factory=StaticBackground)
    errors: Errors = field(default_factory=Errors)
    learnt: bool = False
    """Whether the PSF has the shape of the movie's own molecules."""
    widening: float = 1.0
    """Noise can make a clump of emitters look wider than one, and never narrower, so a fit spreads
    them too far apart. `psf` is wider by this factor, its own standard error, to undo that."""
    smoothed: bool = False
    """Whether the frames were resampled or filtered. The camera's noise is then that at the scale
    of a spot."""

    def frame(self, part: Part) -> Frame:
        unit = np.float32(self.camera.unit)
        texture = self.static.texture(part.frame, part.window)
        noise = self.camera.extra_variance(part.window)
        noise = self.static.noise(part.window) if noise is None else noise
        error = self.static.error(part.window)
        return Frame(
            self.camera.counts(self.camera.evened(part.data, part.window)),
            part.saturated,
            None if texture is None else texture / unit,
            None if noise is None else noise / unit**2,
            None if error is None else error / unit**2,
        )

    def start(self, part: Part) -> FrameFit:
        return FrameFit(self.frame(part), self.psf, self.errors, self.knots)


def few(parts: Sequence[Part]) -> Sequence[Part]:
    """As many as it takes to measure the noise."""
    return parts[: 1 + _SAMPLES // parts[0].data.size]


def first_fits(known: Instrument, parts: Sequence[Part], enough: float) -> Steps[list[FrameFit]]:
    """Fits under a vague prior, of as many parts as hold `enough` emitters."""
    fits = []
    for part in parts:
        fits.append(fit := known.start(part))
        yield from fit.steps(VAGUE._replace(flux=fit.typical_flux()), 2)
        if (enough := enough - len(fit.emitters)) <= 0:
            break
    return fits


def first_instrument(
    movie: CalibrationFrames,
    parts: Sequence[Part],
    psf: PSFTable,
    fixed: FixedParameters,
    noise: NoiseLevel,
    smoothed: bool,
) -> Steps[Instrument]:
    """With a camera and a background, for a PSF that may be rough."""
    parts, knots = few(parts), Knots(fixed.spacing or KNOTS * psf.width)
    tiles = [part.measured for part in parts]
    known = Instrument(fixed.camera(noise, tiles), psf, VAGUE, knots, smoothed=smoothed)
    if fixed.learn_background:
        known = yield from _with_static(known, movie, parts)
    known = with_camera(known, parts, (yield from first_fits(known, parts, ENOUGH // 2)), fixed)
    return (yield from with_knots(known, parts, fixed, roughly=True))


def _with_static(
    known: Instrument, movie: CalibrationFrames, parts: Sequence[Part]
) -> Steps[Instrument]:
    def counts(part: Part) -> np.ndarray:
        return known.frame(part).counts

    unit, width = known.camera.unit, known.psf.width
    if not (coarse := static_from_space(movie, counts, unit, width)):
        static = yield from static_from_time(movie, counts, unit, width, known.knots)
        return replace(known, static=static)
    rough = replace(known, errors=_ROUGH_PSF)
    plain = yield from first_fits(rough, parts, ENOUGH // 2)
    fits = yield from first_fits(replace(rough, static=coarse), parts[: len(plain)], math.inf)
    # A median would take some of a crowd for background too, but would not leave it scattered.
    fewer = len(population.emitters(fits)) < 0.6 * len(population.emitters(plain)) - 2
    return replace(known, static=coarse) if fewer and population.scattered(fits, 0.25) else known


def with_camera(
    known: Instrument, parts: Sequence[Part], fits: Sequence[FrameFit], fixed: FixedParameters
) -> Instrument:
    """With the camera that the residuals of these fits show."""
    if known.smoothed:  # Their finest detail has lost its noise.
        return known
    tiles = [known.camera.evened(part.measured, part.window) for part in parts[: len(fits)]]
    means = [known.camera.signal(fit.mean) for fit in fits]
    curve = NoiseCurve([_sure(*pair) for pair in zip(tiles, fits, strict=True)], means)
    return replace(known, camera=fixed.camera(curve.best(), tiles)) if curve.measurable else known


def _sure(tile: np.ndarray, fit: FrameFit) -> np.ndarray:
    """The tile without its faintest emitters. Noisy pixels are among those, and would pass for
    noise that rises with the light."""
    emitters, tile = fit.emitters, tile.astype(np.float32)
    if len(emitters):
        scores = emitters[:, FLUX] / np.sqrt(emitters[:, FLUX_VARIANCE] + 1e-9)
        faint = emitters[scores < min(_SURE, float(np.median(scores)))][:, [Y, X]]
        reach = math.ceil(1.5 * fit.field.psf.width)
        for y, x in np.maximum(faint.round(), 0).astype(int):
            tile[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1] = np.nan
    return tile


def with_knots(
    known: Instrument, parts: Sequence[Part], fixed: FixedParameters, roughly: bool = False
) -> Steps[Instrument]:
    """With a surface that follows the background better, if that leaves fewer emitters or a smaller
    residual; and with what is left as correlated noise. While the PSF is known only `roughly`, a
    surface could as well take up its wings, and so has to remove far more."""
    errors, parts = _ROUGH_PSF if roughly else Errors(psf=known.errors.psf), few(parts)
    fits = yield from first_fits(replace(known, errors=errors), parts, ENOUGH // 5)
    count, excess = len(population.emitters(fits)), population.excess(fits)
    crowded = not population.scattered(fits)
    spacings = [fixed.spacing] if fixed.spacing else [known.psf.width * k for k in _FINER_KNOTS]
    for knots in (Knots(spacing, textured=True) for spacing in spacings):
        if known.knots.textured and knots.spacing > 0.85 * known.knots.spacing:
            continue
        finer = replace(known, knots=knots, errors=errors)
        fits = yield from first_fits(finer, parts[: len(fits)], math.inf)
        found, left = len(population.emitters(fits)), population.excess(fits)
        calmer = not roughly and excess > 1.3 and left < 0.85 * excess
        if found > (0.6 if roughly else 0.8) * count - 2 and not calmer:
            break
        known, count, excess = replace(known, knots=knots), found, left
        crowded = not population.scattered(fits)
    correlation = excess if excess > _CORRELATED and not (roughly and crowded) else 1.0
    return replace(known, errors=known.errors._replace(correlation=correlation))
