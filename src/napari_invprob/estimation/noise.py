"""The noise of an image, measured from the image alone: its variance against brightness.

A camera gives variance = read² + gain · (mean − offset) (Foi et al., "Practical Poissonian-Gaussian
noise modeling and fitting for single-image raw-data"). It is read in the corner of the spectrum,
where a blurred image holds nothing else.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
from scipy import ndimage, special

from napari_invprob.compute import parallel_map
from napari_invprob.estimation.sampling import spread

_ORDER = 4  # Of the differences along Y and X. They pass only the corner of the spectrum.
_OVERLAP = 8  # n overlapping windows give a variance to √(8 / n), as n / 4 independent ones would.
_FEWEST_WINDOWS = 50
_WINDOWS_PER_BIN = 400
_ENOUGH = 300_000  # Pixels. They give the light in the dark to a tenth of a photon.
QUIETEST = 1e-3
"""The least noise, as a share of the contrast. No model of an instrument is more exact."""


@dataclass(frozen=True)
class NoiseLevel:
    """variance = read² + gain · (mean − offset), in the data's units. Gain 0 is Gaussian noise."""

    read: float
    gain: float = 0.0
    offset: float = 0.0
    roughness: float = 1.0
    """This variance over the camera's. The rest is the specimen's, but has to count as noise."""

    def variance(self, mean: np.ndarray | float) -> np.ndarray:
        return self.read**2 + self.gain * np.maximum(mean - self.offset, 0)

    def scaled(self, factor: float) -> NoiseLevel:
        """A camera with `factor` times the variance."""
        return replace(self, read=self.read * factor**0.5, gain=self.gain * factor)

    def roughened(self, factor: float) -> NoiseLevel:
        """`factor` times the variance, from the same camera."""
        return replace(self.scaled(factor), roughness=self.roughness * factor)

    def lowered(self, offset: float) -> NoiseLevel:
        """The same noise above a lower offset, which stops where the variance would vanish."""
        if not self.gain:
            return replace(self, offset=offset)
        offset = max(offset, self.offset - self.read**2 / self.gain)
        variance = self.read**2 - self.gain * (self.offset - offset)
        return replace(self, read=math.sqrt(max(variance, 0)), offset=offset)

    @property
    def estimates(self) -> dict[str, float]:
        """What a result stores: the camera's `read`, `gain` and `offset`, and any `roughness`."""
        camera = self.scaled(1 / self.roughness)
        names = ("read", "gain", "offset", "roughness")[: 3 + (self.roughness != 1)]
        return {name: float(getattr(camera, name)) for name in names}

    def __str__(self) -> str:
        camera = self.scaled(1 / self.roughness)
        rough = f", roughness {self.roughness:.2g}" * (self.roughness != 1)
        if not self.gain:
            return f"Gaussian, σ {camera.read:.3g}{rough}"
        read = f", read noise {camera.read:.3g}" if self.read else ""
        return f"Poisson, gain {camera.gain:.3g}, offset {self.offset:.4g}{read}{rough}"


