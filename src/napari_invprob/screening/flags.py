"""The kinds of defect, as bits of one byte for each pixel, and what is done with them."""

from dataclasses import replace
from enum import IntFlag

import numpy as np
from scipy import ndimage

from napari_invprob import errors
from napari_invprob.errors import Finding


class Defect(IntFlag):
    """Why a pixel does not measure the specimen. A pixel has at most one defect."""

    PADDING = 1
    """A constant that deskewing, registration or stitching left where nothing was recorded."""
    BLANK = 2
    """A whole plane, frame or view without a signal."""
    HOT = 4
    """A pixel or a line of the camera that is always too bright, or stuck."""
    DEAD = 8
    """A pixel or a line that is far too dark."""
    SPIKE = 16
    """Brighter than its neighbours allow in this one plane: a cosmic ray or a hot pixel."""
    SATURATED = 32
    """At the top of the camera's range. The true value is at least as high."""
    MISSING = 64
    """NaN or infinite in the data."""
    SEAM = 128
    """Beside padding, and mixed with it by interpolation; in a scale bar; or in a stray plane."""


SATURATED = np.uint8(Defect.SATURATED)
UNMEASURED = ~SATURATED
"""The bits of the pixels whose values say nothing."""

_OFF = "If they are real, pass --no-screen."
_HANDFUL = 10  # Saturated pixels that are only worth a note.
_FINDINGS = {
    Defect.PADDING | Defect.SEAM: Finding(
        "padding",
        "{count} pixel(s) are padding or a scale bar, and count as unmeasured.",
        _OFF,
        "note",
    ),
    Defect.BLANK: Finding(
        "blank",
        "{count} pixel(s) lie in blank planes, frames or views, and count as unmeasured.",
        "Check whether the acquisition was interrupted.",
    ),
    Defect.HOT: Finding(
        "hot-pixels",
        "{count} value(s) come from hot or stuck pixels of the camera, and count as unmeasured.",
        _OFF,
        "note",
    ),
    Defect.DEAD: Finding(
        "dead-pixels",
        "{count} value(s) come from dead pixels of the camera, and count as unmeasured.",
        _OFF,
        "note",
    ),
    Defect.SPIKE: Finding(
        "spikes",
        "{count} pixel(s) are sharper than the optics allow, as hot pixels and cosmic rays are,"
        " and count as unmeasured.",
        _OFF,
        "note",
    ),
    Defect.SATURATED: Finding(
        "saturation",
        "{count} pixel(s) are saturated. They count as at least that bright, so intensities there"
        " are estimates.",
        "Record with less light or a shorter exposure.",
    ),
}


def masked(data: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """A copy of the data with NaN where they are unmeasured. Saturated pixels keep their values."""
    result = data.astype(np.float32, order="C")
    result.ravel()[np.flatnonzero(flags & UNMEASURED != 0)] = np.nan
    return result


def report(flags: np.ndarray) -> None:
    """Report each kind of defect among these flags, with its count. `MISSING` is left to the job,
    which knows what NaN means in its data."""
    present = int(np.bitwise_or.reduce(flags, axis=None))
    for bits, finding in _FINDINGS.items():
        if present & bits.value:
            count = int(np.count_nonzero(flags & np.uint8(bits)))
            few = bits == Defect.SATURATED and _solid(flags == SATURATED) <= _HANDFUL
            errors.report(
                replace(finding, count=count, severity="note" if few else finding.severity)
            )


def _solid(saturated: np.ndarray) -> int:
    """How many lie within a plateau. The others have a neighbour that tells their light."""
    return int(np.count_nonzero(ndimage.minimum_filter(saturated, 3, axes=(-2, -1))))
