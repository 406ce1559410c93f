"""The cell that each source lies in, and a table with a row for each cell."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.inputs.images import ImageSources, array_of
from napari_invprob.points import COLUMN, PLANE_COLUMNS, ROW, Sources, Table
from napari_invprob.stack import Stack

CELL = "cell"


class Labels(NamedTuple):
    """An image in which each cell has its own number, and 0 is outside all cells."""

    values: np.ndarray
    axes: str
    """Those of the data's axes that it has. It holds all along the others."""

    @classmethod
    def of(cls, images: ImageSources, stack: Stack) -> Labels:
        values = array_of(images)
        spans = ("YX", "ZYX", "TYX", "TZYX", stack.axes)
        orders = ("".join(axis for axis in stack.axes if axis in span) for span in spans)
        shapes = {tuple(stack.sizes[axis] for axis in axes): axes for axes in [*orders][::-1]}
        fitting = [shape for shape in shapes if _squeezed(shape) == _squeezed(values.shape)]
        if not fitting:
            raise InputError(
                f"The labels have the shape {values.shape}, and do not lie over {stack.name}. Give"
                f" some of the shape {' or '.join(map(str, sorted(shapes, key=len)))}."
            )
        if (
            values.dtype.kind == "c"
            or not (np.isfinite(values) & (values >= 0)).all()
            or (values % 1).any()
        ):
            raise InputError(
                "The labels are not whole numbers from 0 upwards. Give a segmentation, in which"
                " each cell has its own number and 0 is outside all cells."
            )
        shape = min(fitting, key=len)
        whole = values.astype(np.min_scalar_type(int(values.max())), copy=False)
        return cls(whole.reshape(shape), shapes[shape])

    def at(self, places: Mapping[str, np.ndarray | int]) -> np.ndarray:
        """The cell at each place, whose coordinates are given by axis letter."""
        index = (
            np.clip(np.floor(np.add(places[axis], 0.5)).astype(int), 0, size - 1)
            for axis, size in zip(self.axes, self.values.shape, strict=True)
        )
        return self.values[*index].astype(np.int64)


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [n for n in shape if n > 1]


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
        own = sources.select(rows & (sources.columns.get(CELL, 0) > 0)).columns
        row = np.searchsorted(cells, own.get(CELL, np.zeros(0, int)))
        sums = {
            name: np.bincount(
                row, own[name].astype(float) ** power if row.size else None, len(cells)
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
