"""A brain-like slice that takes up FDG, as in section IV of Pustelnik et al."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage, signal

DURATIONS = (50.0,) * 4 + (100.0, 100.0, 150.0, 200.0) + (300.0,) * 8
"""Of the frames, in seconds."""

# K₁, k₂, k₃ and k₄ of the two-tissue model, per minute, and the share of blood.
_KINETICS = {
    "cortex": (0.102, 0.130, 0.062, 0.007, 0.04),
    "white matter": (0.054, 0.109, 0.045, 0.006, 0.02),
    "nuclei": (0.120, 0.150, 0.085, 0.007, 0.04),
    "scalp": (0.030, 0.150, 0.020, 0.005, 0.03),
    "arteries": (0.0, 1.0, 0.0, 0.0, 1.0),
}
_ARRIVAL_S = 49.3  # So late in the first frame that it holds a handful of counts.
_STEP_S = 0.1


def tissues(size: int, seed: int = 0) -> dict[str, np.ndarray]:
    """A mask for each kind of tissue. Every size shows the same anatomy."""
    y, x = np.meshgrid(*[(np.arange(size) + 0.5) * 2 / size - 1] * 2, indexing="ij")
    coarse = np.random.default_rng(seed).standard_normal((128, 128))
    coarse = ndimage.gaussian_filter(coarse, 2.2) - ndimage.gaussian_filter(coarse, 3.5)
    folds = ndimage.map_coordinates(coarse / coarse.std(), [64 * y + 63.5, 64 * x + 63.5])

    def pair(down: float, side: float, height: float, width: float) -> np.ndarray:
        return np.hypot((y - down) / height, (abs(x) - side) / width) < 1

    head = np.hypot(y / 0.86, x / 0.70)
    depth = np.minimum(0.86 - head, 2.2 * abs(x) + 0.6 * np.maximum(0.42 - abs(y), 0))
    arteries = pair(-0.36, 0.17, 0.028, 0.028)
    nuclei = pair(-0.08, 0.23, 0.13, 0.055) | pair(0.16, 0.085, 0.085, 0.06)
    brain = (head < 0.86) & ~pair(-0.1, 0.06, 0.15, 0.04) & ~arteries
    cortex = brain & ~nuclei & (depth < np.maximum(0.12 + 0.09 * folds, 0.05))
    return {
        "cortex": cortex,
        "white matter": brain & ~cortex & ~nuclei,
        "nuclei": nuclei,
        "scalp": (head > 0.93) & (head < 1),
        "arteries": arteries,
    }


def plasma(seconds: float = sum(DURATIONS)) -> tuple[np.ndarray, np.ndarray]:
    """Times in seconds, and Feng's input function at those."""
    times = np.arange(round(seconds / _STEP_S)) * _STEP_S
    u = np.maximum(times - _ARRIVAL_S, 0) / 60
    blood = (851.1 * u - 42.7) * np.exp(-4.134 * u) + 21.9 * np.exp(-0.119 * u)
    return times, blood + 20.8 * np.exp(-0.0104 * u)


def curves(durations: tuple[float, ...] = DURATIONS) -> dict[str, np.ndarray]:
    """The mean activity of each tissue in each frame."""
    ends = np.round(np.cumsum([0, *durations]) / _STEP_S).astype(int)
    times, blood = plasma(sum(durations))
    t, found = times / 60, {}
    for name, (k1, k2, k3, k4, share) in _KINETICS.items():
        fast, slow = sorted(np.roots([1, -(k2 + k3 + k4), k2 * k4]), reverse=True)
        response = (k3 + k4 - slow) * np.exp(-slow * t) + (fast - k3 - k4) * np.exp(-fast * t)
        tissue = k1 / (fast - slow) * signal.fftconvolve(blood, response)[: t.size] * _STEP_S / 60
        activity = np.maximum((1 - share) * tissue + share * blood, 0)
        found[name] = np.add.reduceat(activity, ends[:-1]) / np.diff(ends)
    return found


def activity(
    shares: Mapping[str, np.ndarray], durations: tuple[float, ...] = DURATIONS
) -> np.ndarray:
    """TYX, from each tissue's share of each pixel."""
    over_time = curves(durations)
    parts = (np.multiply.outer(over_time[name], share) for name, share in shares.items())
    return np.asarray(sum(parts), np.float32)
