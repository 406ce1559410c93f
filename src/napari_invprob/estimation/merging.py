"""A frame's mean with its neighbours in time, wherever they agree with it within the noise.

Each neighbour is brought to the frame's brightness, and compared with it twice: as it is, and moved
along the optical flow. A broad difference that noise does not explain is taken out of it. What is
left is filtered at the size of a point. Where its square exceeds what noise gives by B, the
neighbour's weight is 1 / (1 + B)² of what its noise alone would give it.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import binned
from napari_invprob.estimation.filling import filled
from napari_invprob.estimation.motion import flow, warped
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.splitting import anscombe
from napari_invprob.steps import Steps

_BROAD = 3.0  # In widths of a point.
_CHANCE = 1.3  # The local mean square that noise often reaches. benchmarks/learned.py sets it.
_BIN = 8  # Pixels: the side of the squares in which two frames' brightness is compared.


class Merged(NamedTuple):
    data: np.ndarray
    precision: np.ndarray
    """The variance of one frame over that of the mean."""


def merged(
    own: np.ndarray,
    sides: Iterable[Iterable[np.ndarray]],
    noise: NoiseLevel,
    sigmas: np.ndarray,
) -> Steps[Merged]:
    """`sides` are the earlier frames and the later ones, each from the nearest on. NaN marks what
    is unmeasured, and `sigmas` are the σ of a point's image along each axis, in pixels."""
    frame, point = filled(own), np.maximum(sigmas, 0.8)
    level = ndimage.gaussian_filter(frame, 1.5 * point)
    variance, stabilised = _variance(level, noise), _stabilised(frame, noise)
    total, weights, spread = frame.copy(), np.ones_like(frame), np.ones_like(frame)
    for side in sides:
        shift: np.ndarray | None = None
        for distance, other in enumerate(side, 1):
            if np.isnan(other).all():
                continue
            gain, offset = _brightness(frame, filled(other), variance)
            other = gain * other + offset
            noisier = gain**2 * _variance((level - offset) / gain, noise) / variance
            guess = None if shift is None else shift * distance / (distance - 1)
            shift = flow(stabilised, _stabilised(filled(other), noise), guess)
            yield
            (other, still), (moved, following) = (
                _compared(frame, one, noisier, noise, point)
                for one in (other, warped(other, shift))
            )
            # Noise can be aligned too, so the flow is followed only where it explains more.
            follows = (
                ndimage.gaussian_filter(np.log1p(still) - np.log1p(following), 3 * point) > 0.1
            )
            other, excess = np.where(follows, moved, other), np.where(follows, following, still)
            weight = (np.isfinite(other) & np.isfinite(own)) / (noisier * (1 + excess) ** 2)
            total += weight * np.nan_to_num(other)
            weights += weight
            spread += weight**2 * noisier
            yield
    return Merged(np.where(np.isnan(own), own, total / weights), weights**2 / spread)


def _variance(level: np.ndarray, noise: NoiseLevel) -> np.ndarray:
    return np.maximum(noise.variance(level), noise.gain**2 / 10).astype(np.float32)


def _stabilised(frame: np.ndarray, noise: NoiseLevel) -> np.ndarray:
    """The frame with noise of variance one."""
    if not noise.gain:
        return frame / np.float32(noise.read)
    photons = (frame - noise.offset) / noise.gain + (noise.read / noise.gain) ** 2
    return anscombe(np.maximum(photons, 0, dtype=np.float32))


def _brightness(own: np.ndarray, other: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """The gain and offset that undo bleaching. A median keeps a flash from deciding them."""
    bins = [binned(frame, (_BIN, _BIN)).ravel() for frame in (own, other)]
    darks = [float(np.quantile(one, 0.1)) for one in bins]
    here, there = (np.maximum(one - dark, 0) for one, dark in zip(bins, darks, strict=True))
    error = math.sqrt(variance.mean()) / _BIN
    ratios, sure = (here + error) / (there + error), np.minimum(here, there) + error / 100
    gain = float(np.quantile(ratios, 0.5, weights=sure, method="inverted_cdf"))
    return gain, float(np.median(bins[0] - gain * bins[1]))


def _compared(
    own: np.ndarray, other: np.ndarray, noisier: np.ndarray, noise: NoiseLevel, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The other frame without its broad difference, and B."""
    difference = np.nan_to_num(other - own)
    level = ndimage.gaussian_filter(own + difference / 2, 1.5 * point)
    deviation = np.sqrt((1 + noisier) * _variance(level, noise))

    def excess(difference: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        area = math.prod(map(min, 2 * math.sqrt(math.pi) * sigmas, own.shape))
        scores = ndimage.gaussian_filter(difference / deviation, sigmas, truncate=3)
        squares = ndimage.gaussian_filter(scores**2, 1.5 * sigmas, truncate=2.5)
        return np.maximum(np.float32(area) * squares - _CHANCE, 0)

    real = 1 - 1 / (1 + excess(difference, _BROAD * point))
    broad = real * ndimage.gaussian_filter(difference, _BROAD * point, truncate=3)
    return other - broad, excess(difference - broad, point)
