"""How near an image is to the truth."""

import math
from dataclasses import dataclass

import numpy as np
from skimage.metrics import structural_similarity

from napari_invprob.errors import InputError
from napari_invprob.stack import Stack


@dataclass(frozen=True)
class Scores:
    snr_db: float
    """20 log₁₀(‖truth‖ / ‖error‖)."""
    psnr_db: float
    """The same with the truth's range in place of its root mean square."""
    ssim: float
    """The mean over all YX planes; NaN for planes under three pixels wide."""


def check_truth(truth: Stack, shape: tuple[int, ...]) -> None:
    if truth.shape != shape:
        raise InputError(
            f"The truth {truth.name} has shape {truth.shape}, but the image has {shape}."
            " They must cover the same pixels."
        )


def score(image: Stack, truth: Stack) -> Scores:
    """Pixels that are not finite in either image are left out. Complex ones count by magnitude."""
    check_truth(truth, image.shape)
    lateral = [image.axes.index(axis) for axis in "YX"]
    x, t = (
        np.moveaxis(
            np.array(abs(np.asarray(s.data)) if s.is_complex else s.data, float), lateral, (-2, -1)
        )
        for s in (image, truth)
    )
    known = np.isfinite(x) & np.isfinite(t)
    if not known.any():
        raise InputError(f"{image.name} and {truth.name} have no finite pixel in common.")
    error, span = np.mean((x[known] - t[known]) ** 2), np.ptp(t[known])
    snr, psnr = _decibels(np.mean(t[known] ** 2), error), _decibels(span**2, error)
    x[~known] = t[~known] = t[known].mean()
    window = min(7, (min(t.shape[-2:]) - 1) // 2 * 2 + 1)
    if window < 3:
        return Scores(snr, psnr, math.nan)
    planes = [
        structural_similarity(x[i], t[i], win_size=window, data_range=span or 1.0)
        for i in np.ndindex(t.shape[:-2])
    ]
    return Scores(snr, psnr, float(np.mean(planes)))


def _decibels(power: float, error: float) -> float:
    if not error or not power:
        return -math.inf if error else math.inf
    return 10 * math.log10(power / error)
