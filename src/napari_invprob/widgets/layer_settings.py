"""Settings describe data, so each layer has its own."""

from collections.abc import Mapping
from typing import Any

from napari.layers import Image

from napari_invprob.jobs.base import Job
from napari_invprob.jobs.recipe import Acquisition, Recipe
from napari_invprob.stack import Stack
from napari_invprob.widgets import layers
from napari_invprob.widgets.controls import Strength, StrengthSlider
from napari_invprob.widgets.form import Form, FormState


def own_recipe(metadata: Mapping[str, Any]) -> str | None:
    """Simulated data carry a recipe for their instrument. Results carry estimates as well."""
    recipe = metadata.get("recipe")
    simulated = isinstance(recipe, str) and recipe.startswith("version")
    return recipe if simulated and "estimates" not in metadata else None


class LayerSettings:
    """A layer that is new to the form starts from the defaults, or from its own recipe."""

    def __init__(self, form: Form[Recipe], strength: StrengthSlider) -> None:
        self._form, self._strength = form, strength
        self.layer: Image | None = None
        self.kept: dict[Image, tuple[FormState, Strength]] = {}
        self.wish = self._job.name
        """The job that the user last asked for."""
        self._last_kind: object = None

    @property
    def _job(self) -> type[Job]:
        return Job.option(self._form.controls["job"].value)

    def switch(self, layer: Image | None) -> None:
        """What was set before there was a layer goes to the first one."""
        before, self.layer, job = self.layer, layer, self._job
        if before is not None:
            self.kept[before] = self._form.state(), self._strength.strength
        if layer is not None and layer in self.kept:
            self.copy(layer)
            self._last_kind = _kind(layers.stack_of(layer))
            del self.kept[layer]
            return
        stack = None if layer is None else layers.stack_of(layer)
        recipe = stack and own_recipe(stack.metadata)
        if before is not None or recipe:
            self._form.clear()
            self._strength.strength = 1.0
        if recipe:
            only = [*Acquisition.model_fields, "constraint"]
            self._form.load(Recipe.from_toml(recipe), only, from_file=True)
        else:
            self._form.choose("job", job.name if stack is None else self._job_for(stack, job))
        self._last_kind = self._last_kind if stack is None else _kind(stack)

    def copy(self, layer: Image) -> None:
        """Take the settings of another layer."""
        state, self._strength.strength = self.kept[layer]
        self._form.restore(state)

    def _job_for(self, stack: Stack, last: type[Job]) -> str:
        """One that the data call for; the last one, for data like the last; or the user's."""
        if suited := [job for job in (last, *Job.options.values()) if job.suits(stack)]:
            return suited[0].name
        return last.name if _kind(stack) == self._last_kind else self.wish


def _kind(stack: Stack) -> object:
    return stack.axes, stack.is_complex, bool(stack.optics)
