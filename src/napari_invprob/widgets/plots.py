"""Live plots."""

import html
import math

import pyqtgraph
from qtpy.QtWidgets import QSizePolicy

from napari_invprob.io.figure import COLOURS, Plot

_INK = "#909090"


class PlotView(pyqtgraph.PlotWidget):
    def __init__(self, height: int, legend: bool = False, grows: bool = False) -> None:
        """One that `grows` fills its tab, and has at least that height."""
        super().__init__(background=None)
        self.setMinimumSize(150, height)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        if not grows:
            self.setFixedHeight(height)
            self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setStyleSheet("background: transparent")
        item = self.getPlotItem()
        item.setMenuEnabled(False)
        item.setMouseEnabled(False, False)
        item.hideButtons()
        if legend:
            item.addLegend(offset=(-1, 1), labelTextColor=_INK, verticalSpacing=-8)
        for side in ("left", "bottom"):
            axis = item.getAxis(side)
            axis.setPen(_INK)
            axis.setTextPen(_INK)
            axis.enableAutoSIPrefix(False)
        self._drawn: Plot | None = None

    def draw(self, plot: Plot, marks: bool = False) -> None:
        before, self._drawn, item = self._drawn, plot, self.getPlotItem()
        if plot == before:
            return
        if before is None or _frame(before) != _frame(plot):
            item.clear()
            item.setLogMode(plot.log_x, plot.log_y)
            item.setLabel("bottom", plot.x_label, color=_INK)
            item.setLabel("left", plot.y_label, color=_INK)
            for i, curve in enumerate(plot.curves):
                colour = COLOURS[i % len(COLOURS)]
                style = {"symbol": "o", "symbolSize": 4, "symbolBrush": colour, "symbolPen": None}
                item.plot(
                    name=html.escape(curve.label),
                    pen=colour,
                    antialias=True,
                    **(style if marks else {}),
                )
        for line, curve in zip(item.listDataItems(), plot.curves, strict=True):
            points = [(x, y) for x, y in curve.points if math.isfinite(x + y)]
            line.setData([x for x, _ in points], [y for _, y in points])
        if plot.log_x:
            places = [x for curve in plot.curves for x, _ in curve.points]
            item.getAxis("bottom").setTicks(
                [_log_ticks(min(places), max(places))] if places else []
            )


def _log_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """pyqtgraph's own labels run into each other on a narrow plot."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    values = [m * 10.0**e for e in decades for m in ((1, 3) if high < 300 * low else (1,))]
    return [(math.log10(value), f"{value:.1g}") for value in values]


def _frame(plot: Plot) -> object:
    return plot.x_label, plot.y_label, [curve.label for curve in plot.curves]
