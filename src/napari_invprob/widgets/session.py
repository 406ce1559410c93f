"""The runs of the Reconstruct panel on one input. The worker sets them; the window only reads."""

import math
from collections.abc import Mapping
from enum import Enum, auto
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_invprob.engine.drafts import drafted
from napari_invprob.engine.files import OnDisk, Task
from napari_invprob.engine.memory import InMemory
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.progress import Progress, calibrating
from napari_invprob.engine.run import Run
from napari_invprob.engine.schedule import Resources
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.components.regularizers import Unregularized
from napari_invprob.jobs.layout import Region
from napari_invprob.jobs.outputs import RESULT
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.steps import Steps
from napari_invprob.widgets import layers, origins
from napari_invprob.widgets.edits import Edits
from napari_invprob.widgets.results import ResultLayers
from napari_invprob.widgets.worker import Work

LARGE = 1_200_000
"""Above this many samples, an image is only previewed until the user asks for all."""


class Ask(Enum):
    RUN = auto()
    FOLLOW = auto()
    """A quick answer to a change of λ."""
    ALL = auto()


class Session:
    """A preview has layers of its own, so it never takes the place of a whole result."""

    def __init__(
        self, viewer: ViewerModel, source: Image, job: type[Job], earlier: Session | None
    ) -> None:
        """It goes on in the layers of an `earlier` session of the same source."""
        self.viewer, self.source, self.job = viewer, source, job
        self.stack, self.mark = layers.stack_of(source), layers.mark_of(source)
        self.kept: dict[tuple[str, bool], ResultLayers] = earlier.kept if earlier else {}
        """By the suffix of the job, and by whether they are of a whole result."""
        self.run: Run | None = None
        """The latest."""
        self.whole: Run | None = None
        """The latest that is no preview."""
        self.previewing = False

    @property
    def current(self) -> bool:
        """Whether the layer still has the data and the calibration that the runs were made from."""
        return self.mark == layers.mark_of(self.source)

    def visible(self) -> dict[str, slice]:
        return layers.visible_region(self.viewer, self.source, self.stack.axes)

    def _looked_at(self, plan: Plan, visible: Region) -> dict[str, int]:
        """The middle of what is on show, in the channel that the user is working on."""
        middle = {a: (part.start + part.stop) // 2 for a, part in plan.seen(visible).items()}
        group = origins.group_of(self.source)
        return middle | ({"C": group.current} if group and "C" in middle else {})

    def layers_of(self, run: Run) -> ResultLayers:
        if (key := (self.job.suffix, run.whole)) not in self.kept:
            other = self.kept.get((self.job.suffix, not run.whole))
            edits = other.edits if other else Edits()
            self.kept[key] = ResultLayers(self.viewer, self.source, edits)
        return self.kept[key]

    def work(
        self, recipe: Recipe, ask: Ask, diagnostics: bool, costly: bool = False
    ) -> tuple[Work, bool]:
        """Also whether the work under way may first reach a picture."""
        visible, follow, framewise = self.visible(), ask is Ask.FOLLOW, self.job.framewise
        part = follow if framewise else math.prod(self.stack.shape) > LARGE and ask is not Ask.ALL
        # With no λ the number of iterations decides the result, so it must not build up.
        warm = follow and recipe.resolved().regularizer != Unregularized()
        gently, self.previewing = warm and (self.previewing or not framewise), part

        def steps() -> Steps[None]:
            earlier = self.run
            plan = Plan(self.stack, recipe, earlier.plan if earlier else None)
            if not (earlier and plan.shares(earlier.plan) and not earlier.plan.guessed):
                yield from drafted(plan, visible, [RESULT], self._begin)
            region = (yield from calibrating(plan.preview(visible))) if part else None
            start = earlier.store if warm and earlier and not earlier.plan.guessed else None
            wanted = shown(self.job, diagnostics, plan.layout.idle, costly)
            store = InMemory(plan, region, wanted, start if isinstance(start, InMemory) else None)
            yield from self._begin(Run(store)).steps(self._looked_at(plan, visible))

        return steps, gently

    def work_to_files(self, recipe: Recipe, paths: Mapping[str, Path]) -> Work:
        """Solve all into these files, which are shown once they are whole."""

        def steps() -> Steps[None]:
            task = Task(recipe, self.stack, paths, Resources(), overwrite=True)
            for progress in task.steps(self.run.plan if self.run else None):
                if task.run:
                    self._begin(task.run)
                yield progress

        return steps

    def _begin(self, run: Run) -> Run:
        self.run, self.whole = run, run if run.whole else self.whole
        return run

    def rest(self) -> None:
        """Free what only serves to follow the slider."""
        for run in filter(None, [self.whole, self.run]):
            run.latest = None if run.complete else run.latest
            if isinstance(run.store, InMemory):
                run.store.drop_states()

    def resumable(self) -> Run | None:
        """An unfinished run; or a finished one, if its solver can go on to a finer tolerance."""
        run = self.whole if self.job.framewise else self.run
        return run if run and (not run.complete or "solver" not in self.job.ignores) else None

    def resumed(self, recipe: Recipe) -> Work | None:
        run = self.resumable()
        if not run or run.plan.guessed:
            return None
        if not (self.job.framewise or run.plan.recipe == recipe.resolved()):
            return None
        if isinstance(run.store, OnDisk):
            return self.work_to_files(recipe, run.store.paths)
        first, self.previewing = self._looked_at(run.plan, self.visible()), not run.whole
        return lambda: self._begin(run).steps(first)

    def show(self, step: Progress) -> str:
        """Update the layers, and say what is going on."""
        if not (run := self.run) or not run.blocks:
            return f"{step.stage}…"
        self._show(run, final=False)
        if run.plan.guessed:
            return f"{step.stage}… The picture is a first guess."
        total = len(run.blocks)
        which = [f"{min(len(run.done) + 1, total):,} of {total:,}"] * (total > 1)
        details = which + [f"iteration {step.iteration}"] * bool(step.iteration)
        return f"{step.stage}: {', '.join(details)}." if details else f"{step.stage}…"

    def finish(self) -> None:
        """Update the layers for the last time."""
        for run in filter(None, dict.fromkeys([self.whole, self.run])):
            self._show(run, final=True)

    def _show(self, run: Run, final: bool) -> None:
        """A preview stays in view until the whole result has what the preview shows."""
        results, preview = self.layers_of(run), self.kept.get((self.job.suffix, False))
        waiting = False
        if run.whole and run is self.run and preview and preview.run and preview.layers():
            waiting = not (self.job.framewise or run.covers(preview.run.store.region))
            if waiting and not final and not results.layers():
                return
        results.show(run, self.mark, final)
        if run.whole and run is self.run and preview and results.run is run:
            for layer in preview.layers() if waiting else ():
                self.viewer.layers.move(self.viewer.layers.index(layer), len(self.viewer.layers))
            if not waiting:
                preview.remove()

    def writes_to(self, layer: Layer) -> bool:
        return self.run is not None and self.layers_of(self.run).name_of(layer) is not None


def shown(job: type[Job], diagnostics: bool, idle: Any = (), costly: bool = False) -> list[str]:
    """The names of the outputs that get a layer."""
    when = ["always"] + ["on request"] * diagnostics + ["costly"] * costly
    return [one.name for one in job.outputs if one.shown in when and one.name not in idle]
