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


def faded(data: np.ndarray) -> np.ndarray:
    """`filled`, and with the detail faded out towards each wide hole, so that its rim adds nothing
    to the high frequencies of a spectrum."""
    holes, result = np.isnan(data), filled(data)
    if holes.mean() < 1e-4:
        return result

    def blurred(image: np.ndarray, sigma: float) -> np.ndarray:
        return ndimage.gaussian_filter(image, sigma, axes=(-2, -1), output=np.float32)

    kept, smooth = blurred(blurred(holes, 3) < 0.06, 2), blurred(result, 3)
    return smooth + kept * (result - smooth)
