"""The size and the shape of an image's spots: a first guess from its scale space, which needs no
background, and then the image of those spots that others disturb least."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from napari_invprob.arrays import binned
from napari_invprob.estimation.filters import LocalMean, blur
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.peaks import curvatures, nearest, peaks
from napari_invprob.estimation.robust import deviation
from napari_invprob.jobs.sources.decomposition import Decomposition, Model, Pixels, for_each
from napari_invprob.jobs.sources.gauss_newton import DEPTH, FLUX, PLACE, SCALE, X, Y, Z
from napari_invprob.jobs.sources.kernels import ALIKE, Shapes, Template
from napari_invprob.microscope import Optics
from napari_invprob.psf.empirical import Cutouts, around, fit_shape, gaussian
from napari_invprob.steps import Steps

_FINEST, _STEP, _WIDEST = 0.6, 2**0.5, 20.0  # The σ of the smoothing, in pixels.
_AXIAL = 0.7  # The σ of the smoothing across the planes.
_SIGNIFICANT, _FAINT = 5.0, 3.8  # Deviations of the noise.
_BY_CHANCE = 5e-5  # Faint peaks of noise for each pixel, at the widths that spots usually have.
_ROUND = 0.55  # The greatest difference of a spot's two curvatures, over their sum.
_MOST, _BRIGHTEST, _FEWEST = 150, 30, 5
_CUT_OUT = 50  # Spots that give the profile on a texture, which hides what more could show.
_ROUNDS = 2  # Of fitting and learning.
_CLEAR = 10.0  # The significance of a source that tells its shape, on a smooth background.
_RATIO = 1.5  # Between the scales of a dictionary.


class Size(NamedTuple):
    width: float
    """The σ in a plane, in pixels."""
    depth: float
    """The σ across the planes, in planes."""
    peaks: int = 0
    """How many peaks showed it."""
    largest: float = 0.0
    """The σ of the widest peak that is as high as the finest ones usually are."""


def optical_size(optics: Optics, pixel_size_um: Mapping[str, float]) -> Size | None:
    """The size of the image of a point, if the optics and the pixel size are known.

    It is the Gaussian that is nearest to the paraxial PSF of a wide-field microscope.
    """
    if not (optics.na and optics.wavelength_nm and (pixel := pixel_size_um.get("X"))):
        return None
    wavelength, index = optics.wavelength_nm / 1000, optics.refractive_index or 1.33
    width = math.hypot(0.21 * wavelength / optics.na / pixel, 12**-0.5)
    depth = 0.78 * index * wavelength / optics.na**2 / (pixel_size_um.get("Z") or math.inf)
    return Size(max(width, 0.6), max(depth, 0.7) if depth else 1.5)


def first_size(tiles: Sequence[Pixels], noise: NoiseLevel, widest: float = np.inf) -> Size | None:
    """The size of the finest population of significant round peaks, if there is one up to `widest`.

    Cells and nuclei are peaks too, and often brighter ones, but they are coarser than the spots.
    """
    found = for_each(lambda tile: [*_blobs(tile, noise, min(widest, _WIDEST))], tiles)
    blobs = np.concatenate([np.zeros((4, 0)), *chain(*found)], axis=1)
    # Faint peaks count if there are far more fine ones than noise would give.
    faint = np.count_nonzero((blobs[3] < _SIGNIFICANT) & (blobs[0] > 0.9) & (blobs[0] < 2.5))
    chance = sum(np.count_nonzero(tile.weights) for tile in tiles) * _BY_CHANCE
    widths, heights, falls, _ = blobs[:, (blobs[3] >= _SIGNIFICANT) | (faint > 3 * chance + 3)]
    if not widths.size:
        return None
    # A few odd pixels are no population.
    finest = np.sort(widths)[min(max(widths.size // 10, 2), widths.size // 2)]
    fine = np.flatnonzero(widths < 2.5 * max(finest, 1.0))
    highest = fine[np.argsort(-heights[fine])][: max(fine.size // 2, 10)]
    fall = np.clip(np.median(falls[highest]), 0.05, 0.95)
    depth = max(-2 / math.log(fall) - _AXIAL**2, 0.5) ** 0.5
    largest = widths[heights >= np.median(heights[fine])].max()
    return Size(float(np.median(widths[highest])), depth, fine.size, float(largest))


def _blobs(tile: Pixels, noise: NoiseLevel, widest: float) -> Iterator[np.ndarray]:
    """The peaks of the difference of Gaussians, across place and scale: their widths and heights,
    the share of those that is left two planes away, and their significance."""
    weights, image = np.sign(tile.weights), np.nan_to_num(tile.values)
    if tile.saturated is not None:  # The rim of a saturated patch looks like narrow spots.
        weights *= blur(tile.saturated, 0.7) < 0.01
    depth = _AXIAL * (len(image) > 1)
    averaged = 2 * math.sqrt(math.pi) * depth or 1.0
    sigma, binning = _FINEST, 1
    while sigma * binning < widest and min(image.shape[1:]) > 8 * sigma:
        # The first octave starts finer, for spots that are hardly wider than a pixel.
        sigmas = sigma * _STEP ** np.arange(-1, 6 if binning == 1 else 4)
        smooth = [LocalMean(weights, s, depth)(image) for s in sigmas]
        bands = [fine - coarse for fine, coarse in pairwise(smooth)]
        for k in range(1, len(bands) - 1):
            band, measured = bands[k], weights > 0.5
            white = noise.variance(smooth[k + 2]) / (averaged * binning**2)
            noises = np.sqrt(white / (24 * np.pi * sigmas[k] ** 2))
            ratio = (band / noises)[measured][::7]
            # Noise that is correlated shows in the troughs as it does in the peaks.
            noises *= np.clip(-np.quantile(ratio, 0.16), 1, 3) if ratio.size else 1
            at = peaks(band, _FAINT * noises)
            finer, own, coarser = (b[*at.T] for b in bands[k - 1 : k + 2])
            mean, difference = curvatures(smooth[k], at, np.eye(2))
            # The finest band also takes undersampled spots, though no lone pixels.
            undersampled = (k == binning == 1) & (own > 6 * noises[*at.T])
            kept = (own * (1 + 0.35 * undersampled) > finer) & (own >= coarser)
            kept &= (difference < _ROUND * mean) & measured[*at.T]
            bend = np.maximum(2 * own - finer - coarser, 1e-3 * own)
            shift = np.clip((coarser - finer) / (2 * bend), -0.7, 0.5)[kept]
            (z, y, x), width = at[kept].T, binning * sigmas[k] * _STEP ** (shift + 0.5)
            inwards = np.clip(np.where(2 * z < len(band), z + 2, z - 2), 0, len(band) - 1)
            falls, scores = band[inwards, y, x] / own[kept], own[kept] / noises[z, y, x]
            yield np.stack([width, own[kept], falls, scores])[:, width < widest]
        sigma, binning = sigmas[-2] / 2, 2 * binning
        image, weights = binned(image * weights, (2, 2)), binned(weights, (2, 2))
        image /= np.maximum(weights, 1e-6)


def on_texture(parts: Sequence[Decomposition], clear: Sequence[np.ndarray]) -> Shapes:
    """One kernel, from those sources of each part that are `clear` spots."""
    shapes = parts[0].shapes
    if len(chosen := _chosen(parts, clear, 0)) < _FEWEST:
        return shapes
    scale, depth = np.median(chosen[:, [SCALE, DEPTH]], axis=0).tolist()
    template, error = _typical_image(parts, chosen[:_CUT_OUT])
    return Shapes.single(template, scale, shapes.spread, error, depth)


def on_surface(tiles: Sequence[Pixels], model: Model, largest: float) -> Steps[Shapes]:
    """Rescaled copies of the sources' typical image, over the usual range of their widths, and up
    to a σ of `largest` pixels."""
    shapes, scales = model.shapes, np.array([model.shapes.typical])
    for _ in range(_ROUNDS):
        parts = yield from replace(model, shapes=shapes).trial(tiles, 1, 3.3, 5.0)
        clear = [part.significance() > _CLEAR for part in parts]
        if not len(chosen := _chosen(parts, clear, _BRIGHTEST)):
            break
        scales, (typical, depth) = (
            chosen[:, SCALE],
            np.median(chosen[:, [SCALE, DEPTH]], axis=0).tolist(),
        )
        template, error = _typical_image(parts, chosen)
        shapes = Shapes.single(template, typical, shapes.spread, error, depth)
    typical, few = np.median(scales), len(scales) < _FEWEST
    if not (few or largest) and (spread := _spread(scales[:_BRIGHTEST])) < ALIKE:
        # In a crowd, only the brightest are free of blends. A narrower copy, mixed over
        # neighbouring pixels, can lie between them.
        return shapes.with_scales(typical * np.array([0.85, 1.0]), max(spread / 2, 0.02))
    low, high = typical * np.array([0.7, 1.4]) if few else np.quantile(scales, [0.05, 0.9])
    high = max(high, largest / shapes.templates[0].width)
    count = min(math.ceil(math.log(high / low) / math.log(_RATIO)) + 1, 7 if largest else 5)
    spread = 1.2 * (0.3 if few or largest else _spread(scales))
    return shapes.with_scales(np.geomspace(low, high, count), spread)


def _spread(scales: np.ndarray) -> float:
    return deviation(np.log(scales / np.median(scales)))


def _typical_image(parts: Sequence[Decomposition], chosen: np.ndarray) -> tuple[Template, float]:
    """A better template, of about the same width, and by what share sources scatter about it."""
    template = parts[0].shapes.templates[0]
    if len(chosen) < _FEWEST:
        return template, parts[0].shapes.error
    width, size = template.width, template.width * float(np.median(chosen[:, SCALE]))

    def cut_out(k: float) -> Cutouts:
        part, sources = parts[int(k)], chosen[chosen[:, -1] == k]
        light = part.fit.render(part.fit.sources)
        rest, precision = part.image - light - part.under(light), part.fit.precision
        at, offsets, inside = around(
            sources[:, [Y, X]], 8 * size, rest.shape[1:], int(size / 2) + 1
        )
        planes = nearest(sources[:, PLACE], rest.shape)[0][:, None]
        away = (planes - sources[:, [Z]]) / (depth := np.maximum(sources[:, [DEPTH]], 1e-9))
        axial = np.exp(-(away**2) / 2) / (2 * np.pi) ** 0.5 / depth if part.depth else 1.0
        flux, (y, x) = (
            axial * sources[:, [FLUX]] / sources[:, [SCALE]] ** 2,
            offsets / sources[:, [SCALE]],
        )
        own, weights = flux * template.at(y, x), inside * precision[planes, *at]
        weights /= 1 + weights * (0.2 * (light[planes, *at] - own)) ** 2
        return Cutouts(y, x, own + rest[planes, *at], own, weights, flux[:, 0])

    spots = Cutouts.joined(for_each(cut_out, np.unique(chosen[:, -1]).tolist()))
    # The rings are drawn out as the last template is, so that they only have to correct it.
    rounding = partial(np.tensordot, linalg.inv(linalg.sqrtm(template.covariance)), axes=1)
    shape = fit_shape(Cutouts._make([*rounding(spots[:2]), *spots[2:]]), width, wings=True)

    def image(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        y, x = rounding([y, x])
        values = shape(y, x)[..., 0] + gaussian(y, x, width)
        # A local mean takes some of the spots' light, which must not be learnt as dark wings.
        return values.clip(0) if parts[0].fit.high_pass else values

    core = np.hypot(spots.y, spots.x) < 1.2 * width
    misfit = (spots.light / spots.flux[:, None])[core] - image(spots.y[core], spots.x[core])
    scatter = deviation(misfit - np.median(misfit)) / template.table.max() if core.any() else 0
    return Template.sampled(image, 14 * width), float(np.clip(scatter / 2, 0.02, 0.15))


def _chosen(parts: Sequence[Decomposition], clear: Sequence[np.ndarray], fewest: int) -> np.ndarray:
    """The highest of the undisturbed spots, in falling order, with their tile in a last column."""
    rows = (p.fit.sources[_undisturbed(p, own)] for p, own in zip(parts, clear, strict=True))
    spots = np.concatenate([np.c_[own, np.full(len(own), k)] for k, own in enumerate(rows)])
    heights = spots[:, FLUX] / spots[:, SCALE] ** 2
    order = np.argsort(-heights)[:_MOST]
    # Far fainter ones may be clutter.
    high = heights[order[: max(order.size // 10 + 1, _FEWEST)]].min(initial=np.inf)
    return spots[order[: max(np.count_nonzero(heights > high / 3), fewest)]]


def _undisturbed(part: Decomposition, clear: np.ndarray) -> np.ndarray:
    """Those of the `clear` spots that have no neighbour to speak of; or the best fifth of them."""
    sources, widths, shape = part.fit.sources, part.fit.widths, part.image.shape
    places = sources[:, PLACE]
    inside = np.minimum(places, np.array(shape) - 1 - places)
    clear = clear & (inside[:, 1:].min(axis=1, initial=1e9) > 2 * widths)
    clear &= (widths > 0.5) & (inside[:, 0] >= min(part.depth, (shape[0] - 1) / 4))
    if (saturated := part.pixels.saturated) is not None:
        clear &= ~saturated[nearest(places, shape)]
    if not (rows := np.flatnonzero(clear)).size:
        return rows
    places = places * [part.width / (part.depth or 1), 1, 1]
    around = KDTree(places).query_ball_point(places[rows], 4 * np.median(widths) + widths[rows])
    others = np.array([sources[near, FLUX].sum() for near in around]) / sources[rows, FLUX] - 1
    return rows[others <= max(np.quantile(others, 0.2), 0.15)]
