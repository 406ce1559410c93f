"""The calibration of an image job, and the solve of one of its blocks."""

import math
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from napari_invprob.arrays import Shape, relative_change
from napari_invprob.costs import Cost
from napari_invprob.devices import device
from napari_invprob.errors import warn
from napari_invprob.estimation.clipping import unclipped
from napari_invprob.estimation.filling import filled
from napari_invprob.estimation.noise import is_only_noise, without_strays
from napari_invprob.jobs.base import SOLVING, Calibration, Update, noise_apart
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.components.regularizers import AutoRegularizer, Regularizer, Unregularized
from napari_invprob.jobs.imaging.across_time import BORROWING, lam_factor, with_neighbours
from napari_invprob.jobs.imaging.channel import Channel
from napari_invprob.jobs.imaging.criterion import Criterion
from napari_invprob.jobs.imaging.held_out import HeldOut
from napari_invprob.jobs.imaging.models import ForwardModel, ModelledJob, SureModel
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.jobs.imaging.sure import Sure
from napari_invprob.jobs.imaging.verdict import judged, noise_map, tell_resolution
from napari_invprob.jobs.layout import shape_of
from napari_invprob.jobs.outputs import RESULT
from napari_invprob.jobs.sampler import Block, Sampler, Tiled, latest_steps
from napari_invprob.learned.stages import Estimate
from napari_invprob.screening import Defect
from napari_invprob.solvers import AutoSolver, Iterate, MaxIterations, SmallChange
from napari_invprob.steps import Steps, yielding

RECOVERING = "Looking for a piecewise-flat image that fits exactly"
SPLITTING = "Solving halves of the photons, for the noise map"
SURVEYING = "Solving the far light"
_GLANCED = 2  # Tiles from which a draft has its noise.
_MOST_LENIENT = 4.0  # Times the tolerance, for a tile with little contrast.
_PREDICTED = ("predicted", "reblurred")  # The names under which jobs give H x.


def criterion_for(job: ModelledJob, sampler: Sampler, recipe: Components) -> Criterion:
    """The criterion that the job's model calls for."""
    kind = Sure if isinstance(job.model_for(sampler), SureModel) else HeldOut
    return kind(job, recipe.noise, recipe.constraint)


@dataclass(frozen=True)
class Unchanged(Calibration):
    """The calibration of a channel that is copied."""

    lam: float = 0.0

    def summary(self, lam: float) -> str:
        return "left unchanged"

    def solve(self, block: Block, lam: float, warm: Update | None) -> Iterator[Update | None]:
        yield Update(images=lambda: dict.fromkeys([RESULT, *_PREDICTED], np.nan_to_num(block.data)))


