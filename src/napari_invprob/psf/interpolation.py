"""Windows of an image at fractional positions, by one small matrix along each axis."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.fft

_LOBES = 4


def along_axes(image: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply one matrix along each axis."""
    for matrix in matrices:  # Each product moves the first axis to the end.
        image = np.tensordot(image, matrix.astype(image.dtype), (0, 1))
    return image


def sampled_at(image: np.ndarray, positions: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The image on a grid of `positions`, by Lanczos's interpolation, and which of them lie
    within it. It is zero at the others."""
    window, matrices, inside = [], [], []
    for at, n in zip(positions, image.shape, strict=True):
        taps = np.floor(at)[:, None].astype(int) + np.arange(1 - _LOBES, _LOBES + 1)
        weights = np.sinc(at[:, None] - taps) * np.sinc((at[:, None] - taps) / _LOBES)
        inside.append(abs(at - (n - 1) / 2) <= n / 2)
        weights *= (inside[-1] / weights.sum(axis=1))[:, None]
        taps = np.clip(taps, 0, n - 1)
        window.append(slice(taps.min(), taps.max() + 1))
        matrices.append(np.zeros((at.size, np.ptp(taps) + 1)))
        np.add.at(matrices[-1], (np.arange(at.size)[:, None], taps - taps.min()), weights)
    return along_axes(image[*window], matrices), reduce(np.logical_and.outer, inside)


def window_at(
    image: np.ndarray, centre: np.ndarray, radii: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """`sampled_at` on 2 r + 1 pixels along each axis, with `centre` in the middle one."""
    return sampled_at(image, [c + np.arange(-r, r + 1) for c, r in zip(centre, radii, strict=True)])


def blurred(image: np.ndarray, sigmas: Sequence[float]) -> np.ndarray:
    """The image under a Gaussian along Y and X, which may be narrower than a pixel."""
    spectrum = scipy.fft.dctn(image, axes=(-2, -1))
    y, x = (
        np.exp(-0.5 * (np.pi * sigma * np.arange(n) / n) ** 2).astype(spectrum.dtype)
        for sigma, n in zip(sigmas, image.shape[-2:], strict=True)
    )
    return scipy.fft.idctn(spectrum * y[:, None] * x, axes=(-2, -1))
