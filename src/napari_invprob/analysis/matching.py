"""How near a table of molecules or sources is to the truth."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from napari_invprob.points import FRAME, PLANE_COLUMNS, Points, Sources

TOLERANCES = (50.0, 100.0, 150.0, 200.0, 250.0)
"""In nm: those of Table 1 in Gazagnes et al."""


def pairs(a: np.ndarray, b: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows of `a` and of `b`, matched one to one within `tolerance`: as many pairs as there can be,
    and of those the ones with the least sum of distances."""
    if not len(a) or not len(b):
        return np.zeros(0, int), np.zeros(0, int)
    near = KDTree(a).sparse_distance_matrix(KDTree(b), tolerance, output_type="ndarray")
    # Each row of `a` has a column of its own to stay single in. Whole costs keep the solver exact.
    own, single = np.arange(len(a)), 1e6 * (min(len(a), len(b)) + 2)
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
    """Of the distances between matched molecules."""


def match(found: Points, truth: Points, tolerance: float) -> MatchScores:
    """Frame by frame. If `found` says which frames were analysed, only those count."""
    first, last = found.metadata.get("frames", (-math.inf, math.inf))
    truth = truth.select((truth[FRAME] >= first) & (truth[FRAME] <= last))
    ours, theirs, true_rows = found.positions, truth.positions, truth.by_frame()
    matched, squares = 0, 0.0
    for frame, rows in found.by_frame().items():
        a, b = ours[rows], theirs[true_rows.get(frame, rows[:0])]
        i, j = pairs(a, b, tolerance)
        matched, squares = matched + len(i), squares + float(np.sum((a[i] - b[j]) ** 2))
    totals = (len(found) + len(truth) - matched, len(found), len(truth))
    jaccard, precision, recall = (100 * matched / n if n else math.nan for n in totals)
    rmse = math.sqrt(squares / matched) if matched else math.nan
    return MatchScores(tolerance, jaccard, precision, recall, rmse)


@dataclass(frozen=True)
class SourceScores:
    tolerance_px: float
    f1: float
    precision: float
    recall: float
    rmse_px: float


def match_sources(found: Sources, truth: Sources, tolerance: float) -> SourceScores:
    """Within each plane. The scores run from 0 to 1."""
    planes = [
        name for name in set(PLANE_COLUMNS.values()) if name in found.columns.keys() & truth.columns
    ]
    a, b = (
        np.column_stack([t.positions, *(2 * tolerance * t[n] for n in planes)])
        for t in (found, truth)
    )
    i, j = pairs(a, b, tolerance)
    totals = ((len(a) + len(b)) / 2, len(a), len(b))
    f1, precision, recall = (len(i) / n if n else math.nan for n in totals)
    rmse = math.sqrt(np.sum((a[i] - b[j]) ** 2) / len(i)) if len(i) else math.nan
    return SourceScores(tolerance, f1, precision, recall, rmse)
