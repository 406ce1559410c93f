"""Finding the beads in a field."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_invprob.estimation.peaks import peaks
from napari_invprob.estimation.robust import white_deviation
from napari_invprob.psf.widths import widths

_SIGNIFICANT = 7  # Deviations of the noise.
_FAINTEST = 0.02  # Of the brightest. Below it lie dust and the texture of the background.
_MOST = 2000


class Detections(NamedTuple):
    peaks: np.ndarray
    """The brightest voxel of each bead, one a row, brightest bead first."""
    widths: np.ndarray
    """The typical bead's full width at half maximum along each axis, in pixels."""


def find_beads(field: np.ndarray) -> Detections:
    """The spots of a YX or ZYX image that are neither noise nor a ring of a brighter one."""
    smooth = ndimage.gaussian_filter(field, 1.0, mode="nearest")
    top = smooth.max(axis=0) if field.ndim == 3 else smooth
    # A first opening, wider than any bead, shows how wide they are.
    relief = top - _floor(top, max(top.shape) // 2)
    brightest = np.unravel_index(relief.argmax(), top.shape)
    relief = top - _floor(top, round(6 * widths(relief, brightest).max()))
    # Smoothing lessens white noise, but not a camera's pattern, which the relief itself shows.
    level = float(np.median(relief))
    noise = max(
        white_deviation(field) * (2 * np.pi**0.5) ** (-field.ndim / 2),
        level - float(np.quantile(relief, 0.16)) if relief.size > 4000 else 0.0,
    )
    relief -= level
    least = max(_SIGNIFICANT * noise, _FAINTEST * relief.max(), 1e-6 * abs(top).max())
    places = peaks(relief, least)
    places = places[np.argsort(-relief[*places.T], kind="stable")[:_MOST]]
    if not len(places):
        return Detections(np.zeros((0, field.ndim), int), np.ones(field.ndim))
    width = float(widths(relief, places[0]).min())
    places = places[_stand_out(places, relief[*places.T], width)]
    if field.ndim == 3:
        places = np.column_stack([smooth[:, *places.T].argmax(axis=0), places])
    level = float(np.median(smooth))
    smooth -= level
    typical = places[relief[*places[:, -2:].T] > 0.1 * relief.max()][:25]
    found = np.median([widths(smooth, peak) for peak in typical], axis=0)
    return Detections(places, np.sqrt(np.maximum(found**2 - 8 * np.log(2), 1.5**2)))


def _floor(image: np.ndarray, size: int) -> np.ndarray:
    return ndimage.uniform_filter(ndimage.grey_opening(image, max(size, 3)), max(size, 3))


def _stand_out(places: np.ndarray, heights: np.ndarray, width: float) -> list[int]:
    """The peaks that rise above what the rings and cones of brighter ones can reach."""
    kept: list[int] = []
    for i, (place, height) in enumerate(zip(places, heights, strict=True)):
        distance = np.linalg.norm(places[kept] - place, axis=1) / width
        if (distance > 0.7).all() and height > np.sum(heights[kept] / (1 + distance**2)):
            kept.append(i)
    return kept
