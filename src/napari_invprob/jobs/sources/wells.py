"""The wells of ELISpot and FluoroSpot plates: where the membrane lies, and whether its spots are
darker than it."""

from typing import NamedTuple

import dask.array
import numpy as np
from scipy import ndimage

from napari_invprob.arrays import binned
from napari_invprob.estimation.filling import filled
from napari_invprob.estimation.filters import LocalMean
from napari_invprob.estimation.peaks import curvatures, peaks
from napari_invprob.jobs.layout import Region
from napari_invprob.stack import Stack

_SIDE = 256  # Pixels to which an image is binned, to find its well.
_ANGLES = np.linspace(0, 2 * np.pi, 90, endpoint=False)
_LOOKED_AT = 512  # The side of the part by which the polarity is judged.
_CLEARLY = 2.5
"""How many times higher the spots of one sign have to be. A spot's own ring is a seventh of it."""


class Well(NamedTuple):
    """The membrane inside the rim, in pixels."""

    y: float
    x: float
    radius: float

    def holds(self, window: Region) -> np.ndarray:
        y, x = np.ogrid[window["Y"], window["X"]]
        return np.hypot(y - self.y, x - self.x) <= self.radius


def find_well(plane: np.ndarray) -> Well | None:
    """The innermost strong circular edge that is at least half as wide as the image.

    The normals of a circle's edge meet in its centre. Around that, the median over all directions
    keeps the rim and loses the spots, and the membrane ends where that median starts to slope.
    """
    factor, side = -(-max(plane.shape) // _SIDE), min(plane.shape)
    image = ndimage.gaussian_filter(binned(filled(plane), (factor, factor)).astype(float), 1.0)
    if min(image.shape) < 32 or not np.ptp(image):
        return None
    centre, radii = _centre(image), np.arange(0, 0.75 * min(image.shape))
    at = centre[:, None, None] + np.array([np.sin(_ANGLES), np.cos(_ANGLES)])[..., None] * radii
    slopes = np.gradient(ndimage.map_coordinates(image, at, order=1, cval=np.nan), axis=1)
    seen = np.isfinite(slopes).mean(axis=0) > 0.25
    slopes, radii = slopes[:, seen], radii[seen]
    if not (outer := radii * factor > side / 4).any() or outer.all():
        return None
    steep = abs(usual := np.nanmedian(slopes, axis=0))
    rim = int(np.argmax(outer & (steep >= steep[outer].max() / 3)))
    rim += int(np.argmax(np.diff(steep[rim:], append=0) <= 0))
    # A rim is as steep nearly all the way round, and far steeper than the membrane.
    around = slopes[np.isfinite(slopes[:, rim]), rim] * np.sign(usual[rim])
    if np.quantile(around, 0.2) <= max(steep[rim] / 3, 4 * np.nanmedian(abs(slopes[:, :rim]))):
        return None
    edge = np.flatnonzero(steep[:rim] < steep[rim] / 8).max(initial=0)
    y, x = ((centre + 0.5) * factor - 0.5).tolist()
    return Well(y, x, float(radii[edge] * factor)) if edge > rim / 2 else None


def _centre(image: np.ndarray) -> np.ndarray:
    """The point nearest to the normals of the steepest edges, by reweighted least squares."""
    slopes = np.array(np.gradient(image))
    steep = np.hypot(*slopes)
    chosen = steep >= max(np.quantile(steep, 0.9), 1e-9 * steep.max())
    places, tangents = np.argwhere(chosen), (slopes[::-1, chosen] / steep[chosen]).T * [1, -1]
    offsets, centre = np.sum(places * tangents, axis=1), (np.array(image.shape) - 1) / 2
    for tolerance in np.geomspace(min(image.shape) / 4, 2, 10):
        roots = np.sqrt(steep[chosen]) / (1 + ((tangents @ centre - offsets) / tolerance) ** 2)
        centre = np.linalg.lstsq(tangents * roots[:, None], offsets * roots)[0]
    return centre


def has_dark_spots(plane: np.ndarray, photograph: bool = False) -> bool:
    """Whether the round troughs of a plane are clearly deeper than its round peaks are high.

    A well that is a colour `photograph`, or has a brighter surround, is seen in white light. That
    counts as dark even with no spots at all, unless its peaks are clearly higher.
    """
    plane = filled(plane)
    inside, lit = np.ones(plane.shape, bool), False
    middle = tuple(slice(max((n - _LOOKED_AT) // 2, 0), (n + _LOOKED_AT) // 2) for n in plane.shape)
    level = np.median(plane[*(slice(n // 4, n - n // 4, 2) for n in plane.shape)])
    if level > plane.max() / 3 and (well := find_well(plane)):
        inside = well.holds({"Y": slice(len(plane)), "X": slice(plane.shape[1])})
        lit = photograph or (not inside.all() and np.median(plane[~inside]) > level)
    dark, bright = (_height(sign * plane[middle], inside[middle]) for sign in (-1, 1))
    return bool(bright < _CLEARLY * dark if lit else dark > _CLEARLY * bright)


def _height(plane: np.ndarray, inside: np.ndarray) -> float:
    """That of the fifth highest round peak of any size up to a σ of 6 pixels.

    It goes by the lesser curvature, which is zero along an edge. Lone pixels are taken off first.
    """
    for pair in (np.minimum, np.maximum):  # An opening by 2 × 2 pixels.
        plane = np.pad(plane, [(0, 1), (0, 1)] if pair is np.minimum else [(1, 0), (1, 0)], "edge")
        plane = pair(pair(plane[1:, 1:], plane[:-1, 1:]), pair(plane[1:, :-1], plane[:-1, :-1]))
    plane, weights, best = plane - plane.mean(), inside.astype(np.float32), 0.0
    for _ in range(3):
        smooth = LocalMean(weights, 1.5)(plane)[None]
        at = peaks(np.where(weights > 0.99, smooth, np.nan), -np.inf)
        mean, difference = curvatures(smooth, at, np.eye(2))
        best = max(best, np.sort(np.r_[np.zeros(5), mean - difference])[-5])
        plane, weights = binned(plane, (2, 2)), binned(weights, (2, 2))
    return best


def in_grey(stack: Stack) -> Stack:
    """The mean of red, green and blue, without any alpha. Lazy data stay lazy."""
    axis, data = stack.axes.index("S"), stack.data
    if not isinstance(data, np.ndarray | dask.array.Array):
        data = dask.array.from_array(data, [n if a in "YXS" else 1 for a, n in stack.sizes.items()])
    grey = data[(slice(None),) * axis + (slice(3),)].mean(axis=axis, dtype=np.float32)
    return stack.replace(data=grey, axes=stack.axes.replace("S", ""))
