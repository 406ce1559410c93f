"""Tables of molecules and of sources."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from napari_invprob.errors import InputError

ID, FRAME, CHANNEL, X, Y = "id", "frame", "channel", "x [nm]", "y [nm]"
SIGMA, INTENSITY, OFFSET = "sigma [nm]", "intensity [photon]", "offset [photon]"
UNCERTAINTY = "uncertainty [nm]"
Z, UNCERTAINTY_Z = "z [nm]", "uncertainty_z [nm]"
COLUMNS = (ID, FRAME, X, Y, SIGMA, INTENSITY, OFFSET, UNCERTAINTY)
COLUMN, ROW = "x [px]", "y [px]"
PLANE_COLUMNS = {"T": "t", "Z": "z", "C": CHANNEL, "S": CHANNEL}


def name_and_unit(heading: str) -> tuple[str, str]:
    """Both in lower case.

    >>> name_and_unit(" X (nm) "), name_and_unit("Frame")
    (('x', 'nm'), ('frame', ''))
    """
    text = " ".join(heading.lower().split())
    match = re.fullmatch(r"(.*?)[ _]?[\[(] ?(.*?) ?[\])]|(.*?)[ _]?(nm|nano|[uµμ]m|px|pix)", text)
    if match and match[2] is not None:
        return match[1], match[2]
    if match and (len(match[3]) == 1 or text[len(match[3])] in " _"):
        return match[3], match[4]
    return text, ""


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length, two of which are positions."""

    columns: Mapping[str, np.ndarray] = field(repr=False)
    name: str = field(default="table", kw_only=True)
    metadata: Mapping[str, Any] = field(default_factory=dict, repr=False, kw_only=True)
    """A result holds its `recipe` as TOML text, the `estimates` made for each channel, and its
    `findings`, each with a `code`, `severity`, `cause`, `remedy`, `count` and `channel`."""
    place: ClassVar[tuple[str, str]]
    """The names of y and x."""

    def __post_init__(self) -> None:
        columns, (y, x) = {name: np.asarray(v) for name, v in self.columns.items()}, self.place
        if x not in columns or y not in columns:
            lacks = f"has no position columns, only: {', '.join(columns) or 'none'}"
            if {"x", "y"} <= {name.lower() for name in columns}:
                lacks = "does not give the unit of its position columns"
            raise InputError(
                f"{self.name} {lacks}. Name them '{x}' and '{y}', with the unit that they are in:"
                " nm, um or px."
            )
        if any(values.shape != (columns[x].size,) for values in columns.values()):
            raise InputError(f"The columns of {self.name} differ in length.")
        for name in (name for name in (x, y, FRAME) if name in columns):
            values = columns[name]
            if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
                raise InputError(f"'{name}' of {self.name} lacks a number in some row. Remove it.")
        object.__setattr__(self, "columns", columns)

    def __len__(self) -> int:
        return len(self.columns[self.place[0]])

    def __getitem__(self, name: str) -> np.ndarray:
        """A column. Its unit may be left out."""
        if name in self.columns:
            return self.columns[name]
        wanted, unit = name_and_unit(name)
        for heading, values in self.columns.items():
            own, own_unit = name_and_unit(heading)
            if own == wanted and unit in ("", own_unit):
                return values
        raise InputError(f"{self.name} has no column {name!r}, only: {', '.join(self.columns)}.")

    @property
    def positions(self) -> np.ndarray:
        """A row of y and x for each entry."""
        return np.stack([self[name] for name in self.place], axis=1).astype(float)

    def select(self, rows: np.ndarray) -> Self:
        return self.replace(columns={name: values[rows] for name, values in self.columns.items()})

    def replace(self, **changes: Any) -> Self:
        return replace(self, **changes)


@dataclass(frozen=True, eq=False)
class Sources(Table):
    """Sources in an image. `x [px]` and `y [px]` count from the centre of its first pixel, and `t`,
    `z` and `channel`, if there are such columns, from its first plane.

    >>> spots = Sources({"x [px]": [3.5, 20], "y [px]": [8, 9], "flux": [900, 150]})
    >>> spots.select(spots["flux"] > 500).positions.tolist()
    [[8.0, 3.5]]
    """

    place = (ROW, COLUMN)


@dataclass(frozen=True, eq=False)
class Points(Table):
    """Molecules, with columns named as in ThunderSTORM: `frame` counts from 1, and `x [nm]` runs
    along the columns of the image from the outer corner of its first pixel.

    >>> points = Points({"x [nm]": [50, 250], "y [nm]": [50, 50]})
    >>> len(points.select(points["x"] > 100))
    1
    """

    pixel_size_nm: float | None = None
    """The size of a camera pixel in the sample."""
    shape: tuple[int, int, int] | None = None
    """The frames, rows and columns of the movie."""
    place = (Y, X)

    def __post_init__(self) -> None:
        super().__post_init__()
        columns = {FRAME: np.ones(len(self), int), **self.columns}
        if (columns[FRAME] % 1).any():
            raise InputError(f"The frames of {self.name} are not whole numbers.")
        columns[FRAME] = columns[FRAME].astype(np.int64)
        object.__setattr__(self, "columns", columns)

    @property
    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The first corner and the size of the movie's field of view, or else of the molecules
        that are not strays."""
        if self.shape and self.pixel_size_nm:
            return np.zeros(2), self.pixel_size_nm * np.array(self.shape[1:], float)
        positions = self.positions[~self._strays()] if len(self) else np.zeros((1, 2))
        corner = 100 * (np.floor(positions.min(axis=0) / 100) - 1)
        return corner, positions.max(axis=0) + 100 - corner

    def _strays(self) -> np.ndarray:
        """Which molecules lie so far from the rest that they cannot have been in one field of view:
        by ten times the size of all but the outermost hundredth, and by more than 0.2 mm."""
        positions, few = self.positions, max(len(self) // 100, 1)
        if len(self) < 3 * few + 1:
            return np.zeros(len(self), bool)
        low, high = np.sort(positions, axis=0)[[few, -1 - few]]
        reach = max(10 * (high - low).max(), 2e5)
        return ((positions < low - reach) | (positions > high + reach)).any(axis=1)

    @property
    def depths(self) -> np.ndarray | None:
        """The z of each molecule in nm, NaN where it is unknown; or `None` for a 2-D table, which
        some programs give a z of zeros."""
        z = self.columns.get(Z)
        known = z is not None and z.dtype.kind in "iuf" and (np.isfinite(z) & (z != 0)).any()
        return np.where(np.isfinite(self[Z]), self[Z], np.nan).astype(float) if known else None

    def by_frame(self) -> dict[int, np.ndarray]:
        """The rows of each frame that has some, in rising order of frames."""
        order = np.argsort(self[FRAME], kind="stable")
        frames, starts = np.unique(self[FRAME][order], return_index=True)
        return dict(zip(frames.tolist(), np.split(order, starts[1:]), strict=False))
