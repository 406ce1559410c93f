"""What the emitters of a movie are like, from fits of a few tiles under a vague prior."""

from collections.abc import Hashable, Sequence
from itertools import product

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from napari_invprob.jobs.localization.emitters import FLUX, FLUX_VARIANCE, X, Y
from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.frames import Part

FEWEST = 20
"""Emitters, for a distribution to be learnt from them."""
_SPREADS = (0.12, 0.2, 0.3, 0.45, 0.7, 1.0)
_PRECISE = 0.07
_MOST = 500
_OTHER_KINDS = 5.0  # The gain in log-likelihood from which some emitters are no molecules.
_NEAR = 2.5  # Widths.
_WINGS, _FAINT = 11.0, 0.04  # Widths; and a share of the bright one's flux.
_UNRELATED = 20  # Frames after which a molecule is taken to be off, or elsewhere.


def neighbours(emitters: np.ndarray, radius: float) -> np.ndarray:
    """How many others lie within `radius` of each emitter of one frame."""
    places = emitters[:, [Y, X]]
    return KDTree(places).query_ball_point(places, radius, return_length=True) - 1


def clumps(emitters: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """One row for each chain of emitters within `radius` of each other, and each emitter's row."""
    first, second = KDTree(emitters[:, [Y, X]]).query_pairs(radius, output_type="ndarray").T
    if not first.size:
        return emitters, np.arange(len(emitters))
    links = sparse.coo_array((np.ones(first.size), (first, second)), shape=(len(emitters),) * 2)
    count, owners = csgraph.connected_components(links, directed=False)
    joined = np.zeros((count, emitters.shape[1]))
    joined[:, FLUX] = np.bincount(owners, emitters[:, FLUX], count)
    for axis in (Y, X):
        moments = np.bincount(owners, emitters[:, FLUX] * emitters[:, axis], count)
        joined[:, axis] = moments / joined[:, FLUX]
    return joined, owners


def side_lobes(emitters: np.ndarray, width: float) -> np.ndarray:
    """Which emitters are so faint beside a bright one that they may be the wings of its PSF."""
    both = KDTree(emitters[:, [Y, X]]).query_pairs(_WINGS * width, output_type="ndarray")
    ratios = emitters[both, FLUX] / emitters[both[:, ::-1], FLUX]
    return np.isin(np.arange(len(emitters)), both[ratios < _FAINT])


def _scattered(frames: Sequence[np.ndarray], width: float, share: float = 0.6) -> bool:
    """Whether this share of the spots stand apart, however many emitters each was fitted with."""
    frames = [emitters[~side_lobes(emitters, width)] for emitters in frames]
    around = [neighbours(e, 6.5 * width) - neighbours(e, 4 * width) for e in frames]
    return int(np.count_nonzero(np.concatenate(around))) < (1 - share) * sum(map(len, frames))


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
    outlier = 0.02 * typical / (typical + flux) ** 2
    # Fiducials are in every frame, so they may be many. So may be faint errors of the background.
    middle = float(np.quantile(flux, 0.65))
    others, rest = outlier, 1.0
    bright, faint = flux > 4 * typical, flux < 0.22 * middle
    for odd in (bright, faint):
        if odd.sum() > 5:
            centre, share = np.median(np.log(flux[odd])), odd.mean()
            density = np.exp(-0.5 * ((np.log(flux) - centre) / 0.45) ** 2) / (1.128 * flux)
            others, rest = others + share * density, rest - share
    rests, outliers = np.array([1, rest])[:, None, None], np.array([outlier, others])[:, None]

    def likelihood(mean: float, spread: float) -> float:
        times = np.arange(1, 4)[:, None]
        scale = (times * (spread * mean) ** 2 + noise) / (times * mean)
        shape = times * mean / scale
        logarithm = (shape - 1) * np.log(flux / scale) - flux / scale - special.gammaln(shape)
        shares = np.outer([0.1, 0.4, 1.0], [doubles]) ** np.arange(3)
        density = shares / shares.sum(axis=1, keepdims=True) @ (np.exp(logarithm) / scale)
        return float((np.log(rests * density + outliers).sum(axis=2) - [[0], [_OTHER_KINDS]]).max())

    mean, spread = max(
        product(typical * np.geomspace(0.45, 1.6, 12), _SPREADS), key=lambda p: likelihood(*p)
    )
    nearby = np.unique(np.clip(spread * np.geomspace(1 / 1.36, 1.36, 9), _SPREADS[0], 1))
    finer = product(mean * np.geomspace(0.92, 1.08, 9), nearby)
    mean, spread = max(finer, key=lambda p: likelihood(*p))
    return float(mean), float(spread)


def widths(width: np.ndarray, noise: np.ndarray) -> tuple[float, float] | None:
    """The typical width and its relative spread beyond the variances `noise`, if those are low."""
    precise = noise <= (_PRECISE * width) ** 2
    if not precise.any() or precise.mean() < 1 / 4:
        return None
    width, noise = width[precise], noise[precise] + 1e-12
    typical = float(np.median(width))
    for spread in np.arange(0, 0.25, 0.01):
        scores = (width - typical) / np.sqrt(noise + (spread * typical) ** 2)
        if np.median(abs(scores)) < 0.6745:
            break
    return typical, float(spread)


def _neighbour_counts(
    frames: Sequence[np.ndarray], places: Sequence[Hashable], width: float
) -> tuple[float, float]:
    """How many close neighbours an emitter has in its own frame, and how many it would have in
    another frame of the same place. The second is infinite if there is none."""
    same = np.concatenate([neighbours(emitters, _NEAR * width) for emitters in frames])
    others = [np.zeros(0)]
    for place in set(places):
        own = [e for e, at in zip(frames, places, strict=True) if at == place]
        if len(own) > 1:
            within = np.concatenate([neighbours(e, _NEAR * width) for e in own])
            others.append(
                (neighbours(np.concatenate(own), _NEAR * width) - within) / (len(own) - 1)
            )
    other = np.concatenate(others)
    return float(same.sum() / (same.size + FEWEST)), float(other.mean()) if other.size else np.inf


def close_pairs(
    frames: Sequence[np.ndarray], places: Sequence[Hashable], times: Sequence[int], width: float
) -> tuple[int, float]:
    """How many emitters have a close neighbour, and how many would have one by chance.

    Frames of the same place that lie far apart in time tell the chance, whatever the structure.
    Without such frames, the neighbours a little further away tell it.
    """
    near, seen, chance = _NEAR * width, 0, 0.0
    for emitters, place, time in zip(frames, places, times, strict=True):
        seen += int(np.count_nonzero(neighbours(emitters, near)))
        others = [
            KDTree(other[:, [Y, X]]).query_ball_point(emitters[:, [Y, X]], near, return_length=True)
            for other, at, then in zip(frames, places, times, strict=True)
            if at == place and abs(then - time) >= _UNRELATED
        ]
        if others:
            shares = np.mean(np.array(others) > 0, axis=0)
            lasting = (shares > 0.8) & (len(others) > 4)  # A fiducial is its own neighbour.
            chance += float(shares[~lasting].sum())
        else:
            further = neighbours(emitters, 3 * near) - neighbours(emitters, 1.5 * near)
            chance += float(further.sum()) / (3**2 - 1.5**2)
    return seen, chance


def density(own: float, other: float, width: float) -> float:
    """Emitters to the pixel around a typical one, from its `_neighbour_counts`.

    Neighbours in the same frame may be the pieces of one molecule, and would ask for more pieces.
    So there can be no more of them than other frames have there.
    """
    return min(own, 1.1 * other) / (np.pi * (_NEAR * width) ** 2)


def emitters(fits: Sequence[FrameFit]) -> np.ndarray:
    return np.concatenate([fit.emitters for fit in fits])


def scattered(fits: Sequence[FrameFit], share: float = 0.6) -> bool:
    """Whether this share of the spots stand apart."""
    return _scattered([fit.emitters for fit in fits], fits[0].field.psf.width, share)


def haloed(fits: Sequence[FrameFit]) -> bool:
    """Whether more than a few emitters are faint ones around bright ones."""
    width = fits[0].field.psf.width
    faint = np.concatenate([side_lobes(fit.molecules, width) for fit in fits])
    return bool(faint.sum() > 1 + 0.02 * faint.size)


def lone_share(fits: Sequence[FrameFit]) -> float:
    """The share of the emitters whose spots overlap no other."""
    apart = 4 * fits[0].field.psf.width
    counts = np.concatenate([neighbours(fit.emitters, apart) for fit in fits])
    return float(np.count_nonzero(counts == 0) / max(counts.size, 1))


def neighbour_counts(fits: Sequence[FrameFit], parts: Sequence[Part]) -> tuple[float, float]:
    """The close neighbours of an emitter in its own frame, and in other frames."""
    places = [part.corner for part in parts[: len(fits)]]
    return _neighbour_counts([fit.emitters for fit in fits], places, fits[0].field.psf.width)


def split(fits: Sequence[FrameFit], parts: Sequence[Part]) -> bool:
    """Whether close pairs are more common than chance makes them."""
    places, times = zip(*((part.corner, part.frame) for part in parts[: len(fits)]), strict=True)
    found, width = [fit.molecules for fit in fits], fits[0].field.psf.width
    seen, chance = close_pairs(found, places, times, width)
    return bool(seen > chance + 2 * (chance + 1) ** 0.5)


def excess(fits: Sequence[FrameFit]) -> float:
    """The variance of the residual at the scale of a spot, over what the pixels' weights expect."""
    scores = np.concatenate([fit.matched(fit.weights)[1][fit.seen] for fit in fits])
    if scores.size < 100 * fits[0].field.psf.width ** 2:
        return 1.0
    return float((np.subtract(*np.quantile(scores, [0.7, 0.3])) / 1.05) ** 2)
