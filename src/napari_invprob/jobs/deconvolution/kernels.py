"""The kernel of a blur, or one for each of several depths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.interpolate import PchipInterpolator

from napari_invprob.arrays import Shape
from napari_invprob.operators import Convolution, Crop, Operator
from napari_invprob.operators.layered import LayeredConvolution
from napari_invprob.psf.base import PSF, Sampling

_THINNEST = 16  # Voxels of margin, on both sides together.
_CORE = 0.05  # Of the kernel's peak. What is brighter has to fit into the margin.
_HAZY = 0.02  # The share of the light beyond the margins from which it pays to find it.


class Extent(NamedTuple):
    """How far the light of a kernel spreads."""

    halo: Shape
    """The radii that hold nearly all of it."""
    core: Shape
    """The radii of its bright part."""
    margins: Shape | None
    """If it is a bright core in a wide, faint cone: the margins that hold the core."""
    norm: float

    @classmethod
    def of(cls, kernel: np.ndarray) -> Extent:
        halo = tuple(_reach(kernel, axis) for axis in range(kernel.ndim))
        middle = np.array(kernel.shape) // 2
        core = abs(np.argwhere(kernel > _CORE * kernel.max()) - middle).max(axis=0)
        margins = np.minimum(np.maximum(2 * core, _THINNEST), 2 * np.array(halo))
        near = Kernels([kernel]).within(2 * margins + 1).layers[0].sum()
        hazy = kernel.ndim == 3 and near <= (1 - _HAZY) * kernel.sum()
        thin = tuple(margins.tolist()) if hazy else None
        return cls(halo, tuple(core.tolist()), thin, float(np.linalg.norm(kernel)))


@dataclass(frozen=True)
class Kernels:
    """Each of the `layers` holds at one of the `depths`, in planes from the data's first."""

    layers: Sequence[np.ndarray]
    depths: Sequence[float] = (0.0,)
    _extents: dict[int, Extent] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, psf: PSF, sampling: Sampling) -> Kernels:
        layers = [layer.kernel(sampling) for layer in psf.along_z(sampling)]
        return cls(layers, np.linspace(0, sampling.sizes.get("Z", 1) - 1, len(layers)).tolist())

    def nearest(self, depth: float) -> tuple[np.ndarray, Extent]:
        k = int(abs(np.subtract(self.depths, depth)).argmin())
        if k not in self._extents:
            self._extents[k] = Extent.of(self.layers[k])
        return self.layers[k], self._extents[k]

    def counted_from(self, plane: float) -> Kernels:
        return replace(self, depths=[depth - plane for depth in self.depths])

    def _each(self, change: Callable[[np.ndarray], np.ndarray]) -> Kernels:
        return Kernels([change(layer) for layer in self.layers], self.depths)

    def within(self, shape: Sequence[int]) -> Kernels:
        return self._each(lambda k: Crop(k.shape, [*map(min, k.shape, shape)])(k))

    def normalised(self) -> Kernels:
        return self._each(lambda k: k / k.sum())

    def convolved(self, plane: np.ndarray) -> Kernels:
        """With each of their planes under a kernel of odd sides."""
        return self._each(lambda k: signal.fftconvolve(k, plane[(None,) * (k.ndim - 2)]))

    def narrowed(self, scale: float) -> Kernels:
        """With `scale` times their width along each axis."""
        return self if scale == 1 else self._each(lambda k: _narrowed(k, scale))

    def binned(self, factors: Shape) -> Kernels:
        """The blur from bins of uniform brightness to bins of the data."""
        depths = [(depth + 0.5) / factors[0] - 0.5 for depth in self.depths]
        return Kernels([_binned(layer, factors) for layer in self.layers], depths)

    def seen_through(self, view: Crop) -> Operator:
        """The periodic blur on the view's larger grid, and then the view."""
        grid = view.in_shape
        layers = [_wrapped(layer, grid) for layer in self.layers]
        blur: Operator
        if len(layers) == 1:
            blur = Convolution(layers[0], grid)
        else:
            blur = LayeredConvolution(layers, self.counted_from(-view.start[0]).depths, grid)
        return blur if grid == view.out_shape else view @ blur


def _reach(kernel: np.ndarray, axis: int) -> int:
    """The radius that holds 98% of the light, or the whole of a small kernel.

    Fainter tails wrap around in the margin, where the unknown absorbs them.
    """
    profile = kernel.sum(axis=tuple(a for a in range(kernel.ndim) if a != axis))
    distance = abs(np.arange(profile.size) - profile.size // 2)
    enclosed = np.cumsum(np.bincount(distance, profile))
    return max(int(np.searchsorted(enclosed, 0.98 * enclosed[-1])), min(profile.size // 2, 6))


def _binned(kernel: np.ndarray, factors: Shape) -> np.ndarray:
    for axis, (n, factor) in enumerate(zip(kernel.shape, factors, strict=True)):
        radius = -(-(n // 2) // factor)
        distance = (np.arange(n) - n // 2) / factor - np.arange(-radius, radius + 1)[:, None]
        tent = np.maximum(1 - abs(distance), 0).astype(np.float32)
        kernel = np.moveaxis(np.tensordot(tent, kernel, (1, axis)), 0, axis)
    return kernel


def _narrowed(kernel: np.ndarray, scale: float) -> np.ndarray:
    """Each pixel takes the light of the wider stretch that shrinks into it."""
    for axis, n in enumerate(kernel.shape):
        edges = np.clip((np.arange(n + 1) - n // 2 - 0.5) / scale + n // 2 + 0.5, 0, n)
        enclosed = np.insert(np.cumsum(kernel, axis), 0, 0, axis)
        kernel = np.diff(PchipInterpolator(np.arange(n + 1), enclosed, axis)(edges), axis=axis)
    return kernel.astype(np.float32)


def _wrapped(kernel: np.ndarray, grid: Shape) -> np.ndarray:
    """What reaches beyond a periodic grid comes in at its other end."""
    for axis, (n, size) in enumerate(zip(kernel.shape, grid, strict=True)):
        if n > size:
            lands = (np.arange(n) - n // 2 + size // 2) % size == np.arange(size)[:, None]
            kernel = np.moveaxis(np.tensordot(lands.astype(np.float32), kernel, (1, axis)), 0, axis)
    return kernel
