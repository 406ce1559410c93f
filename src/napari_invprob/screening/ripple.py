"""Ripple: a sine wave that the electronics add to the signal, line after line.

In the image it is one plane wave, with the same amplitude and no slip of phase from corner to
corner. Bands in a specimen can be as regular, but they are light: they are stronger where the image
is brighter, they carry the noise of their photons, and the PSF lets them through.
"""

import math

import numpy as np
from scipy import fft, ndimage

from napari_invprob.estimation.robust import deviation

type Frequency = tuple[float, float]
"""Cycles a pixel, along Y and X."""

_FEWEST_CYCLES = 6  # Across the image. A slower wave cannot be told from the background.
_BLOCKS = 6  # Along each axis, in which the wave is measured apart.
_LOG_ODDS = 3.0  # For slopes of 0 against 1. Light reaches this less than once in a hundred.
_CUTOFF = 0.42  # Of an Airy pattern, in cycles for each σ of its peak.


def _centred(plane: np.ndarray) -> np.ndarray:
    """About its median, with 0 for NaN, and with bright spots cut off."""
    some = plane[:: len(plane) // 128 + 1, :: plane.shape[1] // 128 + 1]
    if not np.isfinite(some).any():
        return np.zeros_like(plane)
    level = np.nanmedian(some)
    bound = 4 * deviation(some - level)
    return np.clip(np.nan_to_num(plane - level), -bound, bound)


def _waves(frequencies: np.ndarray | float, length: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.multiply.outer(frequencies, np.arange(length))).astype("c8")


def _fitted(plane: np.ndarray, near: Frequency, reach: float) -> tuple[Frequency, complex]:
    """The least-squares wave within `reach` of a frequency, and its complex amplitude."""
    values, (height, width), (fy, fx) = _centred(plane), plane.shape, near
    for span in (reach, 0.5 / min(height, width), 0.05 / min(height, width)):
        ys, xs = (
            f + np.linspace(-span, span, 2 * max(math.ceil(2 * span * n), 5) + 1)
            for f, n in ((fy, height), (fx, width))
        )
        across = _waves(xs, width).T
        sums = _waves(ys, height) @ (values @ across.real + 1j * (values @ across.imag))
        j, k = np.unravel_index(abs(sums).argmax(), sums.shape)
        fy, fx = float(ys[j]), float(xs[k])
    # At the highest frequency of both axes, or 0, a wave is its own mirror image.
    mirror = abs(_waves(2 * fy, height).mean() * _waves(2 * fx, width).mean())
    return (fy, fx), 2 * complex(sums[j, k]) / (1 + mirror) / max(np.isfinite(plane).sum(), 1)


def ripple(plane: np.ndarray, near: Frequency, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Complex factors for the rows and the columns. The wave is the real part of their product."""
    (fy, fx), amplitude = _fitted(plane, near, reach)
    return amplitude * _waves(-fy, plane.shape[0]), _waves(-fx, plane.shape[1])


def find_ripple(plane: np.ndarray, width: float | None, least: float) -> Frequency | None:
    """The frequency of the plainest wave that is not the specimen's, and whose deviation is over
    `least`. `width` is the PSF's σ in pixels."""
    for peak in _peaks(plane):
        frequency, amplitude = _fitted(plane, peak, 1 / min(plane.shape))
        if abs(amplitude) < least * math.sqrt(2):
            break
        # Fainter peaks than one of the specimen's may be its harmonics.
        if (electronic := _is_electronic(plane, frequency, amplitude, width)) is not None:
            return frequency if electronic else None
    return None


def _peaks(plane: np.ndarray) -> list[Frequency]:
    """The few frequencies that stand out by more than chance, also from any ridge along an axis.
    The strongest comes first."""
    height, width = plane.shape
    taper = np.outer(np.hanning(height), np.hanning(width)).astype(np.float32)
    logs = np.log(abs(fft.fft2(_centred(plane) * taper)) ** 2 + 1e-30)
    # The mean logarithm of an exponential variable lies below that of its mean by Euler's constant.
    excess = logs - ndimage.uniform_filter(logs, 11, mode="wrap") - np.euler_gamma
    fy, fx = fft.fftfreq(height), fft.fftfreq(width)
    excess[np.hypot(height * fy[:, None], width * fx) < _FEWEST_CYCLES] = 0
    excess, found = excess[:, : width // 2 + 1], {}
    bar, arms = math.log(2 * math.log(plane.size)), np.r_[-8:-2, 3:9]
    for _ in range(4):
        y, x = np.unravel_index(excess.argmax(), excess.shape)
        if excess[y, x] < bar:
            break
        ridge = max(logs[(y + arms) % height, x].mean(), logs[y, (x + arms) % width].mean())
        if logs[y, x] - ridge - np.euler_gamma > bar:
            found[float(fy[y]), float(fx[x])] = logs[y, x]
        excess[np.arange(y - 2, y + 3) % height, max(x - 2, 0) : x + 3] = 0
    return sorted(found, key=lambda frequency: -found[frequency])


def _is_electronic(
    plane: np.ndarray, frequency: Frequency, amplitude: complex, width: float | None
) -> bool | None:
    """Whether nothing speaks for light, and something against it; `None` if the wave is only in
    places. The relative slopes of its amplitude against the brightness, and of the noise's variance
    against the wave, are 0 for ripple and at least 1 for light."""
    rows, columns = (_waves(f, n) for f, n in zip(frequency, plane.shape, strict=True))
    carrier = np.outer(rows, columns) * np.complex64(abs(amplitude) / amplitude)
    wave, known = abs(amplitude) * carrier.real, np.isfinite(plane)
    rest = np.where(known, plane - wave, np.nanmedian(plane))
    period = min(round(1 / math.hypot(*frequency)), min(plane.shape) // _BLOCKS)
    light = ndimage.uniform_filter(rest, max(period, 5))
    if light.min() <= 0:  # The offset is unknown, and the darkest place has next to no light.
        light += abs(amplitude) - light.min()

    def blocks(values: np.ndarray) -> np.ndarray:
        for axis, n in enumerate(plane.shape):
            values = np.add.reduceat(values, np.arange(_BLOCKS) * n // _BLOCKS, axis)
        return values.ravel()

    count = blocks(known.astype(np.float32))
    full = count > count.max() / 2
    detail = (rest - ndimage.uniform_filter(rest, max(period, 5))) * known
    misfit = 2 * blocks(detail * carrier)[full] / count[full] / abs(amplitude)
    if full.sum() < _BLOCKS or np.quantile(abs(misfit), 0.8) > 0.6:
        return None
    level = np.log(blocks(light * known)[full] / count[full])
    busy = blocks(detail**2)[full] / count[full] + 1e-6 * abs(amplitude) ** 2
    slopes = [_slope(level, misfit.real, 1 / busy)]
    # The corner of the spectrum holds only noise. Nine of its neighbouring values are alike.
    noise = np.diff(np.diff(rest, 2, axis=0), 2, axis=1) ** 2 / light[1:-1, 1:-1]
    inner = ndimage.minimum_filter(known, 3)[1:-1, 1:-1]
    if noise[inner].any():
        shares = np.array([1, 4, 1]) / 6
        depth = ndimage.convolve(wave / light, np.outer(shares, shares))[1:-1, 1:-1]
        slope, error = _slope(depth[inner], noise[inner] / noise[inner].mean())
        slopes.append((slope, 2 * error))
    if any(slope > max(3 * error, 0.3) for slope, error in slopes):
        return False
    stopped = width is not None and math.hypot(*frequency) * width > _CUTOFF
    return stopped or sum((0.5 - slope) / error**2 for slope, error in slopes) > _LOG_ODDS


def _slope(x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, float]:
    """The slope of the least-squares line, and its standard error."""
    root = 1.0 if weights is None else np.sqrt(weights)
    x, y = (root * (values - np.average(values, weights=weights)) for values in (x, y))
    if not (spread := float(x @ x)):
        return 0.0, math.inf
    slope = float(x @ y) / spread
    return slope, max(math.sqrt(float(np.mean((y - slope * x) ** 2)) / spread), 1e-6)
