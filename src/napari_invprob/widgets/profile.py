"""The brightness along a line, in the data and in the result."""

from typing import Any

import numpy as np
from napari.layers import Image, Shapes
from scipy.ndimage import map_coordinates

from napari_invprob.engine.run import Run
from napari_invprob.io.figure import Curve, Plot
from napari_invprob.widgets import layers
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.plots import PlotView
from napari_invprob.widgets.results import Overlay, ResultLayers

_POINTS = 400


class Profile(PlotView):
    """While it is on show, the viewer has a line whose ends can be dragged."""

    title = "Profile"

    def __init__(self, panel: Panel) -> None:
        super().__init__(height=130, legend=True, grows=True)
        self.setToolTip("Drag the line in the image, or its ends.")
        self._panel, self._viewer = panel, panel.viewer
        self._results: ResultLayers | None = None
        self.line: Shapes | None = None
        self.curves: list[Curve] = []
        self._viewer.dims.events.current_step.connect(self._update)

    def follow(self, run: Run, results: ResultLayers) -> bool:
        if self._results is None or results.source is not self._results.source:
            self.hideEvent(None)
        self._results = results
        if self.isVisible():
            self.showEvent(None)
        return bool(results.overlays) and not results.source.rgb

    @property
    def _overlay(self) -> Overlay | None:
        """That of the channel on show."""
        if not ((results := self._results) and results.run and (overlays := results.overlays)):
            return None
        return overlays.get(results.channel(results.run)) or overlays[min(overlays)]

    def showEvent(self, event: Any) -> None:
        if (overlay := self._overlay) and self.line not in self._viewer.layers:
            self._panel.attempt(self._add_line, overlay.after)
        self._update()

    def hideEvent(self, event: Any) -> None:
        if not (event and event.spontaneous()) and self.line in self._viewer.layers:
            self._viewer.layers.remove(self.line)

    def _add_line(self, result: Image) -> None:
        """Across the middle half of what is on the canvas, in the world's coordinates."""
        seen = layers.visible_region(self._viewer, result, axes := layers.stack_of(result).axes)
        middle = [(part.start + part.stop - 1) / 2 for part in map(seen.get, axes) if part]
        if len(middle) != result.ndim:
            return  # The view is in 3-D.
        reach = np.eye(result.ndim)[axes.index("X")] * (seen["X"].stop - seen["X"].start) / 4
        ends = np.array([result.data_to_world(middle + way * reach)[-2:] for way in (-1, 1)])
        step = abs(float(result.scale[-1]))
        self.line = self._viewer.add_shapes(
            [ends / step],
            shape_type="line",
            name="profile line",
            edge_color="yellow",
            edge_width=max(reach.max() / 100, 0.3),
            scale=(step, step),
            units=result.units[-2:],
            axis_labels=result.axis_labels[-2:],
        )
        self.line.mode, self.line.selected_data = "direct", {0}
        self.line.events.set_data.connect(self._update)

    def _update(self, _: object = None) -> None:
        if (line := self.line) is None or line not in self._viewer.layers or not len(line.data):
            return
        if not (overlay := self._overlay):
            return
        ends = np.tile(np.array(self._viewer.dims.point, float), (2, 1))
        ends[:, -2:] = [line.data_to_world(end) for end in line.data[-1][[0, -1]]]
        distance = np.linspace(0, np.linalg.norm(ends[1] - ends[0]), _POINTS)
        self.curves = [
            Curve(label, list(zip(distance, _along(layer, ends), strict=True)))
            for label, layer in (("before", overlay.before), ("after", overlay.after))
        ]
        self.draw(Plot(f"{line.units[-1]:~P}", "", self.curves))


def _along(layer: Image, ends: np.ndarray) -> np.ndarray:
    """Its values between two places in the world; NaN outside of it."""
    data = layer.data[0] if layer.multiscale else layer.data
    first, last = (np.array(layer.world_to_data(end)) for end in ends)
    places = np.linspace(first, last, _POINTS).T
    places[:-2] = places[:-2].round()
    box = [
        slice(int(np.clip(own.min(), 0, n - 1)), int(np.clip(np.ceil(own.max()), 0, n - 1)) + 1)
        for own, n in zip(places, data.shape, strict=True)
    ]
    corner = np.array([[part.start] for part in box])
    return map_coordinates(np.asarray(data[*box], float), places - corner, order=1, cval=np.nan)
