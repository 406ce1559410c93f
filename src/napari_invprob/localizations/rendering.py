"""Pictures of tables of molecules: from above, coloured by depth, or from the side."""

import math
from typing import Literal

import numpy as np

from napari_invprob.compute import kernel, require_memory
from napari_invprob.errors import InputError
from napari_invprob.points import UNCERTAINTY, UNCERTAINTY_Z, Points

_LARGEST = 2048  # Pixels along a side, unless the user asks for more.
_WIDEST = 6.0  # Pixels. It bounds the time that one very uncertain molecule takes.
_STRAYS = 0.01  # The share of molecules at either end of z that do not set its range.
DEPTH_COLOURS = "turbo"


def natural_pixel(size_nm: np.ndarray, pixel: float | None) -> float:
    """An eighth of the camera's pixel, or else 10 nm; more if the picture would be huge."""
    size = float(size_nm.max())
    if pixel:
        return pixel / min(max(int(_LARGEST * pixel / size), 1), 8)
    return max(10.0, size / _LARGEST)


def canvas(size_nm: np.ndarray, pixel: float) -> np.ndarray:
    shape = [max(math.ceil(round(n / pixel, 6)), 1) for n in size_nm]
    require_memory(8.0 * math.prod(shape), f"A picture of {shape} pixels", "Use larger pixels.")
    return np.zeros(shape, np.float32)


def draw(image: np.ndarray, points: Points, corner: np.ndarray, pixel: float, smooth: bool) -> None:
    """Add the molecules to a picture that begins at `corner`: as a histogram, or else `smooth`, as
    Gaussians as wide as their uncertainty. Each molecule adds one to the sum of the picture."""
    widths = np.column_stack([_uncertainty(points, pixel)] * 2) / pixel if smooth else None
    _add(image, (points.positions - corner) / pixel, widths, np.ones(len(points)))


def depth_range(points: Points) -> tuple[float, float]:
    """The lowest and the highest z in nm, but for strays."""
    low, high = np.nanquantile(_depths(points), [_STRAYS, 1 - _STRAYS])
    return float(low), float(max(high, low + 1))


def depth_colours(depths: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """Red, green and blue for each depth: blue at the lower limit, and grey if it is unknown."""
    from matplotlib import colormaps  # Slow to import, and seldom needed.

    shares = np.clip((depths - limits[0]) / (limits[1] - limits[0]), 0, 1)
    # The ends of the map are too dark to be told from an empty pixel.
    colours = colormaps[DEPTH_COLOURS](0.08 + 0.84 * np.nan_to_num(shares))[:, :3]
    colours[np.isnan(shares)] = 0.6
    return colours


def coloured_by_depth(
    points: Points, pixel: float, smooth: bool = True, limits: tuple[float, float] | None = None
) -> np.ndarray:
    """An 8-bit RGB picture of `points.extent`, in pixels of `pixel` nm.

    The colour runs from blue at the lower of the `limits` of z to red at the upper, and the
    brightness follows the number of molecules. One of unknown depth is grey.
    """
    corner, size = points.extent
    colours = depth_colours(_depths(points), limits or depth_range(points))
    places = (points.positions - corner) / pixel
    widths = np.column_stack([_uncertainty(points, pixel)] * 2) / pixel if smooth else None
    *sums, counts = planes = [canvas(size, pixel) for _ in range(4)]
    for plane, weights in zip(planes, [*colours.T, np.ones(len(points))], strict=True):
        _add(plane, places, widths, weights)
    lit = counts[counts > 0.02 * min(counts.max(), 1)]
    scale = 255 / np.maximum(counts, np.quantile(lit, 0.95) if lit.size else 1)
    return np.stack([np.rint(plane * scale).astype(np.uint8) for plane in sums], axis=-1)


def side_view(
    points: Points, pixel: float, smooth: bool = True, across: Literal["x", "y"] = "x"
) -> tuple[np.ndarray, np.ndarray]:
    """A picture whose rows run along z and whose columns run `across` the field, and its outer
    corner in nm. It leaves out molecules of unknown depth, and those far beyond the others."""
    (low, high), axis = depth_range(points), "yx".index(across)
    points = points.select(np.isfinite(_depths(points)))
    margin = 0.25 * (high - low) + 10 * pixel
    (corner, size), top = points.extent, pixel * math.floor((low - margin) / pixel)
    corner = np.array([top, corner[axis]])
    image = canvas(np.array([high + margin - top, size[axis]]), pixel)
    places = np.column_stack([_depths(points), points.positions[:, axis]])
    lateral = _uncertainty(points, pixel)
    widths = np.column_stack([points.columns.get(UNCERTAINTY_Z, lateral), lateral]) / pixel
    _add(image, (places - corner) / pixel, widths if smooth else None, np.ones(len(points)))
    return image, corner


def _depths(points: Points) -> np.ndarray:
    if (depths := points.depths) is None:
        raise InputError(f"{points.name} has no depths, which this view needs. Use --view top.")
    return depths


def _uncertainty(points: Points, default: float) -> np.ndarray:
    return points.columns.get(UNCERTAINTY, np.full(len(points), default))


def _add(
    image: np.ndarray, places: np.ndarray, widths: np.ndarray | None, weights: np.ndarray
) -> None:
    """`places` and `widths` have a column for each axis, in pixels. No widths give a histogram."""
    if widths is None:
        inside = ((places >= 0) & (places < image.shape)).all(axis=1)
        np.add.at(image, tuple(places[inside].astype(int).T), weights[inside])
    else:
        widths = np.clip(np.nan_to_num(widths.astype(float), nan=1.0), 0.5, _WIDEST)
        work = np.empty((2, int(7 * _WIDEST) + 2))
        _gaussians(image, places - 0.5, widths, np.ascontiguousarray(weights), work)


@kernel
def _gaussians(
    image: np.ndarray, places: np.ndarray, widths: np.ndarray, weights: np.ndarray, work: np.ndarray
) -> None:
    for k in range(len(widths)):
        rows, columns, total = int(7 * widths[k, 0]) + 2, int(7 * widths[k, 1]) + 2, 1.0
        top = int(np.rint(places[k, 0] - (rows - 1) / 2))
        left = int(np.rint(places[k, 1] - (columns - 1) / 2))
        for axis, first, n in ((0, top, rows), (1, left, columns)):
            for i in range(n):
                distance = (first + i - places[k, axis]) / widths[k, axis]
                work[axis, i] = math.exp(-0.5 * distance**2)
            total *= work[axis, :n].sum()
        for i in range(max(-top, 0), min(rows, image.shape[0] - top)):
            for j in range(max(-left, 0), min(columns, image.shape[1] - left)):
                image[top + i, left + j] += weights[k] * work[0, i] * work[1, j] / total
