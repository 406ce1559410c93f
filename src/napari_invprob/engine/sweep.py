"""One recipe over several regularizers, solvers and strengths."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from napari_invprob.analysis.residual import ResidualStatistics
from napari_invprob.analysis.scores import Scores, check_truth, score
from napari_invprob.compute import require_memory
from napari_invprob.engine.plan import Plan, Region
from napari_invprob.engine.run import Progress, Run
from napari_invprob.errors import InputError, explain
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.regularizers import Unregularized
from napari_invprob.stack import Stack

# From its neighbour's answer, a solve at twice the tolerance scores as well as one from the data
# does at the tolerance itself. benchmarks/sweep.py checks this.
_WARM_SLACK = 2.0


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
    """One finished or failed reconstruction. λ and the residual are those of its first channel."""

    recipe: Recipe
    error: str = ""
    lam: float = math.nan
    iterations: int = 0
    seconds: float = math.nan
    residual: ResidualStatistics | None = None
    scores: Scores | None = None
    metadata: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class Column:
    """One regularizer and solver, at every strength."""

    label: str
    recipe: Recipe
    images: np.ndarray
    """Strength is the first axis."""
    cells: dict[int, Cell] = field(default_factory=dict)
    trace: list[tuple[float, float]] = field(default_factory=list)
    """Seconds and objective along the one cold solve, which is at the strength nearest to 1."""
    revision: int = 0
    """Rises whenever `images` changes."""


class Sweep:
    """`columns` fill while `steps` is consumed. Each strength starts from its neighbour.

    With a `visible` region, only a preview of that is solved.
    """

    def __init__(
        self,
        stack: Stack,
        recipe: Recipe,
        regularizers: Sequence[Any] = (),
        solvers: Sequence[Any] = (),
        strengths: Sequence[float] = (1.0,),
        truth: Stack | None = None,
        visible: Region | None = None,
    ) -> None:
        if not strengths or not all(0 < s < math.inf for s in strengths):
            raise InputError(f"Give one or more strengths above zero, not {list(strengths)}.")
        self.strengths = sorted(set(strengths))
        self.centre = int(np.argmin(abs(np.log(self.strengths))))
        self.plan = Plan(stack, recipe.replace(solver="auto"))
        self.region = self.plan.preview_region(visible) if visible else self.plan.stack.box({})
        shape = tuple(part.stop - part.start for part in self.region.values())
        if truth is not None:
            check_truth(truth, stack.shape)
        self.truth = truth
        self.glimpse: np.ndarray | None = None
        """That of the latest run."""
        self._first: Mapping[str, int] = {}
        recipes = {}
        for regularizer, solver in product(
            regularizers or [recipe.regularizer], solvers or [recipe.solver]
        ):
            one = recipe.replace(regularizer=regularizer, solver=solver)
            names = [str(one.regularizer)] if regularizers or not solvers else []
            recipes[" ".join(names + [one.solver.name] * bool(solvers))] = one
        count = len(recipes) * len(self.strengths)
        require_memory(
            4.0 * (count + 3) * math.prod(shape),
            f"A sweep of {count} results of shape {shape}",
            "Compare fewer, or crop the image.",
        )
        self.columns = [
            Column(label, one, np.zeros((len(self.strengths), *shape), np.float32))
            for label, one in recipes.items()
        ]

    def steps(self, first: Mapping[str, int] | None = None) -> Iterator[Progress]:
        """Each cell begins with the image at `first` in the stack."""
        self._first = first or {}
        for channel in range(self.plan.stack.channels):
            self.plan.model(channel)  # A fault here is the same for all cells, so it is an error.
        if self.truth is not None:
            self.truth = self.truth.replace(data=np.asarray(self.truth.data[*self.region.values()]))
        higher, lower = range(self.centre + 1, len(self.strengths)), range(self.centre - 1, -1, -1)
        for column in self.columns:
            centre = yield from self._cell(column, self.centre, None)
            for indices in (higher, lower):
                earlier = centre
                for index in indices:
                    if centre and isinstance(centre.plan.recipe.regularizer, Unregularized):
                        column.images[index] = column.images[self.centre]
                        column.cells[index] = column.cells[self.centre]
                        column.revision += 1
                    else:
                        earlier = (yield from self._cell(column, index, earlier)) or earlier

    def _cell(
        self, column: Column, index: int, earlier: Run | None
    ) -> Generator[Progress, None, Run | None]:
        recipe = column.recipe.replace(strength=self.strengths[index])
        done, total = (
            sum(len(c.cells) for c in self.columns),
            len(self.columns) * len(self.strengths),
        )
        try:
            run, shown, next_traced = (
                Run(Plan(self.plan.source, recipe, self.plan), self.region, earlier),
                0,
                1,
            )
            for progress in run.steps(self._first, slack=_WARM_SLACK if earlier else 1.0):
                if run.revision != shown:
                    column.images[index], shown = run.output.data, run.revision
                    self.glimpse = run.glimpse
                    column.revision += 1
                if (
                    index == self.centre
                    and progress.image == 0
                    and progress.iteration
                    and run.latest
                ):
                    objective, iterate = run.latest
                    if iterate.count >= next_traced or iterate.stop_reason:
                        column.trace.append((iterate.seconds, objective(iterate.x)))
                        next_traced = math.ceil(1.25 * iterate.count)
                yield replace(progress, fraction=(done + progress.fraction) / total)
            column.images[index] = run.output.data
            column.revision += 1
            column.cells[index] = self._summary(run)
        except Exception as error:  # One failed cell must not lose the others.
            column.cells[index] = Cell(recipe, error=explain(error))
            return None
        return run

    def _summary(self, run: Run) -> Cell:
        channel = min(run.lams)
        return Cell(
            run.plan.recipe,
            lam=run.lams[channel],
            iterations=sum(end.count for end in run.finished.values()),
            seconds=sum(end.seconds for end in run.finished.values()),
            residual=run.residuals[channel],
            scores=None if self.truth is None else score(run.output, self.truth),
            metadata=dict(run.result().metadata),
        )

    def cells(self) -> list[tuple[Column, int, Cell]]:
        """Those that have ended, each with its column and the index of its strength."""
        return [(c, i, cell) for c in self.columns for i, cell in sorted(dict(c.cells).items())]

    def result(self, column: Column, index: int) -> Stack:
        name = f"{column.label} ×{self.strengths[index]:g}"
        metadata = column.cells[index].metadata
        return self.plan.stack.replace(data=column.images[index], name=name, metadata=metadata)
