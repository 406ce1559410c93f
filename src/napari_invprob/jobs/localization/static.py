"""What stays in a movie while its molecules blink: the texture of the background.

Molecules only add light, so the darkest frames of a pixel show its background, as far as they agree
with each other. Under a dense structure they do not, and the background counts as smooth there.
A spot that stays is a fiducial or a molecule, and is left for the fit to find.
"""

import math
from bisect import bisect
from collections.abc import Callable, Generator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_invprob.jobs.localization.background import Background, Knots, surface_through
from napari_invprob.jobs.localization.filters import blurred, peaks, smoothed
from napari_invprob.jobs.localization.frames import CalibrationFrames, Part, Window, pieces, shifted

_SAMPLES = 32  # Frames that one texture is made of.
_EPOCH, _MOST_EPOCHS = 250, 6  # Frames that share a texture, at least; and textures, at most.
_MOST_PIXELS = 2**21  # In all textures together, unless one is larger.
_LASTING = 50  # Frames for which a molecule may well shine.
_TILE, _OVERLAP = 384, 48
FEWEST_FRAMES = 6
"""With fewer, time tells nothing."""
_PASSES = 3
_BELOW = 3.0  # Times the disagreement of the darkest frames, by which the background may lie lower.
_NOISY = 3.5  # Times the variance of its neighbours, from which a pixel counts as noisy.


@dataclass(frozen=True)
class StaticBackground:
    """Maps in the camera's units, whose first pixel is at `corner` of its frame."""

    corner: tuple[int, int] = (0, 0)
    times: tuple[float, ...] = ()
    """The frame that each texture stands for."""
    textures: np.ndarray | None = None
    read_variance: np.ndarray | None = None
    """What noisy pixels have beyond the others."""
    error_variance: np.ndarray | None = None
    """The variance of the texture's errors, if it is only a guess from a few frames."""

    def texture(self, frame: int, window: Window) -> np.ndarray | None:
        if self.textures is None:
            return None
        times, before = self.times, max(bisect(self.times, frame, hi=len(self.times) - 1) - 1, 0)
        texture = self._within(self.textures[before], window)
        if len(times) > 1:  # Before the first and after the last, it goes on changing as it did.
            share = np.float32(np.clip((frame - times[before]) / np.diff(times)[before], -0.5, 1.5))
            texture = (1 - share) * texture + share * self._within(
                self.textures[before + 1], window
            )
        return texture if texture.any() else None

    def noise(self, window: Window) -> np.ndarray | None:
        return None if self.read_variance is None else self._within(self.read_variance, window)

    def error(self, window: Window) -> np.ndarray | None:
        return None if self.error_variance is None else self._within(self.error_variance, window)

    def _within(self, image: np.ndarray, window: Window) -> np.ndarray:
        """A window of a map, with zeros beyond it."""
        spans = [shifted(span, -start) for span, start in zip(window, self.corner, strict=True)]
        rows, columns = (np.arange(span.start, span.stop) for span in spans)
        if all(s.start >= 0 and s.stop <= n for s, n in zip(spans, image.shape, strict=True)):
            return image[*spans]
        padded = np.pad(image, 1)
        return padded[np.ix_(rows.clip(-1, len(image)) + 1, columns.clip(-1, image.shape[1]) + 1)]


def static_from_space(
    movie: CalibrationFrames, counts: Callable[[Part], np.ndarray], unit: float, width: float
) -> StaticBackground | None:
    """For a movie that is too short to show what stays, the background that its spots lie on."""
    if movie.length >= FEWEST_FRAMES:
        return None
    window = movie.window
    parts = (movie.load(frame, window) for frame in range(movie.length))
    texture, errors = coarse_part(np.array([counts(part) for part in parts]), width)
    corner, scale = (window[0].start, window[1].start), np.float32(unit)
    return StaticBackground(corner, (0.0,), scale * texture[None], error_variance=scale**2 * errors)


