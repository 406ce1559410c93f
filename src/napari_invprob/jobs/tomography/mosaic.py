"""A small stand-in for a large slice, on which λ is chosen."""

import numpy as np

from napari_invprob.jobs.tomography.outline import covered
from napari_invprob.operators import Projector
from napari_invprob.operators.gridded import GriddedProjector

_LARGE, _TILE, _ACROSS = 1024, 128, 3


def has_stand_in(projector: Projector) -> bool:
    """Whether the slice is large, and has views enough for filtered back-projection to hold all
    that they say."""
    side, views = projector.in_shape[-1], projector.angles
    large = (
        isinstance(projector, GriddedProjector) and len(projector.in_shape) == 2 and side >= _LARGE
    )
    return large and views.size >= 0.4 * side and covered(views) > 175


def stand_in(
    projector: Projector, sinogram: np.ndarray, held: np.ndarray
) -> tuple[Projector, np.ndarray, np.ndarray]:
    """A projector and a sinogram of a mosaic of tiles from the slice, with the noise that the
    views not `held` leave in them; and the same mosaic from the held views, to judge by."""
    # The held views are interpolated. Gaps would draw streaks, which would pass for noise.
    first = projector.filtered_back_projection(np.where(held[:, None], np.nan, sinogram))
    second = projector.only(first.shape, held).filtered_back_projection(sinogram[held])
    tiles = _spread(first, second, min(sinogram.shape[1], len(first)) / 2)
    first, second = (
        np.block([[image[tile] for tile in tiles[k::_ACROSS]] for k in range(_ACROSS)])
        for image in (first, second)
    )
    small = GriddedProjector(first.shape, projector.angles[~held])
    return small, small(first), second


def _spread(first: np.ndarray, second: np.ndarray, radius: float) -> list[tuple[slice, slice]]:
    """Tiles within the field of view, from the plainest to the most detailed in even steps."""
    middle = (len(first) - _TILE) / 2
    starts = range(len(first) % _TILE // 2, len(first) - _TILE + 1, _TILE // 2)
    tiles = [
        np.s_[y : y + _TILE, x : x + _TILE]
        for y in starts
        for x in starts
        if np.hypot(y - middle, x - middle) < max(radius - 0.75 * _TILE, _TILE)
    ]
    # What both images share is the sample's, and no noise.
    tiles.sort(
        key=lambda tile: np.sum(np.diff(first[tile][::2, ::4]) * np.diff(second[tile][::2, ::4]))
    )
    return [tiles[(2 * k + 1) * len(tiles) // (2 * _ACROSS**2)] for k in range(_ACROSS**2)]
