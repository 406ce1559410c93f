"""Point-spread functions. Each is normalised to sum 1 and centred at index `n // 2`."""

from napari_invprob.psf.airy import Airy
from napari_invprob.psf.base import PSF
from napari_invprob.psf.gaussian import FromData, Gaussian
from napari_invprob.psf.gibson_lanni import Confocal, TwoPhoton, Widefield
from napari_invprob.psf.measured import Measured
from napari_invprob.psf.optics import FromFile

PSF.register(Widefield, Confocal, TwoPhoton, Airy, Gaussian, Measured, FromFile, FromData)

__all__ = ["PSF", "Airy", "Confocal", "Gaussian", "Measured", "TwoPhoton", "Widefield"]
