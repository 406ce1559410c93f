from .api import (
    compare,
    compressive,
    deconvolve,
    find_sources,
    localize,
    measure_psf,
    parametric_maps,
    run,
    sim,
    tomography,
)
from .denoisers import denoiser
from .errors import InputError, InvprobWarning
from .extensions import register
from .io import read, read_points, write
from .jobs.assembled import AssembledJob, Part
from .jobs.components.regularizers import Regularizer
from .jobs.localization.processing import Processing
from .jobs.recipe import Recipe
from .points import Points, Sources
from .psf import Airy, Confocal, Gaussian, TwoPhoton, Widefield
from .settings import setting
from .stack import Stack

__version__: str
__all__ = [
    "Airy",
    "AssembledJob",
    "Confocal",
    "Gaussian",
    "InputError",
    "InvprobWarning",
    "Part",
    "Points",
    "Processing",
    "Recipe",
    "Regularizer",
    "Sources",
    "Stack",
    "TwoPhoton",
    "Widefield",
    "compare",
    "compressive",
    "deconvolve",
    "denoiser",
    "find_sources",
    "localize",
    "measure_psf",
    "parametric_maps",
    "read",
    "read_points",
    "register",
    "run",
    "setting",
    "sim",
    "tomography",
    "write",
]
