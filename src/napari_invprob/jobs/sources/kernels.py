"""The shapes that sources may have, and the dictionary that is made of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from napari_invprob.errors import InputError

FINER = 8
"""Samples of a `Template` to the pixel."""
ALIKE = 0.1
"""The relative spread of widths under which all spots count as images of one PSF."""
_RANK = 3  # Separable parts of a kernel that is made from a template.


def gaussian(sigma: float, reach: int | None = None) -> np.ndarray:
    """Integrated over each pixel, and cut off at `reach` pixels or else at 3.7 σ."""
    radius = min(math.ceil(3.7 * sigma), reach or 10**9)
    profile = np.diff(special.ndtr((np.arange(-radius, radius + 2) - 0.5) / sigma))
    return np.outer(profile, profile) / profile.sum() ** 2


@dataclass(frozen=True, eq=False)
class Template:
    """The image of a source of flux one, sampled finely enough to be shifted and scaled."""

    table: np.ndarray

    @classmethod
    def of(cls, kernel: np.ndarray) -> Template:
        """Centred on the middle of the kernel's peak, wherever in its pixel that lies."""
        radius = max(kernel.shape) // 2 + 1
        steps = np.arange(-FINER * radius, FINER * radius + 1) / FINER
        centre = ndimage.center_of_mass(np.maximum(kernel - kernel.max() / 4, 0))
        grid = np.meshgrid(*(steps + c for c in centre), indexing="ij")
        return cls._unit(ndimage.map_coordinates(kernel, grid, mode="grid-constant"))

    @classmethod
    def radial(cls, radii: np.ndarray, profile: np.ndarray) -> Template:
        steps = np.arange(-FINER * math.ceil(radii[-1]), FINER * math.ceil(radii[-1]) + 1) / FINER
        return cls._unit(np.interp(np.hypot(steps[:, None], steps), radii, profile, right=0))

    @classmethod
    def _unit(cls, table: np.ndarray) -> Template:
        table = np.maximum(table, 0)
        return cls(np.array(table * FINER**2 / table.sum(), np.float32))

    @cached_property
    def width(self) -> float:
        """Of the Gaussian with the same area above half the maximum, the pixel's included."""
        area = np.count_nonzero(self.table > self.table.max() / 2) / FINER**2
        return math.sqrt(area / (2 * math.pi * math.log(2)))

    def kernel(self, scale: float, rank: int | None = _RANK) -> np.ndarray:
        centre = len(self.table) // 2
        radius = max(int(scale * centre / FINER), 1)
        steps = centre + FINER / scale * np.arange(-radius, radius + 1)
        kernel = ndimage.map_coordinates(
            self.table, np.meshgrid(steps, steps, indexing="ij"), order=1
        )
        left, values, right = np.linalg.svd(kernel.astype(float))
        kept = min(rank, int(np.sum(values > 0.004 * values[0]))) if rank else None
        kernel = (left[:, :kept] * values[:kept]) @ right[:kept]
        return kernel / kernel.sum()


@dataclass(frozen=True)
class Kernel:
    pixels: np.ndarray
    """They sum to one."""
    template: Template | None
    """What a source of this kernel is refitted with; `None` for the background."""
    scale: float = 1.0
    """Of the template."""


@dataclass(frozen=True)
class Shapes:
    kernels: Sequence[Kernel]
    groups: Sequence[Sequence[int]]
    """Of indices into `kernels`. A kernel in no group is part of the background."""
    spread: float = 0.25
    """How far the logarithm of a source's scale may stray from that of its kernels."""
    typical: float | None = None
    """The scale that it strays from instead, if all kernels share one template."""
    error: float = 0.05
    """By how much of its light a source may differ from its template."""

    @property
    def alike(self) -> bool:
        """Whether all sources are points under one PSF, so that any wider spot is a blend."""
        return self.spread < ALIKE

    @property
    def narrowest(self) -> float:
        return min(self.widths)

    @property
    def widths(self) -> list[float]:
        """Of the kernels of sources."""
        return [k.scale * k.template.width for k in self.kernels if k.template]


def cleaned(patch: np.ndarray) -> np.ndarray:
    """A kernel from a cut-out: less the level of its rim, and padded to centre its peak."""
    rim = np.concatenate([patch[0], patch[-1], patch[:, 0], patch[:, -1]])
    rim = rim[np.isfinite(rim)] if min(patch.shape) > 3 else rim[:0]
    level = np.median(rim) if rim.size else 0.0
    kernel = np.nan_to_num(patch - level).astype(float)
    # Clipping alone would turn the noise around the spot into part of its flux.
    noise = 1.48 * np.median(abs(rim - level)) if rim.size else 0.0
    kernel = np.where(ndimage.gaussian_filter(kernel, 1.0) > 0.7 * noise, np.maximum(kernel, 0), 0)
    if not kernel.any():
        raise InputError("A kernel has nothing brighter than its rim. Cut it around one spot.")
    peak = np.unravel_index(ndimage.gaussian_filter(kernel, 0.7).argmax(), kernel.shape)
    pads = [
        (max(n - 1 - 2 * p, 0), max(2 * p + 1 - n, 0))
        for p, n in zip(peak, kernel.shape, strict=True)
    ]
    return np.pad(kernel, pads) / kernel.sum()
