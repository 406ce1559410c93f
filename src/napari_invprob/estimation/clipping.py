"""Noise that was cut off at zero, as by subtracting too much from unsigned integers.

Such a zero means "at most zero". Taken as it is, it brightens the background and hides the noise.
The share of zeros tells how far below zero the light lies (Foi, "Clipped noisy images:
heteroskedastic modeling and practical denoising").
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special, stats

from napari_invprob.estimation.noise import NoiseCurve, quantum

_FEWEST_ZEROS = 0.01
_MOST_IMAGES = 6
_LEVELS = np.linspace(-2.0, 4.0, 121)  # Deviations above zero. Further below, all is zero alike.
_MEANS = _LEVELS * special.ndtr(_LEVELS) + stats.norm.pdf(_LEVELS)
"""The mean of the clipped noise at each level."""


def clipped_noise(images: Sequence[np.ndarray]) -> float:
    """The deviation of the noise at zero if it was cut off there, and otherwise 0.

    Pixels that no photon reached are zero too. But then one photon is a step as large as the noise
    beside the zeros, and the bright areas are as noisy as such steps make them.
    """
    values = np.concatenate([image[np.isfinite(image)][::3] for image in images])
    if not values.size or values.min() != 0 or np.mean(values == 0) < _FEWEST_ZEROS:
        return 0.0
    images = images[:: len(images) // _MOST_IMAGES + 1]
    deviation = _deviation(images)
    if deviation <= 2.5 * (quantum(values) or 0) or not _independent(images):
        return 0.0
    curve = NoiseCurve(images)
    if not curve.measurable:
        return 0.0
    bright = slice(-max(curve.mean.size // 20, 1), None)
    step = curve.variance[bright].sum() / curve.mean[bright].sum()
    return deviation if step < 0.55 * deviation else 0.0


def unclipped(
    image: np.ndarray, deviation: float, rng: np.random.Generator | None = None
) -> np.ndarray:
    """With the value that each zero is expected to have had. With `rng` it is a draw instead, so
    that the noise is whole again."""
    zeros, known = image == 0, np.isfinite(image)
    total, count = (
        ndimage.gaussian_filter(values, 2.5, axes=(-2, -1), output=np.float32)[zeros]
        for values in (np.where(known, image, 0), known)
    )
    level = np.interp(total / count / deviation, _MEANS, _LEVELS)
    below = special.ndtr(-level)
    if rng:
        noise = special.ndtri(below * rng.uniform(1e-6, 1, level.size))
    else:
        noise = -stats.norm.pdf(level) / below
    result = image.copy()
    result[zeros] = deviation * (level + noise)
    return result


def _share_of_zeros(image: np.ndarray) -> np.ndarray:
    """Among the 24 pixels around each."""
    zeros = (image == 0).astype(np.float32)
    return (25 * ndimage.uniform_filter(zeros, 5, axes=(-2, -1)) - zeros) / 24


def _deviation(images: Sequence[np.ndarray]) -> float:
    """From the median of the values that are left, where a known share of them is zero."""
    values = np.concatenate([image.ravel() for image in images])
    shares = np.concatenate([_share_of_zeros(image).ravel() for image in images])
    found = []
    for low in (0.1, 0.3, 0.5, 0.7):
        own = values[(shares >= low) & (shares < low + 0.2) & np.isfinite(values)]
        lit = own[own > 0]
        if min(lit.size, own.size - lit.size) >= 50:
            share = 1 - lit.size / own.size
            span = special.ndtri((1 + share) / 2) - special.ndtri(share)
            found.append((np.median(lit) / span, lit.size))
    return float(np.average(np.array(found)[:, 0], weights=np.array(found)[:, 1])) if found else 0.0


def _independent(images: Sequence[np.ndarray]) -> bool:
    """Whether zeros are scattered as by noise, and do not lie in patches, as after a threshold, an
    interpolation or a deconvolution."""
    near, far = (
        sum(np.count_nonzero((i[..., lag:] == 0) != (i[..., :-lag] == 0)) for i in images)
        for lag in (1, 2)
    )
    return bool(near > 0.85 * far)
