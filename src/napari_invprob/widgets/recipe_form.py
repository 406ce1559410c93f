"""The form of a recipe, which offers only what suits its job and its data."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import CheckBox
from napari.components import ViewerModel

from napari_invprob.errors import InputError
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.components.regularizers import Regularizer, Unregularized
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.solvers import Solver
from napari_invprob.stack import Stack
from napari_invprob.widgets.form import Form, FormState


class RecipeForm(Form[Recipe]):
    """The strength is left to a slider. `data` gives the input, if there is one."""

    def __init__(
        self,
        viewer: ViewerModel,
        data: Callable[[], Stack | None],
        on_choice: Callable[[], object],
        on_live: Callable[[], object],
    ) -> None:
        super().__init__(Recipe, viewer, ["strength"], on_choice, on_live)
        self._data = data
        self.lock = CheckBox(
            text="Locked calibration",
            tooltip="The PSF, the noise and λ are those of another file. Untick to measure them.",
        )
        self.wide.append(self.lock)
        self.lock.visible = False
        self._calibration: str | None = None
        self.has_lam = True
        """Whether the strength has an effect with the chosen regularizer and solver."""
        self.chain, shape = self.controls["job.operators"], self.controls["job.shape"]
        self.chain.context = lambda: (data(), shape.value)
        shape.changed.connect(lambda: self.chain.check())

    @property
    def job(self) -> type[Job]:
        return Job.option(self.controls["job"].value)

    def value(self, **extra: Any) -> Recipe:
        return super().value(calibration=self._calibration if self.lock.value else None, **extra)

    def load(self, settings: Any, *more: Any, **options: Any) -> None:
        self._hold(settings.calibration)
        super().load(settings, *more, **options)

    def state(self) -> FormState:
        state = super().state()
        state.values["calibration"] = self._calibration if self.lock.value else None
        return state

    def restore(self, state: FormState) -> None:
        self._hold(state.values.get("calibration"))
        super().restore(state)

    def _hold(self, calibration: str | None) -> None:
        self._calibration = calibration
        with self.lock.changed.blocked():
            self.lock.value = self.lock.visible = bool(calibration)

    def suit(self) -> None:
        """Fit the form to the job and the data as they are now."""
        stack = self._data()
        axes = stack.axes if stack else ""
        self.adapt(stack, axes.replace("Z", "") if self.job.framewise else axes)
        self.has_lam = True
        if "chain" in self.job.views:
            self.chain.check()
        if "solver" not in self.job.ignores:
            self._offer_solvers()

    def _offer_solvers(self) -> None:
        self.offer("regularizer", Recipe(job=self.job.name).regularizers(), Regularizer)
        try:
            recipe = Recipe(**{**self.skeleton(), "solver": "auto"})
        except InputError:
            return  # The check for readiness will say what is wrong.
        fitting = [name for name in Solver.options if name == "auto" or recipe.accepts(name)]
        self.offer("solver", fitting, Solver)
        if recipe.accepts(solver := self.controls["solver"].value):
            self.has_lam = recipe.replace(solver=solver).resolved().regularizer != Unregularized()
