"""The forward model of tomography, and the small proxy slice on which a large one's λ is chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_invprob.arrays import inner, norm
from napari_invprob.errors import InputError, note, warn
from napari_invprob.estimation.noise import NoiseCurve, NoiseLevel, quantum
from napari_invprob.estimation.sampling import middles
from napari_invprob.jobs.components.noise_models import (
    AutoNoise,
    GaussianNoise,
    NoiseModel,
    PoissonNoise,
)
from napari_invprob.jobs.components.regularizers import Scales
from napari_invprob.jobs.imaging.models import HeldOutModel, Reading, Validation
from napari_invprob.jobs.tomography.corrections import Corrections
from napari_invprob.jobs.tomography.rings import erratic_bins, without_rings
from napari_invprob.jobs.tomography.support import Confined, covered
from napari_invprob.operators import Diagonal, Operator, Projector
from napari_invprob.operators.gridded import GriddedProjector
from napari_invprob.operators.projector import inpainted

_KEPT = 0.75  # Of the counts, to reconstruct from while λ is chosen.
_MISFIT = 0.06  # Of the data. Beam hardening and scatter leave less.
_REAL = 0.6  # The weight of the judge for real samples. The gate's `clean_ct` sets it.
_HELD_OUT_VIEWS = 5  # One in so many.
_LARGE, _TILE, _ACROSS = (
    1024,
    128,
    3,
)  # The least side for a proxy; its tiles' side and count.


@dataclass(eq=False)
class Scan(HeldOutModel):
    """exposure · projection + background, for one slice at one time or at all times."""

    projector: Projector
    corrections: Corrections
    exposure: np.ndarray | None = None
    background: np.ndarray | float = 0.0
    smoothing: float = 0.0
    """The FWHM, in pixels, of a Gaussian that the result goes through."""
    side: int | None = None
    """The side of the result, if that is only the middle of the unknown."""
    remove_rings: bool = False
    cylinder: tuple[float, float, float] | None = None
    """The x, y and radius of the disc outside which the image is zero."""

    def __post_init__(self) -> None:
        self.unknown_shape, self.spacing = self.projector.in_shape, (1.0, 1.0)
        self.axes = self.image_axes = "TYX"[-len(self.unknown_shape) :]
        if self.cylinder and not isinstance(self.projector, Confined):
            self.projector = Confined(self.projector, self.cylinder)
        self._rim = (self.unknown_shape[-1] - (self.side or self.unknown_shape[-1])) // 2

    @cached_property
    def operator(self) -> Operator:
        if self.exposure is None:
            return self.projector
        return Diagonal(self.exposure, self.projector.out_shape) @ self.projector

    def at(self, where: Mapping[str, int]) -> Scan:
        exposure, added = None, self.corrections.background
        for factor in self.corrections.factors:
            exposure = factor(where) if exposure is None else exposure * factor(where)
        return replace(self, exposure=exposure, background=added(where) if added else 0.0)

    def for_data(self, data: np.ndarray, where: Mapping[str, int]) -> tuple[Scan, np.ndarray]:
        data = self.corrections.line_integrals(data, where)
        if self.remove_rings:
            frames = [self._without_rings(own) for own in data.reshape(-1, *data.shape[-2:])]
            data = np.reshape(frames, data.shape)
        return self.at(where), data

    def _without_rings(self, sinogram: np.ndarray) -> np.ndarray:
        if (erratic := erratic_bins(sinogram, self.projector.centre)).any():
            cause = "{count} bin(s) of the detector respond wrongly, and were left out."
            note(cause, code="erratic-bins", count=int(erratic.sum()))
            sinogram = np.where(erratic, np.float32(np.nan), sinogram)
        sinogram, size = without_rings(sinogram, self.projector.centre)
        if size:
            cause = "Rings were removed from {count} slice(s)."
            note(
                cause,
                "--no-remove-rings keeps them.",
                code="rings",
                count=1,
                settings=("job.remove_rings",),
            )
        return sinogram

    def for_noise(self, noise: NoiseLevel) -> Scan:
        """The mean of counts must not be negative."""
        return replace(self, projector=self.projector.positive()) if noise.gain else self

    def judge(self, data: np.ndarray, prediction: np.ndarray, noise: NoiseLevel) -> None:
        """Averaging over neighbours leaves what neither noise nor smoothing explains."""
        known, window = np.isfinite(data), (*[1] * (data.ndim - 2), 3, 5)
        misfit = ndimage.uniform_filter(np.where(known, data - prediction, 0), window)
        excess = np.mean(misfit**2, dtype=float) - np.mean(noise.variance(prediction)) / 3
        share = (max(excess, 0) / (np.mean(data[known] ** 2, dtype=float) or 1)) ** 0.5
        if share > _MISFIT * (1 + self.corrections.oblique):
            warn(
                f"No image explains these views: the result misses them by {share:.0%}.",
                "Check --angles, --centre, --values and the axes (--axes), and whether the beam is"
                " a fan or the sample moved. PET needs its attenuation and normalisation.",
                code="scan-misfit",
                settings=("job.angles", "job.centre", "job.values", "axes"),
            )

    def check(self, data: np.ndarray, noise: NoiseLevel) -> None:
        if noise.gain and not noise.read and (count := np.count_nonzero(data < 0)):
            raise InputError(
                f"{count} bin(s) are negative, which counts cannot be. Give the counts before any"
                " subtraction, with randoms and scatter as --background; or use --noise gaussian."
            )

    @cached_property
    def _exposure(self) -> np.ndarray:
        own = np.float32(1) if self.exposure is None else self.exposure
        return np.broadcast_to(own, self.projector.out_shape)

    def _rates(self, data: np.ndarray) -> np.ndarray:
        """The line integrals that the data stand for."""
        seen, blank = self._exposure > 0, np.full_like(data, np.nan)
        return np.divide(data - self.background, self._exposure, out=blank, where=seen)

    def start(self, data: np.ndarray) -> np.ndarray:
        if isinstance(self.projector, Confined):
            return self.projector.filled(self._rates(data))
        image = self.projector.filtered_back_projection(self._rates(data), hann=True)
        return ndimage.gaussian_filter(image, 1.5, axes=(-2, -1))

    def unknown(self, image: np.ndarray) -> np.ndarray:
        return np.pad(image, [(0, 0)] * (image.ndim - 2) + [(self._rim, self._rim)] * 2, "edge")

    def image(self, x: np.ndarray) -> np.ndarray:
        if isinstance(self.projector, Confined):
            x = x * self.projector.inside
        if self.smoothing:
            x = ndimage.gaussian_filter(x, self.smoothing / 2.3548, axes=(-2, -1))
        inner = slice(self._rim, x.shape[-1] - self._rim)
        return x[..., inner, inner]

    def holds_counts(self, data: np.ndarray) -> bool:
        return not self.corrections.transmission and bool(self._noise(data, AutoNoise()).gain)

    def _noise(self, data: np.ndarray, model: NoiseModel) -> NoiseLevel:
        """Whole multiples of one step are counts, if they scatter about as those do."""
        size = float(np.nanmean(abs(data), dtype=float)) if np.isfinite(data).any() else 0.0
        floor = NoiseLevel(1e-3 * size or 1e-3, gain=1e-6 * size or 1.0)
        curve, step = NoiseCurve([data]), None if self.corrections.transmission else quantum(data)
        if step and isinstance(model, AutoNoise | PoissonNoise) and not model.offset:
            gain = curve.gain(0, 0) if curve.measurable else step
            if step / 3 < gain < 3 * step or (isinstance(model, PoissonNoise) and gain < step):
                model = PoissonNoise(
                    gain=getattr(model, "gain", None) or step,
                    read_noise=getattr(model, "read_noise", 0.0),
                )
        if isinstance(model, AutoNoise):
            model = GaussianNoise(offset=model.offset or 0.0)
        return model.level(curve, floor, 1.0)

    def read(self, data: np.ndarray, noise: NoiseModel) -> Reading:
        level = self._noise(data, noise)
        self.check(data, level)
        data = inpainted(data) - np.float32(level.offset)
        frames, rough = data.reshape(-1, *data.shape[-2:]), self.start(data)
        views = self.projector.angles.size / self.projector.bin_width
        exposure = self._exposure.reshape(len(frames), -1).mean(axis=1, dtype=float)
        exposure = np.maximum(exposure, 1e-6 * exposure.max() or 1.0)
        counts = np.maximum(frames.mean(axis=(1, 2), dtype=float), 0)
        variance = level.variance(counts + (1e-5 * counts.max() or 1.0))
        deviations = np.sqrt(variance) / exposure  # Of a bin, as a line integral.
        typical = int(np.argsort(deviations)[len(deviations) // 2])
        gradient = exposure[typical] ** 2 * deviations[typical] * views**0.5
        gradient *= level.gain / variance[typical] if level.gain else 1.0
        brightness = float(abs(rough).mean(dtype=float)) or 1.0
        contrast = max(float(rough.std(dtype=float)), 1e-3 * brightness)
        scales = Scales(deviations[typical] / views**0.5, contrast, brightness)
        if len(frames) > 1:
            courses = _mixing(frames / np.sqrt(variance)[:, None, None])
            scales = replace(scales, mixing=courses * (deviations[typical] / deviations))
        return Reading(level, scales, 1.3 * gradient)

    def candidates(self, noise: NoiseLevel) -> tuple[str, ...]:
        return ("joint-tv",) if "T" in self.axes else ("tv", "hessian") if noise.gain else ("tv",)

    def validation(self, data: np.ndarray, noise: NoiseLevel) -> Validation | None:
        """Counts are parted at random, which leaves two independent scans. Otherwise, whole views
        are held out, since the noise of neighbouring bins is often correlated."""
        known = np.isfinite(data) & (self._exposure > 0)
        if noise.gain and not noise.read and not noise.offset:
            counts = np.ceil(np.nan_to_num(data) / noise.gain - 0.01).astype(np.int64)
            drawn = np.random.default_rng(0).binomial(counts, _KEPT)
            kept = data * (drawn / np.maximum(counts, 1)).astype(np.float32)
            model = replace(
                self, exposure=_KEPT * self._exposure, background=_KEPT * self.background
            )
            judge, share = self._rates((data - kept) / (1 - _KEPT)), _KEPT
            tol_factor = 8.0
        else:
            views = data.shape[-2]
            if views < 6:
                return None
            held = np.arange(2, views, _HELD_OUT_VIEWS)
            if _has_proxy(self.projector) and self.exposure is None and not noise.gain:
                return self._on_proxy(self._rates(data - np.float32(noise.offset)), held, noise)
            model, kept, share = self, data.copy(), 1 - held.size / views
            kept[..., held, :], tol_factor = np.nan, min(max(views / 60, 0.4), 3.0)
            judge, known = self._rates(data - np.float32(noise.offset)), known & np.isnan(kept)
        smoother = _as_pixel_means(judge, self.projector.bin_width)

        def error(x: np.ndarray) -> float:
            """Through the ramp filter, the misfit of the views measures the error of the image.

            It does if the sample is made of pixels. A real one has finer edges, which a small λ
            mimics by ringing, so the views of its pixels' means judge too. The errors multiply,
            so that the first decides where it falls to the noise.
            """
            views, errors = self.projector(x), []
            for target in (judge, smoother):
                misfit = np.where(known, views - target, np.float32(0))
                errors.append(max(inner(misfit, self.projector.ramp(misfit)), 0.0))
            return errors[0] ** (1 - _REAL) * errors[1] ** _REAL

        return Validation(model, kept, share, error, tol_factor)

    def _on_proxy(self, sinogram: np.ndarray, held: np.ndarray, noise: NoiseLevel) -> Validation:
        apart = np.isin(np.arange(len(sinogram)), held)
        projector, data, judge = _proxy_slice(self.projector, inpainted(sinogram), apart)
        model, data = Scan(projector, Corrections([])), data + np.float32(noise.offset)
        return Validation(model, data, 1 - apart.mean(), lambda x: norm(x - judge) ** 2, 2.0)


def _as_pixel_means(sinogram: np.ndarray, bin_width: float) -> np.ndarray:
    """The views that a sample would give if each pixel held its mean. That blurs it by a pixel
    twice: once for the mean, and once for the pixel's own extent."""
    bins = sinogram.shape[-1]
    wide = np.pad(inpainted(sinogram), [(0, 0)] * (sinogram.ndim - 1) + [(0, bins)], "symmetric")
    response = np.sinc(np.fft.rfftfreq(2 * bins, bin_width)).astype(np.float32) ** 2
    return scipy.fft.irfft(scipy.fft.rfft(wide) * response)[..., :bins]


