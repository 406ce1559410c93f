"""How a job's data fall into blocks, and on which grid its images lie."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.stack import Stack

Region = Mapping[str, slice]
"""A box in a stack, by axis letter."""


@dataclass(frozen=True)
class Layout:
    data: Stack
    axes: str
    """The axes of a block's data. The others are looped over."""
    frame: Stack
    """It has the axes, the calibration, the type and the metadata of an image that is a result."""
    image_axes: str
    """The axes of a block's share of that image."""
    region: Region
    """The part of the data that is to be solved. Its axes are looped over in this order."""
    memory: Callable[[Shape], float]
    """About how many bytes it takes to solve a block of this shape."""
    aligned: bool = True
    """Whether the data are an image on the result's grid."""
    divisible: bool = True
    """Whether a block that is too large may be cut into tiles, as far as its calibration allows."""
    prediction: Any = np.float32
    """The type of the images that lie on the data's grid."""
    preview: int = 300_000
    """How many samples solve fast enough to follow the slider."""
    group: int = 1
    """How many blocks make one entry of a checkpoint."""
    idle: Collection[str] = ()
    """The outputs that have nothing to show for these data."""
    noun: str = "pixel"
    """What a finding calls one value of the data."""
    sparse: bool = False
    """Whether NaN may just mean that a value was not sampled, as in k-space."""
    enough: float = math.inf
    """The bytes beyond which larger blocks gain nothing. It caps the budget that is not given."""

    @classmethod
    def over(cls, stack: Stack, axes: str, bytes_a_pixel: float = 100.0, **fields: Any) -> Layout:
        """The layout of a job whose images lie on the grid of its data."""
        fields = {"region": stack.box({}), **fields}
        frame = stack.shaped(stack.sizes)
        return cls(
            stack, axes, frame, axes, memory=lambda box: bytes_a_pixel * math.prod(box), **fields
        )

    def channel_of(self, region: Region) -> int:
        """The first of a region. Coils, which a block holds together, count as one channel."""
        looped = {axis: part.start for axis, part in region.items() if axis not in self.axes}
        return self.data.channel_of(looped)

    def channels(self, region: Region) -> range:
        axis = self.data.channel_axis
        looped = axis is not None and axis not in self.axes
        return range(region[axis].start, region[axis].stop) if axis and looped else range(1)

    def within(self, like: Stack, region: Region) -> dict[str, slice]:
        """The part of an image that lies over a region of the data, however fine its grid."""
        box, sizes = like.box({}), self.data.sizes
        for axis in box.keys() & region.keys():
            part, fine, coarse = region[axis], box[axis].stop, sizes[axis]
            box[axis] = slice(part.start * fine // coarse, part.stop * fine // coarse)
        return box


def shape_of(region: Region, axes: str | None = None) -> Shape:
    return tuple(region[axis].stop - region[axis].start for axis in axes or region)


def window_in(box: Region, part: Region) -> tuple[slice, ...]:
    """The index of a `part` in an array that spans `box`. It has all of any axis that it lacks."""
    return tuple(
        slice(part[a].start - own.start, part[a].stop - own.start) if a in part else slice(None)
        for a, own in box.items()
    )
