"""The local maxima of a plane or a volume, their places between the pixels, and their shapes."""

import numpy as np
from scipy import ndimage

from napari_invprob.compute import kernel
from napari_invprob.estimation.filters import blur, gaussian_taps
from napari_invprob.estimation.robust import deviation

_SURE = 6.0  # Deviations, which noise reaches about once in 10⁸ pixels.


def peaks(score: np.ndarray, least: float | np.ndarray, across_planes: bool = True) -> np.ndarray:
    """The indices, a row each, of the values over `least` that no neighbour tops.

    Of equal neighbours only the first is a peak, and nothing beside a NaN is.

    >>> peaks(np.array([[0, 2, 2, 0, 1, 0, 3]]), 1.5).tolist()
    [[0, 1], [0, 6]]
    """
    volume = np.ascontiguousarray(score, np.float32).reshape(-1, *score.shape[-2:])
    found = np.flatnonzero(score > least)
    count = _keep_maxima(volume, int(across_planes), found)
    return np.column_stack(np.unravel_index(found[:count], score.shape))


@kernel
def _keep_maxima(volume: np.ndarray, reach: int, found: np.ndarray) -> int:
    (planes, rows, columns), count = volume.shape, 0
    for index in found:
        (z, y), x = divmod(index // columns, rows), index % columns
        here, top = volume[z, y, x], True
        for k in range(max(z - reach, 0), min(z + reach + 1, planes)):
            for i in range(max(y - 1, 0), min(y + 2, rows) if top else 0):
                for j in range(max(x - 1, 0), min(x + 2, columns)):
                    earlier = (k * rows + i) * columns + j < index
                    top &= here > volume[k, i, j] if earlier else here >= volume[k, i, j]
        found[count], count = index, count + top
    return count


def summits(score: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The pixels of a plane's peaks that rise over `least`, and their places between the pixels.

    A parabola along each axis gives the place and the height, so a peak between pixels stands the
    same chance as one on a pixel. A Gaussian of σ = 1 keeps 0.8 of its height in every case.
    """
    at = peaks(score, 0.8 * least)
    beside = np.clip(at[:, None] + [[[[1, 0], [0, 1]]], [[[-1, 0], [0, -1]]]], 0, None)
    after, before = score[*np.minimum(beside, np.array(score.shape) - 1).transpose(3, 0, 1, 2)]
    here = score[*at.T]
    shifts = (after - before) / (2 * np.maximum(2 * here[:, None] - after - before, 1e-12))
    kept = here + (shifts * (after - before)).sum(axis=1) / 4 > least
    return at[kept], (at + shifts)[kept]


def sure_spots(plane: np.ndarray, width: float = 1.2) -> np.ndarray:
    """The peaks of a difference of Gaussians, of σ = `width` and twice that, that are no noise.

    It needs no calibration, and finds the clear spots of any usual width. NaN counts as zero.
    """
    plane = np.nan_to_num(plane)
    band = blur(plane, width) - blur(plane, 2 * width)
    return peaks(band, _SURE * deviation(band) or np.inf)


def nearest(places: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """An index to the pixel that is nearest to each row of coordinates."""
    return tuple(np.clip(np.floor(places + 0.5).astype(int), 0, np.array(shape) - 1).T)


def neighbourhood(places: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    """Σⱼ wⱼ exp(−d² / 2σ²) around each place, its own weight included, for each row of `weights`.

    `places` are rows of z, y and x in the depths and widths of a spot. Along z the σ is 2, which is
    about the slab in which spots hide each other. It is worked out on a grid of a third of σ.

    >>> neighbourhood(np.array([[0, 0, 0], [0, 0, 6]]), np.array([[1, 10]]), 6.0).round(1).tolist()
    [[7.1, 10.6]]
    """
    at = (places * [1, 3 / sigma, 3 / sigma]).round().astype(int)
    at -= at.min(axis=0, initial=0)
    shape = at.max(axis=0, initial=0) + 1
    index = np.ravel_multi_index(tuple(at.T), shape)
    grids = (np.bincount(index, row, shape.prod()).reshape(shape) for row in weights)
    top = gaussian_taps(2.0).max() * gaussian_taps(3.0).max() ** 2
    return np.array([blur(grid, 3.0, 2.0).ravel()[index] for grid in grids]) / top


def curvatures(
    volume: np.ndarray, places: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the two principal curvatures in a plane, and half their difference.

    They are the eigenvalues of minus the Hessian by y and x, per pixel², at each row of z, y and x.
    A peak whose covariance is a multiple of `shape` counts as round.
    """
    steps = np.array([(0, y, x) for y in (-1, 0, 1) for x in (-1, 0, 1)])
    around = (places[:, None] + steps).reshape(-1, 3).T
    order = int(places.dtype.kind == "f")
    v = ndimage.map_coordinates(volume, around, order=order, mode="nearest").reshape(-1, 3, 3)
    yy, xx = 2 * v[:, 1, 1] - v[:, 0, 1] - v[:, 2, 1], 2 * v[:, 1, 1] - v[:, 1, 0] - v[:, 1, 2]
    yx = (v[:, 0, 2] + v[:, 2, 0] - v[:, 0, 0] - v[:, 2, 2]) / 4
    root, hessians = np.linalg.cholesky(shape), np.stack([yy, yx, yx, xx], 1).reshape(-1, 2, 2)
    (yy, yx), (_, xx) = (root.T @ hessians @ root).transpose(1, 2, 0)
    return (yy + xx) / 2, np.hypot((yy - xx) / 2, yx)
