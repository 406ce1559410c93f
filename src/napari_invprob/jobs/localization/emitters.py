"""The joint fit of a few overlapping emitters to the pixels around them.

Data are counts with Poisson statistics, positions are in pixels from the centre of the first, and
an emitter is a row of `FIELDS` numbers. Its image is a `PSFTable` at the emitter's level.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_invprob.arrays import aligned
from napari_invprob.compute import float32, kernel, scalar_kernel, subkernel, uint64
from napari_invprob.jobs.localization.psf_table import PSFTable, between, blend, slopes

Y, X, FLUX, SHAPE, POSITION_VARIANCE, FLUX_VARIANCE, SHAPE_VARIANCE, STALE = range(8)
FIELDS = 8
MOST = 11
"""Emitters in a group, counting those that a split adds."""
LOOSEST = 0.6
"""In widths: the most by which the place of an emitter counts as unknown."""

_OUTLIERS = 0.005  # The share of emitters, such as beads, whose brightness may be anything.
_STEPS = 12
_SETTLED = 0.1  # A fall in cost that is not worth another step.


class Prior(NamedTuple):
    """What is expected of an emitter. All are floats."""

    flux: float
    """The mean of the gamma distribution of fluxes."""
    flux_spread: float
    """Its relative deviation, up to 1 for an exponential one."""
    lam: float
    """The penalty for one emitter: minus the logarithm of how many a pixel holds."""


class Pixels(NamedTuple):
    """The pixels that a group is fitted to, in flat arrays, and room to work in."""

    y: np.ndarray
    x: np.ndarray
    data: np.ndarray
    weights: np.ndarray
    saturated: np.ndarray
    """One where the data are only a lower bound, else zero."""
    base: np.ndarray
    """The light that is not the group's."""
    mean: np.ndarray
    rows: np.ndarray
    """The Jacobian and then the residual, both whitened."""
    normal: np.ndarray
    factor: np.ndarray
    step: np.ndarray
    trial: np.ndarray
    squares: np.ndarray
    """An emitter's square of the PSF, or its derivatives, each followed by a zero."""
    places: np.ndarray
    """For each emitter, where each pixel lies in its square."""

    @classmethod
    def make(cls, size: int, radius: int) -> Pixels:
        n = 4 * MOST + 4
        size = size // 32 * 32 + 48  # Rows of a power of two would collide in the cache.
        flat = aligned((7 + n, size), np.dtype(np.float32))
        flat[...] = 1
        small = [*np.zeros((2, n, n)), np.zeros(n), np.zeros((MOST, FIELDS))]
        squares = np.zeros((3, 4 * radius**2 + 1), np.float32)
        return cls._make([*flat[:7], flat[7:], *small, squares, np.zeros((MOST, size), np.uint32)])


@subkernel
def _deviance(data: float, mean: float) -> float:
    """mean − data + data · log(data / mean), by a series that keeps its digits near the minimum."""
    one = float32(1)
    t = (data - mean) / (data + mean)
    t /= one + np.sqrt(abs(one - t * t))
    t /= one + np.sqrt(abs(one - t * t))
    s = t * t
    series = one + s * (float32(1 / 3) + s * (float32(1 / 5) + s * float32(1 / 5)))
    return mean - data + float32(8) * data * t * series


@subkernel
def _flux_penalty(flux: float, prior: Prior) -> tuple[float, float, float]:
    """Minus the logarithm of the density of a flux, its slope, and a positive curvature."""
    shape, ratio = prior.flux_spread**-2, flux / prior.flux
    scale = 0.5 * math.log(2 * math.pi / shape) + 1 / (12 * shape)  # By Stirling's formula.
    usual = math.exp(shape * (1 - ratio) + (shape - 1) * math.log(ratio) - scale)
    unusual = _OUTLIERS / (1 + ratio) ** 2
    share = usual / (usual + unusual)
    slope = share * (shape - (shape - 1) / ratio) + (1 - share) * 2 / (1 + ratio)
    curvature = share * (shape - 1) / ratio**2
    return -math.log((usual + unusual) / prior.flux), slope / prior.flux, curvature / prior.flux**2


@subkernel
def terms_of(psf: PSFTable) -> int:
    """The unknowns of one emitter."""
    return 4 if len(psf.planes) > 1 else 3


@subkernel
def _rows_in_use(pixels: Pixels, n: int, psf: PSFTable, y: float) -> tuple[int, int]:
    """The part of an emitter's flattened square that the pixels can lie in."""
    top, side = math.floor(y) - psf.radius + 1, 2 * psf.radius
    first, last = int(pixels.y[0]) - top, int(pixels.y[max(n - 1, 0)]) - top + 1
    return side * min(max(first, 0), side), side * min(max(last, 0), side)


