"""Reconstruction from few measurements: undersampled MRI and single-pixel cameras."""

from napari_invprob.jobs.compressive.job import CompressiveSensing

__all__ = ["CompressiveSensing"]
