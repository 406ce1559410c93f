"""What is measured of a channel's images: their noise, their scales and a first guess at λ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_invprob.costs.data_term import DataTerm
from napari_invprob.errors import Finding, report
from napari_invprob.estimation.correlation import Colour, dark_parts, is_smoothed
from napari_invprob.estimation.filling import faded
from napari_invprob.estimation.noise import NoiseCurve, NoiseLevel
from napari_invprob.jobs.components.noise_models import AutoNoise, NoiseModel
from napari_invprob.jobs.components.regularizers import Regularizer, Scales
from napari_invprob.jobs.imaging.models import SureModel

_QUIETEST = 1e-3  # Of the contrast. No model of an instrument is more exact than this.
_CORRELATED = Finding(
    "correlated-noise",
    "The noise is correlated between pixels, as after interpolation or smoothing. λ allows for"
    " that.",
    "Raw data give a sharper result.",
    "note",
)
_EXCESS_DETAIL = Finding(
    "excess-detail",
    "The image has finer detail than the PSF lets through: the PSF is too wide. That detail is"
    " treated as noise.",
    "Check the optics and the pixel size.",
)


@dataclass(frozen=True)
class Channel:
    """What all the images of one channel share."""

    noise: NoiseLevel
    scales: Scales
    lam: float = 1.0
    """For total variation, it balances the pull of the noise through the data term."""
    white: bool = True
    """Whether the noise looks independent from pixel to pixel."""
    robust: tuple[Callable[..., DataTerm], float] | None = None
    """That of the noise model."""
    clipped: float = 0.0
    """The deviation of the noise at zero, if it was cut off there."""
    colour: Colour = Colour()  # noqa: RUF009
    misjudged: float = 1.0
    """The deviation of the noise that was set, over the one that the images show."""

    @classmethod
    def measure(
        cls,
        model: SureModel,
        noise_model: NoiseModel,
        images: Sequence[np.ndarray],
        clipped: float = 0.0,
    ) -> Channel:
        """From a few images or parts of images, in which NaN marks unmeasured pixels. If the noise
        was `clipped`, it has been made whole in them."""
        values = np.concatenate([image[np.isfinite(image)] for image in images])
        values = values.astype(float) if values.size else np.zeros(1)
        size = float(np.mean(abs(values))) or 1.0
        contrast = max(float(values.std()), 1e-3 * size)
        quietest = _QUIETEST * contrast
        floor = NoiseLevel(quietest, gain=quietest**2 / size)
        curve = NoiseCurve(images)
        colour = model.noise_colour([faded(image) for image in images])
        noise = noise_model.level(curve, floor, colour.excess)
        background = curve.background(colour.coarse)
        if noise_model == AutoNoise() and background is not None:
            noise = noise.lowered(background)
            if not clipped:
                report(_below_zero(noise.offset))
        scales = _scales(noise, values)
        lam = model.noise_gain * _balance(noise, scales)
        misjudged = 1.0
        if curve.measurable and (seen := colour.excess * curve.variance.mean()) > quietest**2:
            misjudged = float(noise.variance(curve.mean).mean() / seen) ** 0.5
        channel = cls(noise, scales, lam, colour.excess <= 2, None, clipped, misjudged=misjudged)
        if channel.white:
            return channel
        in_the_dark = model.noise_colour([dark_parts(image) for image in images]).excess
        correlated = in_the_dark > colour.excess**0.6 or is_smoothed(images)
        if channel.noisy:
            report(_CORRELATED if correlated else _EXCESS_DETAIL)
        return replace(channel, colour=colour) if correlated else channel

    def at(self, values: np.ndarray) -> Channel:
        """For one image of a series that bleaches or brightens, from some of its values."""
        if not values.size:
            return self
        scales = _scales(self.noise, values)
        lam = self.lam * _balance(self.noise, scales) / _balance(self.noise, self.scales)
        return replace(self, scales=scales, lam=lam)

    @property
    def noisy(self) -> bool:
        """Whether noise, more than any error of the model, limits the result."""
        return self.scales.noise > 10 * _QUIETEST * self.scales.contrast

    def first_guess(self, regularizer: Regularizer) -> float:
        """The search refines it."""
        return self.lam * regularizer.unit(self.scales)


def _below_zero(level: float) -> Finding:
    return Finding(
        "negative-background",
        "The background is negative, as when too much was subtracted. The result goes down to"
        f" {level:.3g}.",
        "To cut it off at zero, pass --offset 0. To leave it free, use the constraint 'none'.",
        settings=("noise.offset",),
    )


def _scales(noise: NoiseLevel, values: np.ndarray) -> Scales:
    contrast = max(float(values.std()), 1e-3 * (float(np.mean(abs(values))) or 1.0))
    deviation = max(float(np.mean(noise.variance(values))) ** 0.5, _QUIETEST * contrast)
    return Scales(deviation, contrast, max(float(np.mean(abs(values - noise.offset))), deviation))


def _balance(noise: NoiseLevel, scales: Scales) -> float:
    """The λ of total variation, for a model that passes noise as it is."""
    pull = noise.gain / scales.noise if noise.gain else scales.noise
    return 2.75 * pull * (scales.noise / scales.contrast) ** 0.6
