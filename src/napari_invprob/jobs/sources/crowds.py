"""Regions in which spots lie too close to be counted one by one, and their count from the light."""

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.estimation.filling import filled
from napari_invprob.estimation.filters import LocalMean, blur
from napari_invprob.estimation.peaks import nearest, neighbourhood
from napari_invprob.jobs.sources.decomposition import Decomposition

_ROOM = 12.0
"""The area for each spot, in squared widths, under which it is a crowd. That is 4πσ², the area that
one spot takes up."""
_WINDOW = 7.0  # The σ, in widths, over which that is measured. One granule does not fill it.
_EVEN = 1.5
"""The most for ⟨f²⟩ / ⟨f⟩² of the peaks of a crowd. Many spots add up to a normal random field,
whose peaks have about Rayleigh's 4/π. The lumps of granules range far more widely."""
_NO_SPOT = 0.02  # The chance under which a peak is plainly none, and adds to no crowd.
_MOST = 3.0  # Spots that one row stands for in that measure, so that no cluster makes a crowd.


def crowded(places: np.ndarray, amounts: np.ndarray, looks: np.ndarray) -> np.ndarray:
    """Which peaks lie in a crowd. `places` are in widths of a spot, and `amounts` in spots. `looks`
    is the chance that a peak is a spot by its shape, which is low on granules and fibres."""
    weights = np.minimum(amounts, _MOST) * (looks > _NO_SPOT)
    moments = [(amounts > 0.5) * amounts**power for power in range(3)]
    density, peaks, total, squares = neighbourhood(places, np.array([weights, *moments]), _WINDOW)
    density *= _ROOM / (2 * np.pi * _WINDOW**2)
    # From its core a crowd reaches out to its edge, where half of the window lies outside it.
    inside, count = (density > 1) & (peaks * squares < _EVEN * total**2), 0
    while count < (count := int(inside.sum())):
        near = KDTree(places[inside]).query(places, distance_upper_bound=_WINDOW)[0] < _WINDOW
        inside |= near & (density > 0.5 * np.median(density[inside]))
    return inside


def light_of(part: Decomposition, places: np.ndarray) -> np.ndarray:
    """The light that is nearest to each of these places in a crowd, over the level around it.

    In a crowd the fitted background has risen with the spots, so it is taken from outside. Whatever
    else shines there, such as the cell itself, counts too.
    """
    marks, measured = np.zeros(part.image.shape, np.float32), part.pixels.weights > 0
    marks[nearest(places, marks.shape)] = 1
    cover = blur(marks, 2 * part.width, 2 * part.depth)
    inside = cover > cover[marks > 0].min() / 6
    outside = (measured & (cover == 0)).astype(np.float32)
    level = np.full(marks.shape, part.noise.offset, np.float32)
    if outside.any():
        level = LocalMean(outside, _WINDOW * part.width)(part.image)
        level = filled(np.where(outside > 0, level, np.float32(np.nan)))
    at, metric = np.argwhere(inside & measured), [part.width / (part.depth or 1), 1, 1]
    owners = KDTree(places * metric).query(at * metric)[1]
    return np.bincount(owners, (part.image - level)[*at.T], len(places)).clip(0)
