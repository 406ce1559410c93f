"""The PSF as the movie's lone molecules show it.

Each molecule's image is a sum of rings and their angular harmonics, whose weights are polynomials
in one feature of the molecule: its size, or its elongation if the optics are astigmatic. Weights
that the data do not ask for stay zero, which leaves a Gaussian.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from napari_invprob.jobs.localization import population, rings
from napari_invprob.jobs.localization.emitters import FLUX, X, Y
from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.psf_table import PSFTable, without_pixel
from napari_invprob.jobs.localization.rings import REACH
from napari_invprob.jobs.localization.search import draw

_MOST_PIXELS = 160_000
_LEVELS = 17
_BEYOND = 1.4  # How far the levels reach, as a multiple of the range of features that was seen.
_LEAST_SPREAD = 0.035  # Of a feature. That of the size is about 0.7 of the width's relative one.
_HARMLESS = 2.5  # What four in five squared scores may reach. By noise alone they reach 1.6.
_MAD = 1.4826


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

    def select(self, rows: np.ndarray) -> Cutouts:
        return Cutouts(*(part[rows] for part in self))


def cutouts(fits: Sequence[FrameFit], width: float, join: bool = False) -> Cutouts | None:
    """None if too few molecules stand alone. With `join`, emitters that touch are one molecule."""
    radius = math.ceil(REACH * width)
    most = max(_MOST_PIXELS // (2 * radius + 1) ** 2, 4 * population.FEWEST)
    clumps = [population.clumps(fit.molecules, 3.5 * width * join) for fit in fits]
    found = [spots for spots, _ in clumps]
    for apart in (4.0, 3.0):
        lone = [np.flatnonzero(population.neighbours(e, apart * width) == 0) for e in found]
        if sum(map(len, lone)) >= 5 * population.FEWEST:
            break
    fluxes = np.concatenate([e[rows, FLUX] for e, rows in zip(found, lone, strict=True)])
    if fluxes.size < population.FEWEST:
        return None
    faintest = np.quantile(fluxes, min(max(1 - most / fluxes.size, 0.1), 0.5))
    down, across = np.indices((2 * radius + 1,) * 2).reshape(2, -1) - radius
    disc = np.hypot(down, across) < REACH * width
    down, across, wanted = down[disc], across[disc], most
    parts = []
    for fit, (emitters, owners), chosen in zip(fits, clumps, lone, strict=True):
        field, members, places = fit.field, fit.molecules, emitters[chosen][:, [Y, X]]
        inside = ((places >= width) & (places < np.array(fit.seen.shape) - 1 - width)).all(axis=1)
        chosen = chosen[inside & (emitters[chosen, FLUX] >= faintest)]
        emitters = emitters[chosen]
        centres = np.round(emitters[:, [Y, X]]).astype(int)
        rows, columns = centres[:, :1] + down, centres[:, 1:] + across
        at = (rows.clip(0, fit.seen.shape[0] - 1), columns.clip(0, fit.seen.shape[1] - 1))
        own = np.zeros((len(emitters), 2 * radius + 1, 2 * radius + 1), np.float32)
        for square, centre, clump in zip(own, centres, chosen, strict=True):
            for member in members[owners == clump]:
                member[Y : X + 1] += radius - centre
                draw(square, field.psf, member, 1.0, field.pixels.squares[0])
        own, mean = own.reshape(len(own), disc.size)[:, disc], fit.mean[at]
        measured = (at[0] == rows) & (at[1] == columns) & ~field.saturated[at] & fit.seen[at]
        others = np.maximum(field.light[at] - own, 0)
        variance = np.maximum(mean, 1) / np.maximum(fit.weights[at], 1e-6) + (0.2 * others) ** 2
        if fit.frame.texture_variance is not None:
            variance += fit.frame.texture_variance[at]
        light = np.where(measured, field.data[at] - mean, 0) + own
        whole = (own * measured).sum(axis=1) > 0.85 * own.sum(axis=1)
        y, x = rows - emitters[:, [Y]], columns - emitters[:, [X]]
        made = Cutouts(y, x, light, own, measured / variance, emitters[:, FLUX])
        parts.append(made.select(whole))
        if (wanted := wanted - int(whole.sum())) <= 0:
            break
    joined = Cutouts(*(np.concatenate(part)[:most] for part in zip(*parts, strict=True)))
    return joined if len(joined.flux) >= population.FEWEST else None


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
    return float(_MAD * np.median(abs(values - np.median(values))))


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


def _gaussian(y: np.ndarray, x: np.ndarray, width: float) -> np.ndarray:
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


def learn_table(spots: Cutouts, width: float) -> PSFTable:
    """The PSF of these molecules, whose width is about `width`."""
    feature, noise, spread, single = _leading_feature(spots, width)
    if single.sum() >= population.FEWEST:
        spots, feature, noise = spots.select(single), feature[single], noise[single]
    varies = spread > max(_LEAST_SPREAD, 0.5 * float(np.median(noise)) ** 0.5)
    low, high = np.quantile(feature, [0.02, 0.98])
    half = (high - low) / 2 + 1e-9
    t = np.clip((feature - low) / half - 1, -_BEYOND, _BEYOND)
    degree = (1 + (len(t) > 60) + (len(t) > 200)) * varies
    powers = _polynomials(t, degree)
    basis, frequencies = rings.basis(spots.y / width, spots.x / width), rings.FREQUENCIES
    start, flux = _gaussian(spots.y, spots.x, width), spots.flux[:, None]
    groups = (np.arange(degree + 1)[:, None] * (frequencies.max() + 1) + frequencies).ravel()
    # No few bright spots may decide, and none that is unlike the rest.
    weights = spots.weights / (1 + spots.weights * (0.04 * spots.fitted) ** 2)
    weights *= np.minimum(2 * np.median(flux) / flux, 1) ** 2
    agreement, scale = np.ones_like(weights), 0.3 / (2 * np.pi * width**2)
    # A shift of the PSF would only move all molecules. Its centre is that of the nearest Gaussian.
    centring = np.kron(np.eye(degree + 1), rings.shifting())
    for _ in range(2):
        root = np.sqrt(weights * agreement)
        rows = basis * (root * flux).astype(np.float32)[..., None]
        each = (rows.transpose(0, 2, 1) @ rows).reshape(len(t), -1)
        pairs = (powers[:, :, None] * powers[:, None, :]).reshape(len(t), -1)
        normal = (pairs.T @ each).reshape(degree + 1, degree + 1, *[len(frequencies)] * 2)
        normal = normal.transpose(0, 2, 1, 3).reshape(groups.size, -1)
        misfit = (root * (spots.light - flux * start)).astype(np.float32)
        target = (powers.T @ (misfit[:, None] @ rows)[:, 0]).ravel()
        found = _regress(normal + 100 * normal.max() * centring, target, groups, scale).reshape(
            degree + 1, -1
        )
        model = start + (basis @ (powers @ found).astype(np.float32)[..., None])[..., 0]
        flux = np.sum(weights * model * spots.light, 1) / np.sum(weights * model**2, 1)
        flux = np.maximum(flux, 0.2 * spots.flux)[:, None]
        squares = weights * (spots.light - flux * model) ** 2
        core = np.mean(squares, axis=1, where=np.hypot(spots.y, spots.x) < 3 * width)
        agreement = np.minimum(1.5 * np.median(core) / (core + 1e-9), 1)[:, None] ** 2
        agreement = agreement / (1 + (squares / 12) ** 2)
    levels = np.linspace(-_BEYOND, _BEYOND, _LEVELS) if varies else np.zeros(1)
    mixes = (_polynomials(levels, degree) @ found).astype(np.float32)

    def sample(distances: np.ndarray) -> np.ndarray:
        y, x = np.meshgrid(distances, distances, indexing="ij")
        images = np.moveaxis(rings.basis(y / width, x / width) @ mixes.T, -1, 0)
        images = np.maximum(images + _gaussian(distances[:, None], distances, width), 0)
        return images / images.sum(axis=(1, 2), keepdims=True) / np.diff(distances)[0] ** 2

    shares = None
    if varies:  # The features that the molecules have, were it not for noise.
        own = t.mean() + (t - t.mean()) * spread / np.sqrt(spread**2 + noise)
        counts = np.histogram(own, _LEVELS, (-1.06 * _BEYOND, 1.06 * _BEYOND))[0] / len(t)
        shares = ndimage.gaussian_filter1d(counts, 1.2, mode="constant") + 1e-3
    return PSFTable.tabulate(sample, math.ceil(rings.REACH * width), width, shares)


def departure(psf: PSFTable) -> tuple[float, float]:
    """How far the mean PSF is from the nearest round Gaussian, as a share of its norm, and how much
    its width varies from molecule to molecule."""
    distances, image = psf.fine()
    nearest = _gaussian(distances[:, None], distances, psf.width)
    cosine = np.vdot(image, nearest) / np.linalg.norm(image) / np.linalg.norm(nearest)
    shares = np.exp(-psf.penalties)
    variation = np.sqrt(shares @ (psf.widths - shares @ psf.widths) ** 2).max() / psf.width
    return math.sqrt(max(1 - cosine**2, 0)), float(variation)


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
    near = 2 * spots.flux[:, None] * _gaussian(spots.y, spots.x, 2**0.5 * width)
    effects = np.sum((rows * near) ** 2, axis=2) / norm
    errors = np.linspace(0, 0.4, 81)
    excess = np.quantile(scores / (1 + errors[:, None, None] ** 2 * effects), 0.8, axis=2)
    fits = excess.max(axis=1) < _HARMLESS * (1 + 3 / len(y) ** 0.5)
    return float(errors[fits.argmax() if fits.any() else -1])
