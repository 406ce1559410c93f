"""The stripes of structured illumination, on the spectrum in which they were found."""

from typing import TYPE_CHECKING

import numpy as np
from napari.utils.colormaps import ensure_colormap
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QHBoxLayout, QLabel, QWidget

from napari_invprob.engine.run import Run
from napari_invprob.widgets.results import ResultLayers

if TYPE_CHECKING:
    from napari_invprob.widgets.reconstruct import ReconstructPanel

_SIDE = 128


class StripesView(QWidget):
    title = "Stripes"

    def __init__(self, panel: ReconstructPanel) -> None:
        super().__init__()
        self._panel, self.picture, self.figures = panel, QLabel(), QLabel()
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
        if "spectrum" not in run.store.wanted or not calibrations:
            return False
        channels, session = sorted(calibrations), self._panel.session
        channel = session.channel(run) if session else channels[0]
        pictures = np.split(np.asarray(run.result("spectrum")), len(channels))
        self.picture.setPixmap(_pixmap(pictures[channels.index(channel)]))
        self.figures.setText(_table(calibrations[channel].estimates.get("found", ())))
        return True


def _pixmap(picture: np.ndarray) -> QPixmap:
    rim = min(np.argmax(picture.any(axis=0)), np.argmax(picture.any(axis=1)))
    picture = picture[rim : len(picture) - rim, rim : picture.shape[1] - rim]
    colours = (255 * ensure_colormap("magma").map(picture.ravel())).astype(np.uint8).tobytes()
    image = QImage(colours, picture.shape[1], picture.shape[0], QImage.Format.Format_RGBA8888)
    smoothly = Qt.AspectRatioMode.IgnoreAspectRatio, Qt.TransformationMode.SmoothTransformation
    return QPixmap.fromImage(image.scaled(_SIDE, _SIDE, *smoothly).copy())


def _table(directions: list[dict]) -> str:
    if not directions:
        return "The rings mark the stripes<br>that the recipe states."
    rows = [("period", "angle", "contrast")] + [
        (f"{own['period']:.1f} nm", f"{own['angle']:.1f}°", f"{own['contrast'][-1]:.2f}")
        for own in directions[:5]
    ]
    cells = ("".join(f'<td align="right">{cell}</td>' for cell in row) for row in rows)
    return f'<table cellspacing="5"><tr>{"</tr><tr>".join(cells)}</tr></table>'
