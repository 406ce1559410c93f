"""The Simulate panel: data with a known truth, from a phantom or from any layer."""

from __future__ import annotations

from collections.abc import Generator

from napari.components import ViewerModel
from napari.layers import Image

from napari_invprob.engine.run import PREPARING, Progress
from napari_invprob.jobs.samples import SAMPLES, Sample
from napari_invprob.jobs.simulation import Experiment, Simulation
from napari_invprob.widgets import layers
from napari_invprob.widgets.controls import LayerBox
from napari_invprob.widgets.form import Form
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.samples import experiment_layers


class SimulatePanel(Panel):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self._made: list[tuple[Experiment, Image | None]] = []
        phantoms = [(f"Phantom: {name}", sample) for name, sample in SAMPLES.items()]
        self.input = LayerBox(self.viewer, phantoms, label="Truth", tooltip="The sharp image.")
        self.form = Form(Simulation, self.viewer)
        self.form.basic.insert(0, self.input)
        self.place_form(self.form)
        self.run_button = self.button("Simulate", "Add the data and its truth as layers.", self.run)
        self.place(self.footer, self.run_button, self.status)
        self.input.changed.connect(self._input_changed)
        self._input_changed()

    def _input_changed(self) -> None:
        if isinstance(self.input.value, Sample):
            self.form.load(self.input.value.simulation)

    def run(self) -> None:
        simulation, chosen, made = self.form.value(), self.input.value, self._made
        source = None if isinstance(chosen, Sample) else chosen
        stack = None if source is None else layers.stack_of(source)

        def work() -> Generator[Progress, None, None]:
            yield Progress(PREPARING)
            image = (
                chosen.phantom() if stack is None else stack.replace(name=f"{stack.name} simulated")
            )
            made.append((simulation.run(image), source))

        self.start(work)

    def show_end(self) -> None:
        while self._made:
            experiment, source = self._made.pop()
            over = {} if source is None else layers.placement(source, experiment.data.box({}))
            over.pop("axis_labels", None)
            for data, settings, _ in experiment_layers(experiment):
                self.viewer.add_image(data, **settings | over)
            self.status.setText("Done. The Reconstruct panel takes the optics from the new layer.")

    def refresh_buttons(self) -> None:
        self.run_button.enabled = not self.worker.busy
