"""How much weaker a real microscope's OTF is than its model's, from where the bands overlap.

The band of order m holds the sample's frequency f at f + m k, and the wide field holds it at f.
Their ratio is cₘ / 2 · H(f + m k) / H(f), whatever the sample. H is taken as the model's OTF times
exp(−a r − b r²), with r the frequency over the cutoff. The contrasts c are fitted with a and b.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import optimize

from napari_invprob.arrays import binned
from napari_invprob.jobs.sim.estimation import richest
from napari_invprob.jobs.sim.overlap import Overlap
from napari_invprob.jobs.sim.stripes import PASSED, Stripes, cutoff, transfer

_SIDE, _PATCHES = 256, 32  # Along a side: the pixels that are used, and the patches of a spectrum.
_HAZE = 0.15  # Of the cutoff. Below it, light from out of focus adds to the wide field.
_MODEL_ERROR = 0.1  # Of a ratio. It keeps the brightest patches from deciding alone.
_SPREAD = 0.1  # Of the contrasts of one order. A band that is mostly noise follows the others.
_EVIDENCE = 25.0  # The fall of χ² that two more numbers have to bring: five deviations.
_REACH = 48  # Half pixels, to which the wings of a damped PSF are kept.


class Damping(NamedTuple):
    rates: tuple[float, ...]
    """a and b, or nothing if the model's OTF holds."""
    stripes: list[Stripes]
    misfit: float
    """The relative difference that is left between the bands, beyond their noise."""


def damped(kernel: np.ndarray, rates: Sequence[float]) -> np.ndarray:
    """The PSF, on half pixels, with its OTF times exp(−a r − b r²)."""
    if not rates:
        return kernel
    wide = np.pad(kernel, [(max(_REACH - n // 2, 0),) * 2 for n in kernel.shape])
    r = np.hypot.outer(*(np.fft.fftfreq(n, 0.5) for n in wide.shape)) / cutoff(kernel)
    spectrum = scipy.fft.fft2(wide) * factor(np.minimum(r, 1.2), rates)
    return scipy.fft.ifft2(spectrum).real.astype(np.float32)


def factor(r: np.ndarray, rates: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.exp(-sum(rate * r**power for power, rate in enumerate(rates, 1)))


def fitted(frames: np.ndarray, kernel: np.ndarray, stripes: Sequence[Stripes]) -> Damping:
    """`frames` is (direction, phase, Y, X), and `kernel` is the model's PSF on half pixels."""
    rows, index = _patches(frames, kernel, stripes)
    side, wide, side_noise, wide_noise, ratio, here, there = rows
    known = np.array([abs(c) for own in stripes for c in own.contrasts])
    orders = np.concatenate([np.arange(len(own.contrasts)) for own in stripes])
    if side.size < 4 * known.size:
        return Damping((), list(stripes), 0.0)

    def parts(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The difference in each patch, the variance of its noise, and its square size."""
        rates, contrasts = numbers[:2], numbers[2:]
        gain = contrasts[index] / 2 * ratio * factor(there, rates) / factor(here, rates)
        size = (side**2 + (gain * wide) ** 2) / 2
        return side - gain * wide, side_noise + gain**2 * wide_noise, size

    def residuals(numbers: np.ndarray) -> np.ndarray:
        difference, noise, size = parts(numbers)
        usual = np.bincount(orders, numbers[2:]) / np.bincount(orders)
        priors = numbers[:2] / 2, (numbers[2:] - usual[orders]) / _SPREAD
        return np.r_[difference / np.sqrt(noise + _MODEL_ERROR**2 * size), *priors]

    plain = optimize.least_squares(lambda c: residuals(np.r_[0, 0, c]), known, bounds=(0, 4))
    lowest = np.r_[0, 0, 0 * known]
    free = optimize.least_squares(residuals, np.r_[0.5, 0.5, plain.x], bounds=(lowest, 12))
    needed = 2 * (plain.cost - free.cost) > _EVIDENCE
    numbers = free.x if needed else np.r_[0, 0, plain.x]
    difference, noise, size = parts(numbers)
    weights = 1 / (noise + _MODEL_ERROR**2 * size)
    misfit = (max(weights @ (difference**2 - 2 * noise), 0) / (weights @ size)) ** 0.5
    if not needed:
        return Damping((), list(stripes), misfit)
    scales = iter(numbers[2:] / np.maximum(known, 1e-9))
    stripes = [s._replace(contrasts=tuple(c * next(scales) for c in s.contrasts)) for s in stripes]
    return Damping(tuple(np.round(numbers[:2], 3).tolist()), stripes, misfit)


def _patches(
    frames: np.ndarray, kernel: np.ndarray, stripes: Sequence[Stripes]
) -> tuple[np.ndarray, np.ndarray]:
    """Rows with a value for each patch of each band's overlap, and the number of its band.

    A band and the wide field are both multiplied by the wide field of the other directions, whose
    noise is neither's. The imaginary parts hold only noise, and tell its variance.
    """
    frames, corner = richest(frames, _SIDE)
    overlap, stripes = Overlap(frames.shape[2:], kernel), [s.seen_from(corner) for s in stripes]
    y, x = map(np.arange, overlap.shape)
    bands = [s.bands(own) for s, own in zip(stripes, frames, strict=True)]
    wides = scipy.fft.fft2(overlap.tapered(np.array([own[0].real for own in bands])))
    steps, found = tuple(max(n // _PATCHES, 3) for n in overlap.shape), []

    def mean(values: np.ndarray) -> np.ndarray:
        return binned(np.fft.fftshift(values).astype(float), steps).ravel()

    for k, own in enumerate(stripes):
        others = (np.delete(wides, k, 0) if len(wides) > 1 else wides).mean(axis=0)
        for order, contrast in enumerate(own.contrasts, 1):
            band = overlap.tapered(bands[k][2 * order - 1]) * own.carrier(y, x, -order)
            side = scipy.fft.fft2(band) * np.exp(-1j * np.angle(contrast))
            fy, fx = overlap.fy + order * own.wave[0], overlap.fx + order * own.wave[1]
            shifted, radius = abs(transfer(kernel, fy, fx)), np.hypot.outer(fy, fx)
            seen = (np.minimum(shifted, abs(overlap.otf)) > PASSED) & (radius < 0.5)
            seen &= np.minimum(radius, overlap.radius) > _HAZE * overlap.cutoff
            products, power = (side * others.conj(), wides[k] * others.conj()), abs(others) ** 2
            weight = np.maximum(mean(power), 1e-30)
            rows = [mean(one.real) for one in products]
            # The taper makes about every second frequency independent.
            rows += [2 * mean(one.imag**2) / np.prod(steps) + 1e-12 * weight**2 for one in products]
            ratio = shifted / np.maximum(abs(overlap.otf), PASSED)
            radii = (one / overlap.cutoff for one in (overlap.radius, radius))
            rows += [mean(power * one) / weight for one in (ratio, *radii)]
            found.append(np.array(rows)[:, mean(seen) > 0.9])
    return np.hstack(found), np.repeat(np.arange(len(found)), [one.shape[1] for one in found])
