"""Finds the stripes of each direction from the frames alone."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage, optimize, special

from napari_invprob.arrays import binned
from napari_invprob.costs import LeastSquares, MixedNorm21, NonNegative
from napari_invprob.estimation.filling import filled
from napari_invprob.estimation.noise_spectrum import measure_noise
from napari_invprob.jobs.sim.imaging import StripedImaging
from napari_invprob.jobs.sim.overlap import Overlap, ratios
from napari_invprob.jobs.sim.stripes import Stripes
from napari_invprob.operators import Gradient
from napari_invprob.solvers import ADMM, Iterate
from napari_invprob.steps import Steps, last_of

_FALSE_ALARMS = 1e-4  # The chance that noise passes for stripes at a place that is known.
_ANYWHERE = 0.01  # The same chance, at any of the places that are searched.
_SAME_PERIOD = 0.05  # By which the periods of one instrument's directions may differ.
_LARGEST = 768  # Pixels along a side. More add time and no accuracy that matters.
_SIDE = 128  # Pixels along a side of the part that is reconstructed, or shown as a spectrum.
_ROUNDS, _ITERATIONS = 6, 8
_OVERSHOOT = 1.6  # The image has taken up a part of each error, so a plain step falls short.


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
    if not known and not blank.any() and any(found) and not all(found):
        found = _together(frames, overlap, next(filter(None, found)))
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
    mean = np.nansum(frames, axis=(0, 1)) / np.where(counts, counts, np.nan)
    return np.where(missing, filled(mean), frames)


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


def _together(frames: np.ndarray, overlap: Overlap, seen: Stripes) -> list[Stripes | None]:
    """Stripes too faint for one direction alone, given those that were `seen` in another.

    All directions make one wide field. The phases are taken as even steps, so that the frames add
    up to one band. And the period is about the same, which leaves few places to look.
    """
    wide, steps = frames.mean(axis=(0, 1)), frames.shape[1]
    turns = np.angle(np.exp(1j * np.diff(seen.phases)).sum()) * np.arange(steps)
    waves = np.stack(np.meshgrid(*(np.arange(-n, n) / n for n in overlap.shape), indexing="ij"))
    period = np.hypot(*seen.wave)
    near = abs(np.hypot(*waves) - period) < _SAME_PERIOD * period + 1 / min(overlap.shape)
    found: list[Stripes | None] = []
    for own in frames:
        even = seen._replace(phases=tuple(turns), brightness=(1.0,) * steps)
        even = even._replace(contrasts=(1,) * min((steps - 1) // 2, 2))
        changes = even.bands(own)[1:2]
        peaks = overlap.peaks(changes, wide)[near]
        if not np.ptp(own, axis=0).any() or peaks.max() < np.log2(peaks.size / _ANYWHERE):
            found.append(None)  # Noise has an exponential distribution, and here a median of one.
            continue
        wave = _sharpened(overlap, changes, wide, waves[:, near][:, np.argmax(peaks)], 1)
        found.append(_fitted(own, overlap, even._replace(wave=tuple(wave.tolist())), wide))
    return found


def _fitted(frames: np.ndarray, overlap: Overlap, stripes: Stripes, wide: np.ndarray) -> Stripes:
    """The stripes with the contrasts and the common phase that their bands show."""
    bands, wave = stripes.bands(frames), np.array(stripes.wave)
    contrasts = [
        2 * ratios(*overlap.products(bands[2 * order - 1][None], wide, order * wave))[0][0]
        for order in range(1, len(stripes.contrasts) + 1)
    ]
    turn = float(np.angle(contrasts[0]))
    stripes = stripes._replace(
        phases=tuple(float(phase + turn) for phase in stripes.phases),
        contrasts=tuple(complex(c * np.exp(-1j * m * turn)) for m, c in enumerate(contrasts, 1)),
    )
    # Of the two ways to describe them, the one whose phases rise.
    rising = np.sin(np.diff(stripes.phases)).sum() > 0
    return stripes if rising else stripes.mirrored()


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
        wide = stripes.bands(frames)[0].real
    return _fitted(frames, overlap, stripes._replace(wave=(float(wave[0]), float(wave[1]))), wide)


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
    if peaks.max() < rare(_ANYWHERE / peaks.size):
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
    """The phase of each frame, from each order's complex amplitudes and their errors. These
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
    """The part of the deviations d that their errors e leave: d · max(1 − 2 ‖e‖² / ‖d‖², 0)."""
    return deviations * max(1 - 2 * np.sum(abs(errors) ** 2) / (np.sum(deviations**2) or 1), 0)


