"""Finds the stripes of each direction from the frames alone."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage, optimize, special

from napari_invprob.jobs.sim.overlap import Overlap, ratios
from napari_invprob.jobs.sim.stripes import Stripes

_FALSE_ALARMS = 1e-4  # The chance that noise passes for stripes at a place that is known.
_LARGEST = 768  # Pixels along a side. More add time and no accuracy that matters.


def find_stripes(
    frames: np.ndarray, kernel: np.ndarray, known: Sequence[Stripes] = ()
) -> list[Stripes | None]:
    """The stripes of each direction, or `None` where the frames show none.

    `frames` is (direction, phase, Y, X) with NaN where unmeasured, and `kernel` is the PSF on a
    grid of half pixels. Stripes that are `known` from other frames only have to be refined.
    """
    blank = np.isnan(frames).all(axis=(2, 3)).any(axis=1)  # Without a frame, the bands are mixed.
    frames, corner = richest(frames, _LARGEST)
    overlap = Overlap(frames.shape[2:], kernel)
    found = [
        None if blank[k] else _direction(own, overlap, known[k] if known else None)
        for k, own in enumerate(frames)
    ]
    # If one direction shows three beams, so do all, even where one of the two orders is faint.
    if three := next((own for own in found if own and len(own.contrasts) == 2), None):
        for k, own in enumerate(found):
            if own and len(own.contrasts) == 1:
                finer = np.hypot(*own.wave) > 1.5 * np.hypot(*three.wave)
                found[k] = _measured(frames[k], overlap, np.divide(own.wave, 1 + finer), 2)
    wides = [
        own.mean(axis=0) if stripes is None else stripes.bands(own)[0].real
        for own, stripes in zip(frames, found, strict=True)
    ]
    levels, _ = _levels(np.array(wides), overlap)
    return [
        stripes
        and stripes.seen_from(-corner)._replace(
            brightness=tuple(float(level * b) for b in stripes.brightness),
        )
        for stripes, level in zip(found, levels, strict=True)
    ]


def shows(frames: np.ndarray, stripes: Stripes) -> bool:
    """Whether these very stripes stand out of the frames, as they do on a featureless sample."""
    frames = np.nan_to_num(frames - frames.mean(axis=0))
    y, x = map(np.arange, frames.shape[1:])
    band = stripes.bands(frames)[1] * stripes.carrier(y, x, -1)
    spectrum = scipy.fft.fft2(band * np.outer(*map(np.hanning, band.shape)))
    usual = np.median(abs(np.roll(spectrum, (4, 4), (0, 1))[:9, :9]))
    peak = spectrum[0, 0]
    return bool(abs(peak) > 6 * usual and abs(np.angle(peak)) < 0.2)


def agree(found: Stripes, stated: Stripes, shape: tuple[int, ...]) -> bool:
    """Whether two sets of stripes light a field alike, within the errors of an estimate."""
    y, x = (np.linspace(0.1 * n, 0.9 * n, 37) for n in shape)
    ours, theirs = (own.light(y, x) for own in (found, stated))
    ours, theirs = (light / light.mean(axis=(1, 2), keepdims=True) - 1 for light in (ours, theirs))
    ratio = np.linalg.norm(ours) / np.linalg.norm(theirs)
    return bool(0.6 < ratio < 1.6 and np.sum(ours * theirs) > 0.93 * ratio * np.sum(theirs**2))


def without_gaps(frames: np.ndarray) -> np.ndarray:
    """Frames (direction, phase, Y, X) with the mean of the others, or nearby, in place of NaN."""
    if not (missing := np.isnan(frames)).any() or missing.all():
        return np.nan_to_num(frames)
    counts = np.sum(~missing, axis=(0, 1), dtype=np.float32)
    mean = np.nansum(frames, axis=(0, 1)) / np.maximum(counts, 1)
    mean = mean[tuple(ndimage.distance_transform_edt(counts == 0, None, False, True))]
    return np.where(missing, mean, frames)


def richest(frames: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The square with the most detail, scaled and with its gaps filled; and its first pixel."""
    frames = without_gaps(frames)
    detail, corner = frames.std(axis=1).sum(axis=0), []
    for axis, n in enumerate(detail.shape):
        sums = np.convolve(detail.sum(axis=1 - axis), np.ones(min(n, side)), "valid")
        corner.append(int(np.argmax(sums)))
    part = frames[..., corner[0] : corner[0] + side, corner[1] : corner[1] + side]
    return (part / (abs(part).max() or 1)).astype(np.float32), np.array(corner)


