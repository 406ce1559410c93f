"""The Compare panel: regularizers, solvers and strengths side by side."""

import math
from collections.abc import Generator
from contextlib import suppress
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, Label, LineEdit, Slider, SpinBox
from napari.components import ViewerModel
from qtpy.QtWidgets import QTabWidget, QWidget

from napari_invprob.engine import report
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.progress import Progress
from napari_invprob.engine.sweep import Column, Sweep, geometric, variants
from napari_invprob.errors import InputError
from napari_invprob.io.figure import write_figure
from napari_invprob.io.pictures import Section, write_sheet
from napari_invprob.io.table import write_table
from napari_invprob.jobs.components.regularizers import Regularizer
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.points import Points, Sources
from napari_invprob.solvers import RichardsonLucy, Solver
from napari_invprob.stack import Stack
from napari_invprob.widgets import controls, layers, points
from napari_invprob.widgets.controls import LayerBox, Rows, Ticks, ask_save, narrow, row
from napari_invprob.widgets.grid import Grid
from napari_invprob.widgets.plots import PlotView
from napari_invprob.widgets.reconstruct import Companion
from napari_invprob.widgets.saving import inputs_of
from napari_invprob.widgets.session import LARGE
from napari_invprob.widgets.sheet import SheetView

_TRUTHS: dict[type, Any] = {
    Stack: (layers.images, layers.stack_of),
    Points: (points.tables, points.points_of),
    Sources: (points.source_tables, points.sources_of),
}
"""For each kind of result: the layers that may hold its truth, and how to read one."""
_VIEWS = [("Sheet, from above (XY)", "xy"), ("Sheet, from the side (XZ)", "xz")]
_VIEWS += [("Layers in napari's grid", "layers")]
_HEADINGS = {
    "result": "result",
    "strength": "strength",
    "lam": "λ",
    "snr_db": "SNR, dB",
    "psnr_db": "PSNR, dB",
    "ssim": "SSIM",
    "jaccard_50": "Jaccard, 50 nm",
    "jaccard_100": "Jaccard, 100 nm",
    "f1": "F1",
    "precision": "precision",
    "recall": "recall",
    "rmse_nm": "error, nm",
    "molecules": "molecules",
    "sources": "sources",
    "residual_rms": "misfit / noise",
    "residual_correlation": "pattern in misfit",
    "seconds": "seconds",
    "iterations": "iterations",
    "error": "problem",
}


