"""The drift of the sample during a movie, as a path through a few frames."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_invprob.points import FRAME, Points, X, Y, Z

_STORED = 400  # The most frames of a path that go into a table's metadata.


@dataclass(frozen=True)
class Drift:
    """The shift of the sample since the first frame. It runs straight between `frames`."""

    frames: np.ndarray
    shifts: Mapping[str, np.ndarray]
    """The shift at each of `frames`, by the name of a column: y, x and perhaps z, in nm."""
    source: str
    """What it was measured from, as in "10 segments"."""
    error_nm: float
    """The estimated error along x or y."""

    def at(self, frames: np.ndarray, column: str) -> np.ndarray:
        return np.interp(frames, self.frames, self.shifts[column])

    def undone(self, points: Points) -> Points:
        """The table as it would be without this drift."""
        moved = {name: points[name] - self.at(points[FRAME], name) for name in self.shifts}
        return points.replace(columns={**points.columns, **moved})

    def __str__(self) -> str:
        lateral = np.hypot(self.shifts[X], self.shifts[Y]).max()
        axial = f", and {abs(self.shifts[Z]).max():.0f} nm along z" if Z in self.shifts else ""
        return f"Drift from {self.source}: up to {lateral:.0f} ± {self.error_nm:.1f} nm{axial}"

    def to_dict(self) -> dict[str, Any]:
        """Plain data for a table's metadata, in which a long path is thinned out."""
        frames = self.frames
        if len(frames) > _STORED:
            frames = np.linspace(frames[0], frames[-1], _STORED).round()
        shifts = {name: self.at(frames, name).round(2).tolist() for name in self.shifts}
        facts = {"source": self.source, "error_nm": round(self.error_nm, 2)}
        return {**facts, FRAME: frames.round(2).tolist(), **shifts}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Drift:
        shifts = {name: np.array(values[name], float) for name in (X, Y, Z) if name in values}
        return cls(np.array(values[FRAME], float), shifts, values["source"], values["error_nm"])
