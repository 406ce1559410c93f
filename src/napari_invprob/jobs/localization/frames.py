"""The frames of a movie that are localized, and the few parts of them that calibration reads."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain, islice, product
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, NonNegativeInt, PositiveInt

from napari_invprob.errors import InputError
from napari_invprob.estimation.peaks import sure_spots
from napari_invprob.estimation.sampling import spans
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.screening import SATURATED
from napari_invprob.stack import Stack

Window = tuple[slice, slice]
"""Rows and columns of the camera's frame."""

_TILE = 128
_FEW_SPOTS = 80
_FRAMES, _IN_A_ROW = 32, 8  # Sample frames, and how many of them share the place of their tile.


class Part(NamedTuple):
    """A window of one frame, in the camera's units. NaN marks unmeasured pixels."""

    data: np.ndarray
    frame: int
    window: Window
    saturated: np.ndarray | None = None
    """True where the data are only a lower bound."""

    @property
    def measured(self) -> np.ndarray:
        """The data, with NaN where they are saturated too."""
        return self.data if self.saturated is None else np.where(self.saturated, np.nan, self.data)

    @property
    def corner(self) -> tuple[int, int]:
        return self.window[0].start, self.window[1].start

    def within(self, place: Window) -> Part:
        """A copy of some of its own rows and columns."""
        down, across = (shifted(p, w.start) for p, w in zip(place, self.window, strict=True))
        saturated = None if self.saturated is None else self.saturated[place].copy()
        return Part(self.data[place].copy(), self.frame, (down, across), saturated)


