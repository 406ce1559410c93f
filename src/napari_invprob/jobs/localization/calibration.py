"""All that is learnt from a few frames before a movie is analysed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_invprob.estimation.noise_spectrum import noise_of_a_movie
from napari_invprob.jobs.localization import learning, population
from napari_invprob.jobs.localization.emitters import FLUX, SHAPE, SHAPE_VARIANCE, Prior
from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.frames import CalibrationFrames, Part
from napari_invprob.jobs.localization.instrument import (
    ENOUGH,
    VAGUE,
    FixedParameters,
    Instrument,
    few,
    first_fits,
    first_instrument,
    with_camera,
    with_knots,
)
from napari_invprob.jobs.localization.learning import cutouts
from napari_invprob.jobs.localization.psf_table import (
    NARROWEST,
    WIDEST,
    PSFTable,
    width_from_spectrum,
)
from napari_invprob.steps import Steps

CHEAPEST = 1.5
"""The least penalty for an emitter."""
_PASSES = 3
_LEAST_WIDTH_SPREAD = 0.045  # Less is not worth a fourth unknown, and may be unresolved pairs.
_LEAST_DEPARTURE = 0.04  # From a Gaussian, for a learnt PSF to be worth its own errors.
_FEW_ALONE = 0.04  # The share of the emitters.
_BROADENING = 1.08  # In a crowd, neighbours make the brightness seem to spread more than it does.
_MOST_WIDENING = 0.02
_MODEL_ERRORS = (
    0.25,
    0.1,
    0.05,
    0.04,
)  # The errors of the PSF that are allowed for while it is learnt.
_WIDER_ERRORS = (0.08, 0.13, 0.2, 0.3)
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


def calibrate(movie: CalibrationFrames, fixed: FixedParameters) -> Steps[Calibrated]:
    """Fit, learn from the fits, and fit again."""
    parts = movie.samples()
    tiles = [part.measured for part in few(parts)]
    noise, spectrum = noise_of_a_movie(tiles)
    # Smoothed noise would pass for the detail of a narrow PSF.
    spectral = width_from_spectrum([spectrum.evened(tile, noise) for tile in tiles])
    psf = fixed.psf or PSFTable.gaussian(fixed.width or spectral)
    yield
    known = yield from first_instrument(movie, parts, psf, fixed, noise, not spectrum.white)
    if not fixed.psf and fixed.learn_psf and (learnt := (yield from _learn_psf(known, parts))):
        known = replace(known, psf=learnt, learnt=True)
    if fixed.psf or known.learnt:
        found = yield from _with_table(known, parts, fixed)
    else:
        known = yield from with_knots(known, parts, fixed)
        found = yield from _with_gaussian(known, parts, fixed.width, spectral)
    return (yield from _without_splits(found))


def _without_splits(found: Calibrated) -> Steps[Calibrated]:
    """With so much doubt of the PSF that lone spots get two rows no more often than by chance,
    and bright ones no halo.

    A molecule that moves during the exposure, or cannot turn, has a shape of its own.
    """
    known, parts, fits = found.instrument, found.parts, found.fits
    while population.scattered(fits):
        wider = [allowed for allowed in _WIDER_ERRORS if allowed > known.errors.psf]
        if known.errors.psf and not known.errors.wings and population.haloed(fits):
            known = replace(known, errors=known.errors._replace(wings=_UNSEEN[1]))
        elif wider and population.split(fits, parts):
            known = replace(known, errors=known.errors._replace(psf=wider[0]))
        else:
            break
        for fit in fits:
            fit.use(known.psf)
            fit.allow(known.errors)
            yield from fit.steps(known.prior, rounds=1)
        prior = yield from _population(fits, parts, known.psf, known.prior)
        known = replace(known, prior=prior)
    return found._replace(instrument=known)


def _learn_psf(known: Instrument, parts: Sequence[Part]) -> Steps[PSFTable | None]:
    """None if the spots are Gaussians, or if too few stand alone to tell.

    At first the PSF is doubted so much that a spot gets one emitter, whatever its shape.
    """
    psf, errors = (
        PSFTable.gaussian(known.psf.width, 0.2),
        known.errors._replace(psf=_MODEL_ERRORS[0]),
    )
    fits = yield from first_fits(replace(known, psf=psf, errors=errors), parts, ENOUGH)
    levels = population.emitters(fits)[:, SHAPE]
    if levels.size < population.FEWEST:
        return None
    width = float(np.median(psf.width_at(levels)))
    sparse = population.scattered(fits)
    for step, allowed in enumerate((*_MODEL_ERRORS[1:], 0.0)):
        if not (spots := cutouts(fits, width, join=sparse and allowed > 0)):
            return None
        psf = learning.learn_table(spots, width)
        yield
        departure, variation = learning.departure(psf)
        if departure < _LEAST_DEPARTURE and variation < _LEAST_WIDTH_SPREAD:
            return None
        # Where hardly any molecule stands alone, many spots that seem to are several.
        if departure < 2 * _LEAST_DEPARTURE and population.lone_share(fits) < _FEW_ALONE:
            return None
        width = float(np.clip(psf.width, NARROWEST, width))
        prior = VAGUE._replace(flux=float(np.median(spots.flux)), flux_spread=0.7)
        for fit in fits if allowed else ():
            fit.use(psf)
            fit.allow(errors._replace(psf=allowed))
            yield from fit.steps(prior, rounds=1 + (step == 0))
    return psf


def _with_table(
    known: Instrument, parts: Sequence[Part], fixed: FixedParameters
) -> Steps[Calibrated]:
    """With the error of its PSF, and the brightness and the density of the molecules."""
    known = replace(known, errors=known.errors._replace(psf=_MODEL_ERRORS[-1]))
    known = with_camera(known, parts, (yield from first_fits(known, parts, ENOUGH)), fixed)
    known = yield from with_knots(known, parts, fixed)
    fits = yield from first_fits(known, parts, ENOUGH)
    psf, prior, errors = known.psf, _first_prior(fits, parts), known.errors
    # In a crowd, pairs that are not told apart look like an error of the PSF.
    most = 0.25 if population.scattered(fits) else 0.08
    error = 0.0
    for step in range(_PASSES - 1):
        if spots := cutouts(fits, psf.width):
            error = learning.psf_error(spots, psf.width)
            errors = errors._replace(psf=min(math.hypot(2 * error, _MODEL_ERRORS[-1]), most))
        prior = yield from _population(fits, parts, psf, prior)
        if fixed.psf:
            psf = psf.weighted(population.emitters(fits)[:, SHAPE])
        for fit in fits if not step else ():
            fit.use(psf)
            fit.allow(errors)
            yield from fit.steps(prior, rounds=1)
    return Calibrated(
        replace(known, psf=psf, prior=prior, errors=errors), parts, fits, psf.width, error
    )


def _with_gaussian(
    known: Instrument, parts: Sequence[Part], given: float | None, spectral: float
) -> Steps[Calibrated]:
    """For Gaussian spots, and for crowds that show no more of the PSF than its width."""
    psf = known.psf
    fits = yield from first_fits(known, parts, ENOUGH)
    if not population.scattered(fits) and (count := len(population.emitters(fits))) < ENOUGH / 2:
        # A few bright molecules with wings look like a crowd, until wings are allowed for.
        errors = known.errors._replace(psf=_UNSEEN[0], wings=_UNSEEN[1])
        fewer = yield from first_fits(replace(known, errors=errors), parts, ENOUGH)
        if len(population.emitters(fewer)) < 0.4 * count and population.scattered(fewer):
            fits = fewer
    prior, seen, error = _first_prior(fits, parts), psf.width, 0.0
    count, spread = len(population.emitters(fits)), 0.0
    if population.scattered(fits):
        # Then a wide spot is likelier to be one molecule out of focus than several.
        allowed, wings = _UNSEEN if count < 5 * population.FEWEST else (_MODEL_ERRORS[-1], 0.0)
        known = replace(known, errors=known.errors._replace(psf=allowed, wings=wings))
        wide = replace(known, psf=PSFTable.gaussian(psf.width, 0.15))
        fits = yield from first_fits(wide, parts, ENOUGH)
    passes = _PASSES * (1 + (count < ENOUGH / 2)) if count else 0
    for step in range(passes):
        free = PSFTable.gaussian(psf.width, 0.5)
        alone = yield from _measured(fits, free, prior)
        noise = alone[:, SHAPE_VARIANCE] * np.diff(free.widths[:2, 0]) ** 2
        seen, spread = population.widths(free.width_at(alone[:, SHAPE]), noise) or (psf.width, 0.0)
        error = float(np.median(noise)) ** 0.5 / psf.width if len(alone) else 0.0
        width = given or float(np.clip(seen, NARROWEST, WIDEST))
        # In a crowd, spots that are out of focus get split, and so only the sharp ones stand alone.
        # The spectrum sees them all.
        if _crowding(psf, prior) > 0.3 and 1.05 < spectral / width < 1.25:
            width = seen = spectral
        spread = min(math.hypot(spread, max(abs(seen / width - 1) - 0.05, 0)), 0.3)
        psf = PSFTable.gaussian(width, spread := spread * (spread >= _LEAST_WIDTH_SPREAD))
        prior = yield from _population(fits, parts, psf, prior)
        for fit in fits if step < passes - 1 else ():
            fit.use(psf)
            yield from fit.steps(prior, rounds=1)
    widening = 1 + min(error, _MOST_WIDENING) * min(_crowding(psf, prior) / 0.5, 1)
    psf = PSFTable.gaussian(widening * psf.width, spread)
    return Calibrated(replace(known, psf=psf, prior=prior, widening=widening), parts, fits, seen)


def _first_prior(fits: Sequence[FrameFit], parts: Sequence[Part]) -> Prior:
    fluxes = population.emitters(fits)[:, FLUX]
    flux = float(np.median(fluxes)) if fluxes.size else fits[0].typical_flux()
    return Prior(flux, 1.0, _penalty(fits, parts, fits[0].field.psf.width))


def _population(
    fits: Sequence[FrameFit], parts: Sequence[Part], psf: PSFTable, prior: Prior
) -> Steps[Prior]:
    """What the fits tell of the molecules' brightness and density."""
    alone = yield from _measured(fits, psf, prior)
    if len(alone) < population.FEWEST:
        return prior
    flux, spread = population.brightness(alone, doubles=_crowding(psf, prior) + 0.02)
    if population.scattered(fits):
        # With few pairs to tell apart, a narrow prior could only do harm.
        spread = min(math.hypot(spread, 4 / len(alone) ** 0.5), 1.0)
    else:
        spread /= _BROADENING
    return Prior(flux, spread, _penalty(fits, parts, psf.width))


def _crowding(psf: PSFTable, prior: Prior) -> float:
    """The chance that an emitter has a neighbour too near to be seen apart."""
    return 1 - math.exp(-2 * math.pi * psf.width**2 * math.exp(-prior.lam))


def _measured(fits: Sequence[FrameFit], psf: PSFTable, prior: Prior) -> Steps[np.ndarray]:
    """The loneliest emitters as the data alone have them, unshrunk by what is expected."""
    found = []
    for fit in fits:
        found.append((yield from fit.measured(psf, prior._replace(flux_spread=1.0))))
    return population.loneliest(found, psf.width)


def _penalty(fits: Sequence[FrameFit], parts: Sequence[Part], width: float) -> float:
    pixels = max(sum(int(fit.seen.sum()) for fit in fits), 1)
    local = population.density(*population.neighbour_counts(fits, parts), width)
    density = max(local, (len(population.emitters(fits)) + 1) / pixels)
    return max(-math.log(density), CHEAPEST)
