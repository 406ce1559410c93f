"""The offset of each detector bin, which would draw a ring about the axis.

An offset is the same in every view. So is the shadow of a round object about the axis, but that
falls alike on both sides of it. What differs between the sides therefore tells how large the
offsets are, and what is far larger and on both sides is left in the data.
"""

import numpy as np
from scipy import ndimage

from napari_invprob.estimation.robust import deviation
from napari_invprob.operators.projector import inpainted

_SECTORS = 16
# In bins, of the Gaussians that part the offsets into bands. On a detector of fewer than 30 times
# its width, a band would hold the sample.
_WIDTHS = (1.5, 4.0, 10.0)
_CLEAR = 9.0  # Over the root of the bins: by how much offsets exceed what noise and sample explain.
_NEGLIGIBLE = 1e-4  # Of the deepest shadow.
_FEWEST_VIEWS, _FEWEST_BINS = 16, 24


def without_rings(sinogram: np.ndarray, centre: float) -> tuple[np.ndarray, float]:
    """Line integrals (angle, bin) less the offset of each bin, and the offsets' root mean square.

    If the sinogram shows no offsets, it is returned as it is. NaN marks what is unmeasured.
    """
    views, live = len(sinogram), np.isfinite(sinogram).mean(axis=0) > 0.5
    if views < _FEWEST_VIEWS or live.sum() < _FEWEST_BINS:
        return sinogram, 0.0
    rows = inpainted(sinogram[np.isfinite(sinogram).any(axis=1)])
    parts = np.array_split(rows, min(_SECTORS, len(rows)))
    sectors = np.array([part.mean(axis=0, dtype=float) for part in parts])
    offsets = _lone_offsets(sectors, centre)
    sectors -= offsets
    ceiling = np.inf
    for width in _WIDTHS[: 1 + sum(30 * wide <= live.size for wide in _WIDTHS[1:])]:
        band = _detail(_detail(sectors, width), width)
        sectors -= band
        found, size = _band_offsets(band, centre, width, ceiling)
        if size < 1e-5 * np.ptp(sectors) or not size:
            break
        offsets, ceiling = offsets + found, min(ceiling, size)
    if np.sqrt(np.mean(offsets**2)) <= _NEGLIGIBLE * np.ptp(rows):
        return sinogram, 0.0
    return sinogram - offsets.astype(np.float32), float(np.sqrt(np.mean(offsets**2)))


def erratic_bins(sinogram: np.ndarray, centre: float) -> np.ndarray:
    """The bins that stray from both neighbours by amounts that change from view to view."""
    if len(sinogram) < _FEWEST_VIEWS or sinogram.shape[1] < _FEWEST_BINS:
        return np.zeros(sinogram.shape[1], bool)
    rows = inpainted(sinogram[:: len(sinogram) // 256 + 1])
    excess = rows - _median(rows, 5)
    stray = np.quantile(abs(excess - np.median(excess, axis=0)), 0.8, axis=0)
    usual = np.pad(np.quantile(abs(np.diff(rows, 2)), 0.8, axis=0), 1, "edge")
    erratic = stray > 2.5 * ndimage.median_filter(usual, 11, mode="mirror") + 1e-3 * np.ptp(rows)
    return erratic & ~(_mirrored(ndimage.maximum_filter(stray, 3), centre) > 0.6 * stray)


def _median(rows: np.ndarray, width: int) -> np.ndarray:
    """A running median along the bins, which keeps a slope up to the detector's ends."""
    padded = np.pad(rows, [(0, 0), (width, width)], "reflect", reflect_type="odd")
    return ndimage.median_filter(padded, (1, width))[:, width:-width]


def _detail(rows: np.ndarray, width: float) -> np.ndarray:
    rim = min(int(4 * width) + 1, rows.shape[1] - 1)
    ends = ndimage.gaussian_filter1d(rows, width / 2, mode="nearest")
    padded = np.pad(ends, [(0, 0), (rim, rim)], "reflect", reflect_type="odd")
    padded[:, rim:-rim] = rows
    return rows - ndimage.gaussian_filter1d(padded, width)[:, rim:-rim]


def _mirrored(profile: np.ndarray, centre: float) -> np.ndarray:
    """The profile as the other side of the axis sees it, with NaN beyond the detector."""
    places = 2 * centre - np.arange(profile.size)
    values = ndimage.map_coordinates(profile, [places], mode="nearest")
    return np.where(abs(places - (profile.size - 1) / 2) <= profile.size / 2, values, np.nan)


def _lone_offsets(sectors: np.ndarray, centre: float) -> np.ndarray:
    """The offsets of single bins that are far off in every sector, which a filter would smear."""
    smooth = _median(sectors, 7)
    excess = sectors - smooth
    low, offsets, high = np.quantile(excess, [0.1, 0.5, 0.9], axis=0)
    usual = np.median(abs(np.diff(sectors, 2).mean(axis=0)))
    opposite = _mirrored(ndimage.maximum_filter(abs(excess).mean(axis=0), 5), centre)
    # Where the other side is off the detector, an offset has to stand on level ground.
    uneven = 0.3 * ndimage.morphological_gradient(smooth.mean(axis=0), 7)
    opposite = np.where(np.isnan(opposite), uneven, opposite)
    steady = abs(offsets) > np.maximum(1.5 * (high - low), 4 * usual + 1e-3 * np.ptp(sectors))
    return offsets * (steady & ~(opposite > 0.3 * abs(offsets)))


def _band_offsets(
    band: np.ndarray, centre: float, width: float, ceiling: float
) -> tuple[np.ndarray, float]:
    """The offsets in one band of the sectors' profiles, and their typical size. That is zero if
    the noise and the sample explain them."""

    def nearby(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter1d(values, 1.5 * width, mode="mirror")

    # Sectors in which an edge of the sample passes the bin count for little.
    scatter = nearby((band - np.median(band, axis=0)) ** 2)
    weights = 1 / (scatter + np.median(scatter, axis=0) + 1e-12 * np.mean(band**2) + 1e-60)
    steady = np.average(band, axis=0, weights=weights)
    variance = np.average(scatter, axis=0, weights=weights) / len(band)
    opposite = _mirrored(steady, centre)
    paired = np.isfinite(opposite) & (np.isfinite(opposite).sum() >= _FEWEST_BINS)
    odd = (steady - opposite)[paired] / 2**0.5 if paired.any() else steady
    errors = np.sqrt(variance[paired] if paired.any() else variance)
    size = min(deviation(odd), ceiling)
    needed = 1 + _CLEAR / odd.size**0.5 if ceiling == np.inf else 1.0
    if deviation(odd / (errors + 1e-60)) < needed:
        return 0 * steady, 0.0
    both_sides = np.where(np.isnan(opposite), steady**2 / 3, steady * opposite)
    shared = np.maximum(nearby(both_sides) - 3 * size**2, 0)
    return steady * size**2 / (size**2 + 0.5 * variance + 3 * shared + 1e-60), size
