"""Where the axis of rotation falls on the detector, and whether the views make a full turn.

Conjugate views, which are half a turn apart, are mirror images of each other about the axis.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_invprob.estimation.optimization import vertex
from napari_invprob.estimation.robust import white_deviation
from napari_invprob.jobs.tomography.support import inconsistency

_MOST_PAIRS, _FEWEST_PAIRS = 256, 8
_LEAST_OVERLAP = 10  # Bins.
_ALIKE = 0.1  # The mismatch, beyond noise, up to which views are conjugate. Others have up to 1.
_FINENESS = 20  # Steps to a bin.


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


def by_conjugates(sinogram: np.ndarray, angles: np.ndarray) -> Match | None:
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
    closed = lags[1] + vertex(*mismatches) < views / 2 - 0.25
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
    centre = (twice + vertex(*mismatch[twice - 1 : twice + 2])) / 2
    return Match(centre, float(mismatch[twice]), energy[twice] / (2 * len(first) * overlap[twice]))


def _elongated(sinogram: np.ndarray) -> bool:
    """Whether the width of the shadow swells twice in the scan, as only a full turn lets it."""
    if inconsistency(sinogram) > 0.05:  # The shadow is cut off.
        return False
    s = np.arange(sinogram.shape[1]) - (sinogram.shape[1] - 1) / 2
    harmonics = abs(np.fft.rfft(sinogram @ s**2 / np.maximum(sinogram.sum(axis=1), 1e-30)))
    return bool(harmonics[2] > max(0.02 * harmonics[0], 4 * np.delete(harmonics, [0, 2]).max()))


def rotation_centre(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """The place of the axis, in bins from the centre of the first one."""
    bins = sinogram.shape[1]
    half_turn = abs(angles - angles[0]) < 180 - 1e-3
    steps = np.diff(angles[half_turn], append=angles[0] + np.copysign(180, angles[-1] - angles[0]))
    if np.ptp(sinogram) == 0:
        return (bins - 1) / 2
    if steps.size >= 16 and np.ptp(steps) < 0.6 * abs(steps).mean():
        return _by_seams(sinogram[half_turn])
    return _by_mass(sinogram, angles)


def off_centre(sinogram: np.ndarray, angles: np.ndarray, assumed: float) -> float | None:
    """The centre of half a turn, if the last view mirrors the first clearly better about it than
    about the `assumed` one."""
    order = np.argsort(angles)
    sinogram, angles = sinogram[order], angles[order]
    if angles.size < 16 or sinogram.shape[1] < 16 or np.ptp(angles) < 165:
        return None
    found = rotation_centre(sinogram, angles)
    if abs(found - assumed) < 0.6:
        return None
    last, bins = sinogram[np.argmin(abs(angles - angles[0] - 180))], np.arange(sinogram.shape[1])
    there, here = (
        np.nanmean((np.interp(2 * c - bins, bins, last, np.nan, np.nan) - sinogram[0]) ** 2)
        for c in (found, assumed)
    )
    return found if there < here / 2.5 else None


def _by_mass(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """The c of m(θ) = c + a cos θ + b sin θ, fitted to each view's centre of mass m."""
    bins = sinogram.shape[1]
    mass = sinogram.sum(axis=1, dtype=float)
    turn = np.deg2rad(angles)
    design = np.stack([np.ones_like(turn), np.cos(turn), np.sin(turn)], axis=1) * mass[:, None]
    return float(np.linalg.lstsq(design, sinogram @ np.arange(bins, dtype=float))[0][0])


def _by_seams(sinogram: np.ndarray) -> float:
    """Mirrored about the right centre, half a turn goes on smoothly into the other half. The
    spectrum of the whole turn is then empty outside a double wedge.

    Vo et al., "Reliable method for calculating the center of rotation in parallel-beam
    tomography". One inverse FFT gives their measure, as an energy, for all centres at once.
    """
    views, bins = sinogram.shape
    rim = np.pad(
        sinogram - sinogram[:, [0, -1]].mean(),
        [(0, 0), (bins // 2, bins - bins // 2)],
        "linear_ramp",
    )
    spectrum = scipy.fft.rfft(rim.astype(float), axis=1)
    first, second = (scipy.fft.fft(s, 2 * views, axis=0) for s in (spectrum, spectrum.conj()))
    harmonics = np.fft.fftfreq(2 * views, 1 / (2 * views))[:, None]
    outside = abs(harmonics) > 2 * np.pi * np.fft.rfftfreq(2 * bins) * 0.6 * bins + 2
    cross = np.sum(outside * first * second.conj() * (-1.0) ** harmonics, axis=0)
    energy = scipy.fft.irfft(cross, 2 * bins * _FINENESS)
    twice = (np.arange(energy.size) / _FINENESS - 2 * (bins // 2)) % (2 * bins)
    return float(twice[np.argmin(np.where(abs(twice - bins) < bins / 2, energy, np.inf))] / 2)
