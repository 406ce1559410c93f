"""How far pixels stray from their neighbours by chance."""

from dataclasses import dataclass

import numpy as np

_MOST = 60_000  # Pixels to look at.
_PER_BIN = 400
_DETAIL = 0.015  # Of the brightness. However little noise there is, real detail strays this far.
_QUANTILES = np.array([0.16, 0.5, 0.8, 0.97])
_SHARES = np.array([0, 0.1, 0.25, 0.45, 0.65, 0.8, 0.9, 0.96, 0.985, 0.995, 1])


@dataclass(frozen=True)
class Scatter:
    """The deviation of a pixel from the median of its neighbours, by brightness.

    It is read off the upper tail, and so allows for the skew of few photons and of an EMCCD.
    """

    levels: np.ndarray
    deviations: np.ndarray
    """Each holds up to its level."""

    def at(self, level: np.ndarray) -> np.ndarray:
        return self.deviations[np.searchsorted(self.levels[:-1], level)]

    def scaled(self, factor: float) -> Scatter:
        return Scatter(self.levels, np.float32(factor) * self.deviations)

    @classmethod
    def measure(cls, planes: np.ndarray) -> Scatter | None:
        """`None` if too few pixels vary."""
        step = planes.size // _MOST + 1
        rows = np.arange(1, planes.shape[1] - 1, step)
        line, above, below = planes[:, rows], planes[:, rows - 1], planes[:, rows + 1]
        around = [line[..., 2:], line[..., :-2], above[..., 1:-1], below[..., 1:-1]]
        # The median, so that a spike does not carry its neighbours into the brightest bin.
        level = (sum(around) - np.maximum.reduce(around) - np.minimum.reduce(around)) / 2
        excess = line[..., 1:-1] - level
        # Where all is constant, as in clipped darkness, there is nothing to learn.
        usable = np.isfinite(excess) & ((excess != 0) | (line[..., 2:] != line[..., 1:-1]))
        level, excess = level[usable], excess[usable]
        if level.size < 100:
            return None
        order = np.argsort(level)
        level, excess = level[order], excess[order]
        ends = [0]
        for end in (_SHARES * level.size).astype(int):
            if end - ends[-1] >= _PER_BIN and level.size - end >= _PER_BIN:
                ends.append(end)
        tops: list[float] = []
        deviations: list[float] = []
        for start, stop in zip(ends, [*ends[1:], level.size], strict=True):
            part = np.sort(excess[start:stop])
            low, middle, high, tail = part[(_QUANTILES * part.size).astype(int)]
            deviation = max(middle - low, tail / 1.88, (tail - high) / 1.04)
            if start > 0.75 * level.size:  # Tracks gather here, and would make up the tail.
                deviation = min(deviation, max(2 * (middle - low), deviations[-1]))
            deviations.append(deviation)
            tops.append(level[stop - 1])
        # Rounding hides noise of less than a step.
        steps = np.diff(np.unique(line[np.isfinite(line)][:5000]))
        least = max(0.6 * steps.min() if steps.size else 0, 1e-4 * (level[-1] - level[0]), 1e-30)
        # The brightest pixels are too few to measure. Their noise is at most that of photons.
        tops[-1] = level[(ends[-1] + 4 * level.size) // 5]
        dark, growth = level[level.size // 100], 1.5 ** np.arange(1, 30)
        levels = np.concatenate([tops, dark + (tops[-1] - dark) * growth])
        found = np.concatenate([deviations, deviations[-1] * growth**0.5])
        found = np.maximum(found, np.maximum(_DETAIL * (levels - dark), least))
        return cls(levels.astype(np.float32), found.astype(np.float32))


def is_noisy(planes: np.ndarray) -> bool:
    """Whether as many pixels top their four neighbours as in noise, and not as in a drawing."""
    rows = np.arange(1, planes.shape[1] - 1, planes.size // _MOST + 1)
    line = planes[:, rows]
    around = [line[..., 2:], line[..., :-2], planes[:, rows - 1, 1:-1], planes[:, rows + 1, 1:-1]]
    highest, lowest = np.maximum.reduce(around), np.minimum.reduce(around)
    peaks = np.count_nonzero(line[..., 1:-1] > highest)
    return bool(peaks > max(0.01 * np.count_nonzero(highest > lowest), 8))
