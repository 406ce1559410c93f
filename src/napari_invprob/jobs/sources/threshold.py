"""How significant a source has to be to clear the noise, and whether a count can be trusted."""

import math
from collections.abc import Sequence

import numpy as np

from napari_invprob.errors import warn
from napari_invprob.estimation.filters import LocalMean
from napari_invprob.estimation.peaks import curvatures, peaks
from napari_invprob.jobs.sources.decomposition import Pixels, for_each

LEAST = 3.3
_FALSE_SHARE = 0.01
_FALSE_ALONE = 0.005  # Noise peaks to expect in an image with no sources.
_SURE = 4.5  # Deviations of the troughs around it, from which a plain filter's peak is a spot.
_DOUBTFUL = 0.25  # The share of a count that may be in doubt.
_FEW = 20  # Spots, which are too few to judge a count by.


def above_noise(
    found: np.ndarray,
    tiles: Sequence[Pixels],
    width: float,
    depth: float,
    image_size: int,
) -> tuple[float, float]:
    """The least significance at which noise would add only 1% to what is `found`, and the odds
    that a peak of just that significance is a source.

    The sources have a σ of `width` pixels and `depth` planes, and one whole image has `image_size`
    samples. Peaks of noise over t deviations have a density of t exp(−t²/2) / (2π)^(3/2) in each
    σ² of a plane (Adler, "The geometry of random fields"), with the freedom of their widths.
    """
    size = sum(np.count_nonzero(tile.weights) for tile in tiles)
    cells, share, volume = size / width**2 / (depth or 1), size / image_size, depth > 0
    for least in np.arange(LEAST, 8, 0.05):
        density = least / (2 * np.pi) ** 1.5 * (least / (4 * np.pi) ** 0.5 if volume else 1)
        false = cells * density * math.exp(-(least**2) / 2)
        if false <= max(_FALSE_SHARE * np.count_nonzero(found > least), _FALSE_ALONE * share):
            break
    # Both in a unit of significance: the sources just over the threshold, and the peaks of noise.
    sources = (np.count_nonzero((found > least) & (found < 2 * least)) + 1) / least
    return float(least), float(sources / (least * false + 1e-9))


def judge_count(chances: np.ndarray, kept: np.ndarray, tiles: Sequence[Pixels]) -> None:
    """Warn if the count of the `kept` peaks is in doubt. `chances` are those of being a spot."""
    count = int(kept.sum())
    doubt = np.sum(np.where(kept, 1 - chances, chances)) / 2
    if doubt > _DOUBTFUL * max(count, _FEW):
        warn(
            "The spots grade into the faint peaks of the background, so the count hangs on the"
            f" threshold. Beside {count} spots, about {2 * doubt:.0f} peaks are in doubt.",
            "Look at the overlay, and use one --strength for all images that you compare.",
            code="no-valley",
            settings=("strength",),
        )
    elif (plain := sum(for_each(plain_count, tiles))) > 2 * count + _FEW:
        warn(
            f"A plain filter finds {plain} clear spots where the fit counts {count}, so it may have"
            " taken spots for the background, or missed their size.",
            "Look at the overlay. Lower --strength, or give the spots' σ with --sigmas.",
            code="few-spots",
            settings=("strength", "job.sigmas"),
        )


def plain_count(tile: Pixels) -> int:
    """The round peaks of a difference of Gaussians that stand far above the troughs around them.

    It takes nothing from the calibration, so it shows when that has gone wrong.
    """
    measured, depth = np.sign(tile.weights), float(len(tile.values) > 1)
    smooth = LocalMean(measured, 1.2, depth)(np.nan_to_num(tile.values))
    band = (smooth - LocalMean(measured, 2.0)(smooth)) * measured
    troughs = np.sqrt(2 * LocalMean(measured, 6.0)(np.minimum(band, 0) ** 2))
    at = peaks(band, _SURE * troughs + np.float32(1e-4) * abs(smooth).max())
    mean, difference = curvatures(smooth, at, np.eye(2))
    return int(np.count_nonzero(difference < mean / 2))
