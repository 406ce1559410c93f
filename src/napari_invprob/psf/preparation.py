"""From the image of a bead to a kernel: offset removed, noise masked, centred and resampled."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline, PchipInterpolator

from napari_invprob.errors import InputError, warn
from napari_invprob.estimation.robust import deviation
from napari_invprob.psf.beads import Beads, average_beads
from napari_invprob.psf.defects import from_camera, mended
from napari_invprob.psf.detection import find_beads


def prepare(image: np.ndarray, zoom: Sequence[float]) -> np.ndarray:
    """`zoom` is the bead image's pixel size over the data's, along each axis."""
    finite = np.isfinite(image)
    if not finite.any() or not image[finite].max() > 0:
        raise InputError("The PSF has no positive value. Check that it is the image of a bead.")
    done = []
    psf, hot, saturated = mended(image)
    if hot:
        done.append(f"{hot} hot pixel(s) removed")
    if _wraps(psf):
        psf = np.fft.fftshift(psf)
        done.append("moved from the corners to the middle")
    if beads := _field(psf, image):
        done.append(f"it is a field, so its beads were averaged ({beads})")
        psf = beads.image
    elif saturated.any():
        warn(
            "The bead is saturated in {count} pixel(s), which makes the PSF too wide.",
            "Image it with less light.",
            code="psf-saturated",
            count=int(saturated.sum()),
        )
    psf = psf.astype(float)
    offset, noise = _background(psf)
    psf = _without_noise(psf - offset, noise)
    centre = _centre(psf)
    shift = centre - np.array(psf.shape) // 2
    if offset > 1e-4 * psf.max():
        done.append(f"an offset of {offset:.4g} removed")
    if shift.any():
        done.append(f"re-centred by ({', '.join(f'{-s + 0:.3g}' for s in shift)}) pixels")
    zoom = [z if abs(z - 1) > 0.01 else 1.0 for z in zoom]
    if any(z != 1 for z in zoom):
        done.append("resampled to the image's pixel size")
    if done:
        warn(f"Measured PSF: {'; '.join(done)}.", code="psf-prepared")
    if _cut_off(psf):
        warn(
            "The bead lies at the edge of its image, which cuts off a part of the PSF.",
            "Image a bead with room on all sides.",
            code="psf-cut-off",
        )
    for axis in range(psf.ndim):
        psf = _resampled(psf, axis, centre[axis], zoom[axis])
    return _trimmed(psf)


def _wraps(psf: np.ndarray) -> bool:
    """Whether the peak is at the first pixel and goes on at the last, as an FFT wants it."""
    peak, lit = np.unravel_index(psf.argmax(), psf.shape), psf - np.median(psf)
    if min(psf.shape[-2:]) < 5 or any(
        0 < at < n - 1 for at, n in zip(peak, psf.shape, strict=True)
    ):
        return False
    middle = lit[tuple(n // 2 for n in psf.shape)]
    across = [lit[(*peak[:a], psf.shape[a] - 1 - peak[a], *peak[a:][1:])] for a in (-2, -1)]
    return bool(min(across) > 0.02 * lit.max() > middle)


def _field(image: np.ndarray, raw: np.ndarray) -> Beads | None:
    """The average, if a camera took the image and it holds several beads. A computed kernel may
    have several peaks on purpose."""
    if min(image.shape[-2:]) < 24 or not from_camera(image):
        return None
    peaks, widths = find_beads(image)
    apart = np.linalg.norm(peaks[:, -2:] - peaks[:1, -2:], axis=1) > 5 * widths[-2:].max()
    return average_beads(raw) if apart.any() else None


def _cut_off(psf: np.ndarray) -> bool:
    """Whether a compact bead is still bright on a face of its image, and dark on the opposite."""
    faces = [[np.take(psf, end, axis).max() for end in (0, -1)] for axis in range(psf.ndim)]
    return any(max(two) > 0.6 * psf.max() and min(two) < 0.1 * psf.max() for two in faces)


def _background(psf: np.ndarray) -> tuple[float, float]:
    """The camera's offset and noise: a level that the darkest voxels share.

    A computed or tightly cropped PSF has light in its corners too, but no such plateau.
    """
    grids = np.meshgrid(*(np.linspace(-1, 1, n) for n in psf.shape), indexing="ij", sparse=True)
    radius = np.sqrt(sum(grid**2 for grid in grids))
    inner, outer = np.quantile(radius, [0.6, 0.85])
    corners, ring = psf[radius >= outer], psf[(radius >= inner) & (radius <= outer)]
    if not ring.size or psf.shape[-1] < 5:
        return 0.0, 0.0
    smooth = ndimage.uniform_filter(psf, 5)
    bend = np.diff(psf, 2, axis=-1)[(smooth <= np.quantile(smooth, 0.3))[..., 1:-1]]
    noise = deviation(bend) / 6**0.5
    level = float(np.median(corners))
    darkest = float(np.quantile(smooth, 0.01)) + 2.33 * noise / 5 ** (psf.ndim / 2)
    if level > noise and darkest < 0.7 * level:  # The cone of a wide-field PSF lights the corners.
        level = darkest
        plateau = np.mean(abs(psf - level) <= 0.1 * abs(level) + noise) > 0.1
    else:
        plateau = np.median(ring) - level <= (abs(level) + noise) / 2
    return (level, noise) if plateau and level < psf.max() else (0.0, 0.0)


def _without_noise(psf: np.ndarray, noise: float) -> np.ndarray:
    """Clipping alone would turn the noise of a large, dark volume into most of the PSF's light."""
    if noise > 0:
        smooth = ndimage.gaussian_filter(psf, 1.0)
        # The dark side shows the spread even where the camera's noise is not white.
        white = noise * (2 * np.pi**0.5) ** (-psf.ndim / 2)
        spread = max(white, -float(np.quantile(smooth, 0.16)))
        regions, _ = ndimage.label(smooth > 3 * spread)
        bead = regions.flat[smooth.argmax()]
        if smooth.max() < 6 * spread:
            raise InputError("No bead stands out from the noise of the PSF image. Check the file.")
        faint = (smooth < 3 * noise) & (psf < 5 * noise)
        psf = np.where(regions == bead, np.where(faint, smooth, psf), 0)
    return np.maximum(psf, 0)


