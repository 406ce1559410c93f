"""The unrolled deconvolution. Training and the product run this same code.

It starts from a heavily damped inverse filter. Each stage splits the residual r = y − Hx into bands

    b_k = (W_k − W_{k−1}) r,    W_k = conj(h) / (|h|² + δ_k N D),

for the transfer function h, the noise's spectrum N, the Laplacian's spectrum D and falling δ_k. A
network says how much of each band to add at each pixel, and adds detail of its own. So the optics
are in the filters, and one set of weights serves them all. The network sees everything relative to
the noise or to the local contrast, so the image's units do not matter.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft

from napari_invprob.arrays import Array, Shape, like, namespace
from napari_invprob.learned.network import WIDTHS, Network, folded, unfolded

STAGES = 3
_DAMPING = 2.0, 0.15, 0.01, 5e-4
_CONTEXT = 3.0  # Pixels: the σ of the neighbourhood that gives the local mean and contrast.
INPUTS, OUTPUTS = 4 * 8 + 16, 4 * 7
"""The network's channels, for a cell of 2 × 2 pixels."""


class Exposure(NamedTuple):
    """Arrays with the axes (batch, Z, Y, X), of length one where they do not vary."""

    light: Array
    """The data less the offset. Unmeasured pixels are filled in."""
    precision: Array
    """The variance that the camera's model gives, over each pixel's own; 0 if it is unmeasured."""
    saturated: Array
    """1 where the light is only a lower bound, and 0 elsewhere."""
    read: Array
    """The variance in the dark."""
    gain: Array
    """The variance that each unit of light adds."""
    transfer: Array
    """The real Fourier transform of the PSF, on a `Grid`."""
    colour: Array
    """The noise's power at those frequencies, over that at zero."""


class Estimate(NamedTuple):
    image: Array
    error: Array
    """The root mean square error that the network expects, or `None` before it has run."""


