"""One plane or volume as a table of sources, a foreground and a background.

Non-negative maps minimise problem 4 of del Aguila Pla and Jaldén, "Convolutional group-sparse
coding and source localization", with a penalty for each position. Their peaks are refitted, and
those that are significant are kept.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from napari_invprob.costs import LeastSquares, MapGroups
from napari_invprob.costs.groups import labels_of
from napari_invprob.errors import warn
from napari_invprob.estimation.filters import blur, gaussian_taps
from napari_invprob.estimation.peaks import nearest, peaks
from napari_invprob.jobs.base import Update
from napari_invprob.jobs.outputs import Columns
from napari_invprob.jobs.sources import gauss_newton, network
from napari_invprob.jobs.sources.backgrounds import Smooth, Textured
from napari_invprob.jobs.sources.catalogue import Catalogue, places_of
from napari_invprob.jobs.sources.decomposition import Decomposition, Model, Pixels, render
from napari_invprob.jobs.sources.gauss_newton import (
    DEPTH,
    EXPECTED_SCALE,
    FLUX,
    GROUP,
    PLACE,
    SCALE,
    TEMPLATE,
)
from napari_invprob.jobs.sources.kernels import Kernel
from napari_invprob.jobs.sources.outputs import PROBABILITY, THRESHOLD
from napari_invprob.operators import Dictionary
from napari_invprob.solvers import Solver
from napari_invprob.solvers.base import Iterate, IterativeSolver
from napari_invprob.steps import Steps

ADMITTED = 0.6
"""The share of the significance that is asked of a source at which the maps let it in."""
CANDIDATE = 0.7
"""The share of the threshold down to which sources are fitted."""
SPLIT = 5.0
"""The significance with which a spot on a texture stays beside one that could stand for both."""
_MAPS_CHANGE = (
    8  # How many times as much an iteration changes the maps as the image that they give.
)


class Maps:
    """The maps that explain what a decomposition with no sources leaves.

    `jointly` is false for a penalty on each kernel by itself, and `uniform` is true if the pixels
    are not weighed by their noise.
    """

    def __init__(self, part: Decomposition, jointly: bool, uniform: bool) -> None:
        self.part, shapes = part, part.shapes
        self.grouped = sorted(k for group in shapes.groups for k in group)
        self.groups = shapes.groups if jointly else [[k] for k in self.grouped]
        self.free = [k for k in range(len(shapes.kernels)) if k not in self.grouped]
        kernels = [_sampled(kernel, part) for kernel in shapes.kernels]
        # Unit ℓ2 norms make λ ask the same significance of every kernel. The size of a background
        # kernel is free, and is set so as not to shorten the step by much.
        self.norms = np.array([np.linalg.norm(kernel) for kernel in kernels], np.float32)
        self.norms[self.free] = (len(self.free) / np.sum(self.norms[self.grouped] ** -2)) ** 0.5
        self._axes = slice(None) if part.depth else 0
        self.kernels = [h[self._axes] / n for h, n in zip(kernels, self.norms, strict=True)]
        self.H = Dictionary(self.kernels, part.image[self._axes].shape)
        self.x = np.zeros(self.H.in_shape, np.float32)
        # Zero-padded kernels sag at the edges, so they model only what is above the lowest level.
        self.level = part.background.min()
        for k in self.free:
            self.x[k] = (part.background[self._axes] - self.level) * self.norms[k] / len(self.free)
        self.weights, self.penalties = part.pixels.weights, np.ones_like(part.image)
        if not uniform:
            # The maps are weighed by the noise of the background alone, as a wide range of weights
            # would slow them down. The noise that sources add goes into their penalties.
            self.weights = self.weights / part.variance
            scatter = self.weights**2 / np.maximum(part.fit.precision, 1e-30)
            scatter = blur(scatter, shapes.narrowest / math.sqrt(2), part.depth / math.sqrt(2))
            self.penalties = np.sqrt(np.maximum(scatter, 0.1 * self.weights.mean()))

    def solve(self, lam: float, solver: Solver) -> Iterator[Iterate]:
        data = self.part.image - self.level if self.free else self.part.fit.residual
        fit = 2 * LeastSquares(data[self._axes], self.weights[self._axes]) @ self.H
        penalty = MapGroups(self.groups, len(self.x), lam * self.penalties[self._axes])
        for iterate in solver.iterate(fit + penalty, self.x):
            self.x = iterate.x
            yield iterate

    def background(self) -> np.ndarray:
        """What the background kernels add up to."""
        H = Dictionary([self.kernels[k] for k in self.free], self.H.out_shape)
        return (self.level + H(self.x[self.free])).reshape(self.part.image.shape)

    def sources(self) -> np.ndarray:
        """A source at each peak of the maps' total flux, the brightest first."""
        shapes, shape, depth = self.part.shapes, self.part.image.shape, self.part.depth
        maps = [self.x[k].reshape(shape) for k in self.grouped]
        norms = self.norms[self.grouped]
        total = sum((one / norm for one, norm in zip(maps, norms, strict=True)), np.float32(0))
        at = peaks(blur(np.asarray(total), 0.5, 0.5 * bool(depth)), 0.0)
        offsets = np.array(list(np.ndindex(3 if depth else 1, 3, 3))) - [bool(depth), 1, 1]
        around = at[:, None] + offsets
        inside = ((around >= 0) & (around < shape)).all(axis=2)
        index = tuple(np.clip(around, 0, np.array(shape) - 1).transpose(2, 0, 1))
        fluxes = np.array([inside * one[index] for one in maps]) / norms[:, None, None]
        by_kernel, flux = fluxes.sum(axis=2), fluxes.sum(axis=(0, 2)) + 1e-30
        labels = labels_of(shapes.groups, len(self.x))[self.grouped]
        by_group = [by_kernel[labels == g].sum(axis=0) for g in range(labels.max() + 1)]
        group = np.argmax(by_group, axis=0)
        by_kernel = by_kernel * (labels[:, None] == group) + 1e-30
        templates = shapes.templates
        own = np.array([templates.index(k.template) for k in shapes.kernels if k.template])
        own = own[by_kernel.argmax(axis=0)]
        width = np.array(shapes.widths) @ by_kernel / by_kernel.sum(axis=0)
        scale = width / np.array([template.width for template in templates])[own]
        sources = np.zeros((len(at), gauss_newton.FIELDS))
        sources[:, PLACE], sources[:, FLUX] = (
            at + fluxes.sum(axis=0) @ offsets / flux[:, None],
            flux,
        )
        sources[:, SCALE], sources[:, EXPECTED_SCALE] = scale, shapes.typical or scale
        sources[:, DEPTH], sources[:, TEMPLATE], sources[:, GROUP] = depth, own, group
        return sources[np.argsort(-flux)]


