"""Giving layers the pixel size that their file states, or that the user has typed."""

from collections.abc import Collection, Mapping

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_invprob.widgets import layers, origins


def adopt(viewer: ViewerModel, layer: Image) -> Image:
    """Mend a file that napari's own reader has just opened, without its scale, axes and colours.
    Gives the layer that now stands for it."""
    untouched = (layer.scale == 1).all() and all(str(unit) == "pixel" for unit in layer.units)
    if layer.source.reader_plugin != "napari" or not untouched or not origins.origin_of(layer):
        return layer
    stack = layers.stack_of(layer)
    if len(contents := layers.overlay_data(stack)) > 1 and not layer.multiscale:
        viewer.layers.remove(layer)
        layer = layers.add_all(viewer, contents)[0]
    elif not stack.assumed or stack.pixel_size_um:
        _, settings, _ = layers.layer_data(origins.described(stack))
        if len(settings["scale"]) == layer.ndim:
            layer.scale, layer.units = settings["scale"], settings["units"]
            layer.axis_labels = settings["axis_labels"]
    layers.frame(viewer, layer)
    return layer


def show_typed(
    viewer: ViewerModel, source: Image, typed_um: Mapping[str, float], results: Collection[Layer]
) -> None:
    """Give the source these sizes by axis letter, and its own along other axes. What lies over it
    follows, and the view stays as it is."""
    axes, (scale, units) = layers.own_stack(source).axes, map(list, layers.own_scale(source))
    for k, axis in enumerate(axes[: source.ndim]):
        if axis in typed_um:
            scale[k], units[k] = np.sign(scale[k]) * typed_um[axis], "micrometer"
    if np.array_equal(scale, source.scale):
        return
    old, step = source.scale.copy(), viewer.dims.current_step
    factor, camera = np.array(scale) / old, viewer.scene.camera
    centre, zoom = np.array(camera.center), camera.zoom
    for layer in [one for one in viewer.layers if one in results or _lies_over(one, source)]:
        n, own = min(layer.ndim, source.ndim), layers.own_scale(layer)
        stretch = np.r_[np.ones(layer.ndim - n), factor[-n:]]
        layer.scale, layer.translate = layer.scale * stretch, layer.translate * stretch
        layer.units = [*layer.units[: layer.ndim - n], *units[-n:]]
        if layer not in results:
            setattr(layer, layers.TYPED, (own, layer.scale.copy()))
    viewer.dims.current_step = step
    camera.center, camera.zoom = (centre[0], *centre[-2:] * factor[-2:]), zoom / factor[-1]


def _lies_over(layer: Layer, source: Image) -> bool:
    """Whether it is on the source's grid, as other channels, labels and marks are."""
    n = min(layer.ndim, source.ndim)
    same = np.array_equal(layer.scale[-n:], source.scale[-n:])
    if isinstance(layer, Image):
        return same and np.array_equal(layer.extent.data[:, -2:], source.extent.data[:, -2:])
    return same
