"""A region of a stack as numbered blocks, which are solved apart, in any order and on any machine.

All that is chosen from the data is in the calibration of their channel, so they leave no seams and
no flicker.
"""

import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.engine import rows
from napari_invprob.engine.plan import Plan
from napari_invprob.errors import Finding, InputError, warn
from napari_invprob.jobs.base import Update
from napari_invprob.jobs.layout import Layout, Region, shape_of
from napari_invprob.jobs.outputs import DEFECTS, Columns, ImageOutput, TableOutput
from napari_invprob.jobs.sampler import Block
from napari_invprob.steps import Steps, recorded

_SHRINK = 0.9
_SMALLEST = 32  # Pixels along a side of a tile.


class Tiling(NamedTuple):
    tile: Shape
    overlap: Mapping[str, int] = {}

    @classmethod
    def within(
        cls, budget: float, layout: Layout, whole: Shape, overlap: Mapping[str, int]
    ) -> Tiling:
        """Shrink the side that wastes the least on its overlaps, until a tile fits."""
        tile = dict(zip(layout.axes, whole, strict=True))
        while overlap and (needed := layout.memory(tuple(tile.values()))) > budget:
            axis = max(overlap, key=lambda a: (tile[a] > _SMALLEST) * tile[a] / (overlap[a] or 1))
            if tile[axis] <= _SMALLEST:
                raise InputError(
                    f"Even a tile of {tuple(tile.values())} needs {needed / 1e6:.0f} MB of memory,"
                    f" and the budget is {budget / 1e6:.0f} MB. Raise --memory."
                )
            tile[axis] = int(_SHRINK * tile[axis])
        sides = dict(zip(layout.axes, whole, strict=True))
        if any(tile[a] < sides[a] and tile[a] // 3 < n - 8 for a, n in overlap.items()):
            for axis, n in overlap.items():
                sides[axis] = min(sides[axis], int(3 * n / _SHRINK) + 1)
            warn(
                f"Tiles of {tuple(tile.values())} overlap by less than the model needs, so seams"
                " may show.",
                f"Raise --memory to {math.ceil(layout.memory(tuple(sides.values())) / 1e6)}MB.",
                code="seams",
            )
        return cls(tuple(tile.values()), overlap)


class Solved(NamedTuple):
    """What a block gives, without its overlap and in the coordinates of the whole."""

    number: int
    images: Mapping[str, tuple[Region, np.ndarray]]
    """For each output, a region of it and the values there, with all its axes."""
    columns: Columns | None
    measures: Mapping[str, float] = {}
    findings: Sequence[Finding] = ()


class Blocks:
    """The numbers run through the tiles of one image, and then on to the next image."""

    def __init__(self, plan: Plan, region: Region, tiling: Tiling, wanted: Collection[str]) -> None:
        self.plan, self.region, self.tiling, self.wanted = plan, region, tiling, wanted
        axes = plan.layout.axes
        self._looped = {axis: part for axis, part in region.items() if axis not in axes}
        spans = [
            _spans(region[axis], side, tiling.overlap.get(axis, 0))
            for axis, side in zip(axes, tiling.tile, strict=True)
        ]
        self.tiles = [dict(zip(axes, box, strict=True)) for box in product(*spans)]
        self._images = [o for o in map(plan.job.output, wanted) if isinstance(o, ImageOutput)]
        self._likes = [output.like(plan.layout) for output in self._images]

    def __len__(self) -> int:
        return math.prod(shape_of(self._looped)) * len(self.tiles)

    def __getitem__(self, number: int) -> tuple[Region, Region]:
        """The region that a block covers, and the core of it that is kept."""
        image, tile = divmod(number, len(self.tiles))
        place = zip(
            self._looped.items(), np.unravel_index(image, shape_of(self._looped)), strict=True
        )
        at = {
            axis: slice(part.start + int(i), part.start + int(i) + 1) for (axis, part), i in place
        }
        covered, core = ({a: span[k] for a, span in self.tiles[tile].items()} for k in (0, 1))
        return at | covered, at | core

    def nearest_first(self, numbers: list[int], position: Mapping[str, float]) -> list[int]:
        """The blocks in the order in which someone who looks at `position` wants them: all of that
        frame's channels before other frames, and the tiles from there outwards."""

        def distance(number: int) -> tuple[float, ...]:
            core = self[number][1]
            away = {a: max(core[a].start - i, i + 1 - core[a].stop, 0) for a, i in position.items()}
            channel = away.pop(self.plan.layout.data.channel_axis or "", 0)
            frames = sum(away.pop(axis) for axis in self._looped.keys() & away.keys())
            return frames, math.hypot(*away.values()), channel

        return sorted(numbers, key=distance)

    def covered(self, count: int) -> Region:
        """The region that the first `count` blocks fill, in whole steps along its first axis."""
        axis, part = next(iter(self.region.items()))
        steps = count * (part.stop - part.start) // len(self)
        return {**self.region, axis: slice(part.start, part.start + steps)}

    def solve(self, number: int, warm: Update | None = None, tol: float = 1.0) -> Steps[Solved]:
        """Yield the updates of a block. `tol` multiplies the solver's tolerance."""
        plan, (region, core) = self.plan, self[number]
        channel = plan.layout.channel_of(region)
        calibration = yield from plan.calibrate(channel)

        def steps() -> Steps[Solved]:
            started, last = time.perf_counter(), Update()
            block = plan.sampler(channel).block(plan.layout, plan.recipe_of(channel), region, core)
            block = block._replace(wanted=self.wanted, tol_factor=tol)
            for update in calibration.solve(block, plan.lam(channel), warm):
                if update and (update.images or DEFECTS.name in self.wanted):
                    update = update._replace(images=partial(_finished, block, update.images))
                last = update or last
                yield update
            measures = {"seconds": time.perf_counter() - started, **last.measures}
            return self.placed(number, last)._replace(measures=measures)

        solved, findings = yield from recorded(steps())
        return solved._replace(findings=plan.about(channel, findings))

    def placed(self, number: int, update: Update) -> Solved:
        layout, (region, core) = self.plan.layout, self[number]
        given, images = update.images() if update.images else {}, {}
        for output, like in zip(self._images, self._likes, strict=True):
            if output.name in given:
                axes, box, kept = (
                    output.axes(layout),
                    *(layout.within(like, r) for r in (region, core)),
                )
                inner = (
                    slice(kept[a].start - box[a].start, kept[a].stop - box[a].start) for a in axes
                )
                values = given[output.name][*inner]
                values = values.transpose([axes.index(a) for a in like.axes if a in axes])
                images[output.name] = kept, values.reshape(shape_of(kept))
        columns, result = update.table, self.plan.job.outputs[0]
        if columns is not None and isinstance(result, TableOutput):
            columns = rows.placed(columns, result.coordinates(layout), layout.axes, region, core)
        return Solved(number, images, columns)


def _finished(
    block: Block, images: Callable[[], Mapping[str, np.ndarray]] | None
) -> dict[str, np.ndarray]:
    return block.finished(images() if images else {})


def _spans(whole: slice, tile: int, overlap: int) -> list[tuple[slice, slice]]:
    """Along one axis: what each tile covers, and what it keeps. All but a third may overlap."""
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
