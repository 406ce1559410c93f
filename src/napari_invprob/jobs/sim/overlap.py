"""What the frames of one direction share with the wide-field image, where their spectra overlap.

Stripes of frequency k put a copy of the sample's spectrum, shifted by k, into each frame. Its
correlation with the wide-field spectrum peaks at k, and has the stripes' phase there (Gustafsson
et al., "Three-dimensional resolution doubling in wide-field fluorescence microscopy by structured
illumination").
"""

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_invprob.estimation.spectra import taper
from napari_invprob.jobs.sim.stripes import PASSED, cutoff, transfer

_HAZE = 0.12  # Of the cutoff. Lower frequencies hold the camera's offset and out-of-focus light.
_COARSEST, _FINEST = 0.25, 1.6  # The stripes that are looked for, in units of the cutoff.
_TILES = 5  # Along each side. Their scatter gives the error of an estimate.


class Overlap:
    """Correlates frames of one shape. `kernel` is the PSF on a grid of half pixels."""

    def __init__(self, shape: tuple[int, ...], kernel: np.ndarray) -> None:
        self.shape, self.kernel = shape, kernel
        self.fy, self.fx = map(np.fft.fftfreq, shape)
        self.radius = np.hypot.outer(self.fy, self.fx)
        self.otf = transfer(kernel, self.fy, self.fx)
        self.cutoff = cutoff(kernel)
        self.window = taper(shape, 0.3)

    def tapered(self, images: np.ndarray) -> np.ndarray:
        mean = np.sum(images * self.window, (-2, -1), keepdims=True) / self.window.sum()
        return (images - mean) * self.window

    def _clear(self, radius: np.ndarray) -> np.ndarray:
        return (1 - np.exp(-((radius / (_HAZE * self.cutoff)) ** 4))).astype(np.float32)

    def _whitened(self, images: np.ndarray) -> np.ndarray:
        """Their spectra, flat within the pass band and centred on a grid twice as wide."""
        spectra = scipy.fft.fft2(self.tapered(images))
        gain = abs(self.otf) ** 0.5 * (abs(self.otf) > PASSED) * self._clear(self.radius)
        spectra *= gain * _local_power(spectra) ** -0.5
        pads = [(0, 0)] + [(n - n // 2, n // 2) for n in self.shape]
        return np.pad(np.fft.fftshift(spectra, (1, 2)), pads)

    def peaks(self, changes: np.ndarray, wide: np.ndarray) -> np.ndarray:
        """How strongly the `changes` between frames repeat the `wide` field at each shift, over
        what is usual at that distance. Shifts run from −1 to 1 cycle per pixel, with 0 in the
        middle."""
        moving, still = self._whitened(changes), self._whitened(wide[None])

        def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            product = scipy.fft.ifft2(a) * scipy.fft.ifft2(b).conj()
            return np.fft.fftshift(scipy.fft.fft2(product), (-2, -1))

        chance = correlation(np.sum(abs(moving) ** 2, axis=0), abs(still[0]) ** 2).real
        score = np.sum(abs(correlation(moving, still)) ** 2, axis=0)
        score /= np.maximum(chance, 1e-3 * chance.max() or 1.0)
        radius = np.hypot.outer(*(np.arange(-n, n) / n for n in self.shape)) / self.cutoff
        rings = np.minimum(radius / 0.15, _FINEST / 0.15 + 1).astype(int)
        usual = np.array([np.median(score[rings == ring]) for ring in range(rings.max() + 1)])
        score /= np.interp(radius / 0.15 - 0.5, np.arange(usual.size), usual) + 1e-30
        return score * ((radius > _COARSEST) & (radius < _FINEST))

    def products(
        self, images: np.ndarray, wide: np.ndarray, wave: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Maps whose sums, the first over the second, give the complex amplitude with which each
        image holds the `wide` field shifted by `wave`. Frequencies weigh by their coherence."""
        y, x = (
            np.exp(2j * np.pi * f * np.arange(n)) for f, n in zip(wave, self.shape, strict=True)
        )
        wide = self.tapered(wide)
        power = abs(scipy.fft.fft2(wide)) ** 2
        noise = np.median(power[self.radius >= np.quantile(self.radius, 0.95)]) / np.log(2)
        shifted = scipy.fft.fft2(wide * np.outer(y, x).astype(np.complex64))
        fy, fx = self.fy - wave[0], self.fx - wave[1]
        source = transfer(self.kernel, fy, fx)
        seen = (abs(source) > 2 * PASSED) & np.outer(abs(fy) < 0.5, abs(fx) < 0.5)
        ratio = np.divide(self.otf, source, out=np.zeros_like(source), where=seen)
        spectra, local = scipy.fft.fft2(self.tapered(images)), _local_power(shifted[None], 15)
        weights = np.maximum(1 - 1.3 * noise / local, 0) * self._clear(np.hypot.outer(fy, fx))
        weights *= self._clear(self.radius) / _local_power(spectra)
        root = np.sqrt(weights / (weights.max() or 1.0), dtype=np.float32)
        template = scipy.fft.ifft2(root * ratio * shifted, norm="ortho")
        energy = abs(template) ** 2
        # The template's own noise is no part of what the images hold.
        energy *= max(1 - noise * np.sum(abs(root * ratio) ** 2) / (energy.sum() or 1.0), 0.1)
        return scipy.fft.ifft2(root * spectra, norm="ortho") * template.conj(), energy


def ratios(products: np.ndarray, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each product over that of the energy; and, along a first axis, what each tile
    adds to its error."""
    for axis in (-2, -1):
        starts = np.unique(np.arange(_TILES) * energy.shape[axis] // _TILES)
        products, energy = (np.add.reduceat(a, starts, axis) for a in (products, energy))
    products, energy = products.reshape(len(products), -1).T, energy.reshape(-1, 1).astype(float)
    total = energy.sum() or 1.0
    values = products.sum(axis=0) / total
    return values, (products - values * energy) / np.maximum(total - energy, 0.1 * total)


def _local_power(spectra: np.ndarray, width: int = 7) -> np.ndarray:
    power = np.mean(abs(spectra) ** 2, axis=0, dtype=float)
    power = ndimage.uniform_filter(power, width, mode="wrap")
    return np.maximum(power, 1e-12 * power.max() or 1.0).astype(np.float32)