def refined(
    frames: np.ndarray, kernel: np.ndarray, stripes: Sequence[Stripes]
) -> Steps[list[Stripes]]:
    """The stripes with the phase and brightness of each frame fitted in turn with a rough image.

    Correlation uses one direction at a time, and takes one band for the noise of another. That
    leaves a few degrees of error where the steps are uneven. A reconstruction explains all bands at
    once. In a small field it also refines the frequency, which the field's edges bias there.

    `frames` is (direction, phase, Y, X), and `kernel` is the PSF on a grid of half pixels.
    """
    whole = max(frames.shape[2:]) <= _SIDE
    frames, corner = richest(frames, _SIDE)
    (directions, steps), frames = frames.shape[:2], frames.reshape(-1, *frames.shape[2:])
    frames = frames - min(float(frames.mean(axis=0).min()), 0)
    stripes = [own.seen_from(corner) for own in stripes]
    curve, colour = measure_noise(list(frames[::steps]), binned(kernel, (2, 2)))
    excess = 1.0 if colour.white else colour.excess**0.5  # Of correlated noise, in the pass band.
    sigma = max(excess * curve.gaussian().read, 1e-4)
    first = StripedImaging(stripes, kernel, frames.shape[1:])
    frames = frames - first.haze(frames)
    prior = 0.1 * sigma * MixedNorm21() @ Gradient(first.in_shape) + NonNegative()
    last = Iterate(first.wide_field(frames))
    for _ in range(_ROUNDS):
        imaging = first.under(stripes)
        striped = frames - imaging.unstriped(frames)
        solver, objective = ADMM(iterations=_ITERATIONS), LeastSquares(striped) @ imaging + prior
        last = yield from last_of(solver.iterate(objective, last))
        fit = imaging(last.x)
        ahead = first.under([_moved(own, 0.05, 0) for own in stripes])(last.x)
        slopes = np.stack([(ahead - fit) / 0.05, fit], axis=1).reshape(len(fit), 2, -1)
        slopes = slopes - slopes.mean(axis=2, keepdims=True, dtype=float)
        inverse = np.linalg.pinv(slopes @ slopes.transpose(0, 2, 1))
        changes = _OVERSHOOT * inverse @ (slopes @ (striped - fit).reshape(len(fit), -1, 1))
        changes = changes.reshape(directions, steps, 2)
        changes[..., 1] -= changes[..., 1].mean()
        stripes = [_moved(own, *change.T) for own, change in zip(stripes, changes, strict=True)]
        if whole:
            parts = (
                np.split(values, directions) for values in ((ahead - fit) / 0.05, striped - fit)
            )
            stripes = [_tilted(*own) for own in zip(stripes, *parts, strict=True)]
    scatter = max(float(np.std(striped - fit)), 0 if colour.white else sigma)
    errors = _OVERSHOOT * scatter * np.sqrt(np.diagonal(inverse, 0, 1, 2))
    return [
        _evened(own, *error.T).seen_from(-corner)
        for own, error in zip(stripes, errors.reshape(changes.shape), strict=True)
    ]


def _moved(stripes: Stripes, turns: np.ndarray | float, gains: np.ndarray | float) -> Stripes:
    return stripes._replace(
        phases=tuple(np.add(stripes.phases, turns).tolist()),
        brightness=tuple(np.multiply(stripes.brightness, 1 + gains).tolist()),
    )


def _tilted(stripes: Stripes, slope: np.ndarray, misfit: np.ndarray) -> Stripes:
    """The stripes at the frequency that a misfit asks for. `slope` is ∂ frames / ∂ phase."""
    weights, gradients = (
        np.sum(slope * other, axis=0, dtype=float).ravel() for other in (slope, misfit)
    )
    places = np.indices(slope.shape[1:]).reshape(2, -1)
    middle = places @ weights / (weights.sum() or 1)
    places = places - middle[:, None]
    ramp = _OVERSHOOT * np.linalg.lstsq(places * weights @ places.T, places @ gradients)[0]
    wave = stripes.wave + ramp / (2 * np.pi)
    return _moved(stripes, -ramp @ middle, 0)._replace(wave=(float(wave[0]), float(wave[1])))


def _evened(stripes: Stripes, phase_errors: np.ndarray, gain_errors: np.ndarray) -> Stripes:
    mean = np.mean(stripes.brightness)
    return stripes._replace(
        phases=tuple(even_steps(np.array(stripes.phases), phase_errors).tolist()),
        brightness=tuple(
            (mean + shrunk(np.array(stripes.brightness) - mean, gain_errors)).tolist()
        ),
    )


def spectrum(frames: np.ndarray, kernel: np.ndarray, stripes: Sequence[Stripes]) -> np.ndarray:
    """How strongly the frames (direction, phase, Y, X) show stripes of each frequency, from 0 to 1.

    Zero frequency is in the middle. Each order of the `stripes` has a ring around it, which holds
    a bright spot if they are right.
    """
    frames, _ = richest(frames, _SIDE)
    overlap, wides = Overlap(frames.shape[2:], kernel), frames.mean(axis=1)
    peaks = [overlap.peaks(own - wide, wide) for own, wide in zip(frames, wides, strict=True)]
    picture = np.max(peaks, axis=0)
    picture = np.sqrt(picture / max(picture.max(), 10)).astype(np.float32)
    y, x = (np.arange(-n, n) for n in overlap.shape)
    for own in stripes:
        for order in (sign * m for m in range(1, len(own.contrasts) + 1) for sign in (1, -1)):
            row, column = order * np.multiply(own.wave, overlap.shape)
            ring = 1 - abs(np.hypot.outer(y - row, x - column) - 6)
            np.maximum(picture, ring, out=picture, casting="same_kind")
    return picture
