"""The light of a cluster of spots, which is wider than the kernel that found it."""

from typing import NamedTuple

import numpy as np

from napari_invprob.jobs.sources.decomposition import Pixels

_WIDER = 1.12 ** np.arange(1, 10)  # The sizes that are tried, in those of a single spot.
_REACH = 7.0  # The radius that is fitted, in the same.
_BETTER = 0.5  # The share of the misfit that a wider source may leave.


class Cluster(NamedTuple):
    flux: float
    width: float
    """The σ in a plane, the pixel's included."""
    depth: float


def widened(
    pixels: Pixels, rest: np.ndarray, place: np.ndarray, width: float, depth: float
) -> Cluster | None:
    """The Gaussian on a sloping background that explains `rest` around a place, if it does so far
    better than one of a single spot's `width` and `depth`.

    `rest` is the volume less all other sources. Saturated pixels are left out.
    """
    reaches = np.array([2.5 * depth + 0.5, _REACH * width, _REACH * width])
    first = np.maximum(np.ceil(place - reaches), 0).astype(int)
    box = tuple(map(slice, first, (place + reaches).astype(int) + 1))
    usable = pixels.weights[box] > 0
    usable &= pixels.saturated is None or ~pixels.saturated[box]
    at = np.argwhere(usable)
    z, y, x = (at + first - place).T
    planes = at[:, :1] == np.unique(at[:, 0])
    if len(at) < 10 * (planes.shape[1] + 3):
        return None
    widths = width * np.append(1, _WIDER)[:, None]
    shapes = np.exp(-(y**2 + x**2) / (2 * widths**2)) / (2 * np.pi * widths**2)
    # A cluster is about as large along Z as across, where the PSF is a few times longer.
    depths = depth * np.hypot(1, np.sqrt((widths / width) ** 2 - 1) / 2.5)
    if depth:
        shapes *= np.exp(-(z**2) / (2 * depths**2)) / (np.sqrt(2 * np.pi) * depths)
    background = np.linalg.qr(np.column_stack([planes, y, x]))[0]
    shapes -= shapes @ background @ background.T
    values = rest[box][usable].astype(float)
    values -= background @ (values @ background)
    fluxes = shapes @ values / np.sum(shapes**2, axis=1)
    misfits = values @ values - fluxes * (shapes @ values)
    best = int(misfits.argmin())
    # The widest size stands for all that are wider still, such as a lump of the cell.
    if best == _WIDER.size or misfits[best] > _BETTER * misfits[0]:
        return None
    return Cluster(float(fluxes[best]), float(widths[best, 0]), float(depths[best, 0]))
