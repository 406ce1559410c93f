"""Deconvolution."""

from napari_invprob.jobs.deconvolution.job import Deconvolution
from napari_invprob.jobs.deconvolution.measured import Measured
from napari_invprob.psf import PSF

PSF.register(Measured)

__all__ = ["Deconvolution", "Measured"]
