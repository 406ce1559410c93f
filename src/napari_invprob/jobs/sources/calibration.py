"""What is measured on a few parts of a channel: the noise, the sources, the kind of background and
the threshold."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.errors import note, warn
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.robust import deviation
from napari_invprob.jobs.sources import learning, network
from napari_invprob.jobs.sources.backgrounds import SPREAD, OnSurface, OnTexture, Smooth, Textured
from napari_invprob.jobs.sources.classifier import on_cells, valley
from napari_invprob.jobs.sources.decomposition import Decomposition, Pixels, for_each
from napari_invprob.jobs.sources.gauss_newton import FLUX, PLACE, X, Y
from napari_invprob.jobs.sources.kernels import Shapes
from napari_invprob.jobs.sources.learning import Size, first_size
from napari_invprob.jobs.sources.network import Census
from napari_invprob.jobs.sources.noise import correlation, noise_excess, white_noise
from napari_invprob.jobs.sources.separation import CANDIDATE, SPLIT, Separation
from napari_invprob.jobs.sources.threshold import LEAST, above_noise, judge_count
from napari_invprob.steps import Steps

_MOST_ROUNDS = 4  # Of fitting the spots on a texture and learning their shape.
_BLURRED = 1.8  # How much wider than its optics allow a real spot may be.
_ALONE = 6.0  # Widths to the nearest neighbour, from which a spot is no blend.
_CELLULAR = 4.0  # Pixels: the σ that few microscopes give a point.
_USUAL = Size(1.5, 1.5)  # What is assumed until spots show another.


class FixedParameters(NamedTuple):
    """What the user or the file has settled. `None` is left to the data."""

    shapes: Shapes | None = None
    spacing: float | None = None
    textured: bool | None = None
    implied: str = ""
    """The setting from which a smooth background follows, if that was not asked for by itself."""
    uniform: bool = False
    optical: Size | None = None
    """The σ of the microscope's PSF, in pixels and in planes."""
    well: bool = False
    """Whether the spots lie on the membrane of a well, where they may be of any size."""


def calibrate(
    tiles: Sequence[Pixels], fixed: FixedParameters, image_size: int
) -> Steps[Separation]:
    """`image_size` is the number of samples in one whole plane or volume."""
    values, volume = [tile.values for tile in tiles], len(tiles[0].values) > 1
    noise = white_noise(values, fixed.uniform)
    correlated = noise.scaled(correlation(values, noise))
    yield
    expected = fixed.optical or _USUAL
    widest = _BLURRED * max(expected.width, 1.0) if fixed.optical else np.inf
    size = first_size(tiles, correlated, widest) or expected
    width, depth, shapes = size.width, size.depth * volume, fixed.shapes
    yield
    # In a volume, the light of the spots that are out of focus is a texture by itself.
    cells = volume and not fixed.implied
    cells = cells or (not fixed.well and on_cells(tiles, correlated, width, depth))
    if cells and width > 3 and size.peaks < 20:  # These few are cells, and any spots are faint.
        size = expected
        width, depth = size.width, size.depth * volume
    if shapes:
        shapes = replace(shapes, depth=depth)
        _check_kernels(shapes, size)
    yield
    textured = Textured(shapes or Shapes.guess(width, depth, SPREAD), noise)
    if cells if fixed.textured is None else fixed.textured:
        return (yield from _on_texture(tiles, textured, not fixed.shapes))
    if cells and size.peaks >= 20 and fixed.implied:
        warn(
            f"The background has edges or lumps, but with {fixed.implied} it is taken to be smooth,"
            " so they may be counted as sources.",
            f"Leave {fixed.implied} out.",
            code="textured-background",
        )
    if not shapes:
        rough = noise.roughened(noise_excess(values, noise, min(width, _USUAL.width)))
        first = Smooth(
            Shapes.guess(width, depth, 0.5), rough, fixed.spacing or 14 * max(width, 1.2)
        )
        shapes = yield from learning.on_surface(tiles, first, size.largest * fixed.well)
    spacing = fixed.spacing or max(4 * (max(shapes.widths) + float(np.median(shapes.widths))), 12)
    found, parts = yield from _on_surface(tiles, Smooth(shapes, noise, spacing), fixed, image_size)
    if (
        fixed.textured is None
        and not fixed.well
        and _hides_cells(parts, found.threshold, correlated)
    ):
        return (yield from _on_texture(tiles, textured, not fixed.shapes))
    return found


def _hides_cells(parts: Sequence[Decomposition], threshold: float, noise: NoiseLevel) -> bool:
    """Whether the sources are of two kinds, and cells show once the brighter kind is taken away."""
    kept = [part.over(threshold) for part in parts]
    if not (least := valley(np.concatenate(kept)[:, FLUX])):
        return False
    rests = [
        part.pixels._replace(values=part.pixels.values - part.fit.render(own[own[:, FLUX] > least]))
        for part, own in zip(parts, kept, strict=True)
    ]
    faint = np.concatenate(kept)[:, FLUX] < least
    return bool(faint.mean() > 0.1) and on_cells(rests, noise, parts[0].width, 0.0)


def _check_kernels(shapes: Shapes, size: Size) -> None:
    low, high = min(shapes.widths), max(shapes.widths)
    if size.peaks >= 10 and not low / 1.7 < size.width < 1.7 * high:
        warn(
            f"The spots have a σ of about {size.width:.2g} px, and the nearest kernel has"
            f" {np.clip(size.width, low, high):.2g} px, so they may be missed, split or joined.",
            "Leave --sigmas and --kernels out, unless you are after other sources.",
            code="kernel-width",
            settings=("job.sigmas", "job.kernels"),
        )