@kernel
def render(pixels: Pixels, n: int, group: np.ndarray, count: int, psf: PSFTable) -> None:
    """Set `mean`, and leave each emitter's image for a flux of one in its row of the Jacobian."""
    y, x, mean, square = pixels.y, pixels.x, pixels.mean, pixels.squares[0]
    side, zero = float32(2 * psf.radius), float32(0)
    for p in range(uint64(n)):
        mean[p] = pixels.base[p]
    for k in range(count):
        first, last = _rows_in_use(pixels, n, psf, group[k, Y])
        blend(psf, group[k, Y], group[k, X], group[k, SHAPE], first, last, square)
        top = float32(math.floor(group[k, Y]) - psf.radius + 1)
        left = float32(math.floor(group[k, X]) - psf.radius + 1)
        image, places, flux = pixels.rows[k], pixels.places[k], float32(group[k, FLUX])
        for p in range(uint64(n)):
            down, across = y[p] - top, x[p] - left
            inside = (down >= zero) & (down < side) & (across >= zero) & (across < side)
            places[p] = np.int32(down * side + across if inside else side * side)
        for p in range(uint64(n)):
            image[p] = square[places[p]]
        for p in range(uint64(n)):
            mean[p] += flux * image[p]


@kernel
def _cost(
    pixels: Pixels, n: int, group: np.ndarray, count: int, psf: PSFTable, prior: Prior
) -> float:
    render(pixels, n, group, count, psf)
    misfit = float32(0)
    for p in range(uint64(n)):
        data = max(pixels.data[p], pixels.saturated[p] * pixels.mean[p])
        misfit += pixels.weights[p] * _deviance(data, pixels.mean[p])
    cost = misfit + count * prior.lam
    for k in range(count):
        cost += _flux_penalty(group[k, FLUX], prior)[0]
        if terms_of(psf) > 3:
            level, t = between(group[k, SHAPE], len(psf.planes))
            cost += (1 - t) * psf.penalties[level] + t * psf.penalties[level + 1]
    return cost


@kernel
def _linearize(
    pixels: Pixels, n: int, group: np.ndarray, count: int, psf: PSFTable, prior: Prior
) -> None:
    """After `render`: the Fisher information in `normal`, and the way downhill in its last row.

    The unknowns are all fluxes, then all Y, all X and all levels.
    """
    rows, normal, size = pixels.rows, pixels.normal, count * terms_of(psf)
    residual, scale = rows[size], rows[-1]
    for p in range(uint64(n)):
        told = float32(pixels.saturated[p] * pixels.mean[p] <= pixels.data[p])
        scale[p] = np.sqrt(told * pixels.weights[p] / pixels.mean[p])
        residual[p] = (pixels.data[p] - pixels.mean[p]) * scale[p]
    for k in range(count):
        first, last = _rows_in_use(pixels, n, psf, group[k, Y])
        slopes(psf, group[k, Y], group[k, X], group[k, SHAPE], first, last, pixels.squares)
        image, places, flux = rows[k], pixels.places[k], float32(group[k, FLUX])
        for p in range(uint64(n)):
            image[p] *= scale[p]
        for term in range(1, terms_of(psf)):
            row, square = rows[term * count + k], pixels.squares[term - 1]
            for p in range(uint64(n)):
                row[p] = square[places[p]]
            for p in range(uint64(n)):
                row[p] *= flux * scale[p]
    _products(rows, size + 1, n, normal)
    for k in range(count):
        _, slope, curvature = _flux_penalty(group[k, FLUX], prior)
        normal[size, k] -= slope
        # Laplace's approximation fails for an emitter that the data do not pin down. Without these
        # bounds on its freedom, that would count in its favour.
        normal[k, k] += max(curvature, (0.3 * prior.flux) ** -2)
        normal[count + k, count + k] += (LOOSEST * psf.width) ** -2
        normal[2 * count + k, 2 * count + k] += (LOOSEST * psf.width) ** -2
        if terms_of(psf) > 3:
            at, level = 3 * count + k, between(group[k, SHAPE], len(psf.planes))[0]
            normal[size, at] -= psf.penalties[level + 1] - psf.penalties[level]
            normal[at, at] += psf.spread**-2
    for k in range(count * (terms_of(psf) - 3)):
        at, top = 3 * count + k, len(psf.planes) - 1
        if group[k, SHAPE] >= top if normal[size, at] > 0 else group[k, SHAPE] <= 0:
            for other in range(size + 1):  # It presses against the end of the table, and stays.
                if other != at:
                    normal[at, other] = normal[other, at] = 0


