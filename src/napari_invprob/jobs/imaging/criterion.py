"""What the criteria for λ share. `sure.py` and `held_out.py` each hold one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_invprob.errors import note
from napari_invprob.estimation.noise import without_strays
from napari_invprob.jobs.base import CHOOSING, Update
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.components.constraints import Constraint
from napari_invprob.jobs.components.noise_models import NoiseModel
from napari_invprob.jobs.components.regularizers import Regularizer
from napari_invprob.jobs.imaging.channel import Channel
from napari_invprob.jobs.imaging.models import ForwardModel, ModelledJob
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.jobs.sampler import Block, Sampler, kept_steps
from napari_invprob.steps import Steps, yielding

STEP = 2.5
"""The ratio between neighbouring values of λ in a search. A parabola refines the last step.
`benchmarks/automatic_lam.py` measures what the answer loses to the best λ."""
_PARTS = 3  # Tiles that give the brightness of one image.
_BLURRED = 0.8  # Pixels: the σ of a PSF beside which stray pixels stand out.


class Selection(NamedTuple):
    regularizer: Regularizer
    lam: float


class Sample[M: ForwardModel](NamedTuple):
    """Data as their model's operator would give them."""

    position: Mapping[str, int]
    model: M
    data: np.ndarray


@dataclass(frozen=True)
class Criterion[M: ForwardModel](ABC):
    """An estimate of a result's error that needs no truth, and the data on which it is taken.

    It holds settings alone. What it finds from a sampler is `kept` in that sampler's cache.
    """

    job: ModelledJob
    noise: NoiseModel
    constraint: Constraint

    @abstractmethod
    def channel(self, sampler: Sampler) -> Channel:
        """The noise and the scales of the sampler's channel."""

    @abstractmethod
    def search(self, sampler: Sampler, candidates: Sequence[Regularizer]) -> Steps[Selection]:
        """The regularizer and the λ with the least error."""

    @abstractmethod
    def error(
        self, sampler: Sampler, regularizer: Regularizer, lam: float
    ) -> Steps[tuple[float, float]]:
        """The error at this λ, on one scale for all regularizers; and the size of its bias."""

    def candidates(self, sampler: Sampler, regularizer: Regularizer) -> list[Regularizer]:
        """The regularizers among which it chooses, if the recipe names this one."""
        return [regularizer]

    def values(self, sampler: Sampler, position: Mapping[str, int]) -> np.ndarray:
        """The measured values in a few parts of one image. They are the same parts in each."""
        tiles = self.tiles(sampler, position, _PARTS)
        return np.concatenate([tile[np.isfinite(tile)] for tile in tiles]).astype(float)

    def tiles(
        self, sampler: Sampler, position: Mapping[str, int], most: int | None = None
    ) -> list[np.ndarray]:
        """Tiles of the image at `position`, or of all if that is empty. They lack the few stray
        pixels that could decide a calibration, whether or not the data are screened."""
        model = self.model(sampler)
        tiles = sampler.tiles(model.axes, places=[position] if position else (), most=most)
        blurred = (model.spot_width or 0) >= _BLURRED
        return [without_strays(tile) for tile in tiles] if blurred else tiles

    def fades(self, sampler: Sampler) -> bool:
        """Whether the images differ so much in brightness that λ has to follow it."""
        return False

    def iterations(
        self, sampler: Sampler, recipe: Components, chosen: Selection
    ) -> Steps[int | None]:
        """The number of iterations, for a solver that leaves it to the data."""
        yield from ()
        note(
            "Only deconvolution chooses the number of iterations, so it is the usual one.",
            "Set it with --iterations.",
            code="iterations-usual",
            settings=("solver.iterations",),
        )
        return None

    def sample_of(self, block: Block) -> Sample[M]:
        corner = [part.start for part in block.region.values()]
        return self.sample(block.sampler, block.data, block.position, corner)

    def model(self, sampler: Sampler) -> M:
        return self.job.model_for(sampler)  # type: ignore[return-value]

    def sample(
        self,
        sampler: Sampler,
        data: np.ndarray,
        position: Mapping[str, int],
        corner: Sequence[int] | None = None,
    ) -> Sample[M]:
        """The sample of what was loaded at `position`. A tile begins at its `corner`."""
        model = self.model(sampler).for_region(data.shape, corner)
        return Sample(position, *model.for_data(data, position))

    def problem(self, sample: Sample[M], channel: Channel, regularizer: Regularizer) -> Problem[M]:
        sample.model.check(sample.data, channel.noise)
        model = sample.model.for_noise(channel.noise)
        channel = replace(channel, robust=self.noise.robust)
        return Problem(sample.data, channel, regularizer, self.constraint, model)

    def selection(self, sampler: Sampler, recipe: Components) -> Steps[Selection]:
        """The regularizer, and its λ at a strength of one."""
        channel, candidates = self.channel(sampler), self.candidates(sampler, recipe.regularizer)
        if recipe.lam is not None or not (channel.first_guess(candidates[0]) and recipe.strength):
            return Selection(candidates[0], 0.0)
        if candidates[0].trained:
            return Selection(candidates[0], channel.first_guess(candidates[0]))
        proxies = tuple(candidates) if len(candidates) > 1 else (candidates[0].proxy(),)
        proxy, lam = yield from self._searched(sampler, proxies)
        winner = candidates[proxies.index(proxy)]
        return Selection(winner, lam * winner.unit(channel.scales) / proxy.unit(channel.scales))

    @kept_steps
    def _searched(self, sampler: Sampler, proxies: tuple[Regularizer, ...]) -> Steps[Selection]:
        return yielding(Update(CHOOSING), self.search(sampler, proxies))
