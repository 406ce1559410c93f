"""Screening: which pixels do not measure the specimen.

`learn` reads a sample of a stack and gives a `Screen`, which then flags any part of it. `find` does
both for an array in memory.
"""

from napari_invprob.screening.flags import (
    SATURATED,
    UNMEASURED,
    Defect,
    masked,
    report,
)
from napari_invprob.screening.screen import Screen, find, learn
from napari_invprob.screening.sharpness import peak_width
from napari_invprob.screening.sinograms import find_in_sinogram

__all__ = [
    "SATURATED",
    "UNMEASURED",
    "Defect",
    "Screen",
    "find",
    "find_in_sinogram",
    "learn",
    "masked",
    "peak_width",
    "report",
]
