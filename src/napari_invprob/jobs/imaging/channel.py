"""What is measured of a channel's images: their noise, their scales and a first guess at λ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_invprob.costs.data_term import DataTerm
from napari_invprob.errors import Finding, report
from napari_invprob.estimation.noise import (
    QUIETEST,
    NoiseLevel,
    is_only_noise,
    quantum,
    with_true_offset,
)
from napari_invprob.estimation.noise_spectrum import NoiseSpectrum, measure_noise
from napari_invprob.jobs.components.noise_models import AutoNoise, NoiseModel
from napari_invprob.jobs.components.regularizers import Regularizer, Scales
from napari_invprob.jobs.imaging.models import SureModel

_FEWEST = 2000  # Pixels. Fewer do not tell the noise well enough to call an image empty.
_CORRELATED = Finding(
    "correlated-noise",
    "The noise is correlated between pixels, as from a scanner, a colour camera or interpolation."
    " Its spectrum was measured, and is allowed for.",
    "If the image was resampled or smoothed, the raw data give a sharper result. If it was not,"
    " check that the PSF is not far too wide.",
    "note",
)


@dataclass(frozen=True)
class Channel:
    """What all the images of one channel share."""

    noise: NoiseLevel
    scales: Scales
    lam: float = 1.0
    """For total variation, it balances the pull of the noise through the data term."""
    robust: tuple[Callable[..., DataTerm], float] | None = None
    """That of the noise model."""
    clipped: float = 0.0
    """The deviation of the noise at zero, if it was cut off there."""
    spectrum: NoiseSpectrum = NoiseSpectrum()  # noqa: RUF009
    """The spectrum of the noise. `noise` is its power at low frequencies."""
    misjudged: float = 1.0
    """The deviation of the noise that was set, over the one that the images show."""
    automatic: bool = False
    """Whether the noise model was left to the data. One that is named gets its own objective, with
    no whitening of the data and no restoring of the light."""
    empty: bool = False
    """Whether the parts that were looked at hold nothing but noise."""
    rounded: bool = False
    """Whether the noise of the dark areas is mostly that of rounding to whole numbers."""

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
        quietest = QUIETEST * contrast
        floor = NoiseLevel(quietest, gain=quietest**2 / size)
        curve, spectrum = measure_noise(images, model.kernel)
        noise = noise_model.level(curve, floor, spectrum.excess)
        if noise_model == AutoNoise():
            if (background := curve.background(spectrum.excess)) is not None:
                noise = noise.lowered(background)
                if not clipped:
                    report(_below_zero(noise.offset))
            elif spectrum.white and not clipped:
                noise = with_true_offset(noise, images)
        scales = _scales(noise, values)
        lam = model.noise_gain * _balance(noise, scales)
        misjudged = 1.0
        if curve.measurable and (seen := spectrum.excess * curve.variance.mean()) > quietest**2:
            misjudged = float(noise.variance(curve.mean).mean() / seen) ** 0.5
        automatic = isinstance(noise_model, AutoNoise)
        empty = automatic and values.size >= _FEWEST and curve.measurable
        empty = empty and all(is_only_noise(image, noise) for image in images)
        step, dark = quantum(values[::7]) or 0, float(np.quantile(values, 0.2))
        rounded = bool(max(noise.gain * step, float(noise.variance(dark))) < step**2 / 2)
        channel = cls(
            noise, scales, lam, None, clipped, spectrum, misjudged, automatic, empty, rounded
        )
        if channel.noisy and not spectrum.white:
            report(_CORRELATED)
        return channel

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
        return self.scales.noise > 10 * QUIETEST * self.scales.contrast

    def first_guess(self, regularizer: Regularizer) -> float:
        """The search refines it."""
        return 1.0 if regularizer.trained else self.lam * regularizer.unit(self.scales)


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
    deviation = max(float(np.mean(noise.variance(values))) ** 0.5, QUIETEST * contrast)
    return Scales(deviation, contrast, max(float(np.mean(abs(values - noise.offset))), deviation))


def _balance(noise: NoiseLevel, scales: Scales) -> float:
    """The λ of total variation, for a model that passes noise as it is."""
    pull = noise.gain / scales.noise if noise.gain else scales.noise
    return 2.75 * pull * (scales.noise / scales.contrast) ** 0.6
