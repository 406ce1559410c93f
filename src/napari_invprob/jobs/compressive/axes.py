"""Tells the axes of k-space apart when its file does not: frequencies, coils and slices."""

from typing import Any

import numpy as np
from scipy import ndimage

from napari_invprob.errors import note, warn
from napari_invprob.io.kspace import not_cartesian
from napari_invprob.jobs.compressive import coils
from napari_invprob.stack import Stack

_MOST_COILS = 128
_SLICES, _COILS = 0.35, 0.44  # The likeness below which images are slices, and above which coils.


def is_frequency(data: Any, axis: int, centred: bool) -> bool:
    """Whether the energy falls off steeply from the origin along an axis."""
    n = data.shape[axis]
    if n < 8:
        return False
    box = [_around_origin(m, centred, 12) for m in data.shape]
    box[axis] = slice(None)
    power = np.moveaxis(abs(np.nan_to_num(np.asarray(data[*box])).astype(complex)) ** 2, axis, 0)
    power = np.roll(power.reshape(n, -1).sum(axis=1), 0 if centred else n // 2)
    top, far = int(np.argmax(power)), abs(np.arange(n) - n // 2) >= max(n // 4, 3)
    beside = power[np.clip([top - 3, top + 3], 0, n - 1)].min()
    return bool(
        abs(top - n // 2) <= n // 16 + 1
        and power[top] > 8 * power[far].max()
        and power[top] > (1.5 if n >= 32 else 3) * beside
    )


def named_axes(stack: Stack, volume: bool, centred: bool, has_maps: bool) -> Stack:
    """The stack with the likeliest names for its three or four axes."""
    shape = stack.shape
    waves = [is_frequency(stack.data, axis, centred) for axis in range(len(shape))]
    last = waves[0] and waves[1] and not waves[-1] and shape[-1] <= _MOST_COILS  # As in MATLAB.
    if last:
        note(f"The last axis of {stack.name} is taken as no direction of k-space.", code="axes")
    if len(shape) == 3:
        if all(waves) or (volume and not last):
            return stack.replace(axes="ZYX")
        axes = "YXC" if last else "CYX"
        if has_maps or shape[axes.index("C")] == 1:
            return stack.replace(axes=axes)
        return _coils_or_slices(stack.replace(axes=axes), centred)
    if last and (waves[2] or volume):
        return stack.replace(axes="ZYXC")
    if not last and (waves[0] or waves[1] or volume):
        return stack.replace(axes="ZCYX" if waves[0] and not waves[1] else "CZYX")
    usual, other = (stack.replace(axes=a) for a in (("YXZC", "YXCZ") if last else ("ZCYX", "CZYX")))
    ours, theirs = (_likeness(one, centred) for one in (usual, other))
    return other if not has_maps and ours is not None and ours + 0.2 < (theirs or 0) else usual


def require_cartesian(kspace: np.ndarray, name: str) -> None:
    """Refuse a plane whose lines each cross the centre of k-space, as spokes and spirals do."""
    magnitude = np.nan_to_num(abs(kspace)).reshape(-1, *kspace.shape[-2:]).sum(axis=0)
    for lines in (magnitude, magnitude.T) if len(magnitude) > 1 else ():
        peaks, places, n = lines.max(axis=1), lines.argmax(axis=1), lines.shape[1]
        alike = len(lines) >= 2 and peaks.min() > 0.5 * peaks.max() > 0
        steep = n >= 32 and (peaks > 10 * np.median(lines, axis=1)).all()
        if alike and steep and np.ptp(places) <= 2 + n // 100:
            kind = "spiral" if min(places[0], n - places[0]) < n // 8 else "radial"
            raise not_cartesian(name, kind)


def _around_origin(n: int, centred: bool, width: int) -> slice:
    first = max(n // 2 - width // 2, 0) if centred else 0
    return slice(first, first + width)


def _coils_or_slices(stack: Stack, centred: bool) -> Stack:
    likeness, count = _likeness(stack, centred), stack.sizes["C"]
    apart = stack.axes.replace("C", "Z")
    if likeness is not None and likeness < _SLICES:
        note(
            f"The {count} planes of {stack.name} are not one image under several coils, so each is"
            " reconstructed alone.",
            f"If they are coils, give --axes {stack.axes}.",
            code="axes",
            settings=("axes",),
        )
        return stack.replace(axes=apart)
    if likeness is not None and likeness < _COILS:
        warn(
            f"It is not clear whether the {count} planes of {stack.name} are coils. They are"
            " combined as such.",
            f"Say which they are: --axes {stack.axes} for coils, or --axes {apart} for slices.",
            code="axes-unclear",
            settings=("axes",),
        )
    return stack


def _likeness(stack: Stack, centred: bool) -> float | None:
    """How far the images along C are one image under different, smooth shadings: from 0 to 1.

    It is 0 for frames, whose shading is the same, and `None` if the data cannot tell.
    """
    where = {axis: n // 2 for axis, n in stack.sizes.items() if axis not in "CYX"}
    kspace = stack.load({**where, "C": slice(32)}, "CYX")
    kspace = kspace if centred else np.fft.fftshift(kspace, (1, 2))
    if len(kspace) < 2 or not (kspace := kspace[np.nan_to_num(kspace).any(axis=(1, 2))]).size:
        return None
    kspace[kspace == 0] = np.nan
    region = kspace[:, *coils.calibration_box(kspace)].astype(complex)
    if len(region) < 2 or min(region.shape[1:]) < 10:
        return None
    if _the_same(region):
        return 0.0
    radius = np.hypot(*np.ix_(*((np.arange(n) - n // 2) / n for n in region.shape[1:])))
    edges = coils.blurred(region * radius**2, (48, 48))
    products = edges[:, None] * edges.conj()
    width = [48 * 1.2 / n for n in region.shape[1:]]
    products = ndimage.gaussian_filter(products, width, mode="wrap", axes=(2, 3))
    powers = np.einsum("iiyx->iyx", products).real
    pairs = ~np.eye(len(region), dtype=bool)
    likeness = np.sum(abs(products[pairs]) ** 2) / np.sum((powers[:, None] * powers)[pairs])
    unshaded = _the_same(abs(coils.blurred(region, (48, 48))), 0.98)
    return 0.0 if unshaded and likeness < 0.65 else float(likeness)


def _the_same(planes: np.ndarray, share: float = 0.95) -> bool:
    mean = planes.mean(axis=0)
    return bool(len(planes) * np.linalg.norm(mean) ** 2 > share * np.linalg.norm(planes) ** 2)