def _direction(frames: np.ndarray, overlap: Overlap, known: Stripes | None) -> Stripes | None:
    if min(frames.shape[1:]) < 16 or not np.ptp(frames, axis=0).any():
        return None
    if _levels(frames, overlap)[0].min() < 0.2:
        return None
    even, _ = _levelled(frames, overlap)
    wide = even.mean(axis=0)
    located = _located(overlap.peaks(even - wide, wide), len(frames), known)
    return _measured(frames, overlap, *located) if located else None


def _levelled(frames: np.ndarray, overlap: Overlap) -> tuple[np.ndarray, np.ndarray]:
    """The frames at one brightness, and what that of each was."""
    levels, errors = _levels(frames, overlap)
    levels = 1 + shrunk(levels - 1, errors)
    return frames / levels[:, None, None].astype(np.float32), levels


def _measured(
    frames: np.ndarray, overlap: Overlap, wave: np.ndarray, orders: int
) -> Stripes | None:
    """The stripes whose first order is near `wave`."""
    even, levels = _levelled(frames, overlap)
    wide = even.mean(axis=0)
    stripes = Stripes((0, 0), (), (1,) * orders, tuple(levels))
    for _ in range(3):
        wave = _sharpened(overlap, even - wide, wide, wave, orders)
        amplitudes = [
            ratios(*overlap.products(even - wide, wide, order * wave))
            for order in range(1, orders + 1)
        ]
        stripes = stripes._replace(wave=(wave[0], wave[1]), phases=tuple(_phases(amplitudes)))
        if np.linalg.cond(stripes.mixing()) > 10:  # The stripes hardly move, or not in all frames.
            return None
        bands = stripes.bands(frames)
        wide = bands[0].real
    contrasts = [
        2 * ratios(*overlap.products(bands[2 * order - 1][None], wide, order * wave))[0][0]
        for order in range(1, orders + 1)
    ]
    turn = float(np.angle(contrasts[0]))
    stripes = stripes._replace(
        wave=(float(wave[0]), float(wave[1])),
        phases=tuple(phase + turn for phase in stripes.phases),
        contrasts=tuple(complex(c * np.exp(-1j * m * turn)) for m, c in enumerate(contrasts, 1)),
    )
    # Of the two ways to describe them, the one whose phases rise.
    rising = np.sin(np.diff(stripes.phases)).sum() > 0
    return stripes if rising else stripes.mirrored()


def _levels(images: np.ndarray, overlap: Overlap) -> tuple[np.ndarray, np.ndarray]:
    """The brightness of each image over their mean, from coarse detail, which no offset reaches;
    and each tile's share in the errors."""
    sigma = 1.5 / overlap.cutoff
    coarse = overlap.tapered(ndimage.gaussian_filter(images, sigma, axes=(1, 2)))
    mean = coarse.mean(axis=0)
    return ratios(coarse * mean, mean**2) if mean.any() else (np.ones(len(images)), np.zeros(1))


