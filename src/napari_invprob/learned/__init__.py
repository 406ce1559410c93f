"""Deconvolution by a trained network. `training/` makes its weights."""
