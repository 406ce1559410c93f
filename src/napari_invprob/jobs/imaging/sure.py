"""The choice of λ by estimates of the error, for data that are an image.

The error is ‖W(H x̂ − H x)‖², where W undoes the forward model as far as that is stable. Estimating
it takes the misfit and the degrees of freedom of x̂, which a second solve on slightly perturbed data
reveals (Ramani, Blu and Unser, "Monte-Carlo SURE").

Stein's estimate (SURE) is the more exact if the model is right. If the noise is correlated or the
PSF is off, it takes the misfit for detail and asks for far too small a λ. Generalised
cross-validation (GCV) takes it for noise. So the search keeps the larger of their two answers.
`benchmarks/criteria.py` compares them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_invprob.arrays import inner, to_numpy
from napari_invprob.errors import note, warn
from napari_invprob.estimation.clipping import clipped_noise, unclipped
from napari_invprob.estimation.noise import without_outliers
from napari_invprob.estimation.optimization import walk
from napari_invprob.estimation.sampling import representative, spread
from napari_invprob.jobs.base import Update
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.components.noise_models import AutoNoise
from napari_invprob.jobs.components.regularizers import HessianSchatten, Regularizer
from napari_invprob.jobs.imaging.channel import Channel
from napari_invprob.jobs.imaging.criterion import STEP, Criterion, Selection
from napari_invprob.jobs.imaging.models import SureModel
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.jobs.sampler import Sampler, kept, kept_steps
from napari_invprob.metrics.artefacts import Artefacts, artefacts
from napari_invprob.operators import Operator
from napari_invprob.parallel import in_step, side_by_side
from napari_invprob.solvers import AutoSolver, Iterate, MaxIterations, SmallChange, Solver
from napari_invprob.steps import Steps, yielding

COUNTING = "Choosing the number of iterations"
_PERTURBATION = 0.2  # Of the noise. A smaller one would drown in the error of the solver.
_LOWEST_STEP, _HIGHEST_STEP = -2, 4  # From the first guess. The answer may lie one step beyond.
_FEWEST_SAMPLES = 400  # On far fewer, the search runs to its end and gives a false warning.
_FEWEST_FOR_THREADS = 30_000  # Samples of a crop.
_TOL_FACTOR = 4  # The risk settles sooner than the image does.
_UNSURE = 1.1  # On the variance. benchmarks/noise_spectra.py shows that it is read so much too low.
_ONE_PIXEL = 2 / 3  # Of a point's light. Such a PSF passes a third or more at every frequency.
_MOST_AMPLIFIED = 8  # In power. The sound results of test_never_worse.py reach 3.
_TRACE = 10  # A moat so much smaller counts, once the PSF is known to have been too wide.
_CAUTION = 2.0  # Without it, the gate's sted_live_richardson_lucy loses 0.5 dB.
_MOST_STEPS = 400  # Of Richardson-Lucy.
_PROBES = 5  # Images whose contrast is compared.
_FADING = 1.6  # The ratio of contrasts up to which one λ serves all images.

type Crops = Sequence[tuple[Problem[SureModel], float]]
"""Problems on parts of the data, each with the share of the whole that it stands for."""


class Sure(Criterion[SureModel]):
    """SURE and GCV on a few crops."""

    @kept
    def channel(self, sampler: Sampler) -> Channel:
        channel = Channel.measure(self.model(sampler), self.noise, *self._mended(sampler, False))
        middle = self._middle(sampler)
        return channel.at(self.values(sampler, middle)) if middle else channel

    @kept
    def _mended(self, sampler: Sampler, of_middle: bool) -> tuple[list[np.ndarray], float]:
        """Tiles whose noise suits least squares, of all images or of the middle one; and the
        deviation at zero of an automatic noise that was cut off there."""
        tiles = self.tiles(sampler, self._middle(sampler) if of_middle else {})
        if of_middle:
            clipped = self.channel(sampler).clipped
        else:
            clipped = clipped_noise(tiles) if self.noise == AutoNoise() else 0.0
        if clipped:
            rng = np.random.default_rng(0)
            return [unclipped(tile, clipped, rng) for tile in tiles], clipped
        return [without_outliers(tile) for tile in tiles] if self.noise.robust else tiles, 0.0

    @kept
    def _middle(self, sampler: Sampler) -> Mapping[str, int]:
        """The position of an image of medium contrast, if the others are far from it, as in a
        series that bleaches. λ is then chosen on this one."""
        places = spread(sampler.places(self.model(sampler).axes), _PROBES)
        found = [(self.values(sampler, at), at) for at in places if len(places) > 1]
        levels = [(math.log(v.std()), at) for v, at in found if v.size and v.std()]
        if not levels or np.ptp(logs := [level for level, _ in levels]) < math.log(_FADING):
            return {}
        return min(levels, key=lambda one: abs(one[0] - (min(logs) + max(logs)) / 2))[1]

    def fades(self, sampler: Sampler) -> bool:
        return bool(self._middle(sampler))

    def crops(self, sampler: Sampler, regularizer: Regularizer) -> Crops:
        channel, model = self.channel(sampler), self.model(sampler)
        return [
            (Problem(tile, channel, regularizer, self.constraint, model.for_region(tile.shape)), w)
            for tile, w in representative(self._mended(sampler, self.fades(sampler))[0])
        ]

    def search(self, sampler: Sampler, candidates: Sequence[Regularizer]) -> Steps[Selection]:
        (regularizer,) = candidates
        guess = self.channel(sampler).first_guess(regularizer)
        if self.channel(sampler).empty:
            return Selection(regularizer, guess)
        lam = yield from _lam(self.crops(sampler, regularizer), guess, self.job.is_suspect)
        return Selection(regularizer, lam)

    def error(
        self, sampler: Sampler, regularizer: Regularizer, lam: float
    ) -> Steps[tuple[float, float]]:
        """Stein's estimate, up to a constant that depends on the data alone; and a size for the
        error at frequencies that the optics stop, such as the terraces of total variation."""
        if not (crops := self.crops(sampler, regularizer)):
            return math.nan, 0.0
        terms = yield from _total((yield from _risks(crops)), lam)
        return terms.sure, terms.fitted / 4

    def iterations(
        self, sampler: Sampler, recipe: Components, chosen: Selection
    ) -> Steps[int | None]:
        if not (crops := self.crops(sampler, chosen.regularizer)):
            return None
        objective = crops[0][0].objective(recipe.strength * (recipe.lam or chosen.lam))
        if not (solver := recipe.solver.for_objective(objective)).stops_by_data:
            return None
        return (yield from self._counted(sampler, solver, crops=crops))

    @kept_steps
    def _counted(self, sampler: Sampler, solver: Solver, *, crops: Crops) -> Steps[int]:
        return yielding(Update(COUNTING), _iterations(crops, solver))


class Terms(NamedTuple):
    """Sums over the pixels, after the filter W."""

    misfit: float
    """‖W(H x̂ − y)‖²."""
    fitted: float
    """How much of the noise the estimate follows: ⟨W n, W H ∂x̂/∂y n⟩, for a draw n of noise."""
    noise: float
    """‖W n‖²."""

    @property
    def sure(self) -> float:
        """Stein's unbiased estimate of the risk, plus the constant `noise`."""
        return self.misfit + 2 * self.fitted

    @property
    def gcv(self) -> float:
        """misfit / (1 − fitted / noise)², after Golub, Heath and Wahba, "Generalized
        cross-validation as a method for choosing a good ridge parameter"."""
        return self.misfit / max(1 - self.fitted / self.noise, 1e-6) ** 2


