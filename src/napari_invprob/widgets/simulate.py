"""The Simulate panel: data with a known truth, from a phantom or from any layer."""

from typing import Any

from magicgui.widgets import Label
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_invprob.samples.catalogue import SAMPLES, Brain, Sample
from napari_invprob.samples.simulation import Experiment, Simulation
from napari_invprob.simulate.molecules import Blinking
from napari_invprob.simulate.movies import MoleculeMovie
from napari_invprob.simulate.spots import Spots
from napari_invprob.stack import Stack
from napari_invprob.widgets import layers, points
from napari_invprob.widgets.controls import LayerBox, row
from napari_invprob.widgets.form import Form
from napari_invprob.widgets.layers import LayerData, contrast_of, in_units_of, overlay_data
from napari_invprob.widgets.panel import Panel


def experiment_layers(experiment: Experiment) -> list[LayerData]:
    truth, data = experiment.truth, experiment.data
    measured = overlay_data(data, contrast_limits=contrast_of(data.data))
    if not isinstance(truth, Stack):
        return [*measured, points.any_layer_data(truth, visible=False, border_color="lime")]
    truth = in_units_of(data, truth)
    return [*overlay_data(truth, visible=False, contrast_limits=contrast_of(truth.data)), *measured]


class SimulatePanel(Panel):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        phantoms = [(f"Phantom: {name}", sample) for name, sample in SAMPLES.items()]
        self.input = LayerBox(
            self.viewer, phantoms, tooltip="A built-in phantom, or a sharp image."
        )
        self.forms: dict[type, Form[Any]] = {
            kind: Form(kind, self.viewer)
            for kind in (Simulation, Blinking, MoleculeMovie, Spots, Brain)
        }
        self.place(self.body, row(Label(value="Truth"), self.input))
        self.place_form(*self.forms.values())
        self.run_button = self.button("Simulate", "Add the data and its truth as layers.", self.run)
        self.place(self.footer, self.run_button, self.status)
        self.input.changed.connect(self._input_changed)
        self._input_changed()

    @property
    def form(self) -> Form[Any]:
        chosen = self.input.value
        return self.forms[Simulation if isinstance(chosen, Image) else type(chosen.simulation)]

    def learn_options(self) -> None:
        self.forms[Simulation].learn_options()

    def _input_changed(self) -> None:
        for form in self.forms.values():
            form.basic.visible = form.wide.visible = form.advanced.visible = form is self.form
        if not isinstance(self.input.value, Image):
            self.form.load(self.input.value.simulation)

    def run(self) -> None:
        simulation, sample, source = self.form.value(), self.input.value, None
        if isinstance(sample, Image):
            source, stack = sample, layers.stack_of(sample)
            sample = Sample(lambda: stack.replace(name=f"{stack.name} simulated"), simulation)
        self.compute(lambda: sample.make(simulation), lambda made: self._add(made, source))

    def _add(self, experiment: Experiment, source: Image | None) -> None:
        truth, data, over = experiment.truth, experiment.data, {}
        if source is not None and isinstance(truth, Stack) and data.shape == truth.shape:
            over = layers.placement(source, {})
            del over["axis_labels"]
        for values, settings, kind in experiment_layers(experiment):
            fits = len(over.get("scale", ())) == len(settings.get("scale", ()))
            self.viewer.add_layer(Layer.create(values, settings | (over if fits else {}), kind))
        self.status.setText("Done. The Reconstruct panel takes the instrument from the new layer.")

    def refresh_buttons(self) -> None:
        self.run_button.enabled = not self.worker.busy
