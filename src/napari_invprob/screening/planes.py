"""Planes of a stack that got more or less light than the others, or lie at another height.

The mean of a patch p in plane k is T = offset + gain(k) · S(k, p), where the specimen's S is smooth
along Z, as the PSF has blurred it. So the third differences along Z of log(T − offset) have a part
that all patches share, which is the lamp's, and a part in which they differ, which is the
specimen's and does not depend on the gains. A plane that is out of place breaks the second.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, ndimage, signal

from napari_invprob.errors import note, warn
from napari_invprob.screening.flags import Defect

FEWEST = 8
"""The planes, and the patches in each, that it takes to tell a defect from the specimen."""
_PATCHES = 8  # Along Y and along X.
_ORDER = 3
_INDEPENDENT = 4  # How many patches count as independent: a specimen is alike over wide areas.
_FINEST = 1e-3  # No lamp is steadier, and no model more exact.
# A plane is out of place if it holds this many times the roughness that is left around it. A thin
# layer that gives `_LEAST_SPILL` of its light to each next plane reaches 2.
_STRAY, _LEAST_SPILL = 5.0, 0.5
_DIMMEST = 0.5  # Rescaling a dimmer plane would more than double its noise.
_BRIGHTEST = 1.2  # Lamps fail, but do not flash: this is a layer, under a PSF that is too long.


@dataclass(frozen=True)
class Planes:
    """What is wrong with the planes of one volume. `Planes()` is nothing."""

    gains: np.ndarray | None = field(default=None, repr=False)
    """The light that each plane got, as a share of the usual."""
    offset: float = 0.0
    """The level of no light, about which the planes are rescaled."""
    strays: tuple[int, ...] = ()
    """The planes that are set aside."""

    def rescale(self, plane: np.ndarray, z: int) -> None:
        if self.gains is not None:
            plane += (plane - np.float32(self.offset)) * np.float32(1 / self.gains[z] - 1)

    def report(self, when: str = "") -> None:
        if self.strays:
            warn(
                f"Plane(s) {_listed(self.strays)} along Z{when} (counted from 0) do not continue"
                " the planes beside them, and count as unmeasured.",
                "Check the focus drive and the shutter. If they are right, pass --no-screen.",
                code="stray-planes",
                settings=("screen",),
            )
        if self.gains is not None:
            size = abs(self.gains - 1)
            worst = np.flatnonzero(size > size.max() / 2)
            shares = dict.fromkeys(f"{g:.0%}" for g in np.sort(self.gains[worst])[[0, -1]])
            note(
                f"The light varies from plane to plane{when}, most in plane(s) {_listed(worst)}"
                f" (counted from 0), which got {' to '.join(shares)} of it. They were rescaled.",
                "If that is real, pass --no-screen.",
                code="dim-planes",
                settings=("screen",),
            )


def _listed(planes: Sequence[int] | np.ndarray) -> str:
    return ", ".join(map(str, planes[:8])) + f" and {len(planes) - 8} more" * (len(planes) > 8)


def patch_means(plane: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """The mean of each patch. It is NaN if over a tenth is flagged, or any of it is padding."""
    starts = [np.linspace(0, n, _PATCHES, endpoint=False).astype(int) for n in plane.shape]

    def total(values: np.ndarray) -> np.ndarray:
        rows = np.add.reduceat(values, starts[1], axis=1, dtype=float)
        return np.add.reduceat(rows, starts[0], axis=0).ravel()

    area = np.outer(*(np.diff(s, append=n) for s, n in zip(starts, plane.shape, strict=True)))
    if not flags.any():
        return total(plane) / area.ravel()
    count = total(flags == 0)
    usable = (count > 0.9 * area.ravel()) & (total(flags == Defect.PADDING) == 0)
    return np.where(usable, total(np.where(flags, 0, plane)) / np.maximum(count, 1), np.nan)


def find_planes(patches: Iterable[np.ndarray], psf: np.ndarray, side: int) -> Planes:
    """From the `patch_means` of each plane, whose shorter side has `side` pixels."""
    means = np.array(list(patches))
    count, known = len(means), np.isfinite(means)
    z = np.flatnonzero(known.sum(axis=1) > known.sum(axis=1).max() / 2)
    means = means[z][:, known[z].all(axis=0)]
    if min(means.shape) < FEWEST or means.min() == means.max():
        return Planes()
    strays: list[int] = []
    offset = _offset(means, z)
    while _spill(psf, side // _PATCHES) >= _LEAST_SPILL and len(z) > FEWEST:
        if not (run := _stray(means - offset, z)):
            break
        strays += z[run].tolist()
        means, z = np.delete(means, run, axis=0), np.delete(z, run)
        offset = _offset(means, z)
    found = _gains(means - offset, z, _spill(psf, side // 2))
    if found is None or found.max() > _BRIGHTEST:
        return Planes(strays=tuple(sorted(strays)))
    dark, gains = found < _DIMMEST, np.ones(count)
    gains[z[~dark]] = found[~dark]
    uneven = abs(gains - 1).max() > 5 * _FINEST
    return Planes(gains if uneven else None, offset, tuple(sorted(strays + z[dark].tolist())))


def _spill(psf: np.ndarray, side: int) -> float:
    """The light of a point in a square of the next plane, over that in its own plane."""
    z, y, x = np.unravel_index(psf.argmax(), psf.shape)
    box = (slice(max(i - side // 2, 0), i + side // 2 + 1) for i in (y, x))
    profile = np.pad(psf[:, *box].sum(axis=(1, 2)), 1)[z : z + 3]
    return float(np.clip(profile[::2].mean() / profile[1], 1e-6, 1))


def _differences(z: np.ndarray) -> np.ndarray:
    """The matrix of third differences, for planes that may have gaps between them."""
    matrix = np.eye(len(z))
    for order in range(1, _ORDER + 1):
        matrix = np.diff(matrix, axis=0) * (order / (z[order:] - z[:-order]))[:, None]
    return matrix


def _roughness(light: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and the variance of the differences over the patches, and the sum of their weights.
    A patch weighs as the square of its light."""
    bends = matrix @ np.log(light)
    weights = (abs(matrix) @ light) ** 2
    total = weights.sum(axis=1)
    shared = (weights * bends).sum(axis=1) / total
    return shared, (weights * (bends - shared[:, None]) ** 2).sum(axis=1) / total, total


