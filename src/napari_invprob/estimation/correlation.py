"""Noise that is correlated between pixels, as after interpolation or along the lines of a scan.

Noise is measured in the corner of the spectrum, but does its harm where the optics' transfer fades
out. The two agree only if it is white. Correlation along rows and along columns multiply in the
spectrum, so the frequencies that the optics stop show the noise at all the others.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage, signal, stats

from napari_invprob.estimation.filling import faded, filled
from napari_invprob.estimation.noise import NoiseLevel

_STOPPED = 0.003  # Of the transfer function: where the instrument passes next to nothing.
_FADING = 0.03, 0.3  # Of the transfer function: where λ parts signal from noise.
_CELLS = 8  # Along each axis of the spectrum.
_FEWEST = 800
_MOST_PLANES = 48
_BOLDEST = 4.0  # How far the estimate may go beyond the noise that is seen at the cutoff.


class Colour(NamedTuple):
    """The spectrum of the noise. `Colour()` is white."""

    excess: float = 1.0
    """The power where the optics' transfer fades out, over that in the corner of the spectrum."""
    powers: tuple[tuple[float, ...], ...] = ()
    """The power from zero to the Nyquist frequency along Y and X, over that where it fades out."""

    @property
    def coarse(self) -> float:
        """The power at the lowest frequencies, over that in the corner."""
        return self.excess * (max(self.powers[0][0], 1) if self.powers else 1)

    def applied(self, white: np.ndarray) -> np.ndarray:
        """White noise, with this spectrum along its last two axes."""
        if not self.powers:
            return white
        shape = white.shape[-2:]
        cells = 2 * _CELLS * np.array(_frequencies(shape)) - 0.5
        logs = ndimage.map_coordinates(np.log(self.powers), cells, order=1, mode="nearest")
        return scipy.fft.irfft2(scipy.fft.rfft2(white) * np.exp(logs / 2), shape)


def noise_colour(images: Sequence[np.ndarray], transfer: np.ndarray) -> Colour:
    """White, unless the noise plainly is not. `transfer` is the modulus of the optics' transfer
    function, in the layout of a real FFT of one plane."""
    shape, stopped = images[0].shape[-2:], transfer < _STOPPED
    fy, fx = _frequencies(shape)
    # The axes hold the streaks of scan lines and of a camera's columns.
    stopped &= (fy > 1.5 / shape[0]) & (fx > 1.5 / shape[1])
    if stopped.sum() < _FEWEST:
        return Colour()
    power = _power(images)
    corner = np.average(power, weights=(np.sin(np.pi * fy) * np.sin(np.pi * fx)) ** 8)
    if not power[stopped].all():
        return Colour()
    radius = np.hypot(fy, fx)
    ring = power[stopped & (radius <= np.quantile(radius[stopped], 0.15))]
    near = float(np.minimum(ring, 8 * np.median(ring)).mean())
    rows, columns = (np.minimum(f * 2 * _CELLS, _CELLS - 1).astype(int) for f in (fy, fx))
    fitted = _separable(power[stopped], rows[stopped], columns[stopped])
    fading = (transfer > _FADING[0]) & (transfer < _FADING[1])
    if fitted is not None and fading.any():
        inside = float(fitted[rows[fading], columns[fading]].mean())
        near = min(max(inside, near), _BOLDEST * near)
    if near <= 1.5 * corner:
        return Colour()
    if fitted is None:
        return Colour(float(near / corner))
    cells = (rows * _CELLS + columns).ravel()
    # The noise has no more power than the data.
    seen = np.bincount(cells, power.ravel(), fitted.size) / np.bincount(
        cells, None, fitted.size
    ).clip(1)
    powers = np.minimum(fitted, seen.reshape(fitted.shape)) / near
    return Colour(float(near / corner), tuple(map(tuple, powers.clip(1e-12).tolist())))


def is_smoothed(images: Sequence[np.ndarray]) -> bool:
    """Whether the spectrum of the dark parts falls along its rim, towards its corner. Optics pass
    little out there, so this is the noise's doing."""
    fy, fx = _frequencies(images[0].shape[-2:])
    power = _power([dark_parts(image) for image in images])
    corner = power[(fy > 0.35) & (fx > 0.35)]
    rims = [power[(a > 0.42) & (b > 0.02) & (b < 0.2)] for a, b in ((fy, fx), (fx, fy))]
    return any(rim.size >= 50 and np.median(rim) > 1.8 * np.median(corner) for rim in rims)


