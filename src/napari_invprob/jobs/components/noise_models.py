"""The noise models that a recipe can name. Whatever they are not told, they measure."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from napari_invprob.costs import AbsoluteDeviation, Cauchy, Huber
from napari_invprob.costs.data_term import DataTerm
from napari_invprob.estimation.noise import NoiseCurve, NoiseLevel
from napari_invprob.settings import Choice, setting


def _offset(default: float | None) -> Any:
    help = "The camera's signal in the dark. A non-negative result does not go below it."
    return setting(default, "Offset", help, unit="ADU", blank="measured", advanced=True)


class NoiseModel(Choice):
    noun = "noise model"
    options: ClassVar[dict[str, type[NoiseModel]]] = {}

    robust: ClassVar[tuple[Callable[..., DataTerm], float] | None] = None
    """A data term in place of least squares, and its scale in deviations of the noise."""

    @property
    def is_set(self) -> bool:
        """Whether its strength is given, and not measured."""
        return False

    @abstractmethod
    def level(self, curve: NoiseCurve, floor: NoiseLevel, excess: float) -> NoiseLevel:
        """The noise. A measured variance is multiplied by `excess`; `floor` gives the least
        deviation and the least gain that it may come to."""


class AutoNoise(NoiseModel):
    """Poisson if the noise grows with brightness and Gaussian if not, measured from the image."""

    name = "auto"
    label = "Automatic"

    offset: float | None = _offset(None)

    def level(self, curve: NoiseCurve, floor: NoiseLevel, excess: float) -> NoiseLevel:
        found = curve.best().scaled(excess)
        if found.gain <= floor.gain:
            return GaussianNoise(offset=self.offset or 0.0).level(curve, floor, excess)
        if self.offset is None:
            return found
        return NoiseLevel(float(found.variance(self.offset)) ** 0.5, found.gain, self.offset)


class GaussianNoise(NoiseModel):
    """Noise of the same strength everywhere: a least-squares fit."""

    name = "gaussian"
    label = "Gaussian"

    sigma: float | None = setting(
        None, "σ", "Deviation of the noise.", unit="ADU", blank="measured", advanced=True, gt=0
    )
    offset: float = _offset(0.0)

    @property
    def is_set(self) -> bool:
        return self.sigma is not None

    def level(self, curve: NoiseCurve, floor: NoiseLevel, excess: float) -> NoiseLevel:
        sigma = self.sigma or max(curve.gaussian().scaled(excess).read, floor.read)
        return NoiseLevel(sigma, offset=self.offset)


class PoissonNoise(NoiseModel):
    """Photon noise, which grows with brightness: a Kullback-Leibler fit."""

    name = "poisson"
    label = "Poisson"

    gain: float | None = setting(
        None,
        "Gain",
        "The camera's signal for one photon.",
        unit="ADU/photon",
        blank="measured",
        advanced=True,
        gt=0,
    )
    offset: float = _offset(0.0)
    read_noise: float = setting(
        0.0, "Read noise", "Deviation of the signal in the dark.", unit="ADU", advanced=True, ge=0
    )

    @property
    def is_set(self) -> bool:
        return self.gain is not None

    def level(self, curve: NoiseCurve, floor: NoiseLevel, excess: float) -> NoiseLevel:
        gain = self.gain or max(excess * curve.gain(self.offset, self.read_noise), floor.gain)
        return NoiseLevel(self.read_noise, gain, self.offset)


class HuberNoise(GaussianNoise):
    """Gaussian noise with some gross errors, whose pull is capped."""

    name = "huber"
    label = "Outliers: Huber"
    robust = Huber, 1.345


class CauchyNoise(GaussianNoise):
    """Gaussian noise with hot pixels or cosmic rays, which are all but ignored. Slower."""

    name = "cauchy"
    label = "Outliers: Cauchy"
    robust = Cauchy, 2.385


class LaplaceNoise(GaussianNoise):
    """Mostly gross errors: an ℓ1 fit."""

    name = "l1"
    label = "Outliers: ℓ1"
    robust = AbsoluteDeviation, 1.0


NoiseModel.register(AutoNoise, GaussianNoise, PoissonNoise, HuberNoise, CauchyNoise, LaplaceNoise)
