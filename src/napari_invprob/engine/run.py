"""The one executor: it calibrates, solves block by block, and fills a store."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from typing import Any

from napari_invprob import devices
from napari_invprob.compute import require_memory, resident
from napari_invprob.engine import rows
from napari_invprob.engine.blocks import Blocks, Solved
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.progress import PREPARING, Progress, calibrating
from napari_invprob.engine.schedule import Resources, on_cluster, on_threads
from napari_invprob.engine.seams import Rims, Seams
from napari_invprob.engine.tiling import Tiling
from napari_invprob.errors import Finding, InputError, distinct, findings_to, report
from napari_invprob.jobs.base import CALIBRATING, SOLVING, Update
from napari_invprob.jobs.layout import Region, shape_of
from napari_invprob.jobs.outputs import RESULT, Columns, Outcome, Summary, TableOutput
from napari_invprob.points import Table
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, isolated

_SHOW_EVERY_S = 0.03


class Store(ABC):
    """Where the `wanted` outputs of a region go."""

    plan: Plan
    region: Region
    wanted: Collection[str]
    rims: Rims
    watched = 0
    """Of how many blocks it also takes the updates. Those come first, and one at a time."""
    tiling: Tiling | None = None
    """How an earlier run has cut the blocks."""

    def filling(self, run: Run) -> AbstractContextManager[object]:
        """Entered once the blocks are cut. It tells the run what is done already."""
        return nullcontext()

    def warm(self, region: Region) -> Update | None:
        """How an earlier solve left the block that covers `region`."""
        return None

    def show(self, region: Region, update: Update, solved: Solved) -> None:
        """Take an update of a block."""
        return

    @abstractmethod
    def keep(self, solved: Solved) -> None: ...

    @abstractmethod
    def columns(self) -> Columns:
        """The rows so far, in the order of their blocks."""

    @abstractmethod
    def image(self, name: str) -> Stack: ...


class Run:
    """The store fills while `steps` is consumed, and stays valid if that is broken off."""

    def __init__(self, store: Store, resources: Resources | None = None) -> None:
        self.store, self.plan, self.resources = store, store.plan, resources or Resources()
        for output in map(self.plan.job.output, store.wanted):
            if output.needs and output.name in self.plan.layout.idle:
                raise InputError(f"The output {output.name!r} needs {output.needs}.")
        self.blocks: Blocks | None = None
        self.done: set[int] = set()
        self.latest: Update | None = None
        """The last update of the block that is being watched."""
        self._found: dict[object, Finding] = {}
        self._reported: set[Finding] = set()
        self._calibrating, self._resident = False, resident()
        self._recipe_text = self.plan.recipe.anchored().to_toml()

    @property
    def whole(self) -> bool:
        """Whether it is more than a preview."""
        return self.store.region == self.plan.layout.region and not self.plan.guessed

    @property
    def complete(self) -> bool:
        solved = self.blocks is not None and len(self.done) == len(self.blocks)
        return solved and not self.plan.guessed

    def covers(self, region: Region) -> bool:
        """Whether all the blocks that meet a region are done."""
        if self.complete or not (blocks := self.blocks):
            return self.complete
        cores = (blocks[n][1] for n in range(len(blocks)) if n not in self.done)
        return not any(
            all(
                core[a].start < part.stop and part.start < core[a].stop
                for a, part in region.items()
            )
            for core in cores
        )

    def steps(self, first: Mapping[str, int] | None = None, tol: float = 1.0) -> Steps[None]:
        """Solve the unfinished blocks, beginning with those of the image at `first`.

        `tol` multiplies the solver's tolerance. If all are finished, go on with each, to a tenth
        of that.
        """
        if self.complete:
            self.done, self._found, tol = set(), {}, tol / 10
        return isolated(self._steps(first, tol))

    def _steps(self, first: Mapping[str, int] | None, tol: float) -> Steps[None]:
        plan, resources, store = self.plan, self.resources, self.store
        with devices.device(resources.device) if resources.device else nullcontext():
            yield Progress(PREPARING)
            plan.job.check_device()
            watched = 0 if plan.job.framewise or resources.scheduler else store.watched
            self.blocks = blocks = self.blocks or (yield from self._cut(early=not watched))
            with store.filling(self):
                todo = [n for n in range(len(blocks)) if n not in self.done]
                todo = blocks.nearest_first(todo, first) if first and watched else todo
                own = Update(CALIBRATING if watched else SOLVING)
                with closing(self._events(todo[:watched], todo[watched:], tol)) as events:
                    for event in events:
                        if isinstance(event, Solved):
                            self._keep(event)
                            own = Update(own.stage)
                        own = event if isinstance(event, Update) else own
                        yield self._progress(own)
                if self.whole and isinstance(plan.job.outputs[0], TableOutput):
                    with findings_to(lambda finding: self.add([finding])):
                        plan.job.review(self.table(store.columns()))
            self._report(counted=True)

    def _events(self, watched: list[int], others: list[int], tol: float) -> Steps[None]:
        """Pauses, updates, and each block as it is solved."""
        blocks, resources = self.blocks, self.resources
        assert blocks
        yield from self._watched(watched, tol)
        if not others:
            return
        self._calibrating = True
        channels = self.plan.layout.channels(self.store.region)
        yield from self.plan.calibrate_all(channels, resources.calibrations())
        self._calibrating = False
        if resources.scheduler:
            yield from on_cluster(blocks, others, resources)
            return
        crew, fewer = resources.at_once(blocks, resident() - self._resident)
        self.add(fewer)
        yield from on_threads(blocks, others, crew, resources.room(), self.store.warm, tol)

    def _keep(self, solved: Solved) -> None:
        assert self.blocks
        blends = self.blocks.tiling.blended and len(self.blocks.tiles) > 1
        seams = Seams(self.plan.layout.axes, self.blocks.spans, self.store.rims) if blends else None
        if seams:
            with findings_to(lambda finding: self.add([finding])):
                images = seams.blended(solved.number, solved.images, self.done)
            solved = solved._replace(images=images)
        self.store.keep(solved)
        self.add(solved.findings)
        self.done.add(solved.number)
        if seams:
            seams.forget(solved.number)

    def _progress(self, own: Update) -> Progress:
        self._report()
        done, staged = len(self.done), own.fraction if self._calibrating else None
        fraction = (done + own.fraction * (staged is None)) / len(self.blocks) if self.blocks else 0
        return Progress(own.stage, fraction, done, own.iteration, own.change, own.tol, staged)

    def _cut(self, early: bool) -> Steps[Blocks]:
        """The blocks. The channels are calibrated first if they are `early`, or too large."""
        plan, store, resources, layout = self.plan, self.store, self.resources, self.plan.layout
        channels, whole = layout.channels(store.region), shape_of(store.region, layout.axes)
        budget, wish = resources.budget(layout), resources.wish()
        # Whole images serve the workers that were asked for, if enough of them fit.
        images = math.prod(shape_of(store.region)) // math.prod(whole)
        crowded = resources.workers and images >= resources.workers
        large = layout.memory(whole) > (min(budget, wish) if crowded else budget)
        if not layout.divisible:
            require_memory(layout.memory(whole), "Solving one image", "Make it smaller.")
        if early or large:
            for progress in calibrating(plan.calibrate_all(channels, resources.calibrations())):
                self._report()
                yield progress
            self._report()
        tiling = store.tiling or Tiling(whole)
        if large and not store.tiling:
            overlap, insist = (
                (blend := plan.blend(channels)) or plan.overlap(channels),
                bool(resources.workers),
            )
            with findings_to(plan.findings.append):
                tiling = Tiling.within(budget, layout, whole, overlap, bool(blend), wish, insist)
        elif tiling.tile != whole and not tiling.overlap:  # Version 1 did not store the overlap.
            tiling = tiling._replace(overlap=plan.overlap(channels))
        begun = "The run began with blocks of this size. Free some memory, or give another output."
        remedy = begun if store.tiling else "Crop it, or lower --memory."
        require_memory(layout.memory(tiling.tile), "Solving one image", remedy)
        return Blocks(plan, store.region, tiling, store.wanted)

    def _watched(self, numbers: list[int], tol: float) -> Steps[None]:
        blocks = self.blocks
        assert blocks
        for number in numbers:
            region, shown, waiting = blocks[number][0], -math.inf, None
            self._calibrating = True
            for update in self.plan.calibrate(self.plan.layout.channel_of(region)):
                if isinstance(update, Update) and update.images and len(blocks) == 1:
                    self.store.show(region, update, blocks.placed(number, update))
                yield update
            self._calibrating = False
            survey = blocks.survey(number, self.resources.room())
            survey = survey and (yield from survey)
            yield Update()
            self.latest = None
            steps = blocks.solve(number, self.store.warm(region), tol, survey)
            try:
                while True:
                    if update := next(steps):
                        self.latest = waiting = update
                        if time.perf_counter() - shown > _SHOW_EVERY_S:
                            self.store.show(region, update, blocks.placed(number, update))
                            shown, waiting = (
                                time.perf_counter() if update.iteration else shown,
                                None,
                            )
                    yield update
            except StopIteration as end:
                self.store.show(region, self.latest or Update(), Solved(number, {}, None))
                waiting = None
                yield end.value
            finally:
                steps.close()
                if waiting:
                    self.store.show(region, waiting, blocks.placed(number, waiting))

    def add(self, findings: Collection[Finding]) -> None:
        """Take in those of a block. Counts add up; else a channel's first of a kind stays."""
        for one in findings:
            key = _kind(one)
            if (known := self._found.setdefault(key, one)) is not one and one.count is not None:
                gravest = one if one.severity == "warning" else known
                self._found[key] = replace(gravest, count=(known.count or 0) + one.count)

    @property
    def findings(self) -> list[Finding]:
        """Where the blocks count what a calibration has counted in a sample, theirs stand."""
        found = dict(self._found)
        early = [f for f in list(self.plan.findings) if f.count is None or _kind(f) not in found]
        return distinct([*early, *found.values()])

    def _report(self, counted: bool = False) -> None:
        """Each finding once; those that count only when they have counted all."""
        for finding in self.findings:
            if finding not in self._reported and (counted or finding.count is None):
                self._reported.add(finding)
                report(finding)

    def metadata(self) -> dict[str, Any]:
        """What is stored with each output. A preview is never complete."""
        plan = self.plan
        measured = len(plan.calibrations) == len(plan.channels) and not plan.recipe.calibration
        cards = dict(plan.source.metadata.get("fits", {}))
        if not plan.layout.aligned:  # The result is another quantity than the data.
            cards.pop("BUNIT", None)
        return {
            **({"calibration": plan.lock} if self.complete and measured and plan.lock else {}),
            **({"fits": cards} if cards else {}),
            **self.plan.layout.frame.metadata,
            "recipe": self._recipe_text,
            "estimates": self.plan.estimates(),
            "findings": [f.stored() for f in self.findings],
            "complete": self.complete and self.whole,
        }

    def result(self, name: str = RESULT) -> Any:
        """An output as it stands: a `Stack` or a table, with its name and metadata."""
        plan, output = self.plan, self.plan.job.output(name)
        made: Stack | Table
        if isinstance(output, TableOutput):
            made = self.table(self.store.columns())
        elif isinstance(output, Summary):
            table = self.result() if isinstance(plan.job.outputs[0], TableOutput) else None
            made = output.make(Outcome(plan.layout, dict(plan.calibrations), table))
        else:
            made = self.store.image(name)
        return made.replace(name=self.name(name), metadata={**made.metadata, **self.metadata()})

    def table(self, columns: Columns, anywhere: bool = False) -> Table:
        """The table of these rows. They are from the blocks that are done, or from `anywhere`."""
        layout, output = self.plan.layout, self.plan.job.outputs[0]
        assert isinstance(output, TableOutput)
        columns = rows.numbered(columns, output.coordinates(layout), layout.axes)
        columns = columns | layout.data.world_columns(columns)
        done = self.store.region
        if self.blocks and not anywhere:
            done = self.blocks.covered(len(self.done))
        return output.table(columns, layout, done)

    def name(self, output: str) -> str:
        job = self.plan.job
        title = job.output(output).title or ("{suffix}" if output == RESULT else output)
        return f"{self.plan.stack.name} {title.format(suffix=job.suffix)}" + " preview" * (
            not self.whole
        )


def _kind(finding: Finding) -> object:
    return finding.code, finding.channel if finding.count is None else finding.cause
