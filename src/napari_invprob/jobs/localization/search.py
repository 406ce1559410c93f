"""The search over how many emitters a frame holds: each in turn may split, merge or vanish."""

import math
from typing import NamedTuple

import numpy as np

from napari_invprob.compute import float32, kernel, subkernel, uint64
from napari_invprob.jobs.localization.emitters import (
    FIELDS,
    FLUX,
    FLUX_VARIANCE,
    MOST,
    POSITION_VARIANCE,
    SHAPE,
    SHAPE_VARIANCE,
    STALE,
    Pixels,
    Prior,
    X,
    Y,
    refine,
    render,
    terms_of,
    variance,
)
from napari_invprob.jobs.localization.psf_table import PSFTable, blend

SETTLED, TO_FIT, TO_SEARCH = 0.0, 1.0, 2.0
"""Values of the field `STALE`."""
_NEIGHBOURS = 4.0  # In widths: who is fitted together with an emitter. Also the side of a cell.
_MARGIN = 3.0  # In widths: the pixels around each member that the fit looks at.
_TAKEN = 7
_SLOTS = 24
_SIGNIFICANT = 5.0  # Deviations of flux above which an emitter is sure to stay.


class Field(NamedTuple):
    """A frame and its emitters, which are filed in square cells by their position."""

    data: np.ndarray
    weights: np.ndarray
    """The weight of each pixel in the likelihood; zero if unmeasured."""
    saturated: np.ndarray
    background: np.ndarray
    light: np.ndarray
    """The light of all emitters."""
    cells: np.ndarray
    counts: np.ndarray
    side: float
    groups: np.ndarray
    """Room for a group, for a trial of it, and for its first member as it was."""
    pixels: Pixels
    psf: PSFTable

    @classmethod
    def make(
        cls,
        data: np.ndarray,
        weights: np.ndarray,
        saturated: np.ndarray,
        background: np.ndarray,
        psf: PSFTable,
    ) -> Field:
        side = _NEIGHBOURS * psf.width
        grid = [int(n / side) + 1 for n in data.shape]
        window = 2 * (side + _MARGIN * psf.widths.max()) + 3
        return cls(
            data,
            weights,
            saturated,
            background,
            np.zeros_like(data),
            np.zeros((*grid, _SLOTS, FIELDS)),
            np.zeros(grid, np.int64),
            side,
            np.zeros((3, MOST, FIELDS)),
            Pixels.make(min(int(window**2), data.size) + 32, psf.radius),
            psf,
        )

    @property
    def filled(self) -> tuple[np.ndarray, ...]:
        """`cells[filled]` are the emitters."""
        rows, columns = np.nonzero(self.counts)
        cell, slots = np.nonzero(np.arange(_SLOTS) < self.counts[rows, columns, None])
        return rows[cell], columns[cell], slots


@subkernel
def _span(centre: float, radius: float, size: int) -> tuple[int, int]:
    return max(math.ceil(centre - radius), 0), min(math.floor(centre + radius) + 1, size)


@kernel
def draw(
    light: np.ndarray, psf: PSFTable, emitter: np.ndarray, sign: float, room: np.ndarray
) -> None:
    """Add an emitter's light, or take it away. `room` holds a square of the PSF."""
    side, flux = 2 * psf.radius, float32(sign * emitter[FLUX])
    blend(psf, emitter[Y], emitter[X], emitter[SHAPE], 0, side * side, room)
    top, left = math.floor(emitter[Y]) - psf.radius + 1, math.floor(emitter[X]) - psf.radius + 1
    first, last = max(left, 0), min(left + side, light.shape[1])
    for y in range(max(top, 0), min(top + side, light.shape[0]) if last > first else 0):
        row, source = light[y, first:last], room[(y - top) * side + first - left :]
        for i in range(uint64(last - first)):
            row[i] += flux * source[i]


@subkernel
def _copy(to: np.ndarray, source: np.ndarray) -> None:
    for field in range(FIELDS):
        to[field] = source[field]


@subkernel
def _distance(a: np.ndarray, b: np.ndarray) -> float:
    return math.sqrt((a[Y] - b[Y]) ** 2 + (a[X] - b[X]) ** 2)