def smoothing(frames: Sequence[np.ndarray], noise: NoiseLevel) -> float:
    """How many times more variance the noise has at the scale of a spot than `noise` says, which
    was measured from pixel to pixel. It is 1 unless the frames were resampled or filtered."""
    frames = [frame for frame in frames if np.isfinite(frame).any()]
    if not frames or not is_smoothed(frames) or _is_crowded(frames):
        return 1.0

    def band(image: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(image, 1.5) - ndimage.gaussian_filter(image, 3)

    scores, lights = [], []
    # A difference of two frames holds nothing of a background that stays.
    for one, other in pairwise(frames) if len(frames) > 1 else [(frames[0], frames[0])]:
        first, second, known = filled(one), filled(other), np.isfinite(one + other)
        light = ndimage.gaussian_filter((first + second) / 2, 4)[known]
        detail = band(first if one is other else (first - second) / 2**0.5)[known]
        scores.append(abs(detail) / np.sqrt(noise.variance(light) + 1e-30))
        lights.append(light)
    score = np.concatenate(scores)[np.argsort(np.concatenate(lights))]
    if score.size < _FEWEST:
        return 1.0
    # Where spots cover most of a frame, only its darkest parts are free of them.
    least = min(np.median(score[: max(score.size // n, 4 * _FEWEST)]) for n in (2, 6, 18))
    excess = float((least / 0.6745) ** 2 / np.sum(band(np.pad([[1.0]], 15)) ** 2))
    return excess if excess > 2 else 1.0


def _is_crowded(frames: Sequence[np.ndarray]) -> bool:
    """Whether the detail of even the dark parts is skewed upwards, as that of spots is."""
    details = []
    for frame in frames:
        light = ndimage.gaussian_filter(whole := filled(frame), 3)
        dark = np.isfinite(frame) & (light <= np.quantile(light, 0.4))
        details.append((whole - ndimage.gaussian_filter(whole, 2))[dark])
    return bool(stats.skew(np.concatenate(details)) > 0.4)


def dark_parts(image: np.ndarray) -> np.ndarray:
    """The image with the detail of its brighter parts faded out, which leaves mostly noise."""
    smooth = ndimage.gaussian_filter(filled(image), 3, axes=(-2, -1))
    return faded(np.where(smooth <= np.quantile(smooth, 0.6), image, np.float32(np.nan)))


def _power(images: Sequence[np.ndarray]) -> np.ndarray:
    """The power spectrum, summed over some of the planes."""
    shape = images[0].shape[-2:]
    planes = [plane for image in images for plane in image.reshape(-1, *shape)]
    window = np.outer(*(signal.windows.hann(n, sym=False) for n in shape)).astype(np.float32)
    power = np.zeros((shape[0], shape[1] // 2 + 1))
    for plane in planes[:: len(planes) // _MOST_PLANES + 1]:
        power += abs(scipy.fft.rfft2((plane - plane.mean()) * window)) ** 2
    return power


def _frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The moduli along Y and X, in the layout of a real FFT."""
    return np.meshgrid(abs(np.fft.fftfreq(shape[0])), np.fft.rfftfreq(shape[1]), indexing="ij")


def _separable(power: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """The power in every cell of the spectrum, as a product of one factor for its row and one for
    its column. It is `None` if a constant fits about as well."""
    cells = rows * _CELLS + columns
    counts = np.bincount(cells)
    used = np.flatnonzero(counts >= 12)
    if used.size < 2 * _CELLS:
        return None
    logs = np.log(np.bincount(cells, power)[used] / counts[used])
    weights = np.sqrt(np.minimum(counts[used] / 4, 100))  # The window ties four values together.
    one = np.eye(_CELLS)
    design = np.hstack([one[used // _CELLS], one[used % _CELLS]])
    level = np.kron(np.eye(2), np.diff(one, axis=0))  # What is not seen goes on level.
    system = np.vstack([design * weights[:, None], level])
    factors = np.linalg.lstsq(system, np.concatenate([logs * weights, np.zeros(len(level))]))[0]
    flat = np.sum((weights * (logs - np.average(logs, weights=weights**2))) ** 2)
    if flat - np.sum((weights * (logs - design @ factors)) ** 2) < 70:
        return None
    return np.exp(np.add.outer(factors[:_CELLS], factors[_CELLS:]))
