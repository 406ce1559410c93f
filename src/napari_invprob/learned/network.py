"""The U-Net of one stage, in array-API code.

Arrays have the axes (batch, Z, Y, X, channel). Each weight is a matrix from the inputs of all taps
to the outputs, so that every layer is one product of matrices.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_invprob.arrays import Array, namespace

WIDTHS = 32, 64, 96
"""The channels at a half, a quarter and an eighth of the image's size."""
STRIDE = 2 ** len(WIDTHS)
"""The sides of a plane are multiples of this."""
_CACHED = 80_000  # Values: a strip of taps that stays in the processor's second cache.


class Network:
    """The layers, by name. Training swaps them for PyTorch's own, which are quicker to derive."""

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self.weights = weights

    def __call__(self, stage: int, inputs: Sequence[Array], hidden: Array) -> tuple[Array, Array]:
        """The outputs, and the channels that the next stage inherits."""
        name, xp = f"{stage}.", namespace(hidden)
        mixed = self.relu(self.dense(name + "in", xp.concat([*inputs, hidden], axis=-1)))
        top = hidden + self.dense(name + "mix", mixed)
        del mixed
        top = self.block(name + "first", top)
        middle = self.dense(name + "down", folded(top))
        bottom = self.block(name + "bottom", self.dense(name + "deeper", folded(middle)))
        middle = self.block(name + "middle", middle + unfolded(self.dense(name + "rise", bottom)))
        top = self.block(name + "last", top + unfolded(self.dense(name + "up", middle)))
        return self.dense(name + "out", top), top

    def block(self, name: str, x: Array) -> Array:
        """x + conv(relu(conv(x))). In a volume, neighbouring planes are mixed in between."""
        y = self.relu(self.conv(name + ".a", x))
        if name + ".z" in self.weights:
            y = self.relu(y + self.along_z(name + ".z", y))
        return x + self.conv(name + ".b", y)

    def relu(self, x: Array) -> Array:
        if isinstance(x, np.ndarray):
            return np.maximum(x, 0, out=x)
        return (x + abs(x)) / 2

    def dense(self, name: str, x: Array) -> Array:
        y = namespace(x).reshape(x, (-1, x.shape[-1])) @ self.weights[name]
        y += self.weights[name + ".bias"]
        return namespace(x).reshape(y, (*x.shape[:-1], -1))

    def along_z(self, name: str, x: Array) -> Array:
        """Three taps, with zeros beyond the first and last planes."""
        xp, matrix, (batch, depth, *plane, channels) = namespace(x), self.weights[name], x.shape
        y = xp.zeros((batch, depth, *plane, matrix.shape[1]), dtype=x.dtype, device=x.device)
        for z, tap in np.ndindex(depth, 3):
            if 0 <= (source := z + tap - 1) < depth:
                rows = xp.reshape(x[:, source, ...], (-1, channels))
                product = rows @ matrix[tap * channels : (tap + 1) * channels, :]
                y[:, z, ...] += xp.reshape(product, (batch, *plane, -1))
        y += self.weights[name + ".bias"]
        return y

    def conv(self, name: str, x: Array) -> Array:
        """3 × 3 taps in each plane, with zeros beyond its edges."""
        *_, height, width, channels = x.shape
        if not isinstance(x, np.ndarray):
            padded = _padded(_padded(x, 2), 3)
            taps = [padded[..., i : i + height, j : j + width, :] for i, j in np.ndindex(3, 3)]
            return self.dense(name, namespace(x).concat(taps, axis=-1))
        matrix, rows = self.weights[name], max(_CACHED // (9 * channels * width), 1)
        planes = x.reshape(-1, height, width * channels)
        padded = np.zeros((height + 2, (width + 2) * channels), x.dtype)
        windows = sliding_window_view(padded, (3, 3 * channels))[:, ::channels]
        y = np.empty((len(planes), height * width, matrix.shape[1]), x.dtype)
        for plane, result in zip(planes, y, strict=True):
            padded[1:-1, channels:-channels] = plane
            for first in range(0, height, rows):
                strip = windows[first : first + rows].reshape(-1, 9 * channels)
                out = np.matmul(strip, matrix, out=result[first * width :][: len(strip)])
                out += self.weights[name + ".bias"]
        return y.reshape(*x.shape[:-1], -1)


def shapes(stages: int, inputs: int, outputs: int, volume: bool) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of each layer's matrix."""
    top, middle, bottom = WIDTHS
    layers = {
        "in": (inputs + top, 2 * top),
        "mix": (2 * top, top),
        "down": (4 * top, middle),
        "deeper": (4 * middle, bottom),
        "rise": (bottom, 4 * middle),
        "up": (middle, 4 * top),
        "out": (top, outputs),
    }
    for block, n in {"first": top, "bottom": bottom, "middle": middle, "last": top}.items():
        layers |= {f"{block}.a": (9 * n, n), f"{block}.b": (9 * n, n)}
        layers |= {f"{block}.z": (3 * n, n)} if volume else {}
    return {f"{stage}.{name}": shape for stage in range(stages) for name, shape in layers.items()}


def folded(x: Array) -> Array:
    """Each 2 × 2 pixels become one, with four times the channels."""
    xp, (batch, depth, height, width, channels) = namespace(x), x.shape
    cells = xp.reshape(x, (batch * depth, height // 2, 2, width // 2, 2 * channels))
    cells = xp.permute_dims(cells, (0, 1, 3, 2, 4))
    return xp.reshape(cells, (batch, depth, height // 2, width // 2, 4 * channels))


def unfolded(x: Array) -> Array:
    """The inverse of `folded`."""
    xp, (batch, depth, height, width, channels) = namespace(x), x.shape
    cells = xp.reshape(x, (batch * depth, height, width, 2, channels // 2))
    cells = xp.permute_dims(cells, (0, 1, 3, 2, 4))
    return xp.reshape(cells, (batch, depth, 2 * height, 2 * width, channels // 4))


def _padded(x: Array, axis: int) -> Array:
    xp = namespace(x)
    edge = xp.zeros_like(x[*[slice(None)] * axis, :1, ...])
    return xp.concat([edge, x, edge], axis=axis)
