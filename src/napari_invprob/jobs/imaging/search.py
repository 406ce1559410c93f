"""The search for λ: it minimises estimates of the error that need no truth.

The error is ‖W(H x̂ − H x)‖², where W undoes the forward model as far as that is stable. Estimating
it takes the misfit and the degrees of freedom of x̂, which a second solve on slightly perturbed data
reveals (Ramani, Blu and Unser, "Monte-Carlo SURE").

Stein's estimate (SURE) is the more exact if the model is right. If the noise is correlated or the
PSF is off, it takes the misfit for detail and asks for far too small a λ. Generalised
cross-validation (GCV) takes it for noise. So the search keeps the larger of their two answers.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np

from napari_invprob.arrays import inner, to_numpy
from napari_invprob.errors import warn
from napari_invprob.jobs.imaging.models import SureModel
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.operators import Operator
from napari_invprob.solvers import AutoSolver, Iterate, MaxIterations, SmallChange, Solver
from napari_invprob.steps import Steps

_PERTURBATION = 0.2  # Of the noise. A smaller one would drown in the error of the solver.
_STEP = 2.5
_LOWEST_STEP, _HIGHEST_STEP = -2, 4  # From the first guess. The answer may lie one step beyond.
_FEWEST_SAMPLES = 400
_TOL_FACTOR = 4  # The risk settles sooner than the image does.
_LOOSE, _FEWEST_ITERATIONS = 2e-3, 14
_EARLY = 1.5  # On λ. Under a loose tolerance the search's solves stop while that still damps noise.
_CAUTION = 2.0
_MOST_STEPS, _USUAL_STEPS = 400, 20  # Of Richardson-Lucy.


class Terms(NamedTuple):
    """Sums over the pixels, after the filter W."""

    misfit: float
    fitted: float
    """How much of the noise the estimate follows."""
    noise: float

    @property
    def sure(self) -> float:
        return self.misfit + 2 * self.fitted

    @property
    def gcv(self) -> float:
        return self.misfit / max(1 - self.fitted / self.noise, 1e-6) ** 2


class Risk:
    """The terms of the estimated error on one crop."""

    def __init__(self, problem: Problem, seed: int, error_filter: Operator | None = None) -> None:
        assert isinstance(problem.model, SureModel)
        self.problem, data = problem, problem.signal + np.float32(problem.noise.offset)
        signs = np.random.default_rng(seed).choice([-1, 1], data.shape)
        noise = problem.channel.colour.applied(signs) * problem.measured
        self.probe = (noise * np.sqrt(problem.noise.variance(data))).astype(np.float32)
        self.perturbed = problem.with_data(problem.data + _PERTURBATION * self.probe)
        self.filter = error_filter or problem.model.error_filter()
        self._filtered_probe = self.filter(self.probe)
        self.loose = False
        self.solved: dict[float, tuple[Iterate, Iterate]] = {}

    def at(self, lam: float) -> Generator[None, None, Terms]:
        start = Iterate(self.problem.start())
        nearest = min(self.solved, key=lambda other: abs(math.log(other / lam)), default=None)
        starts = (start, start) if nearest is None else self.solved[nearest]
        objective = self.problem.objective(lam)
        solver = AutoSolver().for_objective(objective)
        limit, tol = solver.limits()
        # Both solves take the same number of steps, so that their errors cancel in the difference.
        settled = SmallChange(_TOL_FACTOR * tol)
        # Under a loose tolerance, a warm start would count as settled before it has moved.
        self.loose = tol > _LOOSE
        least = MaxIterations(_FEWEST_ITERATIONS if self.loose else 1)
        stop = (settled & least) | MaxIterations(min(limit, 150))
        for plain in solver.iterate(objective, starts[0], stop):  # noqa: B007
            yield
        stop = MaxIterations(plain.count)
        for perturbed in solver.iterate(self.perturbed.objective(lam), starts[1], stop):  # noqa: B007
            yield
        self.solved[lam] = plain, perturbed
        return self.terms(plain, perturbed)

    def terms(self, plain: Iterate, perturbed: Iterate) -> Terms:
        """Those of two solutions: of the data, and of the perturbed data."""
        forward, measured = self.problem.model.operator, self.problem.measured
        predicted = to_numpy(forward(plain.x)) + self.problem.model.background
        misfit = self.filter(measured * (predicted - self.problem.signal))
        response = self.filter(measured * to_numpy(forward(perturbed.x - plain.x)))
        probe = self._filtered_probe
        fitted = inner(probe, response) / _PERTURBATION
        return Terms(inner(misfit, misfit), fitted, inner(probe, probe))


def search_lam(
    crops: Sequence[tuple[Problem, float]], guess: float
) -> Generator[None, None, float]:
    """`crops` are problems with their weights."""
    if sum(problem.data.size - problem.unmeasured for problem, _ in crops) < _FEWEST_SAMPLES:
        return guess
    least, risks = _least_strength(crops), (yield from _risks(crops))
    if least:  # A walk down would only find the error of the model.
        guess *= least
    found: dict[int, Terms] = {}

    def terms(step: int) -> Generator[None, None, Terms]:
        if step not in found:
            total = np.zeros(3)
            for risk, weight in risks:
                total += np.multiply(weight, (yield from risk.at(guess * _STEP**step)))
            found[step] = Terms(*total)
        return found[step]

    here, below = (yield from terms(0)), (yield from terms(-1))
    # A misfit far above the noise that a smaller λ hardly reduces is an error of the model. It
    # would swamp both estimates, and calls for somewhat more than the noise does.
    if not here.noise:
        return guess
    if below.misfit > max(10 * here.noise, 0.75 * here.misfit):
        excess = min(below.misfit / here.noise, 1e3) if crops[0][0].channel.noisy else 1.0
        return guess * max(excess**0.25 / (least or 1), 1)
    by_gcv = yield from _descend(terms, "gcv", 0, 0 if least else _LOWEST_STEP)
    if least or not crops[0][0].channel.white:  # Even GCV then follows some of the noise.
        by_gcv = max(by_gcv, 0)
    by_sure = yield from _descend(terms, "sure", round(by_gcv), round(by_gcv))
    step = max(by_gcv, by_sure)
    if crops[0][0].channel.noisy:
        yield from _check_range(step, terms)
    return guess * _STEP**step * (_EARLY if risks[0][0].loose else 1)


def _check_range(step: float, terms: Callable[[int], Steps[Terms]]) -> Steps[None]:
    """Sparse, bright samples have their best λ far below the first guess. So the smallest value
    is suspect only if the estimated error still falls beyond it."""
    last = _LOWEST_STEP - 1
    if step >= _HIGHEST_STEP + 1:
        warn(
            "The search for λ ended at its largest value: next to nothing in the image stands out"
            " from the noise, and the result is very smooth.",
            "Check that this is the right channel, and any --sigma or --gain.",
            code="lam-highest",
            settings=("noise.sigma", "noise.gain"),
        )
    elif step <= last and (yield from terms(last - 1)).gcv < (yield from terms(last)).gcv:
        warn(
            "The search for λ ended at its smallest value, as it does if the PSF is too wide or the"
            " noise is set too high. Fine texture in the result may be false.",
            "Check the optics, and compare with a higher --strength.",
            code="lam-lowest",
            settings=("strength",),
        )


def estimated_error(
    crops: Sequence[tuple[Problem, float]], lam: float
) -> Generator[None, None, tuple[float, float]]:
    """Stein's estimate, up to a constant that depends on the data alone; and a size for the error
    at frequencies that the optics do not pass, such as the terraces of total variation."""
    error, unseen = 0.0 if crops else math.nan, 0.0
    for risk, weight in (yield from _risks(crops)):
        terms = yield from risk.at(lam)
        error, unseen = error + weight * terms.sure, unseen + weight * terms.fitted / 4
    return error, unseen


def search_iterations(
    crops: Sequence[tuple[Problem, float]], solver: Solver
) -> Generator[None, None, int]:
    """The number of steps after which a solver that has no λ is nearest to the truth. As for λ,
    the more cautious of the two estimates decides."""
    if sum(problem.data.size - problem.unmeasured for problem, _ in crops) < _FEWEST_SAMPLES:
        return _USUAL_STEPS
    risks, stop = (yield from _risks(crops)), MaxIterations(_MOST_STEPS)
    # Where the model errs, a step has to gain more than following that error would.
    caution = _CAUTION if _least_strength(crops) else 1.0
    runs = [
        solver.iterate(problem.objective(0), solver.cold_start(risk.problem.start()), stop)
        for risk, _ in risks
        for problem in (risk.problem, risk.perturbed)
    ]
    found: dict[int, Terms] = {}
    best = 1
    for count, iterates in enumerate(zip(*runs, strict=False), 1):
        yield
        if count < 1.15 * max(found, default=0):
            continue
        pairs = zip(risks, iterates[::2], iterates[1::2], strict=True)
        total = np.sum([np.multiply(w, risk.terms(*two)) for (risk, w), *two in pairs], axis=0)
        found[count] = Terms(*total * [1, caution, 1])
        best = min(min(found, key=lambda n: found[n].sure), min(found, key=lambda n: found[n].gcv))
        if count > 1.5 * best + 3:
            break
    return best


def _least_strength(crops: Sequence[tuple[Problem, float]]) -> float:
    model = crops[0][0].model
    assert isinstance(model, SureModel)
    if crops[0][0].channel.colour.powers:  # What the model cannot explain is known to be noise.
        return 0.0
    return model.least_strength([problem.data for problem, _ in crops])


def _risks(crops: Sequence[tuple[Problem, float]]) -> Steps[list[tuple[Risk, float]]]:
    risks = []
    for seed, (whole, weight) in enumerate(crops):
        assert isinstance(whole.model, SureModel)
        model, data = whole.model.proxy(whole.data)
        problem = Problem(data, whole.channel, whole.regularizer, whole.constraint, model)
        problem = problem.with_model((yield from problem.own_model()))
        risks.append((Risk(problem, seed), weight))
    return risks


def _descend(
    terms: Callable[[int], Generator[None, None, Terms]], criterion: str, step: int, lowest: int
) -> Generator[None, None, float]:
    """Walk downhill, no lower than `lowest`, and end on the vertex of a parabola."""
    values: dict[int, float] = {}
    while True:
        values[step] = getattr((yield from terms(step)), criterion)
        best = min(values, key=values.__getitem__)
        if best < lowest or best > _HIGHEST_STEP:
            return best
        if not (untried := [k for k in (best - 1, best + 1) if k not in values]):
            below, here, above = (values[best + k] for k in (-1, 0, 1))
            bend = below - 2 * here + above
            return best + ((below - above) / bend / 2 if bend else 0)
        step = untried[0]
