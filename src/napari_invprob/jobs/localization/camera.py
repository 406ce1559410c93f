"""The camera: from its signal to photons, and to counts that have Poisson statistics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_invprob.estimation.noise import QUIETEST, NoiseLevel

_USUAL_BACKGROUND = 25  # Photons, if nothing tells. Taking noise as uniform would split spots.
_PLAINLY_MORE = 1.4  # Times the variance that the gain explains, before it is put down to excess.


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
        floor = QUIETEST * (float(values.std()) or abs(level) or 1.0)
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
