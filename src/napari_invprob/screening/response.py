"""How each pixel of a camera responds, as its flats, darks or maps tell.

A pixel records y = dark + scale · s for the signal s that an even field and an average pixel would
give. Solving for s, with each value weighed by its own variance, is the same as having the dark and
the scale in the forward model.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from napari_invprob.estimation.noise import NoiseLevel

type Window = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Response:
    """Each array has the shape of a plane."""

    dark: np.ndarray = field(repr=False)
    """The signal without light."""
    scale: np.ndarray = field(repr=False)
    """The signal for the same specimen, over the average one. It is NaN where a pixel is no use."""
    gain: np.ndarray = field(repr=False)
    """The part of `scale` that is the amplifier's. The rest is light that arrives or is lost."""
    extra: np.ndarray = field(repr=False)
    """The variance in the dark beyond that of the usual pixel."""

    @cached_property
    def offset(self) -> np.float32:
        """The dark level that all pixels have once they are evened."""
        return np.float32(np.nanmedian(self.dark))

    def evened(self, data: np.ndarray, window: Window) -> np.ndarray:
        """Planes as an even field and equal pixels would have given them."""
        return (data - self.dark[window]) / self.scale[window] + self.offset

    def precision(self, level: np.ndarray, window: Window, noise: NoiseLevel) -> np.ndarray:
        """The variance that `noise` gives evened values of this `level`, over their own.

        Their own is (dark variance + extra) / scale² + photon variance · gain / scale.
        """
        scale, dark = self.scale[window], noise.variance(float(self.offset))
        photons = np.maximum(noise.variance(level) - dark, 0.1 * noise.gain**2)
        own = (dark + self.extra[window]) / scale**2 + photons * self.gain[window] / scale
        ratio = np.divide(dark + photons, own, out=np.ones_like(own), where=own > 0)
        return ratio.astype(np.float32)
