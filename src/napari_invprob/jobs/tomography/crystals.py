"""The two crystals of each bin of a PET sinogram. They show its gaps, and explain its randoms."""

from itertools import product

import numpy as np
from scipy import ndimage, special

from napari_invprob.arrays import Shape
from napari_invprob.settings import Settings

_SURELY = 20  # Bins of a crystal that would have counts. All are empty by a chance of exp(−20).
_WIDTHS = (1, 2, 4, 8, 16, 64)  # In bins, of the Gaussians that may smooth delayed counts.


class Ring(Settings):
    """A ring with two crystals for each view, whose sinogram is not arc-corrected.

    In view v, the bin t from the `centre` joins the crystals v + ⌊t / 2⌋ and v − ⌈t / 2⌉ + views,
    as in STIR. Other programs count the views or the bins the other way, with a sign of −1.
    """

    centre: int
    view_sign: int = 1
    bin_sign: int = 1
    dead: tuple[int, ...] = ()
    """The crystals that count nothing, such as those that stand for the gaps between blocks."""

    def crystals(self, shape: Shape) -> np.ndarray:
        """The two of each bin, along a first axis."""
        views, bins = shape[-2:]
        v = self.view_sign * np.arange(views)[:, None]
        t = self.bin_sign * (np.arange(bins) - self.centre)
        return np.array([v + t // 2, v - (t + 1) // 2 + views]) % (2 * views)

    def fans(self, sinogram: np.ndarray) -> np.ndarray:
        """For each crystal, the sum over its bins."""
        count, values = 2 * len(sinogram), sinogram.ravel()
        ends = self.crystals(sinogram.shape)
        return np.add(*(np.bincount(own.ravel(), values, count) for own in ends))

    def live(self, shape: Shape) -> np.ndarray:
        return np.asarray(~np.isin(self.crystals(shape), self.dead).any(axis=0))


def ring_with_gaps(sinogram: np.ndarray) -> Ring | None:
    """The ring whose dead crystals explain the most empty bins, if it has any.

    A crystal is dead if all its bins are empty, though many beside them are not. Its bins cross
    the whole field, so no sample casts such a shadow.
    """
    views, bins = sinogram.shape
    counted = (sinogram != 0) & ~np.isnan(sinogram)
    if bins > 2 * views or counted.all():
        return None
    expected = ndimage.uniform_filter(counted * 1.0, 5) * ~np.isnan(sinogram)
    best, most = None, 0.0
    for centre, view_sign, bin_sign in product({bins // 2, (bins - 1) // 2}, (1, -1), (1, -1)):
        ring = Ring(centre=centre, view_sign=view_sign, bin_sign=bin_sign)
        missed = ring.fans(expected) * (ring.fans(counted) == 0)
        if (explained := missed[missed > _SURELY].sum()) > most:
            # One dead crystal proves the ring, and then fewer empty bins will do for the rest.
            dead = np.flatnonzero(missed > _SURELY / 2)
            best, most = ring.replace(dead=dead.tolist()), explained
    return best


def smoothed_randoms(delayed: np.ndarray, live: np.ndarray, ring: Ring | None) -> np.ndarray:
    """The expected randoms, from the delayed counts of one slice, with any frames first.

    Each frame has its own total, and all share one pattern. That is a smooth surface, alone or
    times the product of the two crystals' rates (Casey and Hoffman, "A technique to reduce noise
    in accidental coincidence measurements"). One half of the counts chooses among these, as they
    are fitted to the other.
    """
    delayed = np.nan_to_num(delayed) * live
    total = delayed.reshape(-1, *live.shape).sum(axis=0, dtype=float)
    if not total.any():
        return delayed

    def pattern(counts: np.ndarray, by_crystal: Ring | None, width: float) -> np.ndarray:
        base = live * 1.0
        if by_crystal:
            rates = by_crystal.fans(counts) / np.maximum(by_crystal.fans(base), 1)
            base *= (rates + 1e-3 * rates.mean())[by_crystal.crystals(live.shape)].prod(axis=0)
        own, usual = (ndimage.gaussian_filter(values, width) for values in (counts, base))
        return base * (own + 1e-3 * counts.mean()) / np.maximum(usual, 1e-30)

    half = np.random.default_rng(0).binomial(total.round().astype(np.int64), 0.5) * 1.0

    def loss(model: tuple[Ring | None, float]) -> float:
        mean = pattern(half, *model)
        return float(np.sum(mean - special.xlogy(total - half, mean + 1e-30)))

    fitted = pattern(total, *min(product([None, ring] if ring else [None], _WIDTHS), key=loss))
    totals = delayed.sum(axis=(-2, -1), keepdims=True, dtype=float)
    return (totals * fitted / fitted.sum()).astype(np.float32)
