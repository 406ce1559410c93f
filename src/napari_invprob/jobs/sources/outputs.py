"""What source finding gives."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.jobs.layout import Layout, Region
from napari_invprob.jobs.outputs import DEFECTS, Columns, ImageOutput, Outcome, SourceTable, Summary
from napari_invprob.jobs.sources import colocalization
from napari_invprob.jobs.sources.catalogue import CLASS, GRANULE
from napari_invprob.jobs.sources.inputs import Labels
from napari_invprob.points import COLUMN, ID, PLANE_COLUMNS, ROW, Sources, Table
from napari_invprob.stack import Stack

SIGNIFICANCE, THRESHOLD = "significance", "_threshold"
CELL, CELLS, PROBABILITY = "cell", "cells", "probability"
MATCHES, COLOCALIZATION = "matches", "colocalization"
_RADIUS = 1.5  # Widths of a spot within which those of two channels match, unless that is given.


@dataclass(frozen=True)
class ThresholdedSources(SourceTable):
    """Blocks also give the candidates that fall short, each with its `THRESHOLD`, so that another
    threshold needs no new solve. The table has those that reach theirs."""

    def table(self, columns: Columns, layout: Layout, done: Region) -> Table:
        if THRESHOLD in columns:
            kept = ~(columns[SIGNIFICANCE] < columns[THRESHOLD])  # Rows of version 1 have none.
            columns = {name: values[kept] for name, values in columns.items() if name != THRESHOLD}
            columns[ID] = np.arange(kept.sum()) + 1
        return super().table(columns, layout, done)

    def counted(self, table: Table) -> str:
        granules = np.count_nonzero(table.columns.get(CLASS, np.zeros(0)) == GRANULE)
        return f"{len(table) - granules:,} {self.rows}" + f" and {granules:,} granule(s)" * bool(
            granules
        )


def _dictionary(outcome: Outcome) -> Stack:
    """The kernels in a row for each channel, at their true size and each with a peak of 1."""
    channels = [
        [k.pixels for k in one.separation.model.shapes.kernels]
        for _, one in sorted(outcome.calibrations.items())
    ]
    side = min(max(max(kernel.shape) for kernels in channels for kernel in kernels), 61)
    rows = np.zeros((len(channels), side, max(map(len, channels)), side + 2), np.float32)
    for row, kernels in zip(rows, channels, strict=True):
        for k, kernel in enumerate(kernels):
            padded = np.pad(kernel / kernel.max(), side)
            y, x = (n // 2 - side // 2 for n in padded.shape)
            row[:, k, :side] = padded[y : y + side, x : x + side]
    return Stack(rows.reshape(len(channels) * side, -1), "YX", outcome.layout.data.pixel_size_um)


def per_cell(sources: Table, labels: Labels, stack: Stack, axes: str) -> Sources:
    """A row for each cell in each image that spans `axes`, also for cells that have no source."""
    inside = "".join(axis for axis in labels.axes if axis in axes)
    names = {"Z": "z [px]", "Y": ROW, "X": COLUMN}
    known: dict[tuple[int, ...], dict[str, np.ndarray]] = {}
    parts = []
    for place in stack.images(axes):
        key = tuple(place[axis] for axis in labels.axes if axis in place)
        if key not in known:
            image = labels.values[*(place.get(axis, slice(None)) for axis in labels.axes)]
            known[key] = _shapes(image, [names[axis] for axis in inside])
        cells, rows = known[key][CELL], np.ones(len(sources), bool)
        for axis, index in place.items():
            rows &= sources.columns.get(PLANE_COLUMNS[axis], index) == index
        rows &= sources.columns.get("spots", 1) != 0  # A granule counts for nothing.
        own = sources.select(rows & (sources.columns.get(CELL, 0) > 0)).columns
        row = np.searchsorted(cells, own.get(CELL, np.zeros(0, int)))
        sums = {
            name: np.bincount(
                row,
                np.nan_to_num(own[name].astype(float)) ** power if row.size else None,
                len(cells),
            )
            for name, power in (("spots", 1), ("flux", 1), ("flux uncertainty", 2))
        }
        parts.append(
            {
                CELL: cells,
                **{PLANE_COLUMNS[axis]: np.full(len(cells), i) for axis, i in place.items()},
                "sources": np.bincount(row, minlength=len(cells)),
                "spots": sums["spots"].astype(int),
                "flux": sums["flux"].astype(np.float32),
                "flux uncertainty": np.sqrt(sums["flux uncertainty"]).astype(np.float32),
            }
            | known[key]
        )
    return Sources({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _shapes(image: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
    """The number, the size and the centre of each cell. `names` are the columns of its axes."""
    cells = np.unique(np.concatenate([np.unique(part) for part in image]))
    cells = cells[cells > 0].astype(np.int64)
    sums = np.zeros((1 + image.ndim, len(cells)))
    for k, part in enumerate(image):  # A plane or a row at a time, to spare memory.
        at = np.nonzero(part)
        row = np.searchsorted(cells, part[at])
        for total, values in zip(sums, (None, np.full(len(row), k), *at), strict=True):
            total += np.bincount(row, values, len(cells))
    centres = dict(zip(names[::-1], (sums[:0:-1] / sums[0]).round(2), strict=True))
    return {
        CELL: cells,
        "area [px]" if image.ndim == 2 else "volume [px]": sums[0].astype(int),
    } | centres


def _cells(outcome: Outcome) -> Table:
    job, stack = next(iter(outcome.calibrations.values())).job, outcome.layout.data
    if not job.labels:
        raise InputError("There are no cells to count the sources of. Give --labels.")
    assert outcome.table is not None
    return per_cell(outcome.table, Labels.of(job.labels, stack), stack, outcome.layout.axes)


def _images(outcome: Outcome) -> Iterator[colocalization.Image]:
    finders, layout = list(outcome.calibrations.values()), outcome.layout
    shapes = [finder.separation.model.shapes for finder in finders]
    width = max(*(one.width for one in shapes), 1.0)
    radius = finders[0].job.match_radius or _RADIUS * width
    radii = {ROW: radius, COLUMN: radius}
    if "Z" in layout.axes:
        radii = {"z [px]": radius / width * max(*(one.depth for one in shapes), 1.0)} | radii
    assert outcome.table is not None
    return colocalization.images(outcome.table, layout.data, layout.axes, radii)


OUTPUTS = (
    ThresholdedSources(),
    ImageOutput("foreground", "the sources without background", visible=False),
    ImageOutput("background", "the background", visible=False, contrast="data"),
    ImageOutput(
        "residual",
        "the image less its sources and its background",
        visible=False,
        contrast="signed",
    ),
    Summary(
        "dictionary",
        "the shapes that were looked for",
        _dictionary,
        colormap="viridis",
        contrast=(0.0, 1.0),
    ),
    Summary(
        CELLS, "the count and flux of each cell of --labels", _cells, kind=Sources, shown="never"
    ),
    Summary(
        MATCHES,
        "a row for each place that has a spot, with that of each channel",
        lambda outcome: colocalization.matches(_images(outcome)),
        kind=Sources,
        shown="never",
        needs="two or more channels",
    ),
    Summary(
        COLOCALIZATION,
        "for each two channels their shift, their matched share, and that of chance",
        lambda outcome: colocalization.colocalization(_images(outcome)),
        kind=Sources,
        shown="never",
        needs="two or more channels",
    ),
    DEFECTS,
)
