"""What is known of a movie once it is calibrated, and how its camera and background are found."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from napari_invprob.estimation.background import (
    FEWEST_FRAMES,
    Knots,
    coarse_part,
    noisy_pixels,
    still_part,
)
from napari_invprob.estimation.noise import QUIETEST, NoiseCurve, NoiseLevel
from napari_invprob.estimation.sampling import spans, spread
from napari_invprob.jobs.localization import population
from napari_invprob.jobs.localization.camera import Camera
from napari_invprob.jobs.localization.emitters import FLUX, FLUX_VARIANCE, Prior, X, Y
from napari_invprob.jobs.localization.fit import KNOTS, Errors, Frame, FrameFit
from napari_invprob.jobs.localization.frames import CalibrationFrames, Part, shifted
from napari_invprob.jobs.localization.psf_table import PSFTable
from napari_invprob.steps import Steps

_TEXTURE_FRAMES = 32  # Frames that one texture is made of.
_EPOCH, _MOST_EPOCHS = 250, 6  # Frames that share a texture, at least; and textures, at most.
_MOST_PIXELS = 2**21  # In all textures together, unless one is larger: 8 MB.
_LASTING = 50  # Frames for which a molecule may well shine.
_TILE, _OVERLAP = 384, 48  # Pixels. They bound the memory that a texture takes to learn.
ENOUGH = 1500
"""Emitters to learn from."""
VAGUE = Prior(1.0, 1.0, 5.0)
"""It knows little, and so leaves close pairs as single bright spots."""
_SAMPLES = 150_000
_FINER_KNOTS = (8.0, 5.5, 4.0)  # Widths.
_ROUGH_PSF = Errors(psf=0.1)  # Enough to keep emitters off the wings that a Gaussian lacks.
_SURE = 7.0  # Deviations of its flux, from which an emitter is no noise.
_CORRELATED = 1.2  # The excess of the residual from which it is allowed for.


@dataclass(frozen=True)
class StaticBackground:
    """The detail of the background that stays while the molecules blink, in the camera's units."""

    corner: tuple[int, int] = (0, 0)
    """The row and the column of the frame at which the maps begin."""
    times: tuple[float, ...] = ()
    """The frame that each texture stands for."""
    textures: np.ndarray | None = None
    read_variance: np.ndarray | None = None
    """What noisy pixels have beyond the others."""
    error_variance: np.ndarray | None = None
    """The variance of the texture's errors, if it is only a guess from a few frames."""

    def maps(self, part: Part) -> list[np.ndarray | None]:
        """The texture, the read variance and the error variance under a part of the movie.

        The texture changes linearly between its times, and beyond them goes on changing as it did.
        """
        rows, columns = [
            shifted(span, -n) for span, n in zip(part.window, self.corner, strict=True)
        ]
        maps = self.textures, self.read_variance, self.error_variance
        textures, *variances = (None if one is None else one[..., rows, columns] for one in maps)
        if textures is None or not textures.any():
            return [None, *variances]
        k = max(bisect(self.times, part.frame, hi=len(self.times) - 1) - 1, 0)
        if len(textures) == 1:
            return [textures[0], *variances]
        share = float(np.clip((part.frame - self.times[k]) / np.diff(self.times)[k], -0.5, 1.5))
        return [(1 - share) * textures[k] + share * textures[k + 1], *variances]


class FixedParameters(NamedTuple):
    """What the user knows. Lengths are in pixels."""

    camera: Callable[[NoiseLevel, Sequence[np.ndarray]], Camera]
    """Makes the camera from the noise of some tiles."""
    width: float | None = None
    spacing: float | None = None
    psf: PSFTable | None = None
    """A PSF that is to be used as it is."""
    learn_psf: bool = True
    learn_background: bool = True


