"""What a full turn shows: each view is the mirror image of the opposite one, about the axis."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_invprob.estimation.robust import white_deviation
from napari_invprob.jobs.tomography.shadows import inconsistency

_MOST_PAIRS, _FEWEST_PAIRS = 256, 8
_LEAST_OVERLAP = 10  # Bins.
_ALIKE = 0.1  # The mismatch, beyond noise, up to which views are opposites. Others have up to 1.


class Match(NamedTuple):
    centre: float
    mismatch: float
    """The energy of the differences over that of the views, where they overlap."""
    power: float = 1.0
    """The mean square of the views there."""

    def excess(self, noise: float) -> float:
        """The mismatch that noise of this variance does not explain."""
        share = min(noise / self.power, 0.5)
        return (self.mismatch - share) / (1 - share)


def by_opposites(sinogram: np.ndarray, angles: np.ndarray) -> Match | None:
    """The centre at which opposite views agree best, anywhere on the detector.

    It is `None` if few views have an opposite, or if they agree nowhere.
    """
    order = np.argsort(angles)
    angles = angles[order]
    rows = np.interp(angles + 180, angles, np.arange(angles.size), right=np.nan)
    paired = np.flatnonzero(np.isfinite(rows))
    if paired.size < max(_FEWEST_PAIRS, angles.size // 10) or sinogram.shape[1] < _LEAST_OVERLAP:
        return None
    paired = paired[:: paired.size // _MOST_PAIRS + 1]
    moving = _moving(sinogram[order])
    match = _best_match(moving[paired], _between(moving, rows[paired]))
    return match if match.excess(_noise(sinogram[order])) < 2.5 * _ALIKE else None


def full_turn(sinogram: np.ndarray) -> np.ndarray | None:
    """The angles, if evenly spaced views go round once. The last may repeat the first."""
    views = len(sinogram)
    if views < 2 * _FEWEST_PAIRS + 2 or sinogram.shape[1] < _LEAST_OVERLAP:
        return None
    moving = _moving(sinogram)
    steps = np.sum(np.diff(moving, axis=0) ** 2, axis=1)
    if np.sum((moving[0] - moving[-1]) ** 2) > 6 * steps.max() + 0.2 * np.sum(moving[0] ** 2):
        return None
    paired = np.arange(0, views // 2 - 2, views // (2 * _MOST_PAIRS) + 1)
    lags = views // 2 + np.arange(-1, 2)
    matches = [_best_match(moving[paired], moving[paired + lag]) for lag in lags]
    mismatches = np.array([match.mismatch for match in matches])
    best = matches[np.argmin(mismatches)]
    if best.excess(_noise(sinogram)) > _ALIKE:
        return None
    # A quarter turn of a square looks like a half turn too. Its views are also alike unmirrored.
    first, second = moving[paired], moving[paired + lags[np.argmin(mismatches)]]
    unmirrored = np.sum((first - second) ** 2) / np.sum(first**2 + second**2)
    central = abs(best.centre / (sinogram.shape[1] - 1) - 0.5) < 0.15
    if unmirrored < 2 * best.mismatch + 1e-3 and central and not _elongated(sinogram):
        return None
    closed = lags[1] + _vertex(mismatches) < views / 2 - 0.25
    return np.linspace(0, 360, views, endpoint=bool(closed))


def _moving(sinogram: np.ndarray) -> np.ndarray:
    """What changes from view to view, which no fault of a bin does; with less noise."""
    moving = (sinogram - sinogram.mean(axis=0)) / (np.ptp(sinogram) or 1)
    return ndimage.gaussian_filter(moving, (len(sinogram) / 400, 1.0), mode="nearest")


def _noise(sinogram: np.ndarray) -> float:
    """The variance that white noise keeps in what is `_moving`."""
    finest = np.diff(sinogram[:: len(sinogram) // 256 + 1], 2, axis=0) / 6**0.5
    deviation = white_deviation(finest) / (np.ptp(sinogram) or 1)
    return float(deviation**2 * 0.282 * min(0.282 * 400 / len(sinogram), 1))


def _between(sinogram: np.ndarray, rows: np.ndarray) -> np.ndarray:
    lower = np.minimum(rows.astype(int), len(sinogram) - 2)
    share = (rows - lower)[:, None]
    return (1 - share) * sinogram[lower] + share * sinogram[lower + 1]


def _best_match(first: np.ndarray, second: np.ndarray) -> Match:
    bins = first.shape[1]
    spectra = (scipy.fft.rfft(views.astype(float), 2 * bins) for views in (first, second))
    cross = scipy.fft.irfft(np.sum(np.multiply(*spectra), axis=0), 2 * bins)[:-1]
    power = np.sum(first**2 + second**2, axis=0, dtype=float)
    energy, overlap = (np.convolve(values, np.ones(bins)) for values in (power, np.ones(bins)))
    telling = (overlap >= _LEAST_OVERLAP) & (energy > 0.02 * overlap * power.mean())
    mismatch = np.where(telling, 1 - 2 * cross / (energy + 1e-30), 2.0)
    twice = int(np.argmin(mismatch[1:-1])) + 1
    if not telling[twice - 1 : twice + 2].all():
        return Match((bins - 1) / 2, 1.0)
    centre = (twice + _vertex(mismatch[twice - 1 : twice + 2])) / 2
    return Match(centre, float(mismatch[twice]), energy[twice] / (2 * len(first) * overlap[twice]))


def _vertex(values: np.ndarray) -> float:
    """Where the parabola through three values is lowest, from the middle one."""
    below, middle, above = values
    return float(np.clip((below - above) / max(below - 2 * middle + above, 1e-30) / 2, -2, 2))


def _elongated(sinogram: np.ndarray) -> bool:
    """Whether the width of the shadow swells twice in the scan, as only a full turn lets it."""
    if inconsistency(sinogram) > 0.05:  # The shadow is cut off.
        return False
    s = np.arange(sinogram.shape[1]) - (sinogram.shape[1] - 1) / 2
    harmonics = abs(np.fft.rfft(sinogram @ s**2 / np.maximum(sinogram.sum(axis=1), 1e-30)))
    return bool(harmonics[2] > max(0.02 * harmonics[0], 4 * np.delete(harmonics, [0, 2]).max()))
