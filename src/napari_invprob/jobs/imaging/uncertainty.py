"""How far a result can be believed: its photons are split in two, and both halves are solved."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from napari_invprob.errors import note
from napari_invprob.estimation.splitting import split_image
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.metrics.shells import resolutions
from napari_invprob.steps import Steps

Pair = Sequence[np.ndarray]
_SPLITS = {2: 6, 3: 3}  # By dimension. A voxel has more neighbours to be averaged with.
_SMOOTHING = {2: 5.0, 3: 3.0}  # In pixels.
_LEVELS = 24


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
        halves, results = split_image(problem.data, problem.noise, seed), []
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
    """For each pixel, the mean variance of those that are about as bright."""
    level = np.sqrt(image - image.min())
    bins = (level * (_LEVELS / (level.max() or 1))).astype(np.uint8).ravel()
    counts = np.bincount(bins)
    levels, means = (
        np.bincount(bins, values.ravel())[counts > 0] / counts[counts > 0]
        for values in (level, variance)
    )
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
