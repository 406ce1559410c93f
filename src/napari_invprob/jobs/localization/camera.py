"""The camera: from its signal to photons, and to counts that have Poisson statistics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_invprob.estimation.noise import NoiseLevel

_QUIETEST = 1e-3  # Of the contrast.
_USUAL_BACKGROUND = 25  # Photons, if nothing tells. Taking noise as uniform would split spots.
_PLAINLY_MORE = 1.4  # Times the variance that the gain explains, before it is put down to excess.
_CLIP, _CLIPPED_MEAN = 9.0, 0.995  # Variances at which a square is cut off, and what that leaves.
_WINDOWS = {2: 3.8, 3: 5.3}  # Pixels whose finest detail is as good as one independent value.
_ENOUGH = 100_000  # Pixels of background.
_BRIGHTEST = 150.0  # The squared ratio of signal to noise in a pixel.


@dataclass(frozen=True)
class Camera:
    """variance = read² + excess · gain · (mean − offset), all in the units of the movie."""

    offset: float
    gain: float
    excess: float = 1.0
    read: float = 0.0
    known: bool = True
    """False if the gain was neither given nor measurable."""
    maps: np.ndarray | None = None
    """The offset, the variance in the dark and the gain of each pixel, if they are known."""

    @property
    def unit(self) -> float:
        """The signal for one count."""
        return self.excess * self.gain

    def evened(self, data: np.ndarray, window: tuple[slice, slice]) -> np.ndarray:
        """A window of a frame, as if all pixels had the camera's offset and gain."""
        if self.maps is None:
            return data
        offset, _, gain = self.maps[:, *window]
        return (data - offset) * (np.float32(self.gain) / gain) + np.float32(self.offset)

    def extra_variance(self, window: tuple[slice, slice]) -> np.ndarray | None:
        """The variance of evened pixels beyond `read`², if it is known."""
        if self.maps is None:
            return None
        _, variance, gain = self.maps[:, *window]
        return np.fmax(variance * np.square(self.gain / gain) - np.float32(self.read**2), 0)

    def counts(self, frame: np.ndarray) -> np.ndarray:
        """Values whose variance equals their mean."""
        return np.maximum((frame - self._zero) / self.unit, 0, dtype=np.float32)

    def signal(self, counts: np.ndarray) -> np.ndarray:
        """The reverse of `counts`."""
        return counts * self.unit + self._zero

    def photons(self, counts: np.ndarray) -> np.ndarray:
        return (self.signal(counts) - self.offset) / self.gain

    @property
    def _zero(self) -> float:
        return self.offset - self.read**2 / self.unit

    @classmethod
    def mapped(cls, maps: np.ndarray, excess: float | None) -> Camera:
        """From the offset, the variance in the dark and the gain of each pixel."""
        offset, variance, gain = np.nanmedian(maps, axis=(1, 2)).tolist()
        return cls(offset, gain, excess or 1.0, variance**0.5, maps=maps)

    @classmethod
    def measure(
        cls,
        found: NoiseLevel,
        frames: Sequence[np.ndarray],
        offset: float | None,
        gain: float | None,
        excess: float | None,
    ) -> Camera:
        """What is not given comes from the line of variance against brightness.

        The line has one slope and one zero. So without the gain, the gain includes any excess; and
        without the offset, the offset lies lower by what the read noise adds.
        """
        values = np.concatenate([frame[np.isfinite(frame)] for frame in frames] + [[]])
        values = values if values.size else np.zeros(1)
        level = float(np.quantile(values, 0.3))
        floor = _QUIETEST * (float(values.std()) or abs(level) or 1.0)
        variance = max(float(found.variance(level)), floor**2)
        slope = found.gain
        if not slope and offset is not None and level - offset > variance**0.5:
            slope = variance / (level - offset)
        known = bool(gain or slope)
        if gain is None:
            excess = excess or 1.0
            gain = (slope or (variance / _USUAL_BACKGROUND) ** 0.5) / excess
        elif excess is None:
            excess = slope / gain if slope > _PLAINLY_MORE * gain else 1.0
        zero = level - variance / (excess * gain)
        if offset is None:
            offset = max(zero, min(level, 0.0)) if known else level
        read = (max(offset - zero, 0) * excess * gain) ** 0.5
        return cls(offset, gain, excess, read, known)

    def __str__(self) -> str:
        excess = f", excess noise {self.excess:.2g}" if self.excess != 1 else ""
        return f"offset {self.offset:.4g}, gain {self.gain:.3g}{excess}"


def noise_around(tiles: Sequence[np.ndarray], fits: Sequence[np.ndarray]) -> NoiseLevel | None:
    """The line of variance against brightness, from tiles and the same tiles without their noise.

    Only the finest detail of the residual counts, which an error of the fit hardly reaches. Each
    pixel weighs by its own variance, so a few bright spots are enough. None if there is no noise.
    """
    finest = _line(tiles, fits, 3)
    return finest if finest and finest.gain else _line(tiles, fits, 2)


def _line(tiles: Sequence[np.ndarray], fits: Sequence[np.ndarray], order: int) -> NoiseLevel | None:
    """From differences of that order. A higher one is less misled by the fit, but noisier."""
    shares = special.comb(order, np.arange(order + 1)) ** 2
    means, powers = [np.zeros(0)], [np.zeros(0)]
    for tile, fit in zip(tiles, fits, strict=True):
        detail, mean = (tile - fit).astype(float), fit.astype(float)
        for _ in range(2):
            detail, n = np.diff(detail, order, axis=0).T / shares.sum() ** 0.5, len(mean) - order
            shifted = [mean[k : k + max(n, 0)].T for k in range(order + 1)]
            mean = np.tensordot(shares / shares.sum(), shifted, 1)
        kept = np.isfinite(detail) & (detail != 0)
        means.append(mean[kept])
        powers.append(detail[kept] ** 2)
    mean, power = np.concatenate(means), np.concatenate(powers)
    if mean.size < 50:
        return None
    level, variance = float(np.quantile(mean, 0.1)), float(np.median(power)) / 0.455
    # Above the noise by far, spots are where a wrong shape would pass for noise.
    above, slope = mean - level, 0.0
    # Most pixels are background, and are alike. One in a few of those stands for the others.
    step = mean.size // _ENOUGH + 1
    plain = above < max(float(np.quantile(above, 0.9)), 0)
    kept = ~plain | (np.arange(mean.size) % step == 0)
    above, power, times = above[kept], power[kept], np.where(plain[kept], step, 1)
    for _ in range(10):
        expected = np.maximum(variance + slope * above, variance / 4)
        weights = times / expected**2 / (1 + (above**2 / expected / _BRIGHTEST) ** 2)
        clipped = np.minimum(power, _CLIP * expected) / _CLIPPED_MEAN
        total, first, second = (weights @ above**k for k in range(3))
        spread = second - first**2 / total + 1e-300
        slope = max(float((weights * (above - first / total)) @ clipped / spread), 0.0)
        variance = max(float((weights @ clipped - slope * first) / total), variance / 3)
    if slope < 4 * (_WINDOWS[order] * 2 / spread) ** 0.5 or slope * above.max() < 0.3 * variance:
        return NoiseLevel((variance + slope * float(np.median(above))) ** 0.5)
    return NoiseLevel(0.0, slope, level - variance / slope)
