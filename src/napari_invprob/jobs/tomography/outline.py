"""The outline of a round sample, which stands in for much of a missing wedge of angles."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import Array, inner, like
from napari_invprob.operators import Convolution, Projector
from napari_invprob.operators.projector import bridged

Disc = tuple[float, float, float]
"""The x and y of its centre from the middle of the image, with y up, and its radius; in pixels."""


def covered(angles: np.ndarray) -> float:
    """The degrees of a half turn that are left once the widest gap is taken out."""
    around = np.sort(angles % 180)
    return float(180 - np.diff(around, append=around[0] + 180).max())


def round_outline(parallel: Projector, sinogram: np.ndarray) -> Disc | None:
    """The disc whose shadow begins and ends where the sample's does in every view, if any."""
    views, bins = ndimage.uniform_filter1d(sinogram, 3, mode="nearest"), sinogram.shape[1]
    air = np.median(views[:, [0, -1]])
    noise = 1.5 * np.median(abs(views[:, [0, -1]] - air))
    inside = views > air + max(0.04 * (np.quantile(views, 0.99) - air), 5 * noise)
    if covered(parallel.angles) < 25 or inside[:, [0, -1]].any() or not inside.any(axis=1).all():
        return None
    ends = np.r_[inside.argmax(axis=1), bins - 1 - inside[:, ::-1].argmax(axis=1)]
    turn, side = np.tile(np.deg2rad(parallel.angles), 2), np.repeat([-1, 1], len(views))
    design = np.stack([np.cos(turn), np.sin(turn), side], axis=1)
    disc = np.linalg.lstsq(design, ends - parallel.centre)[0]
    stray = np.std(design @ disc - ends + parallel.centre)
    # An ellipse of 20 to 19 strays by more than this, wherever the wedge lies but about its axes.
    if disc[2] < 12 or stray > 0.35 + 0.001 * disc[2]:
        return None
    x, y, radius = np.round(disc * parallel.bin_width, 2).tolist()
    return x, y, radius


class Confined(Projector):
    """A projector that sees only what lies within a disc."""

    def __init__(self, whole: Projector, disc: Disc) -> None:
        bins = whole.out_shape[-1]
        super().__init__(whole.in_shape, whole.angles, bins, whole.bin_width, whole.centre)
        y, x = (np.arange(n) - (n - 1) / 2 for n in whole.in_shape[-2:])
        depth = disc[2] - np.hypot.outer(y + disc[1], x - disc[0])
        self.whole, self.disc, self.inside = whole, disc, np.clip(depth + 0.5, 0, 1).astype("f4")

    def only(self, shape: Sequence[int], views: slice | np.ndarray = slice(None)) -> Confined:
        return Confined(self.whole.only(shape, views), self.disc)

    def positive(self) -> Confined:
        return Confined(self.whole.positive(), self.disc)

    def _apply(self, x: Array) -> Array:
        return self.whole(x * like(self.inside, x))

    def _adjoint(self, y: Array) -> Array:
        return self.whole.adjoint(y) * like(self.inside, y)

    @cached_property
    def normal_bound(self) -> Convolution:
        return self.whole.normal_bound

    def filtered_back_projection(self, sinogram: np.ndarray, hann: bool = False) -> np.ndarray:
        return self.whole.filtered_back_projection(sinogram, hann)

    def filled(self, sinogram: np.ndarray) -> np.ndarray:
        """The even disc that fits best, with the detail that the views add to it."""
        sinogram, shadow = bridged(sinogram), self(np.ones(self.in_shape, np.float32))
        level = np.float32(inner(shadow, sinogram) / (inner(shadow, shadow) or 1))
        detail = self.filtered_back_projection(sinogram - level * shadow, hann=True)
        return level + ndimage.gaussian_filter(detail, 1.5, axes=(-2, -1)) * self.inside
