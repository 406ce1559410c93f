"""Pictures of tables of molecules. Each molecule adds one to the sum of the picture."""

import math

import numpy as np

from napari_invprob.compute import kernel, require_memory
from napari_invprob.points import UNCERTAINTY, Points

_LARGEST = 2048  # Pixels along a side, unless the user asks for more.
_WIDEST = 6.0  # Pixels. It bounds the time that one very uncertain molecule takes.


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
    Gaussians as wide as their uncertainty."""
    places = (points.positions - corner) / pixel
    if smooth:
        widths = points.columns.get(UNCERTAINTY, np.full(len(points), pixel)) / pixel
        widths = np.clip(np.nan_to_num(widths, nan=1.0), 0.5, _WIDEST)
        _gaussians(image, places - 0.5, widths.astype(float), np.empty((2, int(7 * _WIDEST) + 2)))
    else:
        inside = ((places >= 0) & (places < image.shape)).all(axis=1)
        np.add.at(image, tuple(places[inside].astype(int).T), 1)


@kernel
def _gaussians(image: np.ndarray, places: np.ndarray, widths: np.ndarray, work: np.ndarray) -> None:
    for k in range(len(widths)):
        n, total = int(7 * widths[k]) + 2, 1.0
        top, left = (
            int(np.rint(places[k, 0] - (n - 1) / 2)),
            int(np.rint(places[k, 1] - (n - 1) / 2)),
        )
        for axis, first in ((0, top), (1, left)):
            for i in range(n):
                work[axis, i] = math.exp(-0.5 * ((first + i - places[k, axis]) / widths[k]) ** 2)
            total *= work[axis, :n].sum()
        for i in range(max(-top, 0), min(n, image.shape[0] - top)):
            for j in range(max(-left, 0), min(n, image.shape[1] - left)):
                image[top + i, left + j] += work[0, i] * work[1, j] / total
