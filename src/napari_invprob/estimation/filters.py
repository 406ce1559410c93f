"""Gaussian smoothing of planes and volumes, local means over unmeasured pixels, and bins."""

from functools import lru_cache

import numpy as np

from napari_invprob.compute import kernel, uint64
from napari_invprob.operators.separable import add_correlation


@lru_cache(maxsize=64)
def gaussian_taps(sigma: float) -> np.ndarray:
    """A sampled Gaussian of sum one. It ends at 3.5 σ, which leaves out 0.05% of it.

    With σ = 0 it is a single tap. The array is shared, and must not be written to.
    """
    radius = int(3.5 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)
    return taps / taps.sum()


def blur(image: np.ndarray, sigma: float, depth: float = 0.0) -> np.ndarray:
    """The float32 convolution of a plane or a volume with a Gaussian, with zeros around it.

    `sigma` is the Gaussian's deviation in a plane, in pixels, and `depth` that across the planes.
    """
    out, widths = np.zeros(image.shape, np.float32), (depth, sigma, sigma)[-image.ndim :]
    add_correlation(image.astype(np.float32, copy=False), [*map(gaussian_taps, widths)], out)
    return out


class LocalMean:
    """The mean around each pixel, G ∗ (w f) / G ∗ w, under a Gaussian G and with weights w.

    This is the normalized convolution of Knutsson and Westin, "Normalized and differential
    convolution". Pixels outside the image do not count. Far from all weight the mean is zero.

    >>> LocalMean(np.array([[1, 0, 1]]), 1.0)(np.array([[2.0, 99.0, 4.0]]))[0, 1].round(3).item()
    3.0
    """

    def __init__(self, weights: np.ndarray, sigma: float, depth: float = 0.0) -> None:
        self._weights, self._widths = weights, (sigma, depth)
        self._total = blur(weights, sigma, depth) + np.float32(1e-20)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return blur(self._weights * image, *self._widths) / self._total


class Bins:
    """A grid of nearly square bins on a plane, each about `side` pixels wide."""

    def __init__(self, shape: tuple[int, ...], side: float) -> None:
        counts = [max(round(n / max(side, 1)), 1) for n in shape]
        self._rows, self._columns = (
            np.arange(bins + 1) * n // bins for n, bins in zip(shape, counts, strict=True)
        )
        self.side, self._shape = float(np.sqrt(np.prod(shape) / np.prod(counts))), shape

    def sums(self, image: np.ndarray) -> np.ndarray:
        """The sum of the pixels in each bin."""
        out = np.zeros((len(self._rows) - 1, len(self._columns) - 1), np.float32)
        line = np.zeros(self._shape[1], np.float32)
        _sum(np.ascontiguousarray(image, np.float32), self._rows, self._columns, line, out)
        return out

    def enlarged(self, small: np.ndarray) -> np.ndarray:
        """The plane that runs linearly through the bins' values."""
        return bilinear(small, self._shape, 0.5)


def bilinear(nodes: np.ndarray, shape: tuple[int, ...], margin: float) -> np.ndarray:
    """The float32 plane that runs linearly through a grid of values.

    The outer nodes lie inside the plane's edges by `margin` times the distance between two nodes.

    >>> bilinear(np.array([[0.0, 8.0]]), (1, 4), 0.0).tolist()
    [[1.0, 3.0, 5.0, 7.0]]
    """
    out, lines = np.empty(shape, np.float32), np.empty((2, shape[1]), np.float32)
    _enlarge(np.ascontiguousarray(nodes, np.float32), margin, lines, out)
    return out


@kernel
def _enlarge(nodes: np.ndarray, margin: float, lines: np.ndarray, out: np.ndarray) -> None:
    (rows, columns), current, above, below = nodes.shape, -2, lines[0], lines[1]
    for y in range(out.shape[0]):
        place = (y + 0.5) * (rows - 1 + 2 * margin) / out.shape[0] - margin
        i = max(min(int(place), rows - 2), 0)
        for row in range(max(i, current + 2), i + 2):  # The rows of nodes that are new.
            above, below, source = below, above, nodes[min(row, rows - 1)]
            for x in range(out.shape[1]):
                at = (x + 0.5) * ((columns - 1 + 2 * margin) / out.shape[1]) - margin
                j = max(min(int(at), columns - 2), 0)
                below[x] = source[j] + (at - j) * (source[min(j + 1, columns - 1)] - source[j])
        current, share, target = i, np.float32(place - i), out[y]
        for x in range(uint64(out.shape[1])):
            target[x] = above[x] + share * (below[x] - above[x])


@kernel
def _sum(
    image: np.ndarray, rows: np.ndarray, columns: np.ndarray, line: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(rows) - 1):
        line[:] = 0
        for y in range(rows[i], rows[i + 1]):
            source = image[y]
            for x in range(uint64(len(line))):
                line[x] += source[x]
        for j in range(len(columns) - 1):
            for x in range(uint64(columns[j]), uint64(columns[j + 1])):
                out[i, j] += line[x]
