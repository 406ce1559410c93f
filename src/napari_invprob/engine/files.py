"""One recipe on one stack, written to disk as it goes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari_invprob import io
from napari_invprob.engine import rows
from napari_invprob.engine.blocks import Solved
from napari_invprob.engine.checkpoint import Checkpoint, StoredRims
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.progress import PREPARING, Progress
from napari_invprob.engine.run import Run, Store
from napari_invprob.engine.schedule import Resources
from napari_invprob.errors import Finding, InputError
from napari_invprob.io.sink import Sink
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.outputs import RESULT, Columns, ImageOutput, Picture
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.points import Sources
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps


def with_implied(job: Job, paths: Mapping[str, Path]) -> dict[str, Path]:
    """The paths, and one beside the result for each table that the job's settings imply."""
    result, stem = paths[RESULT], io.stem(paths[RESULT])
    missing = [name for name in job.implied if name not in paths]
    return {**paths, **{name: result.with_name(f"{stem}_{name}.csv") for name in missing}}


def check_outputs(job: Job, paths: Mapping[str, Path], overwrite: bool) -> None:
    """Raise now what writing would raise later."""
    seen = set()
    for name, path in paths.items():
        if (kind := job.output(name).kind) is Stack:
            io.check_image_output(path, overwrite)
        else:
            io.check_table_output(path, overwrite, sources=kind is Sources)
        if path.resolve() in seen:
            raise InputError(f"Two results would be written to {path}. Give them different names.")
        seen.add(path.resolve())


class OnDisk(Store):
    """Images go into their files block by block, and rows into the checkpoint. A file takes its
    name only when the run is complete."""

    def __init__(self, plan: Plan, paths: Mapping[str, Path], checkpoint: Checkpoint) -> None:
        self.plan, self.region, self.wanted = plan, plan.layout.region, tuple(paths)
        self.paths, self.checkpoint, self.tiling = paths, checkpoint, checkpoint.recall(plan)
        self.rims = StoredRims(checkpoint.folder)
        self.resumed = 0
        """How many blocks an earlier run has solved."""
        self._waiting: dict[int, list[Solved]] = {}
        self._columns: Columns = {}

    @contextmanager
    def filling(self, run: Run) -> Iterator[None]:
        assert run.blocks
        self._run, self._total = run, len(run.blocks)
        self._group = self.plan.layout.group if len(run.blocks.tiles) == 1 else 1
        metadata, checkpoint = run.metadata() | {"complete": True}, self.checkpoint
        self._sinks = {
            name: Sink(path, output.like(self.plan.layout).replace(metadata=metadata))
            for name, path in self.paths.items()
            if isinstance(output := self.plan.job.output(name), ImageOutput)
        }
        try:
            with checkpoint.held():
                try:
                    self._begin(run)
                    yield
                    self._publish(run)
                    checkpoint.discard()
                finally:
                    if not checkpoint.done():
                        checkpoint.discard()
                        for sink in self._sinks.values():
                            sink.discard()
        except OSError as error:
            kept = " What was finished is kept: run the same command again to go on."
            raise InputError(
                f"Cannot write {self.paths[RESULT]}: {error.strerror or error}."
                + (kept if checkpoint.state else "")
            ) from error

    def _begin(self, run: Run) -> None:
        assert run.blocks
        intact = all(sink.exists for sink in self._sinks.values())
        entries = self.checkpoint.begin(self.plan, run.blocks.tiling, intact)
        for entry in entries:
            run.done.update(self._numbers(entry))
            run.add(self.checkpoint.findings(entry))
        self.resumed = len(run.done)
        for sink in () if entries else self._sinks.values():
            sink.create()

    def _numbers(self, entry: int) -> range:
        return range(entry * self._group, min((entry + 1) * self._group, self._total))

    def keep(self, solved: Solved) -> None:
        for name, (region, values) in solved.images.items():
            self._sinks[name].store(region, values)
        entry = solved.number // self._group
        (group := self._waiting.setdefault(entry, [])).append(solved._replace(images={}))
        if len(group) == len(self._numbers(entry)):
            group = sorted(self._waiting.pop(entry), key=lambda one: one.number)
            columns = rows.joined(one.columns for one in group if one.columns)
            self.checkpoint.record(entry, columns, [f for one in group for f in one.findings])

    def _publish(self, run: Run) -> None:
        """The result comes last, so that it stands for all."""
        for name in sorted(self.paths, key=RESULT.__eq__):
            if name in self._sinks:
                self._sinks[name].publish(run.metadata())
            else:
                io.write(self.paths[name], run.result(name), overwrite=True)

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
        self, recipe: Recipe, source: Path | Stack, paths: Mapping[str, Path], resources: Resources
    ) -> None:
        self.recipe, self.source = recipe.anchored(), source
        self.paths, self.resources = paths, resources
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
        stack = self.source if isinstance(self.source, Stack) else io.read(self.source, lazy=True)
        checkpoint = Checkpoint(self.paths[RESULT])
        recipe = checkpoint.identify(self.source, self.recipe, self.paths, self.resources.device)
        plan = Plan(stack, recipe, earlier)
        guessed = stack.assumed and not recipe.axes and not recipe.job.framewise
        if guessed and stack is not self.source:
            cause = f"The file does not name its axes, so they are taken as {plan.stack.axes}."
            plan.findings.append(
                Finding("axes-assumed", cause, "Set them with --axes.", settings=("axes",))
            )
        store = OnDisk(plan, self.paths, checkpoint)
        self.run = run = Run(store, self.resources)
        try:
            yield from run.steps()
        finally:
            self.resumed, self.total = store.resumed, len(run.blocks or ())
        self.summaries = {channel: plan.summary(channel) for channel in sorted(plan.calibrations)}
        self.estimates = plan.estimates()
        self.rows = None if plan.job.outputs[0].kind is Stack else len(run.result())
