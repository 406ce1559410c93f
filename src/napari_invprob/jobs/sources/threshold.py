"""How significant a source has to be: clear of the noise, and clear of the faint peaks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_invprob.jobs.sources.decomposition import Pixels

LEAST = 3.3
_FALSE_ALONE = 0.005  # Noise peaks to expect in an image with no sources.
# In deviations of the background: the lowest peak that counts, the lowest usual height of spots,
# and where spots are taken to begin if no valley parts them from the faint peaks.
_LOWEST, _FAINTEST, _BLURRED = 1.3, 2.5, 3.0
_SPREADS = 0.3, 0.42  # Of the logarithm of the heights of single molecules.
_RANGE = 1.5  # The ninth decile of their heights, over the median.
_DRAWN_OUT = 0.15, 0.22  # The elongation of faint spots, and that of lumps.
_EVEN = 0.45  # The chance of being a spot from which a peak adds to the F1 score.


def above_noise(
    found: np.ndarray,
    tiles: Sequence[Pixels],
    width: float,
    depth: float,
    image_size: int,
    false_share: float = 0.01,
) -> float:
    """The least significance at which noise would add only `false_share` to what is `found`.

    The sources have a σ of `width` pixels and `depth` planes, and one whole image has `image_size`
    samples. Peaks of noise over t deviations have a density of t exp(−t²/2) / (2π)^(3/2) in each
    σ² of a plane (Adler, "The geometry of random fields"), with the freedom of their widths.
    """
    size = sum(np.count_nonzero(tile.weights) for tile in tiles)
    cells, share, volume = size / width**2 / (depth or 1), size / image_size, depth > 0
    for least in np.arange(LEAST, 8, 0.05):
        density = least / (2 * np.pi) ** 1.5 * (least / (4 * np.pi) ** 0.5 if volume else 1)
        false = cells * density * math.exp(-(least**2) / 2)
        if false <= max(false_share * np.count_nonzero(found > least), _FALSE_ALONE * share):
            break
    return float(least)


def above_clutter(significance: np.ndarray, elongation: np.ndarray) -> float:
    """The factor by which to raise a threshold that has let in sources of these significances.

    The lumps of a cell can gather around one height, as spots do. But then the sources range more
    widely than single molecules, and the fainter of them are drawn out.
    """
    if significance.size < 10:
        return 1.0
    median, high = np.quantile(significance, [0.5, 0.9])
    cluttered = np.interp(np.median(elongation[significance <= median]), _DRAWN_OUT, [0, 1])
    return float(np.clip((high / median / _RANGE) ** 2.5, 1, 2) ** cluttered)


class Population(NamedTuple):
    """Peaks of about one height, as single molecules give."""

    least: float
    """The height from which a peak is as likely one of them as not."""
    clear: bool
    """Whether they stand clear of the fainter peaks."""


def population(heights: np.ndarray) -> Population | None:
    """The spots among peaks whose `heights` are in deviations of their background, if they show.

    The peaks of a background grow ever rarer with their height. Those of spots gather around one.
    The histogram of the logarithms is taken for a mixture of the two kinds, and the chance that a
    height is a spot's is averaged over all mixtures, each by its likelihood.
    """
    edges = _LOWEST * np.exp(0.1 * np.arange(61))
    counts, logs = np.histogram(heights, edges)[0], np.log(edges[:-1]) + 0.05
    if counts.sum() < 3:
        return None
    powers, lengths = np.meshgrid([0.3, 1.0, 2.0], np.geomspace(0.15, 0.85, 7))
    powers, lengths = powers.reshape(-1, 1), lengths.reshape(-1, 1)
    faint = -np.diff(np.exp((1 - (edges / _LOWEST) ** powers) * _LOWEST / powers / lengths)) + 1e-12
    highest = max(logs[counts > 0][-1], math.log(_FAINTEST) + 0.05)
    modes, spreads = np.meshgrid(np.arange(math.log(_FAINTEST), highest, 0.1), _SPREADS)
    modes, spreads = modes.reshape(-1, 1), spreads.reshape(-1, 1)
    spots = (1 + ((logs - modes) / spreads) ** 2 / 12) ** -6.5  # Student's t, for the clusters.
    spots /= spots.sum(axis=1, keepdims=True)
    shares = np.array([0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9, 0.97])
    seen = counts > 0
    mixed = [(1 - s) * faint[:, None, seen] + s * spots[:, seen] for s in shares]
    likelihoods = np.log(np.array(mixed, np.float32) + 1e-30) @ counts[seen]
    alone = np.log(faint[:, seen]) @ counts[seen]
    best = max(likelihoods.max(), alone.max())
    weights = np.exp(likelihoods - best)
    if weights.mean() < np.exp(alone - best).mean():
        return None
    s, f, k = np.nonzero(weights > 1e-3 * weights.max())
    weights, own = weights[s, f, k] / weights[s, f, k].sum(), shares[s, None] * spots[k]
    chance = weights @ (own / (own + (1 - shares[s, None]) * faint[f]))
    first = int(np.argmax(chance > _EVEN))
    around = slice(max(first - 1, 0), first + 1)
    if not chance[first] > _EVEN:
        return None
    least = np.interp(_EVEN, chance[around], logs[around])
    density = weights @ (own + (1 - shares[s, None]) * faint[f])
    mode = max(weights @ modes[k, 0], least + 0.4)
    rise = np.interp(mode, logs, density) / np.interp(least, logs, density)
    # With no valley under the spots, the height at which they begin is a poor guess.
    weight = np.clip((rise - 0.3) / 0.5, 0, 1)
    return Population(float(_BLURRED * (math.exp(least) / _BLURRED) ** weight), bool(weight == 1))
