"""A histogram of one column of a table, on which a range is dragged to filter it."""

import math

import numpy as np
import pyqtgraph
from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QComboBox, QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from napari_invprob.errors import InputError
from napari_invprob.io.figure import COLOURS
from napari_invprob.localizations.filtering import passing, range_of, rangeable, with_range
from napari_invprob.points import ID, INTENSITY, UNCERTAINTY, Points
from napari_invprob.widgets.plots import PlotView

_BINS = 60
_STRAYS = 0.002  # The share of values at either end that may lie off the plot.


class RangeFilter(QWidget):
    """The conditions are text, which this shows and rewrites. All rows are grey, and those that
    meet all the conditions are blue."""

    dragged = Signal(str)
    """The conditions, with the range that was dragged."""

    def __init__(self) -> None:
        super().__init__()
        self._table: Points | None = None
        self._conditions, self._edges, self._handles = "", np.array([0.0, 1.0]), (0.0, 1.0)
        self.column, self.count, self.plot = QComboBox(), QLabel(), PlotView(height=95)
        self.column.setToolTip("The column to show. Each column keeps its own range.")
        self.column.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.count.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.plot.setToolTip("Drag the edges to keep a range. At an end, that side is open.")
        item = self.plot.getPlotItem()
        item.hideAxis("left")
        self._all, self._kept = (
            item.plot(stepMode="center", fillLevel=0, brush=brush, pen=None)
            for brush in ("#90909070", COLOURS[0])
        )
        edge = {"color": COLOURS[1], "width": 3}
        self.region = pyqtgraph.LinearRegionItem(
            brush="#00000000", hoverBrush="#f28e2b20", pen=edge, swapMode="block"
        )
        item.addItem(self.region)
        top, layout = QHBoxLayout(), QVBoxLayout(self)
        top.addWidget(self.column, stretch=1)
        top.addWidget(self.count, stretch=1)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addLayout(top)
        layout.addWidget(self.plot)
        self.column.currentIndexChanged.connect(self._draw_column)
        self.region.sigRegionChanged.connect(self._moved)

    def show_table(self, table: Points | None) -> None:
        """It stays on its column, if the table has that."""
        self._table, before = table, self.column.currentText()
        names = [name for name in rangeable(table) if name != ID] if table else []
        with QSignalBlocker(self.column):
            self.column.clear()
            self.column.addItems(names)
            for name in (INTENSITY, UNCERTAINTY, before):
                self.column.setCurrentText(name)
        self.setVisible(bool(names))
        self._draw_column()

    def show_conditions(self, conditions: str) -> None:
        if conditions != self._conditions:
            self._conditions = conditions
            self._draw_kept()
            self._place_handles()

    def _draw_column(self) -> None:
        if not self._table:
            return
        values = self._table[self.column.currentText()]
        self._edges = edges = _edges(values)
        counts = np.histogram(values, edges)[0]
        self._all.setData(edges, counts)
        self.plot.setXRange(edges[0], edges[-1], padding=0.03)
        self.plot.setYRange(0, max(counts.max(), 1), padding=0.02)
        self._draw_kept()
        self._place_handles()

    def _draw_kept(self) -> None:
        if not self._table:
            return
        try:
            kept = passing(self._table, self._conditions)
            self.count.setText(f"{kept.sum():,} of {len(kept):,} kept")
        except InputError:  # It may be half typed. Apply says what is wrong with it.
            kept = np.zeros(len(self._table), bool)
            self.count.setText("Keep is not understood")
        values = self._table[self.column.currentText()][kept]
        self._kept.setData(self._edges, np.histogram(values, self._edges)[0])

    def _place_handles(self) -> None:
        if not self._table:
            return
        try:
            limits = range_of(self._table, self._conditions, self.column.currentText())
        except InputError:
            self.region.hide()
            return
        with QSignalBlocker(self.region):
            self.region.setBounds(ends := self._edges[[0, -1]].tolist())
            self.region.setRegion(ends)  # A handle cannot pass the other.
            self.region.setRegion(sorted(np.clip(limits, *ends).tolist()))
        self._handles = self.region.getRegion()
        self.region.show()

    def _moved(self) -> None:
        """Only a handle that has moved changes its limit, so a typed one stays exact."""
        if not self._table:
            return
        column, (first, last) = self.column.currentText(), self._edges[[0, -1]]
        limits = list(range_of(self._table, self._conditions, column))
        digits = 2 - math.floor(math.log10(last - first))
        before, self._handles = self._handles, self.region.getRegion()
        for side, end, unbounded in ((0, first, -math.inf), (1, last, math.inf)):
            if (place := self._handles[side]) != before[side]:
                at_end = abs(place - end) < 1e-3 * (last - first)
                limits[side] = unbounded if at_end else round(place, digits)
        self._conditions = with_range(self._table, self._conditions, column, *limits)
        self._draw_kept()
        self.dragged.emit(self._conditions)


def _edges(values: np.ndarray) -> np.ndarray:
    """The edges of the bins. Whole numbers get bins of a whole width, which leaves no comb."""
    values = values[np.isfinite(values)].astype(float)
    low, high = np.quantile(values, [_STRAYS, 1 - _STRAYS]) if len(values) else (0.0, 0.0)
    if high > low and (values % 1).any():
        return np.linspace(low, high, _BINS + 1)
    low, high = math.floor(low), math.ceil(high)
    width = math.ceil((high - low + 1) / _BINS)
    return low - 0.5 + width * np.arange(math.ceil((high - low + 1) / width) + 1)