class Risk:
    """The terms of the estimated error on one crop."""

    def __init__(
        self, problem: Problem[SureModel], seed: int, error_filter: Operator | None = None
    ) -> None:
        self.problem, data = problem, problem.signal + np.float32(problem.noise.offset)
        signs = np.random.default_rng(seed).choice([-1, 1], data.shape)
        noise = problem.channel.spectrum.coloured(signs) * problem.measured
        self.probe = (noise * np.sqrt(problem.noise.variance(data))).astype(np.float32)
        self.perturbed = problem.with_data(problem.data + _PERTURBATION * self.probe)
        self.filter = error_filter or problem.model.error_filter()
        self._filtered_probe = self.filter(self.probe)
        self.solved: dict[float, tuple[Iterate, Iterate]] = {}

    def at(self, lam: float) -> Steps[Terms]:
        start = Iterate(self.problem.start())
        nearest = min(self.solved, key=lambda other: abs(math.log(other / lam)), default=None)
        starts = (start, start) if nearest is None else self.solved[nearest]
        objective = self.problem.objective(lam)
        solver = AutoSolver().for_objective(objective)
        limit, tol = solver.limits()
        stop = SmallChange(_TOL_FACTOR * tol) | MaxIterations(min(limit, 150))
        leader = solver.iterate(objective, starts[0], stop)
        follower = solver.iterate(self.perturbed.objective(lam), starts[1], MaxIterations(limit))
        # Both solves take the same number of steps, so that their errors cancel in the difference.
        plain, perturbed = yield from side_by_side(in_step(leader, follower), _threads([self]))
        self.solved[lam] = plain, perturbed
        return self.terms(plain, perturbed)

    def artefacts(self, lam: float) -> Artefacts:
        """Those of the result at a λ that has been tried."""
        problem, result = self.problem, to_numpy(self.solved[lam][0].x)
        variance = problem.noise.variance(problem.signal + problem.offset)
        return artefacts(problem.signal, problem.model.image(result), variance)

    def terms(self, plain: Iterate, perturbed: Iterate) -> Terms:
        """The terms from two solutions: that of the data, and that of the perturbed data."""
        forward, measured = self.problem.model.operator, self.problem.measured
        predicted = to_numpy(forward(plain.x)) + self.problem.model.background
        misfit = self.filter(measured * (predicted - self.problem.signal))
        response = self.filter(measured * to_numpy(forward(perturbed.x - plain.x)))
        probe = self._filtered_probe
        fitted = inner(probe, response) / _PERTURBATION
        return Terms(inner(misfit, misfit), fitted, inner(probe, probe))


