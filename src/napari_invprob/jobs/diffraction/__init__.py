"""Optical diffraction tomography."""

from napari_invprob.jobs.diffraction.job import ODT

__all__ = ["ODT"]
