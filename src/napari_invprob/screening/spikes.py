"""Spikes: pixels that stand out from their neighbours more sharply than the optics allow.

Light that reaches one pixel spills into the next ones, so these bound how bright it can be. This is
the idea of van Dokkum, "Cosmic-ray rejection by Laplacian edge detection". Here the bound comes
from the image's own peaks, so that undersampled stars stay.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_invprob.compute import scalar_kernel, subkernel, uint64
from napari_invprob.screening.flags import Defect
from napari_invprob.screening.scatter import Scatter

_REACH = 3
_PASSES = 4  # Each peels the brightest pixels off a cluster.
MARGIN = _REACH * _PASSES
_LONE, _TRACK = 6.0, 8.0  # Deviations beyond its bound: on both axes, or on one.
_SAFETY = 1.8  # On the steepness of the sharpest real peak.
_CLIFF = 20.0  # On that steepness, for the flank of a peak and not its top.
_HALO = 0.03  # Of a peak: the least that spills to each side.
_SPIKE, _DEAD = int(Defect.SPIKE), int(Defect.DEAD)


@dataclass(frozen=True)
class Spikes:
    scatter: Scatter
    steepness: tuple[float, float]
    """How far a real peak of one pixel, or of two, can rise above its shoulders, in units of the
    shoulders' own height."""
    tracks: bool = True
    """Whether a thin line is a defect too."""

    @classmethod
    def of(
        cls, scatter: Scatter, width: float, tracks: bool = True, common: bool = False
    ) -> Spikes:
        """For optics whose narrowest peak is a Gaussian of σ `width`, in pixels. Where spikes are
        `common`, a peak that is sharper gets no benefit of the doubt."""
        return cls(scatter, steepness(width, 1.0 if common else _SAFETY), tracks)

    def mark(self, planes: np.ndarray, flags: np.ndarray) -> None:
        """Flag spikes and dead pixels. Pixels that have a flag already are not looked at."""
        height, width = planes.shape[1:]
        work = np.full((height + 2 * _REACH, width + 2 * _REACH), np.nan, np.float32)
        inner, mended = work[_REACH:-_REACH, _REACH:-_REACH], np.empty((height, width), np.float32)
        least = np.float32(_LONE * self.scatter.deviations.min())
        rule = (self.scatter.levels, self.scatter.deviations, least, *self.steepness, self.tracks)
        for plane, own in zip(planes, flags, strict=True):
            inner[:] = plane
            if own.any():
                inner[own != 0] = np.nan
            rows = np.arange(height)
            for _ in range(_PASSES):
                found = np.zeros((height, width), np.uint8)
                if not _scan(work, rows, *rule, found, mended):
                    break
                y, x = np.divmod(np.flatnonzero(found != 0), width)
                inner[y, x], own[y, x] = mended[y, x], found[y, x]
                rows = np.unique(
                    np.clip(y[:, None] + np.arange(-_REACH, _REACH + 1), 0, height - 1)
                )


def steepness(width: float, safety: float = _SAFETY) -> tuple[float, float]:
    """`Spikes.steepness` for a Gaussian of this σ."""
    top, first, second, third = np.diff(special.ndtr((np.arange(5) - 0.5) / width))
    single = (top - first) / (first - second)
    double = (2 * top - first - second) / (first - third)
    top, first, second = np.diff(special.ndtr(np.arange(4) / width))
    return safety * float(single), safety * float(max(double, (top - first) / (first - second)))


@subkernel
def _ridge(value: float, a: float, b: float, base: float, steep: float) -> float:
    """By how much a value exceeds what its shoulders `a` and `b` allow. NaN if one is missing."""
    shoulder = (a + b) / 2
    if math.isnan(shoulder):
        return math.nan
    return min(value - shoulder - steep * max(shoulder - base, 0), 1.5 * (value - max(a, b)))


@subkernel
def _deviation(level: float, levels: np.ndarray, deviations: np.ndarray) -> float:
    k = 0
    while k < levels.size - 1 and levels[k] < level:
        k += 1
    return deviations[k]


@subkernel
def _noise(value: float, guess: float, levels: np.ndarray, deviations: np.ndarray) -> float:
    """The noise that would have to take a pixel from `guess` to `value`. It grows on the way."""
    least = _deviation(guess, levels, deviations)
    partway = _deviation(guess + min((value - guess) / 3, 3 * least), levels, deviations)
    return min(partway, 2 * least)


@subkernel
def _has_halo(work: np.ndarray, y: int, x: int, least: float) -> bool:
    """Whether light falls off from a pixel to all four sides, as from the sharpest of stars."""
    for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)):
        side = work[y + dy, x + dx]
        if not side - work[y + 2 * dy, x + 2 * dx] > max(least, _HALO * (work[y, x] - side)):
            return False
    return True


@subkernel
def _foot(work: np.ndarray, y: int, x: int, steep: float, noise: float) -> float:
    """The level beside a pixel that is the corner of a wide cluster, and otherwise NaN. There the
    values drop to the background in one step along both axes, and do not climb on behind it."""
    value, total = work[y, x], 0.0
    for dy, dx in ((0, 1), (1, 0)):
        if work[y + dy, x + dx] > work[y - dy, x - dx]:
            dy, dx = -dy, -dx
        behind, side = work[y - dy, x - dx], work[y + dy, x + dx]
        slope = side - work[y + 2 * dy, x + 2 * dx]
        if not (value - side > steep * max(slope, noise) and behind - side < 2.5 * (value - side)):
            return math.nan
        total += side
    return total / 2


