"""The Gaussian PSF."""

import math
from functools import reduce

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.psf.base import PSF, Sampling
from napari_invprob.settings import Lengths, setting

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class Gaussian(PSF):
    """A Gaussian of a given width, for when the optics are unknown.

    >>> invprob.Gaussian(fwhm=250, fwhm_z="0.7um").fwhm_z
    (700.0,)
    """

    name = "gaussian"
    label = "Gaussian"

    fwhm: Lengths = setting(
        (),
        "Width (FWHM)",
        "Lateral full width at half maximum; one value, or one a channel.",
        unit="nm",
    )
    fwhm_z: Lengths = setting(
        (),
        "Length (FWHM)",
        "Full width at half maximum along Z. Without it, a volume is deconvolved plane by plane.",
        unit="nm",
        blank="plane by plane",
        axis="Z",
    )

    def _widths(self, sampling: Sampling) -> dict[str, float]:
        widths = dict.fromkeys("YX", sampling.for_channel(self.fwhm, "FWHM", "--fwhm"))
        if self.fwhm_z and "Z" in sampling.sizes:
            widths = {"Z": sampling.for_channel(self.fwhm_z, "axial FWHM", "--fwhm-z"), **widths}
        return widths

    def nyquist(self, sampling: Sampling) -> dict[str, float]:
        """A Gaussian has no cutoff. These are the steps for an objective of the same widths."""
        return {axis: fwhm / 2 for axis, fwhm in self._widths(sampling).items()}

    def _sample(self, sampling: Sampling) -> np.ndarray:
        profiles = []
        for axis, fwhm in self._widths(sampling).items():
            sigma = fwhm / FWHM_PER_SIGMA
            at = sampling.positions(axis, 4.5 * sigma, finest=1.5 * sigma)
            exponent = 0.5 * (at / sigma) ** 2
            profiles.append(np.exp(exponent.min() - exponent).mean(axis=1))
        return reduce(np.multiply.outer, profiles)


class FromData(PSF):
    """A cautious Gaussian from the image's own spectrum, for when nothing is known of the optics.
    It needs no pixel size, and takes a stack plane by plane."""

    name = "from-data"
    label = "From the image"

    fwhm_pixels: float | None = setting(
        None,
        "Width (FWHM)",
        "Full width at half maximum, in pixels.",
        unit="px",
        blank="measured",
        advanced=True,
        gt=0,
        le=100,
    )

    def _sample(self, sampling: Sampling) -> np.ndarray:
        if not self.fwhm_pixels:
            raise InputError(
                "Only deconvolution takes this PSF from the image. Choose another (--psf), or give"
                " its width (--fwhm-pixels)."
            )
        in_pixels = Sampling(sampling.sizes, dict.fromkeys("YX", 0.001 / sampling.zoom))
        return Gaussian(fwhm=self.fwhm_pixels)._sample(in_pixels)
