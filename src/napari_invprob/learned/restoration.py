"""One image of any size and sampling, through the trained stages."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import scipy.fft
from safetensors.numpy import load_file
from scipy import ndimage, special

from napari_invprob.arrays import Array, Shape, binned, like, to_numpy
from napari_invprob.errors import InputError
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.noise_spectrum import NoiseSpectrum
from napari_invprob.learned.network import STRIDE, Network
from napari_invprob.learned.stages import Estimate, Exposure, Grid, estimates
from napari_invprob.psf.gaussian import FWHM_PER_SIGMA
from napari_invprob.psf.widths import widths

# The limits of what training/ draws.
_WIDEST, _USUAL = 7.0, 4.0  # The PSF's FWHM, in pixels.
_DEEPEST = 1 / 30  # The noise's power, over that at zero frequency.
_BRIGHTEST = 20  # The darkest part of an image, in deviations of its noise.
_MARGINS = {2: (0, 32, 32), 3: (16, 16, 16)}
# On the variance of correlated noise. The specimen hides its lowest frequencies, so what is
# measured there is a lower bound. The pairs with such noise gain 0.4 to 0.7 dB by it.
_UNSURE = 1.6
_IN_BAND = 0.37  # Of the network's error, in a detail's band. benchmarks/learned.py sets it.
_VISIBLE = 0.06  # The contrast from which a detail is seen.
# A stack of twice the PSF's length lost 0.8 dB. benchmarks/learned.py has those of over 20 planes.
_THINNEST, _ENOUGH = 3, 20
_SECTIONED = 0.5  # Of a PSF's light in its plane of focus: what a plane far from it may hold.


def check_psf(kernel: np.ndarray, depth: int) -> None:
    """Refuse a volume of `depth` planes if light from far planes is undimmed, or if it is thin."""
    if kernel.ndim < 3 or len(kernel) < 3:
        return
    planes, away = kernel.sum(axis=(1, 2)), math.ceil(1.5 * widths(kernel)[0])
    far = planes[abs(np.arange(len(planes)) - planes.argmax()) >= away]
    if far.size and far.max() > _SECTIONED * planes.max():
        raise InputError(
            "The regularizer 'learned' is not for wide-field stacks, nor for a wide-open pinhole."
            " Light from far planes fills them, and it does not beat the default there. Use"
            " --regularizer auto."
        )
    if depth < (least := min(math.ceil(_THINNEST * widths(kernel)[0]), _ENOUGH)):
        raise InputError(
            f"With this PSF the regularizer 'learned' needs {least} planes, and the stack has"
            f" {depth}. In so thin a stack it loses to the default. Use --regularizer auto."
        )


@dataclass(frozen=True)
class Restoration:
    """What the network is told of one image."""

    light: np.ndarray
    """The data less the offset, with unmeasured pixels filled in."""
    precision: np.ndarray
    """The variance that `noise` gives each pixel, over its own; 0 if it is unmeasured."""
    saturated: np.ndarray
    kernel: np.ndarray
    noise: NoiseLevel
    spectrum: NoiseSpectrum
    moved: Callable[[np.ndarray], Array] = np.asarray
    """It takes arrays to the device that computes."""

    def estimates(self, strength: float) -> Iterator[Estimate]:
        """Those of each stage, as NumPy arrays. `strength` multiplies the noise's variance."""
        factors = self._factors()
        light, precision, saturated = self._binned(factors)
        shape = light.shape
        extra = [(0, 0), *((0, -n % STRIDE) for n in shape[1:])]
        light = np.pad(light, extra, "symmetric")
        margins = _MARGINS[self.light.ndim]
        size = [
            scipy.fft.next_fast_len(n + m, real=True)
            for n, m in zip(light.shape, margins, strict=True)
        ]
        grid = Grid(light.shape, tuple(size))

        # Neither an offset nor a unit may matter, so the darkest part is put near to zero.
        gain, read = (v / math.prod(factors) for v in (self.noise.gain, self.noise.read**2))
        dark = float(np.quantile(binned(light, (4, 4)), 0.01))
        unit = math.sqrt(read + gain * max(float(light.mean()), gain / 20))
        shift = min(dark, 0) * (not gain) + max(dark - _BRIGHTEST * unit, 0)
        strength *= 1 if self.spectrum.white else _UNSURE
        variances = np.array([read + gain * shift, gain * unit]) * max(strength, 0.01) / unit**2
        fy, fx = (f.ravel() / k for f, k in zip(grid.frequencies[1:], factors[1:], strict=True))
        parts = [
            (light - shift) / unit,
            *(np.pad(one, extra) for one in (precision, saturated)),
            *variances.reshape(2, 1, 1, 1),
            _transfer(self.kernel, grid, factors),
            np.maximum(self.spectrum.power(fy, fx), _DEEPEST)[None],
        ]
        single = (one.astype("F" if np.iscomplexobj(one) else "f")[None] for one in parts)
        exposure = Exposure(*map(self.moved, single))
        weights = _weights("volumes" if self.light.ndim == 3 else "planes")
        network = Network({name: like(w, exposure.light) for name, w in weights.items()})

        def restored(values: Array) -> np.ndarray:
            values = _finer(to_numpy(values)[0][*map(slice, shape)], factors) * np.float32(unit)
            return values[0] if self.light.ndim == 2 else values

        whole = tuple(map(slice, self.light.shape))
        for image, error in estimates(network, exposure, grid):
            error = None if error is None else abs(restored(error)[whole])
            yield Estimate(restored(image)[whole] + np.float32(shift), error)

    def resting_on_prior(self, last: Estimate) -> np.ndarray:
        """Twice the chance that the detail which the network drew is false: that the specimen has
        less than half of it. It is 0 where the data fix the detail, and 1 where they say nothing.

        The detail d is the band of sizes around the PSF's. If its error is normal with deviation e,
        the chance is Φ(−d / 2e). Where no detail is to be seen, nothing is marked.
        """
        sigmas = np.maximum(widths(self.kernel), 2) / FWHM_PER_SIGMA
        fine, coarse = (ndimage.gaussian_filter(last.image, k * sigmas) for k in (0.5, 1.5))
        detail = np.sqrt(ndimage.gaussian_filter((fine - coarse) ** 2, 0.8 * sigmas))
        chance = special.ndtr(-detail / (2 * _IN_BAND * last.error + np.finfo("f").tiny))
        level = abs(coarse) + np.sqrt(self.noise.variance(abs(coarse) + self.noise.offset))
        return (2 * chance * np.minimum(detail / (_VISIBLE * level), 1) ** 2).astype(np.float32)

    def _factors(self) -> Shape:
        """The pixels in a bin, along Z, Y and X. Only a finely sampled PSF calls for bins."""
        factors = [round(w / _USUAL) if w > _WIDEST else 1 for w in widths(self.kernel)]
        return (1, *map(min, factors, self.light.shape))[-3:]

    def _binned(self, factors: Shape) -> list[np.ndarray]:
        arrays = [
            np.broadcast_to(one, self.light.shape).reshape(-1, *self.light.shape[-2:]).astype("f")
            for one in (self.light, self.precision, self.saturated)
        ]
        if math.prod(factors) == 1:
            return arrays
        light, precision, saturated = (binned(one, factors) for one in arrays)
        return [light, precision, saturated > 0.25]


@cache
def _weights(name: str) -> dict[str, np.ndarray]:
    stored = load_file(Path(__file__).with_name(f"{name}.safetensors"))
    return {layer: values.astype(np.float32) for layer, values in stored.items()}


def _transfer(kernel: np.ndarray, grid: Grid, factors: Shape) -> np.ndarray:
    """From the middles of bins to their means, at the grid's frequencies."""
    transfer = (kernel / kernel.sum()).reshape(-1, *kernel.shape[-2:]).astype(np.complex64)
    for n, frequencies, factor in zip(transfer.shape, grid.frequencies, factors, strict=True):
        f = frequencies.ravel() / factor
        waves = np.exp(-2j * np.pi * np.outer(np.arange(n) - n // 2, f))
        waves *= np.sinc(f * factor) / np.sinc(f)
        transfer = np.tensordot(transfer, waves.astype(np.complex64), (0, 0))
    return transfer


def _finer(bins: np.ndarray, factors: Shape) -> np.ndarray:
    """Interpolated by its cosine series."""
    if math.prod(factors) == 1:
        return bins
    series = scipy.fft.dctn(bins, norm="forward")
    return scipy.fft.idctn(series, s=np.multiply(bins.shape, factors).tolist(), norm="forward")
