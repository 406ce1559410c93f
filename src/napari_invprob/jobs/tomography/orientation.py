"""Finds the axis along which the angles run: sinograms may be transposed, or be projections."""

import numpy as np

from napari_invprob.errors import note
from napari_invprob.jobs.tomography.shadows import inconsistency
from napari_invprob.stack import Stack

_SWAPPED = str.maketrans("YX", "XY")
_VIEWS = 32  # That are read of a stack of projections.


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
    shifts = range(-(bins // 8), bins // 8 + 1)
    ends = [last, *(np.roll(last[::-1], shift) for shift in shifts)]
    usual = 2 * sinogram.var(axis=0).sum()
    return float(np.sum((first - ends) ** 2, axis=1).min() / usual) if usual else 1.0
