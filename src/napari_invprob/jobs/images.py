"""Images that a recipe names: in files, or held in the recipe itself."""

from __future__ import annotations

import base64
import math
import zlib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from napari_invprob import io
from napari_invprob.errors import InputError
from napari_invprob.settings import Settings
from napari_invprob.stack import Stack


class InlineImage(Settings):
    """An image that has no file, held so that a recipe can carry it."""

    axes: str
    shape: tuple[int, ...]
    pixel_size_um: tuple[float, ...]
    """Along each axis; 0 where it is unknown."""
    values: str = Field(repr=False)
    """Little-endian float32 in C order, compressed by zlib, in Base64."""

    @classmethod
    def of(cls, stack: Stack) -> InlineImage:
        packed = zlib.compress(np.asarray(stack.data, "<f4").tobytes(), 1)
        sizes = [stack.pixel_size_um.get(axis, 0.0) for axis in stack.axes]
        values = base64.b64encode(packed).decode()
        return cls(axes=stack.axes, shape=stack.shape, pixel_size_um=sizes, values=values)

    def stack(self) -> Stack:
        try:
            packed = base64.b64decode(self.values)
            raw = zlib.decompressobj().decompress(packed, 4 * math.prod(self.shape) + 1)
            data = np.frombuffer(raw, "<f4").reshape(self.shape)
            sizes = dict(zip(self.axes, self.pixel_size_um, strict=True))
        except (ValueError, OverflowError, zlib.error) as error:
            raise InputError(f"An image inside the recipe is damaged ({error}).") from None
        return Stack(data, self.axes, sizes, name="the image in the recipe")


def _images(value: Any) -> list[Any]:
    items = value if isinstance(value, list | tuple) else [value]
    stacks = (Stack(item) if isinstance(item, np.ndarray) else item for item in items)
    return [InlineImage.of(item) if isinstance(item, Stack) else item for item in stacks]


ImageSources = tuple[Path | InlineImage, ...]
Images = Annotated[ImageSources, BeforeValidator(_images)]
"""Paths, arrays or stacks; one or several."""


def stack_from(source: Path | InlineImage) -> Stack:
    return io.read(source) if isinstance(source, Path) else source.stack()


def planes_of(sources: ImageSources) -> list[np.ndarray]:
    return [s.load(where, "YX") for s in map(stack_from, sources) for where in s.images("YX")]
