"""A PSF that is learnt from the spots of an image or of a movie.

Each spot's image is a Gaussian plus a sum of rings and their angular harmonics. The weights of
those may be polynomials in one feature of the spot: its size, or its elongation if the optics are
astigmatic. Weights that the data do not ask for stay zero, which leaves the Gaussian. Lengths are
in pixels, and a width is the σ of a Gaussian with the pixel's own width included.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from napari_invprob.compute import float32, kernel
from napari_invprob.estimation.robust import deviation

_LEVELS = 17
_BEYOND = 1.4  # How far the levels reach, as a multiple of the range of features that was seen.
_LEAST_SPREAD = 0.035  # Of a feature. That of the size is about 0.7 of the width's relative one.
_HARMLESS = 2.5  # What four in five squared scores may reach. By noise alone they reach 1.6.
FEWEST = 20
"""Spots, for a distribution to be learnt from them."""
REACH = 7.0
_RADII = np.array([0, 0.6, 1.2, 1.8, 2.4, 3.1, 3.9, 4.8, 5.8])
_HARMONICS = {0: range(9), 1: range(2, 7), 2: range(1, 8), 3: range(2, 6), 4: range(2, 7)}
"""The rings that each angular frequency is allowed on."""
_TERMS = np.array(
    [
        (m, sine, ring)
        for m, rings in _HARMONICS.items()
        for sine in (0, 1)[: m + 1]
        for ring in rings
    ]
)
_OUTER, _WING, _PEDESTAL = (_TERMS[:, 2] > 5), 7, 8  # Indices into `_TERMS`.
_STEPS = 64  # To the width, in the table of the rings.


Sampler = Callable[[np.ndarray], np.ndarray]
"""From distances along an axis to the light in the pixels at those distances: levels × Y × X."""


def with_pixel(sigma: float) -> float:
    return float((sigma**2 + 1 / 12) ** 0.5)


def without_pixel(width: np.ndarray | float) -> np.ndarray:
    return np.sqrt(np.maximum(np.square(width) - 1 / 12, 0.01))


class Cutouts(NamedTuple):
    """The pixels around lone molecules, one row for each. Light is in counts."""

    y: np.ndarray
    """From the molecule, in pixels."""
    x: np.ndarray
    light: np.ndarray
    """The data, less the background and the other molecules."""
    fitted: np.ndarray
    weights: np.ndarray
    flux: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Cutouts]) -> Cutouts:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, rows: np.ndarray | slice) -> Cutouts:
        return Cutouts(*(part[rows] for part in self))


def around(
    places: np.ndarray, radius: float, shape: tuple[int, ...], step: int = 1
) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """A row of pixels for each place in a plane: every `step`-th of those within `radius`.

    It gives an index to them, their y and x from the place, and whether they lie in the plane.
    """
    steps = step * (np.indices((2 * int(radius / step) + 1,) * 2) - int(radius / step))
    pixels = places.T.round().astype(int)[..., None] + steps[:, None, np.hypot(*steps) < radius]
    index = np.clip(pixels, 0, np.reshape(shape, (2, 1, 1)) - 1)
    return tuple(index), pixels - places.T[..., None], (index == pixels).all(axis=0)


def _features(spots: Cutouts, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The size and two elongations of each spot, and the variances that noise gives them."""
    y, x = spots.y / width, spots.x / width
    window = np.exp(-(y**2 + x**2) / (2 * 1.7**2))
    terms = np.array([x**2 + y**2, x**2 - y**2, 2 * x * y]) / 2
    total = np.maximum(np.sum(window * spots.light, axis=1), 0.2 * spots.flux)
    features = np.sum(terms * (window * spots.light), axis=2) / total
    noise = np.divide(1, spots.weights, out=np.zeros_like(y), where=spots.weights > 0)
    slopes = (terms - features[..., None]) * window
    return features, np.sum(slopes**2 * noise, axis=2) / total**2


def _deviation(values: np.ndarray) -> float:
    return deviation(values - np.median(values))