@dataclass(frozen=True)
class Reconstruction(Calibration):
    job: ModelledJob
    """The settings, with what was learnt from the data."""
    channel: Channel
    regularizer: Regularizer | None
    """The regularizer that was chosen, or `None` if the typical image is recovered exactly."""
    lam: float
    reach: Mapping[str, int]
    learnt: Mapping[str, Any]
    aligned: bool
    fades: bool = False
    """Whether the images differ so much in brightness that λ follows it."""
    iterations: int | None = None
    """The number of iterations, if it was chosen from the data."""
    rim: Mapping[str, int] = field(default_factory=dict)
    guessed: bool = False
    """Whether it is a draft, whose results are not judged."""

    @classmethod
    def guess(cls, job: ModelledJob, sampler: Sampler, recipe: Components) -> Reconstruction:
        """From a glance at data that are an image, without any search."""
        model = job.model_for(sampler)
        assert isinstance(model, SureModel)
        tiles = [without_strays(tile) for tile in sampler.tiles(model.axes, most=_GLANCED)]
        channel = replace(Channel.measure(model, recipe.noise, tiles), empty=False)
        lam = channel.first_guess(recipe.regularizer)
        return cls(job, channel, recipe.regularizer, lam, model.overlap, {}, True, guessed=True)

    @classmethod
    def of(
        cls, given: ModelledJob, job: ModelledJob, sampler: Sampler, recipe: Components
    ) -> Steps[Reconstruction]:
        """`job` is the `given` one, with what it has learnt from the sampler's channel."""
        criterion, before = criterion_for(job, sampler, recipe), given.to_dict()
        learnt = {name: value for name, value in job.to_dict().items() if value != before.get(name)}
        model, channel = job.model_for(sampler), criterion.channel(sampler)
        found = cls(job, channel, None, 0.0, model.overlap, learnt, model.aligned)
        if isinstance(criterion, HeldOut) and _tries_exact(model, recipe):
            typical = criterion.typical(sampler)
            problem = criterion.problem(typical, channel, recipe.regularizer)
            where = criterion, *typical.position.values()
            if (yield from _exactly(sampler, where, problem=problem)) is not None:
                return found
        chosen, iterations = (yield from criterion.selection(sampler, recipe)), None
        if getattr(recipe.solver, "iterations", None) == "auto":
            iterations = yield from criterion.iterations(sampler, recipe, chosen)
        rim, fades = model.rim(_surveys(chosen.regularizer)), criterion.fades(sampler)
        return replace(found, **chosen._asdict(), fades=fades, iterations=iterations, rim=rim)

    @property
    def overlap(self) -> Mapping[str, int]:
        return self.reach

    @property
    def blend(self) -> Mapping[str, int]:
        return self.rim

    def survey(self, image: Tiled) -> Steps[tuple[Any, Shape]] | None:
        """The model's survey, and the corner of the region that it is of."""
        if not _surveys(self.regularizer or image.recipe.regularizer):
            return None
        criterion = criterion_for(self.job, image.sampler, image.recipe)
        corner = tuple(part.start for part in image.region.values())

        def read(window: tuple[slice, ...]) -> tuple[np.ndarray, np.ndarray]:
            problem = replace(self, fades=False)._problem(criterion, image.part(window))
            return problem.signal, problem.exact

        model = criterion.model(image.sampler).for_region(shape_of(image.region), corner)
        if (steps := model.survey(read, image.memory)) is None:
            return None
        key = criterion, str(image.position), str(image.region), image.memory
        return _survey(image.sampler, key, steps=steps, corner=corner)

    @property
    def estimates(self) -> Mapping[str, Any]:
        regularizer = str(self.regularizer or "exact")
        chosen: dict[str, float] = {"iterations": self.iterations} if self.iterations else {}
        noise = self.channel.noise
        chosen |= {} if noise.gain else {"sigma": noise.read}
        return {**noise.estimates, "regularizer": regularizer, **chosen, **self.learnt}

    def error(self, sampler: Sampler, recipe: Components, lam: float) -> Steps[tuple[float, float]]:
        if self.regularizer is None or not lam:
            return math.nan, 0.0
        criterion = criterion_for(self.job, sampler, recipe)
        return (yield from criterion.error(sampler, self.regularizer, lam))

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

    def lock(self) -> dict[str, Any]:
        names = "channel", "regularizer", "lam", "fades", "iterations"
        settings = {name: getattr(self.job, name) for name in self.job.lockable}
        return {name: getattr(self, name) for name in names} | {"settings": settings}

    def locked(self, lock: Mapping[str, Any]) -> Reconstruction:
        fields = dict(lock)
        job = self.job.replace(**fields.pop("settings"))
        learnt = {name: value for name, value in job.to_dict().items() if name in job.lockable}
        return replace(self, job=job, learnt={**self.learnt, **learnt}, **fields)

    def differences(self, locked: Reconstruction, sampler: Sampler) -> Iterator[str]:
        yield from self.job.differences(locked.job, sampler)
        if self.aligned:
            yield from noise_apart(self.channel.noise, locked.channel.noise, sampler)

    def _problem(self, criterion: Criterion, block: Block) -> Problem:
        """The problem of a block, with the recipe's regularizer."""
        channel, sample = self.channel, criterion.sample_of(block)
        if self.fades and block.recipe.lam is None:
            channel = channel.at(criterion.values(block.sampler, block.position))
        if channel.clipped:
            sample = sample._replace(data=unclipped(sample.data, channel.clipped))
        problem = criterion.problem(sample, channel, block.recipe.regularizer)
        if response := block.sampler.response:
            problem = problem.through(response, (block.region["Y"], block.region["X"]))
        censored = block.saturated.any() and block.saturated.shape == sample.data.shape
        return replace(problem, saturated=block.saturated) if censored else problem

    def solve(self, block: Block, lam: float, warm: Update | None) -> Iterator[Update | None]:
        sampler, recipe, regularizer = block.sampler, block.recipe, self.regularizer
        criterion = criterion_for(self.job, sampler, recipe)
        problem, started = self._problem(criterion, block), time.perf_counter()
        views: dict[str, np.ndarray] = {}
        if set(block.wanted) - {RESULT} and (views := problem.model.views(problem.data)):
            yield Update(images=lambda: views)
        x, last = None, Update()
        if _tries_exact(problem.model, recipe):
            x = yield from _exactly(sampler, (criterion, *block.position.values()), problem=problem)
        if self.channel.empty and lam and recipe.lam is None:
            x = _flat(problem)
        if block.tiled and x is None:
            x = _of_an_empty_tile(problem, block, lam)
            block = block._replace(tol_factor=block.tol_factor * _leniency(problem))
        if x is None:
            if regularizer is None:  # The typical image was exact, and this one is not.
                regularizer, lam = yield from criterion.selection(sampler, recipe)
                lam *= recipe.strength
            elif self.fades and (usual := self.channel.first_guess(regularizer)):
                lam *= problem.channel.first_guess(regularizer) / usual
            if self.job.borrows_light:
                problem = yield from yielding(Update(BORROWING), with_neighbours(problem, block))
                if recipe.lam is None and not regularizer.trained:
                    lam *= lam_factor(problem)
            problem = _solvable(replace(problem, regularizer=regularizer), lam, block)
            problem = yield from _adapted(problem, block, self.guessed and self.job)
            last, x = yield from _iterated(problem, lam, block, warm, self.iterations)
        if self.guessed:
            yield last._replace(images=_images(problem, x, block))
            return
        prediction = problem.prediction(x)
        factor = problem.lost_light(prediction) if lam and last.iteration else None
        if factor is not None:
            prediction = factor * (prediction - problem.offset) + problem.offset

        def solve(other: float) -> Steps[np.ndarray]:
            return (yield from _iterated(problem, other, block, last, None))[1]

        judging = judged(problem, block, criterion, prediction, self.lam, solve)
        fit = yield from yielding(None, judging)
        diagnostics = dict.fromkeys(_PREDICTED, prediction)
        if "residual" in block.wanted:
            diagnostics["residual"] = problem.residual(prediction)
        images = {n: np.nan_to_num(v) for n, v in diagnostics.items() if n in block.wanted}
        if "prior" in block.wanted:
            images["prior"] = _resting_on_prior(problem, last)
        if "noise-map" in block.wanted:
            images["noise-map"] = yield from self._noise_map(problem, lam, block)
        image = _images(problem, x, block, factor)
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
    problem: Problem, x: np.ndarray, block: Block | None = None, factor: np.ndarray | None = None
) -> Callable[[], dict[str, np.ndarray]]:
    def make() -> dict[str, np.ndarray]:
        image = problem.image(x, factor)
        phase = block is not None and "phase" in block.wanted
        return {RESULT: image} | ({"phase": np.angle(image)} if phase else {})

    return make


