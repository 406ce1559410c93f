"""The data against their result: a toggle, and a wipe."""

import math
from typing import Any

import dask.array
import numpy as np
from napari.layers import Image, Layer
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QPushButton, QSlider, QWidget

from napari_invprob.widgets import layers
from napari_invprob.widgets.results import ResultLayers

_STOPS = 200


class Wiped:
    """An array that is the data left of a column, and the result from there on."""

    def __init__(self, before: Any, after: Any, axis: int) -> None:
        self.before, self.after, self.column = before, after, 0
        self.shape, self.ndim, self.dtype = after.shape, len(after.shape), after.dtype
        self.size = math.prod(self.shape)
        columns = np.arange(self.shape[axis]).reshape(-1, *[1] * (self.ndim - axis - 1))
        self._columns = np.broadcast_to(columns, self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        left = self._columns[index] < self.column
        both = np.where(left, np.asarray(self.before[index]), np.asarray(self.after[index]))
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
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.toggle, QLabel("Wipe"), self.slider):
            layout.addWidget(widget)
        self.results: ResultLayers | None = None
        self.wipe: Image | None = None
        self._was_visible: dict[Layer, bool] = {}
        self.toggle.toggled.connect(self._toggled)
        self.slider.valueChanged.connect(self._wiped)
        self.follow(None)

    def follow(self, results: ResultLayers | None) -> None:
        """Go back to showing the result, and from now on work on these layers."""
        self._show_result()
        with QSignalBlocker(self.toggle), QSignalBlocker(self.slider):
            self.toggle.setChecked(False)
            self.slider.setValue(0)
        self.results = results
        self.toggle.setEnabled(results is not None)
        self.slider.setEnabled(results is not None and results.overlay is not None)

    def _show_result(self) -> None:
        wipe, self.wipe = self.wipe, None
        for layer, visible in self._was_visible.items():
            layer.visible = visible
        self._was_visible = {}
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
            for layer in self.results.layers():
                self._set_visible(layer, False)
            self._set_visible(self.results.source, True)

    def _wiped(self, stop: int) -> None:
        if self.toggle.isChecked():
            self._show_result()
            with QSignalBlocker(self.toggle):
                self.toggle.setChecked(False)
        if not (stop and self.results and (overlay := self.results.overlay)):
            self._show_result()
            return
        (after, stack, region), viewer = overlay, self.results.viewer
        if self.wipe is None or self.wipe not in viewer.layers:
            data = stack.data
            if not isinstance(data, np.ndarray | dask.array.Array):  # Cutting it would load it.
                planes = [n if axis in "YXS" else 1 for axis, n in stack.sizes.items()]
                data = dask.array.from_array(data, planes, name=False)
            both = Wiped(data[*stack.box(region).values()], after.data, stack.axes.index("X"))
            look = {"rgb": after.rgb, "blending": after.blending, **layers.placement(after, {})}
            self.wipe = Image(
                both, name="before | after", contrast_limits=after.contrast_limits, **look
            )
            self.results.contrast.join(self.wipe)
            active = viewer.layers.selection.active
            viewer.layers.insert(viewer.layers.index(after) + 1, self.wipe)
            viewer.layers.selection.active = active
            self._set_visible(after, False)
        self.wipe.data.column = round(stop / _STOPS * after.data.shape[stack.axes.index("X")])
        self.wipe.refresh(thumbnail=False)
