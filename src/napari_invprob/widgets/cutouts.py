"""Kernels cut from an image, where the user has drawn boxes or clicked on spots."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Points, Shapes

from napari_invprob.errors import InputError
from napari_invprob.inputs.images import InlineImage
from napari_invprob.stack import Stack
from napari_invprob.widgets.layers import own_stack, visible_region

_AROUND_A_CLICK = 7  # Pixels.
_MOST = 16


def cut(viewer: ViewerModel, image: Image) -> tuple[InlineImage, ...]:
    """From the plane on show, at the marks of the active layer; at its selected ones, if any."""
    marks = viewer.layers.selection.active
    if not isinstance(marks, Shapes | Points) or not len(marks.data):
        raise InputError(
            "Mark the kernels first: add a Shapes layer and draw a box around a spot, or add a"
            " Points layer and click on one."
        )
    chosen = sorted(marks.selected_data) or range(len(marks.data))
    if len(chosen) > _MOST:
        raise InputError(f"That would be {len(chosen)} kernels. Select up to {_MOST} marks.")
    stack, cuts = own_stack(image), []
    plane = {a: part.start for a, part in visible_region(viewer, image, stack.axes).items()}
    lateral = [stack.axes.index(axis) for axis in "YX"]
    for index in chosen:
        corners = [
            _in_image(viewer, marks, image, c)[lateral] for c in np.atleast_2d(marks.data[index])
        ]
        margin = _AROUND_A_CLICK if isinstance(marks, Points) else 0
        low = np.maximum(np.round(np.min(corners, axis=0)).astype(int) - margin, 0)
        high = np.maximum(np.round(np.max(corners, axis=0)).astype(int) + margin + 1, 0)
        where = {
            **dict.fromkeys(stack.axes, 0),
            **plane,
            "Y": slice(low[0], high[0]),
            "X": slice(low[1], high[1]),
        }
        if min((patch := stack.load(where, "YX")).shape) < 3:
            raise InputError("A mark lies outside the image, or is under three pixels wide.")
        cuts.append(InlineImage.of(Stack(patch)))
    return tuple(cuts)


def _in_image(
    viewer: ViewerModel, marks: Shapes | Points, image: Image, corner: np.ndarray
) -> np.ndarray:
    world = np.array(viewer.dims.point, float)
    world[-marks.ndim :] = marks.data_to_world(corner)
    return np.array(image.world_to_data(world))
