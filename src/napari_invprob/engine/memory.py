"""The store that keeps a run's outputs as arrays, which can be watched as they fill."""

import math
import sys
from collections import Counter
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from napari_invprob.compute import require_memory
from napari_invprob.engine import rows
from napari_invprob.engine.blocks import Solved
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.run import Run, Store
from napari_invprob.engine.schedule import Resources
from napari_invprob.engine.seams import Rims
from napari_invprob.jobs.base import Update
from napari_invprob.jobs.layout import Region, shape_of
from napari_invprob.jobs.outputs import RESULT, Columns, ImageOutput, Picture, TableOutput
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack

_KEEP_ALL_STATES_UP_TO = 2_500_000  # Samples. Above it, only the latest block keeps its solver.


def size_of(plan: Plan, wanted: Collection[str], region: Region | None = None) -> int:
    """The bytes that the wanted images take."""
    layout, outputs = plan.layout, map(plan.job.output, wanted)
    likes = [output.like(layout) for output in outputs if isinstance(output, ImageOutput)]
    boxes = [shape_of(layout.within(like, region or layout.region)) for like in likes]
    return sum(
        math.prod(b) * like.data.dtype.itemsize for b, like in zip(boxes, likes, strict=True)
    )


class InMemory(Store):
    """With an `earlier` one of the same data and region, each block starts where that left it."""

    def __init__(
        self,
        plan: Plan,
        region: Region | None = None,
        wanted: Collection[str] = (RESULT,),
        earlier: InMemory | None = None,
        watched: bool = True,
    ) -> None:
        self.plan, self.region, self.wanted = plan, region or plan.layout.region, wanted
        small = math.prod(shape_of(self.region)) <= _KEEP_ALL_STATES_UP_TO
        self.rims, self.watched = Rims(), 0 if not watched else sys.maxsize if small else 1
        require_memory(
            size_of(plan, wanted, self.region),
            f"The result for {plan.stack.name}",
            "Write it to a file: use 'invprob run', the Batch panel, or `output=` in Python.",
        )
        self.images: dict[str, Stack] = {}
        self.boxes: dict[str, Region] = {}
        """Where each image lies in the whole of its output."""
        for output in map(plan.job.output, wanted):
            if isinstance(output, ImageOutput):
                like = output.like(plan.layout)
                self.boxes[output.name] = box = plan.layout.within(like, self.region)
                part = like.part(box)
                self.images[output.name] = part.replace(data=np.zeros(part.shape, part.data.dtype))
            elif isinstance(output, Picture):
                self.images[output.name] = output.blank(plan.layout, self.region)
        self.revisions = Counter[str]()
        """How often each output has changed."""
        self.contrast_samples: dict[str, np.ndarray] = {}
        """The latest state of the block of each image that came first, to set a contrast by."""
        self._first: int | None = None
        self._parts: dict[int, Columns] = {}
        self._measures: dict[int, dict[str, float]] = {}
        self._states: dict[str, object] = {}
        self._begun: set[str] = set()
        if earlier and plan.shares(earlier.plan) and earlier.region == self.region:
            self._take_over(earlier)

    def _take_over(self, earlier: InMemory) -> None:
        if earlier.plan.layout.frame.data.dtype == self.plan.layout.frame.data.dtype:
            for name in self.boxes.keys() & earlier.boxes.keys():
                self.images[name].data[...] = earlier.images[name].data
            self._states, self._begun = dict(earlier._states), set(earlier._begun)

    def drop_states(self) -> None:
        self._states.clear()

    def filling(self, run: Run) -> AbstractContextManager[object]:
        self._run = run
        return nullcontext()

    def warm(self, region: Region) -> Update | None:
        if (key := str(region)) not in self._begun:
            return None
        if RESULT not in self.boxes:
            return Update(state=self._states.get(key))
        layout, origin = self.plan.layout, self.boxes[RESULT]
        box = _less(layout.within(layout.frame, region), origin)
        where = {a: part if a in layout.image_axes else part.start for a, part in box.items()}

        def images() -> dict[str, np.ndarray]:
            return {RESULT: self.images[RESULT].load(where, layout.image_axes)}

        tiled = self._run.blocks is not None and len(self._run.blocks.tiles) > 1
        return Update(images=None if tiled else images, state=self._states.get(key))

    def show(self, region: Region, update: Update, solved: Solved) -> None:
        self._put(solved)
        if update.state is not None:
            if math.prod(shape_of(self.region)) > _KEEP_ALL_STATES_UP_TO:
                self._states.clear()
            self._states[str(region)] = update.state
            self._begun.add(str(region))

    def _put(self, solved: Solved) -> None:
        self._first = solved.number if self._first is None else self._first
        for name, (box, values) in solved.images.items():
            part = self.images[name].data[*_less(box, self.boxes[name]).values()]
            part[...] = values
            if solved.number == self._first:
                self.contrast_samples[name] = part
            self.revisions[name] += 1
        if solved.columns is not None:
            self._parts[solved.number] = solved.columns
            self.revisions[RESULT] += 1

    def keep(self, solved: Solved) -> None:
        again = solved.number in self._measures
        self._put(solved)
        self._measures[solved.number] = dict(solved.measures)
        if self._run.blocks and RESULT in self.boxes:
            self._begun.add(str(self._run.blocks[solved.number][0]))
        for output in map(self.plan.job.output, self.wanted):
            if isinstance(output, Picture) and solved.columns is not None and not again:
                picture, table = (
                    self.images[output.name],
                    self._run.table(solved.columns, anywhere=True),
                )
                output.draw(picture, table, self.plan.layout, self.region)
                self.contrast_samples[output.name] = picture.data
                self.revisions[output.name] += 1

    def columns(self) -> Columns:
        return rows.joined(part for _, part in sorted(dict(self._parts).items()))

    def image(self, name: str) -> Stack:
        return self.images[name]

    def measures(self) -> dict[str, float]:
        """Figures for a table that compares results: totals, and else those of the first block."""
        blocks, result = list(self._measures.values()), self.plan.job.outputs[0]
        measures = dict(self._measures[min(self._measures)])
        for key in measures.keys() & {"seconds", "iterations"}:
            measures[key] = sum(block.get(key, 0) for block in blocks)
        if isinstance(result, TableOutput):
            measures[result.rows] = len(self._run.result())
        return measures


def begin(
    stack: Stack,
    recipe: Recipe,
    earlier: Plan | None = None,
    others: Collection[str] = (),
    resources: Resources | None = None,
    watched: bool = True,
) -> Run:
    """A run over a whole stack, that gives the result and the `others` among the outputs."""
    store = InMemory(Plan(stack, recipe, earlier), wanted=(RESULT, *others), watched=watched)
    return Run(store, resources)


def _less(box: Region, origin: Region) -> dict[str, slice]:
    return {a: slice(p.start - origin[a].start, p.stop - origin[a].start) for a, p in box.items()}
