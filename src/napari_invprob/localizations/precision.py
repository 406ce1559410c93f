"""The localization precision, from molecules that are seen in two frames running (NeNA).

Endesfelder et al., "A simple method to estimate the average localization precision of a
single-molecule localization microscopy experiment". They fit terms for the pairs of different
molecules. Here those pairs are counted, between frames that are far apart, and subtracted.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.errors import InputError
from napari_invprob.estimation.robust import MEDIAN_OF_ABS
from napari_invprob.localizations.tracks import in_space_and_time
from napari_invprob.points import FRAME, Points

_REACH = 250.0  # nm
_DISTANCES = np.concatenate([[0], np.geomspace(0.01, _REACH, 600)])
_DEPTHS = np.concatenate([[0], np.geomspace(0.01, 8 * _REACH, 600)])
_FAR = 40  # Frames.
_MOST = 200_000  # Rows whose neighbours are looked for.


@dataclass(frozen=True)
class Precision:
    lateral_nm: float
    """The standard deviation along x or y, of the median molecule that stays on."""
    axial_nm: float | None
    pairs: int
    distances: np.ndarray
    """The middles of the bins of `counts`, in nm."""
    counts: np.ndarray
    """The pairs in consecutive frames, less those of different molecules."""

    @property
    def expected(self) -> np.ndarray:
        """The counts, if all molecules had this precision."""
        variance, width = 2 * self.lateral_nm**2, 2 * self.distances[0]
        density = self.distances / variance * np.exp(-(self.distances**2) / (2 * variance))
        return self.pairs * width * density

    def __str__(self) -> str:
        axial = "" if self.axial_nm is None else f", {self.axial_nm:.1f} nm along z"
        return f"Precision (NeNA): {self.lateral_nm:.1f} nm{axial}, from {self.pairs:,} pairs"


def nena(points: Points) -> Precision:
    """The precision of a table that has not been merged."""
    frames = np.unique(points[FRAME])
    if len(frames) < 4:
        raise InputError(f"The precision needs 4 frames or more; {points.name} has {len(frames)}.")
    tree = KDTree(in_space_and_time(points, _REACH), balanced_tree=False)
    near, chances = _steps(points, tree, 1)
    far, far_chances = _steps(points, tree, max(min(_FAR, len(frames) // 2), 2))
    weight = chances / max(far_chances, 1)

    def excess(edges: np.ndarray, column: int, within: float) -> tuple[np.ndarray, np.ndarray]:
        """The number of pairs of one molecule up to each edge, and its variance."""
        a, b = (np.sort(steps[steps[:, 0] <= within, column]) for steps in (near, far))
        a, b = np.searchsorted(a, edges, "right"), np.searchsorted(b, edges, "right")
        return a - weight * b, a + weight**2 * b + 1

    counts, variances = excess(_DISTANCES, 0, _REACH)
    clearest = int(np.argmax(counts / np.sqrt(variances)))
    if counts[clearest] < 5 * math.sqrt(variances[clearest]):
        raise InputError(
            f"Too few molecules of {points.name} are seen in two frames running to give the"
            " precision. Use a longer movie, and the table from before merging."
        )
    radius = _DISTANCES[clearest]
    for _ in range(8):  # Under 0.2% of the pairs are further apart than three times the median.
        median = _median(_DISTANCES, counts, radius)
        radius = min(3 * median, _REACH)
    axial = None
    if points.depths is not None:
        along_z, limit = excess(_DEPTHS, 1, radius)[0], _DEPTHS[-1]
        for _ in range(4):
            limit = 5 * (median_z := _median(_DEPTHS, along_z, limit))
        axial = median_z / (MEDIAN_OF_ABS * math.sqrt(2))
    edges = np.linspace(0, min(4 * max(median, 0.01), _REACH), 33)
    return Precision(
        median / (2 * math.sqrt(math.log(2))),
        axial,
        round(float(np.interp(radius, _DISTANCES, counts))),
        (edges[1:] + edges[:-1]) / 2,
        np.diff(np.interp(edges, _DISTANCES, counts)),
    )


def _steps(points: Points, tree: KDTree, later: int) -> tuple[np.ndarray, float]:
    """The lateral and axial distances to all neighbours so many frames `later`; and the number of
    pairs of rows that are so many frames apart, neighbours or not."""
    rows = np.arange(0, len(points), len(points) // _MOST + 1)
    places = in_space_and_time(points, _REACH, later)[rows]
    found = KDTree(places, balanced_tree=False).sparse_distance_matrix(
        tree, _REACH, output_type="ndarray"
    )
    z = np.zeros(len(points)) if (depths := points.depths) is None else depths
    frames, wanted = np.sort(points[FRAME]), points[FRAME][rows] + later
    chances = np.searchsorted(frames, wanted, "right") - np.searchsorted(frames, wanted)
    return np.column_stack([found["v"], abs(z[rows[found["i"]]] - z[found["j"]])]), chances.sum()


def _median(edges: np.ndarray, counts: np.ndarray, limit: float) -> float:
    """The median of the values up to `limit`, from their running `counts`."""
    half = np.interp(limit, edges, counts) / 2
    return float(np.interp(half, np.maximum.accumulate(counts), edges))
