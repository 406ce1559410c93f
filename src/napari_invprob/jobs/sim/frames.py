"""Brings the frames of one image onto the axis before Y, however the microscope stored them."""

from typing import Any

import dask.array
import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.stack import Stack


def gathered(stack: Stack, directions: int, steps: int | None, by_plane: bool) -> Stack:
    """The stack as (..., frame, Y, X).

    An axis that holds several images' frames is parted. Its order is direction, plane, phase; or,
    `by_plane`, plane, direction, phase.
    """
    others = [axis for axis in stack.axes if axis not in "YX"]
    if not others or stack.axes[-2:] != "YX":
        return stack

    def holds_one(axis: str) -> bool:
        count, rest = divmod(stack.sizes[axis], directions)
        return not rest and (count == steps if steps else 3 <= count <= 7)

    if whole := [axis for axis in others if holds_one(axis)]:
        order = [*(axis for axis in others if axis != whole[-1]), whole[-1], "Y", "X"]
        if (axes := "".join(order)) == stack.axes:
            return stack
        data = _lazily(stack.data).transpose([stack.axes.index(axis) for axis in order])
        return stack.replace(data=data, axes=axes)
    axis = max(others, key=stack.sizes.__getitem__)
    if stack.sizes[axis] % (directions * (steps or 1)) or stack.sizes[axis] < 3 * directions:
        return stack
    free = [letter for letter in "TZC" if letter not in stack.axes]
    if not steps or not free:
        raise InputError(
            f"{stack.name} has {stack.sizes[axis] // directions} frames for each of {directions}"
            " directions. If it holds several planes or time points, say how many phases there are,"
            " as in --steps 5; else give the number of --directions."
        )
    data = np.moveaxis(_lazily(stack.data), stack.axes.index(axis), -3)
    lead, plane = data.shape[:-3], data.shape[-2:]
    if not by_plane:
        data = np.swapaxes(data.reshape(*lead, directions, -1, steps, *plane), -5, -4)
    axes = "".join([*(a for a in others if a != axis), axis, free[0], "YX"])
    return stack.replace(data=data.reshape(*lead, -1, directions * steps, *plane), axes=axes)


def _lazily(data: Any) -> Any:
    if isinstance(data, np.ndarray | dask.array.Array):
        return data
    chunks = (*[1] * (len(data.shape) - 2), -1, -1)
    return dask.array.from_array(data, chunks, name=False, meta=np.empty(0, data.dtype))
