"""One plane or volume as a table of sources, a foreground and a background.

The peaks of the sparse maps are refitted, and those that are significant are kept.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_invprob.errors import warn
from napari_invprob.jobs.base import Update
from napari_invprob.jobs.outputs import Columns
from napari_invprob.jobs.sources.catalogue import Catalogue, places_of
from napari_invprob.jobs.sources.decomposition import Model, Pixels
from napari_invprob.jobs.sources.filters import blur, nearest
from napari_invprob.jobs.sources.maps import Maps
from napari_invprob.jobs.sources.outputs import THRESHOLD
from napari_invprob.jobs.sources.refit import render
from napari_invprob.jobs.sources.smooth import Smooth
from napari_invprob.jobs.sources.texture import Textured
from napari_invprob.solvers.base import IterativeSolver
from napari_invprob.steps import Steps

ADMITTED = 0.6
"""The share of the significance that is asked of a source at which the maps let it in."""
_CANDIDATE = 0.7  # The share of the threshold down to which sources are fitted.
_MAPS_CHANGE = (
    8  # How many times as much an iteration changes the maps as the image that they give.
)


class Candidates(NamedTuple):
    """What a solve found. Any threshold from `least` upwards only selects from it."""

    catalogue: Catalogue
    least: float
    background: np.ndarray | None
    """The background, if that does not depend on which candidates are kept."""


@dataclass(frozen=True)
class Separation:
    """All that was learnt of a channel, and takes its images apart."""

    model: Model
    threshold: float
    """The significance that a source needs, as chosen from the data."""
    single: float | None = None
    """The flux of one spot, if the spots have a typical flux."""
    uniform: bool = False
    """Whether all pixels weigh the same, and not as their noise says."""

    @property
    def lam_for_one(self) -> float:
        """The λ that asks for a significance of one."""
        return 2 * ADMITTED * (self.model.noise.read if self.uniform else 1.0)

    def search(
        self, pixels: Pixels, threshold: float, solver: IterativeSolver, jointly: bool
    ) -> Steps[Candidates]:
        """Find the sources over the threshold, or over the automatic one, and some under it."""
        model, threshold = self.model, min(threshold, self.threshold)
        smooth, part = isinstance(model, Smooth), model.decompose(pixels)
        least = min(max(_CANDIDATE * threshold, 3.0 if smooth else 0.0), threshold)
        maps, solver = (
            Maps(part, jointly, self.uniform),
            solver.replace(tol=min(_MAPS_CHANGE * solver.tol, 0.99)),
        )
        for iterate in maps.solve(self.lam_for_one * threshold, solver):
            yield Update(iteration=iterate.count, change=iterate.change, tol=solver.tol)
        if maps.free and isinstance(model, Smooth):
            part = model.decompose(pixels, maps.background())
        part.start(maps.sources())
        del maps, iterate
        yield from part.settle(*((4, least, threshold) if smooth else (2, least, 3.0)))
        if smooth and part.misfit() > 1.7:
            warn(
                "The image differs from its sources and a smooth background by far more than its"
                " noise, so some rows may be texture.",
                "Try --texture on, or a smaller --background-step.",
                code="sources-misfit",
            )
        extended = smooth and not model.shapes.alike
        catalogue = Catalogue.of(part, self.single, extended)
        return Candidates(catalogue, least, part.background if smooth else None)

    def select(
        self, pixels: Pixels, found: Candidates, threshold: float
    ) -> tuple[Columns, np.ndarray, np.ndarray]:
        """The table of the candidates, the image of those that count, and the background."""
        (columns, parts, owners), shape = found.catalogue, pixels.values.shape
        kept = columns["significance"] >= threshold
        foreground = render(parts[kept[owners]], self.model.shapes, shape, self.model.noise.read)
        if isinstance(self.model, Textured):
            background = self.model.under(pixels, foreground)
        else:
            assert found.background is not None
            background = found.background
        places = places_of(columns)
        at = nearest(places, shape)
        inside = ((places >= -0.5) & (places < np.array(shape) - 0.5)).all(axis=1)
        if not (measured := pixels.weights > 0).all():
            inside &= blur(measured, self.model.shapes.width)[at] > 0.3
        rows = np.flatnonzero(inside)
        rows = rows[np.argsort(np.ravel_multi_index(at, shape)[rows], kind="stable")]
        columns = columns | {"background": background[at], THRESHOLD: np.full(len(kept), threshold)}
        return {name: values[rows] for name, values in columns.items()}, foreground, background