def _resting_on_prior(problem: Problem, last: Update) -> np.ndarray:
    """Zero if the network has not run, as on an image of noise alone."""
    estimate = last.state[1].state if last.state else None
    if not isinstance(estimate, Estimate):
        return np.zeros(problem.data.shape, np.float32)
    return problem.restoration.resting_on_prior(estimate)


def _flat(problem: Problem) -> np.ndarray | None:
    """The mean of data that hold nothing else. Each block is asked, as few were calibrated on."""
    if not is_only_noise(problem.data, problem.noise):
        return None
    warn(
        "No signal was found: the image is only noise, so the result is its mean.",
        "Check that this is the right channel. To deconvolve it all the same, give --lam.",
        code="no-signal",
        settings=("lam",),
    )
    level = np.nanmean(problem.data, dtype=float) - problem.offset
    return problem.moved(np.full(problem.model.unknown_shape, level, np.float32))


def _of_an_empty_tile(problem: Problem, block: Block, lam: float) -> np.ndarray | None:
    """The flat unknown of a tile in which nothing was measured, or nothing but noise. Far light is
    no signal of the tile's own, but a level that has to be taken away."""
    level = None
    if problem.unmeasured == problem.data.size:
        level = 0.0
    elif lam and block.survey is None and block.recipe.lam is None and problem.channel.automatic:
        variance = problem.noise.variance(mean := np.nanmean(problem.data, dtype=float))
        if np.nanvar(problem.data) < 2 * variance and is_only_noise(problem.data, problem.noise):
            level = float(mean - problem.offset)
    if level is None or not problem.model.aligned:
        return None
    return problem.bounds.prox(problem.moved(np.full(problem.model.unknown_shape, level, "f4")), 1)


