"""All that is learnt from a few frames before a movie is analysed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_invprob.estimation.correlation import smoothing
from napari_invprob.estimation.noise import NoiseCurve
from napari_invprob.jobs.localization import learning, population, surroundings, trials
from napari_invprob.jobs.localization.cutouts import cutouts
from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.footage import Footage, Part
from napari_invprob.jobs.localization.group import FLUX, LEVEL, LEVEL_VARIANCE, Prior
from napari_invprob.jobs.localization.instrument import Givens, Instrument
from napari_invprob.jobs.localization.spot import Spot
from napari_invprob.jobs.localization.trials import ENOUGH, VAGUE, first_fits
from napari_invprob.jobs.localization.width import NARROWEST, WIDEST, width_from_spectrum
from napari_invprob.steps import Steps

CHEAPEST = 1.5
"""The least penalty for an emitter."""
_PASSES = 3
_LEAST_WIDTH_SPREAD = 0.045  # Less is not worth a fourth unknown, and may be unresolved pairs.
_LEAST_DEPARTURE = 0.04  # From a Gaussian, for a learnt PSF to be worth its own errors.
_FEW_ALONE = 0.04  # The share of the emitters.
_BROADENING = 1.08  # In a crowd, neighbours make the brightness seem to spread more than it does.
_MOST_WIDENING = 0.02
_DOUBTS = (0.25, 0.1, 0.05, 0.04)  # The errors of the PSF that are allowed for while it is learnt.
_WIDER_DOUBTS = (0.08, 0.13, 0.2, 0.3)
_UNSEEN = (0.1, 1.0)  # The errors of a Gaussian and its wings, for spots too few to learn from.


class Calibrated(NamedTuple):
    instrument: Instrument
    parts: Sequence[Part]
    fits: Sequence[FrameFit]
    """The fits of the first parts, which it was learnt from."""
    seen_width: float
    """The width that the spots have, whatever was given."""
    misfit: float = 0.0
    """The error of the PSF on lone spots, as a share of their light."""


def calibrate(footage: Footage, givens: Givens) -> Steps[Calibrated]:
    """Fit, learn from the fits, and fit again."""
    parts = footage.samples()
    tiles = [part.measured for part in trials.few(parts)]
    noise = NoiseCurve(tiles).best()
    if (smoothed := smoothing(tiles, noise)) > 1:
        # The spectrum of such noise would pass for that of a narrow PSF, so it is drowned.
        noise, rng = noise.scaled(smoothed), np.random.default_rng(0)
        tiles = [
            tile + 2 * rng.normal(0, 1, tile.shape) * noise.variance(tile) ** 0.5 for tile in tiles
        ]
    spectral = width_from_spectrum(tiles)
    spot = givens.spot or Spot.gaussian(givens.width or spectral)
    yield
    known = yield from surroundings.first_instrument(
        footage, parts, spot, givens, noise, smoothed > 1
    )
    if not givens.spot and givens.learn_psf and (learnt := (yield from _learn_psf(known, parts))):
        known = replace(known, spot=learnt, learnt=True)
    if givens.spot or known.learnt:
        found = yield from _with_spot(known, parts, givens)
    else:
        known = yield from surroundings.with_knots(known, parts, givens)
        found = yield from _with_gaussian(known, parts, givens.width, spectral)
    return (yield from _without_splits(found))


def _without_splits(found: Calibrated) -> Steps[Calibrated]:
    """With so much doubt of the PSF that lone spots get two rows no more often than by chance,
    and bright ones no halo.

    A molecule that moves during the exposure, or cannot turn, has a shape of its own.
    """
    known, parts, fits = found.instrument, found.parts, found.fits
    while trials.scattered(fits):
        wider = [doubt for doubt in _WIDER_DOUBTS if doubt > known.errors.psf]
        if known.errors.psf and not known.errors.wings and trials.haloed(fits):
            known = replace(known, errors=known.errors._replace(wings=_UNSEEN[1]))
        elif wider and trials.split(fits, parts):
            known = replace(known, errors=known.errors._replace(psf=wider[0]))
        else:
            break
        for fit in fits:
            fit.use(known.spot)
            fit.allow(known.errors)
            yield from fit.steps(known.prior, rounds=1)
        prior = yield from _population(fits, parts, known.spot, known.prior)
        known = replace(known, prior=prior)
    return found._replace(instrument=known)


def _learn_psf(known: Instrument, parts: Sequence[Part]) -> Steps[Spot | None]:
    """None if the spots are Gaussians, or if too few stand alone to tell.

    At first the PSF is doubted so much that a spot gets one emitter, whatever its shape.
    """
    spot, errors = Spot.gaussian(known.spot.width, 0.2), known.errors._replace(psf=_DOUBTS[0])
    fits = yield from first_fits(replace(known, spot=spot, errors=errors), parts, ENOUGH)
    levels = trials.emitters(fits)[:, LEVEL]
    if levels.size < population.FEWEST:
        return None
    width = float(np.median(spot.width_at(levels)))
    sparse = trials.scattered(fits)
    for step, doubt in enumerate((*_DOUBTS[1:], 0.0)):
        if not (spots := cutouts(fits, width, join=sparse and doubt > 0)):
            return None
        spot = learning.learn_spot(spots, width)
        yield
        departure, variation = learning.departure(spot)
        if departure < _LEAST_DEPARTURE and variation < _LEAST_WIDTH_SPREAD:
            return None
        # Where hardly any molecule stands alone, many spots that seem to are several.
        if departure < 2 * _LEAST_DEPARTURE and trials.lone_share(fits) < _FEW_ALONE:
            return None
        width = float(np.clip(spot.width, NARROWEST, width))
        prior = VAGUE._replace(flux=float(np.median(spots.flux)), flux_spread=0.7)
        for fit in fits if doubt else ():
            fit.use(spot)
            fit.allow(errors._replace(psf=doubt))
            yield from fit.steps(prior, rounds=1 + (step == 0))
    return spot


def _with_spot(known: Instrument, parts: Sequence[Part], givens: Givens) -> Steps[Calibrated]:
    """With the error of its PSF, and the brightness and the density of the molecules."""
    known = replace(known, errors=known.errors._replace(psf=_DOUBTS[-1]))
    known = surroundings.with_camera(
        known, parts, (yield from first_fits(known, parts, ENOUGH)), givens
    )
    known = yield from surroundings.with_knots(known, parts, givens)
    fits = yield from first_fits(known, parts, ENOUGH)
    spot, prior, errors = known.spot, _first_prior(fits, parts), known.errors
    # In a crowd, pairs that are not told apart look like an error of the PSF.
    most = 0.25 if trials.scattered(fits) else 0.08
    error = 0.0
    for step in range(_PASSES - 1):
        if spots := cutouts(fits, spot.width):
            error = learning.psf_error(spots, spot.width)
            errors = errors._replace(psf=min(math.hypot(2 * error, _DOUBTS[-1]), most))
        prior = yield from _population(fits, parts, spot, prior)
        if givens.spot:
            spot = spot.weighted(trials.emitters(fits)[:, LEVEL])
        for fit in fits if not step else ():
            fit.use(spot)
            fit.allow(errors)
            yield from fit.steps(prior, rounds=1)
    return Calibrated(
        replace(known, spot=spot, prior=prior, errors=errors), parts, fits, spot.width, error
    )


def _with_gaussian(
    known: Instrument, parts: Sequence[Part], given: float | None, spectral: float
) -> Steps[Calibrated]:
    """For Gaussian spots, and for crowds that show no more of the PSF than its width."""
    spot = known.spot
    fits = yield from first_fits(known, parts, ENOUGH)
    if not trials.scattered(fits) and (count := len(trials.emitters(fits))) < ENOUGH / 2:
        # A few bright molecules with wings look like a crowd, until wings are allowed for.
        errors = known.errors._replace(psf=_UNSEEN[0], wings=_UNSEEN[1])
        fewer = yield from first_fits(replace(known, errors=errors), parts, ENOUGH)
        if len(trials.emitters(fewer)) < 0.4 * count and trials.scattered(fewer):
            fits = fewer
    prior, seen, error = _first_prior(fits, parts), spot.width, 0.0
    count, spread = len(trials.emitters(fits)), 0.0
    if trials.scattered(fits):
        # Then a wide spot is likelier to be one molecule out of focus than several.
        doubt, wings = _UNSEEN if count < 5 * population.FEWEST else (_DOUBTS[-1], 0.0)
        known = replace(known, errors=known.errors._replace(psf=doubt, wings=wings))
        wide = replace(known, spot=Spot.gaussian(spot.width, 0.15))
        fits = yield from first_fits(wide, parts, ENOUGH)
    passes = _PASSES * (1 + (count < ENOUGH / 2)) if count else 0
    for step in range(passes):
        free = Spot.gaussian(spot.width, 0.5)
        alone = yield from _measured(fits, free, prior)
        noise = alone[:, LEVEL_VARIANCE] * np.diff(free.widths[:2, 0]) ** 2
        seen, spread = population.widths(free.width_at(alone[:, LEVEL]), noise) or (spot.width, 0.0)
        error = float(np.median(noise)) ** 0.5 / spot.width if len(alone) else 0.0
        width = given or float(np.clip(seen, NARROWEST, WIDEST))
        # In a crowd, spots that are out of focus get split, and so only the sharp ones stand alone.
        # The spectrum sees them all.
        if _crowding(spot, prior) > 0.3 and 1.05 < spectral / width < 1.25:
            width = seen = spectral
        spread = min(math.hypot(spread, max(abs(seen / width - 1) - 0.05, 0)), 0.3)
        spot = Spot.gaussian(width, spread := spread * (spread >= _LEAST_WIDTH_SPREAD))
        prior = yield from _population(fits, parts, spot, prior)
        for fit in fits if step < passes - 1 else ():
            fit.use(spot)
            yield from fit.steps(prior, rounds=1)
    widening = 1 + min(error, _MOST_WIDENING) * min(_crowding(spot, prior) / 0.5, 1)
    spot = Spot.gaussian(widening * spot.width, spread)
    return Calibrated(replace(known, spot=spot, prior=prior, widening=widening), parts, fits, seen)


def _first_prior(fits: Sequence[FrameFit], parts: Sequence[Part]) -> Prior:
    fluxes = trials.emitters(fits)[:, FLUX]
    flux = float(np.median(fluxes)) if fluxes.size else fits[0].typical_flux()
    return Prior(flux, 1.0, _penalty(fits, parts, fits[0].field.spot.width))


def _population(
    fits: Sequence[FrameFit], parts: Sequence[Part], spot: Spot, prior: Prior
) -> Steps[Prior]:
    """What the fits tell of the molecules' brightness and density."""
    alone = yield from _measured(fits, spot, prior)
    if len(alone) < population.FEWEST:
        return prior
    flux, spread = population.brightness(alone, doubles=_crowding(spot, prior) + 0.02)
    if trials.scattered(fits):
        # With few pairs to tell apart, a narrow prior could only do harm.
        spread = min(math.hypot(spread, 4 / len(alone) ** 0.5), 1.0)
    else:
        spread /= _BROADENING
    return Prior(flux, spread, _penalty(fits, parts, spot.width))


def _crowding(spot: Spot, prior: Prior) -> float:
    """The chance that an emitter has a neighbour too near to be seen apart."""
    return 1 - math.exp(-2 * math.pi * spot.width**2 * math.exp(-prior.lam))


def _measured(fits: Sequence[FrameFit], spot: Spot, prior: Prior) -> Steps[np.ndarray]:
    """The loneliest emitters as the data alone have them, unshrunk by what is expected."""
    found = []
    for fit in fits:
        found.append((yield from fit.measured(spot, prior._replace(flux_spread=1.0))))
    return population.loneliest(found, spot.width)


def _penalty(fits: Sequence[FrameFit], parts: Sequence[Part], width: float) -> float:
    pixels = max(sum(int(fit.seen.sum()) for fit in fits), 1)
    local = population.density(*trials.company(fits, parts), width)
    density = max(local, (len(trials.emitters(fits)) + 1) / pixels)
    return max(-math.log(density), CHEAPEST)
