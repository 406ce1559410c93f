"""The resolution of a table of molecules, by Fourier ring correlation.

Nieuwenhuizen et al., "Measuring image resolution in optical nanoscopy".
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import signal

from napari_invprob.errors import InputError
from napari_invprob.localizations.rendering import canvas, draw
from napari_invprob.metrics.shells import THRESHOLD
from napari_invprob.points import FRAME, Points

_BLOCKS = 20  # Of consecutive frames. A molecule that stays on for several lies in one block.
_FINEST, _LARGEST = 2.5, 2048  # nm, and pixels
_RINGS = 200


@dataclass(frozen=True)
class RingCorrelation:
    frequencies: np.ndarray
    """In cycles a nanometre."""
    correlation: np.ndarray
    resolution_nm: float
    """The period at which it first falls below the threshold; NaN if it never does."""

    def __str__(self) -> str:
        if math.isnan(self.resolution_nm):
            return "No resolution: the correlation does not cross 1/7. Merge repeated molecules."
        return f"Resolution: {self.resolution_nm:.1f} nm"


def ring_correlation(points: Points) -> RingCorrelation:
    """Between two pictures, made from alternate blocks of frames."""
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
        window = signal.windows.tukey(len(image), 0.25).astype(np.float32)
        spectra.append(scipy.fft.rfft2(image * window * window[:, None]))
    n = len(image)
    rings = min(_RINGS, n // 2)
    ring = (
        (2 * rings * np.hypot(np.fft.fftfreq(n)[:, None], np.fft.rfftfreq(n))).astype(int).ravel()
    )
    a, b = spectra
    cross, first, second = (
        np.bincount(ring, part.ravel())[:rings]
        for part in ((a * b.conj()).real, abs(a) ** 2, abs(b) ** 2)
    )
    correlation = cross / np.sqrt(np.maximum(first * second, 1e-30))
    frequencies = (np.arange(rings) + 0.5) / (2 * rings * pixel)
    smooth = signal.savgol_filter(correlation, 9, 2, mode="nearest")
    k = int(np.argmax(smooth < THRESHOLD))
    crossing = np.interp(THRESHOLD, smooth[[k, k - 1]], frequencies[[k, k - 1]]) if k else math.nan
    return RingCorrelation(frequencies, correlation, float(1 / crossing))
