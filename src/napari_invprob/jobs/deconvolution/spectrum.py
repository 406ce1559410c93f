"""Whether a PSF is wider than the image allows.

The spectrum of a specimen falls with frequency, or for single points stays level. If the image's
spectrum could only be explained by one that rises, the PSF is too wide. The reverse cannot be seen,
as a soft specimen looks like more blur.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import optimize

from napari_invprob.estimation.filling import filled
from napari_invprob.estimation.spectra import radii, ring_means, spectrum

_FEWEST_PIXELS = 48  # Along each side.
_MOST_PLANES = 48  # It bounds the time.
_ROUGHNESS = 0.12  # Of the spectrum of a specimen, from ring to ring.
_CLEAR = 9  # In χ².
_EXCESS = 0.15  # Of the power of the noise.
_SOFTNESS = 0.92  # The widest PSF that fits still has some of the specimen's softness in it.
_FACTORS = np.arange(1, 0.29, -0.025)


class _Rings(NamedTuple):
    """The power spectrum of images in rings, beside that of a kernel."""

    k: np.ndarray
    power: np.ndarray
    scatter: np.ndarray
    """The relative error of the power."""
    passed: Callable[[np.ndarray], np.ndarray]
    """The kernel's power at any frequency."""
    cutoff: float
    step: float

    @classmethod
    def of(cls, kernel: np.ndarray, images: Sequence[np.ndarray]) -> _Rings | None:
        """`None` if the images are too small, or if the kernel stops no frequency."""
        planes = _whole_planes(images)
        at, passed = _passed_power(kernel)
        stopped = at[passed < 1e-3 * passed[at >= 0.02][0]]
        if not (planes and stopped.size):
            return None
        step, logs = max(stopped[0] / 12, 1 / min(planes[0].shape)), np.log(passed + 1e-12)
        rings = _ring_power(planes, step)
        return cls(*rings, lambda k: np.exp(np.interp(k, at, logs)), stopped[0], step)


def finer_than(kernel: np.ndarray, images: Sequence[np.ndarray]) -> bool:
    """Whether the images hold more just beyond the kernel's cutoff than the specimen and white
    noise explain. Then the PSF is too wide, or the detector adds a texture of its own."""
    if (rings := _Rings.of(kernel, images)) is None:
        return False
    k, power, scatter, passed, cutoff, _ = rings
    near, far = (k > 1.1 * cutoff) & (k < 1.7 * cutoff), k > max(2.5 * cutoff, 0.3)
    if near.any() and far.any() and (noise := power[far].mean()) > 1e-6 * power.max():
        specimen = np.interp(cutoff / 2, k, power) / passed(np.array(cutoff / 2))
        excess = np.mean(power[near] - specimen * passed(k[near])) / noise - 1
        if excess > max(_EXCESS, 3 * scatter[near].mean() / near.sum() ** 0.5):
            return True
    return _fitting_width(rings) < 1


def fitting_width(kernel: np.ndarray, images: Sequence[np.ndarray]) -> float:
    """The factor on the kernel's lateral width that these images ask for: 1, or less than that."""
    rings = _Rings.of(kernel, images)
    return _fitting_width(rings) if rings else 1.0


