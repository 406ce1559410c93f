"""The PSF that the settings describe: a model, beads, or the calibration of another program.

z is positive away from the objective, into the sample. A stack of beads is taken to be recorded
with the focus moving that way, so its first planes show the beads at positive z.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml
from scipy import interpolate, ndimage, special

from napari_invprob.errors import InputError, note, warn
from napari_invprob.inputs.images import ImageSources, stack_from
from napari_invprob.io import splines
from napari_invprob.jobs.localization.psf_table import (
    NARROWEST,
    WIDEST,
    PSFTable,
    nearest_gaussians,
)
from napari_invprob.psf import PSF, Gaussian
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.beads import average_beads
from napari_invprob.psf.empirical import with_pixel, without_pixel
from napari_invprob.psf.gaussian import FWHM_PER_SIGMA
from napari_invprob.psf.optics import completed
from napari_invprob.stack import Stack

_REACH = 12  # Camera pixels around its centre, beyond which no PSF is followed.
_FAINTEST = 0.002  # Of its peak, where a PSF is cut off.
_RANK = 4  # Separable parts of a measured PSF. The rest is mostly its noise.
_STEP = 30.0  # nm between levels.
_KNOTS = 130.0  # nm between the knots along z. No PSF changes faster, but its noise does.
_DEEPEST = 1200.0  # nm from the focus.
_LAST_PEAK = 0.1  # The peak of the last level, as a share of the highest.
_DEPTH_REACH = 1300.0  # nm around a molecule that its PSF covers.
_FEWEST_PLANES = 7
_CENTRED = 100.0  # nm. Nobody focuses better by eye.
_DEEPEST_GAUSSIAN = 750.0  # nm. Beyond that, no Gaussian describes a spot.


def pixel_nm(movie: Stack) -> float:
    return 1000 * movie.pixel_size_um["X"]


def given_width(psf: PSF, movie: Stack, channel: int) -> float | None:
    """The width of a PSF in pixels, the pixel's own included. None if it is to be measured."""
    if not isinstance(psf, Gaussian):
        kernel = _square(given_kernel(psf, movie, channel, 4)[None])
        distances = (np.arange(kernel.shape[1]) - kernel.shape[1] // 2) / 4
        width = with_pixel(nearest_gaussians(kernel, distances, 1.0).mean())
    elif psf.fwhm:
        fwhm = _sampling(movie, channel, 1).for_channel(psf.fwhm, "FWHM", "--fwhm")
        width = with_pixel(fwhm / FWHM_PER_SIGMA / pixel_nm(movie))
    else:
        return None
    if not NARROWEST - 0.1 <= width <= WIDEST:
        raise InputError(
            f"The PSF's FWHM is {FWHM_PER_SIGMA * without_pixel(width):.3g} pixels of"
            f" {pixel_nm(movie):g} nm; localization takes 0.5 to {FWHM_PER_SIGMA * WIDEST:.0f}."
            " Check the FWHM and the pixel size, which are in nm."
        )
    return width


def given_kernel(psf: PSF, movie: Stack, channel: int, zoom: int) -> np.ndarray:
    """A PSF on a grid that is `zoom` times finer than the camera's."""
    kernel = completed(psf, movie, channel).kernel(_sampling(movie, channel, zoom))
    return _compact(kernel, len(kernel) if isinstance(psf, Gaussian) else _REACH * zoom)


def learnt_kernel(psf: PSFTable, zoom: int) -> np.ndarray:
    """The mean of a spot's levels on that grid, without the blur of the camera's pixels."""
    distances, image = psf.fine()
    image = image - ndimage.laplace(image) * (1 - zoom**-2) / 24 / np.diff(distances)[0] ** 2
    at = np.arange(1 - psf.radius * zoom, psf.radius * zoom) / zoom
    kernel = interpolate.RectBivariateSpline(distances, distances, image)(at, at)
    return _compact(np.maximum(kernel, 0), _REACH * zoom)


def _sampling(movie: Stack, channel: int, zoom: int) -> Sampling:
    steps = dict.fromkeys("YX", movie.pixel_size_um["X"] / zoom)
    return Sampling(dict.fromkeys("YX", 3 * _REACH * zoom), steps, channel, movie.channels, zoom)


def _compact(kernel: np.ndarray, most: int) -> np.ndarray:
    lit = np.argwhere(kernel > _FAINTEST * kernel.max()) - np.array(kernel.shape) // 2
    reach = min(abs(lit).max(), most)
    kernel = kernel[tuple(slice(max(n // 2 - reach, 0), n // 2 + reach + 1) for n in kernel.shape)]
    left, values, right = np.linalg.svd(kernel.astype(float), full_matrices=False)
    rank = min(int(np.sum(values > 0.003 * values[0])), _RANK)
    kernel = (left[:, :rank] * values[:rank]) @ right[:rank]
    return kernel / kernel.sum()


def depth_planes(
    beads: ImageSources, step: float | None, pixel: float | None, movie: Stack, channel: int
) -> tuple[Planes, float]:
    """The PSF that tells depth, and the focal shift that its file names. Lengths are in nm."""
    sampling = _sampling(movie, channel, 1)
    source = sampling.for_channel(beads, "stack of beads", "--beads FILE")
    if isinstance(source, Path) and (saved := read_calibration(source)):
        return saved
    stack = stack_from(source)
    where: dict[str, int | slice] = {axis: 0 for axis, n in stack.sizes.items() if n == 1}
    if stack.channel_axis and stack.channel_axis not in where:
        channels = range(stack.channels)
        where[stack.channel_axis] = sampling.for_channel(channels, "beads' channel axis", "--beads")
    along = [axis for axis in stack.axes if axis not in where and axis not in "YX"]
    if len(along) != 1:
        raise InputError(
            f"The beads have the axes {stack.axes} and the shape {stack.shape}. Give one stack"
            " through their focus (--beads)."
        )
    step = step or 1000 * stack.pixel_size_um.get("Z", 0)
    if not step:
        raise InputError(
            f"{stack.name} does not give the step between its planes. Give it in nm (--bead-step)."
        )
    ratio = (pixel or 1000 * stack.pixel_size_um.get("X", 0) or pixel_nm(movie)) / pixel_nm(movie)
    if not 0.1 < ratio < 1.5:
        raise InputError(
            f"The beads' pixels are {ratio:.3g} times as large as the movie's. Give their size in"
            " nm (--bead-pixel-size), or record them as the movie."
        )
    field = stack.load({**where, "Y": slice(None), "X": slice(None)}, along[0] + "YX")
    return planes_of_beads(field, step, 1.0 if abs(ratio - 1) < 0.01 else ratio), 1.0


class Planes(NamedTuple):
    """Images of one molecule without background, centred in their planes."""

    images: np.ndarray
    depths: np.ndarray
    """The molecule's z in each image, in nm and rising."""
    pixel: float = 1.0
    """The size of their pixels, in camera pixels."""


class DepthScale(NamedTuple):
    """The z of a spot's levels, in nm."""

    first: float
    step: float

    def at(self, levels: np.ndarray) -> np.ndarray:
        return self.first + self.step * levels


def planes_of_beads(field: np.ndarray, step: float, pixel: float) -> Planes:
    """From a ZYX stack with one or more beads. Its zero is the middle of the stack, if that was
    focused on the beads, and else where they are round."""
    if len(field) < _FEWEST_PLANES:
        raise InputError(
            f"The beads are in {len(field)} plane(s). Record a stack through their focus, about"
            " ±800 nm in steps of 10 to 50 nm (--beads)."
        )
    beads = average_beads(field)
    note(f"Beads: {beads}.", code="beads")
    images = _square(beads.image[::-1])
    distances = np.arange(images.shape[1]) - images.shape[1] // 2.0
    depths = step * np.arange(len(images))
    images = _without_noise(images, depths)
    down, across = nearest_gaussians(np.maximum(images, 0), distances, 1.5 / pixel).T
    peaks = images.max(axis=(1, 2))
    elongation, lit = np.log(down / across), peaks > 0.5 * peaks.max()
    turns = np.flatnonzero(lit[1:] & (elongation[1:] * elongation[:-1] <= 0))
    focus = float(np.average(depths, weights=np.maximum(peaks - 0.6 * peaks.max(), 0)))
    if turns.size and np.ptp(elongation[lit]) > 0.3:
        k = turns[np.argmin(abs(depths[turns] - focus))]
        focus = depths[k] + step * elongation[k] / (elongation[k] - elongation[k + 1] or 1)
    middle = depths[len(depths) // 2] + step * (beads.positions[:, 0].mean() - (len(field) - 1) / 2)
    return Planes(images, depths - (middle if abs(middle - focus) < _CENTRED else focus), pixel)


def planes_of_widths(depths: np.ndarray, down: np.ndarray, across: np.ndarray) -> Planes:
    """From the deviations of an elliptical Gaussian along y and x, in camera pixels."""
    radius = math.ceil(4 * max(down.max(), across.max()))
    edges = np.arange(-radius, radius + 2) - 0.5
    rows, columns = (np.diff(special.ndtr(edges / s[:, None])) for s in (down, across))
    return Planes(rows[:, :, None] * columns[:, None, :], depths)


def depth_table(planes: Planes, pixel_nm: float, focal_shift: float) -> tuple[PSFTable, DepthScale]:
    """A cubic spline through the planes, as a table for the fit. Its flux is that in focus."""
    images, depths = _square(planes.images), planes.depths
    peaks, middle = images.max(axis=(1, 2)), int(np.argmin(abs(depths)))
    unusable = np.flatnonzero((peaks < _LAST_PEAK * peaks.max()) | (abs(depths) > _DEEPEST))
    low = depths[unusable[unusable < middle].max(initial=-1) + 1]
    high = depths[unusable[unusable > middle].min(initial=len(depths)) - 1]
    if high - low < 5 * _STEP:
        raise InputError(
            f"The PSF for depth spans only {high - low:.3g} nm. Check the step between its planes,"
            " which is in nm (--bead-step)."
        )
    levels = np.linspace(low, high, round((high - low) / _STEP) + 1)
    images = _smoothed(images, depths, levels)
    half = images.shape[1] // 2
    places = planes.pixel * (np.arange(images.shape[1]) - half)
    radius = max(min(math.floor(places[-1]), math.ceil(_DEPTH_REACH / pixel_nm)), 2)
    # The pixels of a finer stack have gathered less light than the camera's do.
    box = math.sqrt(max(1 - planes.pixel**2, 0)) * np.array([-0.387, 0, 0.387])
    spline = interpolate.CubicSpline(places, np.eye(len(places)))
    sharpest = images[int(np.argmax(images.max(axis=(1, 2))))]
    width = planes.pixel * math.sqrt(np.sum(sharpest > sharpest.max() / 2) / 4.36)

    def sample(distances: np.ndarray) -> np.ndarray:
        at = np.clip(distances + box[:, None], places[0], places[-1])
        matrix = np.tensordot(np.array([5, 8, 5]) / 18, spline(at), 1).astype(np.float32)
        fine = matrix @ images.astype(np.float32) @ matrix.T
        fine *= np.clip((radius - np.hypot(distances[:, None], distances)) / 1.5, 0, 1)
        return fine / fine[np.argmin(abs(levels))].sum() / np.diff(distances)[0] ** 2

    psf = PSFTable.tabulate(sample, radius, max(width, 0.6))
    _check_astigmatism(psf, levels)
    # Until the movie tells, molecules are expected near the focus.
    psf = psf.with_shares(np.exp(-0.5 * (levels / 400) ** 2) + 0.05)
    return psf, DepthScale(focal_shift * float(low), focal_shift * float(levels[1] - levels[0]))


def _square(images: np.ndarray) -> np.ndarray:
    """The middle of each image, with equal and odd sides."""
    half = min((n - 1) // 2 for n in images.shape[1:])
    return images[:, *(slice(n // 2 - half, n // 2 + half + 1) for n in images.shape[1:])]


def _smoothed(images: np.ndarray, depths: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The least-squares cubic spline along z, at other depths."""
    spans = min(round(np.ptp(depths) / _KNOTS), len(depths) - 3)
    if spans < 1:
        return interpolate.make_interp_spline(depths, images, k=1)(at)
    if spans > len(depths) / 1.5:
        return interpolate.CubicSpline(depths, images)(at)
    knots = np.pad(np.linspace(depths[0], depths[-1], spans + 1), 3, mode="edge")
    basis = interpolate.BSpline(knots, np.eye(spans + 3), 3)
    return np.tensordot(basis(at) @ np.linalg.pinv(basis(depths)), images, 1)


def _without_noise(images: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Smooth along z, and without the lateral detail that is no more than its noise (Wiener).
    Noise in a PSF would pass for information on depth."""
    smooth = _smoothed(images, depths, depths)
    kept = np.trace(_smoothed(np.eye(len(depths)), depths, depths)) / len(depths)
    if kept > 0.9:
        return smooth
    spectrum = np.fft.fft2(smooth)
    noise = np.median(abs(np.fft.fft2(images - smooth)) ** 2) / math.log(2) * kept / (1 - kept)
    power = ndimage.uniform_filter1d(abs(spectrum) ** 2, int(2 / kept) | 1, axis=0)
    power = ndimage.uniform_filter(power, (1, 3, 3), mode="wrap")
    return np.fft.ifft2(spectrum * np.clip(1 - 1.5 * noise / (power + 1e-300), 0, 1)).real


def _check_astigmatism(psf: PSFTable, levels: np.ndarray) -> None:
    reach = min(-levels[0], levels[-1], 300.0)
    below, above = (psf.planes[np.argmin(abs(levels - z)), 0, 0] for z in (-reach, reach))
    likeness = np.vdot(below, above) / np.linalg.norm(below) / np.linalg.norm(above)
    if reach > 100 and likeness > 0.98:
        warn(
            "The beads look alike above and below their focus, so the sign of z cannot be told.",
            "Record the beads and the movie with the cylindrical lens in place (--beads).",
            code="psf-symmetric",
            settings=("job.beads",),
        )


def read_calibration(path: Path) -> tuple[Planes, float] | None:
    """Its planes and its own focal shift, or None if the file is not such a calibration."""
    if path.suffix.lower() in (".yaml", ".yml"):
        return _picasso(path)
    spline = splines.read(path)
    return (Planes(spline.images, spline.depths), spline.focal_shift) if spline else None


def _picasso(path: Path) -> tuple[Planes, float]:
    """The widths along x and y, in pixels, are polynomials in the position of the stage."""
    try:
        facts = yaml.safe_load(path.read_text(encoding="utf-8"))
        curves = [np.array(facts[f"{axis} Coefficients"], float) for axis in "YX"]
        span = float(facts.get("Number of frames", np.inf)) * float(facts.get("Step size in nm", 1))
        shift = float(facts.get("Magnification factor", 1))
        depths = np.linspace(-1, 1, 101) * min(span / 2, _DEEPEST_GAUSSIAN)
        widths = np.array([np.polyval(curve, depths) for curve in curves])
    except (OSError, yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} cannot be read as a calibration of Picasso, with 'X Coefficients' and"
            f" 'Y Coefficients' ({type(error).__name__}: {error}). Give that, or beads (--beads)."
        ) from None
    # A polynomial runs wild beyond the depths that it was fitted to.
    wild = ~((widths > 0.4) & (widths < 6)).all(axis=0)
    wild |= np.gradient(np.subtract(*widths)) * np.diff(np.subtract(*widths))[50] < 0
    if wild[45:56].any() or not shift > 0:
        raise InputError(
            f"The widths in {path} are not those of an astigmatic PSF. Calibrate anew."
        )
    marks = np.flatnonzero(wild)
    kept = slice(marks[marks < 50].max(initial=-1) + 1, marks[marks > 50].min(initial=101))
    return planes_of_widths(depths[kept], *widths[:, kept]), shift
