"""The picture in which users see that the stripes were found."""

from collections.abc import Sequence

import numpy as np

from napari_invprob.jobs.sim.estimation import richest
from napari_invprob.jobs.sim.overlap import Overlap
from napari_invprob.jobs.sim.stripes import Stripes

_SIDE = 128


def spectrum(frames: np.ndarray, kernel: np.ndarray, stripes: Sequence[Stripes]) -> np.ndarray:
    """How strongly the frames (direction, phase, Y, X) show stripes of each frequency, from 0 to 1.

    Zero frequency is in the middle. Each order of the `stripes` has a ring around it, which holds
    a bright spot if they are right.
    """
    frames, _ = richest(frames, _SIDE)
    overlap, wides = Overlap(frames.shape[2:], kernel), frames.mean(axis=1)
    peaks = [overlap.peaks(own - wide, wide) for own, wide in zip(frames, wides, strict=True)]
    picture = np.max(peaks, axis=0)
    picture = np.sqrt(picture / max(picture.max(), 10)).astype(np.float32)
    y, x = (np.arange(-n, n) for n in overlap.shape)
    for own in stripes:
        for order in (sign * m for m in range(1, len(own.contrasts) + 1) for sign in (1, -1)):
            row, column = order * np.multiply(own.wave, overlap.shape)
            ring = 1 - abs(np.hypot.outer(y - row, x - column) - 6)
            np.maximum(picture, ring, out=picture, casting="same_kind")
    return picture
