"""What the emitters of a movie are like, from fits of a few tiles under a vague prior."""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from napari_invprob.estimation.background import FEWEST_FRAMES
from napari_invprob.estimation.filters import blur
from napari_invprob.estimation.robust import MEDIAN_OF_ABS
from napari_invprob.jobs.localization.emitters import FLUX, FLUX_VARIANCE, X, Y
from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.frames import Part
from napari_invprob.psf.empirical import FEWEST

_SPREADS = (0.12, 0.2, 0.3, 0.45, 0.7, 1.0)
_PRECISE = 0.07
_MOST = 500
_OTHER_KINDS = 5.0  # The gain in log-likelihood from which some emitters are no molecules.
_NEAR = 2.5  # Widths.
_WINGS, _FAINT = 11.0, 0.04  # Widths; and a share of the bright one's flux.
_UNRELATED = 20  # Frames after which a molecule is taken to be off, or elsewhere.


def emitters(fits: Sequence[FrameFit]) -> np.ndarray:
    return np.concatenate([fit.emitters for fit in fits])


def neighbours(emitters: np.ndarray, radius: float) -> np.ndarray:
    """How many others lie within `radius` of each emitter of one frame."""
    places = emitters[:, [Y, X]]
    return KDTree(places).query_ball_point(places, radius, return_length=True) - 1


def side_lobes(emitters: np.ndarray, width: float) -> np.ndarray:
    """Which emitters are so faint beside a bright one that they may be the wings of its PSF."""
    both = KDTree(emitters[:, [Y, X]]).query_pairs(_WINGS * width, output_type="ndarray")
    ratios = emitters[both, FLUX] / emitters[both[:, ::-1], FLUX]
    return np.isin(np.arange(len(emitters)), both[ratios < _FAINT])


def scattered(fits: Sequence[FrameFit], share: float = 0.6) -> bool:
    """Whether this share of the spots stand apart, however many emitters each was fitted with."""
    width = fits[0].field.psf.width
    frames = [fit.emitters[~side_lobes(fit.emitters, width)] for fit in fits]
    around = [neighbours(e, 6.5 * width) - neighbours(e, 4 * width) for e in frames]
    return int(np.count_nonzero(np.concatenate(around))) < (1 - share) * sum(map(len, frames))


def haloed(fits: Sequence[FrameFit]) -> bool:
    """Whether more than a few emitters are faint ones around bright ones."""
    width = fits[0].field.psf.width
    faint = np.concatenate([side_lobes(fit.molecules, width) for fit in fits])
    return bool(faint.sum() > 1 + 0.02 * faint.size)


def fluctuation_flux(fits: Sequence[FrameFit], parts: Sequence[Part]) -> float:
    """⟨f²⟩ / ⟨f⟩ of the molecules' fluxes f, however many of them each emitter stands for.

    Molecules blink independently, so the variance of a pixel's light over the frames is its mean
    times that ratio times ∫ PSF² (Digman et al., "Mapping the number of molecules and brightness in
    the laser scanning microscope"). It is infinite if the spots stand apart, and so show their
    own fluxes, or if there are too few frames of one place.
    """
    same = [fit for fit, part in zip(fits, parts, strict=False) if part.corner == parts[0].corner]
    if len(same) < FEWEST_FRAMES or scattered(fits):
        return np.inf
    width, (distances, image) = fits[0].field.psf.width, fits[0].field.psf.fine()
    light = np.array([blur(fit.field.light, width) for fit in same])
    mean = light.mean(axis=0)
    # The frames' own brightness drifts as the dye bleaches, which is no blinking.
    totals = light.sum(axis=(1, 2), keepdims=True)
    variance = np.var(light - mean * totals / (totals.mean() + 1e-30), axis=0, ddof=1)
    blinking = variance > 0.01 * mean**2  # A fiducial shines in every frame.
    step = distances[1] - distances[0]
    image = blur(np.pad(image, int(2 * width / step)), width / step)
    area = (step * image.sum()) ** 2 / np.sum(image**2)
    return float(area * variance[blinking].sum() / (mean[blinking].sum() or 1)) or np.inf


def loneliest(frames: Sequence[np.ndarray], width: float) -> np.ndarray:
    """The emitters that others disturb least, if there are enough."""
    for widths in (4, 3, 2, 0):
        alone = np.concatenate([e[neighbours(e, widths * width) == 0] for e in frames])
        if len(alone) >= 2 * FEWEST:
            break
    return alone


