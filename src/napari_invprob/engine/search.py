"""The search for λ: it minimises an estimate of the error that needs no truth.

The estimate is Stein's (SURE), of ‖W(H x̂ − H x)‖², where W undoes the forward model as far as that
is stable. Its divergence term is found by solving again with slightly perturbed data, after Ramani,
Blu and Unser, "Monte-Carlo SURE". Using the data themselves for the variance extends it to Poisson
noise. `benchmarks/criteria.py` sets it beside the alternatives.
"""

import math
from collections.abc import Generator, Sequence

import numpy as np

from napari_invprob.arrays import inner
from napari_invprob.jobs.problem import Problem
from napari_invprob.solvers import AutoSolver, Iterate, MaxIterations, SmallChange

_PERTURBATION = 0.2  # Of the noise. A smaller one would drown in the error of the solver.
_STEP = math.log(2.5)
_MOST_STEPS = 5
_FEWEST_SAMPLES = 400
_SLACK = 4  # The risk settles sooner than the image does, so solves stop at a looser tolerance.


class Risk:
    """The estimated error on one crop, up to a constant."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, data = problem, problem.signal + np.float32(problem.noise.offset)
        signs = np.random.default_rng(seed).choice([-1, 1], data.shape) * problem.measured
        self.probe = (signs * np.sqrt(problem.noise.variance(data))).astype(np.float32)
        self.perturbed = problem.with_data(problem.data + _PERTURBATION * self.probe)
        self.filter = problem.model.error_filter()
        self._filtered_probe = self.filter(self.probe)
        self._solved: dict[float, tuple[Iterate, Iterate]] = {}

    def at(self, lam: float) -> Generator[None, None, float]:
        start = Iterate(self.problem.start())
        nearest = min(self._solved, key=lambda other: abs(math.log(other / lam)), default=None)
        starts = (start, start) if nearest is None else self._solved[nearest]
        objective = self.problem.objective(lam)
        solver = AutoSolver().for_objective(objective)
        limit, tol = solver.limits()
        # Both solves take the same number of steps, so that their errors cancel in the difference.
        stop = SmallChange(_SLACK * tol) | MaxIterations(min(limit, 150))
        for plain in solver.iterate(objective, starts[0], stop):  # noqa: B007
            yield
        stop = MaxIterations(plain.count)
        for perturbed in solver.iterate(self.perturbed.objective(lam), starts[1], stop):  # noqa: B007
            yield
        self._solved[lam] = plain, perturbed
        forward, measured = self.problem.model.operator, self.problem.measured
        misfit = self.filter(measured * (forward(plain.x) - self.problem.signal))
        response = self.filter(measured * forward(perturbed.x - plain.x))
        return inner(misfit, misfit) + 2 * inner(self._filtered_probe, response) / _PERTURBATION


def search_lam(
    crops: Sequence[tuple[Problem, float]], guess: float
) -> Generator[None, None, float]:
    """Walk downhill from `guess` in steps of log λ, then take the vertex of a parabola."""
    if sum(problem.data.size - problem.unmeasured for problem, _ in crops) < _FEWEST_SAMPLES:
        return guess
    risks = [(Risk(problem, seed), weight) for seed, (problem, weight) in enumerate(crops)]
    found: dict[int, float] = {}
    step = 0
    while abs(step) <= _MOST_STEPS:
        found[step] = 0.0
        for risk, weight in risks:
            found[step] += weight * (yield from risk.at(guess * math.exp(step * _STEP)))
        best = min(found, key=found.__getitem__)
        untried = [k for k in (best - 1, best + 1) if k not in found]
        if not untried:
            below, here, above = (found[best + k] for k in (-1, 0, 1))
            bend = below - 2 * here + above
            return guess * math.exp((best + ((below - above) / bend / 2 if bend else 0)) * _STEP)
        step = untried[0]
    return guess * math.exp(best * _STEP)
