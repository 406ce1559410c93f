"""The table of molecules, and its pictures."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from napari_invprob.jobs.layout import Layout, Region, shape_of
from napari_invprob.jobs.localization.processing import BESIDE_NM, Processing
from napari_invprob.jobs.outputs import (
    PLACE,
    Columns,
    Coordinate,
    Outcome,
    Picture,
    Summary,
    TableOutput,
)
from napari_invprob.localizations import rendering
from napari_invprob.metrics.matching import match
from napari_invprob.points import CHANNEL, COLUMNS, FRAME, Points, Table, X, Y
from napari_invprob.stack import Stack


def _pixel_nm(layout: Layout) -> float:
    return round(1000 * layout.data.pixel_size_um["X"], 6)


@dataclass(frozen=True)
class MoleculeTable(TableOutput):
    _: KW_ONLY
    kind: type = Points
    rows: str = "molecules"

    def coordinates(self, layout: Layout) -> dict[str, Coordinate]:
        movie, pixel = layout.data, _pixel_nm(layout)
        known = {"Y": Coordinate(Y, pixel, pixel / 2), "X": Coordinate(X, pixel, pixel / 2)}
        known["T"] = Coordinate(FRAME, 1, 1)
        if movie.channel_axis and movie.channels > 1:
            known[movie.channel_axis] = Coordinate(CHANNEL, 1, 1)
        return {axis: one for axis, one in known.items() if axis in movie.axes}

    def table(self, columns: Columns, layout: Layout, done: Region) -> Table:
        """Only whole frames count, so that a run that was stopped has all channels of each."""
        sizes, frames = layout.data.sizes, done.get("T", slice(0, 1))
        columns = columns if X in columns else dict.fromkeys(COLUMNS, np.zeros(0))
        columns = {FRAME: np.ones(len(columns[X]), int), **columns}
        points = Points(
            {name: columns[name] for name in COLUMNS if name in columns} | columns,
            _pixel_nm(layout),
            (sizes.get("T", 1), sizes["Y"], sizes["X"]),
            metadata={"frames": [frames.start + 1, frames.stop]},
        )
        whole = points[FRAME] <= frames.stop
        return points if whole.all() else points.select(whole)

    def quality(self, truth: bool) -> tuple[str, str]:
        return ("jaccard_100", "Jaccard, %") if truth else (self.rows, self.rows)

    def scores(self, result: Points, truth: Points) -> dict[str, float]:
        near, far = (match(result, truth, tolerance) for tolerance in (50.0, 100.0))
        scores = {"jaccard_50": near.jaccard, "jaccard_100": far.jaccard}
        return scores | {key: getattr(far, key) for key in ("precision", "recall", "rmse_nm")}


@dataclass(frozen=True)
class MoleculePicture(Picture):
    name: str = "picture"
    help: str = "a super-resolved image"
    _: KW_ONLY
    colormap: str | None = "inferno"
    contrast: Any = "sparse"

    def blank(self, layout: Layout, region: Region) -> Stack:
        """Its metadata has its outer corner, y and x, in nm."""
        camera = _pixel_nm(layout)
        size = camera * np.array(shape_of(region, "YX"))
        pixel = rendering.natural_pixel(size, camera)
        corner = [camera * region[axis].start for axis in "YX"]
        sizes = dict.fromkeys("YX", pixel / 1000)
        return Stack(rendering.canvas(size, pixel), "YX", sizes, metadata={"corner_nm": corner})

    def draw(self, picture: Stack, rows: Any, layout: Layout, region: Region) -> None:
        corner, pixel = picture.metadata["corner_nm"], 1000 * picture.pixel_size_um["X"]
        rendering.draw(picture.data, rows, np.array(corner), pixel, smooth=True)


def _view(outcome: Outcome, view: Literal["depth", "xz"]) -> Stack:
    """The view from above lies over the field, and that from the side below it."""
    table, camera = outcome.table, _pixel_nm(outcome.layout)
    assert isinstance(table, Points)
    picture = Processing(view=view if len(table) else "top").render(table)
    (top, left), pixel = picture.metadata["corner_nm"], 1000 * picture.pixel_size_um["X"]
    if view == "xz":
        top = np.add(*table.extent)[0] + BESIDE_NM
    place = [float(length / camera) for length in (top, left, pixel)]
    return picture.replace(metadata={**picture.metadata, PLACE: place})


_DEPTHS = "the depth of the molecules. Give beads (--beads), or leave it out"
IN_DEPTH = (
    Summary(
        "depth",
        "a picture coloured by depth",
        partial(_view, view="depth"),
        title="by depth",
        needs=_DEPTHS,
    ),
    Summary(
        "side",
        "a picture from the side, with z downwards",
        partial(_view, view="xz"),
        title="from the side",
        colormap="inferno",
        contrast="sparse",
        needs=_DEPTHS,
    ),
)
"""The outputs of a run with beads."""
