"""An image file that is filled part by part, and takes its name only when it is whole."""

import math
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob.errors import InputError, note, warn
from napari_invprob.io import formats
from napari_invprob.stack import Stack


def working_names(path: Path) -> list[Path]:
    """Those of an image while it is filled and finished, and that of one which it replaces."""
    stages = ("unfinished", "finishing", "replaced")
    return [path.parent / f".{stage}-{path.name}" for stage in stages]


class Sink:
    """For a stack with the axes, type and metadata of `like`."""

    def __init__(self, path: Path, like: Stack) -> None:
        self.path, self.axes, self._form = path, like.axes, formats.writer(path)
        self.partial, self._spare, self._earlier = working_names(path)
        self._like = self._form.layout(like).replace(metadata=like.metadata)
        if like.is_complex and not self._like.is_complex:
            warn(
                f"{path.name} holds the magnitude.",
                "For the complex values, write .npy.",
                code="magnitude-only",
            )
        if self._like.axes != like.axes:
            # The other formats have one order, which their readers expect.
            (warn if self._form.LIBRARY == "tifffile" else note)(
                f"{path.name} cannot hold the axes in the order {like.axes}; they are written"
                f" as {self._like.axes}.",
                code="axes-reordered",
            )

    @property
    def exists(self) -> bool:
        return self.partial.exists()

    def create(self) -> None:
        self.discard()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        size = math.prod(self._like.shape) * self._like.data.dtype.itemsize
        free = shutil.disk_usage(self.path.parent).free
        if size > free and self.path.suffix.lower() != ".zarr":  # That one is compressed.
            raise InputError(
                f"{self.path} needs {size / 1e9:.1f} GB, and its disk has {free / 1e9:.1f} GB free."
            )
        self._form.create(self.partial, self._like)

    @cached_property
    def _target(self) -> Stack:
        return self._like.replace(data=self._form.writable(self.partial, self._like))

    def store(self, region: Mapping[str, slice], values: np.ndarray) -> None:
        """`values` have all the axes. They are on the disk when this returns."""
        lost = np.iscomplexobj(values) and not self._like.is_complex
        self._target.store(region, self.axes, abs(values) if lost else values)
        if self.partial.is_file():
            with self.partial.open("r+b") as file:
                os.fsync(file.fileno())

    def publish(self, metadata: Mapping[str, Any] | None = None) -> None:
        """Give the file its name, unless an earlier call has. `metadata`, such as a run's
        findings, adds to the stack's."""
        if self.exists or not self.path.exists():
            whole = self._like.replace(metadata={**self._like.metadata, **(metadata or {})})
            finished = self._form.finish(self.partial, whole, self._spare)
            if self.path.is_dir():  # A folder cannot be replaced in one step.
                shutil.rmtree(self._earlier, ignore_errors=True)
                self.path.replace(self._earlier)
            finished.replace(self.path)
        shutil.rmtree(self._earlier, ignore_errors=True)
        self.discard()

    def discard(self) -> None:
        with suppress(OSError):
            self._spare.unlink(missing_ok=True)
            if self.partial.is_dir():
                shutil.rmtree(self.partial)
            else:
                self.partial.unlink()
