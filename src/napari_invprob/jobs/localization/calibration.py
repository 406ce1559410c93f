"""All that is learnt from a few frames before a movie is analysed."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_invprob.analysis.noise import NoiseCurve
from napari_invprob.errors import warn
from napari_invprob.jobs.localization import population
from napari_invprob.jobs.localization.camera import Camera
from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.group import FLUX, WIDTH_VARIANCE, Prior
from napari_invprob.jobs.localization.width import NARROWEST, WIDEST, width_from_spectrum

_ENOUGH = 1500  # Emitters to learn from.
_SAMPLES = 150_000  # Pixels to measure the noise and the width on.
_PASSES = 3
_LEAST_WIDTH_SPREAD = 0.045  # Less is not worth a fourth unknown, and may be unresolved pairs.
_CHEAPEST = 1.5
_MOST_WIDENING = 0.03


@dataclass(frozen=True)
class Calibration:
    camera: Camera
    prior: Prior
    """In counts and pixels."""
    spacing: float | None
    """Of the knots of the background, in pixels, if the user set it."""
    trust: float = 1.0
    widening: float = 1.0
    """Noise can make a clump of emitters look wider than one, and never narrower, so a fit spreads
    them too far apart. A PSF that is wider by its own standard error undoes that."""
    examples: Sequence[FrameFit] = ()
    """The fits that it was learnt from."""

    def start(self, frame: np.ndarray) -> FrameFit:
        return FrameFit(self.camera.counts(frame), self.prior.width, self.spacing, self.trust)


def calibrate(
    tiles: Sequence[np.ndarray],
    measure: Callable[[NoiseCurve], Camera],
    given_width: float | None,
    spacing: float | None,
) -> Generator[None, None, Calibration]:
    """Fit, learn from the fits, and fit again. `given_width` is the PSF's, if that is known."""
    few = tiles[: 1 + _SAMPLES // tiles[0].size]
    spectral = width_from_spectrum(few)
    width = given_width or spectral
    yield
    # This prior knows little, and so leaves close pairs as single bright spots.
    known = Calibration(measure(NoiseCurve(few)), Prior(width, 0.0, 1.0, 1.0, 5.0), spacing)
    fits = yield from _first_fits(known, few, _ENOUGH // 2)
    camera = measure(NoiseCurve(few[: len(fits)], [known.camera.signal(f.mean) for f in fits]))
    known = replace(known, camera=camera, trust=_trust(fits, width, known.camera, camera))
    if scattered := population.scattered([fit.emitters for fit in fits], width):
        # Then a wide spot is likelier to be one molecule out of focus than several.
        known = replace(known, prior=known.prior._replace(width_spread=0.15))
    fits = yield from _first_fits(known, tiles, _ENOUGH)
    fluxes = np.concatenate([fit.emitters[:, FLUX] for fit in fits])
    flux = float(np.median(fluxes)) if fluxes.size else fits[0].typical_flux(width)
    prior, seen, error = Prior(width, 0.0, flux, 1.0, _price(fits, width)), width, 0.0
    passes = _PASSES * (1 + (fluxes.size < _ENOUGH / 2)) if fluxes.size else 0
    for step in range(passes):
        alone = yield from _measured(fits, prior._replace(width_spread=0.5))
        seen, spread = population.widths(alone) or (width, 0.0)
        error = float(np.median(alone[:, WIDTH_VARIANCE])) ** 0.5 / width if len(alone) else 0.0
        width = given_width or float(np.clip(seen, NARROWEST, WIDEST))
        # In a crowd, spots that are out of focus get split, and so only the sharp ones stand alone.
        # The spectrum sees them all.
        if _crowding(prior) > 0.3 and 1.05 < spectral / width < 1.25:
            width = seen = spectral
        spread = min(math.hypot(spread, max(abs(seen / width - 1) - 0.05, 0)), 0.3)
        prior = prior._replace(width=width, width_spread=spread * (spread >= _LEAST_WIDTH_SPREAD))
        alone = yield from _measured(fits, prior)
        if len(alone) >= population.FEWEST:
            flux, spread = population.brightness(alone, doubles=_crowding(prior) + 0.02)
            if scattered:  # With few pairs to tell apart, a narrow prior could only do harm.
                spread = min(math.hypot(spread, 4 / len(alone) ** 0.5), 1.0)
            prior = prior._replace(flux=flux, flux_spread=spread, lam=_price(fits, width))
        for fit in fits if step < passes - 1 else ():
            yield from fit.steps(prior, rounds=1)
    if given_width and width != given_width:
        warn(
            f"The spots are {width / given_width - 1:.0%} wider than the PSF, as when some are out"
            " of focus. The joint fit takes their own width."
        )
    if abs(seen / width - 1) > 0.15:
        warn(
            f"The spots are {seen / width:.2f} times as wide as the PSF. Check its width and the"
            " pixel size, or leave the width out to have it measured."
        )
    widening = 1 + min(error, _MOST_WIDENING) * min(_crowding(prior) / 0.5, 1)
    return replace(known, prior=prior, widening=widening, examples=fits)


def _crowding(prior: Prior) -> float:
    """The chance that an emitter has a neighbour too near to be seen apart."""
    return 1 - math.exp(-2 * math.pi * prior.width**2 * math.exp(-prior.lam))


def _first_fits(
    known: Calibration, tiles: Sequence[np.ndarray], enough: int
) -> Generator[None, None, list[FrameFit]]:
    fits = []
    for tile in tiles:
        fits.append(fit := known.start(tile))
        yield from fit.steps(known.prior._replace(flux=fit.typical_flux(known.prior.width)), 2)
        if (enough := enough - len(fit.emitters)) <= 0:
            break
    return fits


def _trust(fits: Sequence[FrameFit], width: float, before: Camera, now: Camera) -> float:
    """The variance that white noise would have at the scale of a spot, over what is found there."""
    scores = np.concatenate([fit.matched(width)[1][fit.seen] for fit in fits])
    if scores.size < 100 * width**2:
        return 1.0
    level = np.median([before.signal(np.median(fit.mean)) for fit in fits])
    variances = [max(float(c.counts(level)), 1.0) * (c.gain * c.excess) ** 2 for c in (before, now)]
    found = (
        (np.subtract(*np.quantile(scores, [0.7, 0.3])) / 1.05) ** 2 * variances[0] / variances[1]
    )
    return float(1 / found) if found > 1.2 else 1.0


def _measured(fits: Sequence[FrameFit], prior: Prior) -> Generator[None, None, np.ndarray]:
    """The loneliest emitters as the data alone have them, unshrunk by what is expected."""
    found = []
    for fit in fits:
        found.append((yield from fit.measured(prior._replace(flux_spread=1.0))))
    return population.loneliest(found, prior.width)


def _price(fits: Sequence[FrameFit], width: float) -> float:
    pixels = sum(fit.seen.size for fit in fits)
    return max(-math.log(population.density([f.emitters for f in fits], width, pixels)), _CHEAPEST)
