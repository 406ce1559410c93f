"""The tabs under the buttons: the verdict, and each view that has something to show of a run."""

from collections.abc import Sequence
from typing import Any

from qtpy.QtWidgets import QTabWidget

from napari_invprob.engine.progress import Progress
from napari_invprob.engine.run import Run
from napari_invprob.io.figure import Curve, Plot
from napari_invprob.widgets.depths import Depths
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.plots import PlotView
from napari_invprob.widgets.profile import Profile
from napari_invprob.widgets.psf import UsedPSF
from napari_invprob.widgets.results import ResultLayers
from napari_invprob.widgets.sources import Cells, Matches, Threshold
from napari_invprob.widgets.stripes import StripesView
from napari_invprob.widgets.verdict import Verdict

VIEWS: dict[str, Any] = {
    "threshold": Threshold,
    "cells": Cells,
    "matches": Matches,
    "profile": Profile,
    "psf": UsedPSF,
    "depth": Depths,
    "stripes": StripesView,
}
"""The tabs that a job may name in its `views`: widgets of at least 340 × 130 pixels, made from the
panel. Each has a `title`, and a method `follow(run, results)` that is called when a run ends and
says whether it has something to show."""


class Convergence(PlotView):
    title = "Iterations"

    def __init__(self) -> None:
        super().__init__(height=130, grows=True)
        self.setToolTip("How much each iteration changes the image, and where that stops.")
        self.steps: list[Progress] = []

    def add(self, steps: Sequence[Progress]) -> None:
        for step in steps:
            if step.iteration and step.change >= 0:
                if self.steps and step.iteration < self.steps[-1].iteration:
                    self.steps = []
                self.steps.append(step)
        if self.isVisible():
            self.showEvent(None)

    def showEvent(self, event: Any) -> None:
        change = [(step.iteration, step.change) for step in self.steps if step.change > 0]
        tol = [(step.iteration, step.tol) for step in self.steps if step.tol > 0]
        curves = [Curve("change", change), Curve("tolerance", tol[:1] + tol[-1:])]
        self.draw(Plot("iteration", "change", curves, log_y=True))


class Details(QTabWidget):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self.verdict, self.convergence = Verdict(panel.worded), Convergence()
        self.views = {kind: kind(panel) for kind in VIEWS.values()}
        self.addTab(self.verdict, "Verdict")
        for view in (*self.views.values(), self.convergence):
            self.addTab(view, view.title)
        panel.let_grow(self, 165)
        self.clear()

    def clear(self) -> None:
        self.convergence.steps = []
        for index in range(1, self.count()):
            self.setTabVisible(index, False)

    def add(self, steps: Sequence[Progress]) -> None:
        self.convergence.add(steps)
        if self.convergence.steps and not self.isTabVisible(self.count() - 1):
            self.setTabVisible(self.count() - 1, True)

    def follow(self, run: Run, results: ResultLayers) -> None:
        for name, kind in VIEWS.items():
            shown = name in run.plan.job.views and self.views[kind].follow(run, results)
            self.setTabVisible(self.indexOf(self.views[kind]), shown)