@kernel
def add(field: Field, emitters: np.ndarray, count: int) -> None:
    for k in range(count):
        i = min(max(int(emitters[k, Y] / field.side), 0), field.counts.shape[0] - 1)
        j = min(max(int(emitters[k, X] / field.side), 0), field.counts.shape[1] - 1)
        if field.counts[i, j] < _SLOTS:
            _copy(field.cells[i, j, field.counts[i, j]], emitters[k])
            field.counts[i, j] += 1
            draw(field.light, field.psf, emitters[k], 1.0, field.pixels.squares[0])


@kernel
def _take_group(field: Field, i: int, j: int, slot: int) -> int:
    """Lift an emitter and its nearest neighbours, in that order, out of the frame."""
    group, cells, counts = field.groups[0], field.cells, field.counts
    (top, bottom), (left, right) = _span(i, 1, counts.shape[0]), _span(j, 1, counts.shape[1])
    count, nearest = 0, 0.0
    while count < _TAKEN and nearest < field.side:
        _copy(group[count], cells[i, j, slot])
        draw(field.light, field.psf, group[count], -1.0, field.pixels.squares[0])
        counts[i, j] -= 1
        _copy(cells[i, j, slot], cells[i, j, counts[i, j]])
        count, nearest = count + 1, field.side
        for a in range(top, bottom):
            for b in range(left, right):
                for c in range(counts[a, b]):
                    distance = _distance(cells[a, b, c], group[0])
                    if distance < nearest:
                        nearest, i, j, slot = distance, a, b, c
    return count


@kernel
def _take_pixels(field: Field, count: int) -> int:
    """Gather the pixels near the group, and pad them to a length that vectorizes."""
    group, pixels, n = field.groups[0], field.pixels, 0
    top, bottom, widths = field.data.shape[0], 0, field.psf.widths
    for k in range(count):
        tall = _MARGIN * widths[int(group[k, SHAPE] + 0.5), 0] + 0.5
        first, last = _span(group[k, Y], tall, field.data.shape[0])
        top, bottom = min(top, first), max(bottom, last)
    for y in range(top, bottom):
        left, right = field.data.shape[1], 0
        for k in range(count):
            own = widths[int(group[k, SHAPE] + 0.5)]
            chord = 1 - ((y - group[k, Y]) / (_MARGIN * own[0] + 0.5)) ** 2
            if chord > 0:
                reach = (_MARGIN * own[1] + 0.5) * math.sqrt(chord)
                first, last = _span(group[k, X], reach, field.data.shape[1])
                left, right = min(left, first), max(right, last)
        for x in range(left, min(right, left + pixels.y.size - 32 - n)):
            pixels.y[n], pixels.x[n], pixels.saturated[n] = y, x, field.saturated[y, x]
            pixels.data[n], pixels.weights[n] = field.data[y, x], field.weights[y, x]
            pixels.base[n] = field.background[y, x] + max(field.light[y, x], float32(0))
            n += 1
    while n % 16:
        pixels.y[n], pixels.x[n] = pixels.y[n - 1], pixels.x[n - 1]
        pixels.data[n], pixels.weights[n], pixels.saturated[n], pixels.base[n] = 1, 0, 0, 1
        n += 1
    return n


@kernel
def _split(
    pixels: Pixels, n: int, group: np.ndarray, count: int, psf: PSFTable, pieces: int
) -> None:
    """Divide the first emitter, along the direction in which the data are most elongated."""
    render(pixels, n, group, count, psf)
    cy, cx, width = float32(group[0, Y]), float32(group[0, X]), psf.width
    yy = xx = yx = float32(0)
    for p in range(n):
        misfit = (
            pixels.rows[0, p] * pixels.weights[p] * (pixels.data[p] / pixels.mean[p] - float32(1))
        )
        dy, dx = pixels.y[p] - cy, pixels.x[p] - cx
        yy, xx, yx = yy + misfit * dy * dy, xx + misfit * dx * dx, yx + misfit * dy * dx
    angle = 0.5 * math.atan2(2 * yx, xx - yy)
    group[0, FLUX] /= pieces
    group[0, SHAPE] += 0.3 * (psf.usual - group[0, SHAPE])
    for piece in range(pieces - 1, -1, -1):
        new, shift = group[count + piece - 1 if piece else 0], piece / (pieces - 1) - 0.5
        _copy(new, group[0])
        new[Y] += 0.6 * width * shift * math.sin(angle)
        new[X] += 0.6 * width * shift * math.cos(angle)


