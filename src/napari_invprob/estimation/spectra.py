"""Spectra of images that are not periodic, and their means over rings."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.fft
from scipy import signal

from napari_invprob.arrays import Shape
from napari_invprob.operators.fourier import frequencies


def taper(shape: Shape, share: float) -> np.ndarray:
    """Tukey's window, which falls as a cosine over this `share` of each axis. It reaches zero one
    sample beyond the edges."""
    windows = (signal.windows.tukey(n + 2, share)[1:-1].astype(np.float32) for n in shape)
    return reduce(np.multiply.outer, windows)


def spectrum(image: np.ndarray, share: float) -> np.ndarray:
    """The real FFT of an image less its mean, under a `taper`. NaN counts as the mean."""
    return scipy.fft.rfftn(np.nan_to_num(image - np.nanmean(image)) * taper(image.shape, share))


def radii(shape: Shape, spacing: Sequence[float] | None = None) -> np.ndarray:
    """The size of each frequency of a real FFT, in cycles a sample, or a unit of the `spacing`."""
    grids = zip(
        frequencies(shape, tuple(range(len(shape)))), spacing or [1] * len(shape), strict=True
    )
    return np.sqrt(sum((grid / step) ** 2 for grid, step in grids))


def ring_means(rings: np.ndarray, *values: np.ndarray) -> list[np.ndarray]:
    """The number of samples in each ring, and then the mean of each of the `values` there.

    `rings` holds the number of each sample's ring. Rings without a sample are left out.

    >>> [one.tolist() for one in ring_means(np.array([0, 2, 2]), np.array([5, 1, 2]))]
    [[1, 2], [5.0, 1.5]]
    """
    counts = np.bincount(rings.ravel())
    sums = (np.bincount(rings.ravel(), one.ravel())[counts > 0] for one in values)
    return [counts[counts > 0], *(total / counts[counts > 0] for total in sums)]