class Grid:
    """Filters of images that are mirrored at their edges, by FFTs of a larger, periodic size."""

    def __init__(self, shape: Shape, size: Shape) -> None:
        self.axes = (-2, -1) if size[0] == 1 else (-3, -2, -1)
        self.size = size
        starts = [(m - n) // 2 for n, m in zip(shape, size, strict=True)]
        self.window = tuple(slice(k, k + n) for k, n in zip(starts, shape, strict=True))
        self._sources = [
            np.pad(np.arange(n), (k, m - n - k), "symmetric")
            for n, m, k in zip(shape, size, starts, strict=True)
        ]
        along = [*map(np.fft.fftfreq, size[:-1]), np.fft.rfftfreq(size[-1])]
        self.frequencies = np.meshgrid(*along, indexing="ij", sparse=True)
        twice = np.where((along[-1] == 0) | (along[-1] == 0.5), 1.0, 2.0)
        self._shares = twice / math.prod(size)
        self.slopes = [4 * np.sin(np.pi * f) ** 2 for f in self.frequencies]
        """The spectrum of the second difference along each axis."""
        squares = sum(f**2 for f in self.frequencies)
        self.around = np.exp(-2 * (np.pi * _CONTEXT) ** 2 * squares, dtype=np.float32)
        """The transfer function of a pixel's neighbourhood."""

    def spectrum(self, x: Array) -> Array:
        xp = namespace(x)
        for axis in self.axes:
            x = xp.take(x, xp.astype(like(self._sources[axis], x), xp.int64), axis=axis)
        return (scipy.fft if xp is np else xp.fft).rfftn(x, axes=self.axes)

    def image(self, spectrum: Array) -> Array:
        xp, sides = namespace(spectrum), self.size[-len(self.axes) :]
        x = (scipy.fft if xp is np else xp.fft).irfftn(spectrum, s=sides, axes=self.axes)
        return np.ascontiguousarray(x[:, *self.window]) if xp is np else x[:, *self.window]

    def mean(self, power: Array) -> Array:
        """Over all frequencies."""
        weighted = power * like(self._shares, power)
        return namespace(power).sum(weighted, axis=(1, 2, 3), keepdims=True)


def estimates(network: Network, exposure: Exposure, grid: Grid) -> Iterator[Estimate]:
    """The linear start, and then the result of each stage."""
    y, precision, saturated, read, gain, h, colour = exposure
    xp = namespace(y)
    power, colour = abs(h) ** 2, colour * xp.ones_like(abs(h))
    roughness = colour * sum(like(slope, y) for slope in grid.slopes)
    inverses = [xp.conj(h) / (power + damping * roughness) for damping in _DAMPING]
    filters = [inverses[0], *(finer - coarser for coarser, finer in pairwise(inverses))]
    around = like(grid.around, y)

    recorded = grid.spectrum(y)
    x = grid.image(inverses[0] * recorded)
    yield Estimate(x, None)

    measured = xp.astype(precision > 0, y.dtype) * xp.ones_like(y)
    precision = precision + (1 - measured)
    seen = _positive(grid.image(h * inverses[0] * recorded))
    noise = xp.sqrt((read + gain * (seen + gain / 20)) / precision)
    busy = abs(grid.image((1 - around) * inverses[1] * recorded))
    contrast = _positive(grid.image(around * grid.spectrum(busy))) + noise / 20
    passed = [xp.sqrt(grid.mean(abs(one) ** 2 * colour)) + 1e-3 for one in filters]
    conditions = [
        xp.log(contrast / noise),
        _compressed(x / contrast) / 2,
        _compressed(gain / noise),
        xp.log(precision),
        *(xp.log(one) / 2 for one in passed),
        *_widths(abs(h), grid),
        *_widths(colour, grid),
    ]
    cell = xp.ones_like(y[..., ::2, ::2])
    context = xp.stack([one[..., ::2, ::2] * cell for one in conditions], axis=-1)
    hidden = xp.zeros((*cell.shape, WIDTHS[0]), dtype=y.dtype, device=y.device)
    del recorded, seen, busy, conditions, inverses, power, roughness

    for stage in range(STAGES):
        spectrum = grid.spectrum(x)
        detail = x - grid.image(around * spectrum)
        residual = measured * (y - grid.image(h * spectrum))
        residual = residual + saturated * _positive(-residual)
        spectrum = grid.spectrum(residual)
        bands = [grid.image(one * spectrum) for one in filters]
        features = [
            *(_compressed(band / (noise * size)) for band, size in zip(bands, passed, strict=True)),
            _compressed(residual / (noise * xp.sqrt(grid.mean(colour)))),
            detail / (2 * contrast),
            (bands[0] + bands[1]) / (2 * contrast),
            1 - measured - saturated,
        ]
        inputs = folded(xp.stack(features, axis=-1))
        del features, residual, spectrum
        outputs, hidden = network(stage, [inputs, context], hidden)
        *gates, shrink, added, error = xp.unstack(unfolded(outputs), axis=-1)
        x = x + contrast * added - _gate(shrink - 3) * detail
        for k, (gate, band) in enumerate(zip(gates, bands, strict=True)):
            x = x + _gate(gate - 1.5 * k) * band
        error = contrast * xp.exp(error - 1)
        del inputs, outputs, gates, gate, shrink, added, bands, band, detail
        yield Estimate(x, error)


def _widths(spectrum: Array, grid: Grid) -> Sequence[Array]:
    """The share of the frequencies that a spectrum covers, and its extent along each axis."""
    xp, share = namespace(spectrum), grid.mean(spectrum)
    extents = (grid.mean(spectrum * like(slope, spectrum)) / share for slope in grid.slopes)
    return [xp.log(share) / 2, *map(xp.sqrt, extents)]


def _positive(x: Array) -> Array:
    return (x + abs(x)) / 2


def _compressed(x: Array) -> Array:
    """It follows small values, and the square root of large ones."""
    xp = namespace(x)
    return x / xp.sqrt(xp.sqrt(1 + x * x))


def _gate(x: Array) -> Array:
    return (1 + namespace(x).tanh(x / 2)) / 2
