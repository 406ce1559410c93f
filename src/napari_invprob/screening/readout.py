"""What the reading of a camera or a scanner has done to whole lines: offsets of rows and columns,
ripple, and a shift between the lines of a two-way scan.

A sample of a channel shows which of them there are. Offsets and ripple change from frame to frame,
so each plane then has its own `Pattern`, which is measured on the whole of it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_invprob.errors import note
from napari_invprob.estimation.noise import quantum
from napari_invprob.estimation.robust import white_deviation
from napari_invprob.estimation.sampling import inner_spans, middles
from napari_invprob.screening.banding import banding, column_offsets
from napari_invprob.screening.ripple import Frequency, find_ripple, ripple

_SMALLEST = 32  # The side of a plane that has enough lines to judge by.
_SIDE, _MOST_PLANES = 512, 3  # Of what is searched.
_MOST_WAVES = 3
_FARTHEST = 16  # Pixels between the lines of a two-way scan.
_FAINTEST = 0.15  # Of the noise. A fainter pattern adds 2% to its variance, and is left alone.
_SURE = 6.0  # Standard errors.


@dataclass(frozen=True)
class Pattern:
    """What was added to one plane: the real part of `rows @ columns`."""

    rows: np.ndarray
    columns: np.ndarray

    def within(self, y: slice = slice(None), x: slice = slice(None)) -> np.ndarray:
        terms = zip(self.rows[y].T, self.columns[:, x], strict=True)
        return np.sum([np.outer(a.real, b.real) - np.outer(a.imag, b.imag) for a, b in terms], 0)


@dataclass(frozen=True)
class Readout:
    """The faults of a channel's lines. `Readout()` has none."""

    columns: float = 0.0
    """The deviation of the columns' offsets."""
    rows: float = 0.0
    waves: tuple[Frequency, ...] = ()
    shift: int = 0
    """The pixels by which the odd rows lie to the right of the even ones."""

    @property
    def adds(self) -> bool:
        """Whether each plane has a `pattern`."""
        return bool(self.columns or self.rows or self.waves)

    @property
    def margin(self) -> int:
        return abs(self.shift)

    def pattern(self, plane: np.ndarray) -> Pattern:
        """That of a whole plane, in which NaN marks what is unmeasured."""
        (height, width), terms = plane.shape, []
        for near in self.waves:
            terms.append(ripple(plane, near, 1 / min(height, width, _SIDE)))
            plane = plane - np.outer(*terms[-1]).real
        if self.columns:
            terms.append((np.ones(height), column_offsets(plane, self.columns)))
            plane = plane - terms[-1][1]
        if self.rows:
            terms.append((column_offsets(plane.T, self.rows), np.ones(width)))
        rows, columns = (np.array(side, np.complex64) for side in zip(*terms, strict=True))
        return Pattern(rows.T, columns)

    def align(self, values: np.ndarray, top: int) -> None:
        """Move the odd and the even rows towards each other, in planes that begin at the row `top`.

        A scanner's lag displaces both alike. They move by whole pixels, which keeps the noise as
        it was, and the end that a row leaves open is mirrored.
        """
        half = self.shift // 2
        for parity, step in ((0, half - self.shift), (1, half)):
            if step:
                rows = values[..., (parity + top) % 2 :: 2, :]
                ends = [(0, 0)] * (rows.ndim - 1) + [(abs(step), abs(step))]
                start = abs(step) + step
                rows[...] = np.pad(rows, ends, "symmetric")[..., start : start + rows.shape[-1]]

    def report(self) -> None:
        say = partial(note, remedy="If that was real, pass --no-screen.", settings=("screen",))
        lines = {"columns": self.columns, "rows": self.rows}
        if said := [f"the {name} (by about {size:.2g})" for name, size in lines.items() if size]:
            say(f"Offsets of {' and '.join(said)} were removed.", code="line-offsets")
        if periods := [f"{1 / math.hypot(*wave):.3g}" for wave in self.waves]:
            say(
                f"A ripple from the electronics, with a period of {' and '.join(periods)} pixels,"
                " was removed.",
                code="ripple",
            )
        if self.shift:
            say(
                f"Odd and even lines were {abs(self.shift)} pixel(s) apart, as in a two-way scan."
                " They were moved together.",
                code="line-shift",
            )


def learn_readout(planes: np.ndarray, width: float | None) -> Readout:
    """From whole planes with NaN for what is unmeasured. `width` is the PSF's σ in pixels."""
    if min(planes.shape[1:]) < _SMALLEST:
        return Readout()
    (y,), (x,) = (inner_spans(n, _SIDE, 1) for n in planes.shape[1:])
    planes = planes[:, y.start // 2 * 2 : y.stop // 2 * 2, x]
    usable = [plane for plane in planes if np.isfinite(plane).mean() > 0.25]
    if not usable:
        return Readout()
    count = min(max(_SIDE**2 // planes[0].size, 1), _MOST_PLANES)
    planes, found = np.array(middles(usable, count)), Readout()
    # In units of its own contrast, no square of an image leaves single precision.
    unit = float(np.nanstd(planes, dtype=float)) or 1.0
    rest = planes = planes / np.float32(unit)
    least = _FAINTEST * white_deviation(np.diff(planes, axis=1)) / math.sqrt(2)
    # Rounding and compression leave patterns of their own, of up to half a step.
    least = max(least, (quantum(usable[0][::4, ::4]) or 0) / unit / 2)
    while len(found.waves) < _MOST_WAVES:
        if not (wave := find_ripple(rest[len(rest) // 2], width, least)):
            break
        found = replace(found, waves=(*found.waves, wave))
        rest = np.array([plane - found.pattern(plane).within() for plane in planes])
    columns, rows = (unit * banding(turned, least) for turned in (rest, rest.swapaxes(1, 2)))
    return replace(found, columns=columns, rows=rows, shift=_shift(rest))


def _shift(planes: np.ndarray) -> int:
    """The shift at which the odd rows best match the mean of the rows above and below them.

    It has to match better than none, and better than its opposite: a slanted structure matches the
    row above at one shift and the row below at the opposite one. The rows give the standard error.
    """
    reach = min(_FARTHEST, planes.shape[2] // 8)
    planes = np.where(np.isfinite(planes), planes, np.nanmean(planes))
    between = ((planes[:, :-2:2] + planes[:, 2::2]) / 2)[..., reach:-reach]
    odd, costs = planes[:, 1:-1:2], {}
    for shift in range(-reach, reach + 1):
        misfit = odd[..., reach + shift : planes.shape[2] - reach + shift] - between
        costs[shift] = np.einsum("kyx,kyx->ky", misfit, misfit).ravel()
    best = min(costs, key=lambda shift: costs[shift].sum())
    if abs(best) in (0, reach):
        return 0
    nearer, opposite = costs[0] - costs[best], costs[-best] - costs[best]
    sure = opposite.mean() * math.sqrt(opposite.size) > _SURE * opposite.std()
    return best if sure and nearer.mean() * math.sqrt(nearer.size) > 2 * nearer.std() else 0
