"""Smoothing and peak finding on volumes. A plane is a volume of depth one."""

from itertools import product

import numpy as np
from scipy import ndimage

from napari_invprob.operators.separable import add_correlation


def gaussian_taps(sigma: float) -> np.ndarray:
    """A sampled Gaussian of sum one, cut off at 3.5 σ. With σ = 0 it is a single tap."""
    radius = int(3.5 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-3)) ** 2)
    return taps / taps.sum()


def blur(volume: np.ndarray, sigma: float, depth: float = 0.0) -> np.ndarray:
    """The convolution with a Gaussian of `sigma` in each plane and `depth` across the planes.

    Outside the volume there are zeros.
    """
    out, taps = np.zeros(volume.shape, np.float32), gaussian_taps(sigma)
    add_correlation(volume.astype(np.float32, copy=False), [gaussian_taps(depth), taps, taps], out)
    return out


class LocalMean:
    """Gaussian smoothing in which pixels count by their weights, and those outside not at all."""

    def __init__(self, weights: np.ndarray, sigma: float, depth: float = 0.0) -> None:
        self._weights, self._widths = weights, (sigma, depth)
        self._total = blur(weights, sigma, depth)
        self._total += np.float32(1e-6 * self._total.max(initial=0) + 1e-30)

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        mean = blur(self._weights * volume, *self._widths)
        mean /= self._total
        return mean


def peaks(score: np.ndarray, least: float | np.ndarray) -> np.ndarray:
    """The indices, a row each, of the values over `least` that no neighbour tops."""
    places = np.unravel_index(np.flatnonzero(score > least), score.shape)
    padded = np.pad(score, [(int(n > 1),) * 2 for n in score.shape], constant_values=-np.inf)
    at = np.column_stack(places)
    flat, strides = padded.ravel(), np.array(padded.strides) // padded.itemsize
    index = (at + (np.array(score.shape) > 1)) @ strides
    kept = np.arange(len(at))
    steps = product(*([0, -1, 1] if n > 1 else [0] for n in score.shape))
    for offset in (np.array(list(steps)) @ strides)[1:]:
        tops = np.greater if offset < 0 else np.greater_equal  # A plateau has one peak.
        kept = kept[tops(flat[index[kept]], flat[index[kept] + offset])]
    return at[kept]


def nearest(places: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """An index to the voxel that is nearest to each row of z, y and x."""
    return tuple(np.clip(np.floor(places + 0.5).astype(int), 0, np.array(shape) - 1).T)


def _hessians(volume: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Minus the second differences by y and x, as a 2 × 2 matrix for each row of z, y and x."""
    steps = np.array([(0, y, x) for y in (-1, 0, 1) for x in (-1, 0, 1)])
    around = (places[:, None] + steps).reshape(-1, 3).T
    if places.dtype.kind == "i":
        v = volume.take(np.ravel_multi_index(tuple(around), volume.shape, mode="clip"))
    else:
        v = ndimage.map_coordinates(volume, around, order=1, mode="nearest")
    v = v.reshape(-1, 3, 3)
    yy, xx = 2 * v[:, 1, 1] - v[:, 0, 1] - v[:, 2, 1], 2 * v[:, 1, 1] - v[:, 1, 0] - v[:, 1, 2]
    yx = (v[:, 0, 2] + v[:, 2, 0] - v[:, 0, 0] - v[:, 2, 2]) / 4
    return np.stack([yy, yx, yx, xx], axis=1).reshape(-1, 2, 2)


def curvatures(
    volume: np.ndarray, places: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the two principal curvatures at each place, and half their difference.

    A peak whose covariance is a multiple of `shape` counts as round.
    """
    root = np.linalg.cholesky(shape)
    (yy, yx), (_, xx) = (root.T @ _hessians(volume, places) @ root).transpose(1, 2, 0)
    return (yy + xx) / 2, np.hypot((yy - xx) / 2, yx)
