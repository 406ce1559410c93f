"""The exact field behind a transparent cylinder, which owes nothing to Born or Rytov."""

import numpy as np
from scipy.special import h1vp, hankel1, jv, jvp


def fields(
    angles: np.ndarray,
    bins: int,
    *,
    wave_number: float,
    radius: float,
    index: float,
    distance: float,
    offset: float = 0.0,
) -> np.ndarray:
    """The total over the incident field, (angle, bin), by Mie's series for a scalar wave.

    Lengths are in pixels, and `index` is relative to the medium's. At the angle 0 the cylinder lies
    `offset` to the right of the axis. The field is taken `distance` beyond the axis, outside it.
    """
    outer, inner = wave_number * radius, wave_number * radius * index
    m = np.arange(int(inner + 4 * inner ** (1 / 3)) + 3)[:, None, None]
    amplitudes = (index * jv(m, outer) * jvp(m, inner) - jvp(m, outer) * jv(m, inner)) / (
        h1vp(m, outer) * jv(m, inner) - index * hankel1(m, outer) * jvp(m, inner)
    )
    turn = np.deg2rad(angles)[:, None]
    x = np.arange(bins) - (bins - 1) / 2 - offset * np.cos(turn)
    z = distance + offset * np.sin(turn)
    waves = hankel1(m, wave_number * np.hypot(x, z)) * np.cos(m * np.arctan2(x, z))
    scattered = np.sum((2 - (m == 0)) * 1j**m * amplitudes * waves, axis=0)
    return 1 + scattered * np.exp(-1j * wave_number * z)
