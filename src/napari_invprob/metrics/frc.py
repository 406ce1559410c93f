"""The resolution of an image or a volume, by Fourier ring or shell correlation of two exposures.

In a volume the shells are cut into a sector around the plane of the image and one around the axis,
after Koho et al., "Fourier ring correlation simplifies image restoration in fluorescence
microscopy".
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_invprob.estimation.spectra import radii, ring_means, spectrum
from napari_invprob.operators.fourier import frequencies

THRESHOLD = 1 / 7
"""The correlation at the resolution, as in Nieuwenhuizen et al., "Measuring image resolution in
optical nanoscopy"."""
_MOST_RINGS = 64
_SECTOR = math.radians(30)


def correlation(
    a: np.ndarray, b: np.ndarray, radius: np.ndarray, highest: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies of `count` rings up to the `highest`, and Re Σ a b̄ / √(Σ |a|² Σ |b|²) over
    each, for two spectra whose samples have the frequencies `radius`."""
    rings = np.round(radius * (count / highest)).astype(int)
    parts = rings, (a * b.conj()).real, abs(a) ** 2, abs(b) ** 2
    _, ring, cross, one, other = ring_means(rings, *parts)
    kept = (ring > 0) & (ring <= count)
    return ring[kept] * highest / count, (cross / np.sqrt(np.maximum(one * other, 1e-30)))[kept]


def period(at: np.ndarray, curve: np.ndarray, smoothing: float) -> float:
    """The period at which a `correlation` first falls below the threshold, or NaN. The curve goes
    through a Gaussian of `smoothing` rings first."""
    smooth = ndimage.gaussian_filter1d(curve, smoothing)
    if not (below := np.flatnonzero(smooth < THRESHOLD)).size:
        return math.nan
    around = [below[0], max(below[0] - 1, 0)]
    return float(1 / np.interp(THRESHOLD, smooth[around], at[around]))


def resolutions(first: np.ndarray, second: np.ndarray, spacing: Sequence[float]) -> list[float]:
    """The period at which two images stop agreeing, across the axis and for a volume also along
    it. It is in the unit of the voxel's `spacing`, and no less than two voxels."""
    shape, a, b = first.shape, spectrum(first, 0.4), spectrum(second, 0.4)
    radius = radii(shape, spacing)
    axial = abs(frequencies(shape, (0, 1, 2))[0]) / spacing[0] if first.ndim == 3 else 0
    sectors = [(axial <= math.sin(_SECTOR) * radius, max(spacing[-2:]), min(shape[-2:]))]
    if first.ndim == 3:
        sectors.append((axial >= math.cos(_SECTOR) * radius, spacing[0], shape[0]))
    found = []
    for on, step, size in sectors:
        curve = correlation(a[on], b[on], radius[on], 0.5 / step, min(size // 2, _MOST_RINGS) or 1)
        found.append(float(np.fmax(period(*curve, 0.7), 2 * step)))
    return found