@dataclass(frozen=True)
class Instrument:
    """Lengths are in pixels, and light is in counts."""

    camera: Camera
    psf: PSFTable
    prior: Prior
    knots: Knots
    static: StaticBackground = field(default_factory=StaticBackground)
    errors: Errors = field(default_factory=Errors)
    learnt: bool = False
    """Whether the PSF has the shape of the movie's own molecules."""
    widening: float = 1.0
    """Noise can make a clump of emitters look wider than one, and never narrower, so a fit spreads
    them too far apart. `psf` is wider by this factor to undo that."""
    smoothed: bool = False
    """Whether the frames were resampled or filtered. The camera's noise is then that at the scale
    of a spot."""

    def frame(self, part: Part) -> Frame:
        """The part in counts, with what is known of its pixels."""
        unit, known = np.float32(self.camera.unit), self.camera.extra_variance(part.window)
        counts = self.camera.counts(self.camera.evened(part.data, part.window))
        texture, noise, errors = self.static.maps(part)
        maps = (texture, unit), (noise if known is None else known, unit**2), (errors, unit**2)
        return Frame(counts, part.saturated, *(None if m is None else m / u for m, u in maps))

    def start(self, part: Part) -> FrameFit:
        return FrameFit(self.frame(part), self.psf, self.errors, self.knots)

    def allowing(self, **errors: float) -> Instrument:
        """With these of its `errors` changed."""
        return replace(self, errors=self.errors._replace(**errors))

    def first_fits(self, parts: Sequence[Part], enough: float = ENOUGH) -> Steps[list[FrameFit]]:
        """Fits under a vague prior, of as many parts as hold `enough` emitters."""
        fits = []
        for part in parts:
            fits.append(fit := self.start(part))
            yield from fit.steps(VAGUE._replace(flux=fit.typical_flux()), 2)
            if (enough := enough - len(fit.emitters)) <= 0:
                break
        return fits

    def refit(self, fits: Sequence[FrameFit], rounds: int = 1) -> Steps[None]:
        """Go on with earlier fits, under this PSF, these errors and this prior."""
        for fit in fits:
            fit.use(self.psf)
            fit.allow(self.errors)
            yield from fit.steps(self.prior, rounds)


