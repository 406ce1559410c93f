"""The search over how many emitters a frame holds: each in turn may split, merge or vanish."""

import math
from typing import NamedTuple

import numpy as np

from napari_invprob.compute import float32, kernel, subkernel
from napari_invprob.jobs.localization.group import (
    FIELDS,
    FLUX,
    FLUX_VARIANCE,
    MOST,
    POSITION_VARIANCE,
    REACH,
    STALE,
    WIDTH,
    WIDTH_VARIANCE,
    Pixels,
    Prior,
    X,
    Y,
    bell,
    relax,
    shine,
    terms_of,
    variance,
)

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
    trust: np.ndarray
    """The weight of each pixel in the likelihood; zero if unmeasured."""
    background: np.ndarray
    light: np.ndarray
    """Of the emitters."""
    cells: np.ndarray
    counts: np.ndarray
    side: float
    groups: np.ndarray
    """Room for a group, for a trial of it, and for its first member as it was."""
    pixels: Pixels

    @classmethod
    def make(cls, data: np.ndarray, background: np.ndarray, width: float) -> "Field":
        side = _NEIGHBOURS * width
        grid = [int(n / side) + 1 for n in data.shape]
        window = 2 * (_NEIGHBOURS + 2.5 * _MARGIN) * width + 3
        return cls(
            np.nan_to_num(data),
            np.isfinite(data).astype(np.float32),
            background,
            np.zeros_like(data),
            np.zeros((*grid, _SLOTS, FIELDS)),
            np.zeros(grid, np.int64),
            side,
            np.zeros((3, MOST, FIELDS)),
            Pixels.make(min(int(window**2), data.size) + 32),
        )

    @property
    def filled(self) -> np.ndarray:
        """`cells[filled]` are the emitters."""
        return np.arange(_SLOTS) < self.counts[..., None]


@subkernel
def _span(centre: float, radius: float, size: int) -> tuple[int, int]:
    return max(math.ceil(centre - radius), 0), min(math.floor(centre + radius) + 1, size)


@kernel
def _draw(light: np.ndarray, emitter: np.ndarray, sign: float) -> None:
    top, bottom = _span(emitter[Y], REACH * emitter[WIDTH], light.shape[0])
    left, right = _span(emitter[X], REACH * emitter[WIDTH], light.shape[1])
    rate = float32(0.5 / emitter[WIDTH] ** 2)
    peak, first = float32(sign * emitter[FLUX] * rate / math.pi), float32(left - emitter[X])
    for y in range(top, bottom):
        row, above = light[y, left:right], float32(y - emitter[Y]) ** 2
        for i in range(right - left):
            row[i] += peak * bell(rate * (above + (first + float32(i)) ** 2))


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
            _draw(field.light, emitters[k], 1.0)


def set_widths(field: Field, width: float) -> None:
    emitters = field.cells[field.filled]
    if (emitters[:, WIDTH] != width).any():
        emitters[:, WIDTH], field.counts[...], field.light[...] = width, 0, 0
        add(field, emitters, len(emitters))


@kernel
def _take_group(field: Field, i: int, j: int, slot: int) -> int:
    """Lift an emitter and its nearest neighbours, in that order, out of the frame."""
    group, cells, counts = field.groups[0], field.cells, field.counts
    (top, bottom), (left, right) = _span(i, 1, counts.shape[0]), _span(j, 1, counts.shape[1])
    count, nearest = 0, 0.0
    while count < _TAKEN and nearest < field.side:
        _copy(group[count], cells[i, j, slot])
        _draw(field.light, group[count], -1.0)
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
    top, bottom = field.data.shape[0], 0
    for k in range(count):
        first, last = _span(group[k, Y], _MARGIN * group[k, WIDTH] + 0.5, field.data.shape[0])
        top, bottom = min(top, first), max(bottom, last)
    for y in range(top, bottom):
        left, right = field.data.shape[1], 0
        for k in range(count):
            chord = (_MARGIN * group[k, WIDTH] + 0.5) ** 2 - (y - group[k, Y]) ** 2
            if chord > 0:
                first, last = _span(group[k, X], math.sqrt(chord), field.data.shape[1])
                left, right = min(left, first), max(right, last)
        for x in range(left, min(right, left + pixels.y.size - 32 - n)):
            pixels.y[n], pixels.x[n] = y, x
            pixels.data[n], pixels.trust[n] = field.data[y, x], field.trust[y, x]
            pixels.base[n] = field.background[y, x] + max(field.light[y, x], float32(0))
            n += 1
    while n % 16:
        pixels.data[n], pixels.trust[n], pixels.base[n] = 1, 0, 1
        n += 1
    return n


