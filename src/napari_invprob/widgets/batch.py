"""The Batch panel: the recipe of the Reconstruct panel, on many files."""

from collections.abc import Generator, Sequence
from contextlib import suppress
from pathlib import Path

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, FileEdit, LineEdit
from napari.components import ViewerModel
from qtpy.QtWidgets import QFileDialog, QInputDialog, QMessageBox, QSizePolicy

from napari_invprob import io
from napari_invprob.engine import locks
from napari_invprob.engine.batch import Batch, Entry
from napari_invprob.engine.progress import Progress
from napari_invprob.engine.schedule import Resources
from napari_invprob.errors import Finding, InputError
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack
from napari_invprob.widgets.controls import IMAGE_FILES, Rows, ask_open, column, narrow, row
from napari_invprob.widgets.reconstruct import Companion

_YES = QMessageBox.StandardButton.Yes


def _microscopes(_: object = None) -> list[tuple[str, Path | str]]:
    return [("Reconstruct tab", ""), *locks.microscopes().items()]


class BatchPanel(Companion):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.files: list[Path] = []
        self.batch: Batch | None = None
        self._shown: list[dict[str, str]] = []
        self._general: list[str] = []
        self.table = Rows({"file": "file", "state": "state"}, wrapped=True)
        self.folder = FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY, label="Results in")
        self.folder.choose_btn.text = "Choose…"
        endings = ".tif", ".ome.zarr", ".npy", ".hdf5"
        formats = [("The usual one", None), *zip(endings, endings, strict=True)]
        self.format = ComboBox(choices=formats, label="Format")
        self.scheduler = LineEdit(label="Scheduler", tooltip="The address of a Dask cluster.")
        self.scheduler.native.setPlaceholderText("this machine")
        self.overwrite = CheckBox(text="Replace results that exist")
        self.integers = CheckBox(text="16-bit integers", tooltip="With one scale for all files.")
        self.locked = CheckBox(
            text="Lock the calibration",
            tooltip="Apply the PSF, camera, λ, thresholds, spot shapes and stripes of the result in"
            " the Reconstruct tab to every file, so that their numbers can be compared.",
        )
        self.microscope = narrow(ComboBox(choices=_microscopes, tooltip="Whose settings to use."))
        self.microscope.changed.connect(self.learn_options)
        self.keep_button = self.button(
            "Keep as…", "Keep that result's settings and calibration under a name.", self._keep
        )
        self.masks = LineEdit(
            label="Cells", tooltip="The path of each image's own mask. {name} is the image's name."
        )
        self.masks.native.setPlaceholderText("as in masks/{name}.tif, beside the images")
        self.choosers = row(
            self.button("Add files…", "Each gives one result.", self._add_files),
            self.button("Add a folder…", "All the images in it.", self._add_folder),
            self.button("Clear", "Empty the list.", lambda: self.choose([])),
        )
        settings = column(
            row(self.microscope, self.keep_button, label="Settings"),
            self.locked,
            self.masks,
            self.folder,
            self.format,
            self.scheduler,
            self.integers,
            self.overwrite,
        )
        settings.native.setStyleSheet("QLabel { min-width: 70px }")
        self.outputs: dict[str, CheckBox] = {}
        self._boxes = column(labels=False)
        self.table.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self.table.setMinimumHeight(150)
        self.place(self.body, self.choosers, self.table, settings, self._boxes)
        self.body.setStretchFactor(self.table, 1)
        self.learn_options()
        self.run_button = self.button(
            "Run", "Also goes on with a batch that was stopped.", self.run
        )
        self.stop_button = self.button("Stop", "What is finished is kept.", self.stop)
        self.place(self.footer, row(self.run_button, self.stop_button), self.progress, self.status)
        self.folder.line_edit.value = ""
        self.status.setText("The settings are those of the Reconstruct tab.")
        self.refresh_buttons()

    def learn_options(self) -> None:
        """Offer what suits the job, and its further outputs."""
        job, kept = self.main.job, self.microscope.value
        with suppress(InputError):
            job = type(Recipe.load(kept).job) if kept else job
        self.masks.visible, self.locked.enabled = bool(job.per_file), not kept
        self.integers.visible = job.outputs[0].kind is Stack
        if list(self.outputs) != [one.name for one in job.outputs[1:]]:
            self.outputs = {
                one.name: CheckBox(
                    text=f"Also write: {one.name.replace('-', ' ').replace('psf', 'PSF')}",
                    tooltip=f"<p>Also write {one.help}.</p>",
                )
                for one in job.outputs[1:]
            }
            self._boxes.clear()
            self._boxes.extend(self.outputs.values())

    def choose(self, files: Sequence[Path]) -> None:
        self.files, self.batch = list(dict.fromkeys(files)), None
        self._fill()

    def _add_files(self) -> None:
        self.choose([*self.files, *ask_open(self, "Add files", IMAGE_FILES)])

    def _add_folder(self) -> None:
        if name := QFileDialog.getExistingDirectory(self, "Add a folder"):
            self.choose([*self.files, *io.images_in(Path(name))])

    def _recipe(self) -> Recipe:
        if self.microscope.value:
            return Recipe.load(self.microscope.value)
        return self.main.locked_recipe() if self.locked.value else self.main.recipe

    def _keep(self) -> None:
        recipe = self.main.locked_recipe()
        name, given = QInputDialog.getText(self, "Keep as", "A name for these settings:")
        taken = given and name.strip() in locks.microscopes()
        question = "Settings of that name exist. Replace them?"
        if given and (not taken or QMessageBox.question(self, "Keep as", question) == _YES):
            path = locks.keep(recipe, name.strip(), overwrite=True)
            self.microscope.reset_choices()
            self.microscope.value = path

    def _found(self, finding: Finding) -> None:
        """Those of the single files stand in the table. These are about the whole batch."""
        self._general.append(self.worded(str(finding), finding.settings))
        super()._found(finding)

    def run(self) -> None:
        if not self.files or not self.folder.line_edit.value.strip():
            raise InputError("Add some files, and choose a folder for the results.")
        recipe, files = self._recipe(), list(self.files)
        if (masks := self.masks.value.strip()) and recipe.job.per_file:
            path = io.parted(files[0])[0].parent / Path(masks).expanduser()
            recipe = recipe.replace(job=recipe.job.replace(**{recipe.job.per_file: path}))
        device = self.main.device.name if recipe.job.portable else None
        resources = Resources(scheduler=self.scheduler.value.strip() or None, device=device)
        settings = (
            Path(self.folder.line_edit.value).expanduser(),
            resources,
            self.format.value,
            self.overwrite.value,
            [name for name, box in self.outputs.items() if box.value],
            self.integers.value and recipe.job.outputs[0].kind is Stack,
        )
        self.batch, self._general = None, []

        def work() -> Generator[Progress]:
            self.batch = Batch(recipe, files, *settings)
            yield from self.batch.steps()

        self.start(work)

    def _fill(self) -> None:
        rows = [{"file": file.name, "state": ""} for file in self.files]
        if self.batch:
            news = self.batch.news().items()
            rows = [{"file": e.file.name, "state": self._state(e, new)} for e, new in news]
        if not rows:
            self.table.setRowCount(0)
        elif rows != self._shown:
            self.table.fill(rows)
        self._shown = rows

    def _state(self, entry: Entry, new: list[Finding]) -> str:
        if entry.error or entry.finished:
            warned = [one for one in entry.findings if one.severity == "warning"]
            warnings = [str(one) if one in new else f"As above: {one.code}." for one in warned]
            state = f"failed: {entry.error}" if entry.error else " ".join(["done.", *warnings])
            return self.worded(state)
        return "" if entry.task is None else "stopped" if self.worker.stopped else "running"

    def show_progress(self, steps: list[Progress]) -> None:
        self._fill()
        if (batch := self.batch) and not self.worker.stopped:
            text = f"File {steps[-1].done + 1} of {len(batch.entries)}: {steps[-1].stage}…"
            self.status.setText(text + self.time_left())

    def show_end(self) -> None:
        self._fill()
        if (batch := self.batch) and all(entry.finished or entry.error for entry in batch.entries):
            failed = len(batch.failed)
            count = sum(any(f.severity == "warning" for f in e.findings) for e in batch.entries)
            warned = f" {count} with warnings." * bool(count)
            said = f"{len(batch.entries) - failed} done, {failed} failed.{warned}"
            tables = (f"All rows are in {path.name}." for path in batch.tables)
            self.status.setText(" ".join([said, *tables, *self._general]))

    def refresh_buttons(self) -> None:
        running = not self.worker.stopped
        self.stop_button.enabled = running
        self.run_button.enabled = self.choosers.enabled = not running