def few(parts: Sequence[Part]) -> Sequence[Part]:
    """As many as it takes to measure the noise."""
    return parts[: 1 + _SAMPLES // parts[0].data.size]


def first_instrument(
    movie: CalibrationFrames,
    parts: Sequence[Part],
    psf: PSFTable,
    fixed: FixedParameters,
    noise: NoiseLevel,
    smoothed: bool,
) -> Steps[Instrument]:
    """With a camera and a background, for a PSF that may be rough."""
    parts, knots = few(parts), Knots(fixed.spacing or KNOTS * psf.width)
    tiles = [part.measured for part in parts]
    known = Instrument(fixed.camera(noise, tiles), psf, VAGUE, knots, smoothed=smoothed)
    if fixed.learn_background:
        known = yield from _with_static(known, movie, parts)
    known = with_camera(known, parts, (yield from known.first_fits(parts, ENOUGH // 2)), fixed)
    return (yield from with_knots(known, parts, fixed, roughly=True))


def _with_static(
    known: Instrument, movie: CalibrationFrames, parts: Sequence[Part]
) -> Steps[Instrument]:
    """For a movie that is too short to show what stays, a median in space is tried instead."""
    if movie.length >= FEWEST_FRAMES:
        return replace(known, static=(yield from _static_from_time(known, movie)))
    whole, unit = [movie.load(k, movie.window) for k in range(movie.length)], known.camera.unit
    texture, errors = coarse_part(np.array([known.frame(p).counts for p in whole]), known.psf.width)
    coarse = StaticBackground(whole[0].corner, (0.0,), unit * texture[None], None, unit**2 * errors)
    rough = replace(known, errors=_ROUGH_PSF)
    plain = yield from rough.first_fits(parts, ENOUGH // 2)
    fits = yield from replace(rough, static=coarse).first_fits(parts[: len(plain)], math.inf)
    # A median would take some of a crowd for background too, but would not leave it scattered.
    fewer = len(population.emitters(fits)) < 0.6 * len(population.emitters(plain)) - 2
    return replace(known, static=coarse) if fewer and population.scattered(fits, 0.25) else known


def _static_from_time(known: Instrument, movie: CalibrationFrames) -> Steps[StaticBackground]:
    """One texture for each epoch of the movie, learnt in tiles that overlap."""
    span, corner = movie.around(_EPOCH // 2), (movie.window[0].start, movie.window[1].start)
    shape = [side.stop - side.start for side in movie.window]
    count = max(min(len(span) // _EPOCH, _MOST_EPOCHS, _MOST_PIXELS // math.prod(shape)), 1)
    textures, epochs = np.zeros((count, *shape), np.float32), np.array_split(span, count)
    noise = np.zeros(shape, np.float32)
    tiles = (spans(n, _TILE, math.ceil(max(n - _OVERLAP, 1) / (_TILE - _OVERLAP))) for n in shape)
    for rows, columns in product(*tiles):
        window = shifted(rows, corner[0]), shifted(columns, corner[1])
        # A tile replaces the far half of what it shares with the tiles before it.
        kept = [slice(_OVERLAP // 2 * bool(side.start), None) for side in (rows, columns)]
        for k, epoch in enumerate(epochs):
            parts = (movie.load(frame, window) for frame in spread(epoch.tolist(), _TEXTURE_FRAMES))
            frames = np.array([known.frame(part).counts for part in parts])
            still = yield from still_part(
                frames, known.psf.width, known.knots, len(span) < _LASTING
            )
            if not k and (extra := noisy_pixels(frames)) is not None:
                noise[rows, columns][*kept] = known.camera.unit**2 * extra[*kept]
            if still is not None:
                textures[k, rows, columns][*kept] = known.camera.unit * still[*kept]
            elif not k:  # A background only fades.
                break
    times = tuple(float(epoch.mean()) for epoch in epochs)
    return StaticBackground(corner, times, *(m if m.any() else None for m in (textures, noise)))


def with_camera(
    known: Instrument, parts: Sequence[Part], fits: Sequence[FrameFit], fixed: FixedParameters
) -> Instrument:
    """With the camera that the residuals of these fits show."""
    if known.smoothed:  # Their finest detail has lost its noise.
        return known
    tiles = [known.camera.evened(part.measured, part.window) for part in parts[: len(fits)]]
    means = [known.camera.signal(fit.mean) for fit in fits]
    curve = NoiseCurve([_sure(*pair) for pair in zip(tiles, fits, strict=True)], means)
    # Of frames that are all the same, a static background leaves nothing but rounding.
    if curve.gaussian().read <= QUIETEST * np.nan_to_num(means[0]).std():
        return known
    return replace(known, camera=fixed.camera(curve.best(), tiles))


def _sure(tile: np.ndarray, fit: FrameFit) -> np.ndarray:
    """The tile without its faintest emitters. Noisy pixels are among those, and would pass for
    noise that rises with the light."""
    emitters, tile = fit.emitters, tile.astype(np.float32)
    if len(emitters):
        scores = emitters[:, FLUX] / np.sqrt(emitters[:, FLUX_VARIANCE] + 1e-9)
        faint = emitters[scores < min(_SURE, float(np.median(scores)))][:, [Y, X]]
        reach = math.ceil(1.5 * fit.field.psf.width)
        for y, x in np.maximum(faint.round(), 0).astype(int):
            tile[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1] = np.nan
    return tile


def with_knots(
    known: Instrument, parts: Sequence[Part], fixed: FixedParameters, roughly: bool = False
) -> Steps[Instrument]:
    """With a surface that follows the background better, if that leaves fewer emitters or a smaller
    residual; and with what is left as correlated noise. While the PSF is known only `roughly`, a
    surface could as well take up its wings, and so has to remove far more."""
    errors, parts = _ROUGH_PSF if roughly else Errors(psf=known.errors.psf), few(parts)
    fits = yield from replace(known, errors=errors).first_fits(parts, ENOUGH // 5)
    count, excess = len(population.emitters(fits)), population.excess(fits)
    crowded = not population.scattered(fits)
    spacings = [fixed.spacing] if fixed.spacing else [known.psf.width * k for k in _FINER_KNOTS]
    for knots in (Knots(spacing, textured=True) for spacing in spacings):
        if known.knots.textured and knots.spacing > 0.85 * known.knots.spacing:
            continue
        finer = replace(known, knots=knots, errors=errors)
        fits = yield from finer.first_fits(parts[: len(fits)], math.inf)
        found, left = len(population.emitters(fits)), population.excess(fits)
        calmer = not roughly and excess > 1.3 and left < 0.85 * excess
        if found > (0.6 if roughly else 0.8) * count - 2 and not calmer:
            break
        known, count, excess = replace(known, knots=knots), found, left
        crowded = not population.scattered(fits)
    correlated = excess > _CORRELATED and not (roughly and crowded)
    return known.allowing(correlation=excess if correlated else 1.0)
