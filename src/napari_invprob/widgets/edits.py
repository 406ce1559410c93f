"""The points that the user has added to a table, moved or deleted.

They are kept by their places, so they also hold for the table of the next λ or the next run.
"""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.points import CHANNEL, ID, Table

EDITED, MOVED, ADDED = "edited", 1, 2
"""The column that marks the user's rows, and its values besides 0."""
_SAME = 0.9  # Pixels within which a row of another table is the same point. Planes are 1 apart.


class Edits:
    """`places` are the coordinates of a table's rows in its layer."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._gone: list[np.ndarray] = []
        """The keys of the rows that were found, and then deleted or moved away."""
        self._own: tuple[Table, np.ndarray] | None = None
        """The rows that the user has placed, and their keys."""

    def __str__(self) -> str:
        return ", ".join(f"{n} {what}" for what, n in self.counts.items() if n)

    @property
    def counts(self) -> dict[str, int]:
        marks = self._own[0][EDITED] if self._own else np.zeros(0)
        added, moved = (int(np.sum(marks == mark)) for mark in (ADDED, MOVED))
        return {"added": added, "moved": moved, "deleted": len(self._gone) - moved}

    def take[T: Table](
        self,
        shown: T,
        places: np.ndarray,
        rows: np.ndarray,
        now: np.ndarray,
        positions: Mapping[str, np.ndarray],
        channel: int,
    ) -> T:
        """Note what has become of the table that was `shown`, and give the table as it is now.

        `rows` has the row of each point of the layer, or -1 for a new one in this `channel`. `now`
        are the places of the points, and `positions` the same as columns.
        """
        new, marks = rows < 0, shown.columns.get(EDITED, np.zeros(len(shown), int))
        columns = {}
        for name, values in (dict(shown.columns) | {EDITED: marks}).items():
            usual = {"spots": 1, "class": "spot", CHANNEL: channel, EDITED: ADDED}.get(name)
            blank = usual or (np.nan if values.dtype.kind == "f" and usual is None else 0)
            columns[name] = np.append(values, np.array(blank).astype(values.dtype))[rows]
        changed = new.copy()
        changed[~new] = (abs(now[~new] - places[rows[~new]]) > 1e-3).any(axis=1)
        for name in positions.keys() & columns.keys():
            columns[name][changed] = positions[name][changed]
        columns[EDITED][changed & (columns[EDITED] == 0)] = MOVED
        columns[ID][new] = shown[ID].max(initial=0) + 1 + np.arange(new.sum())
        lost = np.setdiff1d(np.flatnonzero(marks == 0), rows[~changed])
        self._gone += list(_keys(shown, places)[lost])
        table, own = shown.replace(columns=columns), columns[EDITED] > 0
        self._own = (table.select(own), _keys(table, now)[own]) if own.any() else None
        return table

    def applied[T: Table](self, table: T, places: np.ndarray) -> T:
        """A table as it was found, with these edits. A row that it has where the user has placed
        one gives way to that."""
        if not str(self):
            return table
        own, keys = self._own or (table.select(np.zeros(0, int)), [])
        kept = np.ones(len(table) + 1, bool)  # The tree gives the last index for no match.
        if len(table):
            tree = KDTree(_keys(table, places))
            kept[tree.query([*self._gone, *keys], distance_upper_bound=_SAME)[1]] = False
        table = table.select(kept[:-1])
        columns = {
            name: np.append(values, own.columns.get(name, np.full(len(own), np.nan)))
            for name, values in (dict(table.columns) | {EDITED: np.zeros(len(table), int)}).items()
        }
        columns[EDITED] = columns[EDITED].astype(int)
        return table.replace(columns=columns | {ID: np.arange(len(table) + len(own)) + 1})


def _keys(table: Table, places: np.ndarray) -> np.ndarray:
    """The places and the channel, which a layer over an overlay has no axis for."""
    return np.column_stack([places, table.columns.get(CHANNEL, np.zeros(len(table)))])
