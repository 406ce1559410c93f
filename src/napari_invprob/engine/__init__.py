"""Runs recipes over stacks. It knows no modality."""

from napari_invprob.engine.census import Census, ScenePlan
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.run import Run
from napari_invprob.engine.survey import PointPlan, Survey
from napari_invprob.jobs.base import PointJob, SceneJob
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack


def begin(stack: Stack, recipe: Recipe, diagnostics: bool = False) -> Run | Survey | Census:
    """The work of a recipe on a whole stack. Consume its `steps`, and take its `result`."""
    recipe.job.check_device()
    if isinstance(recipe.job, SceneJob):
        return Census(ScenePlan(stack, recipe))
    if isinstance(recipe.job, PointJob):
        return Survey(PointPlan(stack, recipe))
    return Run(Plan(stack, recipe), diagnostics=diagnostics)
