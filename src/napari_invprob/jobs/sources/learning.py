"""The default dictionary, from the spots of an image that others disturb least."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial import KDTree

from napari_invprob.analysis.background import under_spots
from napari_invprob.analysis.noise import NoiseLevel
from napari_invprob.jobs.sources import refit
from napari_invprob.jobs.sources.kernels import ALIKE, Kernel, Shapes, Template, gaussian
from napari_invprob.jobs.sources.refit import FLUX, SIGNIFICANCE, Refit, X, Y

_USUAL = 1.5  # Pixels: the width that is assumed until spots show another.
_MOST, _BRIGHTEST = 150, 30
_WING = 7.0  # Widths out to which a profile is followed.
_RATIO = 1.5  # Between the scales of a dictionary.


def learn(
    tiles: Sequence[np.ndarray], noise: NoiseLevel, spacing: float | None
) -> Generator[None, None, Shapes]:
    """Rescaled copies of the spots' radial profile, over the range of their widths."""
    width, template, error = _USUAL, None, 0.05
    widths, spread = np.array([width]), 0.3
    for _ in range(3):
        shape = template or Template.of(gaussian(width))
        found = []
        for tile in tiles:
            found.append(
                (yield from _fit_peaks(tile, noise, shape, error, spacing or 14 * max(width, 1.2)))
            )
        chosen = [(fit, k) for fit in found for k in _undisturbed(fit)]
        chosen = sorted(chosen, key=lambda c: -c[0].sources[c[1], FLUX] / c[0].widths[c[1]] ** 2)[
            :_MOST
        ]
        if not chosen:
            break
        # Far fainter ones may be lumps of the background.
        peaks = np.array([fit.sources[k, FLUX] / fit.widths[k] ** 2 for fit, k in chosen])
        chosen = chosen[: max(int(np.sum(peaks > np.quantile(peaks, 0.9) / 3)), _BRIGHTEST)]
        widths = np.array([fit.widths[k] for fit, k in chosen])
        if _spread(widths[:_BRIGHTEST]) < ALIKE:  # In a crowd, only those are free of blends.
            chosen, widths = chosen[:_BRIGHTEST], widths[:_BRIGHTEST]
        steady, width = abs(np.median(widths) / width - 1) < 0.5, float(np.median(widths))
        if len(chosen) >= 5:
            spread = _spread(widths)
        template = None
        if steady and len(chosen) >= 5:
            template, error = _profile(chosen, width)
    template = template or Template.of(gaussian(width))
    typical = width / template.width
    if spread < ALIKE:  # A narrower copy, mixed over neighbouring pixels, can lie between them.
        scales, spread = typical * np.array([0.85, 1.0]), max(spread / 2, 0.02)
    else:
        low, high = (
            np.quantile(widths, [0.05, 0.9]) if len(widths) >= 5 else width * np.array([0.7, 1.4])
        )
        count = min(math.ceil(math.log(high / low) / math.log(_RATIO)) + 1, 5)
        scales, spread = np.geomspace(low, high, count) / template.width, 1.2 * spread
    kernels = [Kernel(template.kernel(scale), template, float(scale)) for scale in scales]
    return Shapes(kernels, [range(len(kernels))], spread, typical, error)


def _spread(widths: np.ndarray) -> float:
    return float(np.subtract(*np.quantile(np.log(widths), [0.75, 0.25]))) / 1.35


def _fit_peaks(
    tile: np.ndarray, noise: NoiseLevel, template: Template, error: float, spacing: float
) -> Generator[None, None, Refit]:
    seen, width = np.isfinite(tile), template.width
    background = under_spots(tile, width, spacing, noise.variance)
    signal = np.nan_to_num(tile - background)
    smooth = ndimage.gaussian_filter(signal, 0.7 * width)
    contrast = smooth - ndimage.gaussian_filter(signal, 2 * width)
    deviation = np.sqrt(noise.variance(background + np.maximum(smooth, 0)) / (2 * np.pi * width**2))
    at = np.nonzero((contrast == ndimage.maximum_filter(contrast, 3)) & (contrast > 3 * deviation))
    peaks = np.zeros((len(at[0]), refit.FIELDS))
    peaks[:, Y], peaks[:, X], peaks[:, FLUX] = *at, 12 * width**2 * contrast[at]
    peaks[:, [refit.SCALE, refit.EXPECTED_SCALE]] = 1
    fit = Refit(
        signal, precision(tile, background, noise, error, width) * seen, peaks, [template], 0.5
    )
    yield from fit.polish(6, 3.0)
    fit.merge(5.0)
    yield from fit.polish(4, 3.0)
    return fit


