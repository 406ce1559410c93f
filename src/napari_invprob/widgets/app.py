"""napari with the panel open."""

from collections.abc import Sequence

import napari

from napari_invprob.stack import Stack
from napari_invprob.widgets import dock
from napari_invprob.widgets.layers import add_all, overlay_data
from napari_invprob.widgets.reconstruct import ReconstructPanel


def open_viewer(stacks: Sequence[Stack] = ()) -> tuple[napari.Viewer, ReconstructPanel]:
    """On these stacks, or on a sample."""
    viewer = napari.Viewer()
    for stack in stacks:
        add_all(viewer, overlay_data(stack))
    if not stacks:
        viewer.open_sample("napari-invprob", "cell")
    return viewer, dock.show(viewer)


def launch(stacks: Sequence[Stack]) -> None:
    open_viewer(stacks)
    napari.run()
