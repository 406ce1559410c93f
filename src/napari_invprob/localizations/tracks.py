"""Molecules in nearby frames, found for a whole table at once."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from napari_invprob.points import CHANNEL, FRAME, Points


def in_space_and_time(points: Points, radius: float, later: int = 0) -> np.ndarray:
    """Coordinates in which only rows of one frame and channel can be within `radius` nm. The
    frames count as so many `later`."""
    planes = points[FRAME] + later
    if CHANNEL in points.columns:
        names, numbers = np.unique(points[CHANNEL], return_inverse=True)
        planes = planes * len(names) + numbers
    return np.column_stack([2.0 * radius * planes, points.positions])


def tracks(points: Points, radius: float, gap: int = 0) -> np.ndarray:
    """A number for each row, which rows share if each follows the last within `radius` nm and
    after at most `gap` dark frames. Unlike merging, it may join close neighbours."""
    tree = KDTree(in_space_and_time(points, radius), balanced_tree=False)
    following, loose = np.arange(len(points)), np.arange(len(points))
    for later in range(1, gap + 2):
        places = in_space_and_time(points, radius, later)[loose]
        nearest = tree.query(places, distance_upper_bound=radius)[1]
        found = nearest < len(points)
        following[loose[found]], loose = nearest[found], loose[~found]
    return groups(np.arange(len(points)), following, len(points))


def groups(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    """A number for each of `count` things, which those share that links from `a` to `b` join."""
    links = sparse.coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def lifetimes(frames: np.ndarray, track: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows at which each track begins and ends."""
    order = np.lexsort((frames, track))
    starts = np.flatnonzero(np.diff(track[order], prepend=-1))
    return order[starts], order[np.append(starts[1:], len(order)) - 1]
