"""Tables of molecules."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_invprob.errors import InputError

ID, FRAME, CHANNEL, X, Y = "id", "frame", "channel", "x [nm]", "y [nm]"
SIGMA, INTENSITY, OFFSET = "sigma [nm]", "intensity [photon]", "offset [photon]"
UNCERTAINTY = "uncertainty [nm]"
COLUMNS = (ID, FRAME, X, Y, SIGMA, INTENSITY, OFFSET, UNCERTAINTY)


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
class Points:
    """Columns of equal length, named as in ThunderSTORM: `frame` counts from 1, and `x [nm]` runs
    along the columns of the image from the outer corner of its first pixel.

    >>> points = Points({"x [nm]": [50, 250], "y [nm]": [50, 50]})
    >>> len(points.select(points["x"] > 100))
    1
    """

    columns: Mapping[str, np.ndarray] = field(repr=False)
    pixel_size_nm: float | None = None
    """Of the camera, in the sample."""
    shape: tuple[int, int, int] | None = None
    """The frames, rows and columns of the movie."""
    name: str = "localizations"
    metadata: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """A result holds its `recipe`, its `estimates`, and the first and last `frames` analysed."""

    def __post_init__(self) -> None:
        columns = {name: np.asarray(values) for name, values in self.columns.items()}
        if X not in columns or Y not in columns:
            raise InputError(
                f"{self.name} has no position columns, only: {', '.join(columns) or 'none'}. Name"
                f" them '{X}' and '{Y}', or use [um] or [px] if that is their unit."
            )
        columns.setdefault(FRAME, np.ones(columns[X].size, int))
        if any(values.shape != (columns[X].size,) for values in columns.values()):
            raise InputError(f"The columns of {self.name} differ in length.")
        for name in (X, Y, FRAME):
            values = columns[name]
            if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
                raise InputError(f"'{name}' of {self.name} lacks a number in some row. Remove it.")
        if (columns[FRAME] % 1).any():
            raise InputError(f"The frames of {self.name} are not whole numbers.")
        columns[FRAME] = columns[FRAME].astype(np.int64)
        object.__setattr__(self, "columns", columns)

    def __len__(self) -> int:
        return len(self.columns[X])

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
        """A row of y and x for each molecule."""
        return np.stack([self[Y], self[X]], axis=1).astype(float)

    @property
    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The first corner and the size of the movie's field of view, or else of the molecules."""
        if self.shape and self.pixel_size_nm:
            return np.zeros(2), self.pixel_size_nm * np.array(self.shape[1:], float)
        positions = self.positions if len(self) else np.zeros((1, 2))
        corner = 100 * (np.floor(positions.min(axis=0) / 100) - 1)
        return corner, positions.max(axis=0) + 100 - corner

    def by_frame(self) -> dict[int, np.ndarray]:
        """The rows of each frame that has some, in rising order of frames."""
        order = np.argsort(self[FRAME], kind="stable")
        frames, starts = np.unique(self[FRAME][order], return_index=True)
        return dict(zip(frames.tolist(), np.split(order, starts[1:]), strict=False))

    def select(self, rows: np.ndarray) -> Points:
        return self.replace(columns={name: values[rows] for name, values in self.columns.items()})

    def replace(self, **changes: Any) -> Points:
        return replace(self, **changes)
