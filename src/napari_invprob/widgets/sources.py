"""The views of a table of sources: its threshold on a histogram, the count of each cell, and the
match of its channels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyqtgraph
from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QHBoxLayout, QVBoxLayout, QWidget

from napari_invprob.engine.run import Run
from napari_invprob.io.figure import COLOURS
from napari_invprob.jobs.outputs import RESULT, Columns, Outcome, Summary
from napari_invprob.jobs.sources.outputs import (
    CELLS,
    COLOCALIZATION,
    MATCHES,
    SIGNIFICANCE,
    THRESHOLD,
)
from napari_invprob.points import PLANE_COLUMNS, Table
from napari_invprob.widgets import controls, saving
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.plots import PlotView
from napari_invprob.widgets.results import ResultLayers

_BINS = 40
_TICKS = 1, 2, 3, 5, 10, 20, 30, 50, 100, 300, 1000
_LISTED = 1000  # Rows. The file has them all.


class Threshold(PlotView):
    """The candidates of the channel on show are grey, and those that count are blue."""

    title = "Threshold"
    moved = Signal(float)
    """With the factor by which the line asks to change the strength."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(height=130, grows=True)
        self.setToolTip(
            "How far each spot stands out of its background. Drag the line into the valley between"
            " the faint peaks and the spots. The slider below goes lower than the line can."
        )
        self._panel, self._rows = panel, Columns()
        self._shown: tuple[Run, ResultLayers] | None = None
        self._edges, self._heights, self._solved_at = np.arange(2.0), np.zeros(0), 1.0
        self._channel = 0
        item = self.getPlotItem()
        item.hideAxis("left")
        item.getAxis("bottom").setTicks([[(np.log10(n), str(n)) for n in _TICKS]])
        item.setLabel("bottom", "significance", color="#909090")
        self._all, self._kept = (
            item.plot(stepMode="center", fillLevel=0, brush=brush, pen=None)
            for brush in ("#90909070", COLOURS[0])
        )
        self.line = pyqtgraph.InfiniteLine(
            movable=True, pen={"color": COLOURS[1], "width": 3}, hoverPen={"width": 4}
        )
        self._label = pyqtgraph.InfLineLabel(
            self.line, position=0.92, color=COLOURS[1], anchors=[(0, 0.5), (1, 0.5)]
        )
        item.addItem(self.line)
        self.line.sigPositionChanged.connect(lambda: panel.attempt(self._dragged))
        panel.viewer.dims.events.current_step.connect(self._draw_channel)

    def follow(self, run: Run, results: ResultLayers) -> bool:
        self._rows = run.store.columns() if run.complete else {}
        thresholds = self._rows.get(THRESHOLD, np.zeros(0))
        self._shown = (run, results) if thresholds.size and (thresholds > 0).all() else None
        self._draw_channel()
        return self._shown is not None

    def _draw_channel(self, _: object = None) -> None:
        if not (self._shown and self._shown[1].run is self._shown[0]):
            return
        channels = self._rows.get(PLANE_COLUMNS["C"], np.zeros(len(self._rows[THRESHOLD])))
        own = channels == self._shown[1].channel(self._shown[0])
        own = own if own.any() else channels == channels[0]
        self._channel = int(channels[own][0])
        self._solved_at = float(self._rows[THRESHOLD][own][0])
        self._heights = np.log10(np.maximum(self._rows[SIGNIFICANCE][own], 0.1))
        place = np.log10(self._threshold())
        low, high = np.quantile(self._heights, [0.02, 0.995])
        self._edges = np.linspace(min(low, place - 0.1), max(high, place + 0.3), _BINS + 1)
        counts = np.histogram(self._heights, self._edges)[0]
        self._all.setData(self._edges, counts)
        self.setXRange(*self._edges[[0, -1]], padding=0.03)
        self.setYRange(0, 1.2 * counts.max(initial=1), padding=0)
        with QSignalBlocker(self.line):
            self.line.setBounds(self._edges[[0, -1]].tolist())
            self.line.setValue(place)
        self._draw_kept()

    def _draw_kept(self) -> None:
        kept = self._heights[self._heights >= self.line.value()]
        self._kept.setData(self._edges, np.histogram(kept, self._edges)[0])
        self._label.setFormat(f"{10 ** self.line.value():.1f}")

    def _threshold(self) -> float:
        """That of the table on show, for the channel on show."""
        assert self._shown
        run, results = self._shown
        return self._solved_at * _factors(run, results.recipe.strength)[self._channel]

    def _dragged(self) -> None:
        if self._shown and self._shown[1].run is self._shown[0] and not self._panel.worker.busy:
            self.moved.emit(10 ** self.line.value() / self._threshold())

    def show_strength(self, strength: controls.Strength) -> None:
        """Show the run's table at another strength, with a recipe that says so."""
        assert self._shown
        (run, results), rows = self._shown, self._rows
        recipe, metadata = run.plan.recipe.replace(strength=strength), run.metadata()
        factors = _factors(run, strength)
        metadata["recipe"] = recipe.anchored().to_toml()
        for one in metadata["estimates"]:
            one["lam"] *= factors[one["channel"]]
        thresholds = rows[THRESHOLD] * factors[rows.get(PLANE_COLUMNS["C"], 0)]
        table = run.table(rows | {THRESHOLD: thresholds})
        results.rethreshold(recipe, table.replace(name=run.name(RESULT), metadata=metadata))
        self._draw_kept()


