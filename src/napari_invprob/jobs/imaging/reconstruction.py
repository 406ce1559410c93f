"""The calibration of an image job, and the solve of one of its blocks."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_invprob.arrays import relative_change
from napari_invprob.costs import Cost
from napari_invprob.errors import warn
from napari_invprob.estimation.clipping import unclipped
from napari_invprob.estimation.filling import filled
from napari_invprob.jobs.base import SOLVING, Calibration, Update
from napari_invprob.jobs.imaging.calibration import Calibrator
from napari_invprob.jobs.imaging.problem import Channel, Problem
from napari_invprob.jobs.imaging.regularizers import Regularizer
from napari_invprob.jobs.imaging.uncertainty import noise_map, tell_resolution
from napari_invprob.jobs.imaging.verdict import judged
from napari_invprob.jobs.outputs import RESULT
from napari_invprob.jobs.sampler import Block, Sampler
from napari_invprob.screening import Defect
from napari_invprob.solvers import AutoSolver, Iterate, MaxIterations, SmallChange
from napari_invprob.steps import Steps, yielding

if TYPE_CHECKING:
    from napari_invprob.jobs.imaging.job import ImageJob

RECOVERING = "Looking for a piecewise-flat image that fits exactly"
SPLITTING = "Solving halves of the photons, for the noise map"


@dataclass(frozen=True)
class Unchanged(Calibration):
    """The calibration of a channel that is copied."""

    lam: float = 0.0

    def summary(self, lam: float) -> str:
        return "left unchanged"

    def solve(self, block: Block, lam: float, warm: Update | None) -> Iterator[Update | None]:
        alike = [own.name for own in block.sampler.recipe.job.outputs if own.contrast == "data"]
        yield Update(images=lambda: dict.fromkeys([RESULT, *alike], np.nan_to_num(block.data)))


@dataclass(frozen=True)
class Reconstruction(Calibration):
    job: ImageJob
    """The settings, with what was learnt from the data."""
    channel: Channel
    regularizer: Regularizer | None
    """It is `None` if the channel's typical image is recovered exactly."""
    lam: float
    reach: Mapping[str, int]
    learnt: Mapping[str, Any]
    aligned: bool
    fades: bool = False
    """Whether the images differ so much in brightness that λ follows it."""
    iterations: int | None = None
    """Their number, if it was chosen from the data."""

    @classmethod
    def of(cls, calibrator: Calibrator) -> Steps[Reconstruction]:
        job, model, given = calibrator.job, calibrator.model, calibrator.recipe.job.to_dict()
        learnt = {name: value for name, value in job.to_dict().items() if value != given.get(name)}
        channel = replace(calibrator.channel(), robust=None)
        found = cls(job, channel, None, 0.0, model.overlap, learnt, model.aligned)
        if calibrator.tries_exact and (yield from _typical_exactly(calibrator)) is not None:
            return found
        regularizer, lam, _ = yield from calibrator.selection()
        return replace(
            found,
            regularizer=regularizer,
            lam=lam,
            fades=bool(calibrator.middle()),
            iterations=(yield from calibrator.iterations(regularizer, lam)),
        )

    @property
    def overlap(self) -> Mapping[str, int]:
        return self.reach

    @property
    def estimates(self) -> Mapping[str, Any]:
        regularizer = str(self.regularizer or "exact")
        chosen: dict[str, float] = {"iterations": self.iterations} if self.iterations else {}
        noise = self.channel.noise
        chosen |= {} if noise.gain else {"sigma": noise.read}
        return {**asdict(noise), "regularizer": regularizer, **chosen, **self.learnt}

    def error(self, sampler: Sampler, lam: float) -> Steps[tuple[float, float]]:
        if self.regularizer is None or not lam:
            return math.nan, 0.0
        return (yield from Calibrator(self.job, sampler).error(self.regularizer, lam))

    def summary(self, lam: float) -> str:
        noise = self.channel.noise
        if self.regularizer is None:
            return "Recovered exactly: the image is piecewise flat and the data are free of noise"
        if self.iterations:
            return f"{self.iterations} iterations; noise: {noise}"
        if self.fades:
            return f"λ = {lam:.3g} at medium brightness; noise: {noise}"
        if self.aligned:
            return f"λ = {lam:.3g}; noise: {noise}"
        kind = "Poisson" if noise.gain else "Gaussian"
        words, short = self.regularizer.label, str(self.regularizer)
        if short != self.regularizer.name:  # The short form has settings that the label lacks.
            words += f", {short}"
        return f"λ = {lam:.3g} ({words}); noise: {kind}"

    def problem(self, block: Block) -> Problem:
        """The problem of a block, with the recipe's regularizer."""
        calibrator = Calibrator(self.job, block.sampler)
        channel = replace(self.channel, robust=calibrator.recipe.noise.robust)
        if self.fades and calibrator.recipe.lam is None:
            channel = channel.at(calibrator.values(block.position))
        if calibrator.is_typical(block.position):
            sample = calibrator.typical()
        else:
            corner = [part.start for part in block.region.values()]
            sample = calibrator.sample(block.data, block.position, corner)
        if channel.clipped:
            sample = sample._replace(data=unclipped(sample.data, channel.clipped))
        problem = calibrator.problem(sample, channel)
        if block.saturated.any() and block.saturated.shape == sample.data.shape:
            problem.saturated = block.saturated
        return problem

    def solve(self, block: Block, lam: float, warm: Update | None) -> Iterator[Update | None]:
        calibrator, problem = Calibrator(self.job, block.sampler), self.problem(block)
        recipe, regularizer, started = calibrator.recipe, self.regularizer, time.perf_counter()
        views: dict[str, np.ndarray] = {}
        if set(block.wanted) - {RESULT} and (views := problem.model.views(problem.data)):
            yield Update(images=lambda: views)
        x, last = None, Update()
        if calibrator.tries_exact:
            own = calibrator.is_typical(block.position)
            x = yield from _typical_exactly(calibrator) if own else _exactly(calibrator, problem)
        if x is None:
            if regularizer is None:
                regularizer, lam, _ = yield from calibrator.selection()
                lam *= recipe.strength
            elif self.fades and (usual := self.channel.first_guess(regularizer)):
                lam *= problem.channel.first_guess(regularizer) / usual
            problem = yield from _adapted(_solvable(problem.under(regularizer), lam, block), block)
            last, x = yield from _iterated(problem, lam, block, warm, self.iterations)
        prediction = problem.prediction(x)
        residual = problem.residual(prediction)
        fit = judged(problem, block, prediction, residual, lam)
        diagnostics = {"predicted": prediction, "reblurred": prediction, "residual": residual}
        images = {n: np.nan_to_num(v) for n, v in diagnostics.items() if n in block.wanted}
        if "noise-map" in block.wanted:
            images["noise-map"] = yield from self._noise_map(problem, lam, block)
        image = _images(problem, x, block)
        yield last._replace(
            images=lambda: {**image(), **images, **views},
            measures={
                "seconds": last.measures.get("seconds", time.perf_counter() - started),
                "iterations": last.iteration,
                "residual_rms": fit.rms,
                "residual_correlation": fit.correlation,
            },
        )

    def _noise_map(self, problem: Problem, lam: float, block: Block) -> Steps[np.ndarray]:
        def solve(half: Problem) -> Steps[np.ndarray]:
            _, x = yield from _iterated(half, lam, block, None, self.iterations)
            return half.image(x)

        # One block of each channel tells the resolution: the middle of its first image.
        stack = block.sampler.stack
        first = not any(at for axis, at in block.position.items() if axis != stack.channel_axis)
        parts = zip(block.region.items(), block.core, strict=True)
        middle = all(c.start <= stack.sizes[a] // 2 - r.start < c.stop for (a, r), c in parts)
        label = stack.channel_label(block.sampler.channel) if stack.channels > 1 else ""
        teller = partial(tell_resolution, problem.model.axes, stack.pixel_size_um, label)
        steps = noise_map(problem, solve, teller if first and middle else None)
        return (yield from yielding(Update(SPLITTING, 1.0), steps))


def _images(
    problem: Problem, x: np.ndarray, block: Block | None = None
) -> Callable[[], dict[str, np.ndarray]]:
    def make() -> dict[str, np.ndarray]:
        image = problem.image(x)
        phase = block is not None and "phase" in block.wanted
        return {RESULT: image} | ({"phase": np.angle(image)} if phase else {})

    return make


def _typical_exactly(calibrator: Calibrator) -> Steps[np.ndarray | None]:
    return calibrator.sampler.once_in_steps(
        ("exact", calibrator.job, calibrator.recipe.constraint),
        lambda: _exactly(calibrator, calibrator.problem(calibrator.typical())),
    )


def _exactly(calibrator: Calibrator, problem: Problem) -> Steps[np.ndarray | None]:
    attempts, before = calibrator.exact(problem), None
    for iteration in count(1):
        try:
            x = next(attempts)
        except StopIteration as end:
            return end.value
        change, before = math.nan if before is None else relative_change(x, before), x
        yield Update(RECOVERING, 0.0, iteration, change, images=_images(problem, x))
    return None


def _solvable(problem: Problem, lam: float, block: Block) -> Problem:
    """With the defects filled in, for a solver that needs every pixel, as Wiener's does."""
    solver = block.sampler.recipe.solver
    if not (block.flags & ~np.uint8(Defect.MISSING)).any() or solver.name == "auto":
        return problem
    if not solver.objection(problem.objective(lam)):
        return problem
    return problem.with_data(filled(problem.data))


def _adapted(problem: Problem, block: Block) -> Steps[Problem]:
    """The problem with its own model, and any pilot that its regularizer needs. The latest are
    kept, for the next λ."""
    recipe, cache = block.sampler.recipe, block.sampler.cache
    where = block.position, block.region, recipe.noise, bool(problem.prior.terms)
    if (kept := cache.get("own model")) and kept[0][0] == where:
        problem = problem.with_model(kept[0][1] or problem.model)
    else:
        cache.pop("own model", None)
        model = yield from problem.own_model()
        cache["own model"] = (where, None if model is problem.model else model), []
        problem = problem.with_model(model)
    key = where, problem.regularizer.guide(), recipe.constraint
    if (kept := cache.get("pilot")) and kept[0][0] == key:
        problem.pilot = kept[0][1]
    yield from problem.adapt()
    cache["pilot"] = (key, problem.pilot), []
    return problem


def _iterated(
    problem: Problem, lam: float, block: Block, warm: Update | None, iterations: int | None
) -> Steps[tuple[Update, np.ndarray]]:
    recipe, objective = block.sampler.recipe, problem.objective(lam)
    solver, sizes = recipe.solver, block.sampler.stack.sizes
    part = any(own.stop - own.start < sizes[axis] for axis, own in block.region.items())
    if part and solver.objection(objective):
        solver = AutoSolver()  # A region has edges that the whole, periodic image has not.
    solver = solver.for_objective(objective)
    if solver.stops_by_data and iterations:
        solver, warm = solver.replace(iterations=iterations, flat_start=True), None
    limit, tol = solver.limits()
    start: Iterate | np.ndarray
    kind = recipe.noise, problem.model.unknown_shape
    if warm and warm.state and warm.state[0] == kind:
        start = warm.state[1]
    elif warm and warm.images:
        start = problem.start(warm.images()[RESULT])
    else:
        start = solver.cold_start(problem.start())
    done, goal = 0.0, block.tol_factor * tol
    for current in solver.iterate(objective, start, SmallChange(goal) | MaxIterations(limit)):
        done = min(max(done, current.count / limit, _nearness(current.change, goal)), 1.0)
        update = Update(
            SOLVING,
            done,
            current.count,
            current.change,
            goal,
            _images(problem, current.x, block),
            state=(kind, current),
            objective=_traced(objective, current),
            measures={"seconds": current.seconds},
        )
        yield update
    if tol and current.count >= limit and current.change > 10 * tol:
        warn(
            f"{solver.label} is far from converged after {limit} iterations.",
            "Raise --iterations.",
            code="not-converged",
            settings=("solver.iterations",),
        )
    return update, current.x


def _traced(objective: Cost, iterate: Iterate) -> Callable[[], tuple[float, float]]:
    return lambda: (iterate.seconds, objective(iterate.x))


def _nearness(change: float, tol: float) -> float:
    """How far the change has come from 0.1 towards the tolerance, on a logarithmic scale."""
    return math.log(change / 0.1) / math.log(tol / 0.1) if change and 0 < tol < 0.1 else 0.0