def _on_surface(
    tiles: Sequence[Pixels], model: Smooth, fixed: FixedParameters, image_size: int
) -> Steps[tuple[Separation, Sequence[Decomposition]]]:
    """Also the tiles, as they were fitted on the way."""
    values, shapes = [tile.values for tile in tiles], model.shapes
    width = shapes.narrowest if fixed.well else float(np.median(shapes.widths))
    excess = noise_excess(values, model.noise, width)
    noise = model.noise.roughened(excess)
    parts = yield from replace(model, noise=noise).trial(tiles, 3, LEAST, LEAST)
    if excess == 1:  # Sharp spots pass for noise until they are fitted.
        noise = white_noise(values, fixed.uniform, [p.image - p.fit.residual for p in parts])
    if fixed.well:
        model = replace(model, unevenness=_unevenness(parts))
        for part in parts:
            part.unevenness = model.unevenness
    found = np.concatenate([part.significance() for part in parts])
    threshold, odds = above_noise(found, tiles, shapes.narrowest, shapes.depth, image_size)
    kept = [part.significance() > threshold for part in parts]
    single = _single(parts, kept) if shapes.alike else None
    gather = _gather(parts, threshold)
    made = Separation(replace(model, noise=noise), threshold, single, fixed.uniform, gather, odds)
    return made, parts


def _unevenness(parts: Sequence[OnSurface]) -> tuple[float, ...]:
    """The deviation of each band, by its troughs. Its peaks are the spots."""
    bands = ([band[part.pixels.weights > 0][::3] for band in part.bands()] for part in parts)
    values = map(np.concatenate, zip(*bands, strict=True))
    centred = (v - np.median(v) if v.size else v for v in values)
    return tuple(deviation(v[v < 0]) or 1e-30 for v in centred)


def _gather(parts: Sequence[Decomposition], threshold: float) -> bool:
    """Whether sources lie within 3 widths of each other more often than chance has them do, as the
    parts of galaxies do. The pairs that are 6 to 12 widths apart tell the chance (Ripley's K)."""
    close, chance = 0.0, 0.0
    for part in parts:
        tree = KDTree(part.over(threshold)[:, [Y, X]])
        near, inner, outer = tree.count_neighbors(tree, part.width * np.array([3, 6, 12]))
        close, chance = close + (near - tree.n) / 2, chance + (outer - inner) / 24
    return close > chance + chance**0.5


def _on_texture(tiles: Sequence[Pixels], model: Textured, guessed: bool) -> Steps[Separation]:
    """The model's shapes are learnt on the way if they are only `guessed`."""
    threshold = network.threshold()
    for again in range(_MOST_ROUNDS):
        last = bool(again) or not guessed
        parts = yield from model.trial(tiles, 1 + last, CANDIDATE * threshold, SPLIT)
        before, peaks = model.shapes, for_each(OnTexture.peaks, parts)
        if guessed:
            clear = [network.alone(one) > threshold for one in peaks]
            model = replace(model, shapes=learning.on_texture(parts, clear))
        changes = model.shapes.width / before.width, model.shapes.elongation / before.elongation
        if last and max(abs(math.log(change)) for change in changes) < SPREAD / 2:
            break
    census = Census.taken(peaks)
    significances = [census.significance(one) for one in peaks]
    kept = (significance := np.concatenate(significances)) > threshold
    judge_count(network.probability(significance), kept, tiles)
    model = replace(model, census=census)
    if kept.any():
        deviations = np.concatenate([one.heights / one.contrasts for one in peaks])[kept]
        model = replace(model, texture=float(parts[0].area * np.median(deviations)))
    if model.shapes.width > _CELLULAR and kept.any():
        note(
            f"The finest peaks have a σ of {model.shapes.width:.2g} px, so they may be parts of"
            " cells and not spots.",
            "If the spots are smaller, give their σ with --sigmas.",
            code="wide-spots",
            settings=("job.sigmas",),
        )
    single = _single(parts, [one > threshold for one in significances])
    # The last template may have other wings than the one that was fitted.
    tops = [
        one.templates[0].table.max() * one.templates[0].width ** 2
        for one in (parts[0].shapes, model.shapes)
    ]
    return Separation(
        model, threshold, single and single * float(tops[0] / tops[1]), extended=False
    )


def _single(parts: Sequence[Decomposition], kept: Sequence[np.ndarray]) -> float | None:
    """The flux of a single spot: the median, if the fluxes gather around it as those of molecules
    do. Those of stars grow ever more common towards the threshold.

    The peaks of a crowd are blends, so those with no neighbour tell it, if there are enough.
    """
    flux, room = [], []
    for part, own in zip(parts, kept, strict=True):
        places = part.fit.sources[own, PLACE] / [part.depth or 1, part.width, part.width]
        flux.append(part.fit.sources[own, FLUX])
        room.append(KDTree(places).query(places, [2])[0][:, 0])
    fluxes, lone = np.concatenate(flux), np.concatenate(room) > _ALONE
    if fluxes.size < 10:
        return None
    low, median, high = np.quantile(fluxes[lone] if lone.sum() >= 10 else fluxes, [0.25, 0.5, 0.75])
    return float(median) if high < 2 * low else None
