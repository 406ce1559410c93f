"""Estimates of scale that outliers do not sway."""

import math

import numpy as np
from scipy import special

MEDIAN_OF_ABS = float(special.ndtri(0.75))
"""The median of |z| for a standard normal z, which is 0.6745."""


def deviation(residuals: np.ndarray) -> float:
    """The standard deviation of normal residuals about zero, from their median absolute value.

    σ = median |r| / Φ⁻¹(3/4), after Hampel, "The influence curve and its role in robust
    estimation". Values that are not finite are left out, and with none left it is 0.

    >>> round(deviation(np.r_[np.random.default_rng(0).normal(0, 2, 9999), 1e9]), 1)
    2.0
    """
    sizes = np.abs(residuals[np.isfinite(residuals)])
    return float(np.median(sizes)) / MEDIAN_OF_ABS if sizes.size else 0.0


def white_deviation(values: np.ndarray, axis: int = -1) -> float:
    """The standard deviation of white noise on a signal that is smooth along `axis`.

    It is the `deviation` of the second differences, whose variance is 6σ². Of a large array,
    half a million differences are used, which gives σ to 0.2%.
    """
    bends = np.diff(values, 2, axis=axis).ravel()
    return deviation(bends[:: bends.size // 500_000 + 1]) / math.sqrt(6)
