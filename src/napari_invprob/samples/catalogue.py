"""The built-in samples: a phantom, and the instrument that looks at it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import skimage.data

from napari_invprob.arrays import binned
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.operators import Projector
from napari_invprob.samples.simulation import Experiment, Simulation
from napari_invprob.settings import Settings, setting
from napari_invprob.simulate import brain, cartoons, phantoms
from napari_invprob.simulate.molecules import Blinking
from napari_invprob.simulate.movies import MoleculeMovie
from napari_invprob.simulate.spots import Spots
from napari_invprob.stack import Stack


@dataclass(frozen=True)
class Sample:
    phantom: Callable[[], Stack]
    simulation: Simulation
    pieces: Mapping[str, Any] = field(default_factory=dict)
    """Of the recipe, besides the instrument."""

    def make(self, simulation: Simulation | None = None) -> Experiment:
        return (simulation or self.simulation).run(self.phantom(), **self.pieces)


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


@dataclass(frozen=True)
class OpticsSample:
    """Its recipe knows nothing of the optics, but holds a stack of beads if they are astigmatic."""

    name: str
    simulation: MoleculeMovie

    def make(self, simulation: MoleculeMovie | None = None) -> Experiment:
        simulation = simulation or self.simulation
        movie, truth = simulation.record(self.name)
        beads = simulation.beads(50.0, simulation.defocus + 250) if simulation.astigmatism else ()
        recipe = Recipe(job={"name": "localize", "beads": beads})
        return Experiment(movie.replace(metadata={"recipe": recipe.to_toml()}), truth, recipe)


_OBJECTIVE = {"name": "airy", "na": 1.3, "wavelength": 520}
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


class Brain(Settings):
    """A dynamic FDG scan, as in section IV of Pustelnik et al."""

    size: int = setting(256, "Image size", "The side of the image.", unit="pixels", ge=16, le=1024)
    counts: float = setting(650_000.0, "Counts", "Expected in the last frame.", gt=0, le=1e12)
    seed: int = setting(0, "Seed", "The same seed gives the same noise.", ge=0)

    def record(self, activity: np.ndarray | None = None) -> Experiment:
        """The sinograms are of an `activity` on a grid twice as fine as the truth's."""
        n, durations = self.size, np.array(brain.DURATIONS)[:, None, None]
        if activity is None:
            activity = brain.activity(brain.tissues(2 * n))
        views, bins = n * 144 // 256, n * 288 // 256
        projector = Projector(activity.shape, np.arange(views) * 180 / views, bins, bin_width=2)
        mean = np.maximum(projector(activity), 0) / 2 * durations
        scale = self.counts / mean[-1].sum()
        counts = np.random.default_rng(self.seed).poisson(scale * mean).astype(np.float32)
        truth = np.float32(scale) * binned(activity, (2, 2))
        recipe = Recipe(job={"name": "tomography", "size": n, "durations": brain.DURATIONS})
        return Experiment(
            Stack(counts, "TYX", name="brain", metadata={"recipe": recipe.to_toml()}),
            Stack(truth, "TYX", name="brain truth", metadata={"durations_s": brain.DURATIONS}),
            recipe,
        )


@dataclass(frozen=True)
class BrainSample:
    simulation: Brain

    def make(self, simulation: Brain | None = None) -> Experiment:
        return (simulation or self.simulation).record()


def hubble() -> Stack:
    """The Hubble eXtreme Deep Field that scikit-image ships, in grey. It has no truth."""
    grey = skimage.data.hubble_deep_field().mean(axis=2, dtype=np.float32)
    return Stack(grey, name="hubble", metadata={"recipe": Recipe(job="sources").to_toml()})


def _microscope(noise: dict[str, object], **psf: object) -> Simulation:
    return Simulation(job={"name": "deconvolve", "psf": psf}, noise=noise)


def _photograph() -> np.ndarray:
    return binned(skimage.data.camera().astype(np.float32), (2, 2)) / 255


