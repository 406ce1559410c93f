"""The shapes that sources may have, and the dictionary that is made of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import ndimage, special

from napari_invprob.errors import InputError
from napari_invprob.estimation.filters import blur
from napari_invprob.estimation.robust import deviation
from napari_invprob.psf import empirical

FINER = 8
"""Samples of a `Template` to the pixel."""
ALIKE = 0.1
"""The relative spread of widths under which all spots count as images of one PSF."""
_NOMINAL = 1.25  # The width of a learnt template. Sources of any size are scaled copies of it.
_RANK = 3  # Separable parts of a kernel that is made from a template.
_FAINTEST = 0.01  # Of its peak: where such a kernel ends, and the least that a part adds.


def gaussian(sigma: float, reach: int | None = None) -> np.ndarray:
    """A Gaussian integrated over each pixel, and cut off at `reach` pixels or else at 3.7 σ."""
    radius = min(math.ceil(3.7 * sigma), reach or 10**9)
    profile = np.diff(special.ndtr((np.arange(-radius, radius + 2) - 0.5) / sigma))
    return np.outer(profile, profile) / profile.sum() ** 2


@dataclass(frozen=True, eq=False)
class Template:
    """The image of a source of flux one, sampled finely enough to be shifted and scaled."""

    table: np.ndarray

    @classmethod
    def of(cls, kernel: np.ndarray) -> Template:
        """A template centred on the kernel's peak, wherever in its pixel that lies."""
        radius = max(kernel.shape) // 2 + 1
        steps = np.arange(-FINER * radius, FINER * radius + 1) / FINER
        centre = ndimage.center_of_mass(np.maximum(kernel - kernel.max() / 4, 0))
        grid = np.meshgrid(*(steps + c for c in centre), indexing="ij")
        return cls._unit(ndimage.map_coordinates(kernel, grid, mode="grid-constant").clip(0))

    @classmethod
    def sampled(cls, image: Callable[..., np.ndarray], reach: float) -> Template:
        """A function of y and x from the centre, out to `reach` pixels or to where it has faded."""
        radius = FINER * math.ceil(reach)
        y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1] / FINER
        table = image(y, x) * (np.hypot(y, x) < reach)
        margin = np.argwhere(abs(table) + abs(table[::-1, ::-1]) > 4e-5 * table.max()).min()
        return cls._unit(table[*[slice(margin, len(table) - margin)] * 2])

    @classmethod
    def _unit(cls, table: np.ndarray) -> Template:
        return cls(np.array(table * FINER**2 / table.sum(), np.float32))

    @cached_property
    def width(self) -> float:
        """The σ of the Gaussian with the same area above half the maximum, the pixel's included."""
        area = np.count_nonzero(self.table > self.table.max() / 2) / FINER**2
        return math.sqrt(area / (2 * math.pi * math.log(2)))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The matrix, of determinant one, that gives the shape of the core."""
        core = np.maximum(self.table - self.table.max() / 4, 0)
        moments = np.cov(np.nonzero(core), aweights=core[core > 0], bias=True) + 1e-9 * np.eye(2)
        return moments / np.linalg.det(moments) ** 0.5

    @cached_property
    def elongation(self) -> float:
        """How many times as long as wide the core is."""
        return float(np.linalg.norm(self.covariance, 2))

    def high_passed(self, sigma: float) -> Template:
        """The template less its own blur by a Gaussian of `sigma`. Its sum is zero."""
        margin = max(FINER * math.ceil(3 * math.hypot(sigma, self.width)) - len(self.table) // 2, 0)
        table = np.pad(self.table, margin)
        return Template(table - blur(table, FINER * sigma))

    def at(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The values at these places, which count from the centre."""
        places = len(self.table) // 2 + FINER * np.array([y, x])
        return ndimage.map_coordinates(self.table, places, float, order=1)

    def kernel(self, scale: float) -> np.ndarray:
        """The template at `scale` times its size, sampled at the pixels."""
        radius = max(int(scale * (len(self.table) // 2) / FINER), 1)
        kernel = self.at(*np.mgrid[-radius : radius + 1, -radius : radius + 1] / scale)
        return kernel / kernel.sum()

    def core(self, scale: float) -> np.ndarray:
        """A `kernel` without its wings and of low rank, which is fast to convolve with."""
        kernel = self.kernel(scale)
        margin = int(np.argwhere(kernel > _FAINTEST * kernel.max()).min())
        margin = min(margin, len(kernel) // 2 - 1)
        left, values, right = np.linalg.svd(kernel[*[slice(margin, len(kernel) - margin)] * 2])
        kept = min(_RANK, int(np.sum(values > 5 * _FAINTEST * values[0])))
        kernel = (left[:, :kept] * values[:kept]) @ right[:kept]
        return kernel / kernel.sum()


@dataclass(frozen=True)
class Kernel:
    pixels: np.ndarray
    """The kernel in a plane, which sums to one."""
    template: Template | None
    """What a source of this kernel is refitted with; `None` for the background."""
    scale: float = 1.0
    """The size of the kernel, relative to its template."""


@dataclass(frozen=True)
class Shapes:
    kernels: Sequence[Kernel]
    groups: Sequence[Sequence[int]]
    """Lists of indices into `kernels`. A kernel in no group is part of the background."""
    spread: float = 0.25
    """How far the logarithm of a source's scale may stray from that of its kernels."""
    typical: float | None = None
    """The scale that it strays from instead, if all kernels share one template."""
    error: float = 0.05
    """By how much of its light a source may differ from its template."""
    depth: float = 0.0
    """The σ of a source across the planes, in planes; 0 if each plane is on its own."""

    @classmethod
    def single(
        cls, template: Template, scale: float, spread: float, error: float, depth: float
    ) -> Shapes:
        """One kernel, whose sources may differ in scale."""
        kernel = Kernel(template.core(scale), template, scale)
        return cls([kernel], [[0]], spread, scale, error, depth)

    @classmethod
    def guess(cls, width: float, depth: float, spread: float) -> Shapes:
        """One Gaussian of these σ, to start learning from."""
        template = Template.sampled(partial(empirical.gaussian, width=_NOMINAL), 4 * _NOMINAL)
        return cls.single(template, width / _NOMINAL, spread, 0.05, depth)

    def with_scales(self, scales: np.ndarray, spread: float) -> Shapes:
        """One group of copies of the first template."""
        template = self.templates[0]
        kernels = [Kernel(template.core(scale), template, scale) for scale in scales.tolist()]
        return replace(self, kernels=kernels, groups=[list(range(len(kernels)))], spread=spread)

    @property
    def templates(self) -> list[Template]:
        return list(dict.fromkeys(k.template for k in self.kernels if k.template))

    @property
    def width(self) -> float:
        """The σ of a typical source, the pixel's included."""
        if self.typical:
            return self.typical * self.templates[0].width
        return float(np.median(self.widths))

    @property
    def elongation(self) -> float:
        """How many times as long as wide the sources of the first template are."""
        return self.templates[0].elongation

    @property
    def alike(self) -> bool:
        """Whether all sources are points under one PSF, so that any wider spot is a blend."""
        return self.spread < ALIKE

    @property
    def narrowest(self) -> float:
        return min(self.widths)

    @property
    def widths(self) -> list[float]:
        """The σ of each kernel of sources."""
        return [k.scale * k.template.width for k in self.kernels if k.template]


def cleaned(patch: np.ndarray) -> np.ndarray:
    """A kernel from a cut-out: less the level of its rim, and padded to centre its peak."""
    rim = np.concatenate([patch[0], patch[-1], patch[:, 0], patch[:, -1]])
    rim = rim[np.isfinite(rim)] if min(patch.shape) > 3 else rim[:0]
    level = np.median(rim) if rim.size else 0.0
    kernel = np.nan_to_num(patch - level).astype(float)
    # Clipping alone would turn the noise around the spot into part of its flux.
    noise = deviation(rim - level)
    kernel = np.where(ndimage.gaussian_filter(kernel, 1.0) > 0.7 * noise, np.maximum(kernel, 0), 0)
    if not kernel.any():
        raise InputError("A kernel has nothing brighter than its rim. Cut it around one spot.")
    peak = np.unravel_index(ndimage.gaussian_filter(kernel, 0.7).argmax(), kernel.shape)
    pads = [
        (max(n - 1 - 2 * p, 0), max(2 * p + 1 - n, 0))
        for p, n in zip(peak, kernel.shape, strict=True)
    ]
    return np.pad(kernel, pads) / kernel.sum()
