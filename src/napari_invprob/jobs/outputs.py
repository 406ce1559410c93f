"""What a job can give: images, a table, and what is made from those."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from napari_invprob.jobs.layout import Layout, Region, shape_of
from napari_invprob.metrics.matching import match_sources
from napari_invprob.metrics.scores import check_truth, score
from napari_invprob.points import COLUMN, PLANE_COLUMNS, ROW, Sources, Table
from napari_invprob.stack import Stack

RESULT, PLACE = "result", "place_px"
Shown = Literal["always", "on request", "costly", "never"]
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Output:
    """One thing that a job gives, and how the panel shows it."""

    name: str
    help: str
    """What it holds, to follow "Also write"."""
    _: KW_ONLY
    kind: type = Stack
    title: str = ""
    """What the name of its layer ends in, if that is not its `name` or the job's suffix."""
    shown: Shown = "always"
    """What is "on request" comes with the diagnostics; what is "costly" has a switch of its own."""
    visible: bool = True
    """Whether its layer is switched on at first."""
    colormap: str | None = None
    contrast: Literal["own", "data", "signed", "sparse"] | tuple[float, float] = "own"
    needs: str = ""
    """What it cannot be made without. A run in whose layout it is idle then does not start."""

    def quality(self, truth: bool) -> tuple[str, str]:
        """The measure of a result that a comparison plots, and its label."""
        return ("snr_db", "SNR, dB") if truth else ("residual_rms", "residual / noise")

    def cut(self, truth: Any, layout: Layout, region: Region) -> Any:
        """The part of a true result that lies over a region of the data."""
        check_truth(truth, layout.frame.shape)
        box = layout.within(layout.frame, region)
        return truth.replace(data=np.asarray(truth.data[*box.values()]))

    def scores(self, result: Any, truth: Any) -> dict[str, float]:
        return asdict(score(result, truth))


@dataclass(frozen=True)
class ImageOutput(Output):
    """An image that the blocks fill."""

    _: KW_ONLY
    grid: Literal["result", "data"] = "result"

    def like(self, layout: Layout) -> Stack:
        """A stack with its axes, calibration and type, that takes no memory."""
        if self.grid == "data":
            return layout.data.shaped(layout.data.sizes, layout.prediction)
        return layout.frame if self.name == RESULT else layout.frame.shaped(layout.frame.sizes)

    def axes(self, layout: Layout) -> str:
        """The axes of one block's share of it."""
        return layout.axes if self.grid == "data" else layout.image_axes


@dataclass(frozen=True)
class Defects(ImageOutput):
    """The flags of screening. The engine fills it."""

    name: str = "defects"
    help: str = (
        "the pixels that screening set aside (1 padding, 2 blank, 4 hot, 8 dead, 16 spike,"
        " 32 saturated, 64 NaN, 128 seam)"
    )
    _: KW_ONLY
    grid: Literal["result", "data"] = "data"
    shown: Literal["always", "on request", "never"] = "on request"
    visible: bool = False
    colormap: str | None = "red"
    contrast: Any = (0.0, 1.0)

    def like(self, layout: Layout) -> Stack:
        return layout.data.shaped(layout.data.sizes)


DEFECTS = Defects()


class Coordinate(NamedTuple):
    """The column that holds the position along an axis: `origin` + `step` × index."""

    column: str
    step: float = 1
    origin: float = 0


@dataclass(frozen=True)
class TableOutput(Output, ABC):
    """A table to which the blocks add rows. It is the result of its job."""

    name: str = RESULT
    help: str = "the table"
    _: KW_ONLY
    rows: str = "rows"
    """What the rows are, in the plural."""

    @abstractmethod
    def coordinates(self, layout: Layout) -> dict[str, Coordinate]:
        """The columns of positions, by axis letter."""

    @abstractmethod
    def table(self, columns: Columns, layout: Layout, done: Region) -> Table:
        """The table of these rows, which may be none. They cover the region `done`."""

    def counted(self, table: Table) -> str:
        """How many rows it has, in words."""
        return f"{len(table):,} {self.rows}"

    def cut(self, truth: Table, layout: Layout, region: Region) -> Table:
        inside = np.ones(len(truth), bool)
        for axis, (column, step, origin) in self.coordinates(layout).items():
            if column in truth.columns:
                index = (truth[column] - origin) / step + 0.5
                inside &= (index >= region[axis].start) & (index < region[axis].stop)
        return truth.select(inside)


@dataclass(frozen=True)
class SourceTable(TableOutput):
    _: KW_ONLY
    kind: type = Sources
    rows: str = "sources"

    def coordinates(self, layout: Layout) -> dict[str, Coordinate]:
        inside = {"Z": "z [px]", "Y": ROW, "X": COLUMN}
        return {
            axis: Coordinate((inside if axis in layout.axes else PLANE_COLUMNS)[axis])
            for axis in layout.data.axes
        }

    def table(self, columns: Columns, layout: Layout, done: Region) -> Table:
        empty = dict.fromkeys((COLUMN, ROW, "flux"), np.zeros(0))
        return Sources(columns if ROW in columns else columns | empty)

    def quality(self, truth: bool) -> tuple[str, str]:
        return ("f1", "F1") if truth else (self.rows, self.rows)

    def scores(self, result: Sources, truth: Sources) -> dict[str, float]:
        """Sources match within two pixels."""
        scores = match_sources(result, truth, 2.0)
        return {key: getattr(scores, key) for key in ("f1", "precision", "recall")}


@dataclass(frozen=True)
class Picture(Output, ABC):
    """An image in which the table's rows are drawn as they come, all planes in one."""

    @abstractmethod
    def blank(self, layout: Layout, region: Region) -> Stack:
        """An empty picture that covers the region exactly."""

    @abstractmethod
    def draw(self, picture: Stack, rows: Any, layout: Layout, region: Region) -> None:
        """Add the rows of a table to it."""


@dataclass(frozen=True)
class Marks(Picture):
    name: str = "marks"
    help: str = "an image with a dot for each source"
    _: KW_ONLY
    shown: Shown = "never"
    contrast: Any = (0.0, 1.0)

    def blank(self, layout: Layout, region: Region) -> Stack:
        return Stack(np.zeros(shape_of(region, "YX"), np.float32), "YX", layout.data.pixel_size_um)

    def draw(self, picture: Stack, rows: Any, layout: Layout, region: Region) -> None:
        places = rows.positions.round().astype(int) - [region[axis].start for axis in "YX"]
        np.add.at(picture.data, tuple(places.clip(0, np.array(picture.shape) - 1).T), 1)


class Outcome(NamedTuple):
    """What a run knows at its end."""

    layout: Layout
    calibrations: Mapping[int, Any]
    """The calibration of each channel."""
    table: Table | None


@dataclass(frozen=True)
class Summary(Output):
    """An image or a table that is made at the end, from the calibrations or from the table. The
    panel sets an image above the data, unless its metadata has under `PLACE` the y and x of its
    outer corner and the size of its pixels, all in pixels of the data."""

    make: Callable[[Outcome], Stack | Table]