@subkernel
def _products(rows: np.ndarray, size: int, n: int, out: np.ndarray) -> None:
    """The lower triangle of rows · rowsᵀ, nine entries at a time, which spares loads."""
    for i in range(0, size, 3):
        a, b, c = rows[i], rows[i + 1], rows[i + 2]
        for j in range(0, i + 1, 3):
            d, e, f = rows[j], rows[j + 1], rows[j + 2]
            ad = ae = af = bd = be = bf = cd = ce = cf = float32(0)
            for p in range(uint64(n)):
                ad, ae, af = ad + a[p] * d[p], ae + a[p] * e[p], af + a[p] * f[p]
                bd, be, bf = bd + b[p] * d[p], be + b[p] * e[p], bf + b[p] * f[p]
                cd, ce, cf = cd + c[p] * d[p], ce + c[p] * e[p], cf + c[p] * f[p]
            out[i, j], out[i, j + 1], out[i, j + 2] = ad, ae, af
            out[i + 1, j], out[i + 1, j + 1], out[i + 1, j + 2] = bd, be, bf
            out[i + 2, j], out[i + 2, j + 1], out[i + 2, j + 2] = cd, ce, cf


@scalar_kernel
def _newton_step(pixels: Pixels, size: int, damping: float) -> tuple[float, float]:
    """Set `factor` and `step` by Cholesky's method. Gives the fall in cost to expect, and the
    logarithm of the volume of the posterior."""
    normal, factor, step = pixels.normal, pixels.factor, pixels.step
    volume = inverse = 1.0
    for j in range(uint64(size)):  # Column j goes into row j of `factor`, four entries at a time.
        for i in range(np.int64(j), size + 1, 4):
            a, b, c, d = normal[i, j], normal[i + 1, j], normal[i + 2, j], normal[i + 3, j]
            for k in range(uint64(j)):
                times, at = factor[k, j], uint64(i)
                a, b = a - times * factor[k, at], b - times * factor[k, at + uint64(1)]
                c, d = c - times * factor[k, at + uint64(2)], d - times * factor[k, at + uint64(3)]
            if i == j:
                inverse = 1 / math.sqrt(max(a, 0.0) + damping * normal[j, j])
                volume *= math.sqrt(2 * math.pi) * inverse
            factor[j, i], factor[j, i + 1] = a * inverse, b * inverse
            factor[j, i + 2], factor[j, i + 3] = c * inverse, d * inverse
        factor[j, j] = inverse
    fall = 0.0
    for j in range(size - 1, -1, -1):
        value = factor[j, size]
        fall += value**2 / 2
        for i in range(j + 1, size):
            value -= factor[j, i] * step[i]
        step[j] = value * factor[j, j]
    return fall, math.log(volume)


@subkernel
def _advance(
    group: np.ndarray, count: int, step: np.ndarray, psf: PSFTable, out: np.ndarray
) -> None:
    """Take a step, or as much of it as the linear model holds for."""
    length, top = 1.0, len(psf.planes) - 1.0
    for i in range(count, 3 * count):
        length = min(length, 0.7 * psf.width / abs(step[i]))
    for k in range(count):
        flux = group[k, FLUX]
        out[k, FLUX] = max(flux + length * step[k], 0.3 * flux)
        out[k, Y] = group[k, Y] + length * step[count + k]
        out[k, X] = group[k, X] + length * step[2 * count + k]
        change = length * step[3 * count + k] if top else 0.0
        change = min(max(change, -0.3 * top), 0.3 * top)
        out[k, SHAPE] = min(max(group[k, SHAPE] + change, 0.0), top)


@kernel
def refine(
    pixels: Pixels, n: int, group: np.ndarray, count: int, psf: PSFTable, prior: Prior, rival: float
) -> float:
    """Fit `group` by Levenberg-Marquardt, and give minus the logarithm of its evidence in Laplace's
    approximation. It gives up once it is unlikely to get below `rival`."""
    size, trial = count * terms_of(psf), pixels.trial
    cost, damping, volume = math.inf, 1e-4, 0.0
    for k in range(count):
        for field in range(SHAPE + 1):
            trial[k, field] = group[k, field]
    for attempt in range(_STEPS + 1):
        new = _cost(pixels, n, trial, count, psf, prior)
        if not count:
            return new
        if moved := new < cost or not attempt:
            cost, damping = new, max(damping / 5, 1e-4)
            for k in range(count):
                for field in range(SHAPE + 1):
                    group[k, field] = trial[k, field]
            _linearize(pixels, n, group, count, psf, prior)
        else:
            damping = max(10 * damping, 0.01)
        fall, spread = _newton_step(pixels, size, damping)
        volume = spread if moved else volume
        if cost - volume - (1.5 if attempt else 1.1) * fall - 1 > rival:
            break
        # The last step is taken untried. Without it, a faint emitter would stay where it started.
        _advance(group, count, pixels.step, psf, group if fall < _SETTLED else trial)
        if fall < _SETTLED:
            break
    return cost - volume


@kernel
def variance(pixels: Pixels, size: int, unknown: int) -> float:
    """After `refine`: an entry on the diagonal of the inverse Fisher information."""
    factor, work, total = pixels.factor, pixels.step, 0.0
    for j in range(unknown, size):
        work[j] = j == unknown
    for j in range(unknown, size):
        value = work[j] * factor[j, j]
        total += value**2
        for i in range(j + 1, size):
            work[i] -= value * factor[j, i]
    return total
