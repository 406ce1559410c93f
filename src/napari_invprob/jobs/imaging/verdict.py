"""Whether an image job's model fits its result, and if not, the likely cause."""

import numpy as np

from napari_invprob.arrays import is_complex
from napari_invprob.errors import note, report, warn
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.jobs.sampler import Block
from napari_invprob.metrics.residual import ResidualStatistics, statistics

_MISJUDGED = 2.0  # The factor by which a noise that was set may be off.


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
    elif recipe.strength == 1 and channel.noisy and fit.verdict(channel.white):
        # Under a photon, the result takes up the few counts, and leaves no residual to judge by.
        lit = problem.noise.variance(prediction) >= problem.noise.gain**2
        seen = fit if lit.all() else statistics(np.where(lit, residual, np.nan), prediction)
        if finding := seen.verdict(channel.white):
            report(finding)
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
