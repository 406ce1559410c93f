"""The background under spots: a smooth surface, the lower envelope of an image, and what stays in
a movie. Lengths are in pixels."""

import math
from collections.abc import Callable, Generator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.linalg import lapack

from napari_invprob.compute import kernel, subkernel
from napari_invprob.estimation.filters import Bins, LocalMean, bilinear, blur
from napari_invprob.estimation.peaks import nearest, peaks, summits

_CURVATURE = 0.02  # Against the weight of the data around one knot.
_ROUGHNESS = 0.02  # Of a real background, at scales that the knots do not follow.
_SETTLED = 0.25  # The square of a change that is not worth another step, in variances of a bin.
_FADING_KNOTS = 3.0  # Times further apart than those of the surface.
FEWEST_FRAMES = 6
"""With fewer, time tells nothing."""
_CORE = 4.5  # Widths of a spot that stays: the radius that is left out of the texture.
# The test of faint molecules on an sCMOS camera needs the noisy pixels.
_NOISY = 3.5  # Times the variance of its neighbours, from which a pixel counts as noisy.
_PASSES = 3
_BELOW = 3.0  # Times the disagreement of the darkest frames, by which the background may lie lower.


@lru_cache(maxsize=16)
def _bending(rows: int, columns: int) -> np.ndarray:
    """The bending energy of the knots, in banded storage. A slope costs nothing."""
    one = [sparse.eye_array(n, format="csr") for n in (rows, columns)]
    first = [own[1:] - own[:-1] for own in one]
    second = [own[1:] - own[:-1] for own in first]
    pairs = ((second[0], one[1]), (one[0], second[1]), (2**0.5 * first[0], first[1]))
    terms = [sparse.kron(a.T @ a, b.T @ b) for a, b in pairs]
    bands = np.zeros((2 * columns + 1, rows * columns))
    for k, band in enumerate(bands):
        band[: max(band.size - k, 0)] = sum(term.diagonal(-k) for term in terms)
    return bands


def smooth_surface(image: np.ndarray, weights: np.ndarray, spacing: float) -> np.ndarray:
    """The bilinear surface s, with knots `spacing` apart, that minimises Σ w (s − image)² plus a
    little of its thin-plate bending energy.

    Where the weights are zero, it tends to the mean of the rest, however far it has to reach.
    """
    if not (measured := weights > 0).any():
        return np.ones_like(image)
    if not measured.all():
        image = np.where(measured, image, np.average(image[measured], weights=weights[measured]))
        weights = np.where(measured, weights, 1e-4 * weights[measured].mean())
    rows, columns = (max(round(n / spacing), 1) + 1 for n in image.shape)
    if columns > max(4 * rows, 64):  # The cost grows with the square of a row of knots.
        return smooth_surface(image.T.copy(), weights.T.copy(), spacing).T.copy()
    bands, knots = np.zeros((2 * columns + 1, rows * columns)), np.zeros((rows, columns))
    _normal_equations(image, weights, bands, knots)
    typical = float(bands[0].mean())
    bands[0] += 1e-7 * typical
    bands += _CURVATURE * typical * _bending(rows, columns)
    solved = lapack.dpbsv(bands, knots.ravel(), lower=True)[1]
    return bilinear(solved.reshape(knots.shape), image.shape, 0.0)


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


class Knots(NamedTuple):
    """How freely the surface may bend."""

    spacing: float
    """In pixels."""
    textured: bool = False
    """Whether what is bright and wide is background, and no crowd of molecules."""


def count_variance(counts: np.ndarray) -> np.ndarray:
    """The variance of photon counts. Its floor keeps the weight of a dark pixel finite."""
    return np.maximum(counts, 0.3)


