"""The resolution of an image or a volume, by Fourier ring or shell correlation of two exposures.

In a volume the shells are cut into a sector around the plane of the image and one around the axis,
after Koho et al., "Fourier ring correlation simplifies image restoration in fluorescence
microscopy".
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.fft
from scipy import ndimage, signal

from napari_invprob.operators.fourier import frequencies

THRESHOLD = 1 / 7
_MOST_RINGS = 64
_SECTOR = math.radians(30)


def resolutions(first: np.ndarray, second: np.ndarray, spacing: Sequence[float]) -> list[float]:
    """The period at which two images stop agreeing, across the axis and for a volume also along
    it. It is in the unit of the voxel's `spacing`, and no less than two voxels."""
    shape, axes = first.shape, tuple(range(first.ndim))
    windows = (signal.windows.tukey(n + 2, 0.4)[1:-1].astype(np.float32) for n in shape)
    window = reduce(np.multiply.outer, windows)
    a, b = (
        scipy.fft.rfftn(np.nan_to_num(image - np.nanmean(image)) * window)
        for image in (first, second)
    )
    *along, y, x = (f / step for f, step in zip(frequencies(shape, axes), spacing, strict=True))
    across, axial = np.hypot(y, x), abs(along[0]) if along else 0
    radius, elevation = np.hypot(across, axial), np.arctan2(axial, across)
    sectors = [(elevation <= _SECTOR, max(spacing[-2:]), min(shape[-2:]))]
    if along:
        sectors.append((elevation >= math.pi / 2 - _SECTOR, spacing[0], shape[0]))
    return [_crossing(a[on], b[on], radius[on], step, n) for on, step, n in sectors]


def _crossing(a: np.ndarray, b: np.ndarray, radius: np.ndarray, step: float, size: int) -> float:
    rings = max(min(size // 2, _MOST_RINGS), 1)
    ring = np.round(radius * 2 * step * rings).astype(int)
    cross, one, other = (
        np.bincount(ring, part, rings + 1)[1 : rings + 1]
        for part in ((a * b.conj()).real, abs(a) ** 2, abs(b) ** 2)
    )
    correlation = ndimage.gaussian_filter1d(cross / np.sqrt(np.maximum(one * other, 1e-30)), 0.7)
    if not (below := np.flatnonzero(correlation < THRESHOLD)).size:
        return 2 * step
    k = int(below[0])
    crossing = np.interp(THRESHOLD, correlation[[k, k - 1]], [k + 1, k]) if k else 1
    return float(2 * step * rings / crossing)
