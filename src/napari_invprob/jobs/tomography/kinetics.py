"""Parametric maps of a dynamic PET series, by the graphical analyses of Patlak and Logan."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from napari_invprob.errors import InputError, warn
from napari_invprob.inputs.images import Images, array_of
from napari_invprob.inputs.numbers import Numbers
from napari_invprob.io.delimited import Table
from napari_invprob.metrics.curves import frame_spans, region_curves
from napari_invprob.settings import Settings, setting
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps

_FAINT = 0.03  # Of the bright tissue. Below it, Logan's ratios are only noise.


class Maps(NamedTuple):
    slope: Stack
    intercept: Stack


class Kinetics(Settings):
    """With the tissue's activity C and the plasma's P, late frames lie on a line.

    Patlak, for a tracer that is trapped: C / P = Kᵢ ∫P / P + V. Logan, for one that is not:
    ∫C / C = V_T ∫P / C + b. Time is in minutes, and each frame weighs as its duration.
    """

    method: Literal["patlak", "logan"] = setting(
        "patlak",
        "Method",
        "Patlak's slope is the influx of a trapped tracer, per minute. Logan's is the distribution"
        " volume of a reversible one.",
    )
    input_function: Path | None = setting(
        None,
        "Input function",
        "A table of times and of the plasma's activity, in the units of the series.",
    )
    labels: Images = setting((), "Labels", "An image in which a label marks blood.")
    label: int | None = setting(
        None, "Blood label", "The label whose mean is the input function.", blank="the only one"
    )
    start: float | None = setting(
        None,
        "Fit from",
        "Frames that begin at this time or later are fitted.",
        unit="s",
        blank="a third of the scan",
        ge=0,
    )
    durations: Numbers = setting(
        (), "Durations", "The duration of each frame.", unit="s", blank="the file's", advanced=True
    )

    def maps(self, series: Stack) -> Steps[Maps]:
        """The series is read one frame at a time."""
        if "T" not in series.axes or series.is_complex:
            raise InputError(
                f"{series.name} has the axes {series.axes}, so it is no series of real frames. Name"
                " its time axis, as in --axes TYX."
            )
        if (spans := frame_spans(series, self.durations)) is None:
            raise InputError(f"{series.name} has no frame times. Give one of --durations each.")
        starts, durations = spans
        first = (starts[-1] + durations[-1]) / 3 if self.start is None else self.start
        if np.count_nonzero(late := starts >= first) < 3:
            raise InputError(
                f"Only {late.sum()} frame(s) begin at {first:g} s or later, and a line takes three."
                " Lower --start."
            )
        if starts[0] > durations[0] and (self.method == "logan" or not self.input_function):
            warn(
                f"The first frame begins at {starts[0]:g} s, so the integrals are too small.",
                "Use a scan from the injection on, or Patlak's method with --input-function.",
                code="late-scan",
                settings=("input_function",),
            )
        plasma, area = self._input(series, starts, durations)
        if not (plasma[late] > 0).all():
            raise InputError("The input function must be positive in the frames that are fitted.")
        axes = series.axes.replace("T", "")
        fit, tissue = _Line(), _Integral()
        for t, (begin, duration) in enumerate(zip(starts / 60, durations / 60, strict=True)):
            frame = series.load({"T": t}, axes).astype(float)
            integral = tissue.add(frame, begin, duration)
            if late[t] and self.method == "patlak":
                fit.add(area[t] / plasma[t], frame / plasma[t], duration * plasma[t] ** 2)
            elif late[t]:
                inverse = np.divide(1, frame, out=np.zeros_like(frame), where=frame > 0)
                fit.add(area[t] * inverse, integral * inverse, duration * (frame > 0))
            yield
        kept = self.method == "patlak" or integral > _FAINT * np.nanquantile(integral, 0.99)
        like = series.shaped({axis: series.sizes[axis] for axis in axes})
        about = {"kinetics": {"method": self.method, "start_s": float(starts[late][0])}}
        slope, intercept = (
            like.replace(
                data=np.where(kept, np.nan_to_num(values), 0).astype(np.float32),
                name=f"{series.name} {self.method.title()} {name}",
                frame_interval_s=None,
                metadata=about,
            )
            for name, values in zip(Maps._fields, fit.solved(), strict=True)
        )
        return Maps(slope, intercept)

    def _input(
        self, series: Stack, starts: np.ndarray, durations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The plasma's mean in each frame, and its integral up to the frame's middle."""
        if bool(self.input_function) == bool(self.labels):
            raise InputError("Give the input function: either --input-function or --labels.")
        if self.input_function:
            return _framed(*read_curve(self.input_function), starts, durations)
        labels = array_of(self.labels).astype(np.int64)
        labels = labels[0] if labels.ndim == 3 and len(labels) == 1 else labels
        if labels.ndim == 2 and series.sizes.get("Z", 1) > 1:
            raise InputError(f"{series.name} has slices, so the labels need a Z axis too.")
        curves = region_curves(series, labels, dict.fromkeys(set(series.axes) - {*"TYX"}, 0))
        label = next(iter(curves)) if self.label is None and len(curves) == 1 else self.label
        if label not in curves:
            names = ", ".join(map(str, list(curves)[:20])) or "none"
            raise InputError(f"Say with --label which label is blood. There are: {names}.")
        blood, spans = _Integral(), zip(curves[label], starts / 60, durations / 60, strict=True)
        return curves[label], np.array([blood.add(*one) for one in spans])


