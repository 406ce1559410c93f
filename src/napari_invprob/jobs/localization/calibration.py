"""All that is learnt from a few frames before a movie is analysed, and the warnings about it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_invprob.errors import note, warn
from napari_invprob.estimation.background import FEWEST_FRAMES
from napari_invprob.estimation.noise_spectrum import noise_of_a_movie
from napari_invprob.jobs.localization import learning, population
from napari_invprob.jobs.localization.emitters import FLUX, SHAPE, SHAPE_VARIANCE, Prior
from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.frames import CalibrationFrames, Part
from napari_invprob.jobs.localization.instrument import (
    ENOUGH,
    FixedParameters,
    Instrument,
    few,
    first_instrument,
    with_camera,
    with_knots,
)
from napari_invprob.jobs.localization.psf_table import (
    NARROWEST,
    WIDEST,
    PSFTable,
    width_from_spectrum,
)
from napari_invprob.psf.empirical import FEWEST, psf_error
from napari_invprob.steps import Steps

CHEAPEST = 1.5
"""The least penalty for an emitter."""
_PASSES = 3
_LEEWAY = 1.05  # The error of the flux that the fluctuations tell, on the tubes and simulations.
_BROADENING = 1.08  # Of the spread of fluxes, by neighbours. The gate's filaments need it.
_MOST_WIDENING = 0.02  # About the standard error of a width in a crowd. The tubes need it.
_LEAST_ERROR = 0.04  # Of the light: the error of the PSF that is allowed for at first.
_WIDER_ERRORS = 0.08, 0.13, 0.2, 0.3
_UNSEEN = {"psf": 0.1, "wings": 1.0}  # The errors of a Gaussian, for spots too few to learn from.
_OTHER_WIDTH = 0.15
_MISFIT = 0.12  # Of the light. Lone spots in simulations of real optics leave under half of that.
_SPLIT = 0.2  # Close neighbours of a row, beyond twice what chance gives it.
_UNEVEN = 2.0  # Times the variance of the noise.
_AT_THE_ENDS = 0.1  # The share of the molecules.


class Calibrated(NamedTuple):
    instrument: Instrument
    parts: Sequence[Part]
    fits: Sequence[FrameFit]
    """The fits of the first parts, which it was learnt from."""
    seen_width: float
    """The width that the spots have, whatever was given."""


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
    if (
        not fixed.psf
        and fixed.learn_psf
        and (learnt := (yield from learning.learn_psf(known, parts)))
    ):
        known = replace(known, psf=learnt, learnt=True)
    if fixed.psf or known.learnt:
        known = known.allowing(psf=_LEAST_ERROR)
        known = with_camera(known, parts, (yield from known.first_fits(parts)), fixed)
    known = yield from with_knots(known, parts, fixed)
    return (
        yield from _without_splits((yield from _with_population(known, parts, fixed, spectral)))
    )


def _with_population(
    known: Instrument, parts: Sequence[Part], fixed: FixedParameters, spectral: float
) -> Steps[Calibrated]:
    """With the brightness and the density of the molecules, and the shares of the PSF's shapes."""
    fits = yield from known.first_fits(parts)
    count, gaussian = len(population.emitters(fits)), not (fixed.psf or known.learnt)
    if gaussian and not population.scattered(fits) and count < ENOUGH / 2:
        # A few bright molecules with wings look like a crowd, until wings are allowed for.
        fewer = yield from known.allowing(**_UNSEEN).first_fits(parts)
        if (left := len(population.emitters(fewer))) < 0.4 * count and population.scattered(fewer):
            fits, count = fewer, left
    if gaussian and population.scattered(fits):
        known = known.allowing(**(_UNSEEN if count < 5 * FEWEST else {"psf": _LEAST_ERROR}))
        # Then a wide spot is likelier to be one molecule out of focus than several.
        fits = yield from replace(known, psf=PSFTable.gaussian(known.psf.width, 0.15)).first_fits(
            parts
        )
    flux = np.median(population.emitters(fits)[:, FLUX]) if count else fits[0].typical_flux()
    known = replace(known, prior=Prior(float(flux), 1.0, _penalty(fits, parts)))
    seen, spread = known.psf.width, 0.0
    for step in range((_PASSES * (1 + (count < ENOUGH / 2)) if gaussian else 2) * bool(count)):
        if step:
            yield from known.refit(fits)
        psf = known.psf
        if gaussian:
            width, spread, seen = yield from _widths(fits, known, fixed.width, spectral)
            psf = PSFTable.gaussian(width, spread)
        elif fixed.psf:
            psf = psf.weighted(population.emitters(fits)[:, SHAPE])
        known = yield from _with_prior(replace(known, psf=psf), fits, parts)
    if gaussian:
        widening = 1 + _MOST_WIDENING * min(_crowding(known) / 0.5, 1)
        psf = PSFTable.gaussian(widening * known.psf.width, spread)
        known = replace(known, psf=psf, widening=widening)
    return Calibrated(known, parts, fits, seen)


