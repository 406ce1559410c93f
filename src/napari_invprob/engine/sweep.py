"""One recipe over several regularizers, solvers or methods, and strengths."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from napari_invprob.compute import require_memory
from napari_invprob.engine.memory import InMemory
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.progress import PREPARING, Progress, calibrating
from napari_invprob.engine.run import Run
from napari_invprob.errors import InputError, explain
from napari_invprob.jobs.components.regularizers import Unregularized
from napari_invprob.jobs.layout import Region
from napari_invprob.jobs.outputs import RESULT, ImageOutput, Picture
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.points import Table
from napari_invprob.solvers import RichardsonLucy
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, yielding

JUDGING = "Asking the data which is best"
_FEW_FRAMES = 100_000  # Pixels.
# From its neighbour's answer, a solve at twice the tolerance scores as well as one from the data
# does at the tolerance itself. benchmarks/sweep.py checks this.
_WARM_TOL_FACTOR = 2.0


def geometric(lowest: float, highest: float, count: int) -> list[float]:
    """Strengths in equal ratios."""
    if not 0 < lowest <= highest < math.inf:
        raise InputError(
            f"Strengths must rise from above zero, not from {lowest:g} to {highest:g}."
        )
    if count == 1:
        return [math.sqrt(lowest * highest)]
    return [float(f"{s:.3g}") for s in np.geomspace(lowest, highest, count)]


@dataclass(frozen=True)
class Cell:
    """One finished or failed result. λ is that of its first channel."""

    recipe: Recipe
    error: str = ""
    lam: float = math.nan
    measures: dict[str, float] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    table: Table | None = None


@dataclass(eq=False)
class Column:
    """One recipe, at every strength."""

    label: str
    recipe: Recipe
    images: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Strength is the first axis."""
    cells: dict[int, Cell] = field(default_factory=dict)
    trace: list[tuple[float, float]] = field(default_factory=list)
    """Seconds and objective along the one cold solve, which is at the strength nearest to 1."""
    revision: int = 0
    """Rises whenever `images` changes."""

    @property
    def stops_early(self) -> bool:
        """Whether a strength divides its number of iterations, as it has no λ to multiply."""
        return "solver" not in self.recipe.ignored() and self.recipe == classical(self.recipe)


def variants(
    recipe: Recipe,
    regularizers: Sequence[Any] = (),
    solvers: Sequence[Any] = (),
    methods: Sequence[Any] = (),
) -> dict[str, Recipe]:
    """The recipe with each of the methods, or with each pair of a regularizer and a solver.
    Richardson-Lucy counts among the regularizers, and is paired with nothing."""
    recipe = recipe.replace(calibration=None)
    if "solver" in recipe.ignored():
        if regularizers or solvers:
            raise InputError("This job has no regularizers or solvers. Compare its --methods.")
        if recipe.job.methods():
            jobs: list[Any] = [recipe.job.replace(method=one) for one in methods] or [recipe.job]
            return {job.method.name: recipe.replace(job=job) for job in jobs}
    if methods:
        takers = [name for name, job in recipe.job.options.items() if job.methods()]
        raise InputError(f"--methods go with --job {' or --job '.join(takers)}.")
    if "solver" in recipe.ignored():
        return {recipe.job.name: recipe}
    recipes, others = {}, [one for one in regularizers if one != RichardsonLucy.name]
    for regularizer, solver in product(
        others if regularizers else [recipe.regularizer], solvers or [recipe.solver]
    ):
        one = recipe.replace(regularizer=regularizer, solver=solver)
        names = [str(one.regularizer)] if regularizers or not solvers else []
        recipes[" ".join(names + [one.solver.name] * bool(solvers))] = one
    if len(others) < len(regularizers):
        recipes[RichardsonLucy.name] = classical(recipe)
    return recipes


