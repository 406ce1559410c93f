"""The entries of File > Open Sample."""

from typing import Any

from napari_invprob.jobs.samples import SAMPLES
from napari_invprob.jobs.simulation import Experiment
from napari_invprob.widgets.layers import contrast_of, layer_data

LayerData = tuple[Any, dict[str, Any], str]


def experiment_layers(experiment: Experiment) -> list[LayerData]:
    truth, data = experiment.truth, experiment.data
    return [
        layer_data(truth, visible=False, contrast_limits=contrast_of(truth.data)),
        layer_data(data, contrast_limits=contrast_of(data.data)),
    ]


def cell() -> list[LayerData]:
    return experiment_layers(SAMPLES["cell"].make())


def channels() -> list[LayerData]:
    return experiment_layers(SAMPLES["channels"].make())


def volume() -> list[LayerData]:
    return experiment_layers(SAMPLES["volume"].make())
