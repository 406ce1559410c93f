"""How far a result can be believed: whether its model fits, and what noise does to it.

A residual tells the fit only at the λ that the data ask for: a larger one leaves a pattern, and a
smaller one hides it. So at any other λ the findings are those of a solve at the automatic one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import is_complex
from napari_invprob.errors import Finding, findings_to, note, report, warn
from napari_invprob.estimation.spectra import ring_means
from napari_invprob.estimation.splitting import split_image
from napari_invprob.jobs.components.regularizers import Regularizer
from napari_invprob.jobs.imaging.criterion import Criterion
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.jobs.imaging.sure import Sure
from napari_invprob.jobs.sampler import Block, Sampler, kept
from napari_invprob.metrics.frc import resolutions
from napari_invprob.metrics.residual import ResidualStatistics, statistics
from napari_invprob.solvers import AutoSolver
from napari_invprob.steps import Steps, last_of, recorded

_MISJUDGED = 2.0  # The factor by which a noise that was set may be off.
Pair = Sequence[np.ndarray]
_SPLITS = {2: 6, 3: 3}  # By dimension. A voxel has more neighbours to be averaged with.
_SMOOTHING = {2: 5.0, 3: 3.0}  # In pixels.
_LEVELS = 24  # Classes of brightness, even in its root.


def judged(
    problem: Problem,
    block: Block,
    criterion: Criterion,
    prediction: np.ndarray,
    automatic: float,
    solve: Callable[[float], Steps[np.ndarray]],
) -> Steps[ResidualStatistics]:
    """Report what is wrong with a block's result, and give the statistics of its residual.
    `automatic` is the λ chosen from the data, or 0, and `solve` solves the block at another λ."""
    recipe, channel, aligned = block.recipe, problem.channel, problem.model.aligned
    fit = _statistics([(problem, prediction)])
    if aligned:
        _check_range(problem, block)
        if channel.robust:
            _unchecked("A robust noise model leaves no residual to judge by")
            return fit
        if recipe.noise.is_set and not 1 / _MISJUDGED < channel.misjudged < _MISJUDGED:
            warn(
                f"The noise that was set is {channel.misjudged:.2g} times that in the image, so the"
                f" result may be too {'smooth' if channel.misjudged > 1 else 'noisy'}.",
                "Check its values and their units, or pass --noise auto.",
                code="noise-setting",
                settings=("noise",),
            )
            return fit
    memory = _memory(block.sampler, criterion)
    if automatic and recipe.lam is None and recipe.strength == 1:
        memory.append(found := _misfits([(problem, prediction)], fit))
    elif memory:
        found = [finding for earlier in list(memory) for finding in earlier]
    elif isinstance(criterion, Sure):
        memory.append(found := (yield from _on_crops(problem, block, criterion, automatic)))
    elif found := _misfits([(problem, prediction)]):  # Then it is the model or λ that is off.
        lam = automatic or (yield from _automatic(problem.regularizer, block, criterion))
        if not lam:
            _unchecked("Without a regularizer, a misfit may just be an unfinished solve")
            return fit
        x, _ = yield from recorded(solve(lam))
        memory.append(found := _misfits([(problem, problem.prediction(x))]))
    for finding in {one.code: one for one in reversed(found)}.values():
        report(finding)
    return fit


@kept
def _memory(sampler: Sampler, criterion: Criterion) -> list[list[Finding]]:
    """The findings of each solve of the channel that was judged at the automatic λ."""
    return []


def _unchecked(reason: str) -> None:
    note(f"{reason}, so whether the model fits the data was not checked.", code="not-checked")


def _automatic(regularizer: Regularizer, block: Block, criterion: Criterion) -> Steps[float]:
    recipe = block.recipe.replace(regularizer=regularizer, strength=1.0, lam=None)
    (_, lam), _ = yield from recorded(criterion.selection(block.sampler, recipe))
    return lam


def _on_crops(problem: Problem, block: Block, sure: Sure, lam: float) -> Steps[list[Finding]]:
    """The misfits of the crops that choose λ. If none has been chosen, the usual regularizer
    serves at its first guess, and only a misfit there is worth the search."""
    regularizer = problem.regularizer if lam else Regularizer.choose("hessian")

    def at(lam: float) -> Steps[list[Finding]]:
        solved = []
        for crop, _ in sure.crops(block.sampler, regularizer):
            objective = crop.objective(lam)
            solver = AutoSolver().for_objective(objective)
            last = yield from last_of(solver.iterate(objective, crop.start()))
            solved.append((crop, crop.prediction(last.x)))
        found = _misfits(solved) if solved else []
        # A solver without a regularizer, as Richardson-Lucy, leaves no choice of the noise model.
        return [one for one in found if problem.prior.terms or one.code != "noise-model"]

    if not problem.channel.noisy:
        return []
    found = yield from at(lam or problem.channel.first_guess(regularizer))
    if found and not lam:
        return (yield from at((yield from _automatic(regularizer, block, sure))))
    return found


type Solved = list[tuple[Problem, np.ndarray]]
"""Problems of one shape, each with the data that its result would give."""


def _statistics(solved: Solved, lit_only: bool = False) -> ResidualStatistics:
    residuals = []
    for problem, prediction in solved:
        residual, noise = problem.residual(prediction).real, problem.noise
        if clipped := problem.channel.clipped:  # Near zero, it lacks the noise that was cut off.
            residual = np.where(prediction < 1.5 * clipped, np.nan, residual)
        if lit_only:  # Under a photon, the result takes up the few counts, and leaves no residual.
            residual = np.where(noise.variance(prediction) >= noise.gain**2, residual, np.nan)
        residuals.append(residual)
    return statistics(
        np.stack(residuals), np.stack([abs(p) if is_complex(p) else p for _, p in solved])
    )


def _misfits(solved: Solved, fit: ResidualStatistics | None = None) -> list[Finding]:
    """`fit` are the statistics of their residual, if those are known."""
    (problem, prediction), found = solved[0], list[Finding]()
    channel = problem.channel
    if not problem.model.aligned:
        with findings_to(found.append):
            problem.model.judge(problem.data, prediction, problem.noise)
    elif (
        channel.noisy
        and not channel.rounded
        and (fit or _statistics(solved)).verdict(channel.spectrum.white)
    ):
        found += filter(None, [_statistics(solved, lit_only=True).verdict(channel.spectrum.white)])
    # Of a noise that was measured, the user has no better model to give.
    mild = "noise-model" if channel.automatic else None
    return [replace(one, severity="note") if one.code == mild else one for one in found]


def _check_range(problem: Problem, block: Block) -> None:
    """Say if the data go lower than the model can."""
    if problem.channel.clipped:
        note(
            "{count} pixel(s) are zero because the noise was cut off there, as when too much is"
            " subtracted. They count as at most zero.",
            "Subtracting the background after the run keeps more of what is faint.",
            code="clipped",
            count=int(np.count_nonzero(block.data[block.core] == 0)),
        )
        return
    # A measured offset leaves the far tail of the read noise below it, which does no harm.
    harmless = 0.02 * block.data.size if block.recipe.noise.name == "auto" else 0
    if problem.clipped > harmless:
        warn(
            "{count} pixel(s) are negative or below the offset, which photon counts cannot be, and"
            " were taken as zero counts.",
            "Give the read noise, or use Gaussian noise.",
            code="negative-counts",
            count=problem.clipped,
        )
    if problem.cut_off and not problem.channel.robust:
        warn(
            "Much of the image is negative, and the result is cut off at zero.",
            "If such values mean something, use the constraint 'none'.",
            code="negative-image",
        )


def noise_map(
    problem: Problem,
    solve: Callable[[Problem], Steps[np.ndarray]],
    tell: Callable[[Pair, Pair], None] | None,
) -> Steps[np.ndarray]:
    """The deviation of the result over repeated exposures. `tell` gets halves and their results.

    Each half has the data's mean and twice their variance, and the mean of both is the data. So
    half the difference of their results is what the noise of one exposure does to the result.
    """
    variance, count = np.zeros(problem.data.shape, np.float32), _SPLITS[problem.data.ndim]
    for seed in range(count):
        halves, results = (
            split_image(problem.data, problem.noise, problem.channel.spectrum, seed),
            [],
        )
        for half in halves:
            results.append((yield from solve(problem.with_data(half))))
        variance += np.subtract(*results) ** 2 / (4 * count)
        if not seed and tell:
            tell(halves, results)
    # So few splits are noisy themselves. The brightness gives the map its detail, and the splits
    # how much more or less noise there is in each neighbourhood.
    pixel = 1 / np.maximum(problem.model.spacing, 1)
    usual = _by_brightness(variance, ndimage.gaussian_filter(sum(results), pixel))
    around = partial(ndimage.gaussian_filter, sigma=_SMOOTHING[variance.ndim] * pixel)
    return np.sqrt(usual * (around(variance) / np.maximum(around(usual), 1e-30)))


def _by_brightness(variance: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The mean variance of the pixels that are about as bright as each."""
    level = np.sqrt(image - image.min())
    bins = (level * (_LEVELS / (level.max() or 1))).astype(np.uint8)
    _, levels, means = ring_means(bins, level, variance)
    return np.interp(level, levels, means).astype(np.float32)


def tell_resolution(
    axes: str, pixel_size_um: Mapping[str, float], label: str, data: Pair, results: Pair
) -> None:
    """Report how far two halves agree, before and after they were solved."""
    known = set(axes) <= set(pixel_size_um)
    spacing = [1000 * pixel_size_um[axis] if known else 1.0 for axis in axes]
    before, after = (resolutions(pair[0], pair[1], spacing) for pair in (data, results))
    unit, digits = ("nm", 0) if known else ("px", 1)
    places = ["", ""] if len(axes) == 2 else [" sideways", " along Z"]
    parts = [
        f"{one:.{digits}f} {unit} in the data and {other:.{digits}f} {unit} in the result{place}"
        for one, other, place in zip(before, after, places, strict=False)
    ]
    kind = "ring" if len(axes) == 2 else "shell"
    whose = f" of {label}" if label else ""
    note(f"Resolution{whose} by Fourier {kind} correlation: {'; '.join(parts)}.", code="resolution")
