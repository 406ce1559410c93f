"""What is measured on a few parts of a channel: the noise, the sources, the kind of background and
the threshold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_invprob.errors import note, warn
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.sources.backgrounds import Smooth, Textured
from napari_invprob.jobs.sources.classifier import on_cells, valley
from napari_invprob.jobs.sources.decomposition import Decomposition, Pixels, noise_equivalent_area
from napari_invprob.jobs.sources.filters import blur
from napari_invprob.jobs.sources.gauss_newton import FLUX
from napari_invprob.jobs.sources.kernels import Shapes
from napari_invprob.jobs.sources.learning import learn
from napari_invprob.jobs.sources.noise import correlation, noise_excess, white_noise
from napari_invprob.jobs.sources.scales import Size, first_size
from napari_invprob.jobs.sources.separation import Separation
from napari_invprob.jobs.sources.threshold import LEAST, above_clutter, above_noise, population
from napari_invprob.steps import Steps

_FITTED = 0.92  # Of the height that parts the peaks. Fitted spots scatter less, and need less room.
_ROOM = 7.0  # Deviations of what the fit leaves, above which a lone peak is no texture.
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
    size = first_size([_unsaturated(tile) for tile in tiles], correlated, widest) or expected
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
        shapes = yield from learn(tiles, first, 10.0)
    spacing = fixed.spacing or max(4 * (max(shapes.widths) + float(np.median(shapes.widths))), 12)
    found, parts = yield from _on_surface(tiles, Smooth(shapes, noise, spacing), fixed, image_size)
    if fixed.textured is None and _hides_cells(parts, found.threshold, correlated):
        return (yield from _on_texture(tiles, textured, not fixed.shapes, image_size))
    return found


def _hides_cells(parts: Sequence[Decomposition], threshold: float, noise: NoiseLevel) -> bool:
    """Whether the sources are of two kinds, and cells show once the brighter kind is taken away."""
    kept = [part.fit.sources[part.significance() > threshold] for part in parts]
    if not (least := valley(np.concatenate(kept)[:, FLUX])):
        return False
    rests = [
        part.pixels._replace(values=part.pixels.values - part.fit.render(own[own[:, FLUX] > least]))
        for part, own in zip(parts, kept, strict=True)
    ]
    faint = np.concatenate(kept)[:, FLUX] < least
    return bool(faint.mean() > 0.1) and on_cells(rests, noise, parts[0].width, 0.0)


def _unsaturated(tile: Pixels) -> np.ndarray:
    """The values, with NaN at and beside saturated pixels, whose rim looks like narrow spots."""
    if tile.saturated is None:
        return tile.values
    return np.where(blur(tile.saturated, 0.7) > 0.01, np.nan, tile.values)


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


def _try(parts: Sequence[Decomposition], rounds: int, least: float, split: float) -> Steps[None]:
    """Fit sources from the peaks alone, which is quicker than from the maps."""
    for part in parts:
        part.start_at_peaks(least)
        yield from part.alternate(rounds, least, split)


def _on_surface(
    tiles: Sequence[Pixels], model: Smooth, fixed: FixedParameters, image_size: int
) -> Steps[tuple[Separation, Sequence[Decomposition]]]:
    """Also the tiles, as they were fitted on the way."""
    values, shapes = [tile.values for tile in tiles], model.shapes
    excess = noise_excess(values, model.noise, float(np.median(shapes.widths)))
    noise = model.noise.roughened(excess)
    parts = [replace(model, noise=noise).decompose(tile) for tile in tiles]
    yield from _try(parts, 3, LEAST, LEAST)
    if excess == 1:  # Sharp spots pass for noise until they are fitted.
        noise = white_noise(values, fixed.uniform, [p.image - p.fit.residual for p in parts])
    found = np.concatenate([part.significance() for part in parts])
    size = sum(np.count_nonzero(tile.weights) for tile in tiles)
    cells = size / shapes.narrowest**2 / (shapes.depth or 1)
    threshold = above_noise(found, cells, size / image_size, bool(shapes.depth))
    single = _single(parts, threshold) if shapes.alike else None
    return Separation(replace(model, noise=noise), threshold, single, fixed.uniform), parts


class _Threshold(NamedTuple):
    model: Textured
    """The model with its texture."""
    threshold: float
    clear: bool
    """Whether the spots stand clear of the faint peaks."""
    heights: np.ndarray
    """The significance of each peak that stands out of the troughs around it."""


def _on_texture(
    tiles: Sequence[Pixels], model: Textured, guessed: bool, image_size: int
) -> Steps[Separation]:
    """The model's shapes are learnt first if they are only `guessed`."""
    if guessed:
        first = yield from _threshold_on_texture(tiles, model, image_size)
        model = replace(model, shapes=(yield from learn(tiles, first.model, first.threshold)))
    model, threshold, clear, heights = yield from _threshold_on_texture(tiles, model, image_size)
    for again in (True, True, False):
        parts = [model.decompose(tile) for tile in tiles]
        yield from _try(parts, 1, 0.8 * threshold, 3.0)
        found = [(part.roughness(), part.significance(), part.elongation()) for part in parts]
        around, significance, elongation = np.concatenate(found, axis=1)
        roughness = float(np.median(around)) if around.size >= 5 else None
        # Bright spots on a quiet background make its troughs themselves, which the fit removes.
        share = _ROOM * (roughness or np.inf) / (model.texture * threshold)
        before, after = (np.count_nonzero(heights > one * threshold) for one in (1, share))
        if not again or share > 0.8 or after > 1.4 * before:
            break
        model, heights = replace(model, texture=share * model.texture), heights / share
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
    return Separation(replace(model, roughness=roughness), threshold, _single(parts, threshold))


def _threshold_on_texture(
    tiles: Sequence[Pixels], model: Textured, image_size: int
) -> Steps[_Threshold]:
    shapes, noise, found = model.shapes, model.noise, []
    for tile in tiles:
        found.append(model.peaks(tile))
        yield
    heights, deviations = np.concatenate(found, axis=1)
    highest = np.argsort(-heights)[: max(30, heights.size // 10)]
    white = noise.read * noise_equivalent_area(shapes.width, shapes.depth, model.high_pass) ** 0.5
    usual = max(float(np.median(deviations[highest])) if highest.size else 0.0, 0.7 * white)
    if spots := population(heights / usual):
        least = usual * spots.least
    else:
        size = sum(np.count_nonzero(tile.weights) for tile in tiles)
        rough = np.mean(deviations > 0.8 * usual) if deviations.size else 1.0
        cells = rough * size / model.scale**2 / (shapes.depth or 1)
        arguments = cells, size / image_size, bool(shapes.depth), 0.05
        least = usual * above_noise(heights / usual, *arguments)
    least *= _FITTED
    # Among crowded spots the troughs are mostly their own, and overstate the texture.
    texture = min(usual, least / LEAST)
    clear, standing = spots is not None and spots.clear, heights[heights > deviations]
    return _Threshold(replace(model, texture=texture), least / texture, clear, standing / texture)


def _single(parts: Sequence[Decomposition], threshold: float) -> float | None:
    """The flux of a single spot: the median, if the fluxes gather around it as those of molecules
    do. Those of stars grow ever more common towards the threshold."""
    flux = np.concatenate([p.fit.sources[p.significance() > threshold, FLUX] for p in parts])
    if flux.size < 10:
        return None
    low, median, high = np.quantile(flux, [0.25, 0.5, 0.75])
    return float(median) if high < 2 * low else None