@kernel
def _split(pixels: Pixels, n: int, group: np.ndarray, count: int, pieces: int) -> None:
    """Divide the first emitter, along the direction in which the data are most elongated."""
    shine(pixels, n, group, count)
    cy, cx, width = float32(group[0, Y]), float32(group[0, X]), group[0, WIDTH]
    yy = xx = yx = float32(0)
    for p in range(n):
        misfit = (
            pixels.rows[0, p] * pixels.trust[p] * (pixels.data[p] / pixels.mean[p] - float32(1))
        )
        dy, dx = pixels.y[p] - cy, pixels.x[p] - cx
        yy, xx, yx = yy + misfit * dy * dy, xx + misfit * dx * dx, yx + misfit * dy * dx
    angle = 0.5 * math.atan2(2 * yx, xx - yy)
    group[0, FLUX] /= pieces
    for piece in range(pieces - 1, -1, -1):
        new, shift = group[count + piece - 1 if piece else 0], piece / (pieces - 1) - 0.5
        _copy(new, group[0])
        new[Y] += 0.6 * width * shift * math.sin(angle)
        new[X] += 0.6 * width * shift * math.cos(angle)


@subkernel
def _merge(group: np.ndarray, count: int) -> None:
    """Join the first emitter to its nearest neighbour, or drop it if it has none."""
    if count > 1 and _distance(group[0], group[1]) < 2.5 * group[0, WIDTH]:
        share = group[0, FLUX] / (group[0, FLUX] + group[1, FLUX])
        group[1, FLUX] += group[0, FLUX]
        for axis in (Y, X):
            group[1, axis] += share * (group[0, axis] - group[1, axis])
    _copy(group[0], group[count - 1])


@kernel
def _visit(field: Field, count: int, prior: Prior) -> int:
    """Fit the group that was taken, and try the moves of its first emitter. Gives the new count."""
    pixels, best, trial = field.pixels, field.groups[0], field.groups[1]
    n, size, search = _take_pixels(field, count), count * terms_of(prior), best[0, STALE] > TO_FIT
    lowest = relax(pixels, n, best, count, prior, math.inf)
    best[0, STALE] = SETTLED
    best[0, FLUX_VARIANCE] = variance(pixels, size, 0)
    best[0, POSITION_VARIANCE] = (
        variance(pixels, size, count) + variance(pixels, size, 2 * count)
    ) / 2
    best[0, WIDTH_VARIANCE] = variance(pixels, size, 3 * count) if prior.width_spread else 0.0
    if not search:
        return count
    _copy(field.groups[2, 0], best[0])
    crowded = count > 1 and _distance(best[0], best[1]) < 2.5 * prior.width
    doubtful = best[0, FLUX] ** 2 < (_SIGNIFICANT**2 + 2 * prior.lam) * best[0, FLUX_VARIANCE]
    # A move that a brighter or a dimmer neighbour is better placed for is left to that one.
    nearest = best[1, FLUX] if crowded else best[0, FLUX]
    splits = best[0, FLUX] >= min(nearest, prior.flux)
    merges = (crowded and best[0, FLUX] <= max(nearest, prior.flux)) or doubtful
    merges = merges or best[0, FLUX] < 0.5 * prior.flux
    # Under a narrow prior, the halves of a fourfold emitter would be no likelier than the whole.
    more = int(best[0, FLUX] / prior.flux - 0.2 - 3 * prior.flux_spread)
    more = min(max(more, 1), MOST - _TAKEN) if prior.flux_spread < 0.5 else 1
    for change in (more, -1) if best[0, FLUX] > prior.flux else (-1, more):
        if not (splits if change > 0 else merges):
            continue
        for k in range(count):
            _copy(trial[k], best[k])
        if change > 0:
            _split(pixels, n, trial, count, 1 + change)
        else:
            _merge(trial, count)
        if relax(pixels, n, trial, count + change, prior, lowest) < lowest - 0.1:
            for k in range(count + change):
                _copy(best[k], trial[k])
                near = _distance(best[k], field.groups[2, 0]) < 2.5 * prior.width
                best[k, STALE] = TO_SEARCH if near else best[k, STALE]
            return count + change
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
