"""How near a table of molecules or sources is to the truth."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from napari_invprob.errors import warn
from napari_invprob.points import CHANNEL, FRAME, PLANE_COLUMNS, Points, Sources

TOLERANCES = (50.0, 100.0, 150.0, 200.0, 250.0)
"""In nm: those of Table 1 in Gazagnes et al."""
AXIAL = 2.0
"""The tolerance along z over the lateral one, as in Sage et al., "Super-resolution fight club:
assessment of 2D and 3D single-molecule localization microscopy software"."""
_CLOSE = 100.0  # nm, for telling whether two tables count frames and depth alike.
_SAMPLE = 5000


def pairs(a: np.ndarray, b: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows of `a` and of `b`, matched one to one within `tolerance`: as many pairs as there can be,
    and of those the ones with the least sum of distances."""
    return pairs_in_cylinders(a, b, tolerance, np.zeros(len(a)), np.zeros(len(b)))


def pairs_in_cylinders(
    a: np.ndarray, b: np.ndarray, tolerance: float, depths_a: np.ndarray, depths_b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`pairs` whose depths are within `tolerance` too. A depth of NaN goes with any other."""
    if not len(a) or not len(b):
        return np.zeros(0, int), np.zeros(0, int)
    near = KDTree(a).sparse_distance_matrix(KDTree(b), tolerance, output_type="ndarray")
    apart = np.nan_to_num(abs(depths_a[near["i"]] - depths_b[near["j"]]))
    near["v"] = np.hypot(near["v"], apart)
    near = near[apart <= tolerance]
    # Each row of `a` has a column of its own to stay single in. Whole costs keep the solver exact.
    own, single = np.arange(len(a)), 2e6 * (min(len(a), len(b)) + 2)
    costs = np.concatenate([1 + np.round(1e6 * near["v"] / tolerance), np.full(len(a), single)])
    rows = np.concatenate([near["i"], own]).astype(np.int32)
    columns = np.concatenate([near["j"], len(b) + own]).astype(np.int32)
    i, j = min_weight_full_bipartite_matching(sparse.csr_array((costs, (rows, columns))))
    return i[j < len(b)], j[j < len(b)]


@dataclass(frozen=True)
class MatchScores:
    tolerance_nm: float
    jaccard: float
    """In percent, as are precision and recall."""
    precision: float
    recall: float
    rmse_nm: float
    """The root mean square of the lateral distances between matched molecules."""


@dataclass(frozen=True)
class MatchScores3D(MatchScores):
    rmse_z_nm: float
    efficiency: float
    """The mean of the lateral and the axial efficiency of Sage et al. It is 100 at best."""


def match(found: Points, truth: Points, tolerance: float) -> MatchScores:
    """The scores of a match within each frame and channel. If `found` says which frames were
    analysed, only those count. If both tables have depths, those must agree too."""
    _check_conventions(found, truth)
    first, last = found.metadata.get("frames", (-math.inf, math.inf))
    truth = truth.select((truth[FRAME] >= first) & (truth[FRAME] <= last))
    ours, theirs = _with_channels(found, truth, 2 * tolerance)
    depths = _depths(found, truth)
    z, true_z = depths or (np.zeros(len(found)), np.zeros(len(truth)))
    true_rows, matches = truth.by_frame(), [np.zeros((2, 0), int)]
    for frame, a in found.by_frame().items():
        b = true_rows.get(frame, a[:0])
        i, j = pairs_in_cylinders(ours[a], theirs[b], tolerance, z[a] / AXIAL, true_z[b] / AXIAL)
        matches.append(np.stack([a[i], b[j]]))
    i, j = np.concatenate(matches, axis=1)
    totals = (len(found) + len(truth) - len(i), len(found), len(truth))
    jaccard, precision, recall = (100 * len(i) / n if n else math.nan for n in totals)
    rmse = _rms(np.linalg.norm(ours[i] - theirs[j], axis=1))
    if not depths:
        return MatchScores(tolerance, jaccard, precision, recall, rmse)
    rmse_z = _rms(z[i] - true_z[j])
    efficiency = 100 - (math.hypot(100 - jaccard, rmse) + math.hypot(100 - jaccard, rmse_z / 2)) / 2
    return MatchScores3D(tolerance, jaccard, precision, recall, rmse, rmse_z, efficiency)


def _rms(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return math.sqrt(np.mean(values**2)) if len(values) else math.nan


def _depths(found: Points, truth: Points) -> tuple[np.ndarray, np.ndarray] | None:
    z, true_z = found.depths, truth.depths
    return None if z is None or true_z is None else (z, true_z)


def _with_channels(found: Points, truth: Points, apart: float) -> list[np.ndarray]:
    """The positions of both, with a third coordinate that keeps channels `apart`."""
    if CHANNEL not in found.columns or CHANNEL not in truth.columns:
        return [found.positions, truth.positions]
    names = np.concatenate([found[CHANNEL], truth[CHANNEL]])
    numbers = np.unique(names.astype(str) if names.dtype == object else names, return_inverse=True)
    places = np.column_stack([np.vstack([found.positions, truth.positions]), apart * numbers[1]])
    return np.split(places, [len(found)])


def _check_conventions(found: Points, truth: Points) -> None:
    """Warn if the tables would agree far better with their frames one apart, or z turned over."""
    if not len(found) or not len(truth):
        return
    rows = np.arange(0, len(found), len(found) // _SAMPLE + 1)
    sample = found.select(rows)
    tree = KDTree(np.column_stack([truth.positions, 2 * _CLOSE * truth[FRAME]]))
    nearest = {
        shift: tree.query(
            np.column_stack([sample.positions, 2 * _CLOSE * (sample[FRAME] + shift)]),
            distance_upper_bound=_CLOSE,
        )[1]
        for shift in (0, 1, -1)
    }
    hits = {shift: np.flatnonzero(near < len(truth)) for shift, near in nearest.items()}
    best = max(hits, key=lambda shift: len(hits[shift]))
    gained, lost = (len(np.setdiff1d(hits[a], hits[b])) for a, b in ((best, 0), (0, best)))
    if gained - lost > 4 * math.sqrt(gained + lost):
        early, late = (found, truth)[::best]
        warn(
            f"The tables agree far better with their frames one apart: {early.name} seems to count"
            f" frames from 0, and {late.name} from 1.",
            f"Add 1 to the frames of {early.name}, and score again.",
            code="frames-off-by-one",
        )
    if depths := _depths(found, truth):
        both = np.stack([depths[0][rows[hits[best]]], depths[1][nearest[best][hits[best]]]])
        both = both[:, np.isfinite(both).all(axis=0)]
        if both.shape[1] >= 20 and np.ptp(both, axis=1).all() and np.corrcoef(both)[0, 1] < -0.7:
            warn(
                f"z runs one way in {found.name}, and the other way in {truth.name}.",
                "Change its sign in one of them, and score again.",
                code="z-reversed",
            )


@dataclass(frozen=True)
class SourceScores:
    tolerance_px: float
    f1: float
    precision: float
    recall: float
    rmse_px: float


def match_sources(found: Sources, truth: Sources, tolerance: float) -> SourceScores:
    """The scores, from 0 to 1, of a match within each plane. If either table has sources between
    planes, in `z [px]`, z is part of the distance."""
    shared = found.columns.keys() & truth.columns.keys()
    weights = dict.fromkeys(set(PLANE_COLUMNS.values()) & shared, 2 * tolerance)
    names = [{"z", "z [px]"} & table.columns.keys() for table in (found, truth)]
    if all(names) and "z [px]" in set.union(*names):
        weights["z"] = 1.0
    a, b = (
        np.column_stack([table.positions, *(w * table[name] for name, w in weights.items())])
        for table in (found, truth)
    )
    i, j = pairs(a, b, tolerance)
    totals = ((len(a) + len(b)) / 2, len(a), len(b))
    f1, precision, recall = (len(i) / n if n else math.nan for n in totals)
    rmse = math.sqrt(np.sum((a[i] - b[j]) ** 2) / len(i)) if len(i) else math.nan
    return SourceScores(tolerance, f1, precision, recall, rmse)
