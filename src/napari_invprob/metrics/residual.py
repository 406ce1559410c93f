"""What the residual says of the model. If the model is right, it is white noise of variance one.

Where it departs from that tells the cause: a wrong PSF shows only where there is light, and
correlated noise shows in the dark too.
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_invprob.errors import Finding

_FEWEST_PIXELS = 2000
_MOST_PIXELS = 400_000
_CORRELATED = 0.25


@dataclass(frozen=True)
class ResidualStatistics:
    rms: float
    """A little under 1 when all is well, as the estimate fits some of the noise."""
    correlation: float
    """Between neighbouring pixels. Structure left unexplained makes it positive."""
    imbalance: float
    """The variance in the brightest tenth of the image over that in the darker half."""
    pixels: int
    dark_correlation: float = 0.0
    """The correlation in the darker half."""

    def verdict(self, white: bool = True) -> Finding | None:
        """What seems wrong, for a result whose λ was chosen from the data. Unless `white`, the
        noise is known to be correlated, and was allowed for."""
        if self.pixels < _FEWEST_PIXELS:
            return None
        even = 1 / 2.5 < self.imbalance < 2.5
        if self.correlation > _CORRELATED:
            seen = f"Neighbours in the residual correlate by {self.correlation:.2f}"
            if not (even and self.dark_correlation > 0.6 * self.correlation):
                return Finding(
                    "misfit",
                    "The PSF does not fit: the result leaves a pattern unexplained where the image"
                    f" is bright. {seen}.",
                    "Check the optics and the pixel size, or measure the PSF from beads.",
                )
            if white:
                return Finding(
                    "correlated-residual",
                    f"{seen}, in dark areas too: the noise is correlated, as after interpolation"
                    " or denoising, and may have been taken for detail.",
                    "Use the raw data, or raise --strength.",
                    settings=("strength",),
                )
        if not even:
            return Finding(
                "noise-model",
                f"The residual's variance is {self.imbalance:.2g} times as large in bright areas as"
                " in dark ones: the noise model may be wrong.",
                "Compare it with another --noise.",
                settings=("noise",),
            )
        if white and self.rms > 1.5:
            return Finding(
                "large-residual",
                f"The residual is {self.rms:.2g} times the noise level: the noise may be set too"
                " low, or the PSF or the constraint be wrong.",
                "Check those settings.",
            )
        return None


def statistics(residual: np.ndarray, brightness: np.ndarray) -> ResidualStatistics:
    """Of a residual in units of the noise, with Y and X last and NaN where unmeasured."""
    known = np.isfinite(residual)
    pixels = int(known.sum())
    r = np.where(known, residual, 0)
    squares, lagged = r * r, np.zeros_like(r)
    energy = float(np.sum(squares, dtype=float))
    if not energy:
        return ResidualStatistics(0.0, 0.0, 1.0, pixels)
    lagged[..., 1:] = r[..., 1:] * r[..., :-1]
    lagged[..., 1:, :] += r[..., 1:, :] * r[..., :-1, :]
    some = np.flatnonzero(known)[:: 2 * (pixels // _MOST_PIXELS) + 1]
    power, level, pairs = (values.ravel()[some] for values in (squares, brightness, lagged))
    middle, high = np.quantile(level, [0.5, 0.9])
    dark, bright = float(power[level <= middle].mean()), float(power[level >= high].mean())
    return ResidualStatistics(
        math.sqrt(energy / pixels),
        float(np.sum(lagged, dtype=float)) / energy / 2,
        bright / dark if dark else math.inf,
        pixels,
        float(pairs[level <= middle].mean()) / dark / 2 if dark else 0.0,
    )
