"""A smooth background under spots."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import ndimage, sparse
from scipy.linalg import lapack

from napari_invprob.compute import kernel, subkernel

_CURVATURE = 0.02  # Against the weight of the data around one knot.
_TEXTURE = 0.02  # Of a real background, at scales that the knots do not follow.


@lru_cache(maxsize=16)
def _bending(rows: int, columns: int) -> np.ndarray:
    """The bending energy of the knots, in banded storage. A slope costs nothing."""
    one, first, second = (
        [sparse.csr_array(np.diff(np.eye(n), order, axis=0)) for n in (rows, columns)]
        for order in range(3)
    )
    pairs = ((second[0], one[1]), (one[0], second[1]), (2**0.5 * first[0], first[1]))
    terms = [sparse.kron(a.T @ a, b.T @ b) for a, b in pairs]
    bands = np.zeros((2 * columns + 1, rows * columns))
    for k, band in enumerate(bands):
        band[: max(band.size - k, 0)] = sum(term.diagonal(-k) for term in terms)
    return bands


def smooth_surface(image: np.ndarray, weights: np.ndarray, spacing: float) -> np.ndarray:
    """The weighted least-squares fit of a surface with knots `spacing` pixels apart."""
    rows, columns = (max(round(n / spacing), 1) + 1 for n in image.shape)
    bands, knots = np.zeros((2 * columns + 1, rows * columns)), np.zeros((rows, columns))
    _normal_equations(image, weights, bands, knots)
    typical = float(bands[0].mean()) or 1.0
    bands[0] += 1e-7 * typical
    bands += _CURVATURE * typical * _bending(rows, columns)
    solved = lapack.dpbsv(bands, knots.ravel(), lower=True)[1]
    surface = np.empty_like(image)
    _interpolate(solved.reshape(knots.shape), surface)
    return surface


@subkernel
def _between(pixel: int, pixels: int, knots: int) -> tuple[int, float]:
    """The knot before a pixel, and how far the pixel is on the way to the next."""
    place = (pixel + 0.5) * (knots - 1) / pixels
    return int(place), place - int(place)


@kernel
def _normal_equations(
    image: np.ndarray, weights: np.ndarray, bands: np.ndarray, target: np.ndarray
) -> None:
    rows, columns = target.shape
    for y in range(image.shape[0]):
        i, v = _between(y, image.shape[0], rows)
        x = 0
        for j in range(columns - 1):
            left = right = both = gradient_left = gradient_right = 0.0
            while x < image.shape[1] and _between(x, image.shape[1], columns)[0] == j:
                u, w = _between(x, image.shape[1], columns)[1], weights[y, x]
                left, right, both = (
                    left + w * (1 - u) ** 2,
                    right + w * u * u,
                    both + w * u * (1 - u),
                )
                gradient_left += w * (1 - u) * image[y, x]
                gradient_right += w * u * image[y, x]
                x += 1
            for row, share in ((i, 1 - v), (i + 1, v)):
                at = row * columns + j
                target[row, j] += share * gradient_left
                target[row, j + 1] += share * gradient_right
                bands[0, at] += share**2 * left
                bands[0, at + 1] += share**2 * right
                bands[1, at] += share**2 * both
            at, share = i * columns + j, v * (1 - v)
            bands[columns, at] += share * left
            bands[columns, at + 1] += share * right
            bands[columns + 1, at] += share * both
            bands[columns - 1, at + 1] += share * both


@kernel
def _interpolate(knots: np.ndarray, surface: np.ndarray) -> None:
    for y in range(surface.shape[0]):
        i, v = _between(y, surface.shape[0], knots.shape[0])
        for x in range(surface.shape[1]):
            j, u = _between(x, surface.shape[1], knots.shape[1])
            above = (1 - u) * knots[i, j] + u * knots[i, j + 1]
            below = (1 - u) * knots[i + 1, j] + u * knots[i + 1, j + 1]
            surface[y, x] = (1 - v) * above + v * below


def under_spots(
    image: np.ndarray, width: float, spacing: float, variance: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """A first guess: the surface below which the smoothed image dips no more than noise would.

    `variance` gives that of a pixel from its mean. NaN marks unmeasured pixels.
    """
    measured, image = np.isfinite(image), np.nan_to_num(image)
    surface = np.full_like(image, np.quantile(image[measured], 0.3) if measured.any() else 1)
    smooth = ndimage.gaussian_filter(np.where(measured, image, surface), 0.7 * width)
    pixels = 4 * np.pi * (0.7 * width) ** 2
    for _ in range(7):
        noise = variance(surface)
        noise = noise / pixels + (_TEXTURE * np.minimum(abs(surface), 30 * np.sqrt(noise))) ** 2
        excess = np.maximum(smooth - surface, 0) ** 2 / noise
        surface = smooth_surface(smooth, measured / (1 + excess / 8) ** 2, spacing)
    return surface
