"""Molecules in 3-D.

They get a window of their own: napari lines up the last axes of its layers, so beside a movie their
depth would share the slider of its frames.
"""

import napari
import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.localizations import rendering
from napari_invprob.points import Points, X, Y, Z
from napari_invprob.widgets.layers import LayerData

_MOST = 1_000_000  # Points that still turn smoothly.
_SIZE_NM = 25.0
_TILT = (-25.0, 0.0, 35.0)


def cloud_layer_data(table: Points) -> LayerData:
    """The molecules of all frames along Z, Y and X in µm, coloured as in the picture by depth."""
    if table.depths is None or not np.isfinite(table.depths).any():
        raise InputError(f"{table.name} has no z. Localize the movie with beads (--beads).")
    known = np.flatnonzero(np.isfinite(table.depths))
    shown = table.select(known[:: -(-len(known) // _MOST)])
    settings = {
        "name": f"{table.name} in 3-D",
        "features": dict(shown.columns),
        "face_color": rendering.depth_colours(shown[Z], rendering.depth_range(table)),
        "border_width": 0,
        "size": _SIZE_NM / 1000,
        "antialiasing": 0,
        "units": ["micrometer"] * 3,
        "axis_labels": list("ZYX"),
    }
    return np.column_stack([shown[Z], shown[Y], shown[X]]) / 1000, settings, "points"


def open_cloud(table: Points) -> napari.Viewer:
    data, settings, _ = cloud_layer_data(table)
    viewer = napari.Viewer(title=settings["name"], ndisplay=3, axis_labels=list("ZYX"))
    viewer.add_points(data, **settings)
    viewer.scene.overlays.axes.visible = viewer.canvas.overlays.scale_bar.visible = True
    viewer.scene.camera.angles = _TILT
    return viewer
