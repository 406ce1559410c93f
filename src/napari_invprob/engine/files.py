"""One recipe on one stack, written to disk as it goes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari_invprob import io
from napari_invprob.engine import rows
from napari_invprob.engine.blocks import Solved
from napari_invprob.engine.checkpoint import StoredRims
from napari_invprob.engine.destination import Destination
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.progress import PREPARING, Progress
from napari_invprob.engine.run import Run, Store
from napari_invprob.engine.schedule import Resources
from napari_invprob.errors import Finding
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.outputs import RESULT, Columns, ImageOutput, Picture
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps


def with_implied(job: Job, paths: Mapping[str, Path]) -> dict[str, Path]:
    """The paths, and one beside the result for each table that the job's settings imply."""
    result, stem = paths[RESULT], io.stem(paths[RESULT])
    missing = [name for name in job.implied if name not in paths]
    return {**paths, **{name: result.with_name(f"{stem}_{name}.csv") for name in missing}}


class OnDisk(Store):
    """Images go into their files block by block, and rows into the checkpoint. A file takes its
    name only when the run is complete."""

    def __init__(self, plan: Plan, destination: Destination) -> None:
        self.plan, self.region, self.wanted = plan, plan.layout.region, tuple(destination.paths)
        self._destination, self.paths = destination, destination.paths
        self.checkpoint = destination.checkpoint
        self.tiling, self.rims = self.checkpoint.recall(plan), StoredRims(self.checkpoint.folder)
        self.resumed = 0
        """How many blocks an earlier run has solved."""
        self._waiting: dict[int, list[Solved]] = {}
        self._columns: Columns = {}

    @contextmanager
    def filling(self, run: Run) -> Iterator[None]:
        assert run.blocks
        self._run, self._total = run, len(run.blocks)
        self._group = self.plan.layout.group if len(run.blocks.tiles) == 1 else 1
        metadata = run.metadata() | {"complete": True}
        images = {
            name: output.like(self.plan.layout).replace(metadata=metadata)
            for name in self.paths
            if isinstance(output := self.plan.job.output(name), ImageOutput)
        }
        for entry in self._destination.begin(self.plan, run.blocks.tiling, images):
            run.done.update(self._numbers(entry))
            run.add(self.checkpoint.findings(entry))
        self.resumed = len(run.done)
        yield
        self._destination.name(run.metadata(), run.result)

    def _numbers(self, entry: int) -> range:
        return range(entry * self._group, min((entry + 1) * self._group, self._total))

    def keep(self, solved: Solved) -> None:
        self._destination.keep(solved.images)
        entry = solved.number // self._group
        (group := self._waiting.setdefault(entry, [])).append(solved._replace(images={}))
        if len(group) == len(self._numbers(entry)):
            group = sorted(self._waiting.pop(entry), key=lambda one: one.number)
            columns = rows.joined(one.columns for one in group if one.columns)
            self.checkpoint.record(entry, columns, [f for one in group for f in one.findings])

    def columns(self) -> Columns:
        """They are read from the checkpoint, once the run is complete."""
        if not self._columns:
            entries = sorted(self.checkpoint.done())
            self._columns = rows.joined(map(self.checkpoint.columns, entries))
        return self._columns

    def image(self, name: str) -> Stack:
        """It is read lazily from its file, once the run is complete."""
        layout, output = self.plan.layout, self.plan.job.output(name)
        if isinstance(output, Picture):
            picture = output.blank(layout, whole := layout.data.box({}))
            output.draw(picture, self._run.result(), layout, whole)
            return picture
        assert isinstance(output, ImageOutput)
        like, written = output.like(layout), io.read(self.paths[name], lazy=True)
        return (
            like.replace(data=written.data, path=written.path)
            if written.shape == like.shape
            else written
        )


class Task:
    """`paths` are by the names of the job's outputs. If `steps` is broken off, in any way, a new
    task with the same arguments goes on from the blocks that were done."""

    def __init__(
        self,
        recipe: Recipe,
        source: Path | Stack,
        paths: Mapping[str, Path],
        resources: Resources,
        overwrite: bool = False,
    ) -> None:
        self.recipe, self.source = recipe.anchored(), source
        self.paths, self.resources, self._overwrite = paths, resources, overwrite
        self.run: Run | None = None
        self.summaries: dict[int, str] = {}
        """What was estimated for each channel."""
        self.estimates: list[dict[str, Any]] = []
        self.resumed = self.total = 0
        """How many blocks were done before, and how many there are."""
        self.rows: int | None = None
        """How many the result has, if it is a table."""

    def steps(self, earlier: Plan | None = None) -> Steps[None]:
        """An `earlier` plan lends what it has calibrated."""
        yield Progress(PREPARING)
        destination = Destination(self.paths, self._overwrite)
        with destination.claimed(self.source, self.recipe, self.resources.device) as recipe:
            yield from self._solved(recipe, destination, earlier)

    def _solved(
        self, recipe: Recipe, destination: Destination, earlier: Plan | None
    ) -> Steps[None]:
        stack = self.source if isinstance(self.source, Stack) else io.read(self.source, lazy=True)
        plan = Plan(stack, recipe, earlier)
        guessed = stack.assumed and not recipe.axes and not recipe.job.framewise
        if guessed and stack is not self.source:
            cause = f"The file does not name its axes, so they are taken as {plan.stack.axes}."
            plan.findings.append(
                Finding("axes-assumed", cause, "Set them with --axes.", settings=("axes",))
            )
        store = OnDisk(plan, destination)
        self.run = run = Run(store, self.resources)
        try:
            yield from run.steps()
        finally:
            self.resumed, self.total = store.resumed, len(run.blocks or ())
        self.summaries = {channel: plan.summary(channel) for channel in sorted(plan.calibrations)}
        self.estimates = plan.estimates()
        self.rows = None if plan.job.outputs[0].kind is Stack else len(run.result())
