"""The compiled loops of the refit: drawing a source, one step of its fit, and merging two."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_invprob.compute import float32, kernel, subkernel, uint64
from napari_invprob.jobs.sources.kernels import FINER, Template

FIELDS = 13
Z, Y, X, FLUX, SCALE, DEPTH, EXPECTED_SCALE, TEMPLATE, GROUP = range(9)
SIGNIFICANCE, FLUX_ERROR, _REACH, _PROGRESS = range(9, FIELDS)
PLACE = slice(Z, X + 1)

_SETTLED = 0.1  # The fall of χ² under which a source rests until its neighbours have moved.
_NEGLIGIBLE = 0.03  # Of the noise, and of the peak: where both hold, a source's image ends.
_DEPTH_SPREAD = 0.15  # The least for the logarithm of the depth: aberrations change it everywhere.
_WIDEST_BOX = 1024


class Canvas(NamedTuple):
    residual: np.ndarray
    """The volume less the background and the sources."""
    precision: np.ndarray
    tables: np.ndarray
    envelopes: np.ndarray
    """For each template, its highest value at or beyond each distance from the centre."""
    radii: np.ndarray
    spread: float
    depth: float
    noise: float
    patches: np.ndarray
    """Room for a template in a source's box, its three derivatives, and the box's data."""
    columns: np.ndarray
    work: np.ndarray

    @classmethod
    def of(
        cls,
        residual: np.ndarray,
        precision: np.ndarray,
        templates: Sequence[Template],
        spread: float,
        depth: float,
        noise: float,
    ) -> Canvas:
        radii = np.array([len(template.table) // 2 for template in templates])
        tables = np.zeros((len(radii), *[2 * radii.max() + 2] * 2), np.float32)
        envelopes = np.zeros((len(radii), radii.max() + 1))
        for k, (template, radius) in enumerate(zip(templates, radii, strict=True)):
            tables[k, : 2 * radius + 1, : 2 * radius + 1] = template.table
            highest = np.maximum(abs(template.table).max(axis=0), abs(template.table).max(axis=1))
            outwards = np.maximum(highest[radius:], highest[radius::-1])
            envelopes[k, : radius + 1] = np.maximum.accumulate(outwards[::-1])[::-1]
        height, width = (min(n, _WIDEST_BOX + 1) for n in residual.shape[1:])
        scalars = float(spread), float(depth), float(noise)
        room = np.empty((6, height * width), np.float32), np.empty((2, width), np.float32)
        return cls(
            residual, precision, tables, envelopes, radii, *scalars, *room, np.zeros((7, FIELDS))
        )


@subkernel
def _span(centre: float, reach: float, size: int) -> tuple[int, int]:
    first = min(max(math.ceil(centre - reach + 1e-6), 0), size)
    return first, max(min(math.floor(centre + reach) + 1, size), first)


@subkernel
def _box(canvas: Canvas, source: np.ndarray) -> tuple[int, int, int, int, int, int]:
    reach = min(source[_REACH] * source[SCALE] / FINER, _WIDEST_BOX / 2)
    front, back = _span(source[Z], 3.3 * source[DEPTH] + 0.5, canvas.residual.shape[0])
    top, bottom = _span(source[Y], reach, canvas.residual.shape[1])
    left, right = _span(source[X], reach, canvas.residual.shape[2])
    return front, back, top, bottom, left, right


@subkernel
def _amplitude(source: np.ndarray, z: float) -> float:
    """What the template is multiplied by in a plane."""
    amplitude = source[FLUX] / source[SCALE] ** 2
    if not source[DEPTH]:
        return amplitude
    away = (z - source[Z]) / source[DEPTH]
    return amplitude * math.exp(-0.5 * away**2) / (math.sqrt(2 * math.pi) * source[DEPTH])


@subkernel
def _set_reach(canvas: Canvas, source: np.ndarray) -> None:
    """A faint source gets a small box, as its wings are lost in the noise."""
    envelope, radius = canvas.envelopes[int(source[TEMPLATE])], canvas.radii[int(source[TEMPLATE])]
    least = _NEGLIGIBLE * min(canvas.noise / _amplitude(source, source[Z]), 0.3 * envelope[0])
    reach = FINER
    while reach < radius and envelope[reach] > least:
        reach += 2
    source[_REACH] = min(reach, radius)


@kernel
def _sample(canvas: Canvas, source: np.ndarray, slopes: bool) -> None:
    """Fill the first patch with the template, and the next three with its derivatives by y, x and
    the logarithm of the scale."""
    _, _, top, bottom, left, right = _box(canvas, source)
    table, centre = canvas.tables[int(source[TEMPLATE])], canvas.radii[int(source[TEMPLATE])]
    zoom, width, patches = float32(FINER / source[SCALE]), uint64(right - left), canvas.patches
    offsets, shares = canvas.columns[0], canvas.columns[1]
    for x in range(width):
        offsets[x] = zoom * (left + float32(x) - source[X])
        shares[x] = max(centre + offsets[x], 0)
    at = uint64(0)
    for y in range(top, bottom):
        v = float32(zoom * (y - source[Y]))
        i = int(centre + v)
        upper, lower, down = table[i], table[i + 1], float32(centre + v - i)
        for x in range(width):
            j = uint64(shares[x])
            across, k = shares[x] - float32(j), j + uint64(1)
            rise_above, rise_below = upper[k] - upper[j], lower[k] - lower[j]
            above = upper[j] + across * rise_above
            by_v = lower[j] + across * rise_below - above
            patches[0, at + x] = above + down * by_v
            if slopes:
                by_u = rise_above + down * (rise_below - rise_above)
                patches[1, at + x], patches[2, at + x] = -zoom * by_v, -zoom * by_u
                patches[3, at + x] = -(v * by_v + offsets[x] * by_u)
        at += width


@subkernel
def _prior(canvas: Canvas, source: np.ndarray) -> tuple[float, float]:
    """How far the logarithms of the scale and of the depth are from the expected ones."""
    return (
        math.log(source[SCALE] / source[EXPECTED_SCALE]),
        math.log(source[DEPTH] / canvas.depth) if canvas.depth else 0.0,
    )


@kernel
def _stamp(canvas: Canvas, source: np.ndarray, sign: float) -> float:
    """Take a sampled source off the residual, or put it back. Gives the rise of χ² and prior."""
    front, back, top, bottom, left, right = _box(canvas, source)
    wider, deeper = _prior(canvas, source)
    rise = sign * ((wider / canvas.spread) ** 2 + (deeper / max(canvas.spread, _DEPTH_SPREAD)) ** 2)
    patch, width = canvas.patches[0], uint64(right - left)
    for z in range(front, back):
        amplitude, at, total = float32(sign * _amplitude(source, z)), uint64(0), float32(0)
        for y in range(top, bottom):
            residual, precision = canvas.residual[z, y, left:], canvas.precision[z, y, left:]
            for x in range(width):
                light = amplitude * patch[at + x]
                total += precision[x] * light * (light - residual[x] - residual[x])
                residual[x] -= light
            at += width
        rise += total
    return rise


@subkernel
def _draw(canvas: Canvas, source: np.ndarray, sign: float) -> float:
    _sample(canvas, source, False)
    return _stamp(canvas, source, sign)


@kernel
def _normal_equations(canvas: Canvas, source: np.ndarray) -> None:
    """Fill `work` for the logarithm of the peak, y, x, the logarithm of the scale, z and the
    logarithm of the depth. Column 6 is the gradient."""
    front, back, top, bottom, left, right = _box(canvas, source)
    system, patches, width = canvas.work, canvas.patches, uint64(right - left)
    a, b, c, d, e, weights = patches[0], patches[1], patches[2], patches[3], patches[4], patches[5]
    system[:6, :8] = 0
    for z in range(front, back):
        amplitude, at = float32(_amplitude(source, z)), uint64(0)
        for y in range(top, bottom):
            residual, precision = canvas.residual[z, y, left:], canvas.precision[z, y, left:]
            for x in range(width):
                weighted = precision[x] * amplitude
                e[at + x], weights[at + x] = weighted * residual[x], weighted * amplitude
            at += width
        aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = ae = be = ce = de = float32(0)
        for i in range(at):
            wa, wb, wc, wd = (
                weights[i] * a[i],
                weights[i] * b[i],
                weights[i] * c[i],
                weights[i] * d[i],
            )
            aa, ab, ac, ad = aa + wa * a[i], ab + wa * b[i], ac + wa * c[i], ad + wa * d[i]
            bb, bc, bd = bb + wb * b[i], bc + wb * c[i], bd + wb * d[i]
            cc, cd, dd = cc + wc * c[i], cd + wc * d[i], dd + wd * d[i]
            ae, be, ce, de = ae + e[i] * a[i], be + e[i] * b[i], ce + e[i] * c[i], de + e[i] * d[i]
        rows = (
            (aa, ab, ac, ad, ae),
            (ab, bb, bc, bd, be),
            (ac, bc, cc, cd, ce),
            (ad, bd, cd, dd, de),
        )
        away = (z - source[Z]) / source[DEPTH] if source[DEPTH] else 0.0
        # The derivatives by z and by the depth are multiples of the template.
        factors = 1.0, 1.0, 1.0, 1.0, away / (source[DEPTH] or 1.0), away**2
        count = 6 if source[DEPTH] else 4
        for i in range(count):
            row = rows[i % 4 * (i < 4)]
            system[i, 6] += factors[i] * row[4]
            for j in range(count):
                system[i, j] += factors[i] * factors[j] * row[j % 4 * (j < 4)]


@subkernel
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def _refine(canvas: Canvas, source: np.ndarray) -> float:
    """One damped Gauss-Newton step. Gives the rise of χ²."""
    _sample(canvas, source, True)
    _normal_equations(canvas, source)
    system, count = canvas.work, 6 if source[DEPTH] else 4
    source[SIGNIFICANCE] = (system[0, 0] + system[0, 6]) / math.sqrt(system[0, 0] + 1e-30)
    wider, deeper = _prior(canvas, source)
    for i, departure, spread in (
        (3, wider, canvas.spread),
        (5, deeper, max(canvas.spread, _DEPTH_SPREAD)),
    ):
        system[i, i] += spread**-2
        system[i, 6] -= departure / spread**2
    # Column 7 is the logarithm of the flux in terms of the unknowns, and gives its variance.
    system[0, 7], system[3, 7], system[5, 7] = 1.0, 2.0, 1.0
    for i in range(6):
        system[i, i] = 1.03 * system[i, i] + (2.0 if i else 1e-9)
    for i in range(count):
        for k in range(count):
            times = system[k, i] / system[i, i] * (k != i)
            for j in range(i, 8):
                system[k, j] -= times * system[i, j]
    for i in range(6):
        system[i, 6], system[i, 7] = system[i, 6] / system[i, i], system[i, 7] / system[i, i]
    rise, expected = _stamp(canvas, source, -1.0), source[EXPECTED_SCALE]
    scale = source[SCALE] * math.exp(_clip(system[3, 6], -0.2, 0.2))
    scale = _clip(scale, expected / 3, 3 * expected)
    source[FLUX] *= max(1 + system[0, 6], 0.2) * (scale / source[SCALE]) ** 2
    source[SCALE], variance = scale, system[0, 7] + 2 * system[3, 7]
    for axis in (Y, X):
        moved = source[axis] + _clip(system[axis, 6], -0.5, 0.5)
        source[axis] = _clip(moved, -2.0, canvas.residual.shape[axis] + 1.0)
    if source[DEPTH]:
        depth = source[DEPTH] * math.exp(_clip(system[5, 6], -0.2, 0.2))
        depth = _clip(depth, max(canvas.depth / 3, 0.45), 3 * canvas.depth)
        source[FLUX] *= depth / source[DEPTH]
        source[DEPTH], variance = depth, variance + system[5, 7]
        moved = source[Z] + _clip(system[4, 6], -0.5, 0.5)
        source[Z] = _clip(moved, -0.49, canvas.residual.shape[0] - 0.51)
    source[FLUX_ERROR] = source[FLUX] * math.sqrt(max(variance, 0.0))
    _set_reach(canvas, source)
    return rise + _draw(canvas, source, 1.0)


@kernel
def start_all(canvas: Canvas, sources: np.ndarray) -> None:
    for k in range(len(sources)):
        _set_reach(canvas, sources[k])
        _draw(canvas, sources[k], 1.0)


@kernel
def draw_all(canvas: Canvas, sources: np.ndarray, sign: float) -> None:
    for k in range(len(sources)):
        _draw(canvas, sources[k], sign)


@kernel
def refine_all(canvas: Canvas, sources: np.ndarray, least: float, everyone: bool) -> None:
    for k in range(len(sources)):
        if everyone or sources[k, _PROGRESS] > _SETTLED:
            sources[k, _PROGRESS] = abs(_refine(canvas, sources[k]))
        if not sources[k, SIGNIFICANCE] > least:
            _draw(canvas, sources[k], -1.0)
            sources[k, FLUX] = 0


@kernel
def merge_all(canvas: Canvas, sources: np.ndarray, couples: np.ndarray, penalty: float) -> None:
    joined = canvas.work[6]
    for k in range(len(couples)):
        a, b = sources[couples[k, 0]], sources[couples[k, 1]]
        if not (a[FLUX] and b[FLUX]):
            continue
        if a[FLUX] < b[FLUX]:
            a, b = b, a
        share = b[FLUX] / (a[FLUX] + b[FLUX])
        for field in range(FIELDS):
            joined[field] = a[field] + (share * (b[field] - a[field]) if field < FLUX else 0)
        joined[FLUX] += b[FLUX]
        rise = _draw(canvas, a, -1.0) + _draw(canvas, b, -1.0) + _draw(canvas, joined, 1.0)
        for _ in range(5):
            fall = -_refine(canvas, joined)
            rise -= fall
            if rise - 4 * fall > penalty:
                break
        if rise < penalty:
            b[FLUX] = 0
            for field in range(FIELDS):
                a[field] = joined[field]
        else:
            _draw(canvas, joined, -1.0)
            _draw(canvas, a, 1.0)
            _draw(canvas, b, 1.0)
