"""One row for a molecule that stays on for several frames."""

import numpy as np

from napari_invprob.metrics.matching import pairs_in_cylinders
from napari_invprob.points import (
    CHANNEL,
    FRAME,
    ID,
    INTENSITY,
    UNCERTAINTY,
    UNCERTAINTY_Z,
    Points,
    Z,
    name_and_unit,
)

DETECTIONS = "detections"
AXIAL = 2.5
"""The usual ratio of the axial to the lateral uncertainty, with an astigmatic PSF."""


def merge(points: Points, radius: float, gap: int = 0, radius_z: float | None = None) -> Points:
    """Join molecules that come back within `radius` nm, and `radius_z` nm along z, after at most
    `gap` dark frames.

    Intensities add up. Other measurements are averaged, weighted by the precision where that is
    known. Labels are those of the first detection: text, and whole numbers that have no unit.
    """
    origin = _first_detections(points, radius, gap, radius_z or radius * _axial_ratio(points))
    firsts, owner = np.unique(origin, return_inverse=True)
    lateral = _precision(points, UNCERTAINTY)
    axial = _precision(points, UNCERTAINTY_Z) if _is_numeric(points, UNCERTAINTY_Z) else lateral
    columns = {}
    for name, values in {DETECTIONS: np.ones(len(points), int), **points.columns}.items():
        kind = values.dtype.kind
        if kind in "iuf" and name in (INTENSITY, DETECTIONS):
            sums = np.bincount(owner, values)
            columns[name] = sums.astype(values.dtype if kind == "f" else np.int64)
        elif kind in "iuf" and name in (UNCERTAINTY, UNCERTAINTY_Z):
            weights = lateral if name == UNCERTAINTY else axial
            known = np.bincount(owner, np.isfinite(values)) > 0
            columns[name] = np.where(known, np.bincount(owner, weights) ** -0.5, np.nan)
        elif _is_label(name, values):
            columns[name] = values[firsts]
        else:
            columns[name] = _means(values, owner, axial if name == Z else lateral)
    columns[DETECTIONS] = columns.pop(DETECTIONS)
    return points.replace(columns=columns)


def _first_detections(points: Points, radius: float, gap: int, radius_z: float) -> np.ndarray:
    """The row at which the molecule of each row first showed."""
    places, depths = points.positions, points.depths
    z = np.zeros(len(points)) if depths is None else depths * radius / radius_z
    if CHANNEL in points.columns:  # Sets the channels too far apart to be joined.
        apart = 2 * radius * np.unique(points[CHANNEL], return_inverse=True)[1]
        places = np.column_stack([places, apart])
    origin, ends = np.arange(len(points)), np.zeros(0, int)
    for frame, rows in points.by_frame().items():
        ends = ends[points[FRAME][ends] >= frame - 1 - gap]
        old, new = pairs_in_cylinders(places[ends], places[rows], radius, z[ends], z[rows])
        origin[rows[new]] = origin[ends[old]]
        ends = np.concatenate([np.delete(ends, old), rows])
    return origin


def _axial_ratio(points: Points) -> float:
    if not (_is_numeric(points, UNCERTAINTY) and _is_numeric(points, UNCERTAINTY_Z)):
        return AXIAL
    lateral, axial = points[UNCERTAINTY], points[UNCERTAINTY_Z]
    known = (lateral > 0) & (axial > 0) & np.isfinite(lateral + axial)
    return float(np.median(axial[known] / lateral[known])) if known.any() else AXIAL


def _is_numeric(points: Points, name: str) -> bool:
    return name in points.columns and points[name].dtype.kind in "iuf"


def _is_label(name: str, values: np.ndarray) -> bool:
    """Labels with blanks among them are stored as floats, so the values decide."""
    if name in (ID, FRAME, CHANNEL) or values.dtype.kind not in "iuf":
        return True
    return not name_and_unit(name)[1] and not (values[np.isfinite(values)] % 1).any()


def _precision(points: Points, name: str) -> np.ndarray:
    if not _is_numeric(points, name):
        return np.ones(len(points))
    return np.clip(np.nan_to_num(points[name].astype(float), nan=1e3), 1e-3, 1e9) ** -2


def _means(values: np.ndarray, owner: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of each molecule's known values. Values that agree stay exactly so."""
    known = np.isfinite(values)
    means = np.full(owner.max(initial=-1) + 1, np.nan)
    means[owner] = values
    values, owner, weights = values[known], owner[known], weights[known]
    means[owner] = values
    totals = np.bincount(owner, weights, len(means))
    shifts = np.bincount(owner, weights * (values - means[owner]), len(means))
    return means + shifts / np.where(totals > 0, totals, 1)