def _mixing(frames: np.ndarray) -> np.ndarray:
    """The principal time courses of sinograms with noise of variance one, the commonest first,
    each over the fourth root of its power. The square root would wipe out the rare ones."""
    edges = np.diff(ndimage.gaussian_filter(frames, (0, 3, 1.5)), axis=2).reshape(len(frames), -1)
    power, courses = np.linalg.eigh(edges @ edges.T.astype(float))
    power = np.maximum(power[::-1], 1e-4 * power[-1]) if power[-1] > 0 else np.ones_like(power)
    return (power[0] / power[:, None]) ** 0.25 * courses.T[::-1]


def _has_proxy(projector: Projector) -> bool:
    """Whether the slice is large, and has views enough for filtered back-projection to hold all
    that they say."""
    side, views = projector.in_shape[-1], projector.angles
    large = (
        isinstance(projector, GriddedProjector) and len(projector.in_shape) == 2 and side >= _LARGE
    )
    return large and views.size >= 0.4 * side and covered(views) > 175


def _proxy_slice(
    projector: Projector, sinogram: np.ndarray, held: np.ndarray
) -> tuple[Projector, np.ndarray, np.ndarray]:
    """A projector and a sinogram of a mosaic of tiles from the slice, with the noise that the
    views not `held` leave in them; and the same mosaic from the held views, to judge by."""
    # The held views are interpolated. Gaps would draw streaks, which would pass for noise.
    first = projector.filtered_back_projection(np.where(held[:, None], np.nan, sinogram))
    second = projector.only(first.shape, held).filtered_back_projection(sinogram[held])
    tiles = _spread(first, second, min(sinogram.shape[1], len(first)) / 2)
    first, second = (
        np.block([[image[tile] for tile in tiles[k::_ACROSS]] for k in range(_ACROSS)])
        for image in (first, second)
    )
    small = GriddedProjector(first.shape, projector.angles[~held])
    return small, small(first), second


def _spread(first: np.ndarray, second: np.ndarray, radius: float) -> list[tuple[slice, slice]]:
    """Tiles within the field of view, from the plainest to the most detailed in even steps."""
    middle = (len(first) - _TILE) / 2
    starts = range(len(first) % _TILE // 2, len(first) - _TILE + 1, _TILE // 2)
    tiles = [
        np.s_[y : y + _TILE, x : x + _TILE]
        for y in starts
        for x in starts
        if np.hypot(y - middle, x - middle) < max(radius - 0.75 * _TILE, _TILE)
    ]
    # What both images share is the sample's, and no noise.
    tiles.sort(
        key=lambda tile: np.sum(np.diff(first[tile][::2, ::4]) * np.diff(second[tile][::2, ::4]))
    )
    return middles(tiles, _ACROSS**2)
