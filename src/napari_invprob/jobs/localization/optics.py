"""From the settings that describe the microscope to what the calibration is given."""

from pathlib import Path

import numpy as np
from scipy import interpolate, ndimage

from napari_invprob.errors import InputError
from napari_invprob.inputs.images import ImageSources, stack_from
from napari_invprob.jobs.localization import depth
from napari_invprob.jobs.localization.depth import read_calibration
from napari_invprob.jobs.localization.psf_table import (
    NARROWEST,
    WIDEST,
    PSFTable,
    width_of_kernel,
    with_pixel,
    without_pixel,
)
from napari_invprob.psf import PSF, Gaussian
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.gaussian import FWHM_PER_SIGMA
from napari_invprob.psf.optics import completed
from napari_invprob.stack import Stack

_REACH = 12  # Camera pixels around its centre, beyond which no PSF is followed.
_FAINTEST = 0.002  # Of its peak, where a PSF is cut off.
_RANK = 4  # Separable parts of a measured PSF. The rest is mostly its noise.


def pixel_nm(movie: Stack) -> float:
    return 1000 * movie.pixel_size_um["X"]


def given_width(psf: PSF, movie: Stack, channel: int) -> float | None:
    """The width of a PSF in pixels, the pixel's own included. None if it is to be measured."""
    if not isinstance(psf, Gaussian):
        width = width_of_kernel(given_kernel(psf, movie, channel, 4), 4)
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
) -> tuple[depth.Planes, float]:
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
    return depth.planes_of_beads(field, step, 1.0 if abs(ratio - 1) < 0.01 else ratio), 1.0