def precision(
    image: np.ndarray, background: np.ndarray, noise: NoiseLevel, error: float, width: float
) -> np.ndarray:
    """One over the variance of each pixel around a model that is off by `error` of the light."""
    light = np.maximum(ndimage.gaussian_filter(np.nan_to_num(image - background), 0.6 * width), 0)
    return (1 / (noise.variance(background + light) + (error * light) ** 2)).astype(np.float32)


def _undisturbed(fit: Refit) -> np.ndarray:
    """The clear spots that have no neighbour to speak of; or the best fifth of them."""
    sources, widths = fit.sources, fit.widths
    inside = np.minimum(sources[:, [Y, X]], fit.residual.shape - sources[:, [Y, X]]).min(
        axis=1, initial=1e9
    )
    clear = np.flatnonzero((sources[:, SIGNIFICANCE] > 10) & (inside > 2 * widths) & (widths > 0.5))
    if not clear.size:
        return clear
    around = KDTree(sources[:, [Y, X]]).query_ball_point(
        sources[clear][:, [Y, X]], 4 * np.median(widths) + widths[clear]
    )
    others = np.array([sources[rows, FLUX].sum() for rows in around]) / sources[clear, FLUX] - 1
    return clear[others <= max(np.quantile(others, 0.2), 0.15)]


def _profile(chosen: Sequence[tuple[Refit, int]], width: float) -> tuple[Template, float]:
    """The median light against radius, of spots scaled to one width; and their scatter about it."""
    samples = []
    for fit, k in chosen:
        source, own = fit.sources[k], fit.widths[k]
        box = tuple(
            slice(max(round(c - _WING * own), 0), round(c + _WING * own) + 1)
            for c in source[[Y, X]]
        )
        misfit, weights = fit.residual[box], fit.canvas.precision[box]
        y, x = np.indices(misfit.shape) + np.array([part.start for part in box])[:, None, None]
        radius, unit = np.hypot(y - source[Y], x - source[X]) / own, own**2 / source[FLUX]
        table = fit.canvas.tables[0, (centre := round(refit.FINER * fit.canvas.radii[0])), centre:]
        model = np.interp(
            radius * own / source[refit.SCALE] * refit.FINER, np.arange(table.size), table
        )
        model *= (own / source[refit.SCALE]) ** 2
        kept = (radius < _WING) & (weights > 0)
        samples.append(np.stack([radius, model + misfit * unit, model])[:, kept])
    radius, light, model = np.concatenate(samples, axis=1)
    edges = np.concatenate([np.arange(0, 3, 0.3), np.arange(3, _WING, 0.5), [_WING]])
    rings = [
        ring
        for ring in (np.digitize(radius, edges) == k for k in range(1, edges.size))
        if ring.any()
    ]
    radii = np.array([radius[ring].mean() for ring in rings])
    # The fitted shape gives the course within each ring, and the data correct its level.
    fine = np.arange(0, _WING, 0.05)
    order = np.argsort(radius)
    course = np.interp(fine, radius[order], model[order])
    profile = course + np.interp(fine, radii, [np.median((light - model)[ring]) for ring in rings])
    profile = optimize.isotonic_regression(
        profile - np.median(light[radius > _WING - 1.5]), increasing=False
    ).x
    if not profile[0] > 0:
        return Template.of(gaussian(width)), 0.05
    profile = np.maximum(profile - 0.001 * profile[0], 0)
    end = min(np.count_nonzero(profile) + 1, fine.size)
    core = radius < 1.2
    scatter = 1.48 * np.median(abs(light - np.interp(radius, fine, profile))[core]) / profile[0]
    return Template.radial(width * fine[:end], profile[:end]), float(
        np.clip(scatter / 2, 0.02, 0.15)
    )
