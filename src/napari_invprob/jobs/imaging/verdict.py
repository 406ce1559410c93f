"""How far a result can be believed: whether its model fits, and what noise does to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import is_complex
from napari_invprob.errors import note, report, warn
from napari_invprob.estimation.spectra import ring_means
from napari_invprob.estimation.splitting import split_image
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.jobs.sampler import Block
from napari_invprob.metrics.frc import resolutions
from napari_invprob.metrics.residual import ResidualStatistics, statistics
from napari_invprob.steps import Steps

_MISJUDGED = 2.0  # The factor by which a noise that was set may be off.
Pair = Sequence[np.ndarray]
_SPLITS = {2: 6, 3: 3}  # By dimension. A voxel has more neighbours to be averaged with.
_SMOOTHING = {2: 5.0, 3: 3.0}  # In pixels.
_LEVELS = 24  # Classes of brightness, even in its root.


def judged(
    problem: Problem, block: Block, prediction: np.ndarray, residual: np.ndarray, lam: float
) -> ResidualStatistics:
    """Report what is wrong with a block's result, and give the statistics of its residual."""
    recipe, channel = block.recipe, problem.channel
    if channel.clipped:  # Near zero, the residual lacks the noise that was cut off.
        residual = np.where(prediction < 1.5 * channel.clipped, np.nan, residual)
    fit = statistics(residual.real, abs(prediction) if is_complex(prediction) else prediction)
    # With a λ of the user's choosing, a residual with structure may be just what is wanted.
    automatic = recipe.lam is None and lam > 0
    if not problem.model.aligned:
        if automatic and recipe.strength <= 1:
            problem.model.judge(problem.data, prediction, problem.noise)
        return fit
    _check_range(problem, block)
    if channel.robust or not automatic:
        return fit
    if recipe.noise.is_set and not 1 / _MISJUDGED < channel.misjudged < _MISJUDGED:
        warn(
            f"The noise that was set is {channel.misjudged:.2g} times that in the image, so the"
            f" result may be too {'smooth' if channel.misjudged > 1 else 'noisy'}.",
            "Check its values and their units, or pass --noise auto.",
            code="noise-setting",
            settings=("noise",),
        )
    elif recipe.strength == 1 and channel.noisy and fit.verdict(channel.spectrum.white):
        # Under a photon, the result takes up the few counts, and leaves no residual to judge by.
        lit = problem.noise.variance(prediction) >= problem.noise.gain**2
        seen = fit if lit.all() else statistics(np.where(lit, residual, np.nan), prediction)
        if finding := seen.verdict(channel.spectrum.white):
            # Of a noise that was measured, the user has no better model to give.
            mild = finding.code == "noise-model" and channel.automatic
            report(replace(finding, severity="note") if mild else finding)
    return fit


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
