"""The default dictionary, from the spots of an image that others disturb least."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_invprob.jobs.sources.backgrounds import Smooth
from napari_invprob.jobs.sources.decomposition import Decomposition, Model, Pixels
from napari_invprob.jobs.sources.filters import nearest
from napari_invprob.jobs.sources.gauss_newton import DEPTH, FLUX, PLACE, SCALE
from napari_invprob.jobs.sources.kernels import ALIKE, Kernel, Shapes
from napari_invprob.jobs.sources.profile import cut_out, typical_image
from napari_invprob.steps import Steps

_MOST, _BRIGHTEST, _FEWEST = 150, 30, 5
_CUT_OUT = 50  # Spots that give the profile on a texture, which hides what more could show.
_USUAL_WIDEST = 1.5  # Pixels: the σ that spots may reach, however narrow they were guessed.
_RATIO = 1.5  # Between the scales of a dictionary.
_ON_TEXTURE = 0.06  # The spread of scales there. A wider lump is more likely texture than a spot.


class _Spot(NamedTuple):
    height: float
    source: np.ndarray
    tile: int


def learn(tiles: Sequence[Pixels], model: Model, clear: float) -> Steps[Shapes]:
    """Rescaled copies of the spots' typical image, over the range of their widths.

    The `model` holds a first guess, as one kernel. Spots from a significance of `clear` count.
    """
    first, shapes, smooth = model.shapes, model.shapes, isinstance(model, Smooth)
    scales, spread = np.array([shapes.typical]), 0.3
    parts: list[Decomposition] = []
    for attempt in range(4):
        earlier, model, parts = parts, replace(model, shapes=shapes), []
        for k, tile in enumerate(tiles):
            parts.append(part := model.decompose(tile, earlier[k].background if earlier else None))
            part.start_at_peaks(3.5 if smooth else 0.7 * clear)
            yield from part.alternate(1, 3.0 if smooth else 0.7 * clear, 5.0)
        if len(chosen := _chosen(parts, clear, smooth)) < (1 if smooth else _FEWEST):
            break
        scales = np.array([spot.source[SCALE] for spot in chosen])
        before, typical = shapes, float(np.quantile(scales, 0.5 if smooth else 0.35))
        depth = float(np.median([spot.source[DEPTH] for spot in chosen]))
        if not smooth:  # Wider kernels would find wider lumps, and so on up to the cells.
            widest = max(1.5 * first.width, _USUAL_WIDEST) / shapes.templates[0].width
            typical, depth = min(typical, widest), min(depth, 2 * first.depth)
        (template,), error = shapes.templates, shapes.error
        if len(chosen) >= _FEWEST:
            spread, cutouts, best = _spread(scales), [], chosen[: None if smooth else _CUT_OUT]
            for k, part in enumerate(parts):
                light = part.fit.render(part.fit.sources)
                rest, seen = part.image - light - part.under(light), part.fit.precision > 0
                cutouts += [cut_out(s.source, template, rest, seen) for s in best if s.tile == k]
            template, error = typical_image(cutouts, template)
        shapes = Shapes.single(template, typical, shapes.spread, error, depth)
        if _change(before, shapes) < (0.1 if attempt or not smooth else 0.0):
            break
    if not smooth:
        return replace(shapes, spread=_ON_TEXTURE)
    (template,), typical = shapes.templates, shapes.typical or 1.0
    if spread < ALIKE:  # A narrower copy, mixed over neighbouring pixels, can lie between them.
        sizes, spread = typical * np.array([0.85, 1.0]), max(spread / 2, 0.02)
    else:
        few = len(scales) < _FEWEST
        low, high = typical * np.array([0.7, 1.4]) if few else np.quantile(scales, [0.05, 0.9])
        count = min(math.ceil(math.log(high / low) / math.log(_RATIO)) + 1, 5)
        sizes, spread = np.geomspace(low, high, count), 1.2 * spread
    kernels = [Kernel(template.core(scale), template, float(scale)) for scale in sizes]
    return replace(shapes, kernels=kernels, groups=[list(range(len(kernels)))], spread=spread)


def _change(before: Shapes, after: Shapes) -> float:
    """The greatest relative change of the width, the depth or the elongation."""
    shapes = [one.templates[0].covariance for one in (before, after)]
    return max(
        abs(after.width / before.width - 1),
        abs(after.depth - before.depth) / (before.depth or 1),
        float(abs(np.subtract(*shapes)).max()),
    )


def _spread(scales: np.ndarray) -> float:
    return float(np.subtract(*np.quantile(np.log(scales), [0.75, 0.25]))) / 1.35


def _chosen(parts: Sequence[Decomposition], clear: float, smooth: bool) -> list[_Spot]:
    """The highest of the undisturbed spots."""
    spots = [
        _Spot(source[FLUX] / source[SCALE] ** (2 if smooth else 1.5), source, k)
        for k, part in enumerate(parts)
        for source in part.fit.sources[_undisturbed(part, clear)]
    ]
    if not (spots := sorted(spots, key=lambda spot: -spot.height)[:_MOST]):
        return spots
    # Far fainter ones may be lumps of the background.
    heights = np.array([spot.height for spot in spots])
    high = heights[min(max(len(spots) // 10, _FEWEST - 1), len(spots) - 1)]
    spots = spots[: max(int(np.sum(heights > high / 3)), _BRIGHTEST * smooth)]
    # In a crowd, only the brightest are free of blends.
    alike = _spread(np.array([spot.source[SCALE] for spot in spots[:_BRIGHTEST]])) < ALIKE
    return spots[:_BRIGHTEST] if alike and smooth else spots


def _undisturbed(part: Decomposition, least: float) -> np.ndarray:
    """The clear spots that have no neighbour to speak of; or the best fifth of them."""
    sources, widths, shape = part.fit.sources, part.fit.widths, part.image.shape
    places = sources[:, PLACE]
    inside = np.minimum(places, np.array(shape) - 1 - places)
    clear = (part.significance() > least) & (inside[:, 1:].min(axis=1, initial=1e9) > 2 * widths)
    clear &= (widths > 0.5) & (inside[:, 0] >= min(part.depth, (shape[0] - 1) / 4))
    if (saturated := part.pixels.saturated) is not None:
        clear &= ~saturated[nearest(places, shape)]
    if not (rows := np.flatnonzero(clear)).size:
        return rows
    places = places * [part.width / (part.depth or 1), 1, 1]
    around = KDTree(places).query_ball_point(places[rows], 4 * np.median(widths) + widths[rows])
    others = np.array([sources[near, FLUX].sum() for near in around]) / sources[rows, FLUX] - 1
    return rows[others <= max(np.quantile(others, 0.2), 0.15)]
