"""Measurements on images: noise, residuals and scores."""
