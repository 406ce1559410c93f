"""What a peak on a texture looks like, in numbers that the network reads.

None of them changes if the image is scaled, offset, turned or mirrored, or if its pixels are made
finer. Lengths are in widths of a spot, and values are shares of the peak's own height.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.compute import kernel

RADII = np.array([0.8, 1.6, 2.5, 3.6, 5.2, 7.5])
"""Those of the rings on which the image is read around a peak."""
_ANGLES = np.arange(12) * np.pi / 6
_CIRCLE = np.column_stack([0 * _ANGLES, np.sin(_ANGLES), np.cos(_ANGLES)])
_RINGS = np.vstack([np.zeros(3), *(radius * _CIRCLE for radius in RADII)])
_WAVES = np.exp(1j * np.outer(_ANGLES, [1, 2, 3])).astype(np.complex64) / len(_ANGLES)
_PLANES = np.array([-2.4, -1.2, 1.2, 2.4])  # In depths of a spot.
_STAR = np.vstack([np.zeros(3), 2.5 * _CIRCLE[::2]])
_ALONG_Z = np.vstack([_STAR + np.array([z, 0, 0]) for z in _PLANES])


class Peaks(NamedTuple):
    """The candidates of one image, with a row for each."""

    places: np.ndarray
    """z, y and x, in depths and widths of a spot."""
    heights: np.ndarray
    """The height of the fitted spot above its background, in the units of the image."""
    contrasts: np.ndarray
    """The height, in deviations of what the fit leaves around it."""
    textures: np.ndarray
    """The deviation of a height, by the troughs that the image has around the peak."""
    features: np.ndarray
    """The first two tell how much wider than a spot it is, and how drawn out."""

    def select(self, rows: np.ndarray) -> Peaks:
        return Peaks(*(values[rows] for values in self))


def describe(
    image: np.ndarray,
    residual: np.ndarray,
    places: np.ndarray,
    sizes: np.ndarray,
    heights: np.ndarray,
    stretch: np.ndarray,
) -> np.ndarray:
    """The profile, the harmonics and the extremes of rings around each place.

    `image` and `residual` are smoothed volumes. `places` has a row of z, y and x for each peak, and
    `sizes` the σ of a spot along those. `stretch` is the 2 × 2 matrix that turns a circle into the
    outline of a spot.
    """
    metric = np.eye(3)
    metric[1:, 1:] = stretch.T

    def read(volume: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        out = np.empty((len(places), len(offsets)), np.float32)
        _read(volume, np.ascontiguousarray(places), sizes, offsets @ metric, out)
        return out / heights[:, None].astype(np.float32)

    def in_rings(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(places), values.shape[1] // len(_ANGLES), len(_ANGLES))

    seen, left = read(image, _RINGS), read(residual, _RINGS[: 1 + 4 * len(_ANGLES)])
    rings, rest = in_rings(seen[:, 1:] - seen[:, :1]), in_rings(left[:, 1:])
    waves = abs(rings.reshape(-1, len(_ANGLES)) @ _WAVES).reshape(*rings.shape[:2], 3)
    # The mean of opposite points has no slope in it, so it shows a ridge also on a hillside.
    across = np.sort(rings[..., :6] + rings[..., 6:], axis=2) / 2
    parts = [
        4 * waves[:, 1, 1:2],
        *(across[..., 0], across[..., -1], across[..., 2:4].mean(axis=2)),
        *(2 * waves[..., 0], 4 * waves[:, [0, 2, 3], 1], 4 * waves[:, 1:4, 2]),
        *(4 * left[:, :1], 4 * rest.mean(axis=2), 4 * rest.std(axis=2)),
    ]
    axial = np.zeros((len(places), len(_PLANES)), np.float32)
    if len(image) > 1:
        stars = read(image, _ALONG_Z).reshape(len(places), len(_PLANES), len(_STAR))
        rise = stars[..., 0] - stars[..., 1:].mean(axis=2)
        axial = np.hstack([np.sort(rise[:, pair], axis=1) for pair in ([0, 3], [1, 2])])
    return np.arcsinh(2 * np.hstack([*parts, axial]))


def prominence(peaks: Peaks) -> np.ndarray:
    """How far the image falls from each peak to its two inner rings, where it falls least."""
    falls = -np.sinh(peaks.features[:, 2 + len(RADII) :][:, :2]) / 2
    return peaks.heights * np.maximum(falls, 0.01).sum(axis=1)


def neighbours(places: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """How near the two nearest peaks are, and how high beside a peak's own height."""
    apart, rows = KDTree(places).query(places, [2, 3], distance_upper_bound=RADII[-1])
    nearness = 1 - np.minimum(apart / RADII[-1], 1)
    ratios = np.append(heights, 0)[rows] / heights[:, None]
    return np.hstack([nearness, nearness * np.log1p(ratios)])


@kernel
def _read(
    volume: np.ndarray, places: np.ndarray, sizes: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    """Linear interpolation. Beyond its edges the volume goes on as it ends."""
    planes, rows, columns = volume.shape
    for k in range(len(places)):
        for j in range(len(offsets)):
            z = min(max(places[k, 0] + sizes[k, 0] * offsets[j, 0], 0.0), planes - 1.0)
            y = min(max(places[k, 1] + sizes[k, 1] * offsets[j, 1], 0.0), rows - 1.0)
            x = min(max(places[k, 2] + sizes[k, 2] * offsets[j, 2], 0.0), columns - 1.0)
            front, top, left = int(z), int(y), int(x)
            bottom, right = min(top + 1, rows - 1), min(left + 1, columns - 1)
            total = 0.0
            for p in range(front, front + 1 + (z > front)):
                above, below = volume[p, top, left], volume[p, bottom, left]
                above += (x - left) * (volume[p, top, right] - above)
                below += (x - left) * (volume[p, bottom, right] - below)
                total += (1 - abs(z - p)) * (above + (y - top) * (below - above))
            out[k, j] = total
