"""A first guess of the spots' width, from the image's scale space. It needs no background."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.sources.filters import LocalMean, curvatures, peaks
from napari_invprob.microscope import Optics

_FINEST, _STEP, _WIDEST = 0.6, 2**0.5, 20.0  # The σ of the smoothing, in pixels.
_AXIAL = 0.7  # The σ of the smoothing across the planes.
_SIGNIFICANT, _FAINT = 5.0, 3.8
_BY_CHANCE = 5e-5  # Faint peaks of noise for each pixel, at the widths that spots usually have.
_ROUND = 0.55  # The greatest difference of a spot's two curvatures, over their sum.


class Size(NamedTuple):
    width: float
    """The σ in a plane, in pixels."""
    depth: float
    """The σ across the planes, in planes."""
    peaks: int = 0
    """How many peaks showed it."""


def optical_size(optics: Optics, pixel_size_um: Mapping[str, float]) -> Size | None:
    """The size of the image of a point, if the optics and the pixel size are known.

    It is the Gaussian that is nearest to the paraxial PSF of a wide-field microscope.
    """
    if not (optics.na and optics.wavelength_nm and (pixel := pixel_size_um.get("X"))):
        return None
    wavelength, index = optics.wavelength_nm / 1000, optics.refractive_index or 1.33
    width = math.hypot(0.21 * wavelength / optics.na / pixel, 12**-0.5)
    depth = 0.78 * index * wavelength / optics.na**2 / (pixel_size_um.get("Z") or math.inf)
    return Size(max(width, 0.6), max(depth, 0.7) if depth else 1.5)


def first_size(
    tiles: Sequence[np.ndarray], noise: NoiseLevel, widest: float = np.inf
) -> Size | None:
    """The size of the finest population of significant round peaks, if there is one up to `widest`.

    Cells and nuclei are peaks too, and often brighter ones, but they are coarser than the spots.
    """
    found = [blobs for tile in tiles for blobs in _blobs(tile, noise, min(widest, _WIDEST))]
    blobs = np.concatenate([np.zeros((4, 0)), *found], axis=1)
    # Faint peaks count if there are far more fine ones than noise would give.
    faint = np.count_nonzero((blobs[3] < _SIGNIFICANT) & (blobs[0] > 0.9) & (blobs[0] < 2.5))
    chance = sum(np.isfinite(tile).sum() for tile in tiles) * _BY_CHANCE
    least = _FAINT if faint > 3 * chance + 3 else _SIGNIFICANT
    widths, heights, falls, _ = blobs[:, blobs[3] >= least]
    if not widths.size:
        return None
    # A few odd pixels are no population.
    finest = np.sort(widths)[min(max(widths.size // 10, 2), widths.size // 2)]
    fine = np.flatnonzero(widths < 2.5 * max(finest, 1.0))
    fine = fine[np.argsort(-heights[fine])]
    high = np.count_nonzero(heights[fine] > 0.5 * heights[fine[min(fine.size // 4, 8)]])
    highest = fine[: max(min(high, fine.size // 5), min(high, 10))]
    fall = np.clip(np.median(falls[highest]), 0.05, 0.95)
    depth = max(-2 / math.log(fall) - _AXIAL**2, 0.5) ** 0.5
    return Size(float(np.median(widths[highest])), depth, fine.size)


def _blobs(tile: np.ndarray, noise: NoiseLevel, widest: float) -> Iterator[np.ndarray]:
    """The peaks of the difference of Gaussians, across place and scale: their widths and heights,
    the share of those that is left two planes away, and their significance."""
    weights = np.isfinite(tile).astype(np.float32)
    image, depth = np.nan_to_num(tile), _AXIAL * (len(tile) > 1)
    averaged = 2 * math.sqrt(math.pi) * depth or 1.0
    sigma, binning = _FINEST, 1
    while sigma * binning < widest and min(image.shape[1:]) > 8 * sigma:
        # The first octave starts finer, for spots that are hardly wider than a pixel.
        sigmas = sigma * _STEP ** np.arange(-1, 6 if binning == 1 else 4)
        smooth = [LocalMean(weights, s, depth)(image) for s in sigmas]
        bands = [fine - coarse for fine, coarse in pairwise(smooth)]
        for k in range(1, len(bands) - 1):
            band, measured = bands[k], weights > 0.5
            white = noise.variance(smooth[k + 2]) / (averaged * binning**2)
            deviation = np.sqrt(white / (24 * np.pi * sigmas[k] ** 2))
            ratio = (band / deviation)[measured][::7]
            # Noise that is correlated shows in the troughs as it does in the peaks.
            excess = max(-np.quantile(ratio, 0.16), 1.0) if ratio.size else 1.0
            deviation *= min(excess, 3.0)
            at = peaks(band, _FAINT * deviation)
            finer, own, coarser = (b[*at.T] for b in bands[k - 1 : k + 2])
            mean, difference = curvatures(smooth[k], at, np.eye(2))
            # The finest band also takes undersampled spots, though no lone pixels.
            undersampled = (k == binning == 1) & (own > 6 * deviation[*at.T])
            kept = (own * (1 + 0.35 * undersampled) > finer) & (own >= coarser)
            kept &= (difference < _ROUND * mean) & measured[*at.T]
            bend = np.maximum(2 * own - finer - coarser, 1e-3 * own)
            shift = np.clip((coarser - finer) / (2 * bend), -0.7, 0.5)[kept]
            (z, y, x), width = at[kept].T, binning * sigmas[k] * _STEP ** (shift + 0.5)
            height = own[kept]
            inwards = np.clip(np.where(2 * z < len(band), z + 2, z - 2), 0, len(band) - 1)
            yield np.stack(
                [width, height, band[inwards, y, x] / height, height / deviation[z, y, x]]
            )
        sigma, binning = sigmas[-2] / 2, 2 * binning
        image, weights = _halved(image * weights), _halved(weights)
        image /= np.maximum(weights, 1e-6)


def _halved(volume: np.ndarray) -> np.ndarray:
    even = volume[:, : volume.shape[1] // 2 * 2, : volume.shape[2] // 2 * 2]
    return (even[:, ::2, ::2] + even[:, 1::2, ::2] + even[:, ::2, 1::2] + even[:, 1::2, 1::2]) / 4
