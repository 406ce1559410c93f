"""The entries of File > Open Sample."""

from napari_invprob.jobs import samples
from napari_invprob.jobs.samples import SAMPLES
from napari_invprob.jobs.simulation import Experiment
from napari_invprob.stack import Stack
from napari_invprob.widgets import points
from napari_invprob.widgets.layers import LayerData, contrast_of, layer_data


def experiment_layers(experiment: Experiment) -> list[LayerData]:
    truth, data = experiment.truth, experiment.data
    measured = layer_data(data, contrast_limits=contrast_of(data.data))
    if not isinstance(truth, Stack):
        return [measured, points.any_layer_data(truth, visible=False, border_color="lime")]
    return [layer_data(truth, visible=False, contrast_limits=contrast_of(truth.data)), measured]


def cell() -> list[LayerData]:
    return experiment_layers(SAMPLES["cell"].make())


def channels() -> list[LayerData]:
    return experiment_layers(SAMPLES["channels"].make())


def volume() -> list[LayerData]:
    return experiment_layers(SAMPLES["volume"].make())


def filaments() -> list[LayerData]:
    return experiment_layers(SAMPLES["filaments"].make())


def molecules() -> list[LayerData]:
    return experiment_layers(SAMPLES["molecules"].make())


def fluorospot() -> list[LayerData]:
    return experiment_layers(SAMPLES["fluorospot"].make())


def hubble() -> list[LayerData]:
    return [layer_data(samples.hubble())]
