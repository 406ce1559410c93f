"""The PSF as the movie's lone molecules show it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_invprob.jobs.localization import population
from napari_invprob.jobs.localization.emitters import FLUX, SHAPE, X, Y
from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.frames import Part
from napari_invprob.jobs.localization.instrument import VAGUE, Instrument
from napari_invprob.jobs.localization.psf_table import NARROWEST, PSFTable
from napari_invprob.jobs.localization.search import draw
from napari_invprob.psf.empirical import FEWEST, REACH, Cutouts, around, fit_shapes, gaussian
from napari_invprob.steps import Steps

LEAST_WIDTH_SPREAD = 0.045
"""Less is not worth a fourth unknown, and may be unresolved pairs."""
_MOST_PIXELS = 160_000  # In all cut-outs together, which bounds the time.
_LEAST_DEPARTURE = 0.04  # From a Gaussian, for a learnt PSF to be worth its own errors.
_PAIR = 1.5  # Molecules' worth of light, from which a spot is nearer to two than to one.
_MODEL_ERRORS = 0.25, 0.1, 0.05, 0.04  # Shares of the light, allowed for in successive fits.


def learn_psf(known: Instrument, parts: Sequence[Part]) -> Steps[PSFTable | None]:
    """None if the spots are Gaussians, or if too few stand alone to tell.

    At first so much error of the PSF is allowed for that a spot gets one emitter, whatever its
    shape. The error then shrinks as the PSF improves.
    """
    psf = PSFTable.gaussian(known.psf.width, 0.2)
    fits = yield from replace(known.allowing(psf=_MODEL_ERRORS[0]), psf=psf).first_fits(parts)
    if (shapes := population.emitters(fits)[:, SHAPE]).size < FEWEST:
        return None
    width = float(np.median(psf.width_at(shapes)))
    for step, error in enumerate((*_MODEL_ERRORS[1:], 0.0)):
        if not (spots := cutouts(fits, width)):
            return None
        # In a crowd, the spots that stand alone may be pairs, whose image is no PSF.
        if np.median(spots.flux) > _PAIR * population.fluctuation_flux(fits, parts):
            return None
        sample, shares = fit_shapes(spots, width)
        psf = PSFTable.tabulate(sample, math.ceil(REACH * width), width, shares)
        yield
        departure, variation = _departure(psf)
        if departure < _LEAST_DEPARTURE and variation < LEAST_WIDTH_SPREAD:
            return None
        width = float(np.clip(psf.width, NARROWEST, width))
        prior = VAGUE._replace(flux=float(np.median(spots.flux)), flux_spread=0.7)
        if error:
            yield from replace(known.allowing(psf=error), psf=psf, prior=prior).refit(
                fits, 1 + (not step)
            )
    return psf


def cutouts(fits: Sequence[FrameFit], width: float) -> Cutouts | None:
    """None if too few molecules stand alone."""
    radius = math.ceil(REACH * width)
    most = max(_MOST_PIXELS // (2 * radius + 1) ** 2, 4 * FEWEST)
    found = [fit.molecules for fit in fits]
    for apart in (4.0, 3.0):
        lone = [e[population.neighbours(e, apart * width) == 0] for e in found]
        if sum(map(len, lone)) >= 5 * FEWEST:
            break
    fluxes = np.concatenate(lone)[:, FLUX]
    if fluxes.size < FEWEST:
        return None
    faintest, parts = np.quantile(fluxes, min(max(1 - most / fluxes.size, 0.1), 0.5)), []
    for fit, emitters in zip(fits, lone, strict=True):
        field, places = fit.field, emitters[:, [Y, X]]
        inside = ((places >= width) & (places < np.array(fit.seen.shape) - 1 - width)).all(axis=1)
        emitters = emitters[inside & (emitters[:, FLUX] >= faintest)]
        at, (y, x), inside = around(emitters[:, [Y, X]], REACH * width, fit.seen.shape)
        own, mean = np.zeros(y.shape, np.float32), fit.mean[at]
        for k, emitter in enumerate(emitters):
            draw(
                image := np.zeros_like(field.light),
                field.psf,
                emitter,
                1.0,
                field.pixels.squares[0],
            )
            own[k] = image[at[0][k], at[1][k]] * inside[k]
        measured = inside & ~field.saturated[at] & fit.seen[at]
        others = np.maximum(field.light[at] - own, 0)
        variance = np.maximum(mean, 1) / np.maximum(fit.weights[at], 1e-6) + (0.2 * others) ** 2
        if fit.frame.texture_variance is not None:
            variance += fit.frame.texture_variance[at]
        light = np.where(measured, field.data[at] - mean, 0) + own
        made = Cutouts(y, x, light, own, measured / variance, emitters[:, FLUX])
        parts.append(made.select((own * measured).sum(axis=1) > 0.85 * made.flux))
        if sum(len(part.flux) for part in parts) >= most:
            break
    spots = Cutouts.joined(parts).select(slice(most))
    return spots if len(spots.flux) >= FEWEST else None


def _departure(psf: PSFTable) -> tuple[float, float]:
    """How far the mean PSF is from the nearest round Gaussian, as a share of its norm, and how much
    its width varies from molecule to molecule."""
    distances, image = psf.fine()
    nearest = gaussian(distances[:, None], distances, psf.width)
    cosine = np.vdot(image, nearest) / np.linalg.norm(image) / np.linalg.norm(nearest)
    shares = np.exp(-psf.penalties)
    variation = np.sqrt(shares @ (psf.widths - shares @ psf.widths) ** 2).max() / psf.width
    return math.sqrt(max(1 - cosine**2, 0)), float(variation)
