"""Offsets of a camera's columns. Those of its rows are the columns of the transposed image.

The offsets are white across the columns and constant along them, so in the spectrum they lie on one
axis, out to the highest frequency. The specimen and the noise are as strong just beside that axis
as on it, and a straight filament, which does lie on it, fades towards the PSF's cutoff.
"""

import math

import numpy as np
from scipy import fft, ndimage

from napari_invprob.estimation.robust import deviation

_BESIDE = 4  # Frequencies along the columns that show what the axis would hold without offsets.
_ORDER = 6  # Of the differences across the columns. They pass what lies above 0.3 cycles a pixel.
_PEAK = 6.0  # One in 70 of a normal variable's squares is this many times their mean.


def _profiles(plane: np.ndarray) -> np.ndarray:
    """The mean of each column, and then its first cosines. Spots are cut off, and NaN left out."""
    known = np.isfinite(plane)
    count = known.sum(axis=0)
    some = np.sort(plane[:: len(plane) // 64 + 1], axis=0)
    level = some[np.isfinite(some).sum(axis=0) // 2, np.arange(count.size)]
    rest = plane - level
    bound = 3 * deviation((some - level)[:, :: count.size // 256 + 1])
    rest = np.clip(np.where(np.isfinite(rest), rest, 0), -bound, bound)
    mean = rest.sum(axis=0) / np.maximum(count, 1)
    angles = np.outer(np.arange(1, _BESIDE + 1), np.arange(len(plane)) + 0.5) * np.pi / len(plane)
    cosines = np.cos(angles).astype(np.float32) @ ((rest - mean) * known)
    rows = np.vstack([level + mean, math.sqrt(2) * cosines / np.maximum(count, 1)])
    good = np.flatnonzero(np.isfinite(level))
    if not good.size:
        return np.zeros(rows.shape)
    return np.array([np.interp(np.arange(count.size), good, row[good]) for row in rows])


def _fine(profiles: np.ndarray) -> tuple[float, float]:
    """The variance at high frequencies, on the axis and beside it. A few sharp lines do not raise
    a median over the columns, nor a grid one over the frequencies; so the smaller counts."""
    bends = np.diff(profiles, _ORDER) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    taper = np.hanning(profiles.shape[1])
    high = fft.dct(np.diff(profiles[0], 2, prepend=0, append=0) * taper, norm="ortho")
    high = high[1:] / (2 * np.sin(np.pi / 2 * np.arange(1, high.size) / high.size)) ** 2
    spectral = deviation(high[high.size // 2 :]) ** 2 / np.mean(taper**2)
    return min(deviation(bends[0]) ** 2, 1.5 * spectral), deviation(bends[1:]) ** 2


def banding(planes: np.ndarray, least: float) -> float:
    """The deviation of the columns' offsets, or 0 unless it is beyond doubt and over `least`."""
    on, beside = np.mean([_fine(_profiles(plane)) for plane in planes], axis=0)
    if not beside or on - beside < least**2:
        return 0.0
    # The logarithm of the ratio scatters by about 4 / √columns, and a static specimen repeats.
    if on < beside * max(math.exp(20 / math.sqrt(planes.shape[2])), 3):
        return 0.0
    return math.sqrt(on - beside) if _additive(planes) else 0.0


def _additive(planes: np.ndarray) -> bool:
    """Whether the stripes are about as strong in the dark as in the light, as shadows are not."""
    bends = np.nan_to_num(np.diff(planes, 2))
    light = ndimage.uniform_filter(np.nan_to_num(planes), (1, 9, 9))[..., 1:-1]
    known = np.isfinite(planes[..., 1:-1])
    others = bends.sum(axis=1, keepdims=True) - bends
    strengths = []
    for part in (light <= np.quantile(light[known], 0.25), light >= np.median(light[known])):
        part &= known
        shared, own = (np.sum(others * one, where=part) for one in (bends, others))
        strengths.append(shared / own if own else 0.0)
    return bool(strengths[0] > 0.6 * strengths[1])


def column_offsets(plane: np.ndarray, usual: float) -> np.ndarray:
    """The Wiener estimate of each column's offset, if offsets have the deviation `usual`.

    At each frequency it is V / P times the columns' means, where V is the variance of the offsets
    and P that of the means. P is never less than the spectrum beside the axis, or a peak, shows.
    """
    profiles = _profiles(plane)
    on, beside = _fine(profiles)
    variance = min(max(on - beside, usual**2), 4 * usual**2)
    spectra = fft.dct(profiles - profiles.mean(axis=1, keepdims=True), norm="ortho")
    power = spectra**2
    expected = variance + ndimage.uniform_filter1d(power[1:].mean(axis=0), 5)
    seen = np.maximum(ndimage.uniform_filter1d(power[0], 9) / 3, power[0] / _PEAK)
    kept = spectra[0] * variance / np.maximum(expected, seen)
    return fft.idct(kept, norm="ortho").astype(np.float32)
