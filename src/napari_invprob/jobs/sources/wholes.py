"""One row for an extended object, which takes several sources to fit."""

import numpy as np
from scipy import ndimage

from napari_invprob.jobs.sources.refit import FLUX, SIGNIFICANCE, X, Y

_BRIGHT = 30  # Deviations of the noise. In such a peak, any departure from round is significant.


def wholes(
    sources: np.ndarray, widths: np.ndarray, light: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sources and their widths, with those that lie on one peak of the fitted `light` made one.

    A source that stands out on the slope stays, unless the peak is bright and of many parts.
    """
    at = np.clip(sources[:, [Y, X]].round().astype(int), 0, np.array(light.shape) - 1)
    climbed, steps = at, np.array(sorted(np.ndindex(3, 3), key=lambda s: s != (1, 1))) - 1
    outline = ndimage.gaussian_filter(light, 0.6 * np.median(widths)) if len(at) else light
    for _ in range(100):
        around = np.clip(climbed[:, None] + steps, 0, np.array(light.shape) - 1)
        best = outline[around[..., 0], around[..., 1]].argmax(axis=1)
        if not best.any():
            break
        climbed = around[np.arange(len(at)), best]
    peak = np.unique(climbed @ [light.shape[1], 1], return_inverse=True)[1]
    flux, places = sources[:, FLUX], sources[:, [Y, X]]
    own, here, top = flux / (2 * np.pi * widths**2), light[*at.T], light[*climbed.T]
    away, bright = (
        np.linalg.norm(places - climbed, axis=1) / widths,
        top > _BRIGHT * noise[*climbed.T],
    )
    apart = (away > np.where(bright, 1.5, 0.8)) & (own > 0.5 * here) & (own > 0.15 * top)
    apart &= (np.bincount(peak)[peak] <= 2) | ~bright
    peak = np.where(apart, len(peak) + np.arange(len(peak)), peak)
    order = np.argsort(-flux)
    _, leaders, owner = np.unique(peak[order], return_index=True, return_inverse=True)
    sources, widths, flux, places = sources[order], widths[order], flux[order], places[order]
    joined, total = sources[leaders], np.bincount(owner, flux)
    for axis in (Y, X):
        joined[:, axis] = np.bincount(owner, flux * sources[:, axis]) / total
    squares = widths**2 + np.sum((places - joined[owner][:, [Y, X]]) ** 2, axis=1) / 2
    joined[:, FLUX], joined[:, SIGNIFICANCE] = (
        total,
        np.sqrt(np.bincount(owner, sources[:, SIGNIFICANCE] ** 2)),
    )
    return joined, np.sqrt(np.bincount(owner, flux * squares) / total)
