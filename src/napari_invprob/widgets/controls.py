"""Small controls that the panels share."""

import math
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, Container, Label, PushButton, Slider
from matplotlib import colormaps
from napari.components import ViewerModel
from napari.layers import Labels
from qtpy.QtCore import QTimer, Signal
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import (
    QAbstractItemView,
    QApplication,
    QCheckBox,
    QComboBox,
    QFileDialog,
    QGridLayout,
    QGroupBox,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
    QWidget,
)

from napari_invprob import io
from napari_invprob.errors import InputError
from napari_invprob.inputs.images import InlineImage
from napari_invprob.io.guard import Inputs
from napari_invprob.io.table import shown
from napari_invprob.points import Points, Sources
from napari_invprob.settings import Choice
from napari_invprob.stack import Stack
from napari_invprob.widgets.layers import inputs, stack_of, title_of
from napari_invprob.widgets.origins import pixels_of

IMAGE_FILES = f"Images ({' '.join('*' + suffix for suffix in io.SUFFIXES)})"
TABLE_FILES = f"Tables ({' '.join('*' + suffix for suffix in io.TABLE_SUFFIXES)})"
PICTURE_FILES = "PNG (*.png);;PDF (*.pdf);;SVG (*.svg)"
_FORMATS: dict[type, dict[str, str]] = {
    Stack: {".tif": "TIFF for Fiji", ".ome.tif": "OME-TIFF", ".ome.zarr": "OME-Zarr"}
    | {".npy": "NumPy", ".nii": "NIfTI", ".nii.gz": "Compressed NIfTI", ".fits": "FITS"},
    Points: {".csv": "ThunderSTORM", ".hdf5": "Picasso"},
    Sources: {".csv": "Table"},
}


def row(*widgets: Any, label: str = "") -> Container:
    container = Container(widgets=widgets, layout="horizontal", labels=False, label=label)
    container.margins = (0, 0, 0, 0)
    return container


def column(*widgets: Any, labels: bool = True) -> Container:
    container = Container(widgets=widgets, labels=labels)
    container.margins = (0, 0, 0, 0)
    return container


def button(text: str, tooltip: str, action: Callable[[], object]) -> PushButton:
    widget = PushButton(text=text, tooltip=tooltip)
    widget.changed.connect(lambda: action())
    return widget


def narrow(box: ComboBox) -> ComboBox:
    """A long entry must not widen the dock."""
    box.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.native.setMinimumContentsLength(3)
    box.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    return box


def pixmap(values: np.ndarray) -> QPixmap:
    """A picture of values from 0 to 1."""
    colours, (height, width) = colormaps["magma"](values, bytes=True).tobytes(), values.shape
    return QPixmap.fromImage(QImage(colours, width, height, QImage.Format.Format_RGBA8888).copy())


def copy(text: str) -> None:
    clipboard: Any = QApplication.clipboard()
    clipboard.setText(text)


def ask_open(parent: QWidget, title: str, kinds: str) -> list[Path]:
    return [Path(name) for name in QFileDialog.getOpenFileNames(parent, title, "", kinds)[0]]


def ask_save(parent: QWidget, title: str, name: str, kinds: str) -> Path | None:
    """`name` may have a folder, in which the dialog starts. The name takes the ending of the kind
    of file that is chosen. The dialog itself asks before it lets a file be replaced."""
    dialog = QFileDialog(parent, title, str(Path(name).parent), kinds)
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(Path(name).suffix[1:])
    dialog.selectFile(Path(name).name)

    def chosen(kind: str) -> None:
        ending, typed = re.findall(r"\*\.([\w.]+)", kind)[0], dialog.selectedFiles() or [name]
        dialog.setDefaultSuffix(ending)
        dialog.selectFile(f"{io.stem(Path(typed[0]))}.{ending}")

    dialog.filterSelected.connect(chosen)
    return Path(dialog.selectedFiles()[0]) if dialog.exec() else None


