"""The fan-beam projector, for a flat detector.

Each ray of a fan is a ray of some parallel view. So the image is projected along enough parallel
views, and each measurement is interpolated between those.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from napari_invprob.arrays import Array
from napari_invprob.errors import InputError
from napari_invprob.operators.gridded import GriddedProjector, quickest
from napari_invprob.operators.projector import Projector, inpainted, is_full_turn
from napari_invprob.operators.support import by_parts, on_host


class FanProjector(Projector):
    """Line integrals, in pixels, along the rays from a point `distance` pixels from the axis.

    At the angle 0 the source is below the image and the bins run along x, as in `Projector`; both
    turn anticlockwise. `bin_width` is that of a bin's shadow at the axis. A negative `distance`
    puts the source above the image. Large images go through a `GriddedProjector`, if `gridded`.
    """

    def __init__(
        self,
        shape: Sequence[int],
        angles: Sequence[float] | np.ndarray,
        bins: int,
        bin_width: float,
        centre: float | None,
        distance: float,
        gridded: bool = True,
    ) -> None:
        super().__init__(shape, angles, bins, bin_width, centre)
        if abs(distance) < 0.5 * max(shape[-2:]):
            raise InputError(
                f"The source is {abs(distance):.3g} pixels from the axis, which is inside the"
                " image. Give the distances and the detector's pitch in one unit."
            )
        self.distance, self.gridded = distance, gridded and min(shape[-2:]) >= 384

    def only(self, shape: Sequence[int], views: slice | np.ndarray = slice(None)) -> FanProjector:
        detector = self.out_shape[-1], self.bin_width, self.centre
        return FanProjector(shape, self.angles[views], *detector, self.distance, self.gridded)

    def positive(self) -> FanProjector:
        detector = self.out_shape[-1], self.bin_width, self.centre
        plain = FanProjector(self.in_shape, self.angles, *detector, self.distance, gridded=False)
        return plain if self.gridded else self

    def _slants(self, bins: np.ndarray) -> np.ndarray:
        """The angle, in radians, between the ray of each bin and the central one."""
        return np.arctan((bins - self.centre) * self.bin_width / self.distance)

    @cached_property
    def _parts(self) -> tuple[Projector, sparse.csr_array]:
        """The parallel views, and the matrix from those to the fans."""
        (views, bins), plane = self.out_shape[-2:], self.in_shape[-2:]
        count = math.ceil(np.pi * max(plane) / 2)  # A step moves the image's rim by a pixel.
        width, rays = (1.0, math.ceil(self.bin_width)) if self.gridded else (self.bin_width / 2, 2)
        slants = self._slants(np.arange(bins)[:, None] + (np.arange(rays) + 0.5) / rays - 0.5)
        turns = (np.deg2rad(self.angles)[:, None, None] - slants) * count / np.pi
        s = self.distance * np.sin(slants) / width
        half = math.ceil(abs(s).max()) + 1
        lower, first = np.floor(turns).astype(int), np.floor(s).astype(int)
        steps = np.stack([lower, lower + 1])[:, None]
        places = np.stack([first, first + 1])[:, None]
        shares = (1 - abs(steps - turns)) * (1 - abs(places - s)) / rays
        used, rows = np.unique(steps % count, return_inverse=True)
        columns = rows.reshape(steps.shape) * (2 * half + 1) + half
        columns = columns + np.where(steps // count % 2, -places, places)
        own = np.broadcast_to(np.arange(views * bins).reshape(views, bins, 1), shares.shape)
        matrix = sparse.csr_array(
            (shares.ravel().astype(np.float32), (own.ravel(), columns.ravel())),
            (views * bins, used.size * (2 * half + 1)),
        )
        kind = GriddedProjector if self.gridded else Projector
        return kind(self.in_shape, used * 180 / count, 2 * half + 1, width), matrix

    @by_parts
    @on_host
    def _apply(self, x: Array) -> Array:
        parallel, matrix = self._parts
        return (matrix @ parallel(x).reshape(-1, matrix.shape[1]).T).T.reshape(self.out_shape)

    @by_parts
    @on_host
    def _adjoint(self, y: Array) -> Array:
        parallel, matrix = self._parts
        views = matrix.T @ y.reshape(-1, matrix.shape[0]).T
        return parallel.adjoint(views.T.reshape(parallel.out_shape))

    def rebinned(self, sinogram: np.ndarray) -> tuple[Projector, np.ndarray]:
        """A parallel projector with the same bins and centre, and the views that it would give.

        Where no fan holds a ray, the nearest one stands in; unless half a turn is whole without.
        """
        order, bins = np.argsort(self.angles), self.out_shape[-1]
        angles = known = self.angles[order]
        s = (np.arange(bins) - self.centre) * self.bin_width
        slants = np.arcsin(np.clip(s / self.distance, -0.99, 0.99))
        columns = self.centre + np.tan(slants) * self.distance / self.bin_width
        if is_full_turn(angles):
            known, once = np.unique(angles % 360, return_index=True)
            known, order = (
                (known + 360 * np.arange(-1, 2)[:, None]).ravel(),
                np.tile(order[once], 3),
            )
            angles = angles % 360
        else:
            slant = np.rad2deg(abs(self._slants(np.array([0, bins - 1])))).max()
            whole = angles[(angles >= angles[0] + slant) & (angles <= angles[-1] - slant)]
            angles = whole if whole.size and np.ptp(whole) >= 177 else angles
        rows = np.interp(angles[:, None] + np.rad2deg(slants), known, np.arange(known.size))
        places = np.stack(np.broadcast_arrays(rows, columns))
        fans = inpainted(sinogram).reshape(-1, *self.out_shape[-2:])
        views = np.array([ndimage.map_coordinates(f[order], places, mode="nearest") for f in fans])
        parallel = quickest(self.in_shape, angles, bins, self.bin_width, self.centre)
        return parallel, views.reshape(parallel.out_shape)

    def filtered_back_projection(self, sinogram: np.ndarray, hann: bool = False) -> np.ndarray:
        parallel, views = self.rebinned(sinogram)
        return parallel.filtered_back_projection(views, hann)
