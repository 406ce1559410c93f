"""One row for a molecule that stays on for several frames."""

import numpy as np

from napari_invprob.analysis.matching import pairs
from napari_invprob.points import CHANNEL, FRAME, ID, INTENSITY, UNCERTAINTY, Points

DETECTIONS = "detections"


def merge(points: Points, radius: float, gap: int = 0) -> Points:
    """Join molecules that come back within `radius` nm after at most `gap` dark frames.

    Intensities add up. Other numbers are averaged, weighted by the precision where that is known,
    and the frame, the id and any text are those of the first detection.
    """
    places = points.positions
    if CHANNEL in points.columns:  # Sets the channels too far apart to be joined.
        apart = 2 * radius * np.unique(points[CHANNEL], return_inverse=True)[1]
        places = np.column_stack([places, apart])
    origin, ends = np.arange(len(points)), np.zeros(0, int)
    for frame, rows in points.by_frame().items():
        ends = ends[points[FRAME][ends] >= frame - 1 - gap]
        old, new = pairs(places[ends], places[rows], radius)
        origin[rows[new]] = origin[ends[old]]
        ends = np.concatenate([np.delete(ends, old), rows])
    firsts, owner = np.unique(origin, return_inverse=True)
    uncertainty = points.columns.get(UNCERTAINTY, np.ones(len(points)))
    weights = 1 / np.maximum(np.nan_to_num(uncertainty, nan=1e3), 1e-3) ** 2
    total, columns = np.bincount(owner, weights), {}
    for name, values in {DETECTIONS: np.ones(len(points), int), **points.columns}.items():
        if name in (INTENSITY, DETECTIONS):
            columns[name] = np.bincount(owner, values).astype(values.dtype)
        elif name == UNCERTAINTY:
            columns[name] = total**-0.5
        elif name in (ID, FRAME, CHANNEL) or values.dtype.kind not in "iuf":
            columns[name] = values[firsts]
        else:
            columns[name] = np.bincount(owner, weights * values) / total
    columns[DETECTIONS] = columns.pop(DETECTIONS)
    return points.replace(columns=columns)