def beside(data: Stack | None, name: str) -> str:
    """The name of a file in the folder of the data, if they have one."""
    name = re.sub(r"[/\\]", "_", name)
    return str(io.parted(data.path)[0].parent / name) if data and data.path else name


def kinds_for(kind: type, usual: str) -> str:
    """For a dialog: every format that holds this kind of result, the usual one first."""
    formats = sorted(_FORMATS[kind].items(), key=lambda item: item[0] != usual)
    return ";;".join(f"{title} (*{ending})" for ending, title in formats)


def save_result(
    parent: QWidget,
    result: Stack | Points | Sources,
    data: Stack | None = None,
    inputs: Inputs | None = None,
) -> Path | None:
    """The dialog starts beside the `data`. Neither they nor the `inputs` are replaced. Gives the
    file, unless the user cancelled."""
    usual = io.suffix_for(result)
    name, kinds = beside(data, result.name + usual), kinds_for(type(result), usual)
    if path := ask_save(parent, "Save", name, kinds):
        (inputs or Inputs([data.path if data else None])).check_apart([path])
        if not isinstance(result, Stack) and not path.exists():
            io.check_table_output(path, overwrite=False)  # Nobody was asked about its companion.
        io.write(path, result, overwrite=True)
    return path


class Ticks(QGroupBox):
    """A tick for each option of a family."""

    changed = Signal()

    def __init__(
        self,
        title: str,
        family: type[Choice],
        ticked: tuple[str, ...] = (),
        others: Sequence[type[Choice]] = (),
    ) -> None:
        """`others` are options of another family that stand beside them."""
        super().__init__(title)
        self._others = {option.name: option for option in others}
        self.setToolTip("With none ticked, the one in the Reconstruct panel is used.")
        self.boxes: dict[str, QCheckBox] = {}
        self._grid, self._family = QGridLayout(self), family
        self._grid.setContentsMargins(4, 12, 4, 2)
        self._grid.setSpacing(0)
        self.offer(list(family.options))
        for name in set(ticked) & set(self.boxes):
            self.boxes[name].setChecked(True)

    def offer(self, names: Sequence[str]) -> None:
        for name, option in (self._family.options | self._others).items():
            if option.label != "Automatic" and name not in self.boxes:
                self.boxes[name] = QCheckBox(option.label, self)
                self.boxes[name].setToolTip(f"<p>{option.summary()}</p>")
                self.boxes[name].toggled.connect(self.changed)
        self._offered = [name for name in names if name in self.boxes]
        for name, box in self.boxes.items():
            self._grid.removeWidget(box)
            box.setVisible(name in names)
        for k, name in enumerate(self._offered):
            self._grid.addWidget(self.boxes[name], *divmod(k, 2))

    def ticked(self, current: Choice) -> list[Any]:
        """The `current` option keeps its settings."""
        names = [
            name for name, box in self.boxes.items() if box.isChecked() and name in self._offered
        ]
        return [current if name == current.name else name for name in names]


class Rows(QTableWidget):
    """Rows to read and select. It shows the columns that have a heading.

    If `wrapped`, the last column takes the width that is left, and its text breaks into lines.
    """

    def __init__(self, headings: Mapping[str, str], wrapped: bool = False) -> None:
        super().__init__()
        self._headings, self._wrapped = headings, wrapped
        if wrapped and (header := self.horizontalHeader()) is not None:
            header.setStretchLastSection(True)
            # The signal comes before the column has its new width.
            header.sectionResized.connect(lambda: QTimer.singleShot(0, self.resizeRowsToContents))
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        if (numbers := self.verticalHeader()) is not None:
            numbers.hide()
            numbers.setDefaultSectionSize(20)

    def fill(self, rows: Sequence[Mapping[str, Any]]) -> None:
        keys = [key for key in self._headings if key in rows[0]]
        self.setRowCount(len(rows))
        self.setColumnCount(len(keys))
        self.setHorizontalHeaderLabels([self._headings[key] for key in keys])
        for i, values in enumerate(rows):
            for j, key in enumerate(keys):
                digits = 4 if key.endswith("_db") else 3
                self.setItem(i, j, QTableWidgetItem(shown(values[key], digits)))
        for j in range(len(keys) - self._wrapped):
            self.resizeColumnToContents(j)
        if self._wrapped:
            self.resizeRowsToContents()


