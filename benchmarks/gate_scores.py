"""What the gate measures of a result, and how far each figure may move.

A score's name ends in its kind, as in "arteries dB". Nothing here is the product's own estimate.
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_invprob.metrics.matching import match, pairs


@dataclass(frozen=True)
class Kind:
    better: int
    """1 if more is better, and −1 if less is. With 0, any change counts as a loss."""
    absolute: float = 0.0
    relative: float = 0.0

    def change(self, recorded, now):
        """−1 for a loss beyond the noise of the score, 1 for such a gain, and otherwise 0."""
        if abs(now - recorded) <= max(self.absolute, self.relative * abs(recorded)):
            return 0
        return 1 if self.better * (now - recorded) > 0 else -1


KINDS = {
    "dB": Kind(1, absolute=0.2),
    "F1": Kind(1, absolute=0.01),
    "correlation": Kind(1, absolute=0.01),
    "Jaccard": Kind(1, absolute=1.0),
    "RMSE": Kind(-1, relative=0.03),
    "light": Kind(0, relative=0.01),
    "step": Kind(0, absolute=1e-4, relative=0.03),
    # Rounding alone moves the count of a dense movie by 0.4%, and that of any table by a row.
    "rows": Kind(0, absolute=1, relative=0.03),
    "false": Kind(-1, absolute=2, relative=0.1),
}
EXACT_DB = 60
"""Above this an image is exact, and what is left is rounding."""


def kind_of(name):
    return KINDS[name.split()[-1]]


def decibels(image, truth):
    """20 log₁₀(‖truth‖ / ‖image − truth‖)."""
    error = np.linalg.norm(np.ravel(image - truth)) / np.linalg.norm(np.ravel(truth))
    return -20 * math.log10(max(error, 10 ** (-EXACT_DB / 20)))


def correlation(image, reference):
    return float(np.corrcoef(np.ravel(image), np.ravel(reference))[0, 1])


def agreement(image, reference, margin=0):
    """−10 log₁₀(1 − r²): the SNR against the reference's contrast, at the best gain and offset."""
    inside = np.s_[..., margin : -margin or None, margin : -margin or None]
    return -10 * math.log10(1 - correlation(image[inside], reference[inside]) ** 2)


def light(image, data):
    """The mean of the result over that of the data."""
    return float(np.nanmean(image, dtype=float) / np.nanmean(data, dtype=float))


def f1(found, truth, tolerance):
    """Of two lists of positions, matched one to one."""
    return 2 * len(pairs(found, truth, tolerance)[0]) / (len(found) + len(truth))


def molecules(found, truth):
    close, far = match(found, truth, 50.0), match(found, truth, 100.0)
    scores = {"50 nm Jaccard": close.jaccard, "100 nm Jaccard": far.jaccard, "RMSE": far.rmse_nm}
    return scores | ({"z RMSE": far.rmse_z_nm} if hasattr(far, "rmse_z_nm") else {})
