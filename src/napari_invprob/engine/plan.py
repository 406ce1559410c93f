"""What is settled once for a whole stack: the model, the noise and λ of each channel."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Hashable, Mapping
from typing import Any, TypeVar

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.engine import crops
from napari_invprob.engine.search import search_lam
from napari_invprob.jobs.base import ForwardModel, ImageJob, Job
from napari_invprob.jobs.problem import Channel, Problem
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.regularizers import Scales
from napari_invprob.stack import Stack

T = TypeVar("T")
Region = Mapping[str, slice]
"""A box in a stack, by axis letter. An axis that is left out is taken whole."""

PREVIEW_SIZE = 600_000


class Memory:
    """A recipe applied to a stack. Everything is worked out on first use, and then remembered.

    One made from an `earlier` one for the same stack and `instrument` keeps what that has found.
    That is what makes a new λ, solver, regularizer or method quick.
    """

    def __init__(
        self, source: Stack, recipe: Recipe, instrument: Job, earlier: Memory | None
    ) -> None:
        self.source, self.recipe = source, recipe.resolved()
        self.acquisition = (instrument, recipe.pixel_size, recipe.z_step, recipe.axes)
        self._known: dict[Hashable, Any] = {}
        if earlier and self.shares(earlier):
            self._known = earlier._known

    def shares(self, other: Memory) -> bool:
        """Whether the data and the forward model are the same."""
        return other.source is self.source and other.acquisition == self.acquisition

    def _once(self, key: Hashable, find: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = find()
        return self._known[key]


class Plan(Memory):
    """The plan of a job whose result is an image."""

    def __init__(self, source: Stack, recipe: Recipe, earlier: Memory | None = None) -> None:
        assert isinstance(recipe.job, ImageJob)
        self.job: ImageJob = recipe.job
        self.stack = recipe.calibrate(source)
        super().__init__(source, recipe, self.job, earlier)

    def model(self, channel: int) -> ForwardModel:
        return self._once(("model", channel), lambda: self.job.model(self.stack, channel))

    def _tiles(self, channel: int) -> list[np.ndarray]:
        stack, axes = self.stack, self.model(channel).axes
        images = [where for where in stack.images(axes) if stack.channel_of(where) == channel]
        return self._once(("tiles", channel), lambda: crops.candidates(stack, axes, images))

    def channel(self, channel: int) -> Channel:
        noise = self.recipe.noise
        return self._once(
            ("channel", channel, noise),
            lambda: Channel.measure(self.model(channel), noise, self._tiles(channel)),
        )

    def problem(self, data: np.ndarray, channel: int) -> Problem:
        return Problem(data, self.channel(channel), self.recipe.regularizer, self.recipe.constraint)

    def memory(self, shape: Shape, channel: int) -> float:
        """About how many bytes it takes to solve an image of this shape."""
        model = self.model(channel).for_region(shape)
        toy = (2,) * len(model.unknown_shape)
        prior = self.recipe.regularizer.cost(toy, model.spacing, Scales(1.0, 1.0, 1.0)).terms
        bands = sum(term.operator.out_shape[0] if term.operator else 1 for term in prior)
        return 4.0 * math.prod(model.unknown_shape) * (14 + 2 * bands if prior else 9)

    def lam(self, channel: int) -> Generator[None, None, float]:
        """The λ of a channel. The search for it pauses at every iteration, so it can be dropped."""
        recipe = self.recipe
        if recipe.lam is not None:
            return recipe.strength * recipe.lam
        guess = self.channel(channel).first_guess(recipe.regularizer)
        if not guess or not recipe.strength:
            return 0.0
        key = ("lam", channel, recipe.noise, recipe.regularizer, recipe.constraint)
        if key not in self._known:
            chosen = crops.representative(self._tiles(channel))
            problems = [(self.problem(crop.data, channel), crop.weight) for crop in chosen]
            self._known[key] = yield from search_lam(problems, guess)
        return recipe.strength * self._known[key]

    def preview_region(self, visible: Region) -> Region:
        """What is visible and the pixels that bear on it, cut down to a size that solves fast."""
        region, sizes = self.stack.box(visible), self.stack.sizes
        model = self.model(self.stack.channel_of({a: part.start for a, part in region.items()}))
        wanted = tuple(
            min(region[axis].stop - region[axis].start + 2 * halo, sizes[axis])
            for axis, halo in zip(model.axes, model.halo, strict=True)
        )
        for axis, n in zip(model.axes, crops.shrunk(wanted, PREVIEW_SIZE), strict=True):
            start = min(max((region[axis].start + region[axis].stop - n) // 2, 0), sizes[axis] - n)
            region[axis] = slice(start, start + n)
        return region
