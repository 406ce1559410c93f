"""Brings the frames of one image onto the axis before Y, however the microscope stored them."""

from typing import Any

import dask.array
import numpy as np
from scipy import ndimage

from napari_invprob.errors import InputError, note
from napari_invprob.estimation.sampling import inner_spans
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


def phases_first(stack: Stack, directions: int, interleaved: bool | None) -> Stack:
    """The stack with the phases of each direction together. They are `interleaved` if the frames
    go through the directions first, and the frames tell that where it is not given."""
    count = stack.shape[-3] if len(stack.shape) > 2 else 0
    if directions < 2 or count % directions or not 3 <= count // directions <= 7:
        return stack
    order = np.arange(count).reshape(-1, directions).T.ravel()
    if interleaved is None:
        middle = {axis: stack.sizes[axis] // 2 for axis in stack.axes[:-3]}
        window = {a: inner_spans(stack.sizes[a], 256, 1)[0] for a in "YX"}
        frames = np.nan_to_num(stack.load(middle | window, stack.axes[-3:]))
        if interleaved := _stripes_left(frames[order], directions) < 0.6 * _stripes_left(
            frames, directions
        ):
            note(
                "The frames go through the directions first, so they were sorted.",
                "If they do not, give --no-interleaved.",
                code="frame-order",
                settings=("job.interleaved",),
            )
    return stack.replace(data=_lazily(stack.data)[..., order, :, :]) if interleaved else stack


def _stripes_left(frames: np.ndarray, directions: int) -> float:
    """How much the means of the directions differ in their detail. In the right order, the stripes
    cancel in each."""
    means = frames.reshape(directions, -1, *frames.shape[1:]).mean(axis=1, dtype=float)
    means /= abs(means).mean(axis=(1, 2), keepdims=True) + 1e-30
    fine, coarse = (ndimage.gaussian_filter(means, sigma, axes=(1, 2)) for sigma in (0.7, 4))
    return float((fine - coarse).var(axis=0).sum())


def _lazily(data: Any) -> Any:
    if isinstance(data, np.ndarray | dask.array.Array):
        return data
    chunks = (*[1] * (len(data.shape) - 2), -1, -1)
    return dask.array.from_array(data, chunks, name=False, meta=np.empty(0, data.dtype))
