"""The depths of a run's molecules, in the Reconstruct panel."""

import numpy as np
from napari.components import ViewerModel
from qtpy.QtWidgets import QHBoxLayout, QPushButton, QWidget

from napari_invprob.engine.run import Run
from napari_invprob.io.figure import Curve, Plot
from napari_invprob.points import Points
from napari_invprob.widgets.cloud import open_cloud
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.plots import PlotView
from napari_invprob.widgets.results import ResultLayers


class Depths(QWidget):
    """A histogram of z, and the way to the molecules in 3-D."""

    title = "Depth"

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self.table: Points | None = None
        self.plot, self.button = PlotView(height=130, grows=True), QPushButton("3-D")
        self.button.setToolTip("Show the molecules of all frames in a window of their own.")
        self.button.clicked.connect(lambda: panel.attempt(self.open))
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 4, 0)
        layout.addWidget(self.plot, 1)
        layout.addWidget(self.button)

    def follow(self, run: Run, results: ResultLayers) -> bool:
        table = run.result() if run.done else None
        if not isinstance(table, Points) or table.depths is None or not len(table):
            self.table = None
            return False
        self.table = table
        counts, edges = np.histogram(table.depths, 40)
        curve = Curve("z", list(zip((edges[1:] + edges[:-1]) / 2, counts, strict=True)))
        self.plot.draw(Plot("z, nm", "molecules", [curve]))
        return True

    def open(self) -> ViewerModel | None:
        return None if self.table is None else open_cloud(self.table)
