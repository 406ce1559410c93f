"""What the outline of a sinogram tells: its kind of values, its axes and the sample's width."""

import numpy as np
from scipy import ndimage

_CUT_OFF = 0.12  # Of the deepest shadow. More at the detector's edge is the sample, and not air.


def _profile(sinogram: np.ndarray) -> np.ndarray:
    """The mean of the views, without faulty bins."""
    return ndimage.median_filter(sinogram.mean(axis=0, dtype=float), 5, mode="mirror")


def are_intensities(sinogram: np.ndarray) -> bool:
    """Whether the sample is dark on a bright beam, as it is before the logarithm is taken."""
    profile, rim = _profile(sinogram), max(sinogram.shape[1] // 30, 2)
    if profile.size < 16 or profile.min() <= 0 or np.quantile(sinogram, 0.001) < 0:
        return False
    (dim, _, _), (bright, inner, end) = sorted(
        (profile[::k][:rim].mean(), profile[::k][rim : 2 * rim].mean(), k) for k in (1, -1)
    )
    middle, top = profile[profile.size // 4 : -(profile.size // 4)].mean(), profile.max()
    depth = bright - middle
    if depth < 0.005 * bright or depth < 3 * np.std(np.diff(profile[: 2 * rim])):
        return False
    # Air is as bright as anything, flat, and the same in all views. A wide sample is not.
    low, high = np.quantile(sinogram[:, ::end][:, :rim].mean(axis=1), [0.25, 0.75])
    air = abs(bright - inner) < 0.1 * depth and max(top - bright, high - low) < 0.2 * depth
    counted = top > 50 and bool((sinogram == np.round(sinogram)).mean() > 0.9)
    bounded = 0.9 < np.quantile(sinogram, 0.98) < 1.1
    both = dim > middle + 0.3 * depth
    if air and (both or counted or bounded):
        return both or dim > 0.1 * bright
    return both and counted


def open_beam(intensities: np.ndarray) -> float:
    """The level of the beam where it meets only air; or, if it never does, least of the sample."""
    known = intensities[np.isfinite(intensities).any(axis=1)]
    known = known[:: len(known) // 200 + 1]
    if not known.size:
        return 1.0
    smooth = ndimage.median_filter(np.nan_to_num(known), (1, 5), mode="mirror")
    profile = np.median(smooth, axis=0)
    top, rim = np.quantile(profile, 0.99), max(profile.size // 30, 2)
    edge = max(np.median(profile[:rim]), np.median(profile[-rim:]))
    lit = float(np.quantile(smooth, 0.999))
    scatter = 1.5 * np.median(abs(np.diff(known, axis=0))) if len(known) > 1 else 0.0
    return float(edge if max(top, lit - 4 * scatter) < 1.05 * edge else lit) or 1.0


def inconsistency(sinogram: np.ndarray) -> float:
    """How much the sums of the views differ, over their size. Those of a sample in full view do
    not."""
    values = np.nan_to_num(sinogram)
    if are_intensities(values):
        values = np.log(open_beam(values) / np.maximum(values, 1e-3 * values.max()))
    low, high = np.quantile(values.sum(axis=1, dtype=float), [0.05, 0.95])
    return float((high - low) / (abs(high) + abs(low) or 1))


def sample_radius(sinogram: np.ndarray, centre: float, all_round: bool) -> float | None:
    """In bins, how far a sample reaches whose shadow runs off the detector; else `None`.

    The shadow is taken to go on as that of a disc. If the views go `all_round`, the detector's
    longer side is all that counts.
    """
    bins = sinogram.shape[1]
    views = sinogram[:: len(sinogram) // 200 + 1]
    views = np.minimum(views, ndimage.median_filter(views, (1, 5), mode="mirror"))
    sides = sorted([(centre, 0), (bins - 1 - centre, -1)])[all_round:]
    deepest, peak = np.quantile(views, 0.99), views.mean(axis=0).max()
    cut = [
        (r, views[:, k]) for r, k in sides if np.quantile(views[:, k], 0.95) > _CUT_OFF * deepest
    ]
    if bins < 16 or peak <= 0 or not cut:
        return None
    radius = max(r / np.sqrt(max(1 - (edge.mean() / peak) ** 2, 0.01)) for r, edge in cut)
    reach = sides[-1][0]
    return float(np.clip(1.2 * radius, 1.2 * reach, (2.5 if bins <= 1024 else 1.6) * reach))
