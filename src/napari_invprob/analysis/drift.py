"""The drift of the sample during a movie, by redundant cross-correlation.

Wang et al., "Localization events-based sample drift correction for localization microscopy with
redundant cross-correlation algorithm".
"""

from itertools import combinations

import numpy as np
import scipy.fft
from scipy.interpolate import make_interp_spline

from napari_invprob.errors import InputError
from napari_invprob.points import FRAME, Points

_PIXEL = 25.0  # nm
_LARGEST = 768  # Pixels. A larger field is folded onto itself, which keeps its correlations.
_FEWEST = 10  # Molecules in a segment.
_REACH = 12  # Each segment is compared with this many that follow it.


def drift(points: Points, segments: int) -> np.ndarray:
    """The shift in y and x of each molecule since the first frame, in nm.

    The movie is cut into `segments`. Between their mean times, and across empty ones, the drift is
    interpolated.
    """
    frames, positions = points[FRAME], points.positions
    first, count = (frames.min(), np.ptp(frames) + 1) if len(points) else (1, 1)
    segment = (frames - first) * segments // count
    numbers, sizes = np.unique(segment, return_counts=True)
    members = [np.flatnonzero(segment == number) for number in numbers[sizes >= _FEWEST]]
    if len(members) < 2:
        raise InputError(
            f"Drift correction needs two segments with {_FEWEST} molecules or more, and"
            f" {points.name} has {len(members)}. Use fewer segments, or a longer movie."
        )
    shape = [
        min(scipy.fft.next_fast_len(int(1.3 * n / _PIXEL) + 32), _LARGEST) for n in points.extent[1]
    ]
    spectra = [_spectrum(positions[rows], shape) for rows in members]
    couples = [(i, j) for i, j in combinations(range(len(members)), 2) if j - i <= _REACH]
    shifts = _PIXEL * np.array([_shift(spectra[i], spectra[j], shape) for i, j in couples])
    steps = np.eye(len(members))
    design = np.array([steps[j] - steps[i] for i, j in couples])
    weights = np.ones((len(couples), 1))
    for _ in range(20):  # A false peak disagrees with the other couples, and so loses its weight.
        places = np.linalg.lstsq(weights * design, weights * shifts)[0]
        errors = np.linalg.norm(design @ places - shifts, axis=1, keepdims=True)
        weights = 1 / np.hypot(1, errors / (3 * np.median(errors) + 1))
    path = make_interp_spline([frames[rows].mean() for rows in members], places, k=1)
    return path(frames) - path(first)


def _spectrum(positions: np.ndarray, shape: list[int]) -> np.ndarray:
    """Of a picture with sub-pixel positions, filtered to the scale of structures."""
    places, image = positions / _PIXEL, np.zeros(shape, np.float32)
    whole = np.floor(places).astype(int)
    for corner in np.ndindex(2, 2):
        shares = np.prod(1 - abs(places - whole - corner), axis=1)
        np.add.at(image, tuple(((whole + corner) % shape).T), shares)
    squares = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
    band = np.exp(-2 * np.pi**2 * squares) - np.exp(-2 * np.pi**2 * 12**2 * squares)
    return scipy.fft.rfft2(np.sqrt(image)) * band.astype(np.float32)


def _shift(early: np.ndarray, late: np.ndarray, shape: list[int]) -> np.ndarray:
    correlation = scipy.fft.irfft2(late * early.conj(), shape)
    peak = np.array(np.unravel_index(correlation.argmax(), shape))
    around = (peak[:, None] + [-1, 0, 1]) % np.array(shape)[:, None]
    c = correlation[np.ix_(*around)].astype(float)
    slope = np.array([c[2, 1] - c[0, 1], c[1, 2] - c[1, 0]]) / 2
    mixed = (c[2, 2] + c[0, 0] - c[0, 2] - c[2, 0]) / 4
    bend = [[c[2, 1] - 2 * c[1, 1] + c[0, 1], mixed], [mixed, c[1, 2] - 2 * c[1, 1] + c[1, 0]]]
    fraction = np.clip(-np.linalg.pinv(bend) @ slope, -1, 1)
    return (peak + np.array(shape) // 2) % shape - np.array(shape) // 2 + fraction