def brightness(emitters: np.ndarray, doubles: float, most: float) -> tuple[float, float]:
    """The mean and relative spread of the gamma distribution that best explains the fluxes.

    Up to a share `doubles` of the spots may be two emitters, and the square of that three. Its
    ⟨f²⟩ / ⟨f⟩ is at most `most`.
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

    def best(means: np.ndarray, spreads: Iterable[float]) -> tuple[float, float]:
        pairs = {(min(m, most / (1 + s**2)), float(s)) for m, s in product(means.tolist(), spreads)}
        return max(sorted(pairs), key=lambda pair: likelihood(*pair))

    mean, spread = best(typical * np.geomspace(0.45, 1.6, 12), _SPREADS)
    nearby = np.clip(spread * np.geomspace(1 / 1.36, 1.36, 9), _SPREADS[0], 1).tolist()
    return best(mean * np.geomspace(0.92, 1.08, 9), nearby)


def widths(width: np.ndarray, noise: np.ndarray) -> tuple[float, float] | None:
    """The typical width and its relative spread beyond the variances `noise`, if those are low."""
    precise = noise <= (_PRECISE * width) ** 2
    if not precise.any() or precise.mean() < 1 / 4:
        return None
    width, noise = width[precise], noise[precise] + 1e-12
    typical = float(np.median(width))
    for spread in np.arange(0, 0.25, 0.01):
        scores = (width - typical) / np.sqrt(noise + (spread * typical) ** 2)
        if np.median(abs(scores)) < MEDIAN_OF_ABS:
            break
    return typical, float(spread)


def neighbour_counts(
    fits: Sequence[FrameFit], parts: Sequence[Part], gap: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """How many close neighbours each molecule has in its own frame, and how many by chance.

    Frames of the same place that lie at least `gap` apart tell the chance, whatever the structure.
    Without such frames it is NaN.
    """
    found, parts = [fit.molecules[:, [Y, X]] for fit in fits], parts[: len(fits)]
    times, corners = np.array([p.frame for p in parts]), np.array([p.corner for p in parts])
    unrelated = abs(times[:, None] - times) >= gap
    unrelated &= (corners[:, None] == corners).all(axis=2)
    tile = np.repeat(np.arange(len(fits)), list(map(len, found)))
    near = KDTree(np.concatenate(found)).query_pairs(
        _NEAR * fits[0].field.psf.width, output_type="ndarray"
    )
    a, b = tile[near.T]
    own, other = (
        np.bincount(near[w].ravel(), minlength=tile.size) for w in (a == b, unrelated[a, b])
    )
    return own, other / np.where(unrelated.any(axis=1), unrelated.sum(axis=1), np.nan)[tile]


def split(fits: Sequence[FrameFit], parts: Sequence[Part]) -> bool:
    """Whether close pairs are more common than chance makes them, by two deviations."""
    own, other = neighbour_counts(fits, parts, _UNRELATED)
    # In a short movie, the neighbours a little further away tell the chance.
    near = _NEAR * fits[0].field.psf.width
    ring = [neighbours(f.molecules, 3 * near) - neighbours(f.molecules, 1.5 * near) for f in fits]
    other = np.where(np.isnan(other), np.concatenate(ring) / (3**2 - 1.5**2), other)
    chance = other[other < 0.8].sum()  # A fiducial is its own neighbour in every frame.
    return bool(np.count_nonzero(own) > chance + 2 * (chance + 1) ** 0.5)


def density(fits: Sequence[FrameFit], parts: Sequence[Part]) -> float:
    """The emitters to the pixel around a typical one, which is at least their mean density.

    Neighbours in the same frame may be the pieces of one molecule, and would ask for more pieces.
    So there can be hardly more of them than other frames have there.
    """
    own, other = neighbour_counts(fits, parts)
    other = other[np.isfinite(other)]
    count = min(own.sum() / (own.size + FEWEST), 1.1 * other.mean() if other.size else np.inf)
    mean = (own.size + 1) / max(sum(int(fit.seen.sum()) for fit in fits), 1)
    return max(count / (np.pi * (_NEAR * fits[0].field.psf.width) ** 2), mean)


def excess(fits: Sequence[FrameFit]) -> float:
    """The variance of the residual at the scale of a spot, over what the pixels' weights expect."""
    scores = np.concatenate([fit.matched(fit.weights)[1][fit.seen] for fit in fits])
    if scores.size < 100 * fits[0].field.psf.width ** 2:
        return 1.0
    return float((np.subtract(*np.quantile(scores, [0.7, 0.3])) / 1.05) ** 2)
