"""The forward model of deconvolution."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce

import numpy as np
import scipy.fft

from napari_invprob import screening
from napari_invprob.arrays import Shape
from napari_invprob.estimation.sampling import busiest, shrunk
from napari_invprob.jobs.deconvolution.haze import FarLight, Haze, ThinGrid, usual_bins
from napari_invprob.jobs.deconvolution.kernels import Kernels
from napari_invprob.jobs.deconvolution.spectrum import finer_than
from napari_invprob.jobs.imaging.models import Reader, SureModel
from napari_invprob.operators import Convolution, Crop, Diagonal, Operator
from napari_invprob.steps import Steps

_DAMPING = 0.002  # δ of the error's filter. `benchmarks/criteria.py` scores it against no filter.
_LEAST_STRENGTH = 3.5  # Times the first guess: the least λ, if the data are finer than the PSF.
_PROXY = 24 * 48 * 48  # The voxels on which λ is searched.
_SPARE = 8  # Pixels of overlap, for the reach of the regularizer.
_RIM = 12  # The fewest pixels of overlap that leave no seam (`benchmarks/tiles.py rims`).


class Blur(SureModel):
    """A convolution; unless `periodic`, on a larger grid of which the camera sees the middle.

    That is equation 11 of Soubies et al., "Pocket guide to solve inverse problems with
    GlobalBioIm".
    """

    def __init__(
        self, kernel: np.ndarray | Kernels, shape: Shape, spacing: tuple[float, ...], periodic: bool
    ) -> None:
        self.axes, self.spacing, self.periodic = "ZYX"[-len(shape) :], spacing, periodic
        self.image_axes = self.axes
        self.kernels = kernel if isinstance(kernel, Kernels) else Kernels([kernel])
        self.kernel, self.extent = self.kernels.nearest((shape[0] - 1) / 2)
        self.noise_gain, self.halo = self.extent.norm, self.extent.halo
        # Data within the halo bear on a pixel, and so do the pixels that those data see.
        self.overlap = {a: 2 * n + _SPARE for a, n in zip(self.axes, self.halo, strict=True)}
        # The cone of a wide-field PSF is wider than any margin. Along Z, half its light would wrap
        # around in a margin thinner than the stack; sideways, far less.
        widest = [max(n if a == "Z" else n // 2, 32) for a, n in zip(self.axes, shape, strict=True)]
        grid = [
            n if periodic else scipy.fft.next_fast_len(n + min(2 * margin, most), real=True)
            for n, margin, most in zip(shape, self.halo, widest, strict=True)
        ]
        self.view, self.unknown_shape = Crop(grid, shape), tuple(grid)

    @property
    def spot_width(self) -> float:
        return screening.peak_width(self.kernel)

    @cached_property
    def operator(self) -> Operator:
        return self._kernels().seen_through(self.view)

    def _kernels(self) -> Kernels:
        return self.kernels.within(self.unknown_shape).normalised()

    def filtered(self, kernel: np.ndarray) -> Operator:
        return self._kernels().convolved(kernel).seen_through(self.view)

    def _convolution(self, shape: Shape) -> Convolution:
        return Convolution(Kernels([self.kernel]).within(shape).normalised().layers[0], shape)

    def for_region(self, shape: Shape, corner: Sequence[int] | None = None) -> Blur:
        if shape == self.view.out_shape:
            return self
        first = corner[0] if corner else (self.view.out_shape[0] - shape[0]) // 2
        return Blur(self.kernels.counted_from(first), shape, self.spacing, False)

    @property
    def _margins(self) -> Shape | None:
        """Thin ones, if the far light is to be solved apart."""
        return None if self.periodic else self.extent.margins

    def solved_shape(self) -> Shape:
        if not (margins := self._margins):
            return self.unknown_shape
        shape = self.view.out_shape
        return ThinGrid.around(shape, margins, usual_bins(shape)).view.in_shape

    def rim(self, regularized: bool) -> Mapping[str, int]:
        """A tile's margins stand in for what lies beyond it, so only the core of the PSF has to
        overlap. They cannot do so for a cone, unless its far light is known."""
        if self.extent.margins and not (regularized and self._margins):
            return self.overlap
        cores = zip(self.axes, self.extent.core, strict=True)
        return {a: min(max(2 * n, _RIM), self.overlap[a]) for a, n in cores}

    def recorded(self, image: np.ndarray) -> np.ndarray:
        """All of a cone counts, as it does in `for_signal`."""
        blur = self.kernels.seen_through(self.view) if self._margins else self.operator
        return blur(self.unknown(image))

    def for_signal(self, signal: np.ndarray, measured: np.ndarray) -> Steps[Blur]:
        survey = self.survey(lambda window: (signal[window], measured[window]))
        return self.surveyed((yield from survey), (0, 0, 0)) if survey else self

    def survey(self, read: Reader, memory: float = math.inf) -> Steps[FarLight] | None:
        if not (margins := self._margins):
            return None
        return FarLight.of(self.kernels, self.view.out_shape, margins, read, memory)

    def surveyed(self, survey: FarLight, corner: Shape) -> Blur:
        if not (margins := self._margins):
            return self
        grid = ThinGrid.around(self.view.out_shape, margins, survey.factors, corner)
        return _HazyBlur(self.kernels, self.spacing, grid, survey.haze(self.kernels, grid, corner))

    def proxy(self, data: np.ndarray) -> tuple[Blur, np.ndarray]:
        """The busiest part of a volume, and its model."""
        if data.ndim < 3 or data.size <= _PROXY:
            return self, data
        shape = shrunk(data.shape, _PROXY)
        box = busiest(data - np.nanmin(data), shape)[1]
        return self.for_region(shape, [part.start for part in box]), data[box]

    def least_strength(self, images: Sequence[np.ndarray]) -> float:
        return _LEAST_STRENGTH if finer_than(self.kernel, images) else 0.0

    def start(self, data: np.ndarray) -> np.ndarray:
        ends = zip(self.view.window, self.view.in_shape, strict=True)
        return np.pad(data, [(seen.start, n - seen.stop) for seen, n in ends], mode="symmetric")

    def image(self, x: np.ndarray) -> np.ndarray:
        return self.view(x)

    def error_filter(self) -> Operator:
        """The inverse filter |h| / (|h|² + δ), for the transfer function h. The damping δ stops
        the frequencies at which it would pass more noise than error."""
        shape = self.view.out_shape
        blur = self._convolution(shape)
        gain = abs(blur.transfer)
        # A wide-field volume has hardly any frequency that passes as well as that.
        damping = _DAMPING * (min(100 * self.noise_gain**2, 1) ** 0.4 if len(shape) == 3 else 1)
        inverse = Convolution.from_transfer(gain / (gain**2 + damping), shape, blur.axes)
        return inverse if self.periodic else inverse @ Diagonal(_taper(shape, 6))


class _HazyBlur(Blur):
    """The blur of one volume in thin margins, over the haze that they leave out."""

    def __init__(
        self, kernels: Kernels, spacing: tuple[float, ...], grid: ThinGrid, haze: Haze
    ) -> None:
        super().__init__(kernels, grid.view.out_shape, spacing, False)
        self.view, self.unknown_shape = grid.view, grid.view.in_shape
        self.grid, (self.background, self.estimate) = grid, haze

    def _kernels(self) -> Kernels:
        return self.kernels.within(self.unknown_shape)

    def start(self, data: np.ndarray) -> np.ndarray:
        return self.grid.unbinned(self.estimate)

    def unknown(self, image: np.ndarray) -> np.ndarray:
        x = self.start(image)
        x[self.view.window] = image
        return x


def _taper(shape: Shape, width: int) -> np.ndarray:
    """A window that rises smoothly from each edge, over at most `width` pixels."""
    profiles = []
    for n in shape:
        inside = np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5
        rise = np.minimum(inside / min(width, n / 2), 1)
        profiles.append(np.sin(np.pi / 2 * rise).astype(np.float32) ** 2)
    return reduce(np.multiply.outer, profiles)