def _surveys(regularizer: Regularizer) -> bool:
    """Whether tiles are solved with the model that suits their data, as in `Problem.own_model`."""
    return regularizer != Unregularized() and not regularizer.trained


def _leniency(problem: Problem) -> float:
    """The factor on a tile's tolerance. Its change counts against its own contrast, so a dim one
    would go on long after a solve of the whole image had ended."""
    if not problem.model.aligned or problem.unmeasured == problem.data.size:
        return 1.0
    own = float(np.std(problem.signal[..., ::3, ::3], dtype=float))
    return min(max(problem.channel.scales.contrast / (own or math.inf), 1), _MOST_LENIENT)


def _tries_exact(model: ForwardModel, recipe: Components) -> bool:
    """Whether the recipe leaves the method open, for a model that may know an exact one."""
    automatic = isinstance(recipe.regularizer, AutoRegularizer) and recipe.lam is None
    return model.proves and automatic and not recipe.noise.robust


@latest_steps
def _exactly(sampler: Sampler, key: Hashable, *, problem: Problem) -> Steps[np.ndarray | None]:
    """An unknown that the data prove to be right, if one is found. Its attempts are shown."""
    with device("cpu"):
        problem = replace(problem)
    attempts, before = problem.model.exact(problem.data, problem.fit, problem.bounds), None
    for iteration in count(1):
        try:
            x = next(attempts)
        except StopIteration as end:
            return end.value
        change, before = math.nan if before is None else relative_change(x, before), x
        yield Update(RECOVERING, 0.0, iteration, change, images=_images(problem, x))
    return None


def _solvable(problem: Problem, lam: float, block: Block) -> Problem:
    """The problem with its defects filled in, and all pixels weighing alike, if the solver needs
    that, as Wiener's does."""
    solver = block.recipe.solver
    if problem.precision is not None and solver.objection(problem.objective(lam)):
        problem = replace(problem, precision=None)
    if not (block.flags & ~np.uint8(Defect.MISSING)).any() or solver.name == "auto":
        return problem
    if not solver.objection(problem.objective(lam)):
        return problem
    return problem.with_data(filled(problem.data))


def _adapted(problem: Problem, block: Block, draft: Hashable) -> Steps[Problem]:
    """The problem with its own model, and any pilot that its regularizer needs. The latest are
    kept, for the next λ, but those of a `draft` serve nothing else."""
    if problem.regularizer.trained:
        return problem
    recipe, sampler = block.recipe, block.sampler
    place = *block.position.items(), *block.region.items()
    where = place, recipe.noise, problem.precision is None, bool(problem.prior.terms), draft
    if block.survey is None:
        model = yield from _own_model(sampler, where, problem=problem)
    else:
        survey, origin = block.survey
        corner = tuple(
            part.start - i for part, i in zip(block.region.values(), origin, strict=True)
        )
        model = problem.model.surveyed(survey, corner)
    problem = problem.changed(model=model)
    key = where, problem.regularizer.guide(), recipe.constraint
    return problem.changed(pilot=(yield from _pilot(sampler, key, problem=problem)))


@latest_steps
def _survey(
    sampler: Sampler, key: Hashable, *, steps: Steps[Any], corner: Shape
) -> Steps[tuple[Any, Shape]]:
    return (yield from yielding(Update(SURVEYING), steps)), corner


@latest_steps
def _own_model(sampler: Sampler, key: Hashable, *, problem: Problem) -> Steps[ForwardModel]:
    return problem.own_model()


@latest_steps
def _pilot(sampler: Sampler, key: Hashable, *, problem: Problem) -> Steps[np.ndarray | None]:
    return problem.make_pilot()


def _iterated(
    problem: Problem, lam: float, block: Block, warm: Update | None, iterations: int | None
) -> Steps[tuple[Update, np.ndarray]]:
    recipe, objective = block.recipe, problem.objective(lam)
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
