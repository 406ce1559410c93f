"""Noise to put on simulated measurements."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.settings import Choice, setting


class Recording(NamedTuple):
    """Noisy data, whose mean is `scale` times the clean signal plus `offset`."""

    data: np.ndarray
    scale: float = 1.0
    offset: float = 0.0


class NoiseSource(Choice):
    noun = "simulated noise"
    options: ClassVar[dict[str, type[NoiseSource]]] = {}

    @abstractmethod
    def record(self, clean: np.ndarray, rng: np.random.Generator) -> Recording: ...


class GaussianSource(NoiseSource):
    """White noise of the same strength everywhere."""

    name = "gaussian"
    label = "Gaussian"

    snr: float = setting(20.0, "SNR", "20 log₁₀(‖signal‖ / ‖noise‖).", unit="dB", ge=-40, le=100)

    def _variance(self, clean: np.ndarray) -> float:
        return float(np.mean(abs(clean) ** 2, dtype=float)) * 10 ** (-self.snr / 10)

    def record(self, clean: np.ndarray, rng: np.random.Generator) -> Recording:
        noise = rng.standard_normal(clean.shape)
        if np.iscomplexobj(clean):
            noise = (noise + 1j * rng.standard_normal(clean.shape)) / 2**0.5
        return Recording(clean + self._variance(clean) ** 0.5 * noise)


class PoissonSource(GaussianSource):
    """Photon counts, as many as the SNR takes."""

    name = "poisson"
    label = "Poisson"

    def record(self, clean: np.ndarray, rng: np.random.Generator) -> Recording:
        light = _light(clean)
        scale = float(light.mean()) / self._variance(light)
        return Recording(rng.poisson(scale * light), scale)


class CameraSource(NoiseSource):
    """Photon counts through a camera: gain, offset, read noise and rounding."""

    name = "camera"
    label = "Camera"

    photons: float = setting(
        200.0, "Peak", "Mean count in the brightest pixel.", unit="photons", gt=0, le=1e12
    )
    gain: float = setting(2.0, "Gain", "Signal for one photon.", unit="ADU/photon", gt=0)
    offset: float = setting(100.0, "Offset", "Signal in the dark.", unit="ADU")
    read_noise: float = setting(2.0, "Read noise", "Deviation in the dark.", unit="ADU", ge=0)

    def record(self, clean: np.ndarray, rng: np.random.Generator) -> Recording:
        light = _light(clean)
        scale = self.photons / float(light.max())
        signal = self.gain * rng.poisson(scale * light) + self.offset
        data = np.round(signal + self.read_noise * rng.standard_normal(clean.shape))
        return Recording(data, self.gain * scale, self.offset)


class NoSource(NoiseSource):
    """The measurements as they are."""

    name = "none"
    label = "None"

    def record(self, clean: np.ndarray, rng: np.random.Generator) -> Recording:
        return Recording(clean)


def _light(clean: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(clean) or not clean.max() > 0 or clean.min() < -1e-3 * clean.max():
        raise InputError("Photon noise needs an image that is positive. Use Gaussian noise.")
    return np.maximum(clean, 0, dtype=float)


NoiseSource.register(GaussianSource, PoissonSource, CameraSource, NoSource)
