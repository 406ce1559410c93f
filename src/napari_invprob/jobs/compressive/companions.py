"""The masks and coil maps that go with k-space, for one image or for each."""

from collections.abc import Callable, Mapping

import numpy as np

from napari_invprob.errors import InputError, warn
from napari_invprob.stack import Stack

PerImage = Callable[[Mapping[str, int]], np.ndarray]
"""It gives the values for the image at a place in the stack."""


def per_image(values: np.ndarray, stack: Stack, axes: str) -> PerImage | None:
    """From values along the stack's own axes, any of which may have a length of one."""
    if values.ndim != len(stack.shape) or any(
        n not in (1, m) for n, m in zip(values.shape, stack.shape, strict=True)
    ):
        return None
    own = Stack(values, stack.axes)
    return lambda where: own.load({a: i % own.sizes[a] for a, i in where.items()}, axes)


def checked_mask(mask: np.ndarray, stack: Stack, axes: str) -> PerImage:
    """A mask of lines, of a plane, of one image's data, or of all the data."""
    if not mask.any():
        raise InputError("The mask is empty. It must be non-zero where there is a measurement.")
    plane, line = (stack.sizes["Y"], stack.sizes["X"]), mask.size == max(mask.shape)
    if line and mask.shape[-2:] not in ((1, plane[1]), (plane[0], 1)) and mask.size in plane:
        mask = mask.reshape((1, -1) if mask.size == plane[1] else (-1, 1))
    for own in ("YX", axes, axes.removeprefix("C")):
        shape = tuple(stack.sizes[axis] for axis in own)
        if mask.shape in (shape, (1, *shape)) or (line and mask.size in plane):
            values = mask.reshape(mask.shape[-len(own) :])
            return lambda where: values
    if each := per_image(mask, stack, axes):
        return lambda where: each({a: 0 for a in stack.axes if a not in axes} | {**where}) != 0
    raise InputError(
        f"The mask has shape {mask.shape}, but each plane of the data has {plane}. Give a mask of"
        " that shape."
    )


def own_mask(mask: np.ndarray, stack: Stack, axes: str) -> np.ndarray | None:
    """The mask that came with the data, unless they were plainly sampled in another way."""
    where = stack.images(axes)[0]
    recorded = np.nan_to_num(stack.load(where, axes)) != 0
    stated = np.broadcast_to(checked_mask(mask, stack, axes)(where), recorded.shape)
    if min(np.mean(recorded & ~stated), np.mean(stated & ~recorded)) <= 0.05 * np.mean(recorded):
        return mask
    warn(
        f"The mask in {stack.name} is not that of its k-space, which has values outside it and"
        " zeros within. Zeros are taken as unmeasured instead.",
        "To use a mask all the same, give it as --mask.",
        code="mask-disagrees",
        settings=("job.mask",),
    )
    return None


def checked_maps(maps: np.ndarray, stack: Stack, axes: str) -> PerImage:
    """It gives (set, coil, ...), from one or two sets for all images, or one set for each."""
    shape = tuple(stack.sizes[axis] for axis in axes)
    each = per_image(maps, stack, axes) if maps.shape == stack.shape else None
    if "C" not in axes or not (each or maps.shape in (shape, (1, *shape), (2, *shape))):
        raise InputError(
            f"The coil maps have shape {maps.shape}, but the k-space has {shape}. Both need the"
            " axes coil, Y and X."
        )
    if not np.isfinite(maps).all() or not maps.any():
        raise InputError(
            "The coil maps are all zero, or hold NaN. Leave them out to estimate them."
        )
    return lambda where: np.asarray(each(where) if each else maps, "F").reshape(-1, *shape)
