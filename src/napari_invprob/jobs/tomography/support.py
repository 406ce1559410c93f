"""What the support of a sinogram tells: its kind of values, the axis along which its angles run,
the width of the sample, and whether that is round, which stands in for much of a missing wedge."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import Array, inner, like
from napari_invprob.errors import note
from napari_invprob.operators import Convolution, Projector
from napari_invprob.operators.projector import inpainted
from napari_invprob.stack import Stack

_CUT_OFF = 0.12  # Of the deepest shadow. More at the detector's edge is the sample, and not air.
_SWAPPED = str.maketrans("YX", "XY")
_VIEWS = 32  # That are read of a stack of projections.
Disc = tuple[float, float, float]
"""The x and y of its centre from the middle of the image, with y up, and its radius; in pixels."""


def _profile(sinogram: np.ndarray) -> np.ndarray:
    """The mean of the views, without faulty bins."""
    return ndimage.median_filter(sinogram.mean(axis=0, dtype=float), 5, mode="mirror")


def are_intensities(sinogram: np.ndarray) -> bool:
    """Whether the sample is dark on a bright beam, as it is before the logarithm is taken."""
    profile, rim = _profile(sinogram), max(sinogram.shape[1] // 30, 2)
    if profile.size < 16 or profile.min() <= 0 or np.quantile(sinogram, 0.001) < 0:
        return False
    (dim, _, _), (bright, inner, end) = sorted(
        (profile[::k][:rim].mean(), profile[::k][rim : 2 * rim].mean(), k) for k in (1, -1)
    )
    middle, top = profile[profile.size // 4 : -(profile.size // 4)].mean(), profile.max()
    depth = bright - middle
    if depth <= 3 * np.std(np.diff(profile[: 2 * rim])):
        return False
    # Air is as bright as anything, flat, and the same in all views. A wide sample is not.
    low, high = np.quantile(sinogram[:, ::end][:, :rim].mean(axis=1), [0.25, 0.75])
    air = abs(bright - inner) < 0.1 * depth and max(top - bright, high - low) < 0.2 * depth
    counted = top > 50 and bool((sinogram == np.round(sinogram)).mean() > 0.9)
    bounded = 0.9 < np.quantile(sinogram, 0.98) < 1.1
    both = dim > middle + 0.3 * depth
    if air and (both or counted or bounded):
        return both or dim > 0.1 * bright
    return both and counted


def open_beam(intensities: np.ndarray) -> float:
    """The level of the beam where it meets only air; or, if it never does, least of the sample."""
    known = intensities[np.isfinite(intensities).any(axis=1)]
    known = known[:: len(known) // 200 + 1]
    if not known.size:
        return 1.0
    smooth = ndimage.median_filter(np.nan_to_num(known), (1, 5), mode="mirror")
    profile = np.median(smooth, axis=0)
    top, rim = np.quantile(profile, 0.99), max(profile.size // 30, 2)
    edge = max(np.median(profile[:rim]), np.median(profile[-rim:]))
    lit = float(np.quantile(smooth, 0.999))
    scatter = 1.5 * np.median(abs(np.diff(known, axis=0))) if len(known) > 1 else 0.0
    return float(edge if max(top, lit - 4 * scatter) < 1.05 * edge else lit) or 1.0


def inconsistency(sinogram: np.ndarray) -> float:
    """How much the sums of the views differ, over their size. Those of a sample in full view do
    not."""
    values = np.nan_to_num(sinogram)
    if are_intensities(values):
        values = np.log(open_beam(values) / np.maximum(values, 1e-3 * values.max()))
    low, high = np.quantile(values.sum(axis=1, dtype=float), [0.05, 0.95])
    return float((high - low) / (abs(high) + abs(low) or 1))


def sample_radius(sinogram: np.ndarray, centre: float, all_round: bool) -> float | None:
    """How many bins a sample reaches whose shadow runs off the detector; else `None`.

    The shadow is taken to go on as that of a disc: R = r / √(1 − (edge / peak)²), for an edge of
    the detector at r. If the views go `all_round`, the longer side is all that counts.
    """
    bins = sinogram.shape[1]
    views = sinogram[:: len(sinogram) // 200 + 1]
    views = np.minimum(views, ndimage.median_filter(views, (1, 5), mode="mirror"))
    sides = sorted([(centre, 0), (bins - 1 - centre, -1)])[all_round:]
    deepest, peak = np.quantile(views, 0.99), views.mean(axis=0).max()
    cut = [
        (r, views[:, k]) for r, k in sides if np.quantile(views[:, k], 0.95) > _CUT_OFF * deepest
    ]
    if bins < 16 or peak <= 0 or not cut:
        return None
    radius = max(r / np.sqrt(max(1 - (edge.mean() / peak) ** 2, 0.01)) for r, edge in cut)
    reach = sides[-1][0]
    return float(np.clip(1.2 * radius, 1.2 * reach, (2.5 if bins <= 1024 else 1.6) * reach))


def oriented(stack: Stack, views: int | None, named: bool) -> Stack:
    """The stack with the angle along Y and the bin along X. `views` is their number, if known."""
    if 1 in stack.shape[-2:] and views is None:
        return stack
    if views == stack.sizes["Y"] and list(stack.shape).count(views) == 1:
        return stack
    others = {"a transposed sinogram, (bin, angle)": stack.axes.translate(_SWAPPED)}
    if stack.axes in ("ZYX", "TYX"):
        others["projections, (angle, row, bin)"] = "YZX"
    options = {what: _renamed(stack, axes) for what, axes in others.items()}
    options = {what: one for what, one in options.items() if views in (None, one.sizes["Y"])}
    if named or not options:
        return stack
    if views in (None, stack.sizes["Y"]):
        own = _flaws(stack)
        options = {what: one for what, one in options.items() if _is_likelier(one, own)}
    for what, one in reversed(options.items()):
        remedy = f"If it does not, give --axes {stack.axes}."
        note(f"{stack.name} is taken to hold {what}.", remedy, code="axes")
        return one
    return stack


def _renamed(stack: Stack, axes: str) -> Stack:
    sizes = stack.pixel_size_um
    sizes = {new: sizes.get(old, 0) for old, new in zip(stack.axes, axes, strict=True)}
    return stack.replace(axes=axes, pixel_size_um=sizes)


def _is_likelier(other: Stack, own: tuple[float, float]) -> bool:
    if min(other.sizes["Y"], other.sizes["X"]) < 8 or (own[0] < 0.1 and own[1] < 0.4):
        return False
    sums, gap = _flaws(other)
    if own[0] > max(0.1, 3.5 * sums) and (gap < 0.4 or min(other.shape) >= 8):
        return True
    return sums < 0.1 and gap < min(0.15, own[1] / 4)


def _flaws(stack: Stack) -> tuple[float, float]:
    """How far the middle plane is from a sinogram: by the sums of its views, which is infinite if
    it shows no sample, and by its `_gap`."""
    where = {axis: n // 2 for axis, n in stack.sizes.items() if axis not in "YX"}
    step = stack.sizes["Y"] // _VIEWS + 1 if stack.axes[0] == "Y" and where else 1
    parts = (stack.load({**where, "Y": y}, "YX") for y in (np.s_[:-1:step], np.s_[-1:]))
    sinogram = np.nan_to_num(np.concatenate(list(parts)))
    if np.ptp(sinogram.mean(axis=0)) <= 0.05 * np.ptp(sinogram):
        return np.inf, 1.0
    return inconsistency(sinogram), _gap(sinogram.astype(float))


def _gap(sinogram: np.ndarray) -> float:
    """How much the last view differs from the first, or from its mirror image, over how much views
    differ at all. A scan that goes half or all the way round leaves little."""
    first, last, bins = sinogram[0], sinogram[-1], sinogram.shape[1]
    # |first − mirrored|² at each shift, from their circular correlation.
    products = np.fft.irfft(np.fft.rfft(first) * np.fft.rfft(last[::-1]).conj(), bins)
    best = products[np.arange(-(bins // 8), bins // 8 + 1)].max()
    least = min(np.sum((first - last) ** 2), max(first @ first + last @ last - 2 * best, 0))
    usual = 2 * sinogram.var(axis=0).sum()
    return float(least / usual) if usual else 1.0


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
        sinogram, shadow = inpainted(sinogram), self(np.ones(self.in_shape, np.float32))
        level = np.float32(inner(shadow, sinogram) / (inner(shadow, shadow) or 1))
        detail = self.filtered_back_projection(sinogram - level * shadow, hann=True)
        return level + ndimage.gaussian_filter(detail, 1.5, axes=(-2, -1)) * self.inside
