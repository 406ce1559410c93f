"""A beam that fades or flickers, as the air beside the sample shows it."""

import numpy as np

from napari_invprob.estimation.robust import white_deviation
from napari_invprob.operators.projector import inpainted

_RIMS = (8, 16, 32, 64)  # The air may be one bin in so many, at either end of the detector.
_MOST = 0.7  # The logarithm of the largest change. A beam that seems to halve meets a sample.


def beam_changes(sinogram: np.ndarray) -> np.ndarray | None:
    """For each view of line integrals, log(flat / beam), if that varies beyond its noise."""
    views, bins = sinogram.shape
    if views < 8 or bins < 16 or np.isnan(sinogram).all():
        return None
    sinogram = inpainted(sinogram)
    ends = [found for own in (sinogram, sinogram[:, ::-1]) if (found := _air(own))]
    if not ends:
        return None
    levels, variances = map(np.array, zip(*ends, strict=True))
    if len(ends) == 2 and np.var(levels[0] - levels[1]) > 4 * variances.sum() + levels.var() / 4:
        return None  # The ends disagree, so it is not the beam that changes.
    change, variance = np.average(levels, 0, 1 / variances), 1 / np.sum(1 / variances)
    clear = change.var() > 4 * variance + (1e-3 * np.ptp(sinogram)) ** 2
    return change.astype(np.float32) if clear and abs(change).max() < _MOST else None


def _air(sinogram: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The mean of the widest level rim at the first bins, and the variance of its noise.

    A shadow of depth d that runs off n bins slopes by about 4 d / n there. Air has a tenth of that.
    """
    bins, profile = sinogram.shape[1], sinogram.mean(axis=0)
    for half in sorted({max(bins // (2 * share), 2) for share in _RIMS}, reverse=True):
        rim = sinogram[:, : 2 * half].astype(float)
        variance = white_deviation(rim - rim.mean(axis=0)) ** 2 + 1e-14
        rise = rim[:, half:].mean(axis=1) - rim[:, :half].mean(axis=1)
        slope = 0.4 * (profile.max() - rim.mean()) / bins
        if np.mean(rise**2) < 2 * (2 * variance / half) + (slope * half) ** 2:
            return rim.mean(axis=1), variance / (2 * half)
    return None
