"""The camera's defects in the image of a bead."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_invprob import screening
from napari_invprob.estimation.filling import filled
from napari_invprob.estimation.robust import white_deviation
from napari_invprob.psf.widths import widths
from napari_invprob.screening import Defect


class Mended(NamedTuple):
    image: np.ndarray
    hot: int
    """How many places on the camera were hot or dead."""
    saturated: np.ndarray


def from_camera(image: np.ndarray) -> bool:
    """Whether most of the image is white noise. The rings of a computed PSF are smoother."""
    if min(image.shape[-2:]) < 8:
        return False
    noise, across = white_deviation(image), np.diff(image, 2, axis=-2) / 6**0.5
    return noise > 1e-5 * np.nanmax(abs(image)) and white_deviation(across) > 0.7 * noise


def _sigma(image: np.ndarray) -> float:
    """The deviation of the brightest bead in pixels, or somewhat less, whatever pixels are hot."""
    top = np.nan_to_num(image, nan=np.nanmedian(image)).reshape(-1, *image.shape[-2:]).max(axis=0)
    top = ndimage.median_filter(top, 3)
    return float(np.sqrt(max(widths(top - np.median(top)).min() ** 2 - 6, 1))) / 2.355


def mended(image: np.ndarray) -> Mended:
    """With bad and NaN pixels filled from their neighbours, and padding at the background's level.

    An image without noise has not come from a camera, and has no defects but NaN.
    """
    image = np.array(image, np.result_type(image, np.float32))
    missing, flags = ~np.isfinite(image), np.zeros(image.shape, np.uint8)
    if missing.all():
        return Mended(np.zeros_like(image), 0, flags > 0)
    image[missing] = np.nan
    if from_camera(image):
        flags = screening.find(image, _sigma(image))
    hot = flags & (Defect.HOT | Defect.DEAD | Defect.SPIKE) > 0
    outside = flags & (Defect.PADDING | Defect.BLANK) > 0
    if outside.any() and (level := np.nanmedian(image[~outside])) > 4 * white_deviation(image):
        image[outside] = level
    if (bad := hot | missing).any():
        image[bad] = filled(np.where(bad, np.nan, image).astype(np.float32))[bad]
    places = int(hot.reshape(-1, *image.shape[-2:]).any(axis=0).sum())
    return Mended(image, places, flags & Defect.SATURATED > 0)