def _factors(run: Run, strength: controls.Strength) -> np.ndarray:
    """For each channel, this strength over the one with which the run was solved."""
    return np.resize(np.divide(strength, run.plan.recipe.strength), len(run.plan.channels))


class SummaryView(QWidget):
    """A table that is made from the sources on show, so it follows the threshold and any edits."""

    title: str

    def __init__(self, panel: Panel, output: str, headings: Mapping[str, str], save: str) -> None:
        super().__init__()
        self._panel, self._output = panel, output
        self._shown: tuple[Run, ResultLayers] | None = None
        self.rows = controls.Rows(headings)
        self.save_button = panel.button(f"Save {output}…", save, lambda: self._save(output))
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(self.rows)
        self.buttons = QHBoxLayout()
        self.buttons.addWidget(self.save_button.native)
        layout.addLayout(self.buttons)

    def follow(self, run: Run, results: ResultLayers) -> bool:
        self._shown = (
            (run, results) if run.complete and self._output in run.plan.job.implied else None
        )
        if self.isVisible():
            self.showEvent(None)
        return self._shown is not None

    def table(self, name: str = "") -> Table:
        assert self._shown
        run, results = self._shown
        sources, output = results.output(RESULT), run.plan.job.output(name := name or self._output)
        assert isinstance(output, Summary)
        made: Any = output.make(Outcome(run.plan.layout, run.plan.calibrations, sources))
        return made.replace(name=run.name(name), metadata=sources.metadata)

    def showEvent(self, event: Any) -> None:
        if self._shown:
            self._panel.attempt(self._fill)

    def _fill(self) -> None:
        columns = self.table().columns
        values = zip(*(one[:_LISTED].tolist() for one in columns.values()), strict=True)
        self.rows.setRowCount(0)
        if rows := [dict(zip(columns, row, strict=True)) for row in values]:
            self.rows.fill(rows)

    def _save(self, name: str) -> None:
        assert self._shown
        table: Any = self.table(name)
        table = table.replace(name=table.name + saving.caveats(self._shown[1]))
        plan = self._shown[0].plan
        if path := controls.save_result(self, table, plan.source, saving.inputs_of(plan)):
            whole = self._shown[0].whole
            part = "" if whole else " It counts only the part that was previewed."
            self._panel.status.setText(f"Saved {table.name} as {path}.{part}")


class Cells(SummaryView):
    title = "Cells"

    def __init__(self, panel: Panel) -> None:
        names = "cell", *dict.fromkeys(PLANE_COLUMNS.values()), "sources", "spots", "flux"
        headings = dict(zip(names, names, strict=True))
        super().__init__(panel, CELLS, headings, "Save a row for each cell.")


class Matches(SummaryView):
    title = "Matches"

    def __init__(self, panel: Panel) -> None:
        headings = {"t": "t", "z": "z", "channel": "channel", "other channel": "with"}
        headings |= {"matched": "matched", "share": "share", "share by chance": "by chance"}
        headings |= {f"shift {axis} [px]": f"shift {axis}" for axis in "xyz"}
        super().__init__(panel, COLOCALIZATION, headings, "Save a row for each two channels.")
        self.matches_button = panel.button(
            "Save matches…",
            "Save a row for each place, with the spot of each channel.",
            lambda: self._save(MATCHES),
        )
        self.buttons.addWidget(self.matches_button.native)