def _own_spread(values: np.ndarray, noise: np.ndarray, share: float = 0.5) -> float:
    """The deviation beyond noise that leaves this share of the values where they belong."""
    spreads = np.geomspace(0.003, 1, 60)[:, None]
    scores = abs(values - np.median(values)) / np.sqrt(noise + spreads**2)
    fits = np.quantile(scores, share, axis=1) < special.ndtri(0.5 + share / 2)
    return float(spreads[fits.argmax() if fits.any() else -1, 0])


def _leading_feature(
    spots: Cutouts, width: float
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """The feature in which molecules differ most, its variance from noise, its own spread, and
    which spots look like one molecule. Two are drawn out in a direction of their own."""
    (size, *elongation), noises = _features(spots, width)
    noise = (noises[1] + noises[2]) / 2
    turns = np.arange(12) * np.pi / 12
    along = np.stack([np.cos(turns), np.sin(turns)], axis=1) @ elongation
    best = int(np.argmax([_deviation(values) for values in along]))
    main, other = along[best], along[(best + 6) % 12]
    spread, across = _own_spread(main, noise), _own_spread(other, noise)

    def usual(values: np.ndarray) -> np.ndarray:
        return abs(values - np.median(values)) < 2.8 * np.sqrt(noise + across**2)

    chance = 1 + 5 / len(main) ** 0.5
    if spread > max(1.8 * across, _LEAST_SPREAD) and _deviation(main) > chance * _deviation(other):
        return main, noise, spread, usual(other)
    # What is far wider than the sharp spots is a crowd or background. What is brighter too, surely.
    beyond = size - np.quantile(size, 0.2) - 2.5 * np.sqrt(noises[0])
    bright = spots.flux > 1.5 * np.median(spots.flux[size <= np.median(size)])
    single = usual(main) & usual(other) & (beyond < np.where(bright, 0.25, 0.5))
    return size, noises[0], _own_spread(size[single], noises[0][single], 0.75), single


def _polynomials(t: np.ndarray, degree: int) -> np.ndarray:
    """Legendre's, continued as straight lines beyond ±1."""
    inside, values = np.clip(t, -1, 1), np.polynomial.legendre.legvander
    slopes = (values(inside, degree) - values(0.8 * inside, degree)) / 0.2
    return values(inside, degree) + abs(t - inside)[:, None] * slopes


def gaussian(y: np.ndarray, x: np.ndarray, width: float) -> np.ndarray:
    sigma = without_pixel(width)
    steps = np.linspace(0, 8 * width, 1025)
    line = special.ndtr((steps + 0.5) / sigma) - special.ndtr((steps - 0.5) / sigma)
    return np.interp(abs(y), steps, line) * np.interp(abs(x), steps, line)


def _regress(
    normal: np.ndarray, target: np.ndarray, groups: np.ndarray, scale: float
) -> np.ndarray:
    """Ridge regression in which the evidence sets the variance of each group (MacKay)."""
    variances = np.full(groups.max() + 1, scale**2)
    for _ in range(6):
        outer = np.sqrt(np.outer(variances[groups], variances[groups]))
        covariance = outer * np.linalg.inv(outer * normal + np.eye(groups.size))
        weights = covariance @ target
        told = np.bincount(groups, 1 - np.diag(covariance) / variances[groups])
        variances = np.clip(np.bincount(groups, weights**2) / (told + 1e-9), 1e-8 * scale**2, 1)
    return weights


def fit_shape(
    spots: Cutouts, width: float, powers: np.ndarray | None = None, wings: bool = False
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The PSF of spots that are about this wide, as a function of y and x from its centre.

    Spot k is fitted by its flux times G + Σⱼ powers[k, j] Pⱼ, where G is the Gaussian and each Pⱼ a
    sum of rings. The function gives the Pⱼ along a last axis. By default there is only one, and all
    spots are alike. With `wings`, a power law takes the place of the outer rings and goes on beyond
    them, and the spots may stand on a pedestal, which is no part of the PSF.
    """
    powers = np.ones((len(spots.flux), 1)) if powers is None else powers
    basis, count = _basis(spots.y / width, spots.x / width, wings), powers.shape[1]
    start, flux = gaussian(spots.y, spots.x, width), spots.flux[:, None]
    kinds = _TERMS[:, 0].copy()  # The terms of one angular frequency share a variance.
    kinds[[_WING, _PEDESTAL]] = np.array([5, 6]) * wings
    groups = (np.arange(count)[:, None] * (kinds.max() + 1) + kinds).ravel()
    # No few bright spots may decide, and none that is unlike the rest.
    weights = spots.weights / (1 + spots.weights * (0.04 * spots.fitted) ** 2)
    weights *= np.minimum(2 * np.median(flux) / flux, 1) ** 2
    agreement, scale = np.ones_like(weights), 0.3 / (2 * np.pi * width**2)
    # A shift of the PSF would only move all spots. Its centre is that of the nearest Gaussian.
    centring = np.kron(np.eye(count), _shifting())
    for _ in range(2):
        root = np.sqrt(weights * agreement)
        rows = basis * (root * flux).astype(np.float32)[..., None]
        each = (rows.transpose(0, 2, 1) @ rows).reshape(len(rows), -1)
        pairs = (powers[:, :, None] * powers[:, None, :]).reshape(len(rows), -1)
        normal = (pairs.T @ each).reshape(count, count, len(_TERMS), -1)
        normal = normal.transpose(0, 2, 1, 3).reshape(groups.size, -1)
        misfit = (root * (spots.light - flux * start)).astype(np.float32)
        target = (powers.T @ (misfit[:, None] @ rows)[:, 0]).ravel()
        found = _regress(normal + 100 * normal.max() * centring, target, groups, scale)
        found = found.reshape(count, -1)
        model = start + (basis @ (powers @ found).astype(np.float32)[..., None])[..., 0]
        flux = np.sum(weights * model * spots.light, 1) / np.sum(weights * model**2, 1)
        flux = np.maximum(flux, 0.2 * spots.flux)[:, None]
        squares = weights * (spots.light - flux * model) ** 2
        core = np.mean(squares, axis=1, where=np.hypot(spots.y, spots.x) < 3 * width)
        agreement = np.minimum(1.5 * np.median(core) / (core + 1e-9), 1)[:, None] ** 2
        agreement = agreement / (1 + (squares / 12) ** 2)
    found[:, _PEDESTAL] *= not wings
    return lambda y, x: _basis(y / width, x / width, wings) @ found.T.astype(np.float32)


def fit_shapes(spots: Cutouts, width: float) -> tuple[Sampler, np.ndarray]:
    """The range of shapes that these spots take, and the share of the spots that has each.

    There is one shape if they differ by no more than their noise. Each sums to one.
    """
    feature, noise, spread, single = _leading_feature(spots, width)
    if single.sum() >= FEWEST:
        spots, feature, noise = spots.select(single), feature[single], noise[single]
    varies = spread > max(_LEAST_SPREAD, 0.5 * float(np.median(noise)) ** 0.5)
    low, high = np.quantile(feature, [0.02, 0.98])
    t = np.clip((feature - low) / ((high - low) / 2 + 1e-9) - 1, -_BEYOND, _BEYOND)
    degree = (1 + (len(t) > 60) + (len(t) > 200)) * varies
    parts = fit_shape(spots, width, _polynomials(t, degree))
    mixes = _polynomials(np.linspace(-_BEYOND, _BEYOND, _LEVELS if varies else 1), degree)

    def sample(distances: np.ndarray) -> np.ndarray:
        images = parts(*np.meshgrid(distances, distances, indexing="ij")) @ mixes.T
        images = np.moveaxis(images, -1, 0) + gaussian(distances[:, None], distances, width)
        images = np.maximum(images, 0)
        return images / images.sum(axis=(1, 2), keepdims=True) / np.diff(distances)[0] ** 2

    own = t.mean() + (t - t.mean()) * spread / np.sqrt(spread**2 + noise)  # Were it not for noise.
    counts = np.histogram(own, len(mixes), (-1.06 * _BEYOND, 1.06 * _BEYOND))[0] / len(t)
    return sample, ndimage.gaussian_filter1d(counts, 1.2, mode="constant") + 1e-3


def _basis(y: np.ndarray, x: np.ndarray, wings: bool = False) -> np.ndarray:
    """The functions at these places, along a new last axis."""
    out = np.zeros((y.size, len(_TERMS)), np.float32)
    flat = (axis.astype(np.float32).ravel() for axis in (y, x))
    _evaluate(*flat, _profiles(), _TERMS, np.zeros((len(_HARMONICS), 2), np.float32), out)
    if wings:  # Those of optics and of the atmosphere fall with about the fourth power.
        out[:, _OUTER], out[:, _PEDESTAL] = 0, 0.01
        out[:, _WING] = (1 + (y**2 + x**2).ravel() / 4) ** -2.25
    return out.reshape(*y.shape, -1)


@cache
def _shifting() -> np.ndarray:
    """The quadratic form that tells how far a sum of the functions moves the nearest Gaussian."""
    y, x = np.mgrid[-4:4.1:0.25, -4:4.1:0.25]
    shifts = np.tensordot([y, x] * np.exp(-(y**2 + x**2) / 2), _basis(y, x), 2)
    return shifts.T @ shifts / np.sum(shifts**2)


@cache
def _profiles() -> np.ndarray:
    radius = np.arange(REACH * _STEPS + 2)[:, None] / _STEPS
    thickness = 0.75 * np.gradient(_RADII)
    rings = sum(np.exp(-0.5 * ((radius + side * _RADII) / thickness) ** 2) for side in (-1, 1))
    return (rings / (1 + (_RADII / 1.8) ** 2) ** 1.5 * np.clip(REACH - radius, 0, 1)).astype("f4")


@kernel
def _evaluate(
    y: np.ndarray,
    x: np.ndarray,
    profiles: np.ndarray,
    terms: np.ndarray,
    waves: np.ndarray,
    out: np.ndarray,
) -> None:
    waves[0, 0] = 1
    for p in range(len(y)):
        radius = math.sqrt(y[p] ** 2 + x[p] ** 2)
        if radius >= REACH:
            continue
        norm = math.sqrt(radius**2 + 0.49)  # The harmonics fade towards the centre.
        cosine, sine = x[p] / norm, y[p] / norm
        for m in range(terms[-1, 0]):
            waves[m + 1, 0] = waves[m, 0] * cosine - waves[m, 1] * sine
            waves[m + 1, 1] = waves[m, 0] * sine + waves[m, 1] * cosine
        at = int(radius * _STEPS)
        share = float32(radius * _STEPS - at)
        for k in range(len(terms)):
            inner, outer = profiles[at, terms[k, 2]], profiles[at + 1, terms[k, 2]]
            out[p, k] = (inner + share * (outer - inner)) * waves[terms[k, 0], terms[k, 1]]


def psf_error(spots: Cutouts, width: float) -> float:
    """The error of the PSF, as a share of the light, that explains most of what the fits leave in
    the patterns that one more molecule would take up."""
    y, x = spots.y / width, spots.x / width
    squares = y**2 + x**2
    wave = x + 1j * y
    patterns = [squares - 2, (wave**2).real, (wave**2).imag, (wave**3).real, (wave**3).imag]
    shapes = np.array(patterns) * spots.fitted
    rows = shapes * spots.weights
    norm = np.sum(rows * shapes, axis=2) + 1e-30
    scores = np.sum(rows * (spots.light - spots.fitted), axis=2) ** 2 / norm
    near = 2 * spots.flux[:, None] * gaussian(spots.y, spots.x, 2**0.5 * width)
    effects = np.sum((rows * near) ** 2, axis=2) / norm
    errors = np.linspace(0, 0.4, 81)
    excess = np.quantile(scores / (1 + errors[:, None, None] ** 2 * effects), 0.8, axis=2)
    fits = excess.max(axis=1) < _HARMLESS * (1 + 3 / len(y) ** 0.5)
    return float(errors[fits.argmax() if fits.any() else -1])
