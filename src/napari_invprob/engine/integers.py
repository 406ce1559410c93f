"""Results as 16-bit integers, with one scale for all."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from napari_invprob import io
from napari_invprob.errors import InputError, note, warn
from napari_invprob.io.sink import Sink
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack

_TOP = 2**16 - 1


def check_integers(recipe: Recipe) -> None:
    """Raise now what `convert` would raise later."""
    if recipe.job.outputs[0].kind is not Stack or recipe.gives_complex:
        raise InputError("Only a real image can be written as integers. Leave --dtype out.")


def convert(paths: Sequence[Path], scale: float | None = None) -> None:
    """Replace each result by round(scale · result), and store the scale with it.

    Without a `scale`, it is the largest power of two that clips nothing; or that of a file which
    an earlier call has converted, so that work which was broken off ends with one scale.
    """
    stacks = {path: io.read(path, lazy=True) for path in paths}
    todo = {path: stack for path, stack in stacks.items() if stack.data.dtype != np.uint16}
    if not todo:
        return
    scale = scale or next(
        (s.metadata["scale"] for s in stacks.values() if "scale" in s.metadata), 0
    )
    if not scale:
        top = max(float(np.nanmax(plane)) for stack in todo.values() for _, plane in _planes(stack))
        scale = 2.0 ** math.floor(math.log2(_TOP / top)) if top > 0 else 1.0
    clipped = 0
    for path, stack in todo.items():
        like = stack.shaped(stack.sizes, np.uint16)
        sink = Sink(path, like.replace(metadata={**stack.metadata, "scale": scale}))
        try:
            sink.create()
            for box, plane in _planes(stack):
                values = np.rint(np.nan_to_num(plane) * scale)
                clipped += int(np.count_nonzero((values < 0) | (values > _TOP)))
                sink.store(box, values.clip(0, _TOP).astype(np.uint16))
            sink.publish()
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
        finally:
            sink.discard()
    note(
        f"The integers are the result times {scale:.10g}, in every file.",
        f"For the same scale in another run, give --dtype-scale {scale:.10g}.",
        code="integer-scale",
    )
    if clipped:
        warn(
            f"{{count}} value(s) were below 0 or above {_TOP} as integers, and were cut off there.",
            "To keep them, write floats, or lower --dtype-scale if they are too bright.",
            code="integer-clipped",
            count=clipped,
        )


def _planes(stack: Stack) -> Iterator[tuple[dict[str, slice], np.ndarray]]:
    for where in stack.images(stack.axes[-3 if stack.axes.endswith("S") else -2 :]):
        box = stack.box({axis: slice(i, i + 1) for axis, i in where.items()})
        yield box, np.asarray(stack.data[*box.values()])
