"""The resolution of a table of molecules, by Fourier ring correlation.

Nieuwenhuizen et al., "Measuring image resolution in optical nanoscopy".
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.estimation.spectra import radii, spectrum
from napari_invprob.localizations.rendering import canvas, draw
from napari_invprob.metrics import frc
from napari_invprob.points import FRAME, Points

_BLOCKS = 20  # Of consecutive frames. A molecule that stays on for several lies in one block.
_FINEST, _LARGEST = 2.5, 2048  # nm, and pixels
_RINGS = 200


@dataclass(frozen=True)
class RingCorrelation:
    frequencies: np.ndarray
    """The frequency of each ring, in cycles a nanometre."""
    correlation: np.ndarray
    resolution_nm: float
    """The period at which it first falls below the threshold; NaN if it never does."""

    def __str__(self) -> str:
        if math.isnan(self.resolution_nm):
            return "No resolution: the correlation does not cross 1/7. Merge repeated molecules."
        return f"Resolution: {self.resolution_nm:.1f} nm"


def ring_correlation(points: Points) -> RingCorrelation:
    """The correlation between two pictures, made from alternate blocks of frames."""
    if len(points) < 100:
        raise InputError(f"The resolution needs 100 molecules or more, not {len(points)}.")
    frames = points[FRAME] - points[FRAME].min()
    block = frames // math.ceil((frames.max() + 1) / _BLOCKS)
    odd = block % 2 == 1
    if not 0.25 < odd.mean() < 0.75:
        odd = np.random.default_rng(0).random(len(points)) < 0.5
    corner, size = points.extent
    # A field too large for fine pixels is folded onto itself. Its parts do not correlate.
    pixel = max(_FINEST, min(size.max() / _LARGEST, 2 * _FINEST))
    side = min(size.max(), _LARGEST * pixel)
    y, x = ((points.positions - corner) % side).T
    folded = Points({"y [nm]": y, "x [nm]": x})
    spectra = []
    for half in (odd, ~odd):
        image = canvas(np.full(2, side), pixel)
        draw(image, folded.select(half), np.zeros(2), pixel, smooth=False)
        spectra.append(spectrum(image, 0.25))
    radius, rings = radii(image.shape, (pixel, pixel)), min(_RINGS, len(image) // 2)
    at, curve = frc.correlation(spectra[0], spectra[1], radius, 0.5 / pixel, rings)
    return RingCorrelation(at, curve, frc.period(at, curve, 1.0))
