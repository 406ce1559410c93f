"""Padding: areas of one value, where nothing was recorded.

Darkness can be constant too, in photon counts and in clipped images. But light fades into darkness,
and ends abruptly at padding. So the test looks at the pixels beside the constant areas.
"""

from dataclasses import dataclass

import numpy as np

from napari_invprob.screening.flags import Defect

_SIDES = (5, 8)  # Of a constant square that is no accident among values like it.
_RINGS = 6
_NARROWEST = 3  # Pixels. A narrower gap is a dead line, and is better filled in.


@dataclass(frozen=True)
class Padding:
    value: float
    side: int = 1
    """Only a square of this side, or a line of as many pixels, is padding. It is 1 if no measured
    pixel has the value."""
    seam: int = 0
    """How many pixels beside the padding are mixed with it."""

    @property
    def margin(self) -> int:
        return max(self.side**2, 2 * _NARROWEST) + self.seam

    def mark(self, planes: np.ndarray, flags: np.ndarray) -> None:
        equal = planes == self.value
        if not equal.any():
            return
        area = _area(equal, self.side)
        if self.side == 1:
            flags[equal] = Defect.DEAD
        if self.seam:
            flags[_grown(area, self.seam) & (flags == 0)] = Defect.SEAM
        flags[area] = Defect.PADDING


def learn_padding(planes: np.ndarray, noisy: bool) -> Padding | None:
    """From planes that are not blank."""
    values = planes[np.isfinite(planes)]
    for value in _constants(planes, float(values.max())):
        equal = planes == value
        for side in (1,) if stands_apart(planes, value) else _SIDES if noisy else ():
            area = _area(equal, side)
            if side > 1 and not _from_the_edge(area):
                continue
            if (seam := _seam(planes - np.float32(value), area, side == 1)) is not None:
                return Padding(value, side, seam)
    # Other planes than these may be padded.
    return Padding(0.0) if values.min() >= 0 and stands_apart(planes, 0.0) else None


def has_constant_areas(planes: np.ndarray) -> bool:
    """Whether a part of a plane can be constant though it was measured."""
    corners = planes[:, : planes.shape[1] // 8 * 8, : planes.shape[2] // 8 * 8]
    squares = corners.reshape(len(planes), planes.shape[1] // 8, 8, planes.shape[2] // 8, 8)
    constant = (squares == squares[:, :, :1, :, :1]).all(axis=(2, 4))
    return bool(constant.sum() > 0.05 * constant.size)


def _constants(planes: np.ndarray, top: float) -> list[float]:
    """The values that might be padding: zero, and the commonest in runs along the edges."""
    edges = [planes[:, 0], planes[:, -1], planes[:, :, 0], planes[:, :, -1]]
    line = np.concatenate([edge.ravel() for edge in edges])
    runs = np.lib.stride_tricks.sliding_window_view(line, min(12, line.size))
    values, counts = np.unique(runs[(runs == runs[:, :1]).all(axis=1), 0], return_counts=True)
    found = [0.0] if (planes == 0).any() else []
    found += [float(values[counts.argmax()])] if counts.size else []
    return [value for value in dict.fromkeys(found) if value != top or value == 0]


def stands_apart(planes: np.ndarray, value: float) -> bool:
    """Whether the other pixels keep so far from `value` that noise never takes one there."""
    equal, rows = planes == value, slice(None, None, planes.size // 60_000 + 1)
    beside = (_grown(equal, 2) if equal.any() else equal)[:, rows]
    planes, equal = planes[:, rows], equal[:, rows]
    usable = np.isfinite(planes) & ~beside
    distance = abs(planes - np.float32(value))
    both = usable[..., 1:] & usable[..., :-1]
    here, steps = distance[..., 1:][both], abs(np.diff(planes, axis=-1))[both]
    if here.size < 50 or here.size < 0.3 * np.count_nonzero(np.isfinite(planes) & ~equal):
        return False
    stride = here.size // 30_000 + 1
    here, steps = here[::stride], steps[::stride]
    nearest, near = np.quantile(here, [0.002, 0.2])
    changes = steps[(here <= near) & (steps > 0)]
    noise = float(np.median(changes)) if changes.size else 0.0
    return bool(nearest > max(5 * noise, 0.1 * near, 1e-3 * here.max()))


def _from_the_edge(area: np.ndarray) -> bool:
    """Whether nearly all of the area can be reached from an edge along a row or a column."""
    if not area.any():
        return False
    reached = np.zeros_like(area)
    for axis in (1, 2):
        reached |= np.logical_and.accumulate(area, axis)
        reached |= np.flip(np.logical_and.accumulate(np.flip(area, axis), axis), axis)
    return bool(np.count_nonzero(reached) > 0.9 * np.count_nonzero(area))


def _area(equal: np.ndarray, side: int) -> np.ndarray:
    if side == 1:
        return _grown(_opened(equal, (_NARROWEST, _NARROWEST), True), _NARROWEST) & equal
    area = _opened(equal, (side, side), False)
    area |= _opened(equal, (1, side**2), False) | _opened(equal, (side**2, 1), False)
    return area


def _opened(mask: np.ndarray, box: tuple[int, int], outside: bool) -> np.ndarray:
    """The boxes that fit into the mask. With `outside`, they may stick out of the plane."""
    ends = [(0, 0), *((n - 1, n - 1) for n in box)]
    mask = np.pad(mask, ends, constant_values=outside)
    for axis, n in enumerate(box, 1):
        mask = _slid(mask, axis, n, np.logical_and)
    for axis, n in enumerate(box, 1):
        mask = _slid(mask, axis, n, np.logical_or)
    return mask


def _grown(mask: np.ndarray, by: int) -> np.ndarray:
    mask = np.pad(mask, [(0, 0), (by, by), (by, by)])
    return _slid(_slid(mask, 1, 2 * by + 1, np.logical_or), 2, 2 * by + 1, np.logical_or)


def _slid(mask: np.ndarray, axis: int, length: int, combine: np.ufunc) -> np.ndarray:
    """`combine` over each window of this length. Doubling is ten times as fast as ndimage."""
    mask, done = mask.swapaxes(0, axis), 1
    while done < length:
        step = min(done, length - done)
        mask, done = combine(mask[step:], mask[:-step]), done + step
    return mask.swapaxes(0, axis)


def _seam(heights: np.ndarray, area: np.ndarray, apart: bool) -> int | None:
    """The width of the seam if the data end abruptly at `area`, and otherwise `None`."""
    rings, finite = [], np.isfinite(heights)
    for _ in range(_RINGS):
        wider = _grown(area, 1)
        rings.append(heights[wider & ~area & finite])
        area = wider
    if min(ring.size for ring in rings) < 8:
        return None
    if not apart:
        lit = [np.count_nonzero(ring) / ring.size for ring in rings]
        if lit[1] < max(0.4, 0.85 * lit[-1]):
            return None
    levels = [float(np.mean(np.minimum(abs(r), np.quantile(abs(r), 0.9)))) for r in rings]
    if not 0.7 * levels[4] < levels[2] or (not apart and levels[1] < 0.7 * levels[3]):
        return None
    if not apart:
        return int(levels[0] < 0.75 * levels[2])
    # Interpolation leaves values that the pixels further in do not have.
    low = np.quantile(abs(np.concatenate(rings[3:])), 0.02)
    odd = [np.mean(abs(ring) < 0.9 * low) > 0.08 for ring in rings[:3]]
    return max((k + 1 for k in range(3) if odd[k]), default=0)
