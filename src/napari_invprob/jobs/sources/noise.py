"""How much noise there is at the scale of a spot, and so how significant a source has to be."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import ndimage, stats

from napari_invprob.analysis.noise import NoiseCurve, NoiseLevel
from napari_invprob.jobs.sources.kernels import Shapes

_FALSE_SHARE, _FALSE_ALONE = 0.01, 0.005  # Noise peaks to expect: of the count, and with none.
LEAST = 3.3
_QUIETEST = 1e-3  # Of the contrast.


def white_noise(
    tiles: Sequence[np.ndarray], uniform: bool, fits: Sequence[np.ndarray] = ()
) -> NoiseLevel:
    """From one pixel to the next. `fits` are the tiles without it, if known."""
    values = np.concatenate([tile[np.isfinite(tile)] for tile in tiles])
    values = values if values.size else np.zeros(1)
    curve = NoiseCurve(tiles, fits)
    found = curve.gaussian() if uniform else curve.best()
    dark = float(np.quantile(values, 0.02))
    floor = _QUIETEST * (float(values.std()) or abs(dark) or 1.0)
    # Anchored at the darkest level, so that the variance never comes near zero.
    return NoiseLevel(
        max(float(found.variance(dark)) ** 0.5, floor, found.gain / 2), found.gain, dark
    )


def noise_excess(tiles: Sequence[np.ndarray], noise: NoiseLevel, width: float) -> float:
    """How many times more variance there is at the scale of a spot than white noise would have.

    Resampled images and rough backgrounds have more, even in their quietest parts. So has a crowd
    of sources, but that is skewed upwards, as noise is not.
    """
    white = np.random.default_rng(0).standard_normal((256, 256))
    for scale, share in product(dict.fromkeys((max(width, 1.0), 1.0)), (0.3, 0.06)):
        quiet = _quietest(tiles, noise, scale, share)
        if quiet.size > 100 * scale**2 and quiet.any() and stats.skew(quiet) < 0.2:
            excess = quiet.var() / _quietest([white], NoiseLevel(1.0), scale, share).var()
            return float(excess) if excess > 1.5 else 1.0
    return 1.0


def _quietest(
    tiles: Sequence[np.ndarray], noise: NoiseLevel, scale: float, share: float
) -> np.ndarray:
    """The band-pass response, over the white noise, in the `share` of places where it is least."""
    responses, energies = [], []
    for tile in tiles:
        smooth = ndimage.gaussian_filter(tile, scale, truncate=3)
        response = smooth - ndimage.gaussian_filter(tile, 2 * scale, truncate=3)
        response /= np.sqrt(noise.variance(smooth))
        usable = abs(response) > 1e-5  # Not masked, and not padding.
        responses.append(response[usable])
        energy = ndimage.gaussian_filter(np.where(usable, response**2, 0), 3 * scale)
        energies.append(energy[usable] / ndimage.gaussian_filter(usable * 1.0, 3 * scale)[usable])
    response, energy = np.concatenate(responses), np.concatenate(energies)
    return response[energy <= np.quantile(energy, share)].astype(float) if energy.size else energy


def least_significance(found: np.ndarray, pixels: int, share: float, shapes: Shapes) -> float:
    """The least at which noise would add only a small share to what is found. Its peaks are counted
    by Rice's formula, and the range of widths about doubles them."""
    for least in np.arange(LEAST, 8, 0.05):
        false = (
            pixels * least * math.exp(-(least**2) / 2) / ((2 * np.pi) ** 1.5 * shapes.narrowest**2)
        )
        if false <= max(_FALSE_SHARE * np.count_nonzero(found > least), _FALSE_ALONE * share):
            break
    return float(least)
