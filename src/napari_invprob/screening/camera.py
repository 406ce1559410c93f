"""Defects of the camera, which lie at the same place in every plane."""

import numpy as np

from napari_invprob.estimation.robust import deviation
from napari_invprob.screening.flags import Defect
from napari_invprob.screening.scatter import Scatter
from napari_invprob.screening.spikes import Spikes, steepness

FEWEST_PLANES = 5
_SHORTEST_LINE = 24


def fixed_defects(planes: np.ndarray, width: float | None, scatter: Scatter | None) -> np.ndarray:
    """The flags that whole planes share. `width` is the σ of the narrowest real peak, or `None` if
    single pixels may be real. `scatter` is that of one plane."""
    flags = np.zeros(planes.shape[1:], np.uint8)
    several = len(planes) >= FEWEST_PLANES
    # What blinks, moves or goes out of focus is gone from the darker planes. NaN is sorted last.
    ordered = np.sort(planes, axis=0) if len(planes) > 1 else planes
    still = ordered[len(planes) // 8 : len(planes) // 2 + 1].mean(axis=0)
    scatter = Scatter.measure(still[None]) if len(planes) > 1 else scatter
    if scatter is None:
        return flags
    constant = ordered[0] == ordered[-1]
    for turn in (np.asarray, np.transpose) if min(still.shape) >= _SHORTEST_LINE else ():
        stuck = stuck_columns(turn(still), _SHORTEST_LINE) & (turn(constant).mean(axis=0) > 0.5)
        turn(flags)[:, stuck] = Defect.HOT
        if width:
            offsets = _offset_columns(turn(still), scatter, width)
            turn(flags)[:, offsets != 0] = offsets[offsets != 0]
    if several and width:
        # A pixel that lacks some planes has its level from others than its neighbours have.
        comparable = np.where(np.isnan(ordered[-1]), np.float32(np.nan), still)
        Spikes.of(scatter, width).mark(comparable[None], flags[None])
        flags[flags == Defect.SPIKE] = Defect.HOT
    if several:
        flags[_stuck(planes, constant & (flags == 0))] = Defect.HOT
    return flags


def flickering(flags: np.ndarray) -> np.ndarray:
    """The pixels that jump up or down in several planes, as the noisy ones of an sCMOS do."""
    if len(flags) < FEWEST_PLANES:
        return np.zeros(flags.shape[1:], bool)
    jumps = (flags & np.uint8(Defect.SPIKE | Defect.DEAD) != 0).sum(axis=0, dtype=np.uint8)
    return jumps >= max(3, len(flags) // 6)


def stuck_columns(image: np.ndarray, fewest: int) -> np.ndarray:
    """Which columns keep one value over `fewest` rows or more, between columns that change."""
    stride = len(image) // 128 + 1
    steps = image[1::stride] - image[:-1:stride]
    count = np.isfinite(steps).sum(axis=0)
    changing = (abs(steps) > 0).sum(axis=0) / np.maximum(count, 1)
    sides = np.convolve(np.pad(changing > 0.7, 4), np.ones(4), "valid") > 0
    return (changing < 0.05) & (count * stride >= fewest - 1) & sides[:-5] & sides[5:]


def _offset_columns(image: np.ndarray, scatter: Scatter, width: float) -> np.ndarray:
    """The flag of each column that is too bright or too dark along most of its length."""
    flags = np.zeros(image.shape[1], np.uint8)
    image = image[:: image.shape[0] // 128 + 1]
    noise = scatter.at(_median(image))
    single, double = steepness(width)
    padded = np.pad(image, [(0, 0), (3, 3)], constant_values=np.nan)

    def beside(offset: int) -> np.ndarray:
        return padded[:, 3 + offset : 3 + offset + image.shape[1]]

    for left, right, steep in ((-1, 1, single), (-1, 2, double), (-2, 1, double)):
        shoulder = (beside(left) + beside(right)) / 2
        excess = _median(image - shoulder)
        # Banding that all columns have is noise.
        bar = np.maximum(8 * deviation(excess), noise)
        for x in np.flatnonzero(abs(excess) > bar):
            sign, column = np.sign(excess[x]), image[:, x]
            outer = (beside(left - 1)[:, x] + beside(right + 1)[:, x]) / 2
            rises = [sign * (column - beside(offset)[:, x]) for offset in (left, right)]
            wing, *rise = _median(np.stack([shoulder[:, x] - outer, *rises], axis=1))
            steady = np.mean(sign * (column - shoulder[:, x]) > abs(excess[x]) / 4) > 0.6
            if steady and min(rise) > max(steep * abs(wing) + bar[x] / 2, abs(excess[x]) / 2):
                flags[x] = Defect.HOT if sign > 0 else Defect.DEAD
    return flags


def _median(values: np.ndarray) -> np.ndarray:
    """Of each column, leaving NaN out. It is NaN where more than half of a column is."""
    count = np.isfinite(values).sum(axis=0)
    middle = np.sort(values, axis=0)[count // 2, np.arange(count.size)]
    return np.where(2 * count >= len(values), middle, np.nan)


def _stuck(planes: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """Those of the `constant` pixels whose neighbours change too often for that to be chance."""
    stuck = np.zeros_like(constant)
    y, x = np.nonzero(constant)
    if not 0 < y.size < 0.01 * constant.size:
        return stuck
    dy, dx = np.mgrid[-2:3, -2:3].reshape(2, 1, -1)
    around = planes[
        :,
        np.clip(y[:, None] + dy, 0, constant.shape[0] - 1),
        np.clip(x[:, None] + dx, 0, constant.shape[1] - 1),
    ]
    # A neighbour is most often at its median, so this chance is on the safe side.
    same = (around == np.sort(around, axis=0)[len(planes) // 2]).mean(axis=0)
    chance = np.quantile(same, 0.7, axis=1) ** (len(planes) - 1)
    stuck[y, x] = chance * constant.size < 1e-3
    return stuck
