"""The table of sources, in which several fitted parts may make one row."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.estimation.filters import blur
from napari_invprob.estimation.peaks import nearest, peaks
from napari_invprob.jobs.outputs import Columns
from napari_invprob.jobs.sources.crowds import crowded, light_of
from napari_invprob.jobs.sources.decomposition import Decomposition
from napari_invprob.jobs.sources.gauss_newton import DEPTH, FLUX, FLUX_ERROR, GROUP, PLACE
from napari_invprob.jobs.sources.larger import larger_objects
from napari_invprob.points import COLUMN, ROW
from napari_invprob.psf.empirical import without_pixel

CLASS, SPOT, CLUSTER, GRANULE, CROWD = "class", "spot", "cluster", "granule", "crowd"
"""The column that says what a row is, and its values."""
_BRIGHT = 30  # Deviations of the noise. In such a peak, any departure from round is significant.
_SEVERAL = 2.0  # Times a single spot's flux or height, from which a peak may be wider than one.
_CLUSTER = 3.5  # The same, from which it is a cluster, or a granule that gets a row.
_GRANULE = 1.7  # Times a spot's width, from which an object is no cluster of them.


class Catalogue(NamedTuple):
    """All that was fitted, down to well under the threshold."""

    columns: Columns
    """A row for each object."""
    parts: np.ndarray
    """The fitted sources."""
    owners: np.ndarray
    """For each of those, the row that it belongs to."""

    @classmethod
    def of(
        cls, part: Decomposition, single: float | None, extended: bool, least: float, sure: float
    ) -> Catalogue:
        """`single` is the flux of one spot, if spots have a typical flux. `extended` is whether
        sources may be larger than any kernel, or lumpy. Peaks with a significance under `least` are
        part of the background. Those over `sure` count by the automatic threshold."""
        (significance, looks), crowd = part.judged(), np.zeros(len(part.fit.sources), bool)
        if single:
            # The network cannot tell a crowd from a speckled cell. The flux of the lone spots can.
            amounts = part.fit.sources[:, FLUX] / single
            scaled = part.fit.sources[:, PLACE] / [part.depth or 1, part.width, part.width]
            crowd = crowded(scaled, amounts, looks) & (amounts > 0.5)
            significance = np.maximum(significance, crowd * sure * (1 + amounts))
        real = significance >= least
        sources, widths = part.fit.sources[real], part.fit.widths[real]
        if part.fit.high_pass:  # The clutter has taken some of the light of the spots beside it.
            part.fit.keep(real)
            sources, widths = part.fit.sources, part.fit.widths
        owners = np.arange(len(sources))
        if len(sources) and (extended or single):
            light = part.fit.render(sources)
            tops = _climbed(sources, light, 0.6 * float(np.median(widths)), 0.6 * part.depth)
            if extended:
                owners = _extended(sources, widths, tops, light, part)
            elif single:
                owners = _clusters(sources, tops, light.shape, single)
        owners, saturated = _saturated(sources, owners, part)
        columns, owners = _merged(sources, widths, significance[real], owners, bool(part.depth))
        amounts, count = columns["flux"] / (single or np.inf), len(columns[ROW])
        columns["spots"] = np.where(amounts < _CLUSTER, 1, amounts.round()).astype(int)
        columns["saturated"] = np.sign(np.bincount(owners, saturated, count)).astype(int)
        columns[CLASS] = np.where(amounts < _CLUSTER, SPOT, CLUSTER)
        made = cls(columns, sources, owners)
        if single and (counted := columns["significance"] >= sure).any():
            made._count_crowds(part, np.unique(owners[crowd[real]]), single)
            made = made._with_larger(part, counted, single) if part.fit.high_pass else made
        return made

    def _count_crowds(self, part: Decomposition, rows: np.ndarray, single: float) -> None:
        """Let the `spots` of these `rows` of crowds add up to what their light holds."""
        if rows.size:
            light = light_of(part, places_of(self.columns)[rows])
            totals = np.floor(np.cumsum(np.maximum(light / single, 1)) + 0.5)
            self.columns["spots"][rows], self.columns[CLASS][rows] = (
                np.diff(totals, prepend=0),
                CROWD,
            )

    def _with_larger(self, part: Decomposition, counted: np.ndarray, single: float) -> Catalogue:
        """With a row for each cluster and granule, in place of the rows of its parts. The
        high-pass filter has taken most of the light from those."""
        columns, owners, size = self.columns, self.owners.copy(), self.columns["size [px]"]
        places, metric = places_of(columns), np.array([part.width / (part.depth or 1), 1, 1])
        crowd, bright = columns[CLASS] == CROWD, columns["flux"] > _SEVERAL * single
        height = single * np.median(part.fit.heights / part.fit.sources[:, FLUX])
        rest = part.image - part.fit.render(self.parts[(counted & ~bright | crowd)[owners]])
        per_height = np.median(columns["significance"][counted]) / height
        rows: list[dict[str, Any]] = []
        kept = np.ones(len(size), bool)
        for blob in larger_objects(part.pixels, rest, part.width, part.depth, _SEVERAL * height):
            away = np.linalg.norm((places - blob.place) * metric, axis=1) / blob.width
            granule = blob.width > _GRANULE * part.width
            own = away < np.where(bright, 1.5, 0.5 if granule else 1.0)
            seen = (own & counted).any()
            if crowd[away < 3].any() or not (seen or blob.height > _CLUSTER * height):
                continue
            significance, amount = blob.height * per_height, blob.flux / single
            kind = GRANULE if granule else CLUSTER if amount >= _CLUSTER else SPOT
            z, y, x = blob.place.round(3)
            row = {COLUMN: x, ROW: y, "z [px]": z, "flux": blob.flux, "group": 1, CLASS: kind}
            row["size [px]"], row["size z [px]"] = without_pixel(blob.width).round(3), blob.depth
            row["significance"], row["background"] = round(significance, 2), 0
            row["flux uncertainty"] = blob.flux / significance
            row["spots"] = {GRANULE: 0, CLUSTER: round(amount), SPOT: 1}[kind]
            row["saturated"] = columns["saturated"][own].any()
            owners[own[self.owners]], kept[own] = len(size) + len(rows), False
            rows.append(row)
        kept = np.append(kept, np.ones(len(rows), bool))
        columns = {
            name: np.append(values, np.array([row[name] for row in rows], values.dtype))[kept]
            for name, values in columns.items()
        }
        return Catalogue(columns, self.parts, (np.cumsum(kept) - 1)[owners])


def places_of(columns: Columns) -> np.ndarray:
    """A row of z, y and x for each source."""
    return np.column_stack([columns.get("z [px]", 0 * columns[ROW]), columns[ROW], columns[COLUMN]])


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
