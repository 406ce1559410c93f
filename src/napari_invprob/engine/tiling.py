"""How an image that is too large for the memory is cut into tiles."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError, warn
from napari_invprob.jobs.layout import Layout

_SHRINK = 0.9
_SMALLEST = 32  # Pixels along a side of a tile.
_AFFORDABLE = 1.25  # Times the image: what tiles may cover, only so that several run at once.

type Span = tuple[slice, slice]
"""Along one axis: what a tile covers, and its core."""


class Tiling(NamedTuple):
    tile: Shape
    overlap: Mapping[str, int] = {}
    """The pixels by which a tile reaches beyond its core, for each axis that may be cut."""
    blended: bool = False
    """Whether tiles fade into each other where they overlap. Otherwise only cores are kept."""

    @classmethod
    def within(
        cls,
        budget: float,
        layout: Layout,
        whole: Shape,
        overlap: Mapping[str, int],
        blended: bool = False,
        wish: float = math.inf,
        insist: bool = False,
    ) -> Tiling:
        """Tiles that take at most `budget` bytes, and only `wish` bytes if their overlaps then
        cost little; or, if one does `insist`, as long as they can overlap enough."""
        tiling = cls(whole, overlap, blended)
        while overlap and (needed := layout.memory(tiling.tile)) > budget:
            if not (smaller := tiling.shrunk(layout.axes)):
                raise InputError(
                    f"Even a tile of {tiling.tile} needs {needed / 1e6:.0f} MB of memory,"
                    f" and the budget is {budget / 1e6:.0f} MB. Raise --memory."
                )
            tiling = smaller
        if tiling._too_thin(layout.axes, whole):
            sides = [
                min(n, int(3 * overlap[a] / _SHRINK) + 1) if a in overlap else n
                for a, n in zip(layout.axes, whole, strict=True)
            ]
            warn(
                f"Tiles of {tiling.tile} overlap by less than the model needs, so seams may show.",
                f"Raise --memory to {math.ceil(budget_for(layout.memory(tuple(sides))) / 1e6)}MB.",
                code="seams",
            )
            return tiling
        options = [tiling._tight(layout.axes, whole)]
        while (smaller := tiling.shrunk(layout.axes)) and not smaller._too_thin(layout.axes, whole):
            costly = smaller.cover(layout.axes, whole) > _AFFORDABLE
            size = layout.memory(options[-1].tile)
            if size < wish / 2 or (costly and not (insist and size > wish)):
                break
            options.append((tiling := smaller)._tight(layout.axes, whole))
        # A solver rounds its grid up, so of similar tiles some waste less than others.
        fitting = [one for one in options if layout.memory(one.tile) <= wish] or options[-1:]
        return min(
            fitting, key=lambda one: one._count(layout.axes, whole) * layout.memory(one.tile)
        )

    def shrunk(self, axes: str) -> Tiling | None:
        """With less of the side that wastes the least on its overlaps, if any can be less."""
        tile = dict(zip(axes, self.tile, strict=True))
        if not (sides := [axis for axis in self.overlap if tile[axis] > _SMALLEST]):
            return None
        axis = max(sides, key=lambda a: tile[a] / (self.overlap[a] or 1))
        return self._replace(tile=tuple((tile | {axis: int(_SHRINK * tile[axis])}).values()))

    def spans(self, axes: str, region: Mapping[str, slice]) -> list[list[Span]]:
        """Those along each axis. All but a third of a tile may overlap."""
        sides = zip(axes, self.tile, strict=True)
        return [_spans(region[axis], side, self.overlap.get(axis, 0)) for axis, side in sides]

    def cover(self, axes: str, whole: Shape) -> float:
        """How many times the image's pixels its tiles have."""
        return math.prod(map(sum, self._lengths(axes, whole))) / math.prod(whole)

    def _count(self, axes: str, whole: Shape) -> int:
        return math.prod(map(len, self._lengths(axes, whole)))

    def _lengths(self, axes: str, whole: Shape) -> list[list[int]]:
        spans = self.spans(axes, {a: slice(0, n) for a, n in zip(axes, whole, strict=True)})
        return [[covered.stop - covered.start for covered, _ in along] for along in spans]

    def _too_thin(self, axes: str, whole: Shape) -> bool:
        sides = zip(axes, self.tile, whole, strict=True)
        return any(side < n and side // 3 < self.overlap[a] - 8 for a, side, n in sides)

    def _tight(self, axes: str, whole: Shape) -> Tiling:
        """The same tiles. Being cut evenly, they may be smaller than they are allowed to be."""
        lengths = self._lengths(axes, whole)
        tight = self._replace(tile=tuple(map(max, lengths)))
        return tight if tight._lengths(axes, whole) == lengths else self


_PROGRAM = 8e8  # Bytes: the interpreter, its libraries, the PSFs and what tiles share.
_LEAST = 2.5e8


def room_in(budget: float) -> float:
    """The bytes of a budget that are left for blocks. One that is too small for the program itself
    is theirs alone."""
    return max(budget - _PROGRAM, min(budget, _LEAST))


def budget_for(room: float) -> float:
    """The least budget that leaves so many bytes for blocks."""
    return room + _PROGRAM * (room > _LEAST)


def _spans(whole: slice, tile: int, overlap: int) -> list[Span]:
    first, length = whole.start, whole.stop - whole.start
    if tile >= length:
        return [(whole, whole)]
    overlap = min(overlap, tile // 3)
    count = math.ceil((length - 2 * overlap) / (tile - 2 * overlap))
    inner = (first + overlap + (length - 2 * overlap) * k // count for k in range(1, count))
    return [
        (slice(max(a - overlap, first), min(b + overlap, whole.stop)), slice(a, b))
        for a, b in pairwise([first, *inner, whole.stop])
    ]