class NoiseCurve:
    """Noise variance against brightness, from images in which NaN marks unmeasured pixels.

    `fits` are the images without their noise, if known. Sharp detail then cannot pass for noise.
    """

    def __init__(self, images: Sequence[np.ndarray], fits: Sequence[np.ndarray] = ()) -> None:
        pixels, given = sum(image.size for image in images), list(zip_longest(images, fits))
        pairs = parallel_map(
            lambda one: _windows(_without_hot_pixels(one[0]), one[1]), given, pixels
        )
        brightness, power = (np.concatenate(part) for part in zip(*pairs, strict=True))
        # A few lit windows in a constant image are a synthetic object, and not noise.
        self.measurable = brightness.size >= max(4, min(_FEWEST_WINDOWS, pixels / 8))
        if not self.measurable:
            return
        values = np.concatenate([image[np.isfinite(image)][::3] for image in images])
        # The offset must leave every dark feature above it, though not every noisy pixel.
        self.darkest = float(min(np.quantile(values, 0.01), brightness.min()))
        self._sure = 3 if fits else 5  # Errors. Without fits, sharp detail may mimic a rise.
        self._dark = np.quantile(brightness, [0.005, 0.05])
        bins = min(max(brightness.size // _WINDOWS_PER_BIN, 1), 1024)
        order = np.argsort(brightness)
        size = order.size // bins
        groups = [order[: size * bins].reshape(bins, -1)]
        if fits:  # A few bright spots tell the gain too, so the top bin is halved again and again.
            ends = [size >> k for k in range(size.bit_length()) if size >> k >= _FEWEST_WINDOWS / 2]
            top = np.split(order[size * (bins - 1) :], [-end for end in ends[1:]])
            groups = [groups[0][:-1], *(group[None] for group in top)]
        binned = [_binned(brightness[group], power[group]) for group in groups]
        self.mean, self.variance, self.count = np.concatenate(binned, axis=1)
        self.measurable = self.mean.size > 0

    def background(self, excess: float = 1.0) -> float | None:
        """The level of the darkest areas, if that is negative by more than noise explains.
        The noise has `excess` times the variance that was measured."""
        if not self.measurable:
            return None
        darkest, dark = self._dark
        return float(darkest) if dark < -0.5 * math.sqrt(excess * self.variance[0]) else None

    def gaussian(self) -> NoiseLevel:
        return NoiseLevel(self._mean_variance() ** 0.5 if self.measurable else 0.0)

    def _mean_variance(self) -> float:
        return float(np.average(self.variance, weights=self.count))

    def gain(self, offset: float, read: float) -> float:
        """The gain that explains the total variance, given the rest of the camera."""
        if not self.measurable or (signal := np.maximum(self.mean - offset, 0).sum()) == 0:
            return 0.0
        return float(max((self.variance - read**2).sum(), 0) / signal)

    def best(self) -> NoiseLevel:
        """Poisson where the variance clearly rises with brightness, and Gaussian otherwise.

        One image shows only offset − read² / gain, the level at which the variance would vanish.
        """
        if not self.measurable or self.mean.size < 4:
            return self.gaussian()
        span = self.mean[-1] - self.mean[0] or 1.0
        design = np.stack([np.ones_like(self.mean), (self.mean - self.mean[0]) / span], axis=1)
        fit, scatter = self.variance, np.sqrt(_OVERLAP / self.count)
        for _ in range(12):  # Reweighted least squares, with Cauchy's weights at three deviations.
            weights = 1 / np.hypot(fit * scatter, (self.variance - fit) / 3)
            rows = design * weights[:, None]
            dark, rise = np.linalg.lstsq(rows, self.variance * weights)[0]
            fit = np.maximum(dark + rise * design[:, 1], self.variance.min() / 2)
        error = math.sqrt(np.linalg.pinv(rows.T @ rows)[1, 1])
        if rise < max(0.5 * dark, self._sure * error):
            return self.gaussian()
        gain = float(rise / span)
        zero = min(float(self.mean[0] - dark / gain), self.darkest)
        return NoiseLevel(math.sqrt(gain * max(0, -zero)), gain, max(zero, 0.0))


def with_true_offset(noise: NoiseLevel, images: Sequence[np.ndarray]) -> NoiseLevel:
    """The same noise above the camera's own offset, as far as the darkest areas prove it.

    The variance shows only offset − read² / gain. But read noise has no skew, while photons give
    a third moment of gain² · (mean − offset). That is taken with two of its errors added, so the
    offset errs downwards; and so it does for an EM camera, whose skew is larger.
    """
    planes = [plane for image in images for plane in image.reshape(-1, *image.shape[-2:])]
    planes = spread(planes, _ENOUGH // planes[0].size + 1)
    level = np.concatenate([_local_mean(plane, 9).ravel() for plane in planes])
    detail = np.concatenate([(plane - _local_mean(plane, 3)).ravel() for plane in planes])
    if not noise.gain or np.isfinite(level).sum() < 5 * _WINDOWS_PER_BIN:
        return noise
    lowest, dark = np.nanquantile(level, [0.01, 0.2])
    detail = detail[level <= dark].astype(float)
    # The darkest areas are hollows, so their detail is negative on average.
    cubes = (detail - detail.mean()) ** 3 / ((8 / 9) ** 3 - 8 / 9**3)
    light = max(cubes.mean(), 0) + 2 * cubes.std() / cubes.size**0.5
    # No area may lie below the offset. By chance alone, the lowest mean lies 2.33 errors down.
    ceiling = lowest + 2.33 * noise.variance(lowest) ** 0.5 / 9
    offset = float(min(level[level <= dark].mean() - light / noise.gain**2, ceiling))
    # Only a dark that is all but free of light tells the offset better than the variance does.
    if offset <= noise.offset + light / noise.gain**2:
        return noise
    return replace(noise, read=float(noise.variance(offset)) ** 0.5, offset=offset)


def is_only_noise(image: np.ndarray, noise: NoiseLevel) -> bool:
    """Whether a constant explains the image, at every scale from a spot's to a cell's.

    Sums over boxes must scatter no more than noise lets them, and none may stand out by more than
    Bernstein's inequality allows for a chance of one in ten thousand.
    """
    if not (known := np.isfinite(image)).any():
        return False
    mean = float(np.mean(image, where=known, dtype=float))
    excess, variance = np.where(known, image - np.float32(mean), 0), float(noise.variance(mean))
    surprise = math.log(1e4 * image.size)
    for side in (3, 9, 27):
        box = [min(side, n) for n in image.shape]
        sums = (size := math.prod(box)) * ndimage.uniform_filter(excess, box, mode="constant")
        most = math.sqrt(2 * surprise * size * variance) + 2 * surprise * noise.gain / 3
        usual = size * variance * (1.2 + 6 * math.sqrt(size / image.size))
        if abs(sums).max() >= most or np.mean(sums**2, dtype=float) >= usual:
            return False
    return True


def _local_mean(plane: np.ndarray, side: int) -> np.ndarray:
    """It is NaN near an unmeasured pixel."""
    mean = ndimage.uniform_filter(np.nan_to_num(plane), side)
    return np.where(ndimage.maximum_filter(np.isnan(plane), side), np.nan, mean)


def _binned(brightness: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The mean, the variance and the count of each row of windows that has any noise."""
    # The start is one that a few pixels cannot raise: 2.7 is this quantile of χ².
    start = np.minimum(power.mean(axis=1), np.quantile(power, 0.9, axis=1) / 2.7)
    variance = np.where(start > 0, start, power.mean(axis=1))
    for _ in range(8):  # Sharp edges count as no more than four deviations.
        variance = np.minimum(power, 16 * variance[:, None]).mean(axis=1)
    counts = np.full(len(power), power.shape[1])
    return np.stack([brightness.mean(axis=1), variance, counts])[:, variance > 0]


def quantum(values: np.ndarray) -> float | None:
    """The step of which all values are whole multiples, as counts are of one count."""
    levels = np.unique(values[np.isfinite(values)]).astype(float)
    if levels.size < 2 or levels[0] < 0:
        return None
    step = float(np.diff(levels).min())
    for reach in (30, 1000, 1e5):  # A rounded step would drift off over many multiples.
        top = levels[levels <= levels[0] + reach * step][-1]
        step = (top - levels[0]) / round((top - levels[0]) / step) if top > levels[0] else step
    multiples = levels / step
    return step if multiples[-1] < 1e6 and abs(multiples - multiples.round()).max() < 0.1 else None


def without_outliers(image: np.ndarray) -> np.ndarray:
    """NaN where a pixel stands far out from the median around it."""
    excess = image - ndimage.median_filter(np.nan_to_num(image), 5, axes=(-2, -1))
    usual = np.nanquantile(abs(excess), 0.8) if np.isfinite(excess).any() else 0
    return np.where(abs(excess) > 5 * usual, np.float32(np.nan), image) if usual else image


def without_strays(image: np.ndarray) -> np.ndarray:
    """NaN around a few pixels that are far sharper than a peak of σ 0.8 pixels and than the noise
    at their brightness. Nothing is removed if there are many: they are then the image's own."""
    if min(image.shape[-2:]) < 4 * _ORDER:
        return image
    response, stride = abs(_high_pass(image)), image.size // 50_000 * 2 + 1
    some = response.ravel()[::stride]
    if np.isnan(some).all() or not (usual := np.nanquantile(some, 0.9)):
        return image
    places, side = np.nonzero(response > 12 * usual), _ORDER + 1
    if not places[0].size:
        return image
    windows = np.lib.stride_tricks.sliding_window_view(image, (side, side), axis=(-2, -1))[places]
    # Bright light is noisier than usual, but by less than a tenth of its height.
    floor = np.minimum(np.nanmedian(image.ravel()[::stride]), windows.min(axis=(1, 2)))
    sharp = response[places] > 0.1 * (windows.max(axis=(1, 2)) - floor)
    strays = np.zeros(image.shape, bool)
    strays[*(i[sharp] for i in places[:-2]), *(i[sharp] + side // 2 for i in places[-2:])] = True
    if not 0 < strays.mean() < 0.02:
        return image
    return np.where(ndimage.maximum_filter(strays, 3, axes=(-2, -1)), np.float32(np.nan), image)


def _without_hot_pixels(image: np.ndarray) -> np.ndarray:
    """NaN for a pixel that tops all its neighbours by far more than pixels ever differ."""
    ring = np.ones((3, 3), bool)
    ring[1, 1] = False
    excess = image - ndimage.maximum_filter(image, footprint=ring, axes=(-2, -1), mode="mirror")
    steps = abs(excess[np.isfinite(excess)])
    usual = np.quantile(steps[:: steps.size // 100_000 * 2 + 1], 0.99) if steps.size else 0
    return np.where(excess > 10 * usual, np.nan, image) if usual else image


def _windows(image: np.ndarray, fit: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the squared high-pass response of each small window that is not constant."""
    response, mean = _high_pass(image), (image if fit is None else fit).astype(float)
    # A saturated or padded area has no noise. Elsewhere a response of zero is just a small one.
    alive = ndimage.maximum_filter(response != 0, size=3, axes=(-2, -1))
    keep = np.isfinite(response) & alive & (max(image.shape[-2:]) > 2)
    for axis in (-2, -1):
        order = image.shape[axis] - response.shape[axis]
        # These are the shares of the pixels in the variance of the response. Without a fit they
        # would put the same noise into both results, so all pixels count alike.
        shares = special.comb(order, np.arange(order + 1)) ** (0 if fit is None else 2)
        mean = ndimage.correlate1d(mean, shares / shares.sum(), axis=axis)
        mean = np.take(mean, np.arange(response.shape[axis]) + order // 2, axis=axis)
    if fit is not None:
        response -= _high_pass(fit)
    return mean[keep], response[keep] ** 2


def _high_pass(image: np.ndarray) -> np.ndarray:
    response = image.astype(float)
    for axis in (-2, -1):
        order = min(_ORDER, (image.shape[axis] - 1) // 2 * 2)
        response = np.diff(response, order, axis=axis) / math.sqrt(math.comb(2 * order, order))
    return response
