"""Tomography: CT with a parallel or a fan beam, PET and dynamic PET."""

from napari_invprob.jobs.components.regularizers import Regularizer
from napari_invprob.jobs.tomography.job import Tomography
from napari_invprob.jobs.tomography.priors import JointVariation, WaveletFrame

Regularizer.register(JointVariation, WaveletFrame)

__all__ = ["Tomography"]
