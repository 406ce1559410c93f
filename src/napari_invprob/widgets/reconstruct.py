"""The main panel: one recipe, applied live to one layer."""

from __future__ import annotations

import math
import weakref
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox
from napari.components import ViewerModel
from napari.layers import Image

from napari_invprob import io
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.run import PREPARING, SOLVING, Progress, Run
from napari_invprob.errors import InputError
from napari_invprob.io.figure import Curve, Plot
from napari_invprob.jobs.recipe import Acquisition, Recipe
from napari_invprob.jobs.regularizers import Unregularized
from napari_invprob.solvers import Solver
from napari_invprob.stack import Stack
from napari_invprob.widgets import layers
from napari_invprob.widgets.controls import (
    IMAGE_FILES,
    LayerBox,
    StrengthSlider,
    ask_open,
    ask_save,
    row,
)
from napari_invprob.widgets.form import Form
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.plots import PlotView
from napari_invprob.widgets.results import ResultLayers

LARGE = 1_200_000
"""Above this many samples, Run and the slider only preview."""

_open_panels: weakref.WeakSet[ReconstructPanel] = weakref.WeakSet()


@dataclass(eq=False)
class Session:
    """The runs on one input. The worker sets `run`; the window only reads it."""

    source: Image
    stack: Stack
    results: ResultLayers
    run: Run | None = None

    @property
    def current(self) -> bool:
        """Whether the layer still has the data and the calibration that the runs were made from."""
        now, then = layers.stack_of(self.source), self.stack
        same = (now.axes, now.pixel_size_um) == (then.axes, then.pixel_size_um)
        return same and now.data is then.data

    @property
    def large(self) -> bool:
        return math.prod(self.stack.shape) > LARGE


