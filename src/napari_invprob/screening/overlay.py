"""A scale bar that was burnt into the image, with its label.

It is a level rectangle of one value, in data that have noise, and it ends within a pixel. Light,
also where it saturates, fades over the width of the PSF.
"""

import numpy as np
from scipy import ndimage

_SHORTEST = 12  # Pixels. Noise does not repeat a value so often in two rows.


def scale_bar(plane: np.ndarray) -> np.ndarray | None:
    """True at the bar and at what is written around it in the same value, if there is one."""
    same = (plane[1:, 1:] == plane[1:, :-1]) & (plane[1:, 1:] == plane[:-1, 1:])
    ground = np.nanmedian(plane[::4, ::4]) if np.isfinite(plane[::4, ::4]).any() else np.inf
    same &= plane[1:, 1:] > ground
    if np.count_nonzero(same) < _SHORTEST - 1:
        return None
    runs = ndimage.minimum_filter1d(same, _SHORTEST - 1, axis=1, mode="constant")
    for value in np.unique(plane[1:, 1:][runs])[::-1][:3]:
        equal = plane == value
        for y, x in ndimage.find_objects(ndimage.label(equal)[0]):
            length = x.stop - x.start
            if length < max(_SHORTEST, 3 * (y.stop - y.start)) or not equal[y, x].all():
                continue
            if not (0 < y.start < y.stop - 1 < len(plane) - 1 and length < plane.shape[1]):
                continue
            if np.median(plane[[y.start - 1, y.stop], x]) - ground < (value - ground) / 4:
                reach, near = max(length // 2, 2 * _SHORTEST), np.zeros_like(equal)
                near[*(slice(max(s.start - reach, 0), s.stop + reach) for s in (y, x))] = True
                # Letters are smoothed, so the pixels beside them are partly drawn too.
                return ndimage.maximum_filter(equal & near, 3)
    return None
