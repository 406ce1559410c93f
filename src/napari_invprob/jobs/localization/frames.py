"""The frames of a movie that localization looks at."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, NonNegativeInt, PositiveInt

from napari_invprob.errors import InputError
from napari_invprob.jobs.localization.footage import Footage, Part, Window
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.screening import SATURATED
from napari_invprob.stack import Stack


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


def footage(sampler: Sampler, region: Mapping[str, slice]) -> Footage:
    """A region of the sampler's channel, screened."""
    movie, span = sampler.stack, region.get("T", slice(0, 1))

    def load(frame: int, window: Window) -> Part:
        where: dict[str, int | slice] = dict.fromkeys(movie.axes, 0)
        where |= {"T": frame, movie.channel_axis or "C": sampler.channel}
        data, flags = sampler.screened({**where, "Y": window[0], "X": window[1]}, "YX")
        saturated = flags == SATURATED
        return Part(data, frame, window, saturated if saturated.any() else None)

    window = (region["Y"], region["X"])
    return Footage(load, range(span.start, span.stop), window, movie.sizes.get("T", 1))