@subkernel
def _merge(group: np.ndarray, count: int, width: float) -> None:
    """Join the first emitter to its nearest neighbour, or drop it if it has none."""
    if count > 1 and _distance(group[0], group[1]) < 2.5 * width:
        share = group[0, FLUX] / (group[0, FLUX] + group[1, FLUX])
        group[1, FLUX] += group[0, FLUX]
        for axis in (Y, X, SHAPE):
            group[1, axis] += share * (group[0, axis] - group[1, axis])
    _copy(group[0], group[count - 1])


@subkernel
def _note_variances(pixels: Pixels, group: np.ndarray, count: int, terms: int) -> None:
    """After `refine`: settle the first emitter."""
    size, first = count * terms, group[0]
    first[STALE], first[POSITION_VARIANCE], first[SHAPE_VARIANCE] = SETTLED, 0.0, 0.0
    for term in range(terms):
        value = variance(pixels, size, term * count)
        if 0 < term < 3:
            first[POSITION_VARIANCE] += value / 2
        else:
            first[SHAPE_VARIANCE if term else FLUX_VARIANCE] = value


@subkernel
def _promising(group: np.ndarray, count: int, width: float, prior: Prior) -> tuple[int, int, int]:
    """Zero, and the changes in the count to try for the first emitter, the likelier one first."""
    flux = group[0, FLUX]
    crowded = count > 1 and _distance(group[0], group[1]) < 2.5 * width
    doubtful = flux**2 < (_SIGNIFICANT**2 + 2 * prior.lam) * group[0, FLUX_VARIANCE]
    # A move that a brighter or a dimmer neighbour is better placed for is left to that one.
    nearest = group[1, FLUX] if crowded else flux
    merges = (crowded and flux <= max(nearest, prior.flux)) or doubtful or flux < 0.5 * prior.flux
    # Under a narrow prior, the halves of a fourfold emitter would be no likelier than the whole.
    more = int(flux / prior.flux - 0.2 - 3 * prior.flux_spread)
    more = min(max(more, 1), MOST - _TAKEN) if prior.flux_spread < 0.5 else 1
    more, fewer = more if flux >= min(nearest, prior.flux) else 0, -1 if merges else 0
    return (0, more, fewer) if flux > prior.flux else (0, fewer, more)


@kernel
def _visit(field: Field, count: int, prior: Prior) -> int:
    """Fit the group that was taken, and try the moves of its first emitter. Gives the new count."""
    pixels, psf, best, trial = field.pixels, field.psf, field.groups[0], field.groups[1]
    n, search = _take_pixels(field, count), best[0, STALE] > TO_FIT
    lowest, changes = math.inf, (0, 0, 0)
    for move in range(3):  # The first fits the group as it is.
        change = changes[move]
        if move and not change:
            continue
        for k in range(count):
            _copy(trial[k], best[k])
        if change > 0:
            _split(pixels, n, trial, count, psf, 1 + change)
        elif change:
            _merge(trial, count, psf.width)
        cost = refine(pixels, n, trial, count + change, psf, prior, lowest)
        if move and not cost < lowest - 0.1:
            continue
        for k in range(count + change):
            _copy(best[k], trial[k])
            if move and _distance(best[k], field.groups[2, 0]) < 2.5 * psf.width:
                best[k, STALE] = TO_SEARCH
        if move:
            return count + change
        _note_variances(pixels, best, count, terms_of(psf))
        _copy(field.groups[2, 0], best[0])
        lowest, changes = cost, _promising(best, count, psf.width, prior) if search else changes
    return count


@kernel
def sweep(field: Field, prior: Prior, first: int, last: int) -> int:
    """Visit the stale emitters in some rows of cells. Gives how many there were."""
    visits = 0
    for cell in range(first * field.counts.shape[1], last * field.counts.shape[1]):
        row, column = divmod(cell, field.counts.shape[1])
        for _ in range(_SLOTS):
            slot = -1
            for other in range(field.counts[row, column]):
                if field.cells[row, column, other, STALE]:
                    slot = other
            if slot < 0:
                break
            count = _visit(field, _take_group(field, row, column, slot), prior)
            add(field, field.groups[0], count)
            visits += 1
    return visits
