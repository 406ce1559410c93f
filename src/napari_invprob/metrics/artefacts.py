"""What a deconvolution has drawn that its data do not hold: amplified noise, a maze, or a moat.

Each measure compares the result with the data, and needs neither a truth nor the PSF. All are taken
within the planes. The limits lie above what the sound results of the gate show.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_invprob.estimation.spectra import radii, ring_means, spectrum

_FLATTEST = 0.2  # Of the pixels.
_RINGS = 24
_SMALLEST = 48  # Pixels along a side.


class Artefacts(NamedTuple):
    amplified: float = 0.0
    """The fine detail of the result over that of the data, in power, where those are only noise."""
    maze: float = 0.0
    """The factor by which the result's spectrum rises with the frequency, if the data's does not.
    A specimen's falls, or for single points stays level."""
    moat: float = 0.0
    """The share of the pixels that are lit in the data, and sunk below the result's background."""

    @property
    def drawn(self) -> str:
        """What is plain to see, in words; or nothing."""
        return "dark moats" if self.moat > 0.005 else "a maze" if self.maze > 2.5 else ""


def artefacts(data: np.ndarray, result: np.ndarray, variance: np.ndarray) -> Artefacts:
    """Both are less the camera's offset, and `variance` is that of the noise in each pixel."""
    if min(data.shape[-2:]) < _SMALLEST:
        return Artefacts()
    smooth, wide = _blurred(data, 1.5), _blurred(data, 4)
    activity = _blurred((smooth - wide) ** 2, 4) / np.maximum(_blurred(variance, 4), 1e-30)
    flat = activity <= np.quantile(activity, _FLATTEST)
    before, after = (np.sum((one - _blurred(one, 1.5))[flat] ** 2) for one in (data, result))
    amplified = after / before if 0 < before < 2 * variance[flat].sum() else 0.0
    # The background is that of the darkest flat areas. It has to stand clear of the offset.
    dark = flat & (wide <= np.quantile(wide[flat], 0.3))
    background, spread = float(np.median(result[dark])), float(_blurred(result, 1)[dark].std())
    lit = smooth > np.median(data[dark]) + 3 * np.sqrt(np.median(variance[dark]))
    sunk = _blurred(result, 1) < min(background / 2, background - 4 * spread)
    maze = _rise(result) if _rise(data) < 1.5 else 0.0  # A periodic specimen shows in both.
    return Artefacts(float(amplified), maze, float(np.mean(lit & sunk)))


def _blurred(image: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, sigma, axes=(-2, -1), truncate=3)


def _rise(image: np.ndarray) -> float:
    """The most by which the power in a ring exceeds that in a ring within it."""
    power = sum(abs(spectrum(plane, 0.5)) ** 2 for plane in image.reshape(-1, *image.shape[-2:]))
    rings = np.minimum(radii(image.shape[-2:]) * 2 * _RINGS, _RINGS).astype(int)
    means = ring_means(rings, np.asarray(power))[1] + 1e-30
    return float(np.max(means / np.minimum.accumulate(means)))