def _fitting_width(rings: _Rings) -> float:
    k, power, scatter, passed, cutoff, step = rings
    used = (k > 0.3 * cutoff) & (k < 2.5 * cutoff) & (power > 1e-6 * power.max())
    if used.sum() < 10:
        return 1.0
    k, power, scatter = k[used], power[used], scatter[used]

    def misfit(factor: float) -> float:
        within = k + step * np.linspace(-0.4, 0.4, 5)[:, None]
        blur = passed(within * factor)
        specimens = [np.mean(blur * (within / k[0]) ** -slope, axis=0) for slope in (0, 2, 4)]
        noises = [np.cos(np.pi * np.minimum(k, 0.5)) ** n for n in (0, 2, 4)]  # Also interpolated.
        basis, fit, error = (
            np.stack(specimens + noises, axis=1),
            power,
            np.hypot(scatter, _ROUGHNESS),
        )
        for _ in range(3):
            weights = 1 / (np.sqrt(fit * power) * error)
            rows = basis * weights[:, None]
            lengths = np.linalg.norm(rows, axis=0)
            sizes = optimize.lsq_linear(rows / lengths, power * weights, (0, np.inf), "bvls").x
            parts = basis * np.maximum(sizes, 0) / lengths
            fit = np.maximum(parts.sum(axis=1), 1e-3 * power)
            error = np.hypot(scatter, _ROUGHNESS * parts[:, : len(specimens)].sum(axis=1) / fit)
        return float(np.sum((np.log(power / fit) / error) ** 2))

    if (given := misfit(1.0)) < _CLEAR:
        return 1.0
    misfits = np.array([given, *map(misfit, _FACTORS[1:])])
    if given - misfits.min() < max(_CLEAR, 0.6 * misfits.min()):
        return 1.0
    return round(_SOFTNESS * float(_FACTORS[misfits < 1.2 * misfits.min() + 3][0]), 2)


def seen_sigma(images: Sequence[np.ndarray]) -> float:
    """The σ, in pixels, of the Gaussian blur that best explains the images' spectrum; or 0.

    The power is c k^−α exp(−4π²σ²k²) + n, with α from 0 to 4 and white noise n. The specimen's own
    softness passes for blur, so this is up to half as wide again as the PSF.
    """
    if not (planes := _whole_planes(images)):
        return 0.0
    k, power, scatter = _ring_power(planes, max(1 / min(planes[0].shape), 1 / 128))
    if not power.all():
        return 0.0

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        size, slope, variance, noise = unknowns
        specimen = size - slope * np.log(k / k[0]) - 4 * np.pi**2 * variance * k**2
        return (np.logaddexp(specimen, noise) - np.log(power)) / np.hypot(scatter, _ROUGHNESS)

    bounds = (-np.inf, 0, 0, -np.inf), (np.inf, 4, np.inf, np.inf)
    starts = [(np.log(power[0]), 2, sigma**2, np.log(power.min())) for sigma in (0.7, 3)]
    fits = [optimize.least_squares(misfit, start, bounds=bounds) for start in starts]
    return float(min(fits, key=lambda fit: fit.cost).x[2] ** 0.5)


def _whole_planes(images: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Some of the planes that are large enough for a spectrum, and have hardly any holes."""
    planes = [p for one in images for p in one.reshape(-1, *one.shape[-2:])]
    planes = [p for p in planes if min(p.shape) >= _FEWEST_PIXELS and np.isnan(p).mean() < 0.02]
    return planes[:: len(planes) // _MOST_PLANES + 1]


def _passed_power(kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lateral frequencies, and the most power that the kernel passes at each, in any direction."""
    size = 256
    lines = []
    for axis in (-1, -2):
        profile = kernel.sum(axis=axis).reshape(-1, kernel.shape[-3 - axis])
        length = size * -(-profile.shape[1] // size)
        spectrum = abs(scipy.fft.rfft2(profile, (len(profile), length))) ** 2
        lines.append(spectrum.max(axis=0)[:: length // size])
    power = np.maximum(*lines)
    return np.fft.rfftfreq(size), power / power[0]


def _ring_power(
    planes: Sequence[np.ndarray], step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequency of each ring, its mean power, and the relative error of that."""
    power = sum(abs(spectrum(filled(plane).astype(float), 0.7)) ** 2 for plane in planes)
    rings = np.round((radius := radii(planes[0].shape)) / step).astype(int)
    # The axes hold the streaks of scan lines and of a camera's columns. They join the first ring.
    rings[[0, 1, -1]] = rings[:, :2] = 0
    counts, k, total = (one[1:] for one in ring_means(rings, radius, np.asarray(power)))
    keep = (counts > 3) & (k < 0.6)
    return k[keep], total[keep], np.sqrt(0.04**2 + 2 / counts[keep])