@dataclass(frozen=True)
class CalibrationFrames:
    load: Callable[[int, Window], Part]
    frames: range
    """The frames that are to be analysed."""
    window: Window
    length: int
    """The frames of the whole movie."""

    def around(self, least: int) -> range:
        """The frames, and if they are fewer than `least`, those around them."""
        more = max(least - len(self.frames), 0)
        return range(max(self.frames.start - more, 0), min(self.frames.stop + more, self.length))

    def samples(self) -> list[Part]:
        """Tiles of one shape from the places that blink most. However few of the first are taken,
        they are spread over the frames. Blank frames are passed over."""
        span = self.around(_FRAMES)
        golden = (0.5 + 0.618034 * np.arange(4 * _FRAMES)) % 1
        spread = list(dict.fromkeys(span[int(g * len(span))] for g in golden))
        frames = spread[: 3 * _FRAMES]
        loaded = (self.load(frame, self.window) for frame in frames)
        usable = (part for part in loaded if np.isfinite(part.data).any())
        if not (first := list(islice(usable, 2))):
            return [self.load(frames[0], self.window)]
        change = np.nan_to_num(first[0].data - first[-1].data if len(first) > 1 else first[0].data)
        rows, columns = (spans(n, _TILE) for n in change.shape)
        places = sorted(product(rows, columns), key=lambda place: -_activity(change[place]))
        places = places[: max(len(places) // 2, 1)] if len(frames) >= _IN_A_ROW else places
        each = max(_FRAMES // len(frames), 1)  # A short movie gives several tiles of each frame.
        parts = []
        for k, whole in enumerate(islice(chain(first, usable), _FRAMES)):
            start = k // _IN_A_ROW % len(places)
            parts += [whole.within(place) for place in places[start : start + each]]
        used = {part.frame for part in parts}
        return self._with_more_spots(parts, [frame for frame in spread if frame not in used])

    def _with_more_spots(self, parts: list[Part], others: list[int]) -> list[Part]:
        """If the parts hold too few spots to learn from, those of other frames join them."""
        tiles = np.nan_to_num([part.data for part in parts if part.window == parts[0].window])
        still = np.median(tiles, axis=0)
        wanted = _FEW_SPOTS - len(parts) * np.mean(
            [len(sure_spots(tile - still)) for tile in tiles]
        )
        more: list[Part] = []
        for frame in others:
            if wanted <= 0 or len(more) == 2 * _FRAMES:
                break
            part = self.load(frame, parts[0].window)
            if count := len(sure_spots(part.data - still)):
                more, wanted = [*more, part], wanted - count
        return parts + more


def shifted(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def _activity(change: np.ndarray) -> float:
    """The deviation of a change between frames, without its few largest values."""
    sizes = np.sort(abs(change), axis=None)
    return float(np.sqrt(np.mean(np.square(sizes[: max(sizes.size - 10, 1)], dtype=float))))


def _whole_numbers(example: str) -> BeforeValidator:
    def parse(value: Any) -> Any:
        numbers = re.split(r"\s*[-,:\s]\s*", value.strip()) if isinstance(value, str) else value
        count = len(re.findall(r"\d+", example))
        if numbers is not None and (np.ndim(numbers) != 1 or len(numbers) != count):
            raise ValueError(f"write it as in {example}, not {value!r}")
        return numbers

    return BeforeValidator(parse)


Span = Annotated[tuple[PositiveInt, PositiveInt] | None, _whole_numbers("101-130")]
Rectangle = Annotated[
    tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt] | None,
    _whole_numbers("20,30,64,64"),
]


def as_movie(stack: Stack) -> Stack:
    """With time along T. Movies are often saved with their frames labelled as Z."""
    sizes, steps = stack.sizes, stack.pixel_size_um
    if sizes.get("Z", 1) > 1:
        if sizes.get("T", 1) > 1:
            raise InputError(
                f"{stack.name} has both time and depth ({stack.axes}). Save each plane along Z as a"
                " movie of its own, or name the axes (--axes TCYX)."
            )
        stack = stack.replace(axes=stack.axes.translate(str.maketrans("ZT", "TZ")))
    if "X" not in steps:
        raise InputError(
            f"{stack.name} does not give its pixel size. Supply it in nm (--pixel-size)."
        )
    if abs(steps.get("Y", steps["X"]) / steps["X"] - 1) > 0.01:
        raise InputError(
            f"The pixels of {stack.name} are not square. Supply one size in nm (--pixel-size)."
        )
    return stack


def chosen_region(movie: Stack, frames: Span, crop: Rectangle) -> dict[str, slice]:
    """The frames and the crop that are asked for, with time as the first axis."""
    region, count = {"T": slice(0, 1), **movie.box({})}, movie.sizes.get("T", 1)
    if frames:
        first, last = frames
        if first > count:
            raise InputError(f"{movie.name} has {count} frame(s), so none from {first} on.")
        region["T"] = slice(first - 1, min(last, count))
    if crop:
        x, y, width, height = crop
        if x + width > movie.sizes["X"] or y + height > movie.sizes["Y"]:
            raise InputError(
                f"The crop {crop} does not lie inside frames that are {movie.sizes['X']} wide"
                f" and {movie.sizes['Y']} high. It is x, y, width, height in pixels."
            )
        region |= {"Y": slice(y, y + height), "X": slice(x, x + width)}
    return {axis: part for axis, part in region.items() if axis in movie.axes}


def calibration_frames(sampler: Sampler, region: Mapping[str, slice]) -> CalibrationFrames:
    """A region of the sampler's channel, screened."""
    movie, span = sampler.stack, region.get("T", slice(0, 1))

    def load(frame: int, window: Window) -> Part:
        where: dict[str, int | slice] = dict.fromkeys(movie.axes, 0)
        where |= {"T": frame, movie.channel_axis or "C": sampler.channel}
        data, flags = sampler.screened({**where, "Y": window[0], "X": window[1]}, "YX")
        saturated = flags == SATURATED
        return Part(data, frame, window, saturated if saturated.any() else None)

    window = (region["Y"], region["X"])
    return CalibrationFrames(load, range(span.start, span.stop), window, movie.sizes.get("T", 1))