def _offset(means: np.ndarray, z: np.ndarray) -> float:
    """The offset at which the patches agree best on the gains. It lies below them all."""
    matrix, darkest, contrast = _differences(z), means.min(), means.mean() - means.min()
    offsets = darkest - np.geomspace(0.02 * contrast, max(darkest, contrast), 32)
    spreads = [np.dot(*_roughness(means - offset, matrix)[1:]) for offset in offsets]
    return float(offsets[np.argmin(spreads)])


def _stray(light: np.ndarray, z: np.ndarray) -> list[int]:
    """The plane, or else the two adjacent ones, without which the stack is far smoother."""
    matrix, weights = _differences(z), light.mean(axis=0)
    bends = matrix @ np.log(light)
    bends = (bends - np.average(bends, axis=1, weights=weights**2)[:, None]) * weights
    usual = max(float(np.median((bends**2).sum(axis=1))), _FINEST**2 * float(weights @ weights))
    for length in (1, 2):
        ratios = []
        for k in range(len(z) - length + 1):
            rows = slice(max(k - _ORDER - 2, 0), k + length + 2)
            basis = np.linalg.qr(matrix[rows, k : k + length])[0]
            own = ((basis.T @ bends[rows]) ** 2).sum(axis=0)
            left = max((bends[rows] ** 2).sum() - own.sum(), usual * (len(basis) - length))
            # A flash or a cosmic ray, which may lie across two patches, does not spoil a plane.
            ratios.append(np.sort(own)[:-2].sum() / left)
        if max(ratios) > _STRAY:
            return [int(np.argmax(ratios)) + k for k in range(length)]
    return []


def _gains(light: np.ndarray, z: np.ndarray, spill: float) -> np.ndarray | None:
    """The gain of each plane, or `None` if the specimen explains the stack as well.

    The shared differences are d = D log(gain) + e. The variance of e is that among the patches,
    plus what a flat layer of the same contrast would give under the PSF. log(gain) has a Cauchy
    prior, which covers both a steady flicker and a few deep dips. Its scale is fitted by
    expectation-maximisation, as in Tipping, "Sparse Bayesian learning and the relevance vector
    machine".
    """
    matrix = _differences(z)
    shared, spread, _ = _roughness(light, matrix)
    level = np.log(light.mean(axis=1))
    contrast = ndimage.morphological_gradient(level, 2 * _ORDER + 2)[2:-1]
    layer = contrast * abs(np.diff(spill ** (np.arange(-8.0, 9) ** 2), _ORDER)).max()
    # A layer only adds light, so its roughness is still there when the dips are filled.
    trend = signal.savgol_filter(level, min(len(z), 11), 2)
    filled = trend + ndimage.grey_closing(level - trend, 3)
    layer = np.minimum(layer, ndimage.maximum_filter1d(abs(matrix @ filled), 5))
    variance = ndimage.uniform_filter1d(spread, 3) / _INDEPENDENT + layer**2
    deviation = np.sqrt(variance + _FINEST**2)
    matrix, shared = matrix / deviation[:, None], shared / deviation
    needed = 4 * math.log(len(z)) + 10  # Twice the logarithm of the odds.
    if shared @ shared < needed:
        return None
    normal, pull, prior = matrix.T @ matrix, matrix.T @ shared, np.full(len(z), 0.1**2)
    for _ in range(60):
        covariance = linalg.inv(normal + np.diag(1 / prior))
        logs = covariance @ pull
        prior = (1 / np.mean(1 / prior) + logs**2 + np.diag(covariance)) / 2
    cost = np.linalg.slogdet(np.eye(len(z)) + normal * prior)[1]
    return np.exp(logs) if pull @ logs - cost > needed else None
