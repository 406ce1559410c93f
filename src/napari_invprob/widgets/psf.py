"""A PSF from above and from the side: the one that a run used, and one measured from beads."""

from collections.abc import Sequence

import numpy as np
from magicgui.widgets import Label
from napari.components import ViewerModel
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget

from napari_invprob.engine.run import Run
from napari_invprob.errors import InputError
from napari_invprob.psf.description import PSFView, stacked
from napari_invprob.psf.measurement import (
    BeadSettings,
    ChannelPSF,
    measure_beads,
    psf_stack,
    report,
)
from napari_invprob.stack import Stack
from napari_invprob.widgets import controls, layers
from napari_invprob.widgets.controls import LayerBox, row
from napari_invprob.widgets.form import Form
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.results import ResultLayers


class PSFPictures(QWidget):
    """Two sections through a PSF at one scale, each of `side` pixels, and a text on its widths and
    its sampling. The text is below large pictures, and beside small ones."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.side, self.text = side, QLabel()
        self.pictures, self.captions = (QLabel(), QLabel()), (QLabel(), QLabel())
        self.text.setWordWrap(True)
        self.text.setTextFormat(Qt.TextFormat.PlainText)
        self.text.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.grid = QGridLayout(self)
        self.grid.setContentsMargins(2, 2, 2, 2)
        self.grid.setSpacing(3)
        for column, picture in enumerate(self.pictures):
            self.grid.addWidget(picture, 0, column)
            self.grid.addWidget(self.captions[column], 1, column)
        self.grid.addWidget(self.text, *((2, 0, 1, 2) if side > 100 else (0, 2, 3, 1)))
        self.grid.setColumnStretch(2, 1)

    def display(self, view: PSFView, lines: Sequence[str]) -> None:
        span, sections = view.sections(self.side)
        scale = f"{span / 1000:.1f} µm" if "X" in view.steps else f"{span:.0f} px"
        for label in (*self.pictures, *self.captions):
            label.clear()
        parts = zip(self.pictures, self.captions, ("Above", "Side"), sections, strict=False)
        for picture, caption, name, section in parts:
            picture.setPixmap(controls.pixmap(np.sqrt(section)))
            picture.setToolTip("Brightness is the square root of the light, to show the cone.")
            caption.setText(f"{name}, {scale}")
        self.text.setText("\n".join(lines))


class UsedPSF(PSFPictures):
    """The PSF with which the channel on show was solved."""

    title = "PSF"

    def __init__(self, panel: Panel) -> None:
        super().__init__(88)
        self._panel = panel
        self._shown: Stack | None = None
        self.setStyleSheet("QLabel { font-size: 11px }")
        self.add_button = panel.button("Add as a layer", "To inspect or to save.", self._add)
        self.grid.addWidget(self.add_button.native, 2, 0, 1, 2)

    def follow(self, run: Run, results: ResultLayers) -> bool:
        plan, channel = run.plan, results.channel(run)
        calibration = plan.calibrations.get(channel)
        if not (view := calibration and plan.job.psf_of(calibration, plan.sampler(channel))):
            return False
        self._shown = stacked([view.kernel], run.plan.stack)
        self.display(view, view.lines(["X", "Z"]))
        return True

    def _add(self) -> None:
        if self._shown:
            layers.add_stack(self._panel.viewer, self._shown, colormap="magma", gamma=0.5)


class BeadsPanel(Panel):
    """From a layer of beads to a PSF, as a layer that the Reconstruct panel takes."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.result: Stack | None = None
        self.input = LayerBox(self.viewer, tooltip="An image or a stack of one bead or of many.")
        self.form = Form(BeadSettings, self.viewer)
        self.pictures = PSFPictures(160)
        self.place(self.body, row(Label(value="Beads"), self.input))
        self.place_form(self.form)
        self.place(self.body, self.pictures)
        self._beads: Stack | None = None
        self.run_button = self.button("Measure PSF", "Add the PSF as a layer.", self.run)
        self.save_button = self.button(
            "Save PSF…", "Write it to a file, with its pupil.", self.save
        )
        self.place(self.footer, row(self.run_button, self.save_button), self.status)
        self.refresh_buttons()

    def run(self) -> None:
        if self.input.value is None:
            raise InputError("There is no image of beads. Open one first.")
        settings = self.form.value()
        field = settings.calibrate(layers.stack_of(self.input.value))
        self.compute(lambda: measure_beads(field, settings), lambda found: self._add(field, found))

    def _add(self, field: Stack, channels: list[ChannelPSF]) -> None:
        self.result, self._beads = psf_stack(channels, field), field
        layers.add_stack(self.viewer, self.result, colormap="magma", gamma=0.5, visible=False)
        self.pictures.display(channels[0].view, [report(channels, field)])
        name = self.result.name
        self.status.setText(f"Done. In the Reconstruct panel, choose the measured PSF {name}.")

    def save(self) -> None:
        if self.result and (path := controls.save_result(self, self.result, self._beads)):
            self.status.setText(f"Saved {path}")

    def refresh_buttons(self) -> None:
        self.run_button.enabled = not self.worker.busy
        self.save_button.enabled = self.result is not None