def _risks(crops: Crops) -> Steps[list[tuple[Risk, float]]]:
    def risk(seed: int, whole: Problem[SureModel], weight: float) -> Steps[tuple[Risk, float]]:
        model, data = whole.model.proxy(whole.data)
        problem = replace(whole, data=data, model=model)
        return Risk(problem.changed(model=(yield from problem.own_model())), seed), weight

    works = [risk(seed, *crop) for seed, crop in enumerate(crops)]
    return side_by_side(works, None if crops[0][0].data.ndim == 3 else 1)


def _threads(risks: Sequence[Risk]) -> int | None:
    """The most threads that pay: on small crops, Python itself takes most of the time."""
    return 1 if risks[0].problem.data.size < _FEWEST_FOR_THREADS else None


def _total(risks: Sequence[tuple[Risk, float]], lam: float) -> Steps[Terms]:
    each, weights = zip(*risks, strict=True)
    terms = yield from side_by_side([risk.at(lam) for risk in each], _threads(each))
    total = np.sum(np.array(weights)[:, None] * terms, axis=0)
    # The level of the noise is sure only if it is white, and some frequencies hold nothing else.
    problem = risks[0][0].problem
    sure = problem.channel.spectrum.white and problem.model.kernel.max() < _ONE_PIXEL
    return Terms(*total * [1, 1 if sure else _UNSURE, 1])


def _least_strength(crops: Crops) -> float:
    first = crops[0][0]
    evened = [first.channel.spectrum.evened(problem.data, first.noise) for problem, _ in crops]
    return first.model.least_strength(evened)


