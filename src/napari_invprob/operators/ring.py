"""The projector of a ring of detectors, whose bins are not arc-corrected."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from napari_invprob.arrays import Array
from napari_invprob.errors import InputError
from napari_invprob.operators.projector import Projector, inpainted
from napari_invprob.operators.support import by_parts, on_host

_FINER = 2  # Even bins in the central one.


class RingProjector(Projector):
    """Mean line integrals between the pairs of a ring of N `detectors`.

    The bin t from the `centre` lies at s = R sin(π t / N), so the bins narrow towards the rim.
    `bin_width` is that of the central one, π R / N. Each is a mean over finer, even bins.
    Where a view interleaves two directions, its bins of odd t are turned by `lag` degrees.
    """

    def __init__(
        self,
        shape: Sequence[int],
        angles: Sequence[float] | np.ndarray,
        bins: int,
        bin_width: float,
        centre: float | None,
        detectors: int,
        lag: float = 0.0,
    ) -> None:
        super().__init__(shape, angles, bins, bin_width, centre)
        if 2 * max(self.centre, bins - 1 - self.centre) + 1 > detectors:
            raise InputError(
                f"A ring of {detectors} detectors cannot give {bins} bins. Check --detectors."
            )
        self.detectors, self.lag = detectors, lag

    def only(self, shape: Sequence[int], views: slice | np.ndarray = slice(None)) -> RingProjector:
        detector = self.out_shape[-1], self.bin_width, self.centre
        return RingProjector(shape, self.angles[views], *detector, self.detectors, self.lag)

    @cached_property
    def _edges(self) -> np.ndarray:
        """The ends of the bins, in units of the central one."""
        steps = np.arange(self.out_shape[-1] + 1) - 0.5 - self.centre
        return np.sin(np.pi * steps / self.detectors) * self.detectors / np.pi

    @cached_property
    def _parts(self) -> tuple[Projector, sparse.csr_array]:
        """The even views, and the matrix from their bins to these. With a lag, each view is
        followed by the one of its odd bins."""
        half, lags = math.ceil(_FINER * abs(self._edges).max()), [0, self.lag] if self.lag else [0]
        angles = np.add.outer(self.angles, lags).ravel()
        even = Projector(self.in_shape, angles, 2 * half, self.bin_width / _FINER)
        means = _means((np.arange(2 * half + 1) - half) / _FINER, self._edges)
        if self.lag:
            odd = (np.arange(self.out_shape[-1])[:, None] - round(self.centre)) % 2 == 1
            means = sparse.hstack([means.multiply(~odd), means.multiply(odd)], "csr")
        return even, means

    @by_parts
    @on_host
    def _apply(self, x: Array) -> Array:
        even, means = self._parts
        return (even(x).reshape(-1, means.shape[1]) @ means.T).reshape(self.out_shape)

    @by_parts
    @on_host
    def _adjoint(self, y: Array) -> Array:
        even, means = self._parts
        return even.adjoint((y.reshape(-1, means.shape[0]) @ means).reshape(even.out_shape))

    def rebinned(self, sinogram: np.ndarray) -> tuple[Projector, np.ndarray]:
        """The arc-corrected views."""
        bins = self.out_shape[-1]
        means = _means(self._edges, np.arange(bins + 1) - 0.5 - self.centre)
        views = inpainted(sinogram).reshape(-1, bins) @ means.T
        even = Projector(self.in_shape, self.angles, bins, self.bin_width, self.centre)
        return even, views.reshape(sinogram.shape)

    def filtered_back_projection(self, sinogram: np.ndarray, hann: bool = False) -> np.ndarray:
        even, views = self.rebinned(sinogram)
        return even.filtered_back_projection(views, hann)


def _means(old: np.ndarray, new: np.ndarray) -> sparse.csr_array:
    """From the bins between the `old` edges to those between the `new` ones, by overlap. A bin
    beyond the old ones is as the last of them."""
    cuts = np.union1d(old, new)
    cuts = cuts[(cuts >= new[0]) & (cuts <= new[-1])]
    middles = (cuts[1:] + cuts[:-1]) / 2
    rows, columns = (np.searchsorted(edges[1:-1], middles) for edges in (new, old))
    shares = (np.diff(cuts) / np.diff(new)[rows]).astype(np.float32)
    return sparse.csr_array((shares, (rows, columns)), (new.size - 1, old.size - 1))
