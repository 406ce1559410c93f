"""The image of one molecule, as a table over its place within a pixel and over its shape.

One table serves a Gaussian, a PSF that was learnt from the movie, and a PSF from beads. Its levels
are the shapes that a molecule may take: widths, amounts of defocus, or depths. An emitter's shape
index is its place among them. Lengths are in camera pixels.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage, optimize, special

from napari_invprob.compute import float32, subkernel, uint64
from napari_invprob.estimation.peaks import sure_spots
from napari_invprob.estimation.spectra import radii, ring_means, taper
from napari_invprob.psf.empirical import Sampler, without_pixel

_REACH = 4.25  # Widths, beyond which a Gaussian gives no light.
_STEPS_IN_A_WIDTH = 9  # Linear interpolation between these is exact to 0.2% of the peak.

NARROWEST, WIDEST = 0.45, 8.0
_RINGS = 48


class PSFTable(NamedTuple):
    """A PSF as the camera samples it, and how often each of its shapes occurs."""

    planes: np.ndarray
    """By level, and by the molecule's y and x within its pixel: a square of pixels, flattened."""
    radius: int
    """Half the side of that square."""
    widths: np.ndarray
    """The deviations along y and x of the Gaussian nearest to each level, the pixel's included."""
    penalties: np.ndarray
    """Minus the logarithm of each level's share of the molecules."""
    width: float
    """The width of a typical molecule."""
    usual: float
    """The level at which a fit starts."""
    spread: float
    """The deviation of the molecules' levels."""

    @classmethod
    def tabulate(
        cls, sample: Sampler, radius: int, width: float, shares: np.ndarray | None = None
    ) -> PSFTable:
        """`width` is a rough one. Without `shares`, all levels are equally common."""
        steps, side = min(max(math.ceil(_STEPS_IN_A_WIDTH / width), 2), 12), 2 * radius
        distances = np.arange(-radius * steps, radius * steps + 1) / steps
        fine = np.maximum(sample(distances), 0, dtype=np.float32)
        at = steps * np.arange(1, side + 1) - np.arange(steps + 1)[:, None]
        planes = fine[:, at[:, None, :, None], at[None, :, None, :]]
        planes = np.ascontiguousarray(planes).reshape(len(fine), steps + 1, steps + 1, side**2)
        skip = max(steps // 3, 1)
        widths = nearest_gaussians(fine[:, ::skip, ::skip], distances[::skip], width)
        made = cls(planes, radius, widths, np.zeros(0), 0.0, 0.0, 0.0)
        return made.with_shares(np.ones(len(fine)) if shares is None else shares)

    def with_shares(self, shares: np.ndarray) -> PSFTable:
        """For molecules whose levels are as common as that."""
        shares, levels = shares / shares.sum(), np.arange(len(shares))
        usual = float(shares @ levels)
        return self._replace(
            penalties=-np.log(shares),
            width=float(shares @ np.sqrt(self.widths.prod(axis=1))),
            usual=usual,
            spread=float(np.sqrt(shares @ (levels - usual) ** 2)),
        )

    def weighted(self, levels: np.ndarray) -> PSFTable:
        """For molecules whose levels are like these, with room for others."""
        count = len(self.planes)
        found = np.histogram(levels, count, (-0.5, count - 0.5))[0].astype(float)
        found = ndimage.gaussian_filter1d(found, count / 20, mode="constant")
        return self.with_shares(found + (0.03 * levels.size + 30) / count)

    @classmethod
    def gaussian(cls, width: float, spread: float = 0.0) -> PSFTable:
        """A Gaussian whose width, the pixel's included, varies by the share `spread`."""
        ratios = np.ones(1)
        if spread:
            low, high = max(1 - 4 * spread, 0.55, 0.4 / width), min(1 + 5 * spread, 2.2)
            ratios = np.linspace(min(low, 0.95), high, 17 if spread < 0.3 else 33)
        sigmas = without_pixel(width * ratios)[:, None]

        def sample(distances: np.ndarray) -> np.ndarray:
            line = np.subtract(*(special.ndtr((distances + e) / sigmas) for e in (0.5, -0.5)))
            line = line.astype(np.float32)
            return line[:, :, None] * line[:, None, :]

        shares = np.exp(-0.5 * ((ratios - 1) / (spread or 1)) ** 2)
        made = cls.tabulate(sample, math.ceil(_REACH * width * ratios[-1] ** 0.7), width, shares)
        usual = float(np.interp(1, ratios, np.arange(len(ratios))))
        return made._replace(widths=np.outer(ratios, [width, width]), width=width, usual=usual)

    def width_at(self, levels: np.ndarray) -> np.ndarray:
        """The geometric mean of the widths along y and x."""
        return np.interp(levels, np.arange(len(self.widths)), np.sqrt(self.widths.prod(axis=1)))

    def fine(self) -> tuple[np.ndarray, np.ndarray]:
        """Distances along an axis, and the mean of all levels on the grid of those."""
        steps, side = self.planes.shape[1] - 1, 2 * self.radius
        mean = np.tensordot(np.exp(-self.penalties), self.planes, 1)[:0:-1, :0:-1]
        image = mean.reshape(steps, steps, side, side).transpose(2, 0, 3, 1)
        return np.arange(side * steps) / steps - self.radius, image.reshape(side * steps, -1)


def nearest_gaussians(images: np.ndarray, distances: np.ndarray, width: float) -> np.ndarray:
    """The widths of the Gaussians that fit best, under whose windows the variance is halved."""
    variances = np.full((2, len(images), 1), width**2)
    for _ in range(15):
        down, across = np.exp(-(distances**2) / (2 * variances))
        profiles = np.array(
            [
                down * np.einsum("kyx,kx->ky", images, across),
                across * np.einsum("kyx,ky->kx", images, down),
            ]
        )
        moments = (profiles @ distances**2) / (profiles.sum(axis=2) + 1e-30)
        variances = np.clip(2 * moments, 0.1, distances[-1] ** 2)[..., None]
    return np.ascontiguousarray(np.sqrt(variances[..., 0].T))


@subkernel
def between(place: float, knots: int) -> tuple[int, float]:
    """The knot before a place, and how far the place is on the way to the next."""
    knot = max(min(int(place), knots - 2), 0)
    return knot, float32(place - knot)


@subkernel
def blend(
    psf: PSFTable, y: float, x: float, level: float, first: int, last: int, out: np.ndarray
) -> None:
    """Set `out[first:last]` to that part of the square around a molecule of unit flux."""
    planes, steps = psf.planes, psf.planes.shape[1]
    i, v = between((y - math.floor(y)) * (steps - 1), steps)
    j, u = between((x - math.floor(x)) * (steps - 1), steps)
    k, t = between(level, len(planes))
    one, out = float32(1), out[first:last]
    for p in range(uint64(len(out))):
        out[p] = 0
    for side in range(min(len(planes), 2)):
        share, near = t if side else one - t, planes[k + side]
        a, b = near[i, j, first:last], near[i, j + 1, first:last]
        c, d = near[i + 1, j, first:last], near[i + 1, j + 1, first:last]
        above, below = share * (one - v), share * v
        wa, wb, wc, wd = above * (one - u), above * u, below * (one - u), below * u
        for p in range(uint64(len(out))):
            out[p] += wa * a[p] + wb * b[p] + wc * c[p] + wd * d[p]


@subkernel
def slopes(
    psf: PSFTable, y: float, x: float, level: float, first: int, last: int, out: np.ndarray
) -> None:
    """As `blend`, for the derivatives by y, x and the level, in three rows of `out`."""
    planes, steps = psf.planes, psf.planes.shape[1]
    i, v = between((y - math.floor(y)) * (steps - 1), steps)
    j, u = between((x - math.floor(x)) * (steps - 1), steps)
    k, t = between(level, len(planes))
    by_y, by_x, by_level = out[0, first:last], out[1, first:last], out[2, first:last]
    for p in range(uint64(len(by_y))):
        by_y[p] = by_x[p] = by_level[p] = 0
    for side in range(min(len(planes), 2)):
        rate, near = float32((t if side else 1 - t) * (steps - 1)), planes[k + side]
        sign = float32(2 * side - 1)
        a, b = near[i, j, first:last], near[i, j + 1, first:last]
        c, d = near[i + 1, j, first:last], near[i + 1, j + 1, first:last]
        for p in range(uint64(len(by_y))):
            top, bottom = b[p] - a[p], d[p] - c[p]
            above = a[p] + u * top
            down = c[p] + u * bottom - above
            by_y[p] += rate * down
            by_x[p] += rate * (top + v * (bottom - top))
            by_level[p] += sign * (above + v * down)


def width_from_spectrum(frames: Sequence[np.ndarray]) -> float:
    """The power spectrum of blinking emitters is the PSF's, squared, on a floor of noise.

    That holds however dense they are. What does not blink, the structure included, is taken out
    with the mean frame.
    """
    movie = np.array(frames, float)
    movie[np.isnan(movie)] = np.nanmedian(movie) if np.isfinite(movie).any() else 0
    movie -= np.median(movie, axis=(1, 2), keepdims=True)
    window, radius = taper(movie.shape[1:], 0.4) * _around_spots(movie), radii(movie.shape[1:])
    power, blinking = (
        np.mean(abs(scipy.fft.rfft2(window * part)) ** 2, axis=0)
        for part in (movie, movie - movie.mean(axis=0))
    )
    telling = (radius > 0.05) & (radius < 0.15)
    if blinking[telling].sum() > 0.3 * power[telling].sum():
        power = blinking
    kept = radius > 2.5 / min(movie.shape[1:])  # The background lies below this.
    count, f2, level = ring_means(
        (radius[kept] * _RINGS / 0.7).astype(int), radius[kept] ** 2, power[kept]
    )
    if count.size < 4 or not level.all():
        return 1.2

    def misfit(p: np.ndarray) -> np.ndarray:
        model = np.logaddexp(p[0] - 4 * np.pi**2 * np.exp(2 * p[2]) * f2, p[1])
        return (model - np.log(level)) * count**0.25

    limits = ([-np.inf, -np.inf, np.log(NARROWEST)], [np.inf, np.inf, np.log(WIDEST)])
    starts = ([np.log(level.max()), np.log(level.min()), np.log(width)] for width in (1, 3))
    fits = (optimize.least_squares(misfit, start, bounds=limits) for start in starts)
    return float(np.exp(min(fits, key=lambda fit: fit.cost).x[2]))


def _around_spots(movie: np.ndarray) -> np.ndarray | float:
    """A mask that keeps the noise of empty areas from drowning a few spots."""
    spots = np.zeros(movie.shape, bool)
    for marks, frame in zip(spots, movie, strict=True):
        marks[*sure_spots(frame).T] = True
    mask = ndimage.uniform_filter(ndimage.maximum_filter(spots, (1, 25, 25)) * 1.0, (1, 9, 9))
    return mask if spots.any() and mask.mean() < 0.3 else 1.0
