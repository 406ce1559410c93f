"""What the residual says of the model. If the model is right, it is white noise of variance one."""

import math
from dataclasses import dataclass

import numpy as np

_FEWEST_PIXELS = 2000


@dataclass(frozen=True)
class ResidualStatistics:
    rms: float
    """A little under 1 when all is well, as the estimate fits some of the noise."""
    correlation: float
    """Between neighbouring pixels. Structure left unexplained makes it positive."""
    imbalance: float
    """The variance in the brightest tenth of the image over that in the darker half."""
    pixels: int

    def complaint(self) -> str | None:
        """What seems wrong, for a result whose λ was chosen from the data."""
        if self.pixels < _FEWEST_PIXELS:
            return None
        if self.correlation > 0.25:
            return (
                f"The residual has structure (neighbours correlate by {self.correlation:.2f}): the"
                " PSF may be too wide, or the noise correlated. Check the optics and pixel size."
            )
        if not 1 / 2.5 < self.imbalance < 2.5:
            return (
                f"The residual's variance is {self.imbalance:.2g} times as large in bright areas as"
                " in dark ones: the noise model may be wrong. Compare it with another."
            )
        if self.rms > 1.5:
            return (
                f"The residual is {self.rms:.2g} times the noise level: the noise may be set too"
                " low, or the PSF or the constraint be wrong."
            )
        return None


def statistics(residual: np.ndarray, brightness: np.ndarray) -> ResidualStatistics:
    """Of a residual in units of the noise, with Y and X last and NaN where unmeasured."""
    known = np.isfinite(residual)
    pixels = int(known.sum())
    r = np.where(known, residual, 0)
    energy = float(np.sum(r * r, dtype=float))
    if not energy:
        return ResidualStatistics(0.0, 0.0, 1.0, pixels)
    lagged = np.sum(r[..., 1:] * r[..., :-1]) + np.sum(r[..., 1:, :] * r[..., :-1, :])
    stride = 2 * (pixels // 400_000) + 1
    power, level = r[known][::stride] ** 2, brightness[known][::stride]
    middle, high = np.quantile(level, [0.5, 0.9])
    dark, bright = power[level <= middle].mean(), power[level >= high].mean()
    imbalance = float(bright / dark) if dark else math.inf
    return ResidualStatistics(
        math.sqrt(energy / pixels), float(lagged) / energy / 2, imbalance, pixels
    )
