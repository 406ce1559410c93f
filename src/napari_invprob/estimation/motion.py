"""The motion between two noisy frames, in two or three dimensions."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import Shape, binned

_BINS = 8, 4, 2  # The side of a bin at each level. Along Z it is a quarter of that.
_WINDOW = 3.0  # Bins: the σ of the neighbourhood that moves as one.
_STEP = 0.5  # Bins: the usual size of one correction. It holds back where there is no detail.


def flow(own: np.ndarray, other: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
    """The shift u, for each axis and pixel, with other(p + u) ≈ own(p). The noise of both frames
    has variance one, and any `guess` is refined.

    It takes regularized Gauss-Newton steps from coarse to fine bins (Lucas and Kanade, "An
    iterative image registration technique with an application to stereo vision").
    """
    ndim, shift = own.ndim, guess
    factors: Shape = (1,) * ndim
    for side in _BINS:
        finer = tuple(max(min(side, n // 4), 1) for n in own.shape)
        finer = finer if ndim == 2 else (max(finer[0] // 4, 1), *finer[1:])
        fixed, moving = (ndimage.gaussian_filter(binned(x, finer), 0.8) for x in (own, other))
        sides = np.array(finer, np.float32).reshape(-1, *[1] * ndim)
        if shift is None:
            shift = np.zeros((ndim, *fixed.shape), np.float32)
        else:
            shift = _resampled(shift, factors, finer, fixed.shape)
        for _ in range(2):
            moved = warped(moving, shift / sides, order=1)
            shift += sides * _correction(fixed, moved, 2 / np.prod(finer))
        factors = finer
    assert shift is not None
    return _resampled(shift, factors, (1,) * ndim, own.shape)


def warped(image: np.ndarray, shift: np.ndarray, order: int = 0) -> np.ndarray:
    """image(p + shift). The nearest pixel leaves the noise as it is; what comes from beyond the
    edge is then NaN."""
    places = shift + np.indices(image.shape, np.float32)
    mode = "nearest" if order else "grid-constant"
    return ndimage.map_coordinates(image, places, order=order, mode=mode, cval=np.nan)


def _correction(fixed: np.ndarray, moved: np.ndarray, variance: float) -> np.ndarray:
    ndim, mean = fixed.ndim, (fixed + moved) / 2
    slopes = [ndimage.correlate1d(mean, [-0.5, 0, 0.5], axis) for axis in range(ndim)]
    area = np.minimum(2 * np.sqrt(np.pi) * _WINDOW, fixed.shape).prod()
    normal = np.empty((*fixed.shape, ndim, ndim), np.float32)
    for i, j in combinations_with_replacement(range(ndim), 2):
        product = ndimage.gaussian_filter(slopes[i] * slopes[j], _WINDOW, truncate=2.5)
        normal[..., i, j] = normal[..., j, i] = product + (i == j) * variance / area / _STEP**2
    pulls = [ndimage.gaussian_filter(s * (fixed - moved), _WINDOW, truncate=2.5) for s in slopes]
    steps = np.linalg.solve(normal, np.stack(pulls, axis=-1)[..., None])[..., 0]
    return np.moveaxis(np.clip(steps, -2, 2), -1, 0)


def _resampled(shift: np.ndarray, old: Shape, new: Shape, shape: Shape) -> np.ndarray:
    """From the middles of bins of one size to those of another, by linear interpolation."""
    for axis, (before, after, n) in enumerate(zip(old, new, shape, strict=True), 1):
        last = shift.shape[axis] - 1
        at = np.clip((np.arange(n, dtype=np.float32) + 0.5) * after / before - 0.5, 0, last)
        low, high = (shift.take(np.minimum(at.astype(int) + k, last), axis) for k in (0, 1))
        shift = low + (at % 1).reshape(-1, *[1] * (shift.ndim - 1 - axis)) * (high - low)
    return shift
