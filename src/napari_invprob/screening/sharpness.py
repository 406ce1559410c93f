"""How narrow the real peaks of an image are. Only what is sharper than they can be a defect."""

import math

import numpy as np
from scipy import special

from napari_invprob.estimation.peaks import peaks
from napari_invprob.screening.scatter import Scatter

_WIDEST_TOLD, _WIDEST_SEEN = 1.3, 0.9  # Pixels: σ. Wider optics are given no more credit.
_NARROWEST = 0.42  # Below this, some real peaks are single pixels.
_MOST_PEAKS = 3000
_RING = np.array([(y, x) for y in (-3, 0, 3) for x in (-3, 0, 3) if y or x]).T
_WIDTHS = np.linspace(0.2, 2, 91)
_SPILLS = (special.ndtr(1.5 / _WIDTHS) - special.ndtr(0.5 / _WIDTHS)) / special.erf(
    0.5 / math.sqrt(2) / _WIDTHS
)
"""What a Gaussian of each width puts in the pixel beside its peak, as a share of the peak."""


def narrowest(planes: np.ndarray, scatter: Scatter, expected: float | None) -> float | None:
    """The σ, in pixels, of the narrowest real peaks, or `None` if single pixels may be real.

    `expected` is that of the PSF, if it is known. The image overrules it by showing narrower peaks.
    """
    if expected is not None and expected < _NARROWEST:
        return None
    spill, spread, round_ = _peaks(planes, scatter)
    widths = np.interp(spill, _SPILLS, _WIDTHS)
    if expected is None:
        if np.count_nonzero(spread) < max(3, 0.1 * np.count_nonzero(~spread)):
            return None
        width = min(float(np.quantile(widths[spread], 0.3)), _WIDEST_SEEN)
        # The others may be the same spots, on a pixel's centre. Then many more lie in between.
        between, wide = np.histogram(spill, [0.04, 0.15, np.inf])[0]
        if width < 0.6 and spread.mean() < 0.6 and between > 0.7 * wide:
            return None
    else:
        width = min(expected, _WIDEST_TOLD)
        # Spikes that fell on something wider look like narrow peaks, but are never most of them.
        seen = float(np.median(widths[spread])) if spread.sum() >= 20 else width
        if seen < width and (seen > 0.6 or spread.mean() > 0.5):
            width = seen
    if width < _NARROWEST:
        return None
    # Stars may be few among galaxies. One or two might be spikes that fell on something wider.
    if (sure := np.sort(widths[round_])).size >= 3:
        width = min(width, max(float(sure[max(2, sure.size // 30)]), _NARROWEST))
    return width


def peak_width(psf: np.ndarray) -> float:
    """The σ, in pixels, of the Gaussian whose peak is as sharp along Y or X as that of a PSF."""
    *plane, y, x = np.unravel_index(psf.argmax(), psf.shape)
    near = np.pad(psf[*plane], 1)[y : y + 3, x : x + 3]
    spill = min(near[1, ::2].mean(), near[::2, 1].mean()) / near[1, 1]
    return float(np.interp(spill, _SPILLS, _WIDTHS))


def _peaks(planes: np.ndarray, scatter: Scatter) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each clear peak: the share that spills along its narrower axis; whether that is more than
    noise; and whether it spills to all four sides, on an even background, as only light does."""
    lowest = np.full(planes.shape, np.inf, np.float32)  # No peak counts whose ring is cut off.
    sums = planes[:, 3:-3, 6:] + planes[:, 3:-3, :-6], planes[:, 6:, 3:-3] + planes[:, :-6, 3:-3]
    lowest[:, 3:-3, 3:-3] = np.minimum(*sums) / 2
    at = peaks(planes, lowest + 6 * scatter.deviations.min(), across_planes=False)
    k, y, x = at[:: len(at) // _MOST_PEAKS + 1].T[..., None]
    ring = np.sort(planes[k, y + _RING[0], x + _RING[1]], axis=1)
    base = ring[:, 3:5].mean(axis=1)
    rise, noise = planes[k, y, x][:, 0] - base, scatter.at(base)
    sides = planes[k, y + np.array([0, 0, 1, -1]), x + np.array([1, -1, 0, 0])] - base[:, None]
    clear = (rise > 7 * noise) & np.isfinite(ring[:, -1])
    rise, noise, sides, ring = rise[clear], noise[clear], sides[clear], ring[clear]
    shoulder = sides.reshape(-1, 2, 2).mean(axis=2).min(axis=1)
    uneven = ring[:, -2] - ring[:, 1]
    spread = shoulder > 0.04 * rise + 2 * noise
    round_ = sides.min(axis=1) > np.maximum(3 * noise, 2 * uneven)
    return shoulder / rise, spread, round_ & (rise > 15 * noise)
