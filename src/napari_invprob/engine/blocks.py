"""A region of a stack as numbered blocks, which are solved apart, in any order and on any machine.

All that is chosen from the data is in the calibration of their channel, so they leave no seams and
no flicker.
"""

import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from napari_invprob import devices
from napari_invprob.engine import rows
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.seams import Rims, Seams
from napari_invprob.engine.tiling import Tiling
from napari_invprob.errors import Finding, InputError
from napari_invprob.jobs.base import Update
from napari_invprob.jobs.layout import Region, shape_of, window_in
from napari_invprob.jobs.outputs import DEFECTS, Columns, ImageOutput, TableOutput
from napari_invprob.jobs.sampler import Block, Tiled
from napari_invprob.steps import Steps, recorded, unheard, yielding


class Solved(NamedTuple):
    """What a block gives, in the coordinates of the whole. Unless tiles are blended, it lacks its
    overlap."""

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
        self.spans = tiling.spans(axes, region)
        self.tiles = [dict(zip(axes, box, strict=True)) for box in product(*self.spans)]
        self._smaller: Tiling | None = None
        """Into which each block is cut again, once one has been too large for the device."""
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

    def image_of(self, number: int) -> int:
        return number // len(self.tiles)

    def nearest_first(self, numbers: list[int], position: Mapping[str, float]) -> list[int]:
        """The blocks in the order in which someone who looks at `position` wants them: all of that
        frame's channels before other frames, and each image's tiles from there outwards."""

        def distance(number: int) -> tuple[float, ...]:
            core = self[number][1]
            away = {a: max(core[a].start - i, i + 1 - core[a].stop, 0) for a, i in position.items()}
            channel = away.pop(self.plan.layout.data.channel_axis or "", 0)
            frames = sum(away.pop(axis) for axis in self._looped.keys() & away.keys())
            return frames, channel, self.image_of(number), math.hypot(*away.values())

        return sorted(numbers, key=distance)

    def covered(self, count: int) -> Region:
        """The region that the first `count` blocks fill, in whole steps along its first axis."""
        axis, part = next(iter(self.region.items()))
        steps = count * (part.stop - part.start) // len(self)
        return {**self.region, axis: slice(part.start, part.start + steps)}

    def survey(self, number: int, memory: float) -> Steps[Any] | None:
        """Any work that the tiles of this block's image share. Its channel must be calibrated."""
        return self._survey({**self[number][0], **self._whole}, memory) if self.tiles[1:] else None

    @property
    def _whole(self) -> Region:
        return {axis: self.region[axis] for axis in self.plan.layout.axes}

    def _survey(self, region: Region, memory: float) -> Steps[Any] | None:
        plan, channel = self.plan, self.plan.layout.channel_of(region)
        position = {axis: region[axis].start for axis in self._looped}
        window = {axis: region[axis] for axis in plan.layout.axes}
        image = Tiled(position, window, plan.sampler(channel), plan.recipe_of(channel), memory)
        steps = plan.calibrations[channel].survey(image)
        return steps and unheard(steps)  # The tiles report the same.

    def solve(
        self, number: int, warm: Update | None = None, tol: float = 1.0, survey: Any = None
    ) -> Steps[Solved]:
        """Yield the updates of a block. `tol` multiplies the solver's tolerance, and `survey` is
        the value of that of its image."""
        tile = shape_of(self[number][0], self.plan.layout.axes)
        while True:
            try:
                if not (smaller := self._smaller):
                    return (yield from self._solve(number, warm, tol, survey))
                tile = smaller.tile
                return (yield from self._in_parts(number, smaller, tol, survey))
            except Exception as error:
                if not devices.is_exhausted(error):
                    raise
            self._smaller = self._halved(number, tile)
            devices.release()

    def _solve(
        self, number: int, warm: Update | None, tol: float, survey: Any, kept: Region | None = None
    ) -> Steps[Solved]:
        """Defects are counted in the block's core, as far as that lies within what is `kept`."""
        plan, (region, core) = self.plan, self[number]
        core = {axis: _clipped(part, (kept or core)[axis]) for axis, part in core.items()}
        channel = plan.layout.channel_of(region)
        calibration = yield from plan.calibrate(channel)

        def steps() -> Steps[Solved]:
            started, last = time.perf_counter(), Update()
            block = plan.sampler(channel).block(plan.layout, plan.recipe_of(channel), region, core)
            tiled = len(self.tiles) > 1
            block = block._replace(wanted=self.wanted, tol_factor=tol, tiled=tiled, survey=survey)
            for update in calibration.solve(block, plan.lam(channel), warm):
                if update and (update.images or DEFECTS.name in self.wanted):
                    update = update._replace(images=partial(_finished, block, update.images))
                last = update or last
                yield update
            measures = {"seconds": time.perf_counter() - started, **last.measures}
            return self.placed(number, last, self.tiling.blended)._replace(measures=measures)

        solved, findings = yield from recorded(steps())
        return solved._replace(findings=plan.about(channel, findings))

    def _halved(self, number: int, tile: tuple[int, ...]) -> Tiling:
        """Tiles that take half the memory of this one, for which the device had no room."""
        layout, channels = self.plan.layout, [self.plan.layout.channel_of(self[number][0])]
        blend = self.plan.blend(channels)
        tiling: Tiling | None = Tiling(tile, blend or self.plan.overlap(channels), bool(blend))
        while tiling and layout.memory(tiling.tile) > layout.memory(tile) / 2:
            tiling = tiling.shrunk(layout.axes)
        if tiling is None:
            raise InputError(
                f"The device has no memory left for a block of {tile}, which cannot be cut further."
                " Close other programs that use it, or use --device cpu."
            )
        return tiling

    def _in_parts(self, number: int, tiling: Tiling, tol: float, survey: Any) -> Steps[Solved]:
        """What `_solve` gives, from smaller tiles."""
        layout, (region, core) = self.plan.layout, self[number]
        parts, images = Blocks(self.plan, region, tiling, self.wanted), {}
        if survey is None and (steps := parts.survey(0, math.inf)):
            survey = yield from steps
        seams, findings = Seams(layout.axes, parts.spans, Rims()), [_smaller_tiles(tiling)]
        for k in range(len(parts)):
            solved = yield from yielding(None, parts._solve(k, None, tol, survey, core))
            findings += solved.findings
            own = seams.blended(k, solved.images, range(k)) if tiling.blended else solved.images
            for name, (box, values) in own.items():
                whole = {axis: region.get(axis, part) for axis, part in box.items()}
                if name not in images:
                    images[name] = whole, np.empty(shape_of(whole), values.dtype)
                images[name][1][window_in(whole, box)] = values
        for name, (whole, values) in images.items() if not self.tiling.blended else ():
            box = {axis: core.get(axis, part) for axis, part in whole.items()}
            images[name] = box, values[window_in(whole, box)]
        return Solved(number, images, None, solved.measures, findings)

    def placed(self, number: int, update: Update, with_overlap: bool = False) -> Solved:
        layout, (region, core) = self.plan.layout, self[number]
        given, images = update.images() if update.images else {}, {}
        for output, like in zip(self._images, self._likes, strict=True):
            if output.name in given:
                axes, box, kept = (
                    output.axes(layout),
                    *(layout.within(like, r) for r in (region, region if with_overlap else core)),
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


def _clipped(part: slice, limits: slice) -> slice:
    start = min(max(part.start, limits.start), part.stop)
    return slice(start, max(min(part.stop, limits.stop), start))


def _smaller_tiles(tiling: Tiling) -> Finding:
    cause = f"The device ran out of memory, so the work went on in tiles of {tiling.tile}."
    return Finding("smaller-tiles", cause, "A lower --memory spares the attempt.", "note")


def _finished(
    block: Block, images: Callable[[], Mapping[str, np.ndarray]] | None
) -> dict[str, np.ndarray]:
    return block.finished(images() if images else {})
