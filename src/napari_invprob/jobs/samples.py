"""The built-in samples: a phantom, and the microscope that looks at it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_invprob.jobs.simulation import Experiment, Simulation
from napari_invprob.simulate import phantoms
from napari_invprob.stack import Stack


@dataclass(frozen=True)
class Sample:
    phantom: Callable[[], Stack]
    simulation: Simulation

    def make(self) -> Experiment:
        return self.simulation.run(self.phantom())


_PLANE = {"Y": 0.0645, "X": 0.0645}


def _cell() -> Stack:
    frames = [phantoms.cell((384, 384), time=time) for time in range(4)]
    return Stack(np.stack(frames), "TYX", _PLANE, frame_interval_s=2.0, name="cell")


def _channels() -> Stack:
    rng = np.random.default_rng(1)
    parts = (phantoms.vesicles, phantoms.filaments, phantoms.nucleus)
    data = np.stack([draw((320, 320), rng) + 0.01 for draw in parts])
    return Stack(data, "CYX", _PLANE, name="channels")


def _volume() -> Stack:
    return Stack(phantoms.cell((24, 128, 128), seed=2), "ZYX", {"Z": 0.13, **_PLANE}, name="volume")


def _microscope(noise: dict[str, object], **psf: object) -> Simulation:
    return Simulation(job={"name": "deconvolve", "psf": psf}, noise=noise)


SAMPLES = {
    "cell": Sample(
        _cell,
        _microscope({"name": "camera", "photons": 400}, name="widefield", na=0.95, wavelength=520),
    ),
    "channels": Sample(
        _channels,
        _microscope(
            {"name": "gaussian", "snr": 10}, name="airy", na=1.4, wavelength=(654, 542, 477)
        ),
    ),
    "volume": Sample(
        _volume,
        _microscope({"name": "poisson", "snr": 14}, name="confocal", na=1.2, wavelength=520),
    ),
}