class LayerBox(ComboBox):
    """The `offered` layers, after some `fixed` entries. Its panel keeps it up to date."""

    def __init__(
        self,
        viewer: ViewerModel,
        fixed: Sequence[tuple[str, Any]] = (),
        offered: Callable[[ViewerModel], Sequence[Any]] = inputs,
        **settings: Any,
    ) -> None:
        self._viewer, self.fixed, self.offered = viewer, list(fixed), offered
        super().__init__(choices=self._entries, **settings)
        narrow(self)

    def _entries(self, _: object = None) -> list[tuple[str, Any]]:
        return [*self.fixed, *((title_of(layer), layer) for layer in self.offered(self._viewer))]

    def reset_choices(self, *_: Any) -> None:
        """Unlike magicgui's, this keeps the selection when its layer is renamed."""
        before, entries = self.value, self._entries()
        with self.changed.blocked():
            self.choices = []
            self.choices = entries
            if any(value is before for _, value in entries):
                self.native.setCurrentIndex([value is before for _, value in entries].index(True))
        if self.value is not before:
            self.changed.emit(self.value)


def _images_and_labels(viewer: ViewerModel) -> list[Any]:
    return [*inputs(viewer), *(layer for layer in viewer.layers if isinstance(layer, Labels))]


class ImagePicker(Container):
    """An image from a layer, or from one or more files."""

    _LARGEST = 2**26

    def __init__(self, viewer: ViewerModel, **settings: Any) -> None:
        self._box = LayerBox(viewer, [("Choose…", ())], _images_and_labels)
        self._packed: tuple[Any, InlineImage] | None = None
        browse = button("File…", "Choose one file, or one for each channel.", self._browse)
        super().__init__(widgets=[self._box, browse], layout="horizontal", labels=False, **settings)
        self.margins = (0, 0, 0, 0)

    def _browse(self) -> None:
        if files := ask_open(self.native, "Choose the image", IMAGE_FILES):
            self.value = tuple(files)

    @property
    def state(self) -> Any:
        """The layer that is chosen, or else the `value`."""
        return self._box.value

    @state.setter
    def state(self, chosen: Any) -> None:
        if any(chosen is entry for entry in self._box.choices):
            self._box.value = chosen
        else:
            self.value = chosen if isinstance(chosen, tuple) else ()

    @property
    def value(self) -> tuple[Path | InlineImage, ...]:
        if isinstance(chosen := self._box.value, tuple):
            return chosen
        painted = isinstance(chosen, Labels)
        stack = Stack(pixels_of(chosen), name=chosen.name) if painted else stack_of(chosen)
        if math.prod(stack.shape) > self._LARGEST:
            raise InputError(
                f"{stack.name} is too large for a recipe. Crop it, or give it as a file."
            )
        # Packing a volume takes too long to repeat at each move of the slider.
        marks = painted and zlib.crc32(np.ascontiguousarray(stack.data).data)
        key = (chosen.unique_id, id(chosen.data), stack.axes, stack.pixel_size_um, marks)
        if self._packed is None or self._packed[0] != key:
            self._packed = key, InlineImage.of(stack)
        return (self._packed[1],)

    @value.setter
    def value(self, sources: tuple[Path | InlineImage, ...]) -> None:
        if sources and not (self._packed and sources == (self._packed[1],) == self.value):
            names = (
                s.name if isinstance(s, Path) else "×".join(map(str, s.shape)) for s in sources
            )
            self._box.fixed[1:] = [(", ".join(names), sources)]
            self._box.reset_choices()
            self._box.native.setCurrentIndex(1)
        elif not sources:
            self._box.native.setCurrentIndex(0)