def static_from_time(
    movie: CalibrationFrames,
    counts: Callable[[Part], np.ndarray],
    unit: float,
    width: float,
    knots: Knots,
) -> Generator[None, None, StaticBackground]:
    """`counts` converts a part of the movie, and `unit` is the camera's signal for one count."""
    span, (rows, columns) = movie.around(_EPOCH // 2), movie.window
    shape = (rows.stop - rows.start, columns.stop - columns.start)
    count = max(min(len(span) // _EPOCH, _MOST_EPOCHS, _MOST_PIXELS // (shape[0] * shape[1])), 1)
    textures, noise = np.zeros((count, *shape), np.float32), np.zeros(shape, np.float32)
    epochs = [span[k * len(span) // count : (k + 1) * len(span) // count] for k in range(count)]
    for window in product(*(pieces(side, _TILE, _OVERLAP) for side in movie.window)):
        # A tile replaces the far half of what it shares with the tiles before it.
        skips = [
            _OVERLAP // 2 * (a.start > b.start) for a, b in zip(window, movie.window, strict=True)
        ]
        kept = (slice(skips[0], None), slice(skips[1], None))
        place = (shifted(window[0], -rows.start), shifted(window[1], -columns.start))
        for k, epoch in enumerate(epochs):
            chosen = np.unique(np.linspace(epoch[0], epoch[-1], _SAMPLES).round().astype(int))
            parts = (movie.load(frame, (window[0], window[1])) for frame in chosen.tolist())
            frames = np.array([counts(part) for part in parts])
            still = yield from still_part(frames, width, knots, len(span) < _LASTING)
            if still.read_variance is not None and not k:
                noise[place][kept] = unit**2 * still.read_variance[kept]
            if still.texture is not None:
                textures[k][place][kept] = unit * still.texture[kept]
            elif not k:  # A background only fades.
                break
    times = tuple((epoch[0] + epoch[-1]) / 2 for epoch in epochs)
    return StaticBackground(
        (rows.start, columns.start),
        times,
        textures if textures.any() else None,
        noise if noise.any() else None,
    )


class Still(NamedTuple):
    """In counts. Each is None if the frames show nothing of the kind."""

    texture: np.ndarray | None
    read_variance: np.ndarray | None


def still_part(
    frames: np.ndarray, width: float, knots: Knots, lasting: bool
) -> Generator[None, None, Still]:
    """From frames of counts, in which NaN marks unmeasured pixels. `lasting` says that they lie so
    close in time that one molecule may shine in all."""
    seen = np.isfinite(frames)
    used = seen.any(axis=(1, 2))
    if used.sum() < FEWEST_FRAMES or min(frames.shape[1:]) < 4 * width:
        return Still(None, None)
    frames, seen = np.where(seen, frames, np.float32(0))[used], seen[used]
    blur, lowest = 0.7 * width, len(frames) // 4
    area = np.float32(4 * np.pi * blur**2)
    residuals, rough = np.where(seen, frames, np.inf), np.empty_like(frames)
    texture = np.partition(residuals, lowest, axis=0)[lowest]
    texture = smoothed(np.nan_to_num(texture, posinf=0), np.isfinite(texture), blur)
    for _ in range(_PASSES):
        level, texture = np.zeros_like(texture), texture - np.quantile(texture, 0.1)
        for k, frame in enumerate(frames):
            background = Background(frame.shape, width, knots, texture).under_spots(frame, seen[k])
            residuals[k] = (frame - background) * seen[k]
            rough[k] = np.where(seen[k], smoothed(residuals[k], seen[k], blur), np.inf)
            level += background / len(frames)
            yield
        noise = np.sqrt(np.maximum(level, 0.3) / area)
        weights, scatter = _darkest(rough, noise)
        support = weights.sum(axis=0)
        found = level + np.einsum("kyx,kyx->yx", weights, residuals) / np.maximum(support, 1e-6)
        known, variance = support > 0, noise**2 / np.maximum(support, 1e-6)
        smooth = smoothed(found, known, blur)
        base = surface_through(smooth, known / (noise**2 + (_BELOW * scatter) ** 2), knots.spacing)
        coarse = smooth - base
        coarse -= np.clip(coarse, 0, _BELOW * scatter)
        detail = _significant(coarse, variance + scatter**2, width)
        detail += _significant(found - smooth, area * (variance + scatter**2), width)
        texture = base + detail * known
        if not _matters(detail / noise):
            return Still(None, _noisy_pixels(residuals, seen, level))
    noisy = _noisy_pixels(residuals, seen, level)
    rough = np.where(seen & known, rough - smoothed(found - level, known, blur), 0)
    heights = np.concatenate([r[*peaks(r / noise, 7)[0].T] for r in rough])
    if lasting and heights.size < 0.02 * len(frames) * len(peaks(coarse / noise, 7)[0]):
        return Still(None, noisy)  # Nothing blinks, so the molecules are among what stays.
    typical = 0.0 if lasting or heights.size < len(frames) else float(np.median(heights))
    spots = _spots(np.where(known, found, base), np.sqrt(variance), frames, width, typical)
    texture, taken = _without(texture, spots, width)
    if not _matters(detail / noise * ~taken):
        return Still(None, noisy)
    return Still(texture - np.quantile(texture, 0.1), noisy)


def coarse_part(frames: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """A texture for frames that are too few to tell one by time: their median in space, which keeps
    edges and drops spots that stand apart. With it comes the variance of its errors, which are
    largest where it varies."""
    seen = np.isfinite(frames)
    count = seen.sum(axis=0, dtype=np.float32)
    mean = np.where(seen, frames, 0).sum(axis=0) / np.maximum(count, 1)
    mean = np.where(count > 0, smoothed(mean, count, 0.4 * width), smoothed(mean, count, 3 * width))
    step = max(round(width / 1.5), 1)
    reach = np.arange(-math.ceil(3.6 * width / step), math.ceil(3.6 * width / step) + 1)
    disc = np.hypot(reach[:, None], reach) <= reach[-1] + 0.3
    median = ndimage.median_filter(mean[::step, ::step], footprint=disc, mode="nearest")
    median = median.repeat(step, 0).repeat(step, 1)[: mean.shape[0], : mean.shape[1]]
    ones = np.ones_like(mean)
    texture = smoothed(median - np.quantile(median, 0.1), ones, 0.5 * step)
    varying = smoothed(np.square(texture - smoothed(texture, ones, 3 * width)), ones, 2 * width)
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
    scatter = np.maximum(blurred(high - low, 1.0) - 1.7 * noise, 0)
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
    power = np.maximum(smoothed(ratio, ones, 2.5 * width), ratio / 12)
    return image * np.clip(1.15 - 2.3 / np.maximum(power, 1e-6), 0, 1)


def _spots(
    still: np.ndarray, noise: np.ndarray, frames: np.ndarray, width: float, typical: float
) -> list[tuple[np.ndarray, float]]:
    """The place and the contrast of each spot that stands alone, as sharp as a molecule. `typical`
    is the height of a blinking molecule, or zero if molecules may be among what stays."""
    ones = np.ones_like(still)
    sharp, middle, wide = (smoothed(still, ones, k * width) for k in (0.7, 1.4, 2.8))
    detail, step = sharp - middle, max(round(1.5 * width), 2)
    usual = ndimage.median_filter(abs(detail[::step, ::step]), 13, mode="reflect")
    turns = np.arange(16) * np.pi / 8
    found = []
    for (y, x), place, _ in zip(*peaks(detail, 2 * float(np.median(noise))), strict=True):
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
            found.append((place, float(contrast)))
    return found


def _without(
    texture: np.ndarray, spots: list[tuple[np.ndarray, float]], width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The texture without these spots, and the pixels that they reached. A spot's wings are what is
    the same all around it; its core is filled from there."""
    texture, cores, reached = texture.copy(), *np.zeros((2, *texture.shape), bool)
    for place, contrast in spots:
        reach = width * min(2.5 + 1.2 * math.log(contrast / 4), 7)
        window = tuple(slice(max(int(at - reach), 0), int(at + reach) + 2) for at in place)
        down, across = np.indices(texture[window].shape)
        radii = np.hypot(down + window[0].start - place[0], across + window[1].start - place[1])
        rings = np.unique((radii[radii < reach] / 0.7).astype(int))
        medians = ndimage.median(texture[window], (radii / 0.7).astype(int) + 1, rings + 1)
        wings = np.maximum(np.minimum.accumulate(medians) - medians[-1], 0)
        texture[window] -= np.interp(radii, 0.7 * (rings + 0.5), wings)
        cores[window] |= radii < min(reach, 3.2 * width)
        reached[window] |= radii < reach + 2
    return np.where(cores, smoothed(texture, ~cores, 1.3 * width), texture), reached


def _noisy_pixels(residuals: np.ndarray, seen: np.ndarray, level: np.ndarray) -> np.ndarray | None:
    """The extra variance of single pixels that flicker far more than their neighbours."""
    if len(residuals) < 4 * FEWEST_FRAMES:
        return None
    detail = (
        np.array([r - smoothed(r, s, 0.8) for r, s in zip(residuals, seen, strict=True)]) * seen
    )
    changes = np.sort(abs(np.diff(detail, axis=0)), axis=0)[int(0.6 * len(detail))]
    ratio = (changes / np.maximum(ndimage.median_filter(changes, 3), 1e-9)) ** 2
    noisy = (ratio > _NOISY) & (changes**2 > 2 * level)
    return np.where(noisy, changes**2 / 0.85 - level, 0).astype(np.float32) if noisy.any() else None
