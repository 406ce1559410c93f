"""What is measured on a few parts of a channel: the noise, the sources, the kind of background and
the threshold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.errors import note, warn
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.sources import learning
from napari_invprob.jobs.sources.backgrounds import Smooth, Textured
from napari_invprob.jobs.sources.classifier import on_cells, valley
from napari_invprob.jobs.sources.decomposition import Decomposition, Pixels, noise_equivalent_area
from napari_invprob.jobs.sources.gauss_newton import FLUX, X, Y
from napari_invprob.jobs.sources.kernels import Shapes
from napari_invprob.jobs.sources.learning import Size, first_size
from napari_invprob.jobs.sources.noise import correlation, noise_excess, white_noise
from napari_invprob.jobs.sources.separation import Separation
from napari_invprob.jobs.sources.threshold import LEAST, above_clutter, above_noise, population
from napari_invprob.steps import Steps

_FITTED = 0.92  # Of the height that parts the peaks. Fitted spots scatter less, and need less room.
# The test of faint spots among bright ones needs `_ROOM`, and the gate's crowded cell and tissue
# need the next two.
_ROOM = 7.0  # Deviations of what the fit leaves, above which a lone peak is no texture.
_LONE = 5.0  # Deviations of the troughs around it, which only a lone spot reaches.
_ROUGHER = 3.0  # Times the texture around the spots, from which a region is judged by itself.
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


def calibrate(
    tiles: Sequence[Pixels], fixed: FixedParameters, image_size: int
) -> Steps[Separation]:
    """`image_size` is the number of samples in one whole plane or volume."""
    values, volume = [tile.values for tile in tiles], len(tiles[0].values) > 1
    noise = white_noise(values, fixed.uniform)
    correlated = noise.scaled(correlation(values, noise))
    yield
    expected = fixed.optical or _USUAL
    widest = 2.5 * max(expected.width, 1.0) if fixed.optical else np.inf
    size = first_size(tiles, correlated, widest) or expected
    width, depth, shapes = size.width, size.depth * volume, fixed.shapes
    yield
    cells = on_cells(tiles, correlated, width, depth)
    if cells and width > 3 and size.peaks < 20:  # These few are cells, and any spots are faint.
        size = expected
        width, depth = size.width, size.depth * volume
    if shapes:
        shapes = replace(shapes, depth=depth)
        _check_kernels(shapes, size)
    yield
    # In a volume, the light of the spots that are out of focus is a texture by itself.
    textured = Textured(shapes or Shapes.guess(width, depth, 0.15), noise)
    if (cells or volume) if fixed.textured is None else fixed.textured:
        return (yield from _on_texture(tiles, textured, not fixed.shapes, image_size))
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
        shapes = yield from learning.on_surface(tiles, first)
    spacing = fixed.spacing or max(4 * (max(shapes.widths) + float(np.median(shapes.widths))), 12)
    found, parts = yield from _on_surface(tiles, Smooth(shapes, noise, spacing), fixed, image_size)
    if fixed.textured is None and _hides_cells(parts, found.threshold, correlated):
        return (yield from _on_texture(tiles, textured, not fixed.shapes, image_size))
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
    excess = noise_excess(values, model.noise, float(np.median(shapes.widths)))
    noise = model.noise.roughened(excess)
    parts = yield from replace(model, noise=noise).trial(tiles, 3, LEAST, LEAST)
    if excess == 1:  # Sharp spots pass for noise until they are fitted.
        noise = white_noise(values, fixed.uniform, [p.image - p.fit.residual for p in parts])
    found = np.concatenate([part.significance() for part in parts])
    threshold = above_noise(found, tiles, shapes.narrowest, shapes.depth, image_size)
    single = _single(parts, threshold) if shapes.alike else None
    model = replace(model, noise=noise)
    return Separation(model, threshold, single, fixed.uniform, _gather(parts, threshold)), parts


def _gather(parts: Sequence[Decomposition], threshold: float) -> bool:
    """Whether sources lie within 3 widths of each other more often than chance has them do, as the
    parts of galaxies do. The pairs that are 6 to 12 widths apart tell the chance (Ripley's K)."""
    close, chance = 0.0, 0.0
    for part in parts:
        tree = KDTree(part.over(threshold)[:, [Y, X]])
        near, inner, outer = tree.count_neighbors(tree, part.width * np.array([3, 6, 12]))
        close, chance = close + (near - tree.n) / 2, chance + (outer - inner) / 24
    return close > chance + chance**0.5


def _on_texture(
    tiles: Sequence[Pixels], model: Textured, guessed: bool, image_size: int
) -> Steps[Separation]:
    """The model's shapes are learnt first if they are only `guessed`."""
    if guessed:
        first, threshold, *_ = yield from _with_texture(tiles, model, image_size)
        model = replace(model, shapes=(yield from learning.on_texture(tiles, first, threshold)))
    model, threshold, clear, heights = yield from _with_texture(tiles, model, image_size)
    for again in (True, True, False):
        parts = yield from model.trial(tiles, 1, 0.8 * threshold, 3.0)
        found = [(part.roughness(), part.significance(), part.elongation()) for part in parts]
        around, significance, elongation = np.concatenate(found, axis=1)
        roughness = float(np.median(around)) if around.size >= 5 else None
        # Bright spots on a quiet background make its troughs themselves, which the fit removes.
        lower = _ROOM * (roughness or np.inf)
        before, after = (np.sum(heights > one) for one in (model.texture * threshold, lower))
        if not again or lower > 0.8 * model.texture * threshold or after > 1.4 * before:
            break
        model = replace(model, texture=lower / threshold)
    model = replace(model, roughness=roughness)
    kept = significance > threshold
    threshold *= (raised := above_clutter(significance[kept], elongation[kept]))
    if (not clear or raised > 1.2) and around.size >= 50:
        note(
            "The spots grade into the faint peaks of the background, so the count depends on the"
            " threshold.",
            "Look at the overlay; --strength moves the threshold.",
            code="no-valley",
            settings=("strength",),
        )
    if model.shapes.width > _CELLULAR and kept.any():
        note(
            f"The finest peaks have a σ of {model.shapes.width:.2g} px, so they may be parts of"
            " cells and not spots.",
            "If the spots are smaller, give their σ with --sigmas.",
            code="wide-spots",
            settings=("job.sigmas",),
        )
    return Separation(model, threshold, _single(parts, threshold), extended=False)


def _with_texture(
    tiles: Sequence[Pixels], model: Textured, image_size: int
) -> Steps[tuple[Textured, float, bool, np.ndarray]]:
    """The model with its texture, the threshold, whether the spots stand clear of that, and the
    height of each peak that stands out of the troughs around it."""
    shapes, found = model.shapes, []
    for tile in tiles:
        found.append(model.peaks(tile))
        yield
    heights, deviations = np.concatenate(found, axis=1)
    area = noise_equivalent_area(shapes.width, shapes.depth, model.high_pass)
    usual = max(_usual_texture(heights, deviations), 0.7 * model.noise.read * area**0.5)
    # A crowd or a granule has troughs of its own, and must not set the threshold of the rest.
    scores = heights[deviations < _ROUGHER * usual] / usual
    if spots := population(scores):
        least = spots.least
    else:
        least = above_noise(scores, tiles, model.scale, shapes.depth, image_size, 0.05)
    # Among crowded spots the troughs are mostly their own, and overstate the texture.
    threshold = max(_FITTED * least, LEAST)
    model = replace(model, texture=usual * _FITTED * least / threshold)
    return model, threshold, bool(spots and spots.clear), heights[heights > deviations]


def _usual_texture(heights: np.ndarray, deviations: np.ndarray) -> float:
    """The deviation of the peaks' heights where the spots lie, which is around the highest peaks.

    If those are all part of a crowd, and lone spots stand on calmer ground, it is taken there.
    """
    highest = np.argsort(-heights)[: max(30, heights.size // 10)]
    usual = float(np.median(deviations[highest])) if highest.size else 0.0
    lone, rough = heights > _LONE * deviations, deviations > usual / _ROUGHER
    if np.count_nonzero(lone & ~rough) >= 10 * (1 + np.count_nonzero(lone & rough)):
        return _usual_texture(heights[~rough], deviations[~rough])
    return usual


def _single(parts: Sequence[Decomposition], threshold: float) -> float | None:
    """The flux of a single spot: the median, if the fluxes gather around it as those of molecules
    do. Those of stars grow ever more common towards the threshold."""
    flux = np.concatenate([part.over(threshold)[:, FLUX] for part in parts])
    if flux.size < 10:
        return None
    low, median, high = np.quantile(flux, [0.25, 0.5, 0.75])
    return float(median) if high < 2 * low else None
