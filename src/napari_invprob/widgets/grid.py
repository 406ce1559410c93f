"""A comparison in napari's grid, which leaves the viewer as it found it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.experimental import link_layers
from napari.layers import Image

from napari_invprob.engine.report import amount
from napari_invprob.engine.sweep import Column, Sweep
from napari_invprob.io.lazy import taken
from napari_invprob.jobs.outputs import Picture
from napari_invprob.widgets import layers, origins
from napari_invprob.widgets.contrast import LOOK, SharedContrast
from napari_invprob.widgets.results import (
    fit_channels,
    limits_of,
    look_of,
    placement_of,
    split_axis,
)


class Grid:
    """The data, any truth, and a layer for each column of a sweep, with λ along its first axis."""

    def __init__(
        self, viewer: ViewerModel, source: Image, truth: Any, titles: Mapping[str, str]
    ) -> None:
        """`titles` are by the labels of the columns."""
        self.viewer, self.source, self.titles, self._truth = viewer, source, titles, truth
        self._beside, self._channel = [source], 0
        self.layers: dict[Column, layers.LiveLayer] = {}
        self._revisions: dict[Column, int] = {}
        self._changed: list[tuple[Any, str, Any]] = []
        self._contrast: SharedContrast | None = None

    def _set(self, owner: Any, **values: Any) -> None:
        """Change something until `leave`."""
        for name, value in values.items():
            self._changed.append((owner, name, getattr(owner, name)))
            setattr(owner, name, value)

    def _enter(self, sweep: Sweep) -> None:
        """Of an overlay, it shows the channel that the user is working on."""
        viewer, camera, group = self.viewer, self.viewer.scene.camera, origins.group_of(self.source)
        self._channel = group.current if group else 0
        shown = [self.source, *([self._truth] if isinstance(self._truth, Image) else [])]
        self._beside = [origins.siblings(x, viewer.layers).get(self._channel, x) for x in shown]
        self._set(camera, zoom=camera.zoom, center=camera.center)
        self._set(viewer.dims, point=viewer.dims.point, axis_labels=viewer.dims.axis_labels)
        self._set(viewer.layers.selection, active=viewer.layers.selection.active)
        for layer in viewer.layers:
            self._set(layer, visible=layer in self._beside)
            if layer in self._beside:
                self._set(layer.name_overlay, visible=True, gridded=True)
        if not sweep.plan.layout.aligned:
            self._beside[0].visible = False
        elif sweep.shown.contrast == "own" and sweep.shown is sweep.plan.job.outputs[0]:
            self._contrast = SharedContrast.of(viewer, self._beside[0])
            self._looks = self._contrast.state()
            for truth in self._beside[1:]:
                self._set(truth, **{name: getattr(truth, name) for name in LOOK})
                self._contrast.join(truth)
        self._set(viewer.canvas.grid, stride=1, shape=(-1, -1), enabled=True)

    def leave(self) -> None:
        if self._contrast:
            self._contrast.leave(self._beside[-1])
        while self.layers:
            self.layers.popitem()[1].remove()
        while self._changed:
            owner, name, value = self._changed.pop()
            if name != "active" or value in self.viewer.layers:
                setattr(owner, name, value)
        if self._contrast and self.source in self.viewer.layers:
            self._contrast.restore(self._looks)
        self._revisions, self._contrast = {}, None

    def shown(self) -> list[Image]:
        return [live.layer for live in self.layers.values() if live.present]

    def show(self, sweep: Sweep) -> None:
        for column in sweep.columns:
            if (revision := column.revision) != self._revisions.get(column, 0):
                self._revisions[column] = revision
                self._show_column(sweep, column)

    def _show_column(self, sweep: Sweep, column: Column) -> None:
        if not self.layers:
            self._enter(sweep)
        others, new = self.shown(), column not in self.layers
        look = look_of(sweep.shown) | {"visible": True}
        live = self.layers.setdefault(
            column, layers.LiveLayer(self.viewer, self._beside[0], **look)
        )
        if not new and not live.present:
            return  # The user deleted it.
        # The layers share their contrast, and the first solve of the first one sets it.
        leads = (not others or others[0] is live.layer) and (new or not column.cells)
        sample = sweep.contrast_sample if leads and (new or not self._contrast) else None
        limits = None if sample is None else limits_of(sweep.shown, sample, self.source)
        data, where = _placed(self.source, self._channel, sweep, column)
        layer = live.show(data, self.titles[column.label], where, limits)
        if self._contrast:
            self._contrast.join(layer)
            if leads or (column is sweep.columns[0] and len(column.cells) <= 1):
                image = sweep.blank.images[sweep.shown.name]
                image = image.replace(data=column.images[sweep.centre])
                if axis := split_axis(self.source, sweep.plan.layout, image):
                    image = image.part({axis: self._channel})
                fit_channels(self._contrast, image, sweep.region)
        if not new:
            return
        layer.name_overlay.visible = layer.name_overlay.gridded = True
        if not others:
            self.viewer.dims.set_point(-layer.ndim, sweep.centre)
            self.viewer.dims.set_axis_label(-layer.ndim, "λ")
        elif not self._contrast:
            layer.contrast_limits_range = others[0].contrast_limits_range
            layer.contrast_limits = others[0].contrast_limits
            link_layers([*others, layer], ("contrast_limits", "gamma", "colormap"))
        layers.frame(self.viewer, layer)

    @property
    def index(self) -> int | None:
        """Of the strength on show."""
        if (shown := self.shown()) and self.viewer.dims.ndim >= shown[0].ndim:
            return round(self.viewer.dims.point[-shown[0].ndim])
        return None

    @index.setter
    def index(self, index: int) -> None:
        for layer in self.shown()[:1]:
            self.viewer.dims.set_point(-layer.ndim, index)

    def name_layers(self, favoured: tuple[Column, int] | None) -> None:
        """Each name says what λ is on show, and whether the data favour that result."""
        index = self.index
        for column, live in self.layers.items() if index is not None else ():
            if live.present:
                cell = column.cells.get(index or 0)
                lam = f"  {amount(column, cell)}" if cell else ""
                star = "★ " * (favoured == (column, index))
                live.layer.name = star + self.titles[column.label] + lam
                live.layer.metadata = dict(cell.metadata) if cell else {}


def _placed(
    source: Image, channel: int, sweep: Sweep, column: Column
) -> tuple[np.ndarray, dict[str, Any]]:
    """The array of a column's layer, and its placement. A picture shows on every frame."""
    layout, blank = sweep.plan.layout, sweep.blank.images[sweep.shown.name]
    where = placement_of(sweep.shown, blank, source, layout, sweep.region, lead="λ")
    if not isinstance(sweep.shown, Picture):
        if axis := split_axis(source, layout, blank):
            return taken(column.images, 1 + blank.axes.index(axis), channel, ""), where
        return column.images, where
    axes = origins.shown_axes(source, layout.data.axes)[: source.ndim - 2]
    (count, *picture), others = column.images.shape, [layout.data.sizes[axis] for axis in axes]
    shown = column.images.reshape(count, *[1] * len(others), *picture)
    return np.broadcast_to(shown, (count, *others, *picture)), where
