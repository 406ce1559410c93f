"""Values for unmeasured pixels, for methods that cannot leave a pixel out."""

import numpy as np
from scipy import ndimage


def filled(data: np.ndarray) -> np.ndarray:
    """The data with each NaN replaced from its neighbours along Y and X. Wider holes take the
    nearest measured value.

    >>> filled(np.array([[1.0, np.nan, 3.0]]))
    array([[1., 2., 3.]])
    """
    holes = np.isnan(data)
    if not holes.any() or holes.all():
        return np.nan_to_num(data)
    result, (height, width) = data.copy(), data.shape[-2:]
    for _ in range(2):
        *planes, y, x = np.nonzero(holes)
        beside = [
            result[*planes, np.clip(y + dy, 0, height - 1), np.clip(x + dx, 0, width - 1)]
            for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0))
        ]
        known = np.isfinite(beside).sum(axis=0)
        result[holes] = np.where(known, np.nansum(beside, axis=0) / np.maximum(known, 1), np.nan)
        if known.all():
            return result
        holes = np.isnan(result)
    return result[tuple(ndimage.distance_transform_edt(np.isnan(result), None, False, True))]