class Background:
    """The background of one plane: a smooth surface, plus a known `texture` that may have faded.

    It is fitted in bins of about the area of a spot whose σ is `width`, which loses nothing of a
    smooth surface and spares most of the work.
    """

    def __init__(
        self, shape: tuple[int, ...], width: float, knots: Knots, texture: np.ndarray | None = None
    ) -> None:
        self.bins = Bins(shape, min(2.5 * width, knots.spacing / 2.5))
        self.spacing, self.textured = knots.spacing / self.bins.side, knots.textured
        self.texture = texture

    def under_spots(
        self,
        plane: np.ndarray,
        seen: np.ndarray,
        variance: Callable[[np.ndarray], np.ndarray] = count_variance,
    ) -> np.ndarray:
        """The lower envelope, below which the `seen` pixels dip no more than their noise would.

        It is found by reweighted least squares. A bin that lies z deviations above the last fit
        weighs (1 + z² / 8)⁻², which is Geman and McClure's weight on one side only. `variance`
        gives that of a pixel from its mean.
        """
        pixels, image, texture = self._binned(plane, seen)
        start = np.quantile((image - texture)[pixels > 0], 0.3) if pixels.any() else 1
        self._surface, self._strength = np.full_like(image, start), np.ones_like(image)
        for step in range(7):
            level = self._surface + self._strength * texture
            each = variance(level).astype(np.float32, copy=False)
            noise = each / np.maximum(pixels, 1) + _ROUGHNESS**2 * np.minimum(level**2, 900 * each)
            noise += np.square(0.45**step * (level if self.textured else texture))
            weights = pixels / np.square(1 + np.square(np.maximum(image - level, 0)) / noise / 8)
            self._fit(image, texture, weights, weights / each, locally=step > 1)
            change = self._surface + self._strength * texture - level
            if step >= 4 * self.textured and np.mean(change**2 * pixels > _SETTLED * each) < 0.01:
                break
        return self._whole()

    def refit(self, rest: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """After `under_spots`: the fit to what the spots leave. `weights` are inverse variances."""
        totals, image, texture = self._binned(rest, weights)
        self._fit(image, texture, totals, totals, locally=True)
        return self._whole()

    def _binned(self, plane: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The weight of each bin, and its weighted means of the plane and of the texture."""
        sums, totals = self.bins.sums, self.bins.sums(weights)
        image = sums(weights * plane) / (share := np.maximum(totals, 1e-30))
        texture = 0 * image if self.texture is None else sums(weights * self.texture) / share
        return totals, image, texture

    def _fit(
        self,
        image: np.ndarray,
        texture: np.ndarray,
        weights: np.ndarray,
        precision: np.ndarray,
        locally: bool,
    ) -> None:
        """Fit the texture's strength, over all and then perhaps by place, and then the surface."""
        if self.texture is not None and precision.any():
            residual = image - self._surface - self._strength * texture
            varying = texture - np.average(texture, weights=precision)
            change = np.sum(precision * varying * residual) / (np.sum(precision * varying**2) + 4)
            self._strength += change
            if locally:  # Only the detail tells the texture from the surface.
                detail = texture - LocalMean(precision, self.spacing / 2)(texture)
                residual -= change * varying
                residual -= LocalMean(precision, self.spacing / 2)(residual)
                powers = precision * detail**2 + 2
                changes = precision * detail * residual / powers
                self._strength += smooth_surface(changes, powers, _FADING_KNOTS * self.spacing)
            np.maximum(self._strength, 0, out=self._strength)
        self._surface = smooth_surface(image - self._strength * texture, weights, self.spacing)

    def _whole(self) -> np.ndarray:
        whole = self.bins.enlarged(self._surface)
        if self.texture is not None:
            whole += self.bins.enlarged(self._strength) * self.texture
        return whole


def still_part(
    frames: np.ndarray, width: float, knots: Knots, lasting: bool
) -> Generator[None, None, np.ndarray | None]:
    """From frames of counts, in which NaN marks unmeasured pixels. `lasting` says that they lie so
    close in time that one molecule may shine in all."""
    seen = np.isfinite(frames)
    used = seen.any(axis=(1, 2))
    if used.sum() < FEWEST_FRAMES or min(frames.shape[1:]) < 4 * width:
        return None
    frames, seen = np.where(seen, frames, np.float32(0))[used], seen[used]
    sigma, lowest = 0.7 * width, len(frames) // 4
    area = np.float32(4 * np.pi * sigma**2)
    residuals, rough = np.where(seen, frames, np.inf), np.empty_like(frames)
    texture = np.partition(residuals, lowest, axis=0)[lowest]
    texture = LocalMean(np.isfinite(texture), sigma)(np.nan_to_num(texture, posinf=0))
    for _ in range(_PASSES):
        level, texture = np.zeros_like(texture), texture - np.quantile(texture, 0.1)
        for k, frame in enumerate(frames):
            background = Background(frame.shape, width, knots, texture).under_spots(frame, seen[k])
            residuals[k] = (frame - background) * seen[k]
            rough[k] = np.where(seen[k], LocalMean(seen[k], sigma)(residuals[k]), np.inf)
            level += background / len(frames)
            yield
        noise = np.sqrt(count_variance(level) / area)
        weights, scatter = _darkest(rough, noise)
        support = weights.sum(axis=0)
        found = level + np.einsum("kyx,kyx->yx", weights, residuals) / np.maximum(support, 1e-6)
        known, variance = support > 0, noise**2 / np.maximum(support, 1e-6)
        smooth = LocalMean(known, sigma)(found)
        base = smooth_surface(smooth, known / (noise**2 + (_BELOW * scatter) ** 2), knots.spacing)
        coarse = smooth - base
        coarse -= np.clip(coarse, 0, _BELOW * scatter)
        detail = _significant(coarse, variance + scatter**2, width)
        detail += _significant(found - smooth, area * (variance + scatter**2), width)
        texture = base + detail * known
        if not _matters(detail / noise):
            return None
    rough = np.where(seen & known, rough - LocalMean(known, sigma)(found - level), 0)
    heights = np.concatenate([r[*peaks(r / noise, 7).T] for r in rough])
    if lasting and heights.size < 0.02 * len(frames) * len(peaks(coarse / noise, 7)):
        return None  # Nothing blinks, so the molecules are among what stays.
    typical = 0.0 if lasting or heights.size < len(frames) else float(np.median(heights))
    spots = _spots(np.where(known, found, base), np.sqrt(variance), frames, width, typical)
    cores = np.zeros(texture.shape, bool)
    cores[nearest(spots, cores.shape)] = True
    if spots.size:  # Their places are filled from around them.
        cores = ndimage.distance_transform_edt(~cores) < _CORE * width
        texture = np.where(cores, LocalMean(~cores, 1.3 * width)(texture), texture)
    return texture - np.quantile(texture, 0.1) if _matters(detail / noise * ~cores) else None


def coarse_part(frames: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """A texture for frames that are too few to tell one by time: their median in space, which keeps
    edges and drops spots that stand apart. With it comes the variance of its errors, which are
    largest where it varies."""
    seen = np.isfinite(frames)
    count = seen.sum(axis=0, dtype=np.float32)
    mean = np.where(seen, frames, 0).sum(axis=0) / np.maximum(count, 1)
    mean = np.where(
        count > 0, LocalMean(count, 0.4 * width)(mean), LocalMean(count, 3 * width)(mean)
    )
    step = max(round(width / 1.5), 1)
    reach = np.arange(-math.ceil(3.6 * width / step), math.ceil(3.6 * width / step) + 1)
    disc = np.hypot(reach[:, None], reach) <= reach[-1] + 0.3
    median = ndimage.median_filter(mean[::step, ::step], footprint=disc, mode="nearest")
    median = median.repeat(step, 0).repeat(step, 1)[: mean.shape[0], : mean.shape[1]]
    ones = np.ones_like(mean)
    texture = LocalMean(ones, 0.5 * step)(median - np.quantile(median, 0.1))
    varying = LocalMean(ones, 2 * width)(np.square(texture - LocalMean(ones, 3 * width)(texture)))
    return texture, 6 * varying


def _matters(detail: np.ndarray) -> bool:
    """Whether a detail, in deviations of the noise, is more than molecules leave by chance."""
    return bool((abs(detail) > 1.5).any() or np.mean(abs(detail) > 0.7) > 0.02)


def _darkest(rough: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each frame of a pixel belongs to its darkest ones, and by how much more than noise
    those differ. Unmeasured values are infinite."""
    ordered, count = np.sort(rough, axis=0), np.isfinite(rough).sum(axis=0)
    enough = count >= FEWEST_FRAMES // 2
    low, floor, high = (
        np.where(enough, np.take_along_axis(ordered, (share * count).astype(int)[None], 0)[0], 0)
        for share in (0.05, 0.2, 0.35)
    )
    scatter = np.maximum(blur(high - low, 1.0) - 1.7 * noise, 0)
    reach = np.maximum(2 * noise, high - low)
    for _ in range(2):
        weights = np.exp(-0.5 * np.square(np.minimum(abs(rough - floor) / reach, 9))) * enough
        weights[weights < 1e-3] = 0
        values = np.where(weights > 0, rough, 0)
        floor = np.einsum("kyx,kyx->yx", weights, values) / np.maximum(weights.sum(axis=0), 1e-6)
    return weights, scatter


def _significant(image: np.ndarray, variance: np.ndarray, width: float) -> np.ndarray:
    """The image where it has more power than its error explains."""
    ratio, ones = np.square(image) / variance, np.ones_like(image)
    power = np.maximum(LocalMean(ones, 2.5 * width)(ratio), ratio / 12)
    return image * np.clip(1.15 - 2.3 / np.maximum(power, 1e-6), 0, 1)


def _spots(
    still: np.ndarray, noise: np.ndarray, frames: np.ndarray, width: float, typical: float
) -> np.ndarray:
    """The y and x of each spot that stands alone, as sharp as a molecule. `typical`
    is the height of a blinking molecule, or zero if molecules may be among what stays."""
    ones = np.ones_like(still)
    sharp, middle, wide = (LocalMean(ones, k * width)(still) for k in (0.7, 1.4, 2.8))
    detail, step = sharp - middle, max(round(1.5 * width), 2)
    usual = ndimage.median_filter(abs(detail[::step, ::step]), 13, mode="reflect")
    turns = np.arange(16) * np.pi / 8
    found = []
    for (y, x), place in zip(*summits(detail, 2 * float(np.median(noise))), strict=True):
        height, contrast = detail[y, x], detail[y, x] / (usual[y // step, x // step] + 1e-9)
        ring = [y + 3.5 * width * np.sin(turns), x + 3.5 * width * np.cos(turns)]
        around = ndimage.map_coordinates(sharp, ring, order=1, mode="nearest")
        low, high = np.quantile(around, [0.25, 0.7])
        rise = sharp[y, x] - low
        # For a spot as wide as the PSF, the first ratio is 1.5. For a hot pixel, the second is 3.
        sharpness = height / max(middle[y, x] - wide[y, x], 1e-9)
        if (
            height < 4 * noise[y, x]
            or high - low > 0.35 * rise
            or still[y, x] - low > (1 + 1.5 * width**2) * rise
        ):
            continue
        if typical:
            core = frames[:, max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2].mean(axis=(1, 2))
            early, _, late = (np.median(third) for third in np.array_split(core, 3))
            # A speck of the background fades with it, and seldom outshines the molecules.
            fades = late < 0.8 * early
            least = (30 if fades else 15) if rise > 2 * typical else 60
            stays = sharpness > (0.6 if rise > 8 * typical else 1.0) and contrast > least
        else:
            stays = sharpness > 0.7 and contrast > 8
        if stays:
            found.append(place)
    return np.reshape(found, (-1, 2))


def noisy_pixels(frames: np.ndarray) -> np.ndarray | None:
    """The extra variance of single pixels that flicker far more than their neighbours, as some of
    an sCMOS camera do. The frames are in counts, and NaN marks unmeasured pixels."""
    if len(frames) < 4 * FEWEST_FRAMES:
        return None
    seen, frames = np.isfinite(frames), np.nan_to_num(frames)
    means = LocalMean(seen, 0.8)(frames)
    changes = np.quantile(abs(np.diff((frames - means) * seen, axis=0)), 0.62, axis=0)
    level, usual = np.median(means, axis=0), ndimage.median_filter(changes, 3)
    noisy = changes**2 > np.maximum(_NOISY * usual**2, 2 * level)
    return np.where(noisy, changes**2 / 0.85 - level, 0).astype(np.float32) if noisy.any() else None