def _widths(
    fits: Sequence[FrameFit], known: Instrument, given: float | None, spectral: float
) -> Steps[tuple[float, float, float]]:
    """The width of the Gaussian to fit with, its relative spread, and that of the lone emitters."""
    free = PSFTable.gaussian(known.psf.width, 0.5)
    alone = yield from _measured(fits, free, known.prior)
    noise = alone[:, SHAPE_VARIANCE] * np.diff(free.widths[:2, 0]) ** 2
    seen, spread = population.widths(free.width_at(alone[:, SHAPE]), noise) or (free.width, 0.0)
    width = given or float(np.clip(seen, NARROWEST, WIDEST))
    # In a crowd, spots that are out of focus get split, and so only the sharp ones stand alone.
    # The spectrum sees them all.
    if _crowding(known) > 0.3 and 1.05 < spectral / width < 1.25:
        width = seen = spectral
    spread = min(math.hypot(spread, max(abs(seen / width - 1) - 0.05, 0)), 0.3)
    return width, spread * (spread >= learning.LEAST_WIDTH_SPREAD), seen


def _without_splits(found: Calibrated) -> Steps[Calibrated]:
    """With so much error of the PSF allowed for that lone spots get two rows no more often than by
    chance, and bright ones no halo.

    A molecule that moves during the exposure, or cannot turn, has a shape of its own.
    """
    known, parts, fits, _ = found
    while population.scattered(fits):
        wider = [error for error in _WIDER_ERRORS if error > known.errors.psf]
        if known.errors.psf and not known.errors.wings and population.haloed(fits):
            known = known.allowing(wings=_UNSEEN["wings"])
        elif wider and population.split(fits, parts):
            known = known.allowing(psf=wider[0])
        else:
            break
        yield from known.refit(fits)
        known = yield from _with_prior(known, fits, parts)
    return found._replace(instrument=known)


def _with_prior(
    known: Instrument, fits: Sequence[FrameFit], parts: Sequence[Part]
) -> Steps[Instrument]:
    """With what the fits tell of the molecules' brightness and density."""
    if len(alone := (yield from _measured(fits, known.psf, known.prior))) < FEWEST:
        return known
    # A PSF is learnt only from spots that are single, and those show the brightness better.
    most = np.inf if known.learnt else _LEEWAY * population.fluctuation_flux(fits, parts)
    flux, spread = population.brightness(alone, _crowding(known) + 0.02, most)
    if population.scattered(fits):  # With few pairs to tell apart, a narrow prior could only harm.
        spread = min(math.hypot(spread, 4 / len(alone) ** 0.5), 1.0)
    else:
        spread /= _BROADENING
    return replace(known, prior=Prior(flux, spread, _penalty(fits, parts)))


def _crowding(known: Instrument) -> float:
    """The chance that an emitter has a neighbour too near to be seen apart."""
    return 1 - math.exp(-2 * math.pi * known.psf.width**2 * math.exp(-known.prior.lam))


def _measured(fits: Sequence[FrameFit], psf: PSFTable, prior: Prior) -> Steps[np.ndarray]:
    """The loneliest emitters as the data alone have them, unshrunk by what is expected."""
    found = []
    for fit in fits:
        found.append((yield from fit.measured(psf, prior._replace(flux_spread=1.0))))
    return population.loneliest(found, psf.width)


def _penalty(fits: Sequence[FrameFit], parts: Sequence[Part]) -> float:
    return max(-math.log(population.density(fits, parts)), CHEAPEST)


