"""What the emitters of a movie are like, from rows of `group.FIELDS` fitted under a vague prior."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from napari_invprob.jobs.localization.group import (
    FLUX,
    FLUX_VARIANCE,
    WIDTH,
    WIDTH_VARIANCE,
    X,
    Y,
)

FEWEST = 20
"""Emitters, for a distribution to be learnt from them."""
_SPREADS = (0.12, 0.16, 0.2, 0.25, 0.3, 0.37, 0.45, 0.55, 0.7, 0.85, 1.0)
_PRECISE = 0.07
_MOST = 500
_NEAR = 2.5  # Widths.


def neighbours(emitters: np.ndarray, radius: float) -> np.ndarray:
    """How many others lie within `radius` of each emitter of one frame."""
    places = emitters[:, [Y, X]]
    return KDTree(places).query_ball_point(places, radius, return_length=True) - 1


def scattered(frames: Sequence[np.ndarray], width: float) -> bool:
    """Whether most spots stand apart, however many emitters each was fitted with."""
    around = [neighbours(e, 6.5 * width) - neighbours(e, 4 * width) for e in frames]
    return int(np.count_nonzero(np.concatenate(around))) < 0.4 * sum(map(len, frames))


def loneliest(frames: Sequence[np.ndarray], width: float) -> np.ndarray:
    """The emitters that others disturb least, if there are enough."""
    for widths in (4, 3, 2, 0):
        alone = np.concatenate([e[neighbours(e, widths * width) == 0] for e in frames])
        if len(alone) >= 2 * FEWEST:
            break
    return alone


def brightness(emitters: np.ndarray, doubles: float) -> tuple[float, float]:
    """The mean and relative spread of the gamma distribution that best explains the fluxes.

    Up to a share `doubles` of the spots may be two emitters, and the square of that three.
    """
    emitters = emitters[:: len(emitters) // _MOST + 1]
    flux, noise = emitters[:, FLUX], emitters[:, FLUX_VARIANCE]
    typical = float(np.median(flux))
    stray = 0.02 * typical / (typical + flux) ** 2

    def likelihood(mean: float, spread: float) -> float:
        times = np.arange(1, 4)[:, None]
        scale = (times * (spread * mean) ** 2 + noise) / (times * mean)
        shape = times * mean / scale
        logarithm = (shape - 1) * np.log(flux / scale) - flux / scale - special.gammaln(shape)
        shares = np.outer([0.1, 0.4, 1.0], [doubles]) ** np.arange(3)
        density = shares / shares.sum(axis=1, keepdims=True) @ (np.exp(logarithm) / scale)
        return float(np.log(density + stray).sum(axis=1).max())

    mean, spread = max(
        product(typical * np.geomspace(0.45, 1.6, 12), _SPREADS[::2]), key=lambda p: likelihood(*p)
    )
    nearby = [s for s in _SPREADS if 1 / 1.4 < s / spread < 1.4]
    finer = product(mean * np.geomspace(0.92, 1.08, 9), nearby)
    mean, spread = max(finer, key=lambda p: likelihood(*p))
    return float(mean), spread


def widths(emitters: np.ndarray) -> tuple[float, float] | None:
    """The typical width and its relative spread beyond noise, if the spots are bright enough."""
    precise = emitters[emitters[:, WIDTH_VARIANCE] <= (_PRECISE * emitters[:, WIDTH]) ** 2]
    if not len(precise) or len(precise) < len(emitters) / 4:
        return None
    width, noise = precise[:, WIDTH], precise[:, WIDTH_VARIANCE] + 1e-12
    typical = float(np.median(width))
    for spread in np.arange(0, 0.25, 0.01):
        scores = (width - typical) / np.sqrt(noise + (spread * typical) ** 2)
        if np.median(abs(scores)) < 0.6745:
            break
    return typical, float(spread)


def density(frames: Sequence[np.ndarray], width: float, pixels: int) -> float:
    """Emitters to the pixel, around a typical emitter. On filaments it is far above the mean."""
    near = np.concatenate([neighbours(emitters, _NEAR * width) for emitters in frames])
    local = near.sum() / (near.size + FEWEST) / (np.pi * (_NEAR * width) ** 2)
    return float(max(local, (near.size + 1) / pixels))