def _centre(psf: np.ndarray) -> np.ndarray:
    """The centroid of the peak above half its height; the nearest pixel if that is as good."""
    smooth = ndimage.gaussian_filter(psf, 1.0, mode="constant")
    regions, _ = ndimage.label(smooth > smooth.max() / 2)
    core = np.where(regions == regions.flat[smooth.argmax()], smooth - smooth.max() / 2, 0)
    centre = np.array(ndimage.center_of_mass(core))
    return np.where(abs(centre - centre.round()) < 0.15, centre.round(), centre)


def _resampled(psf: np.ndarray, axis: int, centre: float, zoom: float) -> np.ndarray:
    """The PSF on an odd number of new pixels along one axis, with `centre` in the middle one."""
    n = psf.shape[axis]
    radius = int(np.ceil(max(centre, n - 1 - centre) * zoom))
    if zoom == 1 and centre == round(centre):
        widths = [(0, 0)] * psf.ndim
        widths[axis] = (radius - int(centre), radius - (n - 1 - int(centre)))
        return np.pad(psf, widths)
    # Differences of the interpolated running sum keep the light, whichever way the zoom goes.
    running = np.insert(np.cumsum(psf, axis), 0, 0, axis=axis)
    edges = np.clip(centre + 0.5 + (np.arange(-radius, radius + 2) - 0.5) / zoom, 0, n)
    # A spline is more exact on a well-sampled peak, and rings on a sharp one.
    sharp = abs(np.diff(psf, axis=axis)).max(initial=0) > 0.6 * psf.max()
    interpolator = PchipInterpolator if sharp or n < 4 else CubicSpline
    with np.errstate(over="ignore"):
        curve = interpolator(np.arange(n + 1), running, axis=axis)
    return np.maximum(np.diff(curve(edges), axis=axis), 0)


def _trimmed(psf: np.ndarray) -> np.ndarray:
    """Without its dark margins, and still centred."""
    window = []
    for axis, n in enumerate(psf.shape):
        peaks = psf.max(axis=tuple(a for a in range(psf.ndim) if a != axis))
        lit = np.flatnonzero(peaks > 1e-8 * peaks.max())
        margin = min(lit[0], n - 1 - lit[-1])
        window.append(slice(margin, n - margin))
    return psf[tuple(window)]