def judge(found: Calibrated, fixed: FixedParameters) -> None:
    """Report what does not fit. With no molecules to go by, there is nothing to say."""
    known, emitters = found.instrument, population.emitters(found.fits)
    if not len(emitters):
        return
    if known.smoothed:
        note(
            "The noise is correlated between pixels, as after registration or smoothing. The fit"
            " allows for that, but its photon counts and uncertainties are rough.",
            "Localize the raw frames, and correct the drift in the table.",
            code="correlated-noise",
        )
    if not known.camera.known:
        warn(
            "The noise does not tell the camera's gain, so intensities are not in photons.",
            "Give the gain and the offset (--gain, --offset).",
            code="gain-unknown",
            settings=("job.gain", "job.offset"),
        )
    own, other = population.neighbour_counts(found.fits, found.parts)
    split = own.size >= 2 * FEWEST and own.sum() / (own.size + FEWEST) > 2 * np.mean(other) + _SPLIT
    spots = fixed.psf and learning.cutouts(found.fits, known.psf.width)
    error = psf_error(spots, known.psf.width) if spots else 0.0
    if split or (error > _MISFIT and population.scattered(found.fits, 0.25)):
        _report_misfit(beads=fixed.psf is not None)
    if fixed.psf:
        _judge_depth(found, emitters[:, SHAPE])
    else:
        _judge_width(found, fixed.width, len(emitters))
    if known.static.error_variance is not None:
        warn(
            "The background is uneven, and the frames are too few to show what stays of it. Faint"
            " molecules on it are lost, and sharp specks of it get rows.",
            f"Localize a movie of {FEWEST_FRAMES} frames or more.",
            code="few-frames",
        )
    elif known.errors.correlation > _UNEVEN:
        warn(
            f"What the fit leaves varies {known.errors.correlation:.1f} times as much as the noise"
            " should, so faint molecules are lost and some rows may be background. The background"
            " changes from frame to frame, or the frames were filtered or resampled.",
            "Localize the raw frames, and filter the table by intensity.",
            code="uneven-residual",
        )
    if known.prior.lam <= CHEAPEST:
        warn(
            "The molecules lie too close to be told apart, so many rows stand for several.",
            "Leave out the first frames (--frames), or record with fewer molecules on at a time.",
            code="too-dense",
            settings=("job.frames",),
        )


def _judge_width(found: Calibrated, given: float | None, count: int) -> None:
    known, seen = found.instrument, found.seen_width
    if known.learnt:
        note("The spots are not Gaussians, so their PSF was learnt from them.", code="psf-learnt")
    width = known.psf.width / known.widening
    if given and not known.learnt and abs(width / given - 1) > 0.01:
        warn(
            f"The spots are {width / given - 1:.0%} wider than the PSF, as when some are out of"
            " focus. The joint fit takes their own width.",
            code="psf-width",
        )
    elif given and abs(seen / given - 1) > _OTHER_WIDTH:
        warn(
            f"The spots are {seen / given:.2f} times as wide as the PSF.",
            "Check its width and the pixel size, or leave the width out to have it measured.",
            code="psf-width",
        )
    elif count >= FEWEST and not 1.1 * NARROWEST < seen < 0.9 * WIDEST:
        warn(
            f"The spots have a FWHM of {2.355 * seen:.2g} pixels, which no molecule has. They may"
            " be hot pixels or parts of the background.",
            "Look at the rows over the movie, and give the PSF's width (--fwhm).",
            code="spot-width",
            settings=("job.psf.fwhm",),
        )


def _report_misfit(beads: bool) -> None:
    if beads:
        warn(
            "The spots do not look like the beads, so z is not to be trusted, and one molecule may"
            " get several rows.",
            "Record the beads with the optics, the camera and the colour of the movie (--beads).",
            code="beads-misfit",
            settings=("job.beads",),
        )
    else:
        warn(
            "No one PSF describes the spots, so one molecule may get several rows. Some spots may"
            " be specks of the background, which a short movie cannot tell from molecules.",
            "Look at the rows over the movie. Localize all of it, or give beads for 3-D (--beads).",
            code="psf-misfit",
            settings=("job.beads",),
        )


def _judge_depth(found: Calibrated, levels: np.ndarray) -> None:
    top = len(found.instrument.psf.planes) - 1
    share = np.mean((levels < 0.5) | (levels > top - 0.5))
    if share > _AT_THE_ENDS and len(levels) >= FEWEST:
        warn(
            f"{share:.0%} of the molecules lie at the ends of the range of z that the beads cover.",
            "Record the beads over a longer range, or filter the table by z.",
            code="depth-range",
        )
