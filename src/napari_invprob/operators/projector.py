"""The parallel-beam projector.

For one angle, each line of pixels is shifted by an amount of its own and added to a common profile
of half-pixel cells. That is a contiguous, vectorized pass. The cells are then shared among the
detector's bins by overlap, so a bin holds the mean of the line integrals across its width.
"""

import math
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise, product

import numpy as np
import scipy.fft

from napari_invprob.arrays import Array
from napari_invprob.compute import kernel, parallel_map, subkernel, threads_for, uint64
from napari_invprob.errors import InputError
from napari_invprob.operators.base import Operator
from napari_invprob.operators.convolution import Convolution
from napari_invprob.operators.fourier import frequencies
from napari_invprob.operators.support import by_parts, on_host


class Projector(Operator):
    """Line integrals, in pixels, of each image in an array of `shape`: (..., angle, bin).

    The ray of angle θ, in degrees, and position s is s = x cos θ + y sin θ, with x to the right and
    y up from the middle of the image. The axis of rotation falls on the bin `centre`, by default
    the middle one.

    >>> Projector((2, 3), [0, 90], bins=3)(np.array([[1.0, 0, 0], [1, 2, 3]])).round(6) + 0
    array([[2. , 2. , 3. ],
           [3. , 3.5, 0.5]])
    """

    def __init__(
        self,
        shape: Sequence[int],
        angles: Sequence[float] | np.ndarray,
        bins: int | None = None,
        bin_width: float = 1.0,
        centre: float | None = None,
    ) -> None:
        self.angles, self.bin_width = np.array(angles, float), float(bin_width)
        if len(shape) < 2 or self.angles.ndim != 1 or not np.isfinite(self.angles).all():
            raise InputError("A projector takes images of two or more axes, and a list of angles.")
        if not bin_width > 0:
            raise InputError(f"The width of a bin must be positive, not {bin_width}.")
        bins = bins or math.ceil(math.hypot(*shape[-2:]) / bin_width)
        super().__init__(shape, (*shape[:-2], self.angles.size, bins))
        self.centre = (bins - 1) / 2 if centre is None else float(centre)
        cos, sin = np.cos(np.deg2rad(self.angles)), np.sin(np.deg2rad(self.angles))
        across = abs(sin) > abs(cos)  # Then the lines are the columns, and otherwise the rows.
        gain = np.where(across, -sin, cos)
        self._rays = np.stack([np.where(across, cos, -sin) / gain, 2 * bin_width / gain], axis=1)
        """The shift from one line to the next, and the cells in a bin, both with their signs."""
        self._groups = [np.flatnonzero(~across), np.flatnonzero(across)]

    def only(self, shape: Sequence[int], views: slice | np.ndarray = slice(None)) -> Projector:
        """The same instrument for another number of images, or with some of the angles."""
        bins = self.out_shape[-1]
        return type(self)(shape, self.angles[views], bins, self.bin_width, self.centre)

    def positive(self) -> Projector:
        """The same instrument, computed so that no positive image gives a negative value."""
        return self

    def for_pixels(self, size: float) -> Projector:
        """The same instrument, for an image whose pixels are `size` times as large."""
        other = copy(self)
        other.bin_width /= size
        return other.only(self.in_shape)

    def rebinned(self, sinogram: np.ndarray) -> tuple[Projector, np.ndarray]:
        """A projector of parallel, even bins with the same centre, and the views that it gives."""
        return self, sinogram

    def _scratch(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        half = sum(self.in_shape[-2:]) + 6
        return np.empty((2, half), dtype), np.empty(max(2 * half, self.out_shape[-1]) + 2)

    def _shares(self, images: int, length: int) -> list[tuple[int, tuple[int, int]]]:
        """Each image with the ranges of a `length` that threads take apart."""
        parts = -(-threads_for(self._work) // images)
        return list(product(range(images), pairwise(length * k // parts for k in range(parts + 1))))

    @property
    def _work(self) -> int:
        return math.prod(self.in_shape) * self.angles.size // 16

    @by_parts
    @on_host
    def _apply(self, x: Array) -> Array:
        images = x.reshape(-1, *self.in_shape[-2:])
        out = np.empty((len(images), *self.out_shape[-2:]), x.dtype)

        def project(share: tuple[int, tuple[int, int]]) -> None:
            k, (first, last) = share
            for image, views in zip((images[k], images[k].T), self._groups, strict=True):
                lines = np.zeros((image.shape[0], image.shape[1] + 2), x.dtype)
                lines[:, 1:-1] = image
                own = views[(first <= views) & (views < last)]
                _project(lines, out[k], own, self._rays, self.centre, *self._scratch(x.dtype))

        parallel_map(project, self._shares(len(images), self.angles.size), self._work)
        out /= self.bin_width
        return out.reshape(self.out_shape)

    @by_parts
    @on_host
    def _adjoint(self, y: Array) -> Array:
        sinograms = (y / self.bin_width).reshape(-1, *self.out_shape[-2:])
        sinograms, (rows, columns) = np.ascontiguousarray(sinograms), self.in_shape[-2:]
        both = [np.zeros((len(sinograms), *s), y.dtype) for s in ((rows, columns), (columns, rows))]

        def spread(share: tuple[int, tuple[int, int]]) -> None:
            k, ends = share
            for lines, views in zip(both, self._groups, strict=True):
                arrays = lines[k], sinograms[k], views, self._rays
                _spread(*arrays, self.centre, *self._scratch(y.dtype), *ends)

        parallel_map(spread, self._shares(len(sinograms), max(rows, columns)), self._work)
        both[0] += both[1].transpose(0, 2, 1)
        return both[0].reshape(self.in_shape)

    def ramp(self, sinogram: np.ndarray, hann: bool = False) -> np.ndarray:
        """Each view through the filter |f|, which is built in space so that it has no bias."""
        bins = sinogram.shape[-1]
        length = scipy.fft.next_fast_len(2 * bins, real=True)
        distance = np.minimum(np.arange(length), length - np.arange(length))
        taps = np.where(distance, -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2, 0.25)
        response = scipy.fft.rfft(taps).real.astype(sinogram.dtype)
        if hann:
            response *= np.cos(np.pi * np.fft.rfftfreq(length)) ** 2
        return scipy.fft.irfft(scipy.fft.rfft(sinogram, length) * response, length)[..., :bins]

    def filtered_back_projection(self, sinogram: np.ndarray, hann: bool = False) -> np.ndarray:
        """NaN is unmeasured. Each view weighs as the angles that are nearest to it.

        The views go on beyond the detector as those of a disc that fills the image, and beyond
        that as zero. In a full turn, a ray that only one side of the detector sees counts twice.
        """
        bins, reach = self.out_shape[-1], math.hypot(*self.in_shape[-2:]) / 2 / self.bin_width
        near, far = sorted([self.centre, bins - 1 - self.centre])
        rim = max(math.ceil(reach - near), 0)
        s = np.arange(-rim, bins + rim) - self.centre
        views = np.pad(inpainted(sinogram), [(0, 0)] * (sinogram.ndim - 1) + [(rim, rim)], "edge")
        radius = min(self.in_shape[-2:]) / 2 / self.bin_width
        edge = np.where(s < 0, *abs(s[[rim, -rim - 1]]))
        chords = np.maximum(radius**2 - s**2, 0) / np.maximum(radius**2 - edge**2, 1)
        weights = np.where(abs(s) <= edge, 1, np.sqrt(chords) * (radius > far + 4))
        period = 180
        if far - near > 0.1 * bins and is_full_turn(self.angles):
            width = max(min(near, far - near), 1e-3)
            rise = np.sin(np.pi / 2 * np.clip((abs(s) - near) / width + 1, 0, 1)) ** 2
            period, weights = 360, weights * (1 + np.where(edge > near, rise, -rise)) / 2
        views = self.ramp(views * weights.astype(views.dtype), hann)
        views *= _arcs(self.angles, period).astype(views.dtype)[:, None]
        wider = type(self)(self.in_shape, self.angles, s.size, self.bin_width, self.centre + rim)
        return wider.adjoint(views)

    @cached_property
    def norm(self) -> float:
        return self.only(self.in_shape[-2:]).norm if self.in_shape[:-2] else super().norm

    @property
    def norm_bound(self) -> float:
        return 1.01 * self.norm

    @cached_property
    def normal_bound(self) -> Convolution:
        """AᵀA is near a filter of 1 / |f|, which levels off where the angles no longer overlap. The
        logarithm is for opposite edges, which a periodic filter takes for neighbours."""
        plane, side, views = self.in_shape[-2:], max(self.in_shape[-2:]), self.angles.size
        down, across = (np.maximum(abs(f), 1 / (4 * side)) for f in frequencies(plane, (0, 1)))
        radius = np.hypot(down, across)
        transfer = side + views / np.pi * (1 / radius - 2 * np.log(2 * np.minimum(down, across)))
        transfer = transfer.astype(np.float32)
        single = self.only(plane) @ Convolution.from_transfer(transfer**-0.5, plane, (0, 1))
        transfer = (1.1 * single.norm**2 * transfer).reshape(
            *[1] * len(self.in_shape[:-2]), *radius.shape
        )
        ndim = len(self.in_shape)
        return Convolution.from_transfer(transfer, self.in_shape, (ndim - 2, ndim - 1))


def is_full_turn(angles: np.ndarray) -> bool:
    """Whether these angles, in degrees, go all the way round."""
    around = np.sort(angles % 360)
    return bool(np.diff(around, append=around[0] + 360).max() < min(4 * 360 / angles.size, 90))


def _arcs(angles: np.ndarray, period: float) -> np.ndarray:
    """The radians for which each view stands. No view stands for a missing wedge."""
    order = np.argsort(angles % period)
    gaps = np.diff(angles[order] % period, append=angles[order[0]] % period + period)
    gaps = np.minimum(gaps, max(3 * np.quantile(gaps, 0.75), period / gaps.size))
    shares = np.empty(gaps.size)
    shares[order] = np.deg2rad(gaps + np.roll(gaps, 1)) / 2
    return shares


def inpainted(sinogram: np.ndarray) -> np.ndarray:
    """The sinogram with NaN interpolated along the bins, or for a whole view, between views."""
    if not np.isnan(sinogram).any():
        return sinogram
    filled = sinogram.reshape(-1, *sinogram.shape[-2:]).copy()
    for lines in (lines for views in filled for lines in (views, views.T)):
        missing = np.isnan(lines)
        for k in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1)):
            gaps, known = np.flatnonzero(missing[k]), np.flatnonzero(~missing[k])
            lines[k, gaps] = np.interp(gaps, known, lines[k, known])
    return np.nan_to_num(filled).reshape(sinogram.shape)


@subkernel
def _shift(slope: float, line: int, lines: int) -> tuple[int, float]:
    """The cell in which a line begins, and how far into it."""
    place = 2 * (lines // 2 + 1 + slope * (line - (lines - 1) / 2))
    return int(place), place - int(place)


@subkernel
def _integral(sums: np.ndarray, count: int, place: float) -> float:
    """Up to `place`, of `count` steps whose running sums these are."""
    place = min(max(place, 0.0), count)
    k = uint64(place)
    return sums[k] + (place - k) * (sums[k + uint64(1)] - sums[k])


@kernel
def _project(
    lines: np.ndarray,
    out: np.ndarray,
    views: np.ndarray,
    rays: np.ndarray,
    centre: float,
    cells: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The lines have a zero at each end. `cells` holds the even cells and the odd ones apart."""
    f, count, n, half = lines.dtype.type, lines.shape[0], lines.shape[1] - 2, cells.shape[1]
    middle = n + 2 * (count // 2 + 1)
    for view in views:
        cells[:] = 0
        for line in range(count):
            k, part = _shift(rays[view, 0], line, count)
            shared, whole, pixels = cells[k & 1, k >> 1 :], cells[~k & 1, k + 1 >> 1 :], lines[line]
            before, own = f(part), f(1 - part)
            for j in range(n + 1):
                shared[j] += before * pixels[j] + own * pixels[j + 1]
                whole[j] += pixels[j + 1]
        sums[0] = total = 0.0
        for j in range(half):
            sums[2 * j + 1] = total + cells[0, j]
            total += np.float64(cells[0, j]) + cells[1, j]
            sums[2 * j + 2] = total
        sums[2 * half + 1], step = total, rays[view, 1]
        low = _integral(sums, 2 * half, middle - (centre + 0.5) * step)
        for b in range(out.shape[1]):
            high = _integral(sums, 2 * half, middle + (b + 0.5 - centre) * step)
            out[view, b], low = (high - low) * math.copysign(0.5, step), high


@kernel
def _spread(
    lines: np.ndarray,
    sinogram: np.ndarray,
    views: np.ndarray,
    rays: np.ndarray,
    centre: float,
    cells: np.ndarray,
    sums: np.ndarray,
    first: int,
    last: int,
) -> None:
    f, (count, n), bins = lines.dtype.type, lines.shape, sinogram.shape[1]
    middle = n + 2 * (count // 2 + 1)
    for view in views:
        sums[0] = total = 0.0
        for b in range(bins):
            total += sinogram[view, b]
            sums[b + 1] = total
        sums[bins + 1], step = total, rays[view, 1]
        low = _integral(sums, bins, centre + 0.5 - middle / step)
        for c in range(2 * cells.shape[1]):
            high = _integral(sums, bins, centre + 0.5 + (c + 1 - middle) / step)
            cells[c & 1, c >> 1], low = (high - low) * 0.5 * step, high
        for line in range(first, min(last, count)):
            k, part = _shift(rays[view, 0], line, count)
            shared, whole, pixels = cells[k & 1, k >> 1 :], cells[~k & 1, k + 1 >> 1 :], lines[line]
            after, own = f(part), f(1 - part)
            for j in range(n):
                pixels[j] += own * shared[j] + after * shared[j + 1] + whole[j]
