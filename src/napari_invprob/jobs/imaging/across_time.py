"""The light that a block borrows from the frames before and after it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_invprob.estimation.clipping import unclipped
from napari_invprob.estimation.merging import merged
from napari_invprob.jobs.imaging.models import SureModel
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.jobs.sampler import Block
from napari_invprob.psf.gaussian import FWHM_PER_SIGMA
from napari_invprob.psf.widths import widths
from napari_invprob.stack import Where
from napari_invprob.steps import Steps

BORROWING = "Borrowing light from other frames"
_REACH = 3  # Frames on each side. They are read for each block, so memory stays flat.


def lam_factor(problem: Problem) -> float:
    """With n times the light the data term weighs n times as much, and the best λ grows by n^0.2.
    That follows from the first guess in `channel.py`."""
    return 1.0 if problem.precision is None else float(problem.precision.mean()) ** 0.2


def with_neighbours(problem: Problem[SureModel], block: Block) -> Steps[Problem[SureModel]]:
    """The problem of the block's mean with those frames, weighted by the noise that is left."""
    sampler, now, channel = block.sampler, block.position["T"], problem.channel

    def frames(direction: int) -> Iterator[np.ndarray]:
        for time in range(now + direction, now + direction * (_REACH + 1), direction):
            if 0 <= time < sampler.stack.sizes["T"]:
                where: Where = {**block.position, **block.region, "T": time}
                data, flags = sampler.screened(where, problem.model.axes)
                data = unclipped(data, channel.clipped) if channel.clipped else data
                yield np.where(flags, np.float32(np.nan), data)

    own = problem.data
    if problem.saturated is not None:
        own = np.where(problem.saturated, np.float32(np.nan), own)
    sigmas = widths(problem.model.kernel) / FWHM_PER_SIGMA
    data, precision = yield from merged(own, map(frames, (-1, 1)), problem.noise, sigmas)
    precision *= 1 if problem.precision is None else problem.precision
    return replace(problem, data=np.where(np.isnan(own), problem.data, data), precision=precision)
