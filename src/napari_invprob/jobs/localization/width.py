"""The width of the spots, in pixels and with the pixel's own width included."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage, optimize, signal

NARROWEST, WIDEST = 0.45, 8.0
_RINGS = 48


def width_from_spectrum(frames: Sequence[np.ndarray]) -> float:
    """The power spectrum of blinking emitters is the PSF's, squared, on a floor of noise.

    That holds however dense they are. What does not blink, the structure included, is taken out
    with the mean frame.
    """
    movie = np.array(frames, float)
    movie[np.isnan(movie)] = np.nanmedian(movie) if np.isfinite(movie).any() else 0
    movie -= np.median(movie, axis=(1, 2), keepdims=True)
    window = np.outer(*(signal.windows.tukey(n + 2, 0.4)[1:-1] for n in movie.shape[1:]))
    window = window * _around_spots(movie)
    radius = np.hypot(np.fft.fftfreq(movie.shape[1])[:, None], np.fft.rfftfreq(movie.shape[2]))
    power, blinking = (
        np.mean(abs(scipy.fft.rfft2(window * part)) ** 2, axis=0)
        for part in (movie, movie - movie.mean(axis=0))
    )
    telling = (radius > 0.05) & (radius < 0.15)
    if blinking[telling].sum() > 0.3 * power[telling].sum():
        power = blinking
    kept = radius > 2.5 / min(movie.shape[1:])  # The background lies below this.
    rings = (radius[kept] * _RINGS / 0.7).astype(int)
    count = np.bincount(rings)
    if np.count_nonzero(count) < 4 or not power[kept].all():
        return 1.2
    f2, level = (
        np.bincount(rings, v[kept])[count > 0] / count[count > 0] for v in (radius**2, power)
    )

    def misfit(p: np.ndarray) -> np.ndarray:
        model = np.logaddexp(p[0] - 4 * np.pi**2 * np.exp(2 * p[2]) * f2, p[1])
        return (model - np.log(level)) * count[count > 0] ** 0.25

    limits = ([-np.inf, -np.inf, np.log(NARROWEST)], [np.inf, np.inf, np.log(WIDEST)])
    starts = ([np.log(level.max()), np.log(level.min()), np.log(width)] for width in (1, 3))
    fits = (optimize.least_squares(misfit, start, bounds=limits) for start in starts)
    return float(np.exp(min(fits, key=lambda fit: fit.cost).x[2]))


def _around_spots(movie: np.ndarray) -> np.ndarray | float:
    """A mask that keeps the noise of empty areas from drowning a few spots."""
    detail = ndimage.gaussian_filter(movie, (0, 1.5, 1.5)) - ndimage.uniform_filter(
        movie, (1, 15, 15)
    )
    spots = detail > 9 * np.median(abs(detail))
    mask = ndimage.uniform_filter(ndimage.maximum_filter(spots, (1, 21, 21)) * 1.0, (1, 9, 9))
    return mask if spots.any() and mask.mean() < 0.3 else 1.0


def width_of_kernel(kernel: np.ndarray, zoom: int) -> float:
    """Of the Gaussian that best fits a centred PSF, which has `zoom` samples to the pixel."""
    y, x = (np.arange(n) - n // 2 for n in kernel.shape)
    squares = (y[:, None] ** 2 + x**2) / zoom**2

    def mismatch(width: float) -> float:
        bell = np.exp(-squares / (2 * width**2))
        return -float(np.vdot(bell, kernel) / np.linalg.norm(bell))

    return with_pixel(optimize.minimize_scalar(mismatch, bounds=(0.1, 2 * WIDEST)).x)


def with_pixel(sigma: float) -> float:
    return float((sigma**2 + 1 / 12) ** 0.5)


def without_pixel(width: np.ndarray | float) -> np.ndarray:
    return np.sqrt(np.maximum(np.square(width) - 1 / 12, 0.01))