def _undersampled(
    title: str, draw: Callable[[], np.ndarray], noise: Any, transform: str, **mask: Any
) -> Sample:
    job = {"name": "compressive", "transform": transform, "mask": mask}
    unit = {"constraint": {"name": "box", "low": 0, "high": 1}}
    return Sample(lambda: Stack(draw(), name=title), Simulation(job=job, noise=noise), unit)


def _of(
    title: str, draw: Callable[[], np.ndarray], sizes: dict[str, float], snr: float, **job: Any
) -> Sample:
    simulation = Simulation(job=job, noise={"name": "gaussian", "snr": snr})
    return Sample(lambda: Stack(draw(), pixel_size_um=sizes, name=title), simulation)


@dataclass(frozen=True)
class CoilSample(Sample):
    """Its recipe leaves the sensitivities to be estimated, as for a real scan."""

    def make(self, simulation: Simulation | None = None) -> Experiment:
        simulation, image = simulation or self.simulation, self.phantom()
        made = simulation.replace(job=simulation.job.replace(maps=phantoms.coils(image.shape))).run(
            image
        )
        recipe = made.recipe.replace(
            job=made.recipe.job.replace(maps=()), constraint="non-negative"
        )
        return Experiment(
            made.data.replace(metadata={"recipe": recipe.to_toml()}), made.truth, recipe
        )


def _anatomy() -> Stack:
    levels = {"cortex": 0.6, "white matter": 0.9, "nuclei": 0.7, "scalp": 1.0, "arteries": 0.2}
    fine = sum(levels[name] * mask for name, mask in brain.tissues(384).items())
    return Stack(binned(np.asarray(fine, np.float32), (2, 2)), name="mri")


def _pixels(size: float) -> dict[str, float]:
    return {"Y": size, "X": size}


SAMPLES: dict[str, Sample | MovieSample | OpticsSample | SpotSample | BrainSample] = {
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
    "phantom": _undersampled(
        "phantom", cartoons.shepp_logan, "none", "fourier", name="radial", lines=7
    ),
    "cartoon": _undersampled(
        "cartoon", cartoons.shapes, "none", "noiselet", name="random", fraction=0.07
    ),
    "photograph": _undersampled(
        "photograph",
        _photograph,
        {"name": "gaussian", "snr": 35},
        "fourier",
        name="variable-density",
    ),
    "ct": _of("ct", cartoons.shepp_logan, {}, 35, name="tomography", angles=40),
    "widefield": _of(
        "widefield",
        lambda: phantoms.cell((256, 256), 3),
        _PLANE,
        25,
        name="deconvolve",
        psf=_OBJECTIVE,
    ),
    "sim": _of(
        "sim", lambda: phantoms.cell((256, 256), 4), _pixels(0.04), 25, name="sim", psf=_OBJECTIVE
    ),
    "tirf": _of("tirf", phantoms.membrane, {"Z": 0.04, **_pixels(0.1)}, 35, name="tirf"),
    "odt": _of("odt", lambda: 0.01 * cartoons.shepp_logan(96), _pixels(0.1), 25, name="odt"),
    "cryo-em": _of("cryo-em", phantoms.virions, {"Z": 0.001, **_pixels(0.001)}, 5, name="cryo-em"),
    "mri": CoilSample(
        _anatomy,
        Simulation(
            job={"name": "compressive", "mask": "cartesian"}, noise={"name": "gaussian", "snr": 30}
        ),
    ),
    "brain": BrainSample(Brain()),
    "fluorospot": SpotSample("fluorospot", Spots()),
    "elispot": SpotSample("elispot", Spots(scene="elispot", count=300)),
    "filaments": MovieSample("filaments", Blinking(frames=300, density=4)),
    "storm": OpticsSample(
        "storm",
        MoleculeMovie(structure="filaments", density=0.6, frames=400, backdrop="cell", fiducials=1),
    ),
    "storm-3d": OpticsSample(
        "storm-3d",
        MoleculeMovie(structure="filaments", density=0.5, frames=400, astigmatism=60, defocus=400),
    ),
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
