"""The stripes of structured illumination, on the spectrum in which they were found."""

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QHBoxLayout, QLabel, QWidget

from napari_invprob.engine.run import Run
from napari_invprob.widgets.controls import pixmap
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.results import ResultLayers

_SIDE = 128


class StripesView(QWidget):
    title = "Stripes"

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self.picture, self.figures = QLabel(), QLabel()
        self.setToolTip(
            "How strongly the frames show stripes of each spacing and direction. Each ring marks"
            " stripes that are used, and should hold a bright spot."
        )
        self.picture.setFixedSize(_SIDE, _SIDE)
        row = QHBoxLayout(self)
        row.setContentsMargins(2, 2, 2, 2)
        row.addWidget(self.picture)
        row.addWidget(self.figures, 1)

    def follow(self, run: Run, results: ResultLayers) -> bool:
        calibrations = run.plan.calibrations
        if not calibrations:
            return False
        channels, channel = sorted(calibrations), results.channel(run)
        pictures = np.split(np.asarray(run.result("spectrum")), len(channels))
        self.picture.setPixmap(_pixmap(pictures[channels.index(channel)]))
        self.figures.setText(_table(calibrations[channel].estimates.get("found", ())))
        return True


def _pixmap(picture: np.ndarray) -> QPixmap:
    rim = min(np.argmax(picture.any(axis=0)), np.argmax(picture.any(axis=1)))
    picture = picture[rim : len(picture) - rim, rim : picture.shape[1] - rim]
    smoothly = Qt.AspectRatioMode.IgnoreAspectRatio, Qt.TransformationMode.SmoothTransformation
    return pixmap(picture).scaled(_SIDE, _SIDE, *smoothly)


def _table(directions: list[dict]) -> str:
    if not directions:
        return "The rings mark the stripes<br>that the recipe states."
    rows = [("period", "angle", "contrast")] + [
        (f"{own['period']:.1f} nm", f"{own['angle']:.1f}°", f"{own['contrast'][-1]:.2f}")
        for own in directions[:5]
    ]
    cells = ("".join(f'<td align="right">{cell}</td>' for cell in row) for row in rows)
    return f'<table cellspacing="5"><tr>{"</tr><tr>".join(cells)}</tr></table>'
