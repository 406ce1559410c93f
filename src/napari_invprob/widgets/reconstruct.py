"""The main panel: one recipe, applied live to one layer."""

import math
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QMenu, QPushButton, QSizePolicy

from napari_invprob import compute
from napari_invprob.engine.memory import size_of
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.progress import PREPARING, Progress
from napari_invprob.errors import InputError, explain
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.methods import methods
from napari_invprob.jobs.outputs import RESULT
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.script import python_script
from napari_invprob.widgets import controls, cutouts, layers, origins, saving, scales, words
from napari_invprob.widgets.before_after import BeforeAfter
from napari_invprob.widgets.contrast import SharedContrast
from napari_invprob.widgets.controls import (
    IMAGE_FILES,
    LayerBox,
    StrengthSlider,
    ask_open,
    ask_save,
    row,
)
from napari_invprob.widgets.details import Details
from napari_invprob.widgets.device import DeviceChoice
from napari_invprob.widgets.layer_settings import LayerSettings, own_recipe
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.readiness import Readiness
from napari_invprob.widgets.recipe_form import RecipeForm
from napari_invprob.widgets.session import LARGE, Ask, Session, shown
from napari_invprob.widgets.sources import Threshold
from napari_invprob.widgets.state import Selected, State, selected
from napari_invprob.widgets.worker import Work

_open_panels: weakref.WeakSet[ReconstructPanel] = weakref.WeakSet()
_NO_IMAGE = "There is no image. Drop a file on the window, or use File > Open Sample."
_READY = "Press Run. What the checks find about the result will stand here."
_WELCOME = (
    "Open an image, choose a task, and press Run. What you leave empty is read from the file or"
    " measured from the data. What the checks find about the result will stand here."
)


