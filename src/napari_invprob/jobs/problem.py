"""One image's objective, from the pieces that a recipe names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_invprob.analysis.noise import NoiseCurve, NoiseLevel
from napari_invprob.costs import Cost, KullbackLeibler, LeastSquares
from napari_invprob.errors import warn
from napari_invprob.jobs.base import ForwardModel
from napari_invprob.jobs.constraints import Constraint, Positive
from napari_invprob.jobs.noise_models import NoiseModel
from napari_invprob.jobs.regularizers import Regularizer, Scales

_QUIETEST = 1e-3  # Of the contrast. No model of an instrument is more exact than this.


@dataclass(frozen=True)
class Channel:
    """What all the images of one channel share."""

    model: ForwardModel
    noise: NoiseLevel
    scales: Scales
    white: bool = True
    """Whether the noise looks independent from pixel to pixel."""

    @classmethod
    def measure(
        cls, model: ForwardModel, noise_model: NoiseModel, images: Sequence[np.ndarray]
    ) -> Channel:
        """From a few images or parts of images, in which NaN marks unmeasured pixels."""
        values = np.concatenate([image[np.isfinite(image)] for image in images])
        values = values.astype(float) if values.size else np.zeros(1)
        size = float(np.mean(abs(values))) or 1.0
        contrast = max(float(values.std()), 1e-3 * size)
        quietest = _QUIETEST * contrast
        floor = NoiseLevel(quietest, gain=quietest**2 / size)
        curve, excess = NoiseCurve(images), model.noise_excess(images)
        noise = noise_model.level(curve, floor, excess)
        deviation = max(float(np.mean(noise.variance(values))) ** 0.5, quietest)
        brightness = max(float(np.mean(abs(values - noise.offset))), deviation)
        channel = cls(model, noise, Scales(deviation, contrast, brightness), white=excess <= 2)
        if not channel.white and channel.noisy:
            warn(
                "The image has finer detail than the PSF lets through: the PSF is too wide, or the"
                " noise is correlated. That detail is treated as noise. Check the optics and the"
                " pixel size."
            )
        return channel

    @property
    def noisy(self) -> bool:
        """Whether noise, more than any error of the model, limits the result."""
        return self.scales.noise > 10 * _QUIETEST * self.scales.contrast

    def first_guess(self, regularizer: Regularizer) -> float:
        """A λ that balances the pull of the noise through the data term. The search refines it."""
        pull = self.scales.noise * self.model.noise_gain
        if self.noise.gain:
            pull *= self.noise.gain / self.scales.noise**2
        ratio = self.scales.noise / self.scales.contrast
        return 2.75 * pull * ratio**0.6 * regularizer.unit(self.scales)


class Problem:
    """D(Hx, y) + λ R(x) under a constraint, for an unknown x that is the image less the offset.

    `data` is float32, and NaN where unmeasured.
    """

    def __init__(
        self, data: np.ndarray, channel: Channel, regularizer: Regularizer, constraint: Constraint
    ) -> None:
        self.data, self.channel, self.noise = data, channel, channel.noise
        self.regularizer, self.constraint = regularizer, constraint
        self.model = channel.model.for_region(data.shape)
        self.measured = np.isfinite(data)
        self.unmeasured = data.size - int(np.count_nonzero(self.measured))
        # Counts plus read² / gain have the variance of photon noise and read noise together.
        self.background = self.noise.read**2 / self.noise.gain if self.noise.gain else 0.0

    def with_data(self, data: np.ndarray) -> Problem:
        other = Problem(data, self.channel, self.regularizer, self.constraint)
        other.model, other.prior = self.model, self.prior
        return other

    @cached_property
    def signal(self) -> np.ndarray:
        """The data less the offset, with each unmeasured pixel set to the nearest measured one."""
        signal = self.data - self.noise.offset if self.noise.offset else self.data
        if self.unmeasured == signal.size:
            return np.zeros_like(signal)
        if self.unmeasured:
            nearest = ndimage.distance_transform_edt(~self.measured, None, False, True)
            return signal[tuple(nearest)]
        return signal

    @property
    def clipped(self) -> int:
        """How many pixels are too low to be photon counts, and so are taken as none."""
        if not self.noise.gain:
            return 0
        return int(np.count_nonzero(self.data < self.noise.offset - self.background))

    @property
    def cut_off(self) -> bool:
        """Whether more of the data lie below a non-negativity constraint than noise explains."""
        if self.noise.gain or not isinstance(self.constraint, Positive):
            return False
        return bool(np.mean(self.signal < -4 * self.noise.read) > 0.02)

    @cached_property
    def fit(self) -> Cost:
        weights = self.measured if self.unmeasured else None
        if not self.noise.gain:
            return LeastSquares(self.signal, weights) @ self.model.operator
        counts = np.maximum(self.signal + self.background, 0)
        return KullbackLeibler(counts, self.background, weights) @ self.model.operator

    @cached_property
    def prior(self) -> Cost:
        shape = self.model.unknown_shape
        return self.regularizer.cost(shape, self.model.spacing, self.channel.scales)

    def objective(self, lam: float) -> Cost:
        return self.fit + lam * self.prior + self.constraint.cost(self.noise.offset)

    def start(self, image: np.ndarray | None = None) -> np.ndarray:
        """A first estimate, from the data or from an earlier result."""
        return self.model.start(self.signal if image is None else image - self.noise.offset)

    def image(self, x: np.ndarray) -> np.ndarray:
        return self.model.image(x) + np.float32(self.noise.offset)

    def prediction(self, x: np.ndarray) -> np.ndarray:
        """The data that `x` would give without noise."""
        return self.model.operator(x) + np.float32(self.noise.offset)

    def residual(self, prediction: np.ndarray) -> np.ndarray:
        """The data less the prediction, in units of the noise."""
        # Under a tenth of a photon, one count would pass for a gross misfit.
        variance = np.maximum(self.noise.variance(prediction), 0.1 * self.noise.gain**2)
        return (self.data - prediction) / np.sqrt(variance, dtype=np.float32)
