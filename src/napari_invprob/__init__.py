"""Imaging inverse problems, with settings chosen from the data.

The public API is `__all__` here and in `operators`, `costs` and `solvers`. The rest is internal.
"""

from importlib.metadata import version

from napari_invprob.api import (
    compare,
    compressive,
    deconvolve,
    find_sources,
    localize,
    measure_psf,
    run,
    sim,
    tomography,
)
from napari_invprob.errors import InputError, InvprobWarning
from napari_invprob.extensions import load_installed, register
from napari_invprob.io import read, read_points, write
from napari_invprob.jobs.assembled import AssembledJob, Part
from napari_invprob.jobs.components.regularizers import Regularizer
from napari_invprob.jobs.localization.processing import Processing
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.points import Points, Sources
from napari_invprob.psf import Airy, Confocal, Gaussian, TwoPhoton, Widefield
from napari_invprob.settings import setting
from napari_invprob.stack import Stack

__version__ = version("napari-invprob")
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
    "find_sources",
    "localize",
    "measure_psf",
    "read",
    "read_points",
    "register",
    "run",
    "setting",
    "sim",
    "tomography",
    "write",
]

load_installed()