def classical(recipe: Recipe) -> Recipe:
    """The recipe with Richardson-Lucy, which stops early in place of a regularizer."""
    solver = RichardsonLucy(iterations="auto")
    noise = recipe.noise if recipe.noise.name == "poisson" else "auto"
    return recipe.replace(
        regularizer="none", solver=solver, noise=noise, constraint="auto", strength=1.0, lam=None
    )


class Sweep:
    """`columns` fill while `steps` is consumed, from the strength nearest to 1 outwards. Each
    strength starts from its neighbour. With a `visible` region, only a preview of that is solved.
    """

    def __init__(
        self,
        stack: Stack,
        recipes: Mapping[str, Recipe],
        strengths: Sequence[float] = (1.0,),
        truth: Stack | Table | None = None,
        visible: Region | None = None,
    ) -> None:
        if not strengths or not all(0 < s < math.inf for s in strengths):
            raise InputError(f"Give one or more strengths above zero, not {list(strengths)}.")
        self.plan = Plan(stack, next(iter(recipes.values())).replace(solver="auto"))
        outputs, self.truth, self._visible = self.plan.job.outputs, truth, visible
        if truth is not None and not isinstance(truth, outputs[0].kind):
            raise InputError(f"The truth {truth.name} is not of the same kind as the result.")
        self.shown = next(one for one in outputs if isinstance(one, ImageOutput | Picture))
        """The output that `images` holds."""
        self.quality = outputs[0].quality(truth is not None)
        """The measure to plot against λ, and its label."""
        self.strengths = sorted(set(strengths))
        self.centre = int(np.argmin(abs(np.log(self.strengths))))
        self.columns = [Column(label, one) for label, one in recipes.items()]
        self.favoured: tuple[Column, int] | None = None
        """What `judging` finds: a column, and the strength that is nearest to the data's own."""
        self.contrast_sample: np.ndarray | None = None
        """The latest image, to set a display's contrast by."""

    def steps(self, first: Mapping[str, int] | None = None) -> Iterator[Progress]:
        """Each cell begins with the image at `first` in the stack."""
        yield from self._prepare()
        higher, lower = range(self.centre + 1, len(self.strengths)), range(self.centre - 1, -1, -1)
        for column in self.columns:
            centre = yield from self._cell(column, self.centre, None, first)
            for indices in (higher, lower):
                earlier = centre
                for index in indices:
                    if column.stops_early:
                        yield from self._cell(column, index, None, first)
                    elif centre and isinstance(centre.plan.recipe.regularizer, Unregularized):
                        column.images[index] = column.images[self.centre]
                        column.cells[index] = column.cells[self.centre]
                        column.revision += 1
                    else:
                        earlier = (yield from self._cell(column, index, earlier, first)) or earlier

    def judging(self) -> Iterator[Progress]:
        """Find the result that the data favour, as far as the job can estimate errors. What an
        estimate cannot see is taken to grow with the distance from the mean of all results."""
        found = {}
        for column in self.columns if len(self.columns) > 1 else ():
            if (cell := column.cells.get(self.centre)) and not cell.error:
                plan = Plan(self.plan.source, cell.recipe, self.plan)
                steps = plan.error(self.plan.layout.channel_of(self.region))
                found[column] = yield from yielding(Progress(JUDGING, 1.0), steps)
        if len(judged := [column for column in found if math.isfinite(found[column][0])]) < 2:
            return
        errors, unseen = np.transpose([found[column] for column in judged])
        if len(judged) == 2 and np.ptp(errors) <= unseen.sum():  # Both are as far from the mean.
            return
        mean = sum(column.images[self.centre] for column in judged) / len(judged)
        apart = np.array([np.linalg.norm(c.images[self.centre] - mean) ** 2 for c in judged])
        errors += unseen.mean() * apart / (apart.mean() or 1)
        self.favoured = judged[int(np.argmin(errors))], self.centre

    def _prepare(self) -> Iterator[Progress]:
        """What all cells share. A fault in it is an error of the whole sweep."""
        yield Progress(PREPARING)
        layout = self.plan.layout
        self.region = layout.region
        if self._visible:
            steps = self.plan.preview(self._visible, _FEW_FRAMES)
            self.region = yield from calibrating(steps)
        if self.truth is not None:
            self.truth = self.plan.job.outputs[0].cut(self.truth, layout, self.region)
        self.blank = InMemory(self.plan, self.region, [self.shown.name])
        """It is never filled. It tells where the images lie."""
        like = self.blank.images[self.shown.name].data
        count = len(self.columns) * len(self.strengths)
        require_memory(
            (count + 3) * like.nbytes,
            f"A sweep of {count} results of shape {like.shape}",
            "Compare fewer, or crop the image.",
        )
        for column in self.columns:
            column.images = np.zeros((len(self.strengths), *like.shape), like.dtype)

    def _cell(
        self, column: Column, index: int, earlier: InMemory | None, first: Mapping[str, int] | None
    ) -> Steps[InMemory | None]:
        recipe, name = column.recipe.replace(strength=self.strengths[index]), self.shown.name
        done, total = len(self.cells()), len(self.columns) * len(self.strengths)
        try:
            if column.stops_early:
                recipe = yield from calibrating(self._counted(column.recipe, self.strengths[index]))
            plan = Plan(self.plan.source, recipe, self.plan)
            store = InMemory(plan, self.region, {RESULT, name}, earlier)
            run, shown, due = Run(store), 0, 1
            for progress in run.steps(first, _WARM_TOL_FACTOR if earlier else 1.0):
                if store.revisions[name] != shown:
                    column.images[index], shown = store.images[name].data, store.revisions[name]
                    self.contrast_sample = store.contrast_samples[name]
                    column.revision += 1
                update = run.latest if index == self.centre and not progress.done else None
                if (
                    update
                    and update.objective
                    and (update.iteration >= due or update.fraction == 1)
                ):
                    column.trace.append(update.objective())
                    due = math.ceil(1.25 * update.iteration)
                yield replace(progress, fraction=(done + progress.fraction) / total)
            result, output = run.result(), plan.job.outputs[0]
            scores = {} if self.truth is None else output.scores(result, self.truth)
            column.cells[index] = Cell(
                plan.recipe,
                lam=plan.lam(min(plan.calibrations)),
                measures=scores | store.measures(),
                metadata=dict(result.metadata),
                table=None if isinstance(result, Stack) else result,
            )
        except Exception as error:  # One failed cell must not lose the others.
            column.cells[index] = Cell(recipe, error=explain(error))
            return None
        return store

    @cached_property
    def data(self) -> Stack:
        """The part of the data that is compared."""
        return self.plan.stack.part(self.region)

    def _counted(self, recipe: Recipe, strength: float) -> Steps[Recipe]:
        """With the iterations that the first channel asks for, over the strength."""
        plan = Plan(self.plan.source, recipe, self.plan)
        chosen = None
        for channel in plan.layout.channels(self.region):  # One that is only copied has none.
            chosen = chosen or (yield from plan.calibrate(channel)).estimates.get("iterations")
        count = max(round((chosen or RichardsonLucy().limits()[0]) / strength), 1)
        return recipe.replace(solver=RichardsonLucy(iterations=count, flat_start=bool(chosen)))

    def cells(self) -> list[tuple[Column, int, Cell]]:
        """Those that have ended, each with its column and the index of its strength."""
        return [(c, i, cell) for c in self.columns for i, cell in sorted(dict(c.cells).items())]

    def result(self, column: Column, index: int) -> Any:
        """A cell's result: a `Stack` or a table."""
        cell, name = column.cells[index], f"{column.label} ×{self.strengths[index]:g}"
        if cell.table is not None:
            return cell.table.replace(name=name)
        like = self.blank.images[RESULT]
        return like.replace(data=column.images[index], name=name, metadata=cell.metadata)
