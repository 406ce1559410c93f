"""The Molecules panel: what is done with a table of localizations."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import LineEdit
from napari import layers
from napari.components import ViewerModel
from qtpy.QtCore import QTimer

from napari_invprob import io
from napari_invprob.errors import Finding, InputError
from napari_invprob.io.figure import Curve, Plot
from napari_invprob.jobs.localization.processing import (
    BESIDE_NM,
    Processing,
    drift_plot,
    latest_drift,
)
from napari_invprob.jobs.recipe import Acquisition
from napari_invprob.localizations.precision import Precision, nena
from napari_invprob.localizations.resolution import RingCorrelation, ring_correlation
from napari_invprob.metrics.frc import THRESHOLD
from napari_invprob.metrics.matching import TOLERANCES, MatchScores, match
from napari_invprob.points import Points
from napari_invprob.stack import Stack
from napari_invprob.widgets import controls
from napari_invprob.widgets import points as point_layers
from napari_invprob.widgets.cloud import open_cloud
from napari_invprob.widgets.controls import TABLE_FILES, LayerBox, Rows, ask_open, column, row
from napari_invprob.widgets.form import Form
from napari_invprob.widgets.histogram import RangeFilter
from napari_invprob.widgets.layers import picture_limits
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.plots import PlotView
from napari_invprob.widgets.points import Anchor

_HINT = "Localize a movie in the Reconstruct tab, or open a table."
_HEADINGS = {"tolerance_nm": "within, nm", "jaccard": "Jaccard", "precision": "precision"}
_HEADINGS |= {"recall": "recall", "rmse_nm": "RMSE, nm", "rmse_z_nm": "in z"}
_HEADINGS |= {"efficiency": "efficiency"}


class MoleculesPanel(Panel):
    """Each step makes a new layer, so the table that it started from stays as it was."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        offered = point_layers.tables
        self.input = LayerBox(self.viewer, offered=offered, tooltip="The table to work on.")
        self.truth = LayerBox(
            self.viewer, [("None", False)], offered, label="Truth", tooltip="For the score."
        )
        self.pixel_size = LineEdit(
            label="Pixel size (nm)", tooltip="For opening or saving a table in pixels."
        )
        self.pixel_size.native.setPlaceholderText("from the table")
        opener = self.button(
            "Open table…", "Open a table of ThunderSTORM, Picasso or ISBI.", self._open
        )
        self.form = Form(Processing, self.viewer)
        self.form.basic.append(self.truth)
        self.form.advanced.append(self.pixel_size)
        self.histogram = RangeFilter()
        self.place(self.body, row(self.input, opener), self.histogram)
        self.place_form(self.form)

        first = row(
            self.button("Apply", "Filter, correct drift and merge, into a new layer.", self.apply),
            self.button("Render", "Draw the table as a new image layer.", self.draw),
            self.button("Precision", "From molecules that stay on (NeNA).", self.precision),
            self.button("Resolution", "By Fourier ring correlation.", self.resolution),
        )
        second = row(
            self.button("Score", "Match it to the truth, frame by frame.", self.score),
            self.button("3-D", "Show the molecules in a window of their own.", self.cloud),
            self.button("Save table…", "For ThunderSTORM or Picasso.", self._save_table),
            self.button("Save picture…", "As a calibrated TIFF.", self._save_picture),
        )
        self.buttons = column(first, second, labels=False)
        self.plot, self.scores = PlotView(height=135, legend=True), Rows(_HEADINGS)
        self.scores.setFixedHeight(135)
        self.place(self.footer, self.status, self.plot, self.scores, self.buttons)
        self._show_below(None)
        keep = self.form.controls["filter"]
        keep.changed.connect(lambda: self.histogram.show_conditions(keep.value))
        self.histogram.dragged.connect(lambda conditions: setattr(keep, "value", conditions))
        # A layer's points and its features change one after the other, and often during a run.
        self._recount = QTimer(self)
        self._recount.setSingleShot(True)
        self._recount.setInterval(300)
        self._recount.timeout.connect(lambda: self.attempt(self._count_again))
        self._watched: layers.Points | None = None
        self.input.changed.connect(lambda: self.attempt(self._input_changed))
        self.histogram.hide()
        self.status.setText(_HINT)
        if found := offered(self.viewer):
            self.input.value = found[-1]
        self.attempt(self._input_changed)

    def layers_changed(self) -> None:
        self.attempt(self._input_changed)

    def _input_changed(self) -> None:
        """Show the table's histogram and any drift that was taken out of it."""
        if (layer := self.input.value) is self._watched:
            return
        if self._watched is not None:
            self._watched.events.features.disconnect(self._edited)
        self._watched = layer
        if layer is not None:
            layer.events.features.connect(self._edited)
        table = None if layer is None else point_layers.points_of(layer)
        self.histogram.show_table(table)
        if table is not None and self.status.text() == _HINT:
            self.status.setText("Drag a range or set a step, and press Apply.")
        if drift := table and latest_drift(table):
            self.plot.draw(drift_plot(drift))
        self._show_below(self.plot if drift else None)

    def _edited(self, _: object) -> None:
        self._recount.start()

    def _count_again(self) -> None:
        if self._watched is not None:
            self.histogram.show_table(point_layers.points_of(self._watched))

    def _show_below(self, shown: Any) -> None:
        """The plot and the scores take turns, which keeps the panel short."""
        for widget in (self.plot, self.scores):
            widget.setVisible(widget is shown)

    @property
    def source(self) -> layers.Points:
        if self.input.value is None:
            raise InputError("There is no table. Localize a movie, or press 'Open table…'.")
        return self.input.value

    def refresh_buttons(self) -> None:
        self.buttons.enabled = not self.worker.busy

    def _typed_pixel(self) -> float | None:
        return Acquisition(pixel_size=self.pixel_size.value.strip() or None).pixel_size

    def open(self, path: Path) -> None:
        pixel = self._typed_pixel()
        self.compute(lambda: io.read_points(path, pixel), lambda table: self._add(table, None))

    def _add(self, table: Points, anchor: Anchor | None) -> None:
        if not isinstance(table, Points):
            raise InputError(f"{table.name} is in pixels. Give their size under Advanced.")
        data, settings, _ = point_layers.layer_data(table, anchor)
        self.input.value = self.viewer.add_points(data, **settings)
        self.status.setText(f"{len(table):,} molecules, with: {', '.join(table.columns)}.")

    def apply(self) -> None:
        source, steps = self.source, self.form.value()
        if not steps.changes_table:
            raise InputError("There is nothing to apply. Drag a range, or fill in a step.")
        table, anchor = point_layers.points_of(source), Anchor.of(source)

        def add(result: Points) -> None:
            source.visible = False
            self._add(result.replace(name=f"{table.name} processed"), anchor)
            drift = latest_drift(result)
            known = len(table.metadata.get("findings", []))
            said = [
                f"{len(result):,} molecules from {len(table):,}.",
                *([f"{drift}."] if drift else []),
                *(str(Finding(**found)) for found in result.metadata.get("findings", [])[known:]),
            ]
            self.status.setText(" ".join(said))

        self.compute(lambda: steps.apply(table), add)

    def draw(self) -> None:
        table, anchor = point_layers.points_of(self.source), Anchor.of(self.source)
        steps = self.form.value()

        def add(picture: Stack) -> None:
            pixel, image = 1000 * picture.pixel_size_um["X"], picture.data
            corner, said = picture.metadata["corner_nm"], ""
            look: dict[str, Any] = {"colormap": "inferno", "contrast_limits": picture_limits(image)}
            if steps.view == "depth":
                low, high = picture.metadata["depth_range_nm"]
                look, said = {"rgb": True}, f" Blue is z = {low:.0f} nm, and red {high:.0f} nm."
            elif steps.view != "top":  # It lies beside the field, in line with it.
                (z, across), (bottom, right) = corner, np.add(*table.extent) + BESIDE_NM
                below = steps.view == "xz"
                image, corner = (image, (bottom, across)) if below else (image.T, (across, right))
                said = f" z runs {'down' if below else 'to the right'} from {z:.0f} nm."
            where = anchor.picture(corner, pixel)
            self.viewer.add_image(
                image, name=picture.name, metadata=dict(picture.metadata), **look, **where
            )
            self.status.setText(f"{len(table):,} molecules, in pixels of {pixel:.3g} nm.{said}")

        self.compute(lambda: steps.render(table), add)

    def cloud(self) -> ViewerModel:
        return open_cloud(point_layers.points_of(self.source))

    def precision(self) -> None:
        table = point_layers.points_of(self.source)

        def show(found: Precision) -> None:
            curves = [
                Curve(label, list(zip(found.distances, counts, strict=True)))
                for label, counts in (("seen", found.counts), ("model", found.expected))
            ]
            self.plot.draw(Plot("step between frames, nm", "pairs", curves))
            self._show_below(self.plot)
            self.status.setText(str(found))

        self.compute(lambda: nena(table), show)

    def resolution(self) -> None:
        table = point_layers.points_of(self.source)

        def show(found: RingCorrelation) -> None:
            curve = list(zip(1000 * found.frequencies, found.correlation, strict=True))
            level = [(x, THRESHOLD) for x, _ in (curve[0], curve[-1])]
            self.plot.draw(
                Plot("cycles/µm", "correlation", [Curve("FRC", curve), Curve("1/7", level)])
            )
            self._show_below(self.plot)
            self.status.setText(str(found))

        self.compute(lambda: ring_correlation(table), show)

    def score(self) -> None:
        if not self.truth.value:
            raise InputError("There is no truth to score against. Open it, and pick it as Truth.")
        table, truth = map(point_layers.points_of, (self.source, self.truth.value))

        def show(scores: list[MatchScores]) -> None:
            self.scores.fill([asdict(one) for one in scores])
            self._show_below(self.scores)
            self.status.setText(f"{table.name} against {truth.name}, in percent.")

        self.compute(lambda: [match(table, truth, within) for within in TOLERANCES], show)

    def _open(self) -> None:
        for path in ask_open(self, "Open table", TABLE_FILES)[:1]:
            self.open(path)

    def _save_table(self) -> None:
        table = point_layers.points_of(self.source)
        controls.save_result(
            self, table.replace(pixel_size_nm=self._typed_pixel() or table.pixel_size_nm)
        )

    def _save_picture(self) -> None:
        controls.save_result(self, self.form.value().render(point_layers.points_of(self.source)))
