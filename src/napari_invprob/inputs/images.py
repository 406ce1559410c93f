"""Images that a recipe names: in files, or held in the recipe itself."""

import base64
import math
import zlib
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from napari_invprob import io
from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError
from napari_invprob.settings import Settings
from napari_invprob.stack import Stack


class InlineImage(Settings):
    """An image that has no file, held so that a recipe can carry it."""

    axes: str
    shape: tuple[Annotated[int, Field(gt=0, lt=2**31)], ...] = Field(max_length=6)
    pixel_size_um: tuple[float, ...]
    """Along each axis; 0 where it is unknown."""
    values: str = Field(repr=False)
    """Little-endian float32 in C order, compressed by zlib, in Base64."""
    kind: Literal["complex"] | None = None
    """Complex values are pairs of those."""

    @classmethod
    def of(cls, stack: Stack) -> InlineImage:
        packed = zlib.compress(
            np.asarray(stack.data, "<c8" if stack.is_complex else "<f4").tobytes(), 1
        )
        sizes = [stack.pixel_size_um.get(axis, 0.0) for axis in stack.axes]
        values = base64.b64encode(packed).decode()
        kind = "complex" if stack.is_complex else None
        return cls(
            axes=stack.axes, shape=stack.shape, pixel_size_um=sizes, values=values, kind=kind
        )

    def stack(self) -> Stack:
        require_memory(
            8.0 * math.prod(self.shape), "An image inside the recipe", "Give it as a file."
        )
        try:
            packed = base64.b64decode(self.values)
            raw = zlib.decompressobj().decompress(packed, 8 * math.prod(self.shape) + 1)
            data = np.frombuffer(raw, "<c8" if self.kind else "<f4").reshape(self.shape)
            sizes = dict(zip(self.axes, self.pixel_size_um, strict=True))
        except (ValueError, OverflowError, zlib.error) as error:
            raise InputError(f"An image inside the recipe is damaged ({error}).") from None
        return Stack(data, self.axes, sizes, name="the image in the recipe")


def _images(value: Any) -> list[Any]:
    items = value if isinstance(value, list | tuple) else [value]
    stacks = (
        Stack(np.atleast_2d(item)) if isinstance(item, np.ndarray) else item for item in items
    )
    return [InlineImage.of(item) if isinstance(item, Stack) else item for item in stacks]


ImageSources = tuple[Path | InlineImage, ...]
Images = Annotated[ImageSources, BeforeValidator(_images)]
"""Paths, arrays or stacks; one or several."""


def stack_from(source: Path | InlineImage, role: str = "data") -> Stack:
    return io.read_role(source, role) if isinstance(source, Path) else source.stack()


def array_of(sources: ImageSources, role: str = "data") -> np.ndarray:
    """One image as it is, or several along a new first axis."""
    arrays = [np.asarray(stack_from(source, role).data) for source in sources]
    if len({array.shape for array in arrays}) > 1:
        raise InputError(
            f"The images given as {role} differ in shape: {[a.shape for a in arrays]}."
        )
    return arrays[0] if len(arrays) == 1 else np.stack(arrays)


def planes_of(sources: ImageSources) -> list[np.ndarray]:
    return [s.load(where, "YX") for s in map(stack_from, sources) for where in s.images("YX")]
