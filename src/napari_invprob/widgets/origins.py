"""What is known of a layer besides what it shows: from the stack or the file that it came from.

That survives Duplicate and Split Stack, which hand on a layer's metadata and little else.
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image, Layer

from napari_invprob import io
from napari_invprob.errors import InputError, findings_to
from napari_invprob.stack import Stack

KEY = "napari_invprob_source"
_ORDERS = ("TZCYXS", "TCZYXS", "CTZYXS")  # Those in which readers give the axes.
_MOST_SERIES = 32


@dataclass(eq=False)
class Channels:
    """A stack of which each channel has a layer, without the axis C."""

    stack: Stack
    current: int = 0
    """The channel whose λ, PSF and threshold the panel shows."""


class Origin(NamedTuple):
    """`stack` has the values that `shown` stands for, such as complex ones. Without `shown`, it
    only describes the layer."""

    stack: Stack
    shown: Any = None
    group: Channels | None = None
    channel: int = 0


def pixels_of(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def origin_of(layer: Image) -> Origin | None:
    """It is worked out once for each array that the layer has, and kept in its metadata."""
    data, known = pixels_of(layer), layer.metadata.get(KEY)
    if known and (known.shown is data or (known.shown is None and known.stack.shape == data.shape)):
        return known
    found = _derived(known, data, layer.name) if known else _from_file(layer, tuple(data.shape))
    if found:
        layer.metadata = {**layer.metadata, KEY: found}  # Its copies may share the old mapping.
    return found


def group_of(layer: Layer) -> Channels | None:
    """The stack of which the layer is one channel. A copy of the layer stands alone."""
    known = layer.metadata.get(KEY)
    return known.group if known and known.shown is layer.data else None


def size_of(layer: Image) -> int:
    """The number of samples in the layer, or in all the channels of its stack."""
    return math.prod(group.stack.shape if (group := group_of(layer)) else pixels_of(layer).shape)


def siblings(layer: Image, among: Iterable[Layer]) -> dict[int, Image]:
    """The layer of each channel of its stack, as far as they are `among` these."""
    if not (group := group_of(layer)):
        return {0: layer}
    return {one.metadata[KEY].channel: one for one in (layer, *among) if group_of(one) is group}


def shown_axes(layer: Image, axes: str) -> str:
    """Of the axes of the layer's stack, those that the layer has."""
    group = group_of(layer)
    if group and len(axes) == len(group.stack.axes):
        return axes.replace(axes[group.stack.axes.index("C")], "")
    return axes


def described(stack: Stack) -> Stack:
    """All that is known of it but its values."""
    return stack.replace(data=np.broadcast_to(np.float32(0), stack.shape), path=stack.path)


def _derived(known: Origin, data: Any, name: str) -> Origin | None:
    """For a copy, or a part that Split Stack has taken along the first axis, once or more."""
    stack, shown, count = known.stack, known.shown, len(known.stack.shape) - len(data.shape)
    if stack.axes.endswith("S") and stack.shape[:-1] == data.shape:
        return Origin(_one_channel(described(stack), None))
    if count < 0 or stack.shape[count:] != data.shape or {*"YX"} & {*stack.axes[:count]}:
        return None
    numbers = [int(number) for number in re.findall(r" layer (\d+)", name)][::-1][:count][::-1]
    told = len(numbers) == count and all(map(int.__lt__, numbers, stack.shape))
    where = dict(zip(stack.axes, numbers if told else [0] * count, strict=False))
    if stack.is_complex and np.array_equal(shown[*where.values()], data, equal_nan=True):
        return Origin(stack.part(where), data)
    if stack.channel_axis in where and not told:
        stack = _one_channel(described(stack), None)
    return Origin(described(stack).part(where))


def _one_channel(stack: Stack, channel: int | None) -> Stack:
    """Of a channel that is not known, only what is true of all."""
    part = stack.part({stack.channel_axis or "C": channel or 0})
    if channel is not None:
        return part
    own = [vars(optics) for optics in stack.optics]
    differing = {key: None for one in own for key in one if one[key] != own[0][key]}
    optics = [replace(optics, **differing) for optics in part.optics]
    return part.replace(channel_names=(), channel_colours=(), optics=optics)


def _from_file(layer: Image, shape: tuple[int, ...]) -> Origin | None:
    """For a layer that napari or another plugin has opened, or a copy of one."""
    source: Any = layer.source
    while not source.path and source.parent and (parent := source.parent()) is not None:
        source = parent.source
    if not source.path:
        return None
    with suppress(InputError, OSError):
        series = _headers(path := Path(source.path), path.stat().st_mtime_ns)
        found = [own for one in series if (own := _fitted(one, shape, layer.name))]
        step = layer.scale[-1]
        found = [own for own in found if np.isclose(own.pixel_size_um.get("X", 0), step)] or found
        if found:
            return Origin(_agreed(found))
    return None


@lru_cache(maxsize=16)
def _headers(path: Path, modified: int) -> list[Stack]:
    """Each move of the slider may ask for them, and a file of many pages is slow to open."""
    found = []
    for part in io.parts_of(path)[:_MOST_SERIES]:
        with suppress(InputError), findings_to(lambda _: None):
            found.append(described(io.read(part, lazy=True)).replace(companions={}))
    return found


def _fitted(file: Stack, shape: tuple[int, ...], name: str) -> Stack | None:
    """The file in the shape of a layer. Readers order axes in their own ways, keep or drop those
    of length 1, and may give each channel a layer."""
    if file.shape == shape:
        return file
    single = _one_channel(file, _channel_named(file, name))
    for stack, order in product((file, single), _ORDERS):
        for padding in ("", "TZ", "TZC"):
            sizes = {a: stack.sizes.get(a, 1) for a in order if a in stack.axes + padding}
            if tuple(sizes.values()) == shape:
                return stack.shaped(sizes).replace(metadata=stack.metadata)
    return None


def _channel_named(file: Stack, name: str) -> int | None:
    """The channel whose name is in a layer's, apart from the name of the file."""
    rest = name.replace(file.name, "", 1) or name
    named = [k for k, own in enumerate(file.channel_names) if own and own in rest]
    return max(named, key=lambda k: len(file.channel_names[k]), default=None)


def _agreed(series: list[Stack]) -> Stack:
    """Where the layer may be any of several series, what they all agree on."""
    first = series[0]
    if len(series) == 1:
        return first
    fields = ("pixel_size_um", "optics", "channel_names", "channel_colours", "position_um", "wcs")
    differing = [n for n in fields if any(getattr(own, n) != getattr(first, n) for own in series)]
    return first.replace(path=None, **{name: type(getattr(first, name))() for name in differing})
