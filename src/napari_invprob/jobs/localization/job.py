"""The settings of localization."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from napari_invprob.errors import InputError, warn
from napari_invprob.jobs.base import Finder, PointJob
from napari_invprob.jobs.localization.calibration import calibrate
from napari_invprob.jobs.localization.camera import Camera
from napari_invprob.jobs.localization.methods import Instrument, Method
from napari_invprob.jobs.localization.width import (
    NARROWEST,
    WIDEST,
    width_of_kernel,
    with_pixel,
    without_pixel,
)
from napari_invprob.psf import PSF, Gaussian
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.gaussian import FWHM_PER_SIGMA
from napari_invprob.settings import Length, setting
from napari_invprob.stack import Stack

_REACH = 12  # Camera pixels around its centre, beyond which no PSF is followed.
_FAINTEST = 0.002  # Of its peak, where a PSF is cut off.
_RANK = 4  # Separable parts of a measured PSF. The rest is mostly its noise.


class Localization(PointJob):
    """Find the single molecules in each frame of a PALM, STORM or PAINT movie."""

    name = "localize"
    label = "Molecule localization"
    suffix = "localizations"

    psf: PSF = setting(
        "gaussian", "PSF", "The image of one molecule. A Gaussian's width is measured unless given."
    )
    method: Method = setting("auto", "Method", "How overlapping molecules are told apart.")
    offset: float | None = setting(
        None, "Offset", "The camera's signal in the dark.", unit="ADU", blank="measured"
    )
    gain: float | None = setting(
        None,
        "Gain",
        "The camera's signal for one photon, EM gain included.",
        unit="ADU/photon",
        blank="measured",
        gt=0,
    )
    excess_noise: float | None = setting(
        None,
        "Excess noise",
        "The factor by which the camera multiplies the variance of photon noise: 2 with EM gain,"
        " else 1. It can be measured only if the gain is given.",
        blank="measured, or 1",
        advanced=True,
        ge=1,
        le=10,
    )
    background_scale: Length | None = setting(
        None,
        "Background scale",
        "The size of the finest detail that counts as background.",
        unit="nm",
        blank="5 FWHM",
        advanced=True,
    )

    def calibrate(
        self, stack: Stack, channel: int, tiles: Sequence[np.ndarray]
    ) -> Generator[None, None, Instrument]:
        pixel = 1000 * stack.pixel_size_um["X"]
        psf, width = self.psf, self._width(stack, channel)
        if width is not None and not (NARROWEST - 0.1 <= width <= WIDEST):
            raise InputError(
                f"The PSF's FWHM is {FWHM_PER_SIGMA * without_pixel(width):.3g} pixels of"
                f" {pixel:g} nm; localization takes 0.5 to {FWHM_PER_SIGMA * WIDEST:.0f}. Check the"
                " FWHM and the pixel size, which are in nm."
            )
        measure = partial(
            Camera.measure,
            frames=tiles,
            offset=self.offset,
            gain=self.gain,
            excess=self.excess_noise,
        )
        spacing = max(self.background_scale / pixel, 4.0) if self.background_scale else None
        calibration = yield from calibrate(tiles, measure, width, spacing)
        if not calibration.camera.known and any(len(f.emitters) for f in calibration.examples):
            warn(
                "The noise does not tell the camera's gain, so intensities are not in photons."
                " Give the gain and the offset."
            )
        if width is None:
            psf = Gaussian(
                fwhm=FWHM_PER_SIGMA * pixel * float(without_pixel(calibration.prior.width))
            )
        return Instrument(calibration, pixel, cache(partial(_kernel, psf, stack, channel)))

    def _width(self, stack: Stack, channel: int) -> float | None:
        if not isinstance(self.psf, Gaussian):
            return width_of_kernel(_kernel(self.psf, stack, channel, 4), 4)
        if not self.psf.fwhm:
            return None
        fwhm = _sampling(stack, channel, 1).for_channel(self.psf.fwhm, "FWHM", "--fwhm")
        return with_pixel(fwhm / FWHM_PER_SIGMA / (1000 * stack.pixel_size_um["X"]))

    def finder(self, calibration: Any) -> Finder:
        return self.method.finder(calibration)


def _sampling(stack: Stack, channel: int, zoom: int) -> Sampling:
    steps = dict.fromkeys("YX", stack.pixel_size_um["X"] / zoom)
    return Sampling(dict.fromkeys("YX", 3 * _REACH * zoom), steps, channel, stack.channels, zoom)


def _kernel(psf: PSF, stack: Stack, channel: int, zoom: int) -> np.ndarray:
    kernel = psf.kernel(_sampling(stack, channel, zoom))
    lit = np.argwhere(kernel > _FAINTEST * kernel.max()) - np.array(kernel.shape) // 2
    reach = abs(lit).max() if isinstance(psf, Gaussian) else min(abs(lit).max(), _REACH * zoom)
    kernel = kernel[tuple(slice(max(n // 2 - reach, 0), n // 2 + reach + 1) for n in kernel.shape)]
    left, values, right = np.linalg.svd(kernel.astype(float), full_matrices=False)
    rank = min(int(np.sum(values > 0.003 * values[0])), _RANK)
    kernel = (left[:, :rank] * values[:rank]) @ right[:rank]
    return kernel / kernel.sum()