@subkernel
def _suspects(
    above: np.ndarray, line: np.ndarray, below: np.ndarray, least: float, marks: np.ndarray
) -> None:
    """Mark where a row bends sharply, or steps beside NaN. Without branches, this is vectorized."""
    for x in range(uint64(marks.size)):
        value = line[x + uint64(1)]
        a, b = value - line[x], value - line[x + uint64(2)]
        c, d = value - above[x], value - below[x]
        across, along = abs(a + b), abs(c + d)
        step = (abs(a) > least) | (abs(b) > least) | (abs(c) > least) | (abs(d) > least)
        marks[x] = (across > least) | (along > least) | (step & math.isnan(across + along))


@scalar_kernel
def _scan(
    work: np.ndarray,
    rows: np.ndarray,
    levels: np.ndarray,
    deviations: np.ndarray,
    least: float,
    single: float,
    double: float,
    tracks: bool,
    found: np.ndarray,
    mended: np.ndarray,
) -> int:
    """Set `found`, and in `mended` what the neighbours suggest there. It returns the count."""
    count = 0
    # The noise of the shoulders enters the bound, the more so the steeper a peak may be.
    doubt, double_doubt = math.sqrt(1 + single**2 / 5), math.sqrt(1 + double**2 / 8)
    for row in rows:
        y = row + _REACH
        above, line, below = work[y - 1, _REACH:], work[y, _REACH - 1 :], work[y + 1, _REACH:]
        marks = found[row]
        _suspects(above, line, below, least, marks)
        for column in range(marks.size):
            if not marks[column]:
                continue
            marks[column] = 0
            left, value, right = line[column], line[column + 1], line[column + 2]
            up, down = above[column], below[column]
            bend_x, bend_y = abs(2 * value - left - right), abs(2 * value - up - down)
            usual = _LONE * _deviation(value - max(bend_x, bend_y), levels, deviations)
            if bend_x <= usual and bend_y <= usual:
                continue
            x = column + _REACH
            low, high, near_low, near_high = math.inf, -math.inf, math.inf, -math.inf
            for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
                pair = (work[y + 2 * dy, x + 2 * dx] + work[y - 2 * dy, x - 2 * dx]) / 2
                low, high = pair if pair < low else low, pair if pair > high else high
                for near in (work[y + dy, x + dx], work[y - dy, x - dx]):
                    near_low = near if near < near_low else near_low
                    near_high = near if near > near_high else near_high
            middle = (near_low + near_high) / 2
            if low > high or (math.isnan(bend_x) and math.isnan(bend_y)):  # As in a corner.
                bound = near_high + 8 * single * (near_high - near_low)
                if value - bound > _TRACK * _deviation(middle, levels, deviations):
                    found[row, column], mended[row, column] = _SPIKE, middle
                    count += 1
                continue
            if value < near_low:
                bound = near_low - single * max(near_high - near_low, high - low, middle - low) / 2
                if bound - value > _LONE * _deviation(middle, levels, deviations):
                    found[row, column], mended[row, column] = _DEAD, middle
                    count += 1
                continue
            a, b = (up, down) if math.isnan(bend_x) or bend_y > bend_x else (left, right)
            guess = (a + b) / 2
            noise = _noise(value, guess, levels, deviations)
            bar = _LONE * doubt * noise
            hit = (
                _ridge(value, left, right, low, single) > bar
                and _ridge(value, up, down, low, single) > bar
            )
            # Fine lines within a bright object are real. A track outshines all that lies under it.
            low = min(low, (3 * levels[0] + guess) / 4)
            hit = hit or (tracks and _ridge(value, a, b, low, single) > _TRACK * doubt * noise)
            for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)):
                if hit or not tracks or not value >= work[y + dy, x + dx]:
                    continue
                a, b = work[y - dy, x - dx], work[y + 2 * dy, x + 2 * dx]
                outer = (work[y - 2 * dy, x - 2 * dx] + work[y + 3 * dy, x + 3 * dx]) / 2
                excess = _ridge(value, a, b, min(outer, low), double)
                if not excess > least or math.isnan(outer):
                    continue
                if excess > _TRACK * double_doubt * _noise(value, (a + b) / 2, levels, deviations):
                    hit, guess = True, (a + b) / 2
            for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)):
                if hit or not tracks or not math.isnan(work[y - dy, x - dx]):
                    continue
                # Along an edge, a real peak may lie outside, and its flank is steeper than its top.
                side, beyond = work[y + dy, x + dx], work[y + 2 * dy, x + 2 * dx]
                bound = side + max(8 * single * (side - beyond), side - levels[0], 0)
                if value - bound > 2 * _TRACK * _deviation(side, levels, deviations):
                    hit, guess = True, side
            if tracks and not hit:
                guess = _foot(work, y, x, _CLIFF * single, _deviation(near_low, levels, deviations))
                hit = not math.isnan(guess)
            if hit and not _has_halo(work, y, x, 3 * _deviation(near_low, levels, deviations)):
                found[row, column], mended[row, column] = _SPIKE, guess
                count += 1
    return count