class ReconstructPanel(Panel):
    job_changed = Signal()
    needed = Signal()
    """Another panel has given this one work, which the user will want to see."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.session: Session | None = None
        self._sessions: dict[Image, Session] = {}
        """Also those of inputs that were deleted, for as long as their results are there."""
        self._working: Session | None = None
        """The one whose work is under way."""
        self._told = Selected(State.NONE), ""
        """What the last `refresh` found, and the status that it gave."""
        self._previewed: object = None
        self._request: tuple[Image, Recipe, Ask] | None = None
        self._opened: Image | None = None
        """A file that was opened during a run, and becomes the input after it."""
        self._dropped: list[Image] = []
        self._after_drop = QTimer(self)
        self._after_drop.setSingleShot(True)
        self._after_drop.timeout.connect(lambda: self.attempt(self._mend_dropped))
        self._writing = ""
        self._make_settings()
        self._make_footer()
        self.settings = LayerSettings(self.form, self.strength)
        self.readiness = Readiness(self, lambda: (layers.stack_of(self.source), self.recipe))
        self.readiness.changed.connect(self._show_readiness)

        self.form.controls["job"].changed.connect(lambda job: setattr(self.settings, "wish", job))
        for part in (self.form.basic, self.form.advanced, self.form.wide):
            part.changed.connect(self._edited)
        self.strength.channel.changed.connect(lambda k: self.attempt(self._channel_chosen, k))
        self.input.changed.connect(lambda: self.attempt(self._input_changed))
        for switch in (self.diagnostics, self.costly):
            switch.changed.connect(lambda: self.attempt(self._follow))
        self.viewer.dims.events.current_step.connect(self._frame_changed)
        self.viewer.layers.events.inserted.connect(self._layer_added)
        self.viewer.layers.events.removed.connect(self._layer_removed)
        self.viewer.layers.selection.events.active.connect(self.refresh)
        # The selected layer, or else the top one; but not a result.
        if inputs := [x for x in layers.inputs(self.viewer) if "estimates" not in x.metadata]:
            active = self.viewer.layers.selection.active
            with self.input.changed.blocked():
                self.input.value = active if active in inputs else inputs[-1]
        self.attempt(self._input_changed)
        _open_panels.add(self)

    def _make_settings(self) -> None:
        self.input = LayerBox(self.viewer, tooltip="The image to work on. Each has its settings.")
        opener = self.button("Open…", "Open a file with its axes, sizes and optics.", self._open)
        self.same_button = self.button(
            "Same as…", "Take the settings of another layer.", self._offer_settings
        )
        self.form = RecipeForm(
            self.viewer,
            lambda: None if self.input.value is None else layers.stack_of(self.source),
            on_choice=self._adapt,
            on_live=lambda: self.attempt(self._follow),
        )
        self.chain = self.form.chain
        self.place(self.body, row(self.input, opener, self.same_button))
        self.diagnostics = CheckBox(
            text="Show what the result does not explain",
            tooltip="Adds the residual, which is plain noise if the model is right, and the data"
            " that the result would give.",
        )
        self.costly = CheckBox(
            text="Show the noise of the result (slow)",
            tooltip="Solves halves of the photons, for a map of how much each pixel would change"
            " in another exposure, and for the resolution before and after.",
        )
        self.copy_button = self.button(
            "Copy as Python",
            "Put a script that repeats this run on the clipboard.",
            self.copy_script,
        )
        self.methods_button = self.button(
            "Copy methods", "Put a paragraph for a paper on the clipboard.", self.copy_methods
        )
        self.cut_button = self.button(
            "Cut kernels at the marks",
            "Draw boxes in a Shapes layer, or click spots in a Points layer, and then press this.",
            self.cut_kernels,
        )
        copies = row(self.copy_button, self.methods_button)
        self.device = DeviceChoice(self)
        extras = self.cut_button, self.diagnostics, self.costly, self.device.row, copies
        self.place_form(self.form, extras=extras)

    def _make_footer(self) -> None:
        """It has one height, and each control one place, whatever the job and the state."""
        self.strength = StrengthSlider(
            lambda: self.attempt(self._follow),
            "Left is sharper and noisier, or finds more. Right is smoother, or finds fewer.",
        )
        self.run_button = self.button("Run", "Measure the data, and solve.", self.run)
        self.stop_button = self.button("Stop", "Stop, and keep what there is.", self.stop)
        self.continue_button = self.button("Continue", "Go on from where it stopped.", self.resume)
        self.all_button = self.button(
            "Apply to all",
            "Of large data, Run previews a part. This solves all.",
            self.apply_to_all,
        )
        self.preview_button = self.button(
            "Preview", "Solve the frame on show, and follow λ.", self.preview
        )
        self.save_button = self.button(
            "Save result…", "Save the selected layer, with its recipe.", self._save_result
        )
        files = row(
            self.button("Load recipe…", "From a .toml file or a saved result.", self._load_recipe),
            self.button("Save recipe…", "For 'invprob run', or for later.", self._save_recipe),
            self.save_button,
        )
        starters = self.run_button, self.stop_button, self.continue_button
        buttons = row(*starters, self.all_button, self.preview_button)
        for one in buttons.native.findChildren(QPushButton):
            one.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.fix_status()
        self.before_after, self.details = BeforeAfter(), Details(self)
        self.verdict = self.details.verdict
        self.figure_button = self.button(
            "Save figure…", "Before and after, with a scale bar and a detail.", self._save_figure
        )
        self.before_after.add(self.figure_button.native)
        self.details.views[Threshold].moved.connect(lambda by: self.attempt(self._thresholded, by))
        self.place(self.footer, buttons, self.strength, self.progress, self.status)
        self.place(self.footer, self.details, self.before_after, files)

    @property
    def recipe(self) -> Recipe:
        return self.form.value(strength=self.strength.strength)

    @recipe.setter
    def recipe(self, recipe: Recipe) -> None:
        recipe.resolved()  # The form would quietly drop a solver that does not fit.
        self.form.load(recipe)
        self.strength.strength, self.settings.wish = recipe.strength, recipe.job.name
        self.refresh()

    @property
    def job(self) -> type[Job]:
        return self.form.job

    def choose_job(self, name: str) -> None:
        self.form.controls["job"].value = self.settings.wish = name

    @property
    def source(self) -> Image:
        if self.input.value is None:
            raise InputError(_NO_IMAGE)
        return self.input.value

    def open(self, path: Path) -> None:
        self.choose(layers.add_all(self.viewer, layers.file_layers(path))[-1])
        SharedContrast.of(self.viewer, self.source).tell_channels_apart()

    def choose(self, layer: Image) -> None:
        """Make a layer the input, with any other channels of its file."""
        self.input.reset_choices()
        own = origins.siblings(layer, self.viewer.layers).values()
        self.input.value = next(one for one in layers.inputs(self.viewer) if one in own)

    def run(self) -> None:
        """Start afresh: estimate the noise and λ again, and solve from the data."""
        if self._request != (self.source, self.recipe, Ask.RUN) or self.worker.stopped:
            self._solve(Ask.RUN)

    def apply_to_all(self) -> None:
        """Solve the whole stack; into a file, if the result would fill much of the memory."""
        recipe, session = self.recipe, self._session()
        plan = Plan(session.stack, recipe, session.run.plan if session.run else None)
        wanted = shown(self.job, self.diagnostics.value, plan.layout.idle, self.costly.value)
        if (size := size_of(plan, wanted)) <= compute.memory_budget() / 4:
            self._solve(Ask.ALL)
        elif paths := saving.ask_files(self, plan, wanted, size):
            self._request, name = None, next(iter(paths.values())).name
            self._writing = f"Writing {size / 1e9:.1f} GB to {name}. "
            self.start(session.work_to_files(recipe, paths))

    def preview(self) -> None:
        self._solve(Ask.FOLLOW)

    def resume(self) -> None:
        session = self.session
        if session and session.current and (work := session.resumed(self.recipe)):
            self.start(work)
        else:
            self._follow()

    def _follow(self) -> None:
        if self.job.framewise or (self.session and (self.session.run or self.worker.busy)):
            self._solve(Ask.FOLLOW)

    def learn_options(self) -> None:
        self.form.learn_options()

    def copy_script(self) -> None:
        stack = layers.stack_of(self.source).replace(name=self.source.name)
        controls.copy(python_script(self.recipe, stack))
        self.status.setText("The script is on the clipboard.")

    def copy_methods(self) -> None:
        if not (results := self.selected.results):
            raise InputError("There is no result to describe yet. Press Run.")
        controls.copy(methods(results.output(RESULT).metadata))
        self.status.setText("The paragraph on the selected result is on the clipboard.")

    def locked_recipe(self) -> Recipe:
        """The recipe of the selected result, with its calibration."""
        state, results, _, saved = self.selected
        if "recipe" in saved:
            return Recipe.from_toml(saved["recipe"]).locked_to(saved)
        if state is not State.DONE or not results:
            raise InputError(
                "There is no finished result that is up to date, so no calibration to lock. Press"
                " Run in the Reconstruct tab."
            )
        return results.recipe.locked_to(results.output(RESULT).metadata)

    def cut_kernels(self) -> None:
        picker = self.form.controls["job.kernels"]
        picker.value = (*picker.value, *cutouts.cut(self.viewer, self.source))
        self.status.setText(f"{len(picker.value)} cut-out(s). Press Run to see the dictionary.")

    def _session(self, anew: bool = False) -> Session:
        if anew or not (self.session and self.session.current):
            earlier = self._sessions.get(source := self.source)
            self.session = self._sessions[source] = Session(self.viewer, source, self.job, earlier)
        return self.session

    def start(self, work: Work, gently: bool = False) -> None:
        self._working = self.session
        if self._request and self.session and (self.job.optical or "psf" in self.job.views):
            recipe = self._request[1]
            typed = {"Z": recipe.z_step, "Y": recipe.pixel_size, "X": recipe.pixel_size}
            sizes = {axis: size / 1000 for axis, size in typed.items() if size}
            own = [layer for results in self.session.kept.values() for layer in results.layers()]
            scales.show_typed(self.viewer, self.source, sizes, own)
        super().start(self.device.applied(work), gently)

    def _solve(self, ask: Ask) -> None:
        recipe, session = self.recipe, self._session(anew=ask is Ask.RUN)
        self._request, self._writing = (self.source, recipe, ask), ""
        if ask is Ask.RUN:
            self.before_after.follow(None)
        self.start(*session.work(recipe, ask, self.diagnostics.value, self.costly.value))

    def _frame_changed(self, _: object = None) -> None:
        self._show_estimates()
        if (session := self.session) and session.previewing and self.job.framewise:
            frame = {axis: part for axis, part in session.visible().items() if axis not in "YX"}
            if frame != self._previewed:
                self._previewed = frame
                self.attempt(self.preview)

    def _channel_chosen(self, channel: int) -> None:
        stack = layers.stack_of(self.source)
        if group := origins.group_of(self.source):
            group.current = max(channel, 0)
        elif channel >= 0 and "C" in stack.axes:
            place = np.zeros(self.source.ndim)
            place[axis := stack.axes.index("C")] = channel
            self.viewer.dims.set_point(axis - len(place), self.source.data_to_world(place)[axis])
        self._show_session()

    def _thresholded(self, factor: float) -> None:
        assert self.session
        assert self.session.run
        before = self.session.layers_of(self.session.run).recipe.strength
        self.strength.strength = self.strength.scaled(before, factor)
        self.details.views[Threshold].show_strength(self.strength.strength)
        self.refresh()

    def show_progress(self, steps: list[Progress]) -> None:
        if not (session := self._working):
            return
        status = session.show(steps[-1])
        if session is self.session:
            self.details.add(steps)
        if session is self.session and not self.worker.stopped:
            self.before_after.refresh()
            self._show_estimates()
            self._judge(Selected(State.RUNNING))
            if steps[-1].stage != PREPARING:
                self.status.setText(self._writing + status + self.time_left())

    def show_end(self) -> None:
        session, self._working = self._working, None
        if session:
            session.finish()
        if session and session is self.session and session.run and session.run.complete:
            self.progress.setValue(self.progress.maximum())
        self._show_views()  # `refresh` comes next.
        opened, self._opened = self._opened, None
        if opened is not None and opened in self.viewer.layers:
            self.choose(opened)

    def _show_session(self) -> None:
        """Bring all that describes the latest run up to date."""
        self._show_views()
        self.refresh()

    def _show_views(self) -> None:
        self._show_estimates()
        if not (self.session and (run := self.session.run)):
            self.details.clear()
            self.before_after.follow(None)
        elif (results := self.session.layers_of(run)).run is run:
            self.details.follow(run, results)
            results.on_edit = self._show_session
            if results is not self.before_after.results:
                self.before_after.follow(results)
            self.before_after.refresh()

    def _show_estimates(self) -> None:
        run = self.session.run if self.session else None
        if not (self.session and run and run.plan.calibrations):
            self.strength.calibrate(math.nan, max(self.strength.channel.value, 0))
            self.form.show_estimates({})
            return
        channel = self.session.layers_of(run).channel(run)
        self.form.show_estimates(run.plan.calibrations[channel].estimates)
        if strength := run.plan.recipe_of(channel).strength:
            self.strength.calibrate(run.plan.lam(channel) / strength, channel)

    @property
    def selected(self) -> Selected:
        if not self.worker.stopped:
            return Selected(State.RUNNING)
        if session := self._sessions.get(self.input.value):
            wanted = None
            with suppress(InputError):
                wanted = self.recipe.resolved()
            for results in session.kept.values():
                results.wanted = wanted
        every = [one for own in self._sessions.values() for one in own.kept.values()]
        return selected(self.viewer, every, self.input.value)

    @property
    def state(self) -> State:
        return self.selected.state

    def refresh(self, _: object = None) -> None:
        """Make the status, the verdict and the buttons tell the present state."""
        now, session = self.selected, self.session
        running, status = now.state is State.RUNNING, now.status
        if status and status != self._told[1]:
            self.status.setText(status)
        self._told = now, status
        if not running:  # Then the verdict follows the progress.
            self._judge(now)
        ready = self.input.value is not None and not self.readiness.obstacle
        large = ready and origins.size_of(self.source) > LARGE
        self.run_button.enabled = self.preview_button.enabled = ready
        self.all_button.enabled, self.stop_button.enabled = large, running
        self.continue_button.enabled = bool(session and session.resumable()) and not running
        self.save_button.enabled = bool(now.results) and not self.worker.busy
        self.figure_button.enabled = self.save_button.enabled
        self.same_button.enabled = bool(self.settings.kept)

    refresh_buttons = refresh

    def _judge(self, now: Selected) -> None:
        """Show the verdict on the run under way, or else on the selected result."""
        running, results, source = now.state is State.RUNNING, now.results, self.input.value
        # Someone whose input is a result has come to look at it, and not to run it again.
        looking = source is None or (now.state is not State.NONE and self._input_is_result)
        self.verdict.obstacle = "" if running or looking else self.readiness.obstacle
        run = results.run if results else None
        if running and self.session and (run := self.session.run):
            results = self.session.layers_of(run)
        if results and run:
            channel, summary = results.channel(run), ""
            if known := run.plan.calibrations.get(channel):
                own: Any = (run.plan.recipe if running else results.recipe).for_channel(channel)
                unit = run.plan.lam(channel) / (run.plan.recipe_of(channel).strength or 1)
                summary = known.summary(unit * own.strength)
            self.verdict.judge_run(run, summary, "" if running else results.outdated)
        elif now.state is State.SAVED:
            self.verdict.judge_stored(now.saved)
        elif not running:
            self.verdict.say(_WELCOME if source is None else _READY)

    @property
    def _input_is_result(self) -> bool:
        return "estimates" in layers.stack_of(self.source).metadata

    def fail(self, error: Exception) -> None:
        self.refresh()
        super().fail(error)
        self.verdict.refuse("That did not work.", explain(error))
        self.details.setCurrentWidget(self.verdict)
        self.form.mark(list(words.flagged(explain(error), self.form)))

    def _edited(self, *_: object) -> None:
        self.readiness.doubt(bool(self.form.marked and self.form.is_empty(self.form.marked)))
        self.refresh()

    def enterEvent(self, event: Any) -> None:
        """A file may have been mended meanwhile, or labels painted."""
        if self.selected != self._told[0]:
            self.refresh()
        if self.readiness.obstacle:
            self.readiness.doubt(still_missing=True)

    def closeEvent(self, event: Any) -> None:
        self.readiness.stop()
        super().closeEvent(event)

    def _show_readiness(self) -> None:
        self.form.mark(list(words.flagged(self.readiness.obstacle, self.form)))
        if self.form.marked and self.form.is_advanced(self.form.marked):
            self.advanced.setChecked(True)
        if self.readiness.obstacle:
            self.details.setCurrentWidget(self.verdict)
        self.refresh()

    def _adapt(self) -> None:
        """Show what the job and the input call for."""
        self.form.suit()
        self.strength.enabled, movie = self.form.has_lam, self.job.framewise
        self.all_button.visible, self.preview_button.visible = not movie, movie
        self.diagnostics.visible = any(one.shown == "on request" for one in self.job.outputs)
        self.costly.visible = any(one.shown == "costly" for one in self.job.outputs)
        self.device.suit(self.job)
        self.cut_button.visible = "cutouts" in self.job.views
        if self.session and self.session.job is not self.job:
            self._reset()
        self.readiness.doubt()
        self.refresh()
        self.job_changed.emit()

    def _reset(self, session: Session | None = None) -> None:
        self.stop()
        self.session = session
        self.progress.setValue(0)
        self._show_session()

    def _input_changed(self) -> None:
        if (layer := self.input.value) is self.settings.layer and layer is not None:
            return
        if self.session:
            self.session.rest()
        self.settings.switch(layer)
        self.strength.offer(None if layer is None else layers.stack_of(layer))
        for name in () if layer is None else ("data", "scale", "units", "axis_labels"):
            getattr(layer.events, name).connect(self.refresh)
        self._reset(self._sessions.get(layer))
        self._adapt()
        if layer is None or self._told[1]:
            self.status.setText(self._told[1] or _NO_IMAGE)
            return
        stack = layers.stack_of(layer)
        axes = stack.axes + ", assumed: see Advanced" * stack.assumed
        scale = " Its scale is taken as µm." * bool(layers.has_bare_scale(layer, stack.axes))
        self.status.setText(f"{' × '.join(map(str, stack.shape))} ({axes}).{scale}")

    def _offer_settings(self) -> None:
        menu = QMenu(self)
        for layer in self.settings.kept:
            title = layers.title_of(layer).replace("&", "&&")
            menu.addAction(title, lambda layer=layer: self.attempt(self.take_settings, layer))
        button = self.same_button.native
        menu.popup(button.mapToGlobal(button.rect().bottomLeft()))

    def take_settings(self, layer: Image) -> None:
        self.settings.copy(layer)
        self._adapt()

    def _layer_added(self, event: Any) -> None:
        """Follow a file or a sample that is opened."""
        layer = event.value
        opened = layer.source.path or layer.source.sample or own_recipe(layer.metadata)
        if isinstance(layer, Image) and opened and layer.visible:
            self.input.reset_choices()
            self.attempt(lambda: SharedContrast.of(self.viewer, layer).tell_channels_apart())
            if self.worker.stopped:
                self.choose(layer)
            else:
                self._opened = layer
            if layer.source.reader_plugin == "napari":  # Once napari has finished adding it.
                self._dropped.append(layer)
                self._after_drop.start(0)

    def _mend_dropped(self) -> None:
        while self._dropped:
            if (
                layer := self._dropped.pop(0)
            ) in self.viewer.layers and layer not in self._sessions:
                waiting, mended = self._opened is layer, scales.adopt(self.viewer, layer)
                if waiting:
                    self._opened = mended
                elif mended is not layer and self.worker.stopped:
                    self.choose(mended)

    def _layer_removed(self, event: Any) -> None:
        """Deleting the layer that a run writes to stops the run, and does not bring it back."""
        if (working := self._working) and working.writes_to(event.value):
            self._working = None
        if self.session and self.session.writes_to(event.value):
            self._reset()
        self.input.reset_choices()
        self.settings.kept.pop(event.value, None)
        for source, session in list(self._sessions.items()):
            shown = any(results.layers() for results in session.kept.values())
            if source not in self.viewer.layers and not shown and session is not self._working:
                del self._sessions[source]
        self.refresh()

    def _open(self) -> None:
        for path in ask_open(self, "Open", IMAGE_FILES):
            self.open(path)

    def _load_recipe(self) -> None:
        kinds = "Recipes and results (*.toml *.tif *.tiff *.csv *.hdf5)"
        for path in ask_open(self, "Load recipe", kinds)[:1]:
            self.recipe = Recipe.load(path)

    def _save_recipe(self) -> None:
        recipe = self.recipe
        data = None if self.input.value is None else layers.stack_of(self.source)
        name = controls.beside(data, "recipe.toml")
        if path := ask_save(self, "Save recipe", name, "Recipes (*.toml)"):
            recipe.save(path, overwrite=True)
            self.status.setText(f"Saved the recipe as {path}.")

    def _save_result(self) -> None:
        self.refresh()
        if (now := self.selected).results:
            self.status.setText(saving.save_output(self, now.results, now.output))
            self.status.setToolTip(self.status.text().replace("<", "<\N{WORD JOINER}"))

    def _save_figure(self) -> None:
        self.refresh()
        if results := self.selected.results:
            self.status.setText(saving.save_figure(self, results))


class Companion(Panel):
    """A panel that takes its input and its recipe from the viewer's Reconstruct panel."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__(viewer)
        found = (panel for panel in _open_panels if panel.viewer is self.viewer)
        self.main = next(found, None) or ReconstructPanel(self.viewer)
        self._forms = [self.main.form]
        self.main.job_changed.connect(self.learn_options)
