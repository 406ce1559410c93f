"""One reconstruction of a stack, or of a region of it."""

from __future__ import annotations

import math
import time
from collections.abc import Generator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from napari_invprob.analysis.residual import ResidualStatistics, statistics
from napari_invprob.analysis.scores import score
from napari_invprob.compute import require_memory
from napari_invprob.costs import Cost
from napari_invprob.engine.plan import Plan, Region
from napari_invprob.engine.progress import CHOOSING, PREPARING, SOLVING, Progress, each_as
from napari_invprob.errors import warn
from napari_invprob.jobs.problem import Problem
from napari_invprob.solvers import AutoSolver, Iterate, MaxIterations, SmallChange
from napari_invprob.stack import Stack

_KEEP_ALL_STATES_UP_TO = 2_500_000  # Samples. Above it, only the latest image keeps its solver.
_PUBLISH_EVERY_S = 0.03


class Run:
    """`output` fills while `steps` is consumed, and stays valid if that is broken off.

    With an `earlier` run of the same data and region, each image starts from where that left it.
    """

    def __init__(
        self,
        plan: Plan,
        region: Region | None = None,
        earlier: Run | None = None,
        diagnostics: bool = False,
    ) -> None:
        self.plan, stack = plan, plan.stack
        self.region = stack.box(region or {})
        shape = tuple(part.stop - part.start for part in self.region.values())
        size = 4 * math.prod(shape) * (3 if diagnostics else 1)
        require_memory(size, f"The result for {stack.name}", "Split the stack.")
        self.output = stack.blank(plan.recipe.job.suffix, shape)
        self.diagnostics = [
            stack.blank(n, shape) for n in ("re-blurred", "residual") if diagnostics
        ]
        """The data that the result would give, and the data less that in units of the noise."""
        self.axes = plan.model(stack.channel_of(self._in_stack({}))).axes
        self.images = self.output.images(self.axes)
        self.lams: dict[int, float] = {}
        self.residuals: dict[int, ResidualStatistics] = {}
        """Of the first image of each channel."""
        self.finished: dict[int, Iterate] = {}
        """How each finished image ended, without the arrays."""
        self.glimpse: np.ndarray | None = None
        """The latest state of the image that was solved first, to set a display's contrast by."""
        self._glimpsed: int | None = None
        self.revision = 0
        """Rises whenever `output` changes."""
        self.latest: tuple[Cost, Iterate] | None = None
        self._recipe_text = plan.recipe.anchored().to_toml()
        self._begun: set[int] = set()
        self._states: dict[int, Iterate] = {}
        if earlier and plan.shares(earlier.plan) and earlier.region == self.region:
            self.output.data[...] = earlier.output.data
            self._begun = set(earlier._begun)
            if earlier.plan.recipe.noise == plan.recipe.noise:
                self._states = dict(earlier._states)

    @property
    def complete(self) -> bool:
        return len(self.finished) == len(self.images)

    def steps(
        self, first: Mapping[str, int] | None = None, slack: float = 1.0
    ) -> Generator[Progress, None, None]:
        """Solve the unfinished images, beginning with the one at `first` in the stack.

        `slack` multiplies the solver's tolerance. If all are finished, go on with each, to a tenth
        of that.
        """
        if self.complete:
            self.finished.clear()
            slack /= 10
        order = [i for i in range(len(self.images)) if i not in self.finished]
        order.sort(key=lambda i: not self._is_at(i, first or {}))
        unmeasured = clipped = 0
        for index in order:
            yield Progress(PREPARING, self._fraction(), index)
            where = self._in_stack(self.images[index])
            channel = self.plan.stack.channel_of(where)
            window = {axis: self.region[axis] for axis in self.axes}
            needed = self.plan.memory(tuple(w.stop - w.start for w in window.values()), channel)
            require_memory(needed, "Solving one image", "Crop the image.")
            choosing = Progress(CHOOSING, self._fraction(), index)
            self.lams[channel] = yield from each_as(choosing, self.plan.lam(channel))
            problem = self.plan.problem(self.plan.stack.load(where | window, self.axes), channel)
            unmeasured, clipped = unmeasured + problem.unmeasured, clipped + problem.clipped
            x = yield from self._solve(index, problem, self.lams[channel], slack)
            self._diagnose(index, channel, problem, x)
        self._report(unmeasured, clipped)

    def _in_stack(self, where: Mapping[str, int]) -> dict[str, Any]:
        return {axis: part.start + where.get(axis, 0) for axis, part in self.region.items()}

    def _is_at(self, index: int, position: Mapping[str, int]) -> bool:
        where = self._in_stack(self.images[index])
        return all(where[axis] == position.get(axis) for axis in self.images[index])

    def _fraction(self, of_image: float = 0.0) -> float:
        return (len(self.finished) + of_image) / len(self.images)

    def _solve(
        self, index: int, problem: Problem, lam: float, slack: float
    ) -> Generator[Progress, None, np.ndarray]:
        solver = self.plan.recipe.solver
        objective = problem.objective(lam)
        if problem.model is not problem.channel.model and solver.objection(objective):
            solver = AutoSolver()  # A region has edges that the whole, periodic image has not.
        solver = solver.for_objective(objective)
        limit, tol = solver.limits()
        stop = SmallChange(slack * tol) | MaxIterations(limit)
        iterates = solver.iterate(objective, self._start(index, problem), stop)
        if self.output.data.size > _KEEP_ALL_STATES_UP_TO:
            self._states.clear()
        published, done, current = -math.inf, 0.0, None
        try:
            for current in iterates:
                self._states[index], self.latest = current, (objective, current)
                if time.perf_counter() - published > _PUBLISH_EVERY_S:
                    self._publish(index, problem.image(current.x))
                    published = time.perf_counter()
                done = max(done, current.count / limit, _nearness(current.change, slack * tol))
                fraction = self._fraction(min(done, 1.0))
                yield Progress(SOLVING, fraction, index, current.count, current.change, slack * tol)
        finally:
            if current is not None:
                self._publish(index, problem.image(current.x))
        assert current is not None
        self.finished[index] = Iterate(
            None, current.count, current.change, current.seconds, current.stop_reason
        )
        if tol and current.count >= limit and current.change > 10 * tol:
            warn(f"{solver.label} is far from converged after {limit} iterations. Allow it more.")
        return current.x

    def _publish(self, index: int, image: np.ndarray) -> None:
        self.output.store(self.images[index], self.axes, image)
        if self._glimpsed in (None, index):
            self._glimpsed, self.glimpse = index, image
        self._begun.add(index)
        self.revision += 1

    def _start(self, index: int, problem: Problem) -> Iterate | np.ndarray:
        if index in self._states:
            return self._states[index]
        begun = index in self._begun
        return problem.start(self.output.load(self.images[index], self.axes) if begun else None)

    def _diagnose(self, index: int, channel: int, problem: Problem, x: np.ndarray) -> None:
        if channel in self.residuals and not self.diagnostics:
            return
        prediction = problem.prediction(x)
        residual = problem.residual(prediction)
        for stack, image in zip(self.diagnostics, (prediction, residual), strict=False):
            stack.store(self.images[index], self.axes, np.nan_to_num(image))
        if channel not in self.residuals:
            self.residuals[channel] = statistics(residual, prediction)
            self._criticise(channel, problem)

    def _criticise(self, channel: int, problem: Problem) -> None:
        if problem.cut_off:
            warn(
                "Much of the image is negative, and the result is cut off at zero. If such values"
                " mean something, use the constraint 'none'."
            )
        # With a λ of the user's choosing, a residual with structure may be just what is wanted.
        recipe, complaint = self.plan.recipe, self.residuals[channel].complaint()
        automatic = recipe.lam is None and recipe.strength == 1 and self.lams[channel]
        if complaint and automatic and problem.channel.noisy:
            warn(complaint)

    def _report(self, unmeasured: int, clipped: int) -> None:
        if unmeasured:
            warn(f"{unmeasured} pixel(s) are NaN or infinite, and were treated as unmeasured.")
        # A measured offset leaves the far tail of the read noise below it, which does no harm.
        if clipped > (0.02 * self.output.data.size if self.plan.recipe.noise.name == "auto" else 0):
            warn(
                f"{clipped} pixel(s) are negative or below the offset, which photon counts cannot"
                " be, and were taken as zero counts. Give the read noise, or use Gaussian noise."
            )

    def result(self) -> Stack:
        """The output, with the recipe and what was estimated for each channel."""
        estimates = [
            {"channel": channel, "lam": lam, **asdict(self.plan.channel(channel).noise)}
            for channel, lam in sorted(dict(self.lams).items())
        ]
        metadata = {"recipe": self._recipe_text, "estimates": estimates, "complete": self.complete}
        return self.output.replace(metadata=metadata)

    def measures(self, truth: Stack | None) -> dict[str, float]:
        """Figures for a table that compares results. The residual is the first channel's."""
        residual = self.residuals[min(self.residuals)]
        return (asdict(score(self.output, truth)) if truth else {}) | {
            "seconds": sum(end.seconds for end in self.finished.values()),
            "iterations": sum(end.count for end in self.finished.values()),
            "residual_rms": residual.rms,
            "residual_correlation": residual.correlation,
        }

    def summary(self, channel: int) -> str:
        """What was estimated for a channel, in one line."""
        return f"λ = {self.lams[channel]:.3g}; noise: {self.plan.channel(channel).noise}"


def _nearness(change: float, tol: float) -> float:
    """How far the change has come from 0.1 towards the tolerance, on a logarithmic scale."""
    return math.log(change / 0.1) / math.log(tol / 0.1) if change and 0 < tol < 0.1 else 0.0
