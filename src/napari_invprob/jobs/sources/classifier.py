"""Whether the peaks of an image lie on a textured background or on a smooth one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.estimation.filters import LocalMean, blur
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.peaks import peaks
from napari_invprob.jobs.sources.decomposition import Pixels, noise_equivalent_area

_NEAR = 9.0  # Widths within which two peaks are neighbours.


class Features(NamedTuple):
    """What tells cells from scattered sources. None depends on the scale of the values or of the
    pixels, and all but the last are logarithms."""

    slope: float
    """The slope under the typical peak, over its height. In a cell, peaks stand on edges."""
    grain: float
    """How much one direction prevails around the typical peak, as it does along fibres."""
    clumping: float
    """How many more neighbours a peak has than at random. Cells fill only a part of an image."""
    span: float
    """The height of the brightest peaks over that of the bright ones. Stars range widely."""
    valley: float
    """1 if the heights are of two kinds, as those of spots and of texture are."""


# A logistic regression on simulated and real skies, wells and cells: see benchmarks/spot_scenes.py.
WEIGHTS, BIAS = Features(12.5, 5.2, 6.2, -2.1, 1.3), 22.8


def on_cells(tiles: Sequence[Pixels], noise: NoiseLevel, width: float, depth: float) -> bool:
    """With no peak to go by the answer is yes, lest an edge be taken for a row of sources."""
    found = features(tiles, noise, width, depth)
    return found is None or bool(np.dot(WEIGHTS, found) + BIAS > 0)


def features(
    tiles: Sequence[Pixels], noise: NoiseLevel, width: float, depth: float
) -> Features | None:
    """The signs at the peaks of this size that stand out of the noise, if there are any."""
    step, found, couples = max(int(1.3 * width), 1), [], np.full(2, 10.0)
    few = np.s_[:, ::step, ::step]
    for tile in tiles:
        measured = np.sign(tile.weights)
        smooth = LocalMean(measured, width, depth)(np.nan_to_num(tile.values))
        fine = (smooth - LocalMean(measured, 1.5 * width)(smooth)) * measured
        variance = noise.variance(smooth[few]) / noise_equivalent_area(width, depth)
        at = peaks(fine, 2 * np.sqrt(variance.min()))
        at = at[fine[*at.T] ** 2 > 4 * variance[*(at // [1, step, step]).T]]
        if not len(at) or min(smooth.shape[1:]) < 2:
            continue
        slopes = width * np.hypot(*(one[*at.T] for one in np.gradient(smooth, axis=(1, 2))))
        grain = _grain(fine, variance, width, step)[*(at // [1, step, step]).T]
        found.append(np.stack([fine[*at.T], slopes, grain]))
        tree, area = KDTree(at[:, 1:]), measured.any(axis=0).sum()
        share = min(np.pi * (_NEAR * width) ** 2 / area, 1)
        couples += tree.count_neighbors(tree, _NEAR * width) - len(at), share * len(at) ** 2
    if not found:
        return None
    heights, slopes, grain = np.concatenate(found, axis=1)
    ratios = (
        np.median(slopes / heights) + 0.1,
        np.median(grain) + 0.02,
        couples[0] / couples[1],
        np.divide(*np.quantile(heights, [0.98, 0.8])),
    )
    return Features._make([*np.log(ratios), float(valley(heights) is not None)])


def _grain(fine: np.ndarray, variance: np.ndarray, width: float, step: int) -> np.ndarray:
    """The coherence of the structure tensor at every `step`-th pixel. Bright peaks count no more
    than faint ones, and noise counts little."""
    down, across = (one[:, ::step, ::step] for one in np.gradient(fine, axis=(1, 2)))
    energy = down**2 + across**2
    usual = blur(energy, 1.5 * width / step) + variance / width**2
    parts = down**2 - across**2, 2 * down * across, energy
    straight, diagonal, total = (blur(part / usual, 5 * width / step) for part in parts)
    return np.hypot(straight, diagonal) / (total + 1e-30)


def valley(heights: np.ndarray) -> float | None:
    """The height that parts two kinds of peak, if the histogram of their logarithms shows it."""
    if not heights.size:
        return None
    logs = np.log(heights / heights.min())
    counts = np.convolve(np.bincount((logs / 0.1).astype(int)), np.ones(4))
    left, right = np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
    rim = np.minimum(left, right)
    depths = (rim - counts) / np.sqrt(rim + counts)
    return float(heights.min() * np.exp(0.1 * (depths.argmax() - 1))) if depths.max() > 3 else None
