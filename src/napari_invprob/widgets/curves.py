"""The Time curves panel: a voxel or labelled regions over time, in several layers at once;
and the parametric maps of a series."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_invprob.errors import InputError
from napari_invprob.io.figure import Curve, Plot
from napari_invprob.io.table import write_table
from napari_invprob.jobs.tomography.kinetics import Kinetics, Maps
from napari_invprob.metrics.curves import frame_times, region_curves, voxel_curve
from napari_invprob.stack import Stack
from napari_invprob.widgets import layers
from napari_invprob.widgets.controls import LayerBox, ask_open, ask_save, column, row
from napari_invprob.widgets.form import Form
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.plots import PlotView

_HINT = "Click a voxel, or choose a layer of labels."


def _labels(viewer: ViewerModel) -> list[Labels]:
    return [layer for layer in viewer.layers if isinstance(layer, Labels)]


class CurvesPanel(Panel):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.position: tuple[float, ...] | None = None
        self.rows: list[dict[str, Any]] = []
        self._ticked: dict[Image, bool] = {}
        self._pending = QTimer(self)
        self._pending.setSingleShot(True)
        self._pending.setInterval(200)
        self._pending.timeout.connect(lambda: self.attempt(self.update_curves))

        self.regions = LayerBox(self.viewer, [("The clicked voxel", False)], _labels, tooltip=_HINT)
        self.series = QListWidget()
        self.series.setToolTip("The layers to plot. To keep a result, duplicate its layer.")
        self.series.setMaximumHeight(110)
        self.plot = PlotView(height=280, legend=True)
        self.save_button = self.button("Save curves…", "As CSV.", self._save)
        self.place(self.body, self.regions, self.series, self.plot)
        self.kinetics = Form(Kinetics, self.viewer)
        self._forms = (self.kinetics,)
        browse = self.button("Choose an input function…", "A table of times.", self._browse)
        self.maps_button = self.button(
            "Make maps",
            "Of the selected series, or else the last one that is ticked.",
            self.make_maps,
        )
        parts = self.kinetics.basic, self.kinetics.advanced, row(browse, self.maps_button)
        self.place_fold("Patlak and Logan maps", column(*parts, labels=False))
        self.place(self.footer, self.status, self.save_button)
        self.regions.changed.connect(self._later)
        self.series.itemChanged.connect(self._tick_changed)
        self.viewer.dims.events.current_step.connect(self._later)
        self.viewer.mouse_drag_callbacks.append(self._pressed)
        self.layers_changed()

    def _pressed(self, viewer: ViewerModel, event: Any) -> Iterator[None]:
        position = tuple(event.position)
        yield
        if event.type != "mouse_move" and self.isVisible():  # A drag pans the view.
            self.attempt(self.pick, position)

    def pick(self, position: tuple[float, ...]) -> None:
        """In the world's coordinates."""
        self.position = position
        self.update_curves()

    def _later(self, *_: object) -> None:
        if not self._pending.isActive():
            self._pending.start()

    def layers_changed(self) -> None:
        series = [layer for layer in layers.images(self.viewer) if _series(layer)]
        # Simulated data carry a recipe but no estimates, and are not on the result's grid.
        self._ticked = {
            layer: self._ticked.get(
                layer, "recipe" not in layer.metadata or "estimates" in layer.metadata
            )
            for layer in series
        }
        self.series.clear()
        for layer, ticked in self._ticked.items():
            item = QListWidgetItem(layer.name)
            item.setCheckState(Qt.CheckState.Checked if ticked else Qt.CheckState.Unchecked)
            self.series.addItem(item)
        for layer in (*series, *_labels(self.viewer)):
            layer.events.set_data.connect(self._later)
        for labels in _labels(self.viewer):
            labels.events.paint.connect(self._later)
        self._later()

    def _tick_changed(self, item: QListWidgetItem) -> None:
        layer = list(self._ticked)[self.series.row(item)]
        self._ticked[layer] = item.checkState() == Qt.CheckState.Checked
        self._later()

    def _curves(self, layer: Image, stack: Stack) -> dict[str, np.ndarray]:
        point = np.array(self.viewer.dims.point, float)
        if self.position:
            shown = [axis - point.size for axis in self.viewer.dims.displayed]
            point[shown] = np.take(self.position, shown)
        index = np.round(layer.world_to_data(point)).astype(int)
        whole = dict(zip(stack.axes, index[-len(stack.axes) :].tolist(), strict=True))
        lead = tuple(np.clip(index, 0, np.array(layer.data.shape) - 1)[: -len(stack.axes)])
        stack = stack.replace(data=layer.data[lead]) if lead else stack
        regions = self.regions.value
        needed = [a for a in whole if a != "T" and not (regions and a in "YX")]
        if not all(0 <= whole[a] < stack.sizes[a] for a in needed):
            return {}
        if regions:
            found = region_curves(stack, np.asarray(regions.data), whole)
            return {f"label {label}": curve for label, curve in found.items()}
        place = ", ".join(f"{axis.lower()} {whole[axis]}" for axis in needed)
        return {place: voxel_curve(stack, whole)} if self.position else {}

    def update_curves(self) -> None:
        self.rows, drawn, problems = [], [], []
        chosen = {layer: _series(layer) for layer, ticked in self._ticked.items() if ticked}
        timed = all(stack and frame_times(stack) is not None for stack in chosen.values())
        for layer, stack in chosen.items():
            if stack is None:
                continue
            times = frame_times(stack)
            try:
                curves = self._curves(layer, stack)
            except InputError as error:
                problems.append(str(error))
                continue
            for region, values in curves.items():
                along = times if timed and times is not None else np.arange(values.size) + 1.0
                label = f"{layer.name}, {region}" if self.regions.value else layer.name
                drawn.append(Curve(label, list(zip(along.tolist(), values.tolist(), strict=True))))
                self.rows += [
                    {"layer": layer.name, "region": region, "frame": k + 1}
                    | {"time_s": np.nan if times is None else float(times[k]), "value": value}
                    for k, value in enumerate(values.tolist())
                ]
        self.plot.draw(Plot("seconds" if timed else "frame", "activity", drawn), marks=True)
        self.save_button.enabled = bool(self.rows)
        found = f"At {self.rows[0]['region']}." if self.rows and not self.regions.value else _HINT
        self.status.setText(
            problems[0] if problems else found if chosen else "No layer with a time axis is ticked."
        )

    def _browse(self) -> None:
        if paths := ask_open(self, "Input function", "Tables (*.csv *.tsv *.txt)"):
            self.kinetics.controls["input_function"].value = str(paths[0])

    def make_maps(self) -> None:
        ticked = [layer for layer, on in self._ticked.items() if on]
        if (active := self.viewer.layers.selection.active) in self._ticked:
            ticked.append(active)
        if not ticked or ticked[-1].axis_labels[0] == "λ":
            raise InputError("Select a reconstructed layer with a time axis.")
        source, settings = ticked[-1], self.kinetics.value()
        series = layers.own_stack(source)
        where = {
            key: [v for a, v in zip(series.axes, getattr(source, key), strict=True) if a != "T"]
            for key in ("scale", "translate", "units")
        }

        def add(maps: Maps) -> None:
            layers.add_stack(self.viewer, maps.intercept, visible=False, **where)
            limits = layers.contrast_of(maps.slope.data)
            look = {"colormap": "inferno", "contrast_limits": limits}
            layers.add_stack(self.viewer, maps.slope, **look, **where)

        self.compute(lambda: settings.maps(series), add)

    def refresh_buttons(self) -> None:
        self.maps_button.enabled = not self.worker.busy

    def _save(self) -> None:
        if path := ask_save(self, "Save curves", "curves.csv", "Tables (*.csv)"):
            write_table(path, self.rows)


def _series(layer: Image) -> Stack | None:
    """The layer as a series; of a comparison, at its first λ."""
    if layer.rgb or layer.multiscale or layer.ndim < 3:
        return None
    if layer.axis_labels[0] == "λ":
        axes = "".join(layer.axis_labels[1:])
        known = set(axes) <= set("TZCYX") and "T" in axes
        return (
            Stack(layer.data[0], axes, name=layer.name, metadata=layer.metadata) if known else None
        )
    stack = layers.own_stack(layer) if layer.ndim <= 5 else None
    return stack if stack and "T" in stack.axes and not stack.is_complex else None
