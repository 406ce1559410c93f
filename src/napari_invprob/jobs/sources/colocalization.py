"""The spots of several channels that lie on each other, as those of a double secretor do."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.metrics.matching import pairs
from napari_invprob.points import CHANNEL, COLUMN, ID, PLANE_COLUMNS, ROW, Sources, Table
from napari_invprob.stack import Stack

_FARTHEST = 5.0  # The largest shift between channels that is looked for, in matching radii.
_DISPLACED = (4.0, 6.0, 8.0)  # Radii by which a channel is moved, to see what chance gives.
_TURNS = np.exp(2j * np.pi * (np.arange(6) + 0.5) / 6)


class Match(NamedTuple):
    """Of the spots of one channel with those of another, in one image."""

    rows: np.ndarray
    others: np.ndarray
    shift: np.ndarray
    """What the second channel's places have more than the first's; NaN if the spots do not tell."""
    chance: float
    """How many pairs there would be if the channels had nothing to do with each other."""


def matched(first: np.ndarray, second: np.ndarray) -> Match:
    """Places are rows that end in y and x, in units of the radius within which two are one.

    Chance is what the same matching finds with one channel moved by a few radii. That keeps both
    channels in their cells, whereas places that are drawn anew would make chance look too small.
    """
    shift = _shift(first, second)
    second, moves = second - np.nan_to_num(shift), np.outer(_DISPLACED, _TURNS).ravel()
    steps = np.zeros((moves.size, first.shape[1]))
    steps[:, -2:] = np.column_stack([moves.imag, moves.real])
    chance = np.mean([len(pairs(first, second + step, 1.0)[0]) for step in steps])
    return Match(*pairs(first, second, 1.0), shift, float(chance))


def _shift(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The commonest step from a spot to one of the other channel, if chance cannot account for it.

    The steps within half a radius of it have to outnumber those of the ring around it by five
    deviations of their Poisson noise, which allows for the hundreds of shifts that are tried.
    """
    unknown = np.full(first.shape[1], np.nan)
    near = KDTree(first).sparse_distance_matrix(
        KDTree(second), 2 * _FARTHEST, output_type="ndarray"
    )
    steps = second[near["j"]] - first[near["i"]]
    if not len(tried := steps[near["v"] < _FARTHEST]):
        return unknown
    tree, tried = KDTree(steps), tried[:: len(tried) // 2000 + 1]
    shift = tried[tree.query_ball_point(tried, 0.5, return_length=True).argmax()]
    for _ in range(3):
        shift = steps[tree.query_ball_point(shift, 0.5)].mean(axis=0)
    offsets = steps - shift
    level = np.linalg.norm(offsets[:, :-2], axis=1) < 0.5
    radii = np.linalg.norm(offsets[level, -2:], axis=1)
    found, chance = np.sum(radii < 0.5), (np.sum((radii > 1) & (radii < 3)) + 1) / 32
    # Twice the root of a Poisson count has a deviation of one.
    return shift if 2 * (found**0.5 - chance**0.5) > 5 else unknown


class Image(NamedTuple):
    """The counted rows of one frame or plane."""

    place: dict[str, int]
    """Its columns `t` and `z`, where there are several."""
    channels: list[Table]
    radii: dict[str, float]
    """For each column of positions, the distance within which two spots are one."""

    def places(self, channel: int) -> np.ndarray:
        table = self.channels[channel]
        columns = (table.columns.get(name, np.zeros(0)) / r for name, r in self.radii.items())
        return np.column_stack(list(columns))

    def match(self, first: int, second: int) -> Match:
        return matched(self.places(first), self.places(second))


def images(table: Table, stack: Stack, axes: str, radii: Mapping[str, float]) -> Iterator[Image]:
    """Granules are left out. `axes` are those of the images in which the sources were found."""
    columns, axis = table.columns, stack.channel_axis or ""
    for where in stack.images(axes + axis):
        place = {PLANE_COLUMNS[name]: index for name, index in where.items()}
        own = columns.get("spots", np.ones(len(table))) != 0
        for name, index in place.items():
            own &= columns.get(name, index) == index
        masks = (own & (columns.get(CHANNEL, 0) == k) for k in range(stack.channels))
        yield Image(place, [table.select(mask) for mask in masks], dict(radii))


def colocalization(found: Iterator[Image]) -> Sources:
    """A row for each two channels of each image. Its position is the mean one of their spots."""
    rows = []
    for image in found:
        for a, b in combinations(range(len(image.channels)), 2):
            match, counts = image.match(a, b), [len(image.channels[k]) for k in (a, b)]
            both = np.vstack([image.channels[k].positions for k in (a, b)])
            row = image.place | {CHANNEL: a, "other channel": b}
            row |= {"sources": counts[0], "other sources": counts[1], "matched": len(match.rows)}
            shares = {"share": len(match.rows), "share by chance": match.chance}
            measures = {
                f"{which}{name}": round(n / count, 4) if count else np.nan
                for which, count in zip(("", "other "), counts, strict=True)
                for name, n in shares.items()
            }
            shifts = zip(image.radii.items(), match.shift, strict=True)
            measures |= {f"shift {name}": round(r * step, 3) for (name, r), step in shifts}
            y, x = both.sum(axis=0) / max(len(both), 1)
            rows.append(row | measures | {COLUMN: round(x, 1), ROW: round(y, 1)})
    return Sources({name: np.array([row[name] for row in rows]) for name in rows[0]})


def matches(found: Iterator[Image]) -> Sources:
    """A row for each place that has a spot in any channel, as the first of those has it, with the
    `id` and the flux of each channel's spot. Each channel is matched with all places so far."""
    parts = []
    for image in found:
        count, places = len(image.channels), image.places(0)
        rows = np.full((len(places), count), -1)
        rows[:, 0] = np.arange(len(places))
        for k in range(1, count):
            match = matched(places, own := image.places(k))
            rows[match.rows, k] = match.others
            new = np.full((len(lone := np.setdiff1d(np.arange(len(own)), match.others)), count), -1)
            new[:, k] = lone
            rows = np.vstack([rows, new])
            places = np.vstack([places, own[lone] - np.nan_to_num(match.shift)])
        positions = (places * list(image.radii.values())).round(3).T
        part: dict[str, Any] = dict(zip(list(image.radii)[::-1], positions[::-1], strict=True))
        part |= {name: np.full(len(rows), index) for name, index in image.place.items()}
        part["colours"] = (rows >= 0).sum(axis=1)
        for k, table in enumerate(image.channels):
            part[f"id {k}"] = np.append(table.columns.get(ID, []), 0).astype(int)[rows[:, k]]
            part[f"flux {k}"] = np.append(table["flux"], np.float32(np.nan))[rows[:, k]]
        parts.append(part)
    return Sources({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
