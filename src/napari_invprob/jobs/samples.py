"""The built-in samples: a phantom, and the microscope that looks at it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import skimage.data

from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.simulation import Experiment, Simulation
from napari_invprob.simulate import phantoms
from napari_invprob.simulate.molecules import Blinking
from napari_invprob.simulate.spots import Spots
from napari_invprob.stack import Stack


@dataclass(frozen=True)
class Sample:
    phantom: Callable[[], Stack]
    simulation: Simulation

    def make(self, simulation: Simulation | None = None) -> Experiment:
        return (simulation or self.simulation).run(self.phantom())


@dataclass(frozen=True)
class MovieSample:
    name: str
    simulation: Blinking

    def make(self, simulation: Blinking | None = None) -> Experiment:
        simulation = simulation or self.simulation
        movie, truth = simulation.record(self.name)
        psf = {"name": "gaussian", "fwhm": simulation.fwhm}
        recipe = Recipe(job={"name": "localize", "psf": psf})
        return Experiment(movie.replace(metadata={"recipe": recipe.to_toml()}), truth, recipe)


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


@dataclass(frozen=True)
class SpotSample:
    name: str
    simulation: Spots

    def make(self, simulation: Spots | None = None) -> Experiment:
        (image, truth), recipe = (
            (simulation or self.simulation).record(self.name),
            Recipe(job="sources"),
        )
        return Experiment(image.replace(metadata={"recipe": recipe.to_toml()}), truth, recipe)


def hubble() -> Stack:
    """The Hubble eXtreme Deep Field that scikit-image ships, in grey. It has no truth."""
    grey = skimage.data.hubble_deep_field().mean(axis=2, dtype=np.float32)
    return Stack(grey, name="hubble", metadata={"recipe": Recipe(job="sources").to_toml()})


def _microscope(noise: dict[str, object], **psf: object) -> Simulation:
    return Simulation(job={"name": "deconvolve", "psf": psf}, noise=noise)


SAMPLES: dict[str, Sample | MovieSample | SpotSample] = {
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
    "fluorospot": SpotSample("fluorospot", Spots()),
    "filaments": MovieSample("filaments", Blinking(frames=300, density=4)),
    # Section 4.2 of Gazagnes et al., with σ = 150 nm.
    "molecules": MovieSample(
        "molecules",
        Blinking(
            structure="grid",
            density=5,
            frames=20,
            size=128,
            fwhm=353.2,
            spread=0,
            background=0,
            snr=20,
            gain=1,
            offset=0,
            read_noise=0,
        ),
    ),
}