def _sampled(kernel: Kernel, part: Decomposition) -> np.ndarray:
    """A kernel with three axes, behind the decomposition's high-pass filter if it has one."""
    pixels = kernel.pixels[None]
    if (sigma := part.fit.high_pass) and kernel.template:
        margin = math.ceil(1.5 * sigma)
        pixels = np.pad(pixels, [(0, 0), (margin, margin), (margin, margin)]).astype(float)
        pixels -= blur(pixels, sigma)
    return gaussian_taps(part.depth if kernel.template else 0.0)[:, None, None] * pixels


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
    extended: bool = True
    """Whether neighbours may be the parts of one object, unless all sources are alike."""
    odds: float = 10.0
    """On a smooth background, those that a peak at the `threshold` is a source and not noise."""
    dark: bool = False
    """Whether the spots are darker than their background. The pixels are then the data negated."""

    def probability(self, significance: np.ndarray) -> np.ndarray:
        """The chance that a row is real. Peaks of noise grow rarer as exp(−t²/2)."""
        if isinstance(self.model, Textured):
            return network.probability(significance)
        return special.expit(math.log(self.odds) + (significance**2 - self.threshold**2) / 2)

    @property
    def lam_for_one(self) -> float:
        """The λ that asks for a significance of one."""
        return 2 * ADMITTED * (self.model.noise.read if self.uniform else 1.0)

    def _least(self, threshold: float) -> float:
        """The significance down to which sources are fitted."""
        threshold = min(threshold, self.threshold)
        return min(max(CANDIDATE * threshold, 3.0 * isinstance(self.model, Smooth)), threshold)

    def fit(
        self, pixels: Pixels, threshold: float, solver: IterativeSolver, jointly: bool
    ) -> Steps[Decomposition]:
        """Find the sources over the threshold, or over the automatic one, and some under it."""
        model, threshold = self.model, min(threshold, self.threshold)
        part, least = model.decompose(pixels), self._least(threshold)
        maps = Maps(part, jointly, self.uniform)
        solver = solver.replace(tol=min(_MAPS_CHANGE * solver.tol, 0.99))
        for iterate in maps.solve(self.lam_for_one * threshold, solver):
            yield Update(iteration=iterate.count, change=iterate.change, tol=solver.tol)
        if maps.free and isinstance(model, Smooth):
            part = model.decompose(pixels, maps.background())
        part.start(maps.sources())
        del maps, iterate
        rounds, split = (4, threshold) if isinstance(model, Smooth) else (2, SPLIT)
        yield from part.alternate(rounds, least, split)
        return part

    def search(
        self, pixels: Pixels, threshold: float, solver: IterativeSolver, jointly: bool
    ) -> Steps[Candidates]:
        """What `fit` finds, as a catalogue."""
        part = yield from self.fit(pixels, threshold, solver, jointly)
        model, least = self.model, self._least(threshold)
        smooth = isinstance(model, Smooth)
        if smooth and part.misfit() > 1.7:
            warn(
                "The image differs from its sources and a smooth background by far more than its"
                " noise, so some rows may be texture.",
                "Try --texture on, or a smaller --background-step.",
                code="sources-misfit",
                settings=("job.texture", "job.background_step"),
            )
        extended = self.extended and not model.shapes.alike
        catalogue = Catalogue.of(part, self.single, extended, least, self.threshold)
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
        if self.dark:
            foreground, background = -foreground, -background
        columns = columns | {"background": background[at], THRESHOLD: np.full(len(kept), threshold)}
        columns[PROBABILITY] = self.probability(columns["significance"]).round(3)
        return {name: values[rows] for name, values in columns.items()}, foreground, background