type Strength = float | tuple[float, ...]


class StrengthSlider(Container):
    """Two decades either side of the automatic λ, with the real λ written beside it. It moves the
    channel that is chosen in its `channel` box, or all by the same factor."""

    _PER_DECADE = 50
    _REACH = 2 * _PER_DECADE

    def __init__(self, on_move: Callable[[], object], tooltip: str) -> None:
        reach = self._REACH
        self._unit, self._shown, self._on_move = math.nan, 0, on_move
        self._strength: Strength = 1.0
        self.slider = Slider(value=0, min=-reach, max=reach, readout=False, tooltip=tooltip)
        self.readout = Label(
            tooltip="The weight of the regularizer, and its multiple of the automatic one."
        )
        self.readout.native.setFixedWidth(160)
        self._names: list[str] = []
        self.channel = narrow(ComboBox(choices=self._entries, tooltip="The channel to move."))
        self.channel.native.setFixedWidth(76)
        widgets = [self.readout, self.channel, self.slider]
        super().__init__(widgets=widgets, layout="horizontal", labels=False)
        self.margins, self.channel.visible = (0, 0, 0, 0), False
        self.slider.changed.connect(self._moved)
        self.channel.changed.connect(lambda: setattr(self, "strength", self._strength))
        self._write()

    def _entries(self, _: object = None) -> list[tuple[str, int]]:
        return [("All", -1), *((name, k) for k, name in enumerate(self._names))]

    def offer(self, stack: Stack | None) -> None:
        """The channels of these data. Coils count as one."""
        count = stack.channels if stack and not stack.is_complex else 1
        known = stack.channel_names if stack and stack.channel_names else [""] * count
        self._names = [f"{k + 1} {known[k]}".strip() for k in range(count)]
        with self.channel.changed.blocked():
            self.channel.choices = []
            self.channel.choices = self._entries
        self.channel.visible, self.strength = count > 1, self._strength

    @property
    def strength(self) -> Strength:
        """Exactly what was set, even if that lies between two stops or beyond the ends."""
        return self._strength

    @strength.setter
    def strength(self, value: Strength) -> None:
        self._strength = value
        with self.slider.changed.blocked():
            stop = round(self._PER_DECADE * math.log10(self._level(value)))
            self.slider.value = min(max(stop, -self._REACH), self._REACH)
        self._write()

    def _each(self, strength: Strength) -> np.ndarray:
        return np.resize(np.maximum(strength, 1e-9), max(len(self._names), 1))

    def _level(self, strength: Strength) -> float:
        """The strength of the chosen channel, or the geometric mean of all."""
        each, k = self._each(strength), self.channel.value
        return float(np.exp(np.log(each).mean()) if k < 0 else each[k])

    def scaled(self, strength: Strength, factor: float) -> Strength:
        """With the chosen channel's, or all, multiplied by the factor."""
        chosen = self.channel.value
        each = [
            float(f"{one * factor:.3g}") if chosen in (-1, k) else float(one)
            for k, one in enumerate(self._each(strength))
        ]
        return each[0] if len(set(each)) == 1 else tuple(each)

    def calibrate(self, lam_at_one: float, channel: int = 0) -> None:
        """The automatic λ of the channel on show. It is NaN while it is not known."""
        self._unit, self._shown = lam_at_one, channel
        self._write()

    def _moved(self, stop: int) -> None:
        factor = 10 ** (stop / self._PER_DECADE) / self._level(self._strength)
        self._strength = self.scaled(self._strength, factor)
        self._write()
        self._on_move()

    def _write(self) -> None:
        own = np.resize(self._strength, self._shown + 1)[self._shown]
        lam = "auto" if math.isnan(self._unit) else f"{self._unit * own:.3g}"
        self.readout.value = f"λ = {lam}  (×{own:g})"
