"""Priors that have no formula. They are known only by what they do to an image."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from napari_invprob.arrays import Array, like, to_numpy
from napari_invprob.costs.base import Cost
from napari_invprob.errors import InputError

type Denoise = Callable[[np.ndarray, float], Any]
"""From an image and the standard deviation of its noise, to an image."""


class Denoised(Cost):
    """The prior whose prox is a denoiser (Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play
    priors for model based reconstruction").

    A step t stands for noise of deviation t, as it roughly does for total variation. ADMM is led to
    take steps of about `level`. The denoiser gets real images of `ndim` axes, one at a time.
    """

    proximable = True

    def __init__(self, denoise: Denoise, level: float, ndim: int) -> None:
        self.denoise, self.level, self.ndim = denoise, level, ndim

    def __call__(self, x: Array) -> float:
        return 0.0

    def curvature(self, x: Array) -> float:
        return 1 / self.level

    def prox(self, x: Array, step: float) -> Array:
        values = to_numpy(x)
        if np.iscomplexobj(values):
            return like(self.prox(values.real, step) + 1j * self.prox(values.imag, step), x)
        images = values.reshape(-1, *values.shape[-self.ndim :])
        return like(np.reshape([self._one(image, step) for image in images], values.shape), x)

    def _one(self, image: np.ndarray, sigma: float) -> np.ndarray:
        result = np.asarray(self.denoise(image.copy(), float(sigma)))
        if result.shape != image.shape or result.dtype.kind not in "fiu":
            raise InputError(
                f"The denoiser gave {result.dtype} of shape {result.shape} for an image of shape"
                f" {image.shape}. It has to return a real image of the same shape."
            )
        if not np.isfinite(result).all():
            raise InputError("The denoiser gave NaN or infinite values. Check it on its own.")
        return result


class Unrolled(Cost):
    """The prior inside a trained solver. `stages` takes its weight, and gives each estimate with
    any state."""

    def __init__(self, stages: Callable[[float], Iterator[tuple[Array, Any]]], count: int) -> None:
        self.stages, self.count = stages, count

    def __call__(self, x: Array) -> float:
        return 0.0
