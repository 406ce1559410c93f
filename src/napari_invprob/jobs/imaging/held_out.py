"""The choice of a regularizer and λ by measurements that are held out of the reconstruction."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_invprob.arrays import to_numpy
from napari_invprob.costs.norms import lengths
from napari_invprob.errors import Finding, findings_to, report
from napari_invprob.estimation.optimization import walk
from napari_invprob.jobs.components.regularizers import AutoRegularizer, Regularizer
from napari_invprob.jobs.imaging.channel import Channel
from napari_invprob.jobs.imaging.criterion import STEP, Criterion, Sample, Selection
from napari_invprob.jobs.imaging.models import HeldOutModel, Validation
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.jobs.sampler import Block, Sampler, is_kept, kept
from napari_invprob.operators import Gradient
from napari_invprob.solvers import AutoSolver, Iterate, MaxIterations, SmallChange
from napari_invprob.steps import Steps, last_of

_STEPS = range(-6, 5)  # From the first guess, which takes all misfit for noise.
_HOPELESS = 1.05  # Times the least error so far. A candidate that starts above it is dropped.
_WORTH_A_STEP = 1e-3  # Of the error. Below the noise's λ it levels off, and solves get slower.
_CANDIDATES = 3  # Images among which the typical one is chosen.
_TYPICAL_SIDE = 512  # Pixels, along an axis that may be cut.


class HeldOut(Criterion[HeldOutModel]):
    """Cross-validation on one typical image, which its model parts in two."""

    def typical(self, sampler: Sampler) -> Sample[HeldOutModel]:
        return _typical(sampler, self.job, criterion=self)

    def sample_of(self, block: Block) -> Sample[HeldOutModel]:
        """The typical image is not prepared twice."""
        sampler = block.sampler
        if not self.model(sampler).overlap and is_kept(_typical, sampler, self.job):
            with findings_to(lambda _: None):
                position = self.typical(sampler).position
            if position == block.position:
                return self.typical(sampler)
        return super().sample_of(block)

    @kept
    def channel(self, sampler: Sampler) -> Channel:
        _, model, data = self.typical(sampler)
        return Channel(*model.read(data, self.noise))

    def candidates(self, sampler: Sampler, regularizer: Regularizer) -> list[Regularizer]:
        if not isinstance(regularizer, AutoRegularizer):
            return [regularizer]
        names = self.model(sampler).candidates(self.channel(sampler).noise)
        return [Regularizer.choose(name) for name in names]

    def search(self, sampler: Sampler, candidates: Sequence[Regularizer]) -> Steps[Selection]:
        """Each candidate starts from the best step and image so far."""
        problem = self.problem(self.typical(sampler), self.channel(sampler), candidates[0])
        if (parts := problem.model.validation(problem.data, problem.noise)) is None:
            return Selection(candidates[0], problem.channel.first_guess(candidates[0]))
        chosen, least, step, x = Selection(candidates[0], 0.0), math.inf, 0, None
        for regularizer in candidates:
            training = yield from _Training.of(replace(problem, regularizer=regularizer), parts, x)
            if (yield from training.error_at(step)) > _HOPELESS * least:
                continue
            place, error = yield from walk(training.error_at, (step, step + 1), _enough)
            if error < least and training.is_plausible():
                chosen = Selection(regularizer, training.lam(place))
                least, step, x = error, round(place), training.best.x
        return chosen

    def error(
        self, sampler: Sampler, regularizer: Regularizer, lam: float
    ) -> Steps[tuple[float, float]]:
        problem = self.problem(self.typical(sampler), self.channel(sampler), regularizer)
        if (parts := problem.model.validation(problem.data, problem.noise)) is None:
            return math.nan, 0.0
        training = yield from _Training.of(problem, parts)
        return (yield from training.error(lam)), 0.0


@kept
def _typical(sampler: Sampler, job: object, *, criterion: HeldOut) -> Sample[HeldOutModel]:
    """The sample with the strongest data, among a few images or parts of those that may be cut."""
    model, sizes, found = criterion.model(sampler), sampler.stack.sizes, []
    places = sampler.places(model.axes)
    spare = {a: sizes[a] - _TYPICAL_SIDE for a in model.overlap if sizes[a] > _TYPICAL_SIDE}
    count = _CANDIDATES if spare else min(len(places), _CANDIDATES)
    for k in range(1, 2 * count, 2):
        position = places[k * len(places) // (2 * count)]
        starts = {axis: k * n // (2 * count) for axis, n in spare.items()}
        window = {axis: slice(i, i + _TYPICAL_SIDE) for axis, i in starts.items()}
        data = sampler.load({**position, **window}, model.axes)
        findings: list[Finding] = []
        with findings_to(findings.append):
            sample = criterion.sample(
                sampler, data, position, [starts.get(a, 0) for a in model.axes]
            )
        found.append((np.nansum(abs(sample.data), dtype=float), sample, findings))
    _, sample, findings = max(found, key=lambda one: one[0])
    for finding in findings:
        report(finding)
    return sample


class _Training:
    """One regularizer's solves on the data that are kept. Each starts from the `best`."""

    def __init__(self, problem: Problem, parts: Validation, start: np.ndarray | None) -> None:
        self.problem, self.parts = problem, parts
        self.best = Iterate(problem.start() if start is None else start)
        self.errors: dict[float, float] = {}

    @classmethod
    def of(
        cls, whole: Problem, parts: Validation, start: np.ndarray | None = None
    ) -> Steps[_Training]:
        problem = replace(whole, data=parts.data, model=parts.model)
        return cls(
            replace(problem, pilot=(yield from problem.make_pilot(parts.share))), parts, start
        )

    def lam(self, step: float) -> float:
        return self.problem.channel.first_guess(self.problem.regularizer) * STEP**step

    def error_at(self, step: int) -> Steps[float]:
        return self.error(self.lam(step))

    def error(self, lam: float) -> Steps[float]:
        """How badly the solution at this λ predicts what was held out."""
        if lam not in self.errors:
            # λ balances the gradient of the noise, which goes with the root of the measurements.
            objective = self.problem.objective(lam * self.parts.share**0.5)
            solver = AutoSolver().for_objective(objective)
            limit, tol = solver.limits()
            stop = SmallChange(self.parts.tol_factor * tol) | MaxIterations(min(limit, 400))
            last = yield from last_of(solver.iterate(objective, self.best, stop))
            self.errors[lam] = self.parts.error(to_numpy(last.x))
            if lam == min(self.errors, key=self.errors.__getitem__):
                self.best = last
        return self.errors[lam]

    def is_plausible(self) -> bool:
        """A non-convex prior makes any image flat, with about one edge for each measurement. One
        that really is flat has far fewer."""
        if not any(term.cost.concave for term in self.problem.prior.terms):
            return True
        x = to_numpy(self.best.x)
        edges = lengths(Gradient(x.shape)(x)) > 0.05 * self.problem.channel.scales.contrast
        return bool(edges.sum() < 0.5 * self.problem.measured.sum())


def _enough(best: int, errors: dict[int, float]) -> bool:
    """Whether the walk has left its range, or gains next to nothing far below the first guess."""
    level = best == min(errors) < -2 and errors[best + 1] < errors[best] * (1 + _WORTH_A_STEP)
    return level or best not in _STEPS
