"""The table of sources, in which several fitted parts may make one row."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.estimation.filters import blur
from napari_invprob.estimation.peaks import nearest, peaks
from napari_invprob.jobs.outputs import Columns
from napari_invprob.jobs.sources.decomposition import Decomposition, Pixels
from napari_invprob.jobs.sources.gauss_newton import DEPTH, FLUX, FLUX_ERROR, GROUP, PLACE
from napari_invprob.points import COLUMN, ROW

_BRIGHT = 30  # Deviations of the noise. In such a peak, any departure from round is significant.
_SEVERAL = 2.2  # Single spots' worth of flux, from which a peak may be wider than one.
_APART = 5.0  # Widths between two such peaks, for each to be measured by itself.
_CLUSTER = 3.5  # Single spots' worth of flux, from which a peak is a cluster.
_WIDER = 1.12 ** np.arange(1, 10)  # The sizes that are tried, in those of a single spot.
_REACH = 7.0  # The radius that is fitted, in the same.
_BETTER = 0.5  # The share of the misfit that a wider source may leave.


class Catalogue(NamedTuple):
    """All that was fitted, down to well under the threshold."""

    columns: Columns
    """A row for each object."""
    parts: np.ndarray
    """The fitted sources."""
    owners: np.ndarray
    """For each of those, the row that it belongs to."""

    @classmethod
    def of(cls, part: Decomposition, single: float | None, extended: bool) -> Catalogue:
        """`single` is the flux of one spot, if spots have a typical flux. `extended` is whether
        sources may be larger than any kernel, or lumpy."""
        sources, widths, light = (
            part.fit.sources,
            part.fit.widths,
            part.fit.render(part.fit.sources),
        )
        owners = np.arange(len(sources))
        if len(sources) and (extended or single):
            tops = _climbed(sources, light, 0.6 * float(np.median(widths)), 0.6 * part.depth)
            if extended:
                owners = _extended(sources, widths, tops, light, part)
            elif single:
                owners = _clusters(sources, tops, light.shape, single)
        owners, saturated = _saturated(sources, owners, part)
        columns, owners = _merged(sources, widths, part.significance(), owners, bool(part.depth))
        count = len(columns[ROW])
        if single and part.fit.high_pass:
            _widen(columns, owners, part, single)
        amount = columns["flux"] / (single or np.inf)
        columns["spots"] = np.where(amount < _CLUSTER, 1, amount.round()).astype(int)
        columns["saturated"] = np.sign(np.bincount(owners, saturated, count)).astype(int)
        return cls(columns, sources, owners)


def places_of(columns: Columns) -> np.ndarray:
    """A row of z, y and x for each source."""
    return np.column_stack([columns.get("z [px]", 0 * columns[ROW]), columns[ROW], columns[COLUMN]])


def _widen(columns: Columns, owners: np.ndarray, part: Decomposition, single: float) -> None:
    """Give the bright rows the light that a high-pass filter takes from a source that is wide."""
    bright, sources = columns["flux"] > _SEVERAL * single, part.fit.sources
    if not bright.any():
        return
    places, metric = places_of(columns), [part.width / (part.depth or 1), 1, 1]
    apart = KDTree(places[bright] * metric).query(places[bright] * metric, 2)[0][:, 1]
    rest = part.image - part.fit.render(sources[~bright[owners]])
    for row in np.flatnonzero(bright)[apart > _APART * part.width]:
        found = widened(part.pixels, rest, places[row], part.width, part.depth)
        if found and found.flux > columns["flux"][row]:
            columns["flux uncertainty"][row] *= found.flux / columns["flux"][row]
            columns["flux"][row] = found.flux
            columns["size [px]"][row] = round((found.width**2 - 1 / 12) ** 0.5, 3)
            if part.depth:
                columns["size z [px]"][row] = round(found.depth, 3)


def _climbed(sources: np.ndarray, light: np.ndarray, sigma: float, depth: float) -> np.ndarray:
    """For each source, the voxel at the top of the hill of smoothed light on which it lies."""
    outline, last = blur(light, sigma, depth), np.array(light.shape) - 1
    steps = np.array(list(np.ndindex(3 if depth else 1, 3, 3))) - [bool(depth), 1, 1]
    steps = steps[np.argsort(abs(steps).sum(axis=1), kind="stable")]
    at, moving = np.column_stack(nearest(sources[:, PLACE], light.shape)), np.arange(len(sources))
    while moving.size:
        around = np.clip(at[moving, None] + steps, 0, last)
        best = outline[*around.transpose(2, 0, 1)].argmax(axis=1)
        at[moving] = around[np.arange(moving.size), best]
        moving = moving[best > 0]
    return at


def _hills(tops: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.unique(np.ravel_multi_index(tuple(tops.T), shape), return_inverse=True)[1]


def _extended(
    sources: np.ndarray,
    widths: np.ndarray,
    tops: np.ndarray,
    light: np.ndarray,
    part: Decomposition,
) -> np.ndarray:
    """The same number for the sources on one hill. One that stands out on the slope stays apart,
    unless the hill is bright and of many parts."""
    hill, places, top = _hills(tops, light.shape), sources[:, PLACE], light[*tops.T]
    depths = np.maximum((2 * np.pi) ** 0.5 * sources[:, DEPTH], 1)
    own, here = (
        sources[:, FLUX] / (2 * np.pi * widths**2 * depths),
        light[nearest(places, light.shape)],
    )
    away = np.linalg.norm((places - tops) * [part.width / (part.depth or 1), 1, 1], axis=1) / widths
    bright = top > _BRIGHT * np.sqrt(part.variance[*tops.T])
    apart = (away > np.where(bright, 1.5, 0.8)) & (own > 0.5 * here) & (own > 0.15 * top)
    apart &= (np.bincount(hill)[hill] <= 2) | ~bright
    return np.where(apart, len(hill) + np.arange(len(hill)), hill)


def _clusters(
    sources: np.ndarray, tops: np.ndarray, shape: tuple[int, ...], single: float
) -> np.ndarray:
    """The same number for the spots of a hill that is too bright for them to be told apart."""
    hill = _hills(tops, shape)
    bright = np.bincount(hill, sources[:, FLUX])[hill] > (_CLUSTER + 1) * single
    return np.where(bright, hill, len(hill) + np.arange(len(hill)))


def _saturated(
    sources: np.ndarray, owners: np.ndarray, part: Decomposition
) -> tuple[np.ndarray, np.ndarray]:
    """The owners, with one for all the sources at a saturated patch; and which those are."""
    if (mask := part.pixels.saturated) is None or not len(sources):
        return owners, np.zeros(len(sources), bool)
    cover, metric = blur(mask, part.width, part.depth), [part.width / (part.depth or 1), 1, 1]
    centres, places = peaks(cover * mask, 0.0), sources[:, PLACE]
    here = cover[nearest(places, mask.shape)]
    patch = KDTree(centres * metric).query(places * metric)[1]
    touched = here > 0.3 * cover[*centres[patch].T]
    # Around a wide patch the wings are bright, and what the template misses of them is no source.
    brightest = np.zeros(len(centres))
    np.maximum.at(brightest, patch[touched], sources[touched, FLUX])
    touched |= (here > 0.01) & (sources[:, FLUX] < 0.05 * brightest[patch])
    return np.where(touched, owners.max() + 1 + patch, owners), touched


def _merged(
    sources: np.ndarray,
    widths: np.ndarray,
    significance: np.ndarray,
    owners: np.ndarray,
    volume: bool,
) -> tuple[Columns, np.ndarray]:
    """A row for each distinct owner, and the row of each source."""
    flux, places = sources[:, FLUX], sources[:, PLACE]
    order = np.argsort(-flux)
    _, first, rows = np.unique(owners[order], return_index=True, return_inverse=True)
    rows = rows[np.argsort(order)]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(rows, values, len(first))

    z, y, x = centres = np.array([total(flux * axis) for axis in places.T]) / total(flux)
    offsets = (places - centres.T[rows]) ** 2
    lateral = total(flux * (widths**2 + offsets[:, 1:].sum(axis=1) / 2)) / total(flux)
    axial = total(flux * (sources[:, DEPTH] ** 2 + offsets[:, 0])) / total(flux)
    columns = {
        COLUMN: x.round(3),
        ROW: y.round(3),
        **({"z [px]": z.round(3)} if volume else {}),
        "flux": total(flux).astype(np.float32),
        "size [px]": np.sqrt(np.maximum(lateral - 1 / 12, 0)).round(3),
        "group": sources[order[first], GROUP].astype(int) + 1,
        "significance": np.sqrt(total(np.maximum(significance, 0) ** 2)).round(2),
        "background": np.zeros(len(first), np.float32),
        "flux uncertainty": np.sqrt(total(sources[:, FLUX_ERROR] ** 2)).astype(np.float32),
        **({"size z [px]": np.sqrt(axial).round(3)} if volume else {}),
    }
    return columns, rows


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
