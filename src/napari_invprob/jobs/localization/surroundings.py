"""The calibration of what surrounds the molecules: the camera and the background."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.localization import trials
from napari_invprob.jobs.localization.backdrop import coarse_backdrop, learn_backdrop
from napari_invprob.jobs.localization.background import Knots
from napari_invprob.jobs.localization.camera import noise_around
from napari_invprob.jobs.localization.fit import KNOTS, Errors, FrameFit
from napari_invprob.jobs.localization.footage import Footage, Part
from napari_invprob.jobs.localization.group import FLUX, FLUX_VARIANCE, X, Y
from napari_invprob.jobs.localization.instrument import Givens, Instrument
from napari_invprob.jobs.localization.spot import Spot
from napari_invprob.jobs.localization.trials import ENOUGH, VAGUE, first_fits
from napari_invprob.steps import Steps

_FINER_KNOTS = (8.0, 5.5, 4.0)  # Widths.
_ROUGH_PSF = Errors(psf=0.1)  # Enough to keep emitters off the wings that a Gaussian lacks.
_SURE = 7.0  # Deviations of its flux, from which an emitter is no noise.
_CORRELATED = 1.2  # The excess of the residual from which it is allowed for.


def first_instrument(
    footage: Footage,
    parts: Sequence[Part],
    spot: Spot,
    givens: Givens,
    noise: NoiseLevel,
    smoothed: bool,
) -> Steps[Instrument]:
    """With a camera and a background, for a PSF that may be rough."""
    parts, knots = trials.few(parts), Knots(givens.spacing or KNOTS * spot.width)
    tiles = [part.measured for part in parts]
    known = Instrument(givens.camera(noise, tiles), spot, VAGUE, knots, smoothed=smoothed)
    if givens.learn_background:
        known = yield from _with_backdrop(known, footage, parts)
    known = with_camera(known, parts, (yield from first_fits(known, parts, ENOUGH // 2)), givens)
    return (yield from with_knots(known, parts, givens, roughly=True))


def _with_backdrop(known: Instrument, footage: Footage, parts: Sequence[Part]) -> Steps[Instrument]:
    def counts(part: Part) -> np.ndarray:
        return known.frame(part).counts

    unit, width = known.camera.unit, known.spot.width
    if not (coarse := coarse_backdrop(footage, counts, unit, width)):
        backdrop = yield from learn_backdrop(footage, counts, unit, width, known.knots)
        return replace(known, backdrop=backdrop)
    rough = replace(known, errors=_ROUGH_PSF)
    plain = yield from first_fits(rough, parts, ENOUGH // 2)
    fits = yield from first_fits(replace(rough, backdrop=coarse), parts[: len(plain)], math.inf)
    # A median would take some of a crowd for background too, but would not leave it scattered.
    fewer = len(trials.emitters(fits)) < 0.6 * len(trials.emitters(plain)) - 2
    return replace(known, backdrop=coarse) if fewer and trials.scattered(fits, 0.25) else known


def with_camera(
    known: Instrument, parts: Sequence[Part], fits: Sequence[FrameFit], givens: Givens
) -> Instrument:
    """With the camera that the residuals of these fits show."""
    if known.smoothed:  # Their finest detail has lost its noise.
        return known
    tiles = [known.camera.evened(part.measured, part.window) for part in parts[: len(fits)]]
    means = [known.camera.signal(fit.mean) for fit in fits]
    noise = noise_around([_sure(*pair) for pair in zip(tiles, fits, strict=True)], means)
    return replace(known, camera=givens.camera(noise, tiles)) if noise else known


def _sure(tile: np.ndarray, fit: FrameFit) -> np.ndarray:
    """The tile without its faintest emitters. Noisy pixels are among those, and would pass for
    noise that rises with the light."""
    emitters, tile = fit.emitters, tile.astype(np.float32)
    if len(emitters):
        scores = emitters[:, FLUX] / np.sqrt(emitters[:, FLUX_VARIANCE] + 1e-9)
        faint = emitters[scores < min(_SURE, float(np.median(scores)))][:, [Y, X]]
        reach = math.ceil(1.5 * fit.field.spot.width)
        for y, x in np.maximum(faint.round(), 0).astype(int):
            tile[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1] = np.nan
    return tile


def with_knots(
    known: Instrument, parts: Sequence[Part], givens: Givens, roughly: bool = False
) -> Steps[Instrument]:
    """With a surface that follows the background better, if that leaves fewer emitters or a smaller
    residual; and with what is left as correlated noise. While the PSF is known only `roughly`, a
    surface could as well take up its wings, and so has to remove far more."""
    errors, parts = _ROUGH_PSF if roughly else Errors(psf=known.errors.psf), trials.few(parts)
    fits = yield from first_fits(replace(known, errors=errors), parts, ENOUGH // 5)
    count, excess = len(trials.emitters(fits)), trials.excess(fits)
    crowded = not trials.scattered(fits)
    spacings = [givens.spacing] if givens.spacing else [known.spot.width * k for k in _FINER_KNOTS]
    for knots in (Knots(spacing, hilly=True) for spacing in spacings):
        if known.knots.hilly and knots.spacing > 0.85 * known.knots.spacing:
            continue
        finer = replace(known, knots=knots, errors=errors)
        fits = yield from first_fits(finer, parts[: len(fits)], math.inf)
        found, left = len(trials.emitters(fits)), trials.excess(fits)
        calmer = not roughly and excess > 1.3 and left < 0.85 * excess
        if found > (0.6 if roughly else 0.8) * count - 2 and not calmer:
            break
        known, count, excess = replace(known, knots=knots), found, left
        crowded = not trials.scattered(fits)
    correlation = excess if excess > _CORRELATED and not (roughly and crowded) else 1.0
    return replace(known, errors=known.errors._replace(correlation=correlation))
