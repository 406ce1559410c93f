"""The data against their result: a toggle, and a wipe."""

import math
from typing import Any

import dask.array
import numpy as np
from napari.layers import Image, Layer
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QPushButton, QSlider, QWidget

from napari_invprob.widgets import layers, origins
from napari_invprob.widgets.contrast import SharedContrast
from napari_invprob.widgets.results import Overlay, ResultLayers

_STOPS = 200


class Wiped:
    """An array that is the data left of a column, and the result from there on. The data are
    `gain` times as far above `black` as they were recorded."""

    def __init__(self, before: Any, after: Any, axis: int, black: float, gain: float) -> None:
        self.before, self.after, self.axis, self.column = before, after, axis, 0
        self.black, self.gain = black, gain
        self.shape, self.ndim, self.dtype = after.shape, len(after.shape), after.dtype
        self.size = math.prod(self.shape)
        columns = np.arange(self.shape[axis]).reshape(-1, *[1] * (self.ndim - axis - 1))
        self._columns = np.broadcast_to(columns, self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        before = np.asarray(self.before[index], self.dtype)
        before = before if self.gain == 1 else self.black + self.gain * (before - self.black)
        both = np.where(self._columns[index] < self.column, before, np.asarray(self.after[index]))
        return both.astype(self.dtype, copy=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


class BeforeAfter(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.toggle, self.slider = QPushButton("Before"), QSlider(Qt.Orientation.Horizontal)
        self.toggle.setCheckable(True)
        self.toggle.setToolTip("Show the data in place of the result, with the same contrast.")
        self.slider.setRange(0, _STOPS)
        self.slider.setToolTip("Show the data on the left, and the result on the right.")
        layout = self._row = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.toggle, QLabel("Wipe"), self.slider):
            layout.addWidget(widget)
        self.results: ResultLayers | None = None
        self.wipes: dict[Image, Image] = {}
        """Each with the layer of the result that it stands in for."""
        self._was_visible: dict[Layer, bool] = {}
        self.toggle.toggled.connect(self._toggled)
        self.slider.valueChanged.connect(self._wiped)
        self.follow(None)

    def add(self, widget: QWidget) -> None:
        self._row.addWidget(widget)

    def follow(self, results: ResultLayers | None) -> None:
        """Go back to showing the result, and from now on work on these layers."""
        self._show_result()
        with QSignalBlocker(self.toggle), QSignalBlocker(self.slider):
            self.toggle.setChecked(False)
            self.slider.setValue(0)
        self.results = results
        self.toggle.setEnabled(bool(results and results.sources()))
        self.slider.setEnabled(results is not None and bool(results.overlays))

    def _show_result(self) -> None:
        wipes, self.wipes = self.wipes, {}
        for layer, visible in self._was_visible.items():
            layer.visible = visible
        self._was_visible = {}
        for wipe in wipes:
            if self.results and wipe in self.results.viewer.layers:
                self.results.viewer.layers.remove(wipe)

    def _set_visible(self, layer: Layer, visible: bool) -> None:
        self._was_visible.setdefault(layer, layer.visible)
        layer.visible = visible

    def _toggled(self, before: bool) -> None:
        self._show_result()
        with QSignalBlocker(self.slider):
            self.slider.setValue(0)
        if before and self.results:
            off = [own.before for own in self.results.overlays.values() if not own.after.visible]
            sources = self.results.sources()
            for layer in self.results.layers():
                self._set_visible(layer, False)
            for layer in [one for one in sources if one not in off] or sources:
                self._set_visible(layer, True)

    def _wiped(self, stop: int) -> None:
        if self.toggle.isChecked():
            self._show_result()
            with QSignalBlocker(self.toggle):
                self.toggle.setChecked(False)
        if not (stop and self.results and (overlays := self.results.overlays)):
            self._show_result()
            return
        viewer = self.results.viewer
        if not self.wipes or any(wipe not in viewer.layers for wipe in self.wipes):
            self._show_result()
            lit = [own for own in overlays.values() if own.after.visible] or overlays.values()
            self.wipes = {self._wipe(viewer, overlay): overlay.after for overlay in lit}
        for wipe in self.wipes:
            wipe.data.column = round(stop / _STOPS * wipe.data.shape[wipe.data.axis])
            wipe.refresh(thumbnail=False)

    def refresh(self) -> None:
        """Let a wipe show what the result's layers now hold."""
        for wipe, after in self.wipes.items():
            if wipe.data.shape != after.data.shape or self._places(wipe) != self._places(after):
                self._show_result()
                return self._wiped(self.slider.value())
            wipe.data.after = after.data
            wipe.refresh(thumbnail=False)
        return None

    @staticmethod
    def _places(layer: Image) -> list[float]:
        return [*layer.translate, *layer.scale]

    def _wipe(self, viewer: Any, overlay: Overlay) -> Image:
        """Data that would be black beside their result are brightened, and the name says so."""
        (before, after, region), stack = overlay, layers.own_stack(overlay.before)
        data, contrast = stack.data, SharedContrast.of(viewer, before)
        if not isinstance(data, np.ndarray | dask.array.Array):  # Cutting it would load it.
            planes = [n if axis in "YXS" else 1 for axis, n in stack.sizes.items()]
            data = dask.array.from_array(data, planes, name=False)
        shown = origins.shown_axes(before, "".join(region))
        part, gain = data[*(region[axis] for axis in shown)], contrast.gain()
        both = Wiped(part, after.data, stack.axes.index("X"), after.contrast_limits[0], gain)
        look = {"rgb": after.rgb, "blending": after.blending, **layers.placement(after, {})}
        name = f"before{f' ×{gain:g}' * (gain != 1)} | after"
        name += before.name.removeprefix(layers.title_of(before))
        contrast.join(wipe := Image(both, name=name, contrast_limits=after.contrast_limits, **look))
        active = viewer.layers.selection.active
        viewer.layers.insert(viewer.layers.index(after) + 1, wipe)
        viewer.layers.selection.active = active
        self._set_visible(after, False)
        return wipe