class ReconstructPanel(Panel):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.session: Session | None = None
        self._results: dict[object, ResultLayers] = {}
        self._request: object = None
        self._curve: list[Progress] = []

        self.input = LayerBox(self.viewer, tooltip="The image to reconstruct.")
        opener = self.button("Open stack…", "Open a file with its axes and pixel size.", self._open)
        self.form = Form(Recipe, self.viewer, without=["strength"], on_choice=self._offer_solvers)
        self.place(self.body, row(self.input, opener))
        self.diagnostics = CheckBox(
            text="Show residual and re-blurred result",
            tooltip="If the model is right, the residual looks like plain noise.",
        )
        self.place_form(self.form, self.diagnostics)

        self.strength = StrengthSlider(
            lambda: self.attempt(self._follow), "Left is sharper and noisier, right is smoother."
        )
        self.run_button = self.button("Run", "Reconstruct from the start.", self.run)
        self.stop_button = self.button("Stop", "Stop, and keep the present image.", self.stop)
        self.continue_button = self.button("Continue", "Go on from the present image.", self.resume)
        self.all_button = self.button(
            "Apply to all", "Reconstruct the whole stack with these settings.", self.apply_to_all
        )
        self.save_button = self.button(
            "Save result…", "Save the result with its calibration and recipe.", self._save_result
        )
        self.plot = PlotView(height=115)
        self.plot.setToolTip("How much each iteration changes the image, and where that stops.")
        files = row(
            self.button("Load recipe…", "From a .toml file or a saved result.", self._load_recipe),
            self.button("Save recipe…", "For 'invprob run', or for later.", self._save_recipe),
            self.save_button,
        )
        buttons = row(self.run_button, self.stop_button, self.continue_button, self.all_button)
        self.place(
            self.footer, self.strength, buttons, self.progress, self.status, self.plot, files
        )

        self.input.changed.connect(lambda: self.attempt(self._input_changed))
        self.diagnostics.changed.connect(lambda: self.attempt(self._follow))
        self.viewer.dims.events.current_step.connect(self._show_lam)
        self.viewer.layers.events.inserted.connect(self._layer_added)
        self.viewer.layers.events.removed.connect(self._layer_removed)
        # The selected layer, or else the top one; but not a result, as after reopening the dock.
        inputs = [
            layer for layer in layers.images(self.viewer) if "estimates" not in layer.metadata
        ]
        if inputs:
            active = self.viewer.layers.selection.active
            with self.input.changed.blocked():
                self.input.value = active if active in inputs else inputs[-1]
        self._offer_solvers()
        self._draw()
        self.attempt(self._input_changed)
        _open_panels.add(self)

    @staticmethod
    def of(viewer: ViewerModel) -> ReconstructPanel:
        """The viewer's panel, which is opened if need be."""
        if window := getattr(viewer, "window", None):
            docked = [w for w in window.dock_widgets.values() if isinstance(w, ReconstructPanel)]
            return (docked or window.add_plugin_dock_widget("napari-invprob", "Reconstruct"))[-1]
        own = [panel for panel in _open_panels if panel.viewer is viewer]
        return own[0] if own else ReconstructPanel(viewer)

    @property
    def recipe(self) -> Recipe:
        return self.form.value(strength=self.strength.strength)

    @recipe.setter
    def recipe(self, recipe: Recipe) -> None:
        recipe.resolved()  # The form would quietly drop a solver that does not fit.
        self.form.load(recipe)
        self.strength.strength = recipe.strength

    @property
    def source(self) -> Image:
        if self.input.value is None:
            raise InputError("There is no image. Press 'Open stack…', or use File > Open Sample.")
        return self.input.value

    def open(self, path: Path) -> None:
        self.input.value = layers.add_stack(self.viewer, io.read(path))

    def run(self) -> None:
        """Start afresh: estimate the noise and λ again, and solve from the data."""
        if self._request != (self.source, self.recipe) or self.worker.stopped:
            self._solve(afresh=True)

    def apply_to_all(self) -> None:
        self._solve(whole=True)

    def resume(self) -> None:
        session, recipe = self.session, self.recipe.resolved()
        if session and session.current and (run := session.run) and run.plan.recipe == recipe:
            first = self._position(session)
            self.start(lambda: run.steps(first))
        else:
            self._follow()

    def _follow(self) -> None:
        # With no λ the number of iterations decides the result, so it must not build up.
        if self.session and (self.session.run or self.worker.busy):
            self._solve(warm=self.recipe.resolved().regularizer != Unregularized())

    def _solve(self, afresh: bool = False, whole: bool = False, warm: bool = False) -> None:
        recipe, source = self.recipe, self.source
        if afresh or not (self.session and self.session.current):
            results = self._results.setdefault(source.unique_id, ResultLayers(self.viewer, source))
            self.session = Session(source, layers.stack_of(source), results)
        session, diagnostics = self.session, self.diagnostics.value
        visible, first = self._visible(session, recipe), self._position(session)

        def work() -> Generator[Progress, None, None]:
            earlier = session.run
            plan = Plan(session.stack, recipe, earlier.plan if earlier else None)
            region = plan.preview_region(visible) if session.large and not whole else None
            session.run = Run(plan, region, earlier if warm else None, diagnostics)
            yield from session.run.steps(first)

        self._request = (source, recipe)
        self.start(work, gently=warm)

    def _visible(self, session: Session, recipe: Recipe | None) -> dict[str, slice]:
        axes = (recipe.calibrate(session.stack) if recipe else session.stack).axes
        return layers.visible_region(self.viewer, session.source, axes)

    def _position(self, session: Session) -> dict[str, int]:
        visible = self._visible(session, session.run.plan.recipe if session.run else None)
        return {axis: part.start for axis, part in visible.items()}

    def show_progress(self, steps: list[Progress]) -> None:
        if not (self.session and (run := self.session.run)):
            return
        self.session.results.show(run)
        for step in steps:
            if step.stage == SOLVING:
                self._curve = [step] if step.iteration == 1 else [*self._curve, step]
        self._draw()
        self._show_lam()
        last = steps[-1]
        if not self.worker.stopped and last.stage != PREPARING:
            image = f"image {min(len(run.finished) + 1, len(run.images))} of {len(run.images)}, "
            where = f": {image * (len(run.images) > 1)}iteration {last.iteration}"
            self.status.setText(last.stage + (where if last.stage == SOLVING else "…"))

    def show_end(self) -> None:
        if not (self.session and (run := self.session.run)):
            return
        self.session.results.finish(run)
        if run.complete:
            self.progress.setValue(self.progress.maximum())
            preview = self.session.results.of(run) is self.session.results.preview
            reason = next(iter(run.finished.values())).stop_reason
            self.status.setText(
                f"{'Preview. ' * preview}{reason} {run.summary(self._channel(run))}."
            )

    def _channel(self, run: Run) -> int:
        """The one on show, or else one that has been solved."""
        assert self.session
        channel = run.plan.stack.channel_of(self._position(self.session))
        return channel if channel in run.lams else min(run.lams)

    def _show_lam(self, _: object = None) -> None:
        if self.session and (run := self.session.run) and run.lams and run.plan.recipe.strength:
            self.strength.calibrate(run.lams[self._channel(run)] / run.plan.recipe.strength)

    def _draw(self) -> None:
        change = [(step.iteration, step.change) for step in self._curve if step.change > 0]
        tol = [(step.iteration, step.tol) for step in self._curve if step.tol > 0]
        curves = [Curve("change", change), Curve("tolerance", tol[:1] + tol[-1:])]
        self.plot.draw(Plot("iteration", "change", curves, log_y=True))

    def refresh_buttons(self) -> None:
        running = not self.worker.stopped
        run = self.session.run if self.session else None
        self.stop_button.enabled = running
        self.continue_button.enabled = run is not None and not running
        self.save_button.enabled = run is not None and run.glimpse is not None and not running

    def _offer_solvers(self) -> None:
        try:
            recipe = Recipe(**{**self.form.skeleton(), "solver": "auto"})
        except InputError:
            return  # Run will say what is wrong.
        fitting = [name for name in Solver.options if name == "auto" or recipe.accepts(name)]
        self.form.offer("solver", fitting, Solver)
        solver = self.form.controls["solver"].value
        if recipe.accepts(solver):
            regularizer = recipe.replace(solver=solver).resolved().regularizer
            self.strength.enabled = regularizer != Unregularized()

    def _reset(self) -> None:
        self.stop()
        self.session = None
        self.strength.calibrate(math.nan)
        self.refresh_buttons()

    def _input_changed(self) -> None:
        self._reset()
        self.all_button.visible = False
        if self.input.value is None:
            self.status.setText(
                "Press 'Open stack…', or try File > Open Sample > Inverse Problems."
            )
            return
        stack = layers.stack_of(self.source)
        sizes = {"pixel_size": "X", "z_step": "Z"}
        hints = {
            name: f"{1000 * size:.4g}" if (size := stack.pixel_size_um.get(axis)) else "unknown"
            for name, axis in sizes.items()
        }
        flat = () if "Z" in stack.axes else ("z_step", "job.psf.fwhm_z", "job.psf.psf_z_step")
        self.form.adapt(hints | {"axes": stack.axes}, hidden=flat)
        self.all_button.visible = math.prod(stack.shape) > LARGE
        self.status.setText(f"{' × '.join(map(str, stack.shape))} ({stack.axes}). Press Run.")
        if _knows_its_optics(stack.metadata):
            self.form.load(Recipe.from_toml(stack.metadata["recipe"]), Acquisition.model_fields)

    def _layer_added(self, event: Any) -> None:
        if isinstance(event.value, Image) and _knows_its_optics(event.value.metadata):
            self.input.reset_choices()
            self.input.value = event.value

    def _layer_removed(self, event: Any) -> None:
        """Deleting the layer that a run writes to stops the run, and does not bring it back."""
        self._results.pop(event.value.unique_id, None)
        session = self.session
        if session and session.run and event.value is session.results.of(session.run).layer:
            self._reset()

    def _open(self) -> None:
        for path in ask_open(self, "Open stack", IMAGE_FILES):
            self.open(path)

    def _load_recipe(self) -> None:
        for path in ask_open(self, "Load recipe", "Recipes and results (*.toml *.tif *.tiff)")[:1]:
            self.recipe = Recipe.load(path)

    def _save_recipe(self) -> None:
        recipe = self.recipe
        if path := ask_save(self, "Save recipe", "recipe.toml", "Recipes (*.toml)"):
            recipe.save(path, overwrite=True)

    def _save_result(self) -> None:
        assert self.session
        assert self.session.run
        result = self.session.run.result()
        if path := ask_save(self, "Save result", f"{result.name}.tif", IMAGE_FILES):
            io.write(path, result, overwrite=True)


def _knows_its_optics(metadata: Mapping[str, Any]) -> bool:
    """Simulated data carry a recipe for their instrument. Results carry estimates as well."""
    recipe = metadata.get("recipe")
    return isinstance(recipe, str) and recipe.startswith("version") and "estimates" not in metadata