def _located(peaks: np.ndarray, steps: int, known: Stripes | None) -> tuple[np.ndarray, int] | None:
    """The first order's frequency to the nearest sample, and the number of orders."""
    shape = np.array(peaks.shape) // 2

    def height(wave: np.ndarray) -> float:
        row, column = np.maximum(np.floor(wave * shape).astype(int) + shape, 0)
        return float(peaks[row : row + 2, column : column + 2].max(initial=0))

    def rare(chance: float) -> float:
        """The height that noise tops with this chance. It has a gamma distribution."""
        return special.gammainccinv(steps - 1, chance) / special.gammainccinv(steps - 1, 0.5)

    if known:
        wave = np.array(known.wave)
        return (wave, len(known.contrasts)) if height(wave) > rare(_FALSE_ALARMS) else None
    if peaks.max() < rare(0.01 / peaks.size):
        return None
    top = np.array(np.unravel_index(np.argmax(peaks), peaks.shape))
    around = np.pad(peaks, 1)[top[0] : top[0] + 3, top[1] : top[1] + 3]
    wave = (top + ndimage.center_of_mass(around) - 1 - shape) / shape
    if steps >= 5 and height(wave / 2) > max(rare(_FALSE_ALARMS), height(2 * wave)):
        return wave / 2, 2
    # A second order that is not there does little harm, since its contrast comes out as none.
    return wave, 1 + int(steps >= 5 and height(2 * wave) > rare(30 * _FALSE_ALARMS))


def _sharpened(
    overlap: Overlap, changes: np.ndarray, wide: np.ndarray, wave: np.ndarray, orders: int
) -> np.ndarray:
    """The frequency near `wave` at which the correlation of all orders is highest."""
    maps = [overlap.products(changes, wide, m * wave)[0] for m in range(1, orders + 1)]
    maps = [one / (np.linalg.norm(one) or 1) for one in maps]

    def loss(cycles: np.ndarray) -> float:
        total = 1e-30
        for order, products in enumerate(maps, 1):
            y, x = (
                np.exp(-2j * np.pi * order * c * np.arange(n) / n).astype(np.complex64)
                for c, n in zip(cycles, overlap.shape, strict=True)
            )
            total += float(np.sum(abs(products @ x @ y) ** 2))
        return -np.log(total)

    options = {"initial_simplex": [(0, 0), (0.2, 0), (0, 0.2)], "xatol": 1e-3, "fatol": 1e-5}
    best = optimize.minimize(loss, np.zeros(2), method="Nelder-Mead", options=options)
    return wave + best.x / overlap.shape


def _phases(amplitudes: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """From the complex amplitude of each order in each frame, and their errors. The amplitudes
    lie on a circle, whose centre is off zero if the steps are unequal."""

    def angles(points: np.ndarray) -> np.ndarray:
        design = np.stack([2 * points.real, 2 * points.imag, np.ones(points.size)], axis=1)
        x, y, _ = np.linalg.lstsq(design, abs(points) ** 2)[0]
        return np.angle(points - complex(x, y))

    def wrapped(turns: np.ndarray) -> np.ndarray:
        return (turns + np.pi) % (2 * np.pi) - np.pi

    estimates: list[np.ndarray] = []
    scatters = []
    for order, (points, errors) in enumerate(amplitudes, 1):
        own = angles(points)
        scatter = np.array([wrapped(angles(points + error) - own) for error in errors]) / order
        scatters.append(scatter - scatter.mean(axis=1, keepdims=True))
        if estimates:
            lag = np.exp(1j * (own - order * estimates[0]))
            own = estimates[0] + np.angle(lag * lag.mean().conj()) / order
        estimates.append(own)
    weights = [1 / (np.sum(scatter**2) + 1e-12) for scatter in scatters]
    phases, scatter = (np.average(a, axis=0, weights=weights) for a in (estimates, scatters))
    return even_steps(phases, scatter)


def even_steps(phases: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Most instruments step evenly through a period, so what is within the errors is dropped."""
    steps = 2 * np.pi * np.arange(phases.size) / phases.size
    lags = np.exp(1j * (phases - np.outer(np.arange(phases.size), steps)))
    lag = lags[np.argmax(abs(lags.sum(axis=1)))]
    uneven = np.angle(lag * lag.mean().conj())
    return phases - uneven + shrunk(uneven, errors)


def shrunk(deviations: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The part of the deviations that their errors do not explain."""
    return deviations * max(1 - 2 * np.sum(abs(errors) ** 2) / (np.sum(deviations**2) or 1), 0)
