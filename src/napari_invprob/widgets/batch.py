"""The Batch panel: the recipe of the Reconstruct panel, on many files."""

from collections.abc import Generator, Sequence
from pathlib import Path

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, FileEdit, LineEdit
from napari.components import ViewerModel
from qtpy.QtWidgets import QFileDialog, QSizePolicy

from napari_invprob import io
from napari_invprob.engine.batch import Batch, Entry
from napari_invprob.engine.progress import Progress
from napari_invprob.engine.schedule import Resources
from napari_invprob.errors import InputError
from napari_invprob.widgets.controls import IMAGE_FILES, Rows, ask_open, column, row
from napari_invprob.widgets.reconstruct import Companion


class BatchPanel(Companion):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.files: list[Path] = []
        self.batch: Batch | None = None
        self._shown: list[dict[str, str]] = []
        self.table = Rows({"file": "file", "state": "state"}, wrapped=True)
        self.folder = FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY, label="Results in")
        self.folder.choose_btn.text = "Choose…"
        endings = ".tif", ".ome.zarr", ".npy", ".hdf5"
        formats = [("The usual one", None), *zip(endings, endings, strict=True)]
        self.format = ComboBox(choices=formats, label="Format")
        self.scheduler = LineEdit(label="Scheduler", tooltip="The address of a Dask cluster.")
        self.scheduler.native.setPlaceholderText("this machine")
        self.overwrite = CheckBox(text="Replace results that exist")
        self.choosers = row(
            self.button("Add files…", "Each gives one result.", self._add_files),
            self.button("Add a folder…", "All the images in it.", self._add_folder),
            self.button("Clear", "Empty the list.", lambda: self.choose([])),
        )
        settings = column(self.folder, self.format, self.scheduler, self.overwrite)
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
        """Offer the further outputs of the Reconstruct panel's job."""
        if list(self.outputs) != [one.name for one in self.main.job.outputs[1:]]:
            self.outputs = {
                one.name: CheckBox(
                    text=f"Also write: {one.name.replace('-', ' ').replace('psf', 'PSF')}",
                    tooltip=f"<p>Also write {one.help}.</p>",
                )
                for one in self.main.job.outputs[1:]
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

    def run(self) -> None:
        if not self.files or not self.folder.line_edit.value.strip():
            raise InputError("Add some files, and choose a folder for the results.")
        recipe, files = self.main.recipe, list(self.files)
        resources = Resources(scheduler=self.scheduler.value.strip() or None)
        settings = (
            Path(self.folder.line_edit.value).expanduser(),
            resources,
            self.format.value,
            self.overwrite.value,
            [name for name, box in self.outputs.items() if box.value],
        )
        self.batch = None

        def work() -> Generator[Progress]:
            self.batch = Batch(recipe, files, *settings)
            yield from self.batch.steps()

        self.start(work)

    def _fill(self) -> None:
        rows = [{"file": file.name, "state": ""} for file in self.files]
        if self.batch:
            rows = [{"file": e.file.name, "state": self._state(e)} for e in self.batch.entries]
        if not rows:
            self.table.setRowCount(0)
        elif rows != self._shown:
            self.table.fill(rows)
        self._shown = rows

    def _state(self, entry: Entry) -> str:
        if entry.error or entry.finished:
            warnings = [str(one) for one in entry.findings if one.severity == "warning"]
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
            self.status.setText(f"{len(batch.entries) - failed} done, {failed} failed.{warned}")

    def refresh_buttons(self) -> None:
        running = not self.worker.stopped
        self.stop_button.enabled = running
        self.run_button.enabled = self.choosers.enabled = not running
