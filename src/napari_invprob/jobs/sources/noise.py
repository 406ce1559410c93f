"""How much noise there is from one pixel to the next, and at the scale of a spot."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from napari_invprob.estimation.filters import LocalMean
from napari_invprob.estimation.noise import QUIETEST, NoiseCurve, NoiseLevel

_ENOUGH = 140_000  # Pixels to measure the noise in.


def white_noise(
    tiles: Sequence[np.ndarray], uniform: bool, fits: Sequence[np.ndarray] = ()
) -> NoiseLevel:
    """The noise from one pixel to the next. `fits` are the tiles without it, if known."""
    tiles, fits = _some(tiles), _some(fits)
    values = np.concatenate([tile[np.isfinite(tile)] for tile in tiles])
    values = values if values.size else np.zeros(1)
    curve = NoiseCurve(tiles, fits)
    found = curve.gaussian() if uniform else curve.best()
    dark = float(np.quantile(values, 0.02))
    floor = QUIETEST * (float(values.std()) or abs(dark) or 1.0)
    # Anchored at the darkest level, so that the variance never comes near zero.
    return NoiseLevel(
        max(float(found.variance(dark)) ** 0.5, floor, found.gain / 2), found.gain, dark
    )


def _some(tiles: Sequence[np.ndarray], height: int = 32) -> list[np.ndarray]:
    """The planes of the tiles; or, if those are more than enough, strips spread over them."""
    planes = [plane for tile in tiles for plane in tile]
    if (surplus := sum(plane.size for plane in planes) / _ENOUGH) <= 1:
        return planes
    strips = [p[y : y + height] for p in planes for y in range(0, max(len(p) - 8, 1), height)]
    order = np.random.default_rng(0).permutation(len(strips))
    return [strips[k] for k in np.sort(order[: int(len(strips) / surplus) + 1])]


def noise_excess(tiles: Sequence[np.ndarray], noise: NoiseLevel, width: float) -> float:
    """How many times more variance there is at the scale of a spot than white noise would have.

    Resampled images and rough backgrounds have more, even in their quietest parts. So has a crowd
    of sources, but that is skewed upwards, as noise is not.
    """
    white = np.random.default_rng(0).standard_normal((1, 256, 256), np.float32)
    planes = [tile[len(tile) // 2][None] for tile in tiles]
    for scale in dict.fromkeys((max(width, 1.0), 1.0)):
        responses = _responses(planes, noise, scale)
        for share in (0.3, 0.06):
            quiet = _quietest(*responses, share)
            if quiet.size > 100 * scale**2 and quiet.any() and stats.skew(quiet) < 0.2:
                usual = _quietest(*_responses([white], NoiseLevel(1.0), scale), share).var()
                return float(excess) if (excess := quiet.var() / usual) > 1.5 else 1.0
    return 1.0


def correlation(tiles: Sequence[np.ndarray], noise: NoiseLevel) -> float:
    """The `noise_excess` if it is the same in most of the image, as that of resampling is; or 1."""
    energy = _responses([tile[len(tile) // 2][None] for tile in tiles], noise, 1.0)[1]
    low, middle = np.quantile(energy, [0.1, 0.6]) if energy.size else (0, 0)
    return noise_excess(tiles, noise, 1.5) if middle < 2 * low else 1.0


def _responses(
    planes: Sequence[np.ndarray], noise: NoiseLevel, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The band-pass response over the white noise at each usable pixel, and its local energy."""
    responses, energies = [], []
    for plane in planes:
        measured, image = np.isfinite(plane).astype(np.float32), np.nan_to_num(plane)
        smooth = LocalMean(measured, scale)(image)
        response = (smooth - LocalMean(measured, 2 * scale)(image)) / noise.variance(smooth) ** 0.5
        usable = (abs(response) > 1e-3) & (measured > 0)  # Not masked, and not padding.
        responses.append(response[usable])
        energies.append(LocalMean(usable.astype(np.float32), 3 * scale)(response**2)[usable])
    return np.concatenate(responses), np.concatenate(energies)


def _quietest(response: np.ndarray, energy: np.ndarray, share: float) -> np.ndarray:
    """The response in the `share` of places where its energy is least."""
    return response[energy <= np.quantile(energy, share)].astype(float) if energy.size else energy
