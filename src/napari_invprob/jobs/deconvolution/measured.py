"""A PSF from the image of a bead, in a file or in the recipe itself."""

from __future__ import annotations

import base64
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from napari_invprob import io
from napari_invprob.errors import InputError
from napari_invprob.psf import PSF
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.measured import prepare
from napari_invprob.settings import Length, Settings, setting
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
            raise InputError(f"The PSF inside the recipe is damaged ({error}).") from None
        return Stack(data, self.axes, sizes, name="the PSF")


Images = tuple[Path | InlineImage, ...]


class Measured(PSF):
    """The image of a bead. Its offset is removed, and it is centred and resampled as needed."""

    name = "measured"
    label = "Measured"
    in_short_form = ("source",)

    source: Images = setting(
        (), "Bead image", "One image, with or without channels, or one for each channel."
    )
    psf_pixel_size: Length | None = setting(
        None,
        "PSF pixel size",
        "Pixel size of the bead image. If neither this nor its file gives one, it is the data's.",
        unit="nm",
        blank="from the PSF",
        advanced=True,
    )
    psf_z_step: Length | None = setting(
        None,
        "PSF Z step",
        "Z step of the bead image. If neither this nor its file gives one, it is the data's.",
        unit="nm",
        blank="from the PSF",
        advanced=True,
    )

    @field_validator("source", mode="before")
    @classmethod
    def _images(cls, value: Any) -> list[Any]:
        items = value if isinstance(value, list | tuple) else [value]
        stacks = (Stack(i, name="the PSF") if isinstance(i, np.ndarray) else i for i in items)
        return [InlineImage.of(item) if isinstance(item, Stack) else item for item in stacks]

    def _sample(self, sampling: Sampling) -> np.ndarray:
        source = sampling.for_channel(self.source, "bead image", "--psf FILE")
        if isinstance(source, Path) and not source.suffix and not source.exists():
            raise InputError(f"The PSF {source} is neither a file nor a model. {PSF.spellings()}")
        bead = io.read(source) if isinstance(source, Path) else source.stack()
        bead = bead.calibrated(self.psf_pixel_size, self.psf_z_step)
        where: dict[str, int | slice] = {a: 0 for a, n in bead.sizes.items() if n == 1}
        if bead.channel_axis:
            channel = sampling.for_channel(range(bead.channels), "PSF's channel axis", "--psf FILE")
            where[bead.channel_axis] = channel
        depth = "".join(a for a in bead.axes if a not in where and a not in "YX")
        if len(depth) + 2 > len(sampling.sizes):
            raise InputError(
                f"The PSF has shape {bead.shape}, but each image has shape"
                f" {tuple(sampling.sizes.values())}. Use a PSF with no more axes than that, such as"
                " the focal plane, or name the image's axes (--axes ZYX)."
            )
        image = bead.load(where | {"Y": slice(None), "X": slice(None)}, depth + "YX")
        own, target = bead.pixel_size_um, sampling.pixel_size_um
        axes = "ZYX"[-image.ndim :]
        zoom = [own[a] / target[a] if a in own and a in target else sampling.zoom for a in axes]
        return prepare(image, zoom)
