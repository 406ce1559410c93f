"""Sweeps over the methods of the jobs whose result is a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from napari_invprob.engine.census import Census, ScenePlan
from napari_invprob.engine.plan import Region
from napari_invprob.engine.progress import CALIBRATING, LEARNING, Progress, each_as
from napari_invprob.engine.survey import PointPlan, Survey
from napari_invprob.engine.sweep import BaseSweep, Column
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.points import Points, Sources
from napari_invprob.stack import Stack

_FEW_FRAMES = 100_000  # Pixels.


class PointSweep(BaseSweep):
    """The methods of a point job on a movie, with one calibration. Its images are their pictures.

    With a `visible` region, only that is looked at, in a few frames from the one on show.
    """

    plan: PointPlan

    def __init__(
        self,
        stack: Stack,
        recipe: Recipe,
        methods: Sequence[Any] = (),
        strengths: Sequence[float] = (1.0,),
        truth: Points | None = None,
        visible: Region | None = None,
    ) -> None:
        self.plan, self.truth = PointPlan(stack, recipe), truth
        self.region = (
            self.plan.preview_region(visible, _FEW_FRAMES) if visible else self.plan.region
        )
        self.quality = (
            ("molecules", "molecules") if truth is None else ("jaccard_100", "Jaccard, %")
        )
        jobs: list[Any] = [recipe.job.replace(method=method) for method in methods] or [recipe.job]
        self.blank = Survey(self.plan, self.region)
        """It is never run. It tells where the pictures lie."""
        recipes = {job.method.name: recipe.replace(job=job) for job in jobs}
        super().__init__(recipes, strengths, self.blank.output.shape)

    def _prepare(self, first: Mapping[str, int]) -> Iterator[Progress]:
        for channel in range(self.plan.stack.channels):
            yield from each_as(Progress(CALIBRATING), self.plan.finder(channel))

    def _begin(
        self, column: Column, recipe: Recipe, earlier: Any
    ) -> tuple[Survey, Iterator[Progress]]:
        survey = Survey(PointPlan(self.plan.source, recipe, self.plan), self.region)
        return survey, survey.steps()


class SceneSweep(BaseSweep):
    """The methods of a scene job, with one dictionary. Its images are their foregrounds."""

    plan: ScenePlan

    def __init__(
        self,
        stack: Stack,
        recipe: Recipe,
        methods: Sequence[Any] = (),
        strengths: Sequence[float] = (1.0,),
        truth: Sources | None = None,
        visible: Region | None = None,
    ) -> None:
        self.plan, self.truth = ScenePlan(stack, recipe), truth
        self.region = self.plan.preview_region(visible) if visible else self.plan.stack.box({})
        self.quality = ("sources", "sources") if truth is None else ("f1", "F1")
        jobs: list[Any] = [recipe.job.replace(method=method) for method in methods] or [recipe.job]
        shape = tuple(part.stop - part.start for part in self.region.values())
        super().__init__(
            {job.method.name: recipe.replace(job=job) for job in jobs}, strengths, shape
        )

    def _prepare(self, first: Mapping[str, int]) -> Iterator[Progress]:
        channel = self.plan.stack.channel_of({a: part.start for a, part in self.region.items()})
        yield from each_as(Progress(LEARNING), self.plan.separator(channel))

    def _begin(
        self, column: Column, recipe: Recipe, earlier: Any
    ) -> tuple[Census, Iterator[Progress]]:
        census = Census(ScenePlan(self.plan.source, recipe, self.plan), self.region, earlier)
        return census, census.steps()
