"""Objects on a texture that are larger than a spot, each fitted as one Gaussian of its own size."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.estimation.filters import LocalMean
from napari_invprob.estimation.peaks import peaks
from napari_invprob.jobs.sources.decomposition import Pixels

_SIZES = 1.12 ** np.arange(17)  # Those that are tried, in widths of a spot.
_SCALES = 1.6, 3.2  # At which objects are looked for, in the same.
_REACH = 4.0  # The radius that is fitted, in those scales.
_LEFT = 0.2  # The share of the variance around it that an object may leave unexplained.


class Blob(NamedTuple):
    place: np.ndarray
    """z, y and x."""
    flux: float
    height: float
    width: float
    """The σ in a plane, the pixel's included."""
    depth: float


def larger_objects(
    pixels: Pixels, rest: np.ndarray, width: float, depth: float, least: float
) -> list[Blob]:
    """Those in `rest` that are at least this high, and wider than a spot's `width` and `depth`.

    `rest` is the volume less its single spots. Saturated pixels are left out of the fits.
    """
    measured, found = np.sign(pixels.weights), []
    for scale in _SCALES:
        smooth = LocalMean(measured, 0.7 * scale * width, 0.7 * depth)(rest)
        band = smooth - LocalMean(measured, 1.4 * scale * width)(smooth)
        # This band keeps over a quarter of the height of a Gaussian near its scale.
        places = peaks(band * measured, least / 4)
        blobs = (_fitted(pixels, rest, place, scale, width, depth) for place in places)
        found += [blob for blob in blobs if blob and blob.height > least]
    if not found:
        return []
    # One object may show at both scales. The first fit of it stays.
    places = np.array([blob.place for blob in found]) * [width / (depth or 1), 1, 1]
    near = KDTree(places).query_ball_point(places, [1.5 * blob.width for blob in found])
    return [blob for k, blob in enumerate(found) if min(near[k]) == k]


def _fitted(
    pixels: Pixels, rest: np.ndarray, start: np.ndarray, scale: float, width: float, depth: float
) -> Blob | None:
    """The Gaussian on a sloping background that explains `rest` around a pixel, if one does."""
    reaches = np.array([2.5 * depth + 0.5, *[_REACH * scale * width] * 2])
    first = np.maximum(np.ceil(start - reaches), 0).astype(int)
    step = np.array([1, *[max(round(scale * width / 1.6), 1)] * 2])
    box = tuple(map(slice, first, (start + reaches).astype(int) + 1, step))
    usable = pixels.weights[box] > 0
    usable &= pixels.saturated is None or ~pixels.saturated[box]
    at = np.argwhere(usable) * step + first
    planes = at[:, :1] == np.unique(at[:, 0])
    if len(at) < 10 * (planes.shape[1] + 3):
        return None
    background = np.linalg.qr(np.column_stack([planes, at[:, 1:] - start[1:]]))[0]
    values, place = rest[box][usable].astype(float), start.astype(float)
    values -= background @ (values @ background)
    sizes = _SIZES[np.less(_SIZES, 1.8 * scale), None]
    # An object is about as large along Z as across, where the PSF is a few times longer.
    widths, depths = width * sizes, depth * np.hypot(1, np.sqrt(sizes**2 - 1) / 2.5)
    for last in (False, True):
        z, y, x = (at - place).T
        shapes = np.exp(-(y**2 + x**2) / (2 * widths**2) - z**2 / (2 * depths**2 + 1e-9))
        flat = shapes - shapes @ background @ background.T
        heights = flat @ values / np.sum(flat**2, axis=1)
        best = int(np.argmax(explained := heights.clip(0) * (flat @ values)))
        if heights[best] <= 0 or explained[best] < (1 - _LEFT * (3 - 2 * last)) * (values @ values):
            return None
        slopes = shapes[best] * np.array([z / (depths[best] ** 2 + 1e-9), y, x])
        slopes[1:] /= widths[best] ** 2
        misfit = values / heights[best] - flat[best]
        place = place + np.linalg.lstsq(slopes.T, misfit)[0].clip(-1.5, 1.5)
    # The widest size stands for all that are wider still, such as a lump of the cell.
    if best in (0, len(sizes) - 1):
        return None
    wide, deep = float(widths[best, 0]), float(depths[best, 0])
    volume = 2 * np.pi * wide**2 * max((2 * np.pi) ** 0.5 * deep, 1)
    return Blob(place, float(heights[best] * volume), float(heights[best]), wide, round(deep, 3))
