"""Simulated measurements: an image through a forward model, with noise."""

from dataclasses import dataclass

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.jobs.base import ImageJob
from napari_invprob.jobs.recipe import Acquisition, Recipe
from napari_invprob.points import Points, Sources
from napari_invprob.settings import setting
from napari_invprob.simulate.noise import NoiseSource
from napari_invprob.stack import Stack


@dataclass(frozen=True)
class Experiment:
    data: Stack
    truth: Stack | Points | Sources
    """An image is in the units of the data."""
    recipe: Recipe
    """It names the instrument, and leaves the noise and λ to be found from the data."""


class Simulation(Acquisition):
    job: ImageJob = setting("deconvolve", "Forward model", "How the instrument makes the data.")
    noise: NoiseSource = setting("gaussian", "Noise", "The noise to add.")
    seed: int = setting(0, "Seed", "The same seed gives the same noise.", ge=0)

    def run(self, image: Stack) -> Experiment:
        """What lies outside the image is taken as its mirror image, unless it is periodic."""
        image, rng = self.calibrate(image), np.random.default_rng(self.seed)
        data, truth = image.blank("data"), image.blank("truth")
        for channel in range(image.channels):
            model = self.job.model(image, channel)
            places = [w for w in image.images(model.axes) if image.channel_of(w) == channel]
            sharp = [image.load(where, model.axes) for where in places]
            if not all(np.isfinite(part).all() for part in sharp):
                raise InputError(f"{image.name} holds NaN or infinity. Replace those pixels first.")
            clean = np.stack([model.operator(model.start(part)) for part in sharp])
            recording = self.noise.record(clean, rng)
            for where, noisy, part in zip(places, recording.data, sharp, strict=True):
                data.store(where, model.axes, noisy)
                truth.store(where, model.axes, recording.scale * part + recording.offset)
        recipe = Recipe(**{name: getattr(self, name) for name in Acquisition.model_fields})
        data = data.replace(name=image.name, metadata={"recipe": recipe.anchored().to_toml()})
        return Experiment(data, truth, recipe)