class _Integral:
    """The integral of frames from the time 0. Between them, the activity is interpolated."""

    def __init__(self) -> None:
        self.total: Any = 0.0
        self.last: Any = 0.0
        self.end = 0.0

    def add(self, mean: np.ndarray, start: float, duration: float) -> np.ndarray:
        """The integral up to the middle of the next frame."""
        before = self.total + (self.last + mean) / 2 * max(start - self.end, 0)
        self.total, self.last, self.end = before + mean * duration, mean, start + duration
        return before + mean * duration / 2


class _Line:
    """Weighted least squares of y = slope · x + intercept, in each voxel."""

    def __init__(self) -> None:
        self.sums = [0.0] * 5

    def add(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> None:
        terms = 1, x, y, x * x, x * y
        self.sums = [total + weight * term for total, term in zip(self.sums, terms, strict=True)]

    def solved(self) -> tuple[np.ndarray, np.ndarray]:
        """NaN where there is no line."""
        with np.errstate(divide="ignore", invalid="ignore"):
            x, y, xx, xy = (np.divide(total, self.sums[0]) for total in self.sums[1:])
            slope = np.where(xx - x * x > 1e-9 * xx, (xy - x * y) / (xx - x * x), np.nan)
        return slope, y - slope * x


def read_curve(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The times in seconds and the activities. A heading says if the times are minutes."""

    def named(headings: Sequence[str], pattern: str) -> list[int]:
        return [k for k, name in enumerate(headings) if re.search(pattern, name.lower())]

    table = Table(path, lambda headings: len(headings) > 1 and bool(named(headings, "time")))
    when = named(table.headings, "time")[:1]
    others = [k for k in range(len(table.headings)) if k not in when]
    choices = (named(table.headings, word) for word in ("plasma", "blood", "activity|value"))
    what = next(([k for k in own if k in others] for own in choices if set(own) - {*when}), others)
    if not when or len(what) != 1:
        raise InputError(
            f"{path} needs headings: one such as 'time [s]' or 'time [min]', and one such as"
            " 'plasma'."
        )
    times, values = (table.column(k, numeric=True).astype(float) for k in (*when, *what))
    times, values = (own[np.isfinite(times + values)] for own in (times, values))
    if times.size < 2 or (np.diff(times) <= 0).any():
        raise InputError(f"The times in {path} must rise. Give one curve of two samples or more.")
    return times * (60 if "min" in table.headings[when[0]].lower() else 1), values


def _framed(
    times: np.ndarray, values: np.ndarray, starts: np.ndarray, durations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean in each frame of a sampled curve, which rises from 0 at the time 0; and that of its
    integral, in minutes."""
    ends = starts + durations
    if times[-1] < starts[-1]:
        raise InputError(
            f"The input function ends at {times[-1]:g} s, and the last frame begins at"
            f" {starts[-1]:g} s. If its times are minutes, head them 'time [min]'."
        )
    if times[0] > 0:
        times, values = np.r_[0, times], np.r_[0, values]
    grid = np.union1d(times, np.linspace(starts, ends, 9))
    curve = np.interp(grid, times, values)
    area = cumulative_trapezoid(curve, grid, initial=0)
    plasma, integral = (
        (np.interp(ends, grid, total) - np.interp(starts, grid, total)) / durations
        for total in (area, cumulative_trapezoid(area, grid, initial=0))
    )
    return plasma, integral / 60