class ComparePanel(Companion):
    """The input and the forward model are those of the Reconstruct panel."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.grid: Grid | None = None
        self._sweeps: list[Sweep] = []
        """The worker adds the sweep; the window only reads it."""
        self._on_show, self._row = False, 0
        self._rows: list[tuple[Column, int, Any]] = []

        self.regularizers = Ticks(
            "Regularizers", Regularizer, ("hessian", "learned", "tv", "goods"), [RichardsonLucy]
        )
        self.solvers = Ticks("Solvers", Solver)
        self.methods: Ticks | None = None
        self._methods: dict[type, Ticks] = {}
        self.lowest = LineEdit(value="0.25", tooltip="The least multiple of the automatic λ.")
        self.highest = LineEdit(value="4", tooltip="The greatest multiple of the automatic λ.")
        self.count = SpinBox(value=5, min=1, max=99, tooltip="How many strengths, in equal ratios.")
        self.truth = LayerBox(
            self.viewer, [("None", False)], label="Truth", tooltip="Scores each result."
        )
        self.powers = LineEdit(
            value="1, 0.9, 0.7, 0.4", label="p", tooltip="Each is a result of ℓp total variation."
        )
        to, within, steps = (Label(value=word) for word in ("to", "in", "steps"))
        strengths = row(self.lowest, to, self.highest, within, self.count, steps, label="Strengths")
        strengths.native.layout().setSpacing(3)
        settings = controls.column(strengths, self.truth, self.powers)
        self.powers.visible = False
        self.regularizers.boxes["tvp"].toggled.connect(
            lambda on: setattr(self.powers, "visible", on)
        )
        self.lowest.min_width = self.highest.min_width = self.count.min_width = 30
        self.place(self.body, self.regularizers, settings)
        self.place_fold("Solvers", self.solvers)
        self.regularizers.changed.connect(lambda: self.attempt(self._offer_solvers))
        self.sheet = SheetView(self)
        self.sheet.picked.connect(self._picked)
        self.destroyed.connect(self.sheet.deleteLater)
        self.view = narrow(ComboBox(choices=_VIEWS, tooltip="How the results are shown."))
        self.difference = CheckBox(
            text="Difference",
            tooltip="Red is brighter than the selected result, and blue is darker.",
        )
        self.brightness = Slider(min=-10, max=30, value=0, readout=False, tooltip="Of all cells.")
        for control in (self.view, self.difference, self.brightness):
            control.changed.connect(lambda: self.attempt(self._show, True))
        self.slider = Slider(min=0, max=0, readout=False, tooltip="The strength that is on show.")
        self.readout = Label(value="Strength")
        self.readout.native.setFixedWidth(110)
        self.slider.changed.connect(self._slid)

        self.table = Rows(_HEADINGS)
        self.table.itemSelectionChanged.connect(lambda: self.attempt(self._row_chosen))
        self.plots = [PlotView(height=150, legend=True, grows=True) for _ in range(2)]
        self.tabs = QTabWidget()
        self.let_grow(self.tabs, 160)
        self.tabs.addTab(self.table, "Table")
        self.tabs.addTab(self.plots[0], "Quality")
        self.tabs.addTab(self.plots[1], "Speed")
        self.run_button = self.button("Compare", "Run every ticked pairing.", self.run)
        self.stop_button = self.button("Stop", "Stop, and keep what is done.", self.stop)
        self.adopt_button = self.button(
            "Use this one", "Make the selected one the result, with its settings.", self.adopt
        )
        self.exports = row(
            self.button("Save table…", "As CSV.", self._save_table),
            self.button("Save plots…", "Both plots.", self._save_plots),
            self.button(
                "Save figure…", "The sheet, with a scale bar and details.", self._save_figure
            ),
        )
        buttons = row(self.run_button, self.stop_button, self.adopt_button)
        self.fix_status()
        sliders = row(self.readout, self.slider, self.brightness)
        self.place(self.footer, buttons, row(self.view, self.difference), sliders, self.progress)
        self.place(self.footer, self.status, self.tabs, self.exports)
        self.status.setText("The image and its settings are those of the Reconstruct tab.")
        self.viewer.dims.events.current_step.connect(self._strength_changed)
        self.learn_options()
        self._show()
        self.refresh_buttons()

    @property
    def sweep(self) -> Sweep | None:
        return self._sweeps[0] if self._sweeps else None

    def run(self) -> None:
        recipe, source = self.main.recipe, self.main.source
        try:
            low, high = float(self.lowest.value), float(self.highest.value)
            strengths = geometric(low, high, self.count.value)
        except ValueError as error:
            cause = "The strengths need two numbers, such as 0.25 and 4."
            raise InputError(f"{cause} {error}") from None
        if self.grid:
            self.grid.leave()
        stack = layers.stack_of(source)
        visible = layers.visible_region(self.viewer, source, stack.axes)
        preview = visible if recipe.job.framewise or math.prod(stack.shape) > LARGE else None
        truth = (
            _TRUTHS[recipe.job.outputs[0].kind][1](self.truth.value) if self.truth.value else None
        )
        recipes = self._variants(recipe)
        self.grid = Grid(self.viewer, source, self.truth.value, report.titles(recipes))
        self._on_show = True
        self._sweeps = sweeps = []
        self.sheet.display([], self.sheet.section, None, False, 1.0)
        self.slider.max = len(set(strengths)) - 1

        def work() -> Generator[Progress]:
            sweeps.append(sweep := Sweep(stack, _suited(stack, recipes), strengths, truth, preview))
            yield from sweep.steps({a: part.start for a, part in sweep.plan.seen(visible).items()})
            yield from sweep.judging()

        self.table.setRowCount(0)
        self._rows = []
        self.start(work)

    def _variants(self, recipe: Recipe) -> dict[str, Recipe]:
        if "solver" in recipe.ignored():
            methods = self.methods.ticked(recipe.job.variant) if self.methods else ()
            return variants(recipe, methods=methods)
        regularizers: list[Any] = []
        for one in self.regularizers.ticked(recipe.regularizer):
            powers = self.powers.value.replace(",", " ").split() if "tvp" in str(one) else ()
            regularizers += [Regularizer.choose(one).replace(p=p) for p in powers] or [one]
        solvers = self.solvers.ticked(recipe.solver)
        found = variants(recipe, regularizers, solvers)
        if not solvers:  # The Reconstruct tab's own solver need not fit every regularizer.
            return {
                k: one if _fits(one) else one.replace(solver="auto") for k, one in found.items()
            }
        return {label: one for label, one in found.items() if _fits(one)}

    def _offer_solvers(self) -> None:
        """Those that fit any of the ticked regularizers."""
        recipe = Recipe(job=self.main.job.name)
        with suppress(InputError):
            recipe = Recipe(**self.main.form.skeleton() | {"solver": "auto"})
        ticked = set(self.regularizers.ticked(recipe.regularizer)) - {RichardsonLucy.name}
        recipes = [recipe.replace(regularizer=one) for one in ticked] or [recipe]
        names = [name for name in Solver.options if name != RichardsonLucy.name]
        self.solvers.offer([name for name in names if any(one.accepts(name) for one in recipes)])

    def learn_options(self) -> None:
        """Offer what suits the job of the Reconstruct panel."""
        job = self.main.job
        if solves := "solver" not in job.ignores:
            recipe = Recipe(job=job.name)
            classical = [RichardsonLucy.name] * recipe.accepts(RichardsonLucy.name)
            self.regularizers.offer([*recipe.regularizers(), *classical])
            self._offer_solvers()
        if (family := job.methods()) and family not in self._methods:
            self._methods[family] = Ticks("Methods", family, tuple(family.options)[:3])
            self.body.insertWidget(0, self._methods[family])
        self.methods = self._methods[family] if family else None
        for ticks in self._methods.values():
            ticks.setVisible(ticks is self.methods)
        self.regularizers.setVisible(solves)
        self.advanced.setVisible(solves)
        self.advanced.setChecked(solves and self.advanced.isChecked())
        self.tabs.setTabVisible(2, solves)
        self.truth.offered = _TRUTHS[job.outputs[0].kind][0]
        self.truth.reset_choices()

    def adopt(self) -> None:
        assert self.grid
        column, _, cell = self._rows[self.table.currentRow()]
        if cell.error:
            raise InputError(f"That result failed. {cell.error}")
        if self.grid.source not in self.viewer.layers:
            raise InputError("The image that was compared has been deleted. Open it again.")
        self.stop()
        self._leave()
        self.main.choose(self.grid.source)
        self.main.recipe = cell.recipe
        self.main.run()
        self.main.needed.emit()
        self.status.setText(f"The Reconstruct tab now has {self.grid.titles[column.label]}.")

    def show_progress(self, steps: list[Progress]) -> None:
        self._show()
        if not self.worker.stopped:
            self.status.setText(f"{steps[-1].stage}… {len(self._rows)} done.{self.time_left()}")

    def show_end(self) -> None:
        self._show(again=True)
        if not (self.grid and (sweep := self.sweep)):
            return
        for layer in self.grid.shown():
            layer.refresh()
        if len(self._rows) == len(sweep.columns) * len(sweep.strengths):
            self.progress.setValue(self.progress.maximum())
            errors = [cell.error for _, _, cell in self._rows if cell.error]
            verdict = "Click a picture or a row."
            if favoured := sweep.favoured:
                verdict = f"The data favour ★ {self.grid.titles[favoured[0].label]}."
                if not self.table.selectedItems() and self.grid.index in (None, favoured[1]):
                    self.table.selectRow([row[:2] for row in self._rows].index(favoured))
            failed = f" {len(errors)} failed. {self.worded(errors[0])}" if errors else ""
            self.status.setText(f"Done. {verdict}{failed}")

    def _show(self, again: bool = False) -> None:
        layered, sweep = self.view.value == "layers", self.sweep
        self.slider.visible, self.brightness.visible = layered, not layered
        self.difference.enabled = not layered
        self.readout.value = self.readout.value if layered else "Brightness"
        if not (self.grid and sweep and sweep.columns[-1].images.size):
            return
        if layered and self._on_show and self.grid.source in self.viewer.layers:
            self.grid.show(sweep)
        elif self.grid.layers:
            self.grid.leave()
        if (cells := sweep.cells()) and (again or len(cells) != len(self._rows)):
            self._rows, rows = cells, report.table(sweep, cells)
            for values, (column, index, _) in zip(rows, cells, strict=True):
                star = "★ " * (sweep.favoured == (column, index))
                values["result"] = star + self.grid.titles[column.label]
                values["error"] = self.worded(values["error"])
            self.table.fill(rows)
            for view, plot in zip(self.plots, report.plots(sweep, self.grid.titles), strict=False):
                view.draw(plot, marks=True)
            self._strength_changed()

    def _draw_sheet(self) -> None:
        sweep, source = self.sweep, self.grid.source if self.grid else None
        wanted = self._on_show and self.view.value != "layers" and source in self.viewer.layers
        if not (wanted and sweep and self._rows):
            self.sheet.hide()
            return
        sizes = sweep.blank.images[sweep.shown.name].sizes
        self.view.native.view().setRowHidden(1, "Z" not in sizes)
        seen = sweep.plan.seen(layers.visible_region(self.viewer, source, sweep.plan.source.axes))
        at = {a: seen[a].start - part.start for a, part in sweep.region.items() if a not in "YX"}
        if not self.sheet.section.side:  # The side is cut through the middle of the view above.
            self._row = int(self.sheet.centre[0] * sizes["Y"])
        at |= {"Y": self._row} if self.view.value == "xz" else {}
        chosen = self._rows[self.table.currentRow()][:2] if self.table.selectedItems() else None
        options = self.difference.value, 10 ** (self.brightness.value / 20)
        self.sheet.display(
            report.sheet(sweep), Section(at, self.view.value == "xz"), chosen, *options
        )
        window: Any = self.window()
        canvases = (one for one in window.findChildren(QWidget) if one.inherits("QOpenGLWidget"))
        if canvas := next(canvases, None):
            self.sheet.cover(canvas)

    def _picked(self, key: tuple[Column, int]) -> None:
        if key in (keys := [row[:2] for row in self._rows]):
            self.table.selectRow(keys.index(key))

    def _slid(self, index: int) -> None:
        if self.grid:
            self.grid.index = index

    def _strength_changed(self, _: object = None) -> None:
        self.attempt(self._draw_sheet)
        if self.grid and self.sweep and (index := self.grid.index) is not None:
            self.grid.name_layers(self.sweep.favoured)
            index = min(max(index, 0), len(self.sweep.strengths) - 1)
            self.readout.value = f"Strength ×{self.sweep.strengths[index]:g}"
            with self.slider.changed.blocked():
                self.slider.value = index

    def _row_chosen(self) -> None:
        self.refresh_buttons()
        self._draw_sheet()
        if self.grid and self.table.selectedItems():
            column, self.grid.index, _ = self._rows[self.table.currentRow()]
            if (live := self.grid.layers.get(column)) and live.present:
                self.viewer.layers.selection.active = live.layer

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        if not self._on_show:
            self._on_show = True
            self.attempt(self._show, True)

    def hideEvent(self, event: Any) -> None:
        """The results are kept, and come back with the panel."""
        if self.grid and not event.spontaneous():
            self.attempt(self._leave)

    def _leave(self) -> None:
        self._on_show = False
        self.sheet.hide()
        if self.grid:
            self.grid.leave()

    def refresh_buttons(self) -> None:
        running = not self.worker.stopped
        self.run_button.enabled, self.stop_button.enabled = not running, running
        self.adopt_button.enabled = bool(self.table.selectedItems())
        self.exports.enabled = bool(self._rows)

    def layers_changed(self) -> None:
        if self.grid and self.grid.source not in self.viewer.layers:
            self.stop()
            self.sheet.hide()

    def _ask(self, name: str, kinds: str) -> Path | None:
        assert self.sweep
        path = ask_save(self, "Save", controls.beside(self.sweep.plan.source, name), kinds)
        inputs_of(self.sweep.plan).check_apart([path])
        return path

    def _save_table(self) -> None:
        if self.sweep and (path := self._ask("comparison.csv", "Tables (*.csv)")):
            write_table(path, report.table(self.sweep, self._rows))

    def _save_plots(self) -> None:
        if self.sweep and (path := self._ask("comparison plots.png", controls.PICTURE_FILES)):
            write_figure(path, report.plots(self.sweep))

    def _save_figure(self) -> None:
        """As the sheet is on show. If it is zoomed in, its centre is the detail."""
        if all(cell.error for _, _, cell in self._rows):
            raise InputError("Every result has failed, so there is no picture to save.")
        if self.sweep and (path := self._ask("comparison.png", controls.PICTURE_FILES)):
            view, sheet = self.sheet, report.sheet(self.sweep)
            detail = (view.centre[0], view.centre[1]) if view.zoom > 1 else None
            look: dict[str, Any] = {"brightness": view.brightness, "against": view.against}
            write_sheet(path, sheet, view.section, detail=detail, **look)
            self.status.setText(f"Saved the figure as {path}.")


def _suited(stack: Stack, recipes: dict[str, Recipe]) -> dict[str, Recipe]:
    """Without the learned regularizer if it refuses these data, unless it is alone. It is ticked
    from the start, so its refusal would be a failure that nobody asked for."""
    others = {label: one for label, one in recipes.items() if not one.regularizer.trained}
    try:
        for label in recipes.keys() - others.keys():
            Plan(stack, recipes[label]).layout  # noqa: B018
    except InputError:
        return others or recipes
    return recipes


def _fits(recipe: Recipe) -> bool:
    try:
        return bool(recipe.resolved())
    except InputError:
        return False