def _lam(crops: Crops, guess: float, suspect: bool) -> Steps[float]:
    """The larger of the λ that GCV and SURE ask for."""
    if sum(problem.measured.sum() for problem, _ in crops) < _FEWEST_SAMPLES:
        return guess
    channel, least, risks = crops[0][0].channel, _least_strength(crops), (yield from _risks(crops))
    if least:  # A walk down would only find the error of the model.
        guess *= least
    found: dict[int, Terms] = {}

    def terms(step: int) -> Steps[Terms]:
        if step not in found:
            found[step] = yield from _total(risks, guess * STEP**step)
        return found[step]

    def best(estimate: str, start: int, lowest: int) -> Steps[float]:
        def cost(step: int) -> Steps[float]:
            return getattr((yield from terms(step)), estimate)

        steps = walk(cost, (start, start - 1), lambda best, _: not lowest <= best <= _HIGHEST_STEP)
        return (yield from steps)[0]

    here, below = (yield from terms(0)), (yield from terms(-1))
    if not here.noise:
        return guess
    # A misfit far above the noise that a smaller λ hardly reduces is an error of the model. It
    # would swamp both estimates, and calls for somewhat more than the noise does. Without this,
    # `test_a_gross_error_of_the_psf_is_not_fitted` loses 3 dB.
    if below.misfit > max(10 * here.noise, 0.75 * here.misfit):
        excess = min(below.misfit / here.noise, 1e3) if channel.noisy else 1.0
        step = math.log(max(excess**0.25 / (least or 1), 1), STEP)
    else:
        step = yield from best("gcv", 0, 0 if least else _LOWEST_STEP)
        if least:  # Even GCV then follows some of the noise.
            step = max(step, 0)
        step = max(step, (yield from best("sure", round(step), round(step))))
        if channel.noisy:
            yield from _check_range(step, terms)
    # Only the default is held to this. Other regularizers have ways of their own.
    if channel.automatic and isinstance(crops[0][0].regularizer, HessianSchatten):

        def shown(step: int) -> Steps[Artefacts]:
            yield from terms(step)
            each = [risk.artefacts(guess * STEP**step) for risk, _ in risks]
            mean = Artefacts(*np.average(each, axis=0, weights=[weight for _, weight in risks]))
            return mean._replace(moat=_TRACE * mean.moat) if suspect else mean

        step = yield from _checked(step, shown, channel)
    return guess * STEP**step


def _checked(
    step: float, shown: Callable[[int], Steps[Artefacts]], channel: Channel
) -> Steps[float]:
    """The step after a look at the result itself.

    Bright objects may be worth some noise around them, so λ rises only where SURE cannot be
    trusted: if the noise is mostly rounding, or if it is coloured and has grown manifold.
    """
    most = 1.5 if channel.rounded else math.inf if channel.spectrum.white else _MOST_AMPLIFIED
    first = safe = math.ceil(step)
    while (seen := (yield from shown(safe))).amplified > most and safe <= _HIGHEST_STEP:
        safe += 1
    if safe > first:
        warn(
            f"The result had more noise than the image, so λ was raised {STEP ** (safe - step):.2g}"
            " times.",
            "Check the PSF, and use the raw data if these were smoothed or converted to 8 bits.",
            code="safer-result",
            settings=("job.psf",),
        )
    if seen.drawn:
        warn(
            f"The result showed {seen.drawn}, as it does if the PSF is too wide.",
            "Check the PSF and --pixel-size.",
            code="artefact",
            settings=("job.psf", "pixel_size"),
        )
    return safe if safe > first else step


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
        note(
            "The search for λ ended at its smallest value, as it does for sparse, bright spots.",
            "If the background looks grainy, compare with a higher --strength.",
            code="lam-lowest",
            settings=("strength",),
        )


def _iterations(crops: Crops, solver: Solver) -> Steps[int]:
    """The number of steps after which a solver that has no λ is nearest to the truth. As for λ,
    the more cautious of the two estimates decides."""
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
