"""The spectrum of the noise, which scanners, colour cameras and any interpolation shape.

It is read in the flattest 8 × 8 blocks of each class of brightness, from the mean square of each
coefficient of their cosine transform (Ponomarenko et al., "An automatic approach to lossy
compression of AVIRIS images"; Lebrun, Colom and Morel, "The noise clinic").

Some of the specimen is left even there, so two things are fitted to those powers. The specimen's
falls as a power of the frequency, and differs from class to class. The noise's is the same in each,
and is a sum of low-pass spectra with weights w ≥ 0:

    N(fy, fx) = Σ w_jk L_j(fy) L_k(fx)

L_j(f) is the sum of Bernstein's first j + 1 polynomials in sin² π f, which falls from one. So the
noise is never thought weaker where the specimen hides it than just above that.
Degree zero is white noise. Schwarz's criterion chooses the degree.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, optimize, special

from napari_invprob.estimation.filling import filled
from napari_invprob.estimation.noise import NoiseCurve, NoiseLevel, quantum
from napari_invprob.estimation.sampling import spread

_SIDE, _CLASSES, _FLATTEST = 8, 4, 0.2
_PIXELS = 300_000  # They give each power to 5%.
_FEWEST_BLOCKS = 12  # In a class. They overlap by half along each axis.
_DEGREES = (0, 1, 2, 3, 4, 6)
_MODEL_ERROR = 0.1  # Of a power. benchmarks/noise_spectra.py sets it.
_DEEPEST = 1 / 30  # Of the power at zero frequency. A block's own leakage hides what is weaker.
_NEARLY_WHITE = 2 / 3  # In the corner. Then the deviation is right to 10% on either side.
_SKEWED = 0.4  # The skewness of six photons, which is less than that of a crowd.
_OUTLYING = 4  # Times the median. Noise of ten degrees of freedom tops that once in 20,000 times.
_MILD = 4  # Up to twice the deviation, the residual of a movie's fit tells the excess better.
_REACH = 4  # Pixels: the radius of the filter that whitens.
_RIM = np.array([0.1, 0.4])  # Cycles a pixel.
_GRID = (np.arange(32) + 0.5) / 64  # Cycles a pixel.


@dataclass(frozen=True)
class NoiseSpectrum:
    """The power of the noise over that at zero frequency. `NoiseSpectrum()` is white."""

    weights: tuple[tuple[float, ...], ...] = ((1.0,),)
    """The coefficients w, with j along Y."""
    excess: float = 1.0
    """The power at zero frequency over the variance of the `NoiseCurve` that goes with it."""

    @property
    def white(self) -> bool:
        return len(self.weights) == 1

    def power(self, fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
        """On the grid of these frequencies, in cycles a pixel."""
        degree = len(self.weights) - 1
        return _low_passes(degree, fy).T @ np.array(self.weights) @ _low_passes(degree, fx)

    def whitening(self) -> np.ndarray:
        """A small kernel of sum one, after which the noise is as strong at all frequencies."""
        f = np.fft.fftfreq(2 * _REACH + 1)
        transfer = np.maximum(self.power(f, f), _DEEPEST) ** -0.5
        return np.fft.fftshift(np.fft.ifft2(transfer).real).astype(np.float32)

    def whitened(self, image: np.ndarray) -> np.ndarray:
        """Each plane under that kernel. What is NaN stays so."""
        if self.white:
            return image
        smooth = ndimage.convolve(filled(image), self.whitening(), axes=(-2, -1), mode="reflect")
        return np.where(np.isnan(image), image, smooth)

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """White noise, with this spectrum along its last two axes."""
        return white if self.white else self._shaped(white, lambda power: power)

    def evened(self, image: np.ndarray, noise: NoiseLevel) -> np.ndarray:
        """With as much noise added at each frequency as makes it white, for fits that need it."""
        if self.white:
            return image
        white = np.random.default_rng(0).standard_normal(image.shape, np.float32)
        missing = self._shaped(white, lambda power: power.max() - power)
        return image + missing * np.sqrt(noise.variance(image), dtype=np.float32)

    def _shaped(self, white: np.ndarray, of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        height, width = white.shape[-2:]
        power = of(self.power(np.fft.fftfreq(height), np.fft.rfftfreq(width)))
        spectrum = scipy.fft.rfft2(white) * np.sqrt(power, dtype=np.float32)
        return scipy.fft.irfft2(spectrum, (height, width))


def measure_noise(
    images: Sequence[np.ndarray], kernel: np.ndarray | None = None
) -> tuple[NoiseCurve, NoiseSpectrum]:
    """The noise of images in which NaN marks unmeasured pixels.

    With the `kernel` that blurred them, a dense specimen of sharp detail cannot pass for noise.
    If the corner of the spectrum holds little but rounding, every second pixel is read instead.
    """
    curve = NoiseCurve(images)
    if not curve.measurable:
        return curve, NoiseSpectrum()
    spectrum = _spectrum(images, curve.best(), kernel, slice(4, 8))
    rounding = (quantum(images[0][..., ::7, :]) or 0) ** 2 / 12
    if spectrum.excess > 1 / _DEEPEST**0.5 or curve.variance.mean() < 2 * rounding:
        coarse = NoiseCurve([image[..., ::2, ::2] for image in images])
        again = _spectrum(images, coarse.best(), kernel, slice(2, 5))
        return (curve, spectrum) if again.white else (coarse, again)
    return curve, spectrum


def noise_of_a_movie(frames: Sequence[np.ndarray]) -> tuple[NoiseLevel, NoiseSpectrum]:
    """The noise at low frequencies and its spectrum, under spots that blink.

    A background that stays is taken out by the differences between frames. A crowd of spots has a
    spectrum like that of smoothed noise, but even its dark parts are skewed upwards, or it is
    level along its rim, where optics pass next to nothing.
    """
    noise, details, differences = NoiseCurve(frames).best(), [], []
    for frame, before in zip(frames, [frames[-1], *frames], strict=False):
        light = ndimage.gaussian_filter(whole := filled(frame), 3)
        dark = np.isfinite(frame) & (light <= np.quantile(light, 0.4))
        details.append((whole - ndimage.gaussian_filter(whole, 2))[dark])
        differences.append(frame if before is frame else light + (frame - before) / np.sqrt(2))
    dark = np.concatenate(details)
    if not dark.size or np.mean(dark**3) >= _SKEWED * np.mean(dark**2) ** 1.5:
        return noise, NoiseSpectrum()
    # Among spots, only the flattest blocks of all hold none, so brightness makes no classes.
    spectrum = _spectrum(differences, noise, np.ones((1, 1)), slice(4, 8), classes=1)
    (_, along_x), (along_y, corner) = spectrum.power(_RIM, _RIM)
    # Noise of deviation σ puts these quantiles 1.2 σ apart, and any light only parts them further.
    lowest, low = np.nanquantile(np.concatenate([f.ravel() for f in frames]), [0.02, 0.2])
    variance = spectrum.excess * spectrum.power(_GRID, _GRID).mean() * noise.variance(lowest)
    possible = variance < (low - lowest) ** 2 and corner < _NEARLY_WHITE * max(along_x, along_y)
    if possible and spectrum.excess >= _MILD:
        return noise.scaled(spectrum.excess), spectrum
    return noise, NoiseSpectrum()


def _spectrum(
    images: Sequence[np.ndarray],
    noise: NoiseLevel,
    kernel: np.ndarray | None,
    finest: slice,
    classes: int = _CLASSES,
) -> NoiseSpectrum:
    """The classes are brought to one level by their `finest` coefficients that hold the noise."""
    if (seen := _flattest(images, noise, classes)) is None:
        return NoiseSpectrum()
    powers, errors = seen
    typical = powers.mean(axis=0)[finest, finest]
    levels = (powers[:, finest, finest] / typical).mean(axis=(1, 2))
    powers = powers / levels[:, None, None]
    shapes = _in_a_block(_specimens(kernel)).T
    specimens = [np.kron(np.eye(len(powers)), shapes[:, :n]) for n in {2, shapes.shape[1]}]
    # The first row and column hold the offsets of lines and columns, and the slopes of the light.
    target, errors = powers[:, 1:, 1:].ravel(), np.hypot(errors[:, 1:, 1:].ravel(), _MODEL_ERROR)
    fits = [_fitted(target, errors, own, degree) for degree in _DEGREES for own in specimens]
    _, weights = min(fits, key=lambda fit: fit[0])
    if weights[-1, -1] >= _NEARLY_WHITE * (zero := weights.sum()):
        return NoiseSpectrum()
    return NoiseSpectrum(tuple(map(tuple, (weights / zero).tolist())), float(zero * levels.mean()))


def _flattest(
    images: Sequence[np.ndarray], noise: NoiseLevel, classes: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The power of each coefficient over the noise's variance, and its relative error, by class."""
    planes = [p for one in images for p in one.reshape(-1, *one.shape[-2:]) if min(p.shape) >= 16]
    if not planes or not (noise.read or noise.gain):
        return None
    blocks, activities, every = [], [], np.s_[:: _SIDE // 2, :: _SIDE // 2]
    for plane in spread(planes, max(_PIXELS // planes[0].size, 1)):
        own = scipy.fft.dctn(
            sliding_window_view(plane, (_SIDE,) * 2)[every], axes=(2, 3), norm="ortho"
        )
        # Judged by coefficients that are not fitted, so that no block is chosen for its own noise.
        coarse = np.nan_to_num(own[..., 0, 1:3] ** 2 + own[..., 1:3, 0] ** 2).sum(axis=-1)
        around = coarse + ndimage.uniform_filter(coarse, 3)
        alive = np.isfinite(own[..., 0, 0]) & own[..., 1:, 1:].any(axis=(2, 3))
        blocks.append(own[alive])
        activities.append(around[alive])
    block, activity = np.concatenate(blocks).astype(float), np.concatenate(activities)
    if (count := int(_FLATTEST * len(block) / classes)) < _FEWEST_BLOCKS:
        return None
    means = block[:, 0, 0] / _SIDE
    variance = np.maximum(noise.variance(means), 0.1 * noise.gain**2)
    groups = np.array_split(np.argsort(means), classes)
    chosen = np.stack([k[np.argsort(activity[k] / variance[k])[:count]] for k in groups])
    squares = block[chosen] ** 2 / variance[chosen].mean(axis=1)[:, None, None, None]
    # A block with several times the usual energy holds a spot, which its slopes did not betray.
    energy = squares[..., 1:, 1:].sum(axis=(2, 3), keepdims=True)
    usual = energy <= _OUTLYING * np.median(energy, axis=1, keepdims=True)
    if not (powers := squares.mean(axis=1, where=usual)).all():
        return None
    return powers, squares.std(axis=1, where=usual) / powers * math.sqrt(2 / count)


def _fitted(
    target: np.ndarray, errors: np.ndarray, specimen: np.ndarray, degree: int
) -> tuple[float, np.ndarray]:
    """Schwarz's criterion for a noise of this degree, and its weights."""
    along = _low_passes(degree, _GRID)
    noises = _in_a_block(np.einsum("jy,kx->jkyx", along, along).reshape(-1, *[_GRID.size] * 2)).T
    design = np.hstack([np.tile(noises, (len(target) // len(noises), 1)), specimen])
    fit = target
    for _ in range(3):  # Each power errs in proportion to its expected value.
        scale = errors * np.sqrt(fit * target)
        lengths = np.linalg.norm(rows := design / scale[:, None], axis=0)
        sizes = optimize.nnls(rows / lengths, target / scale, maxiter=5000)[0] / lengths
        fit = np.maximum(design @ sizes, 1e-3 * target)
    weights = sizes[: noises.shape[1]].reshape(degree + 1, -1)
    # More power than was fitted may be a specimen of another shape, so its cost is Student's.
    scores = np.log(target / fit) / errors
    misfit = np.sum(np.where(scores > 0, 4 * np.log1p(scores**2 / 4), scores**2))
    # Held to be positive and falling, the weights are about as free as a product of two profiles.
    free = 2 * degree + np.count_nonzero(sizes[weights.size :])
    return float(misfit + math.log(len(target)) * free), weights


def _specimens(kernel: np.ndarray | None) -> np.ndarray:
    """Spectra that a specimen may have: of edges and of smooth shapes; and behind the blur, of
    points, too. A blur that is unknown may be narrow or of medium width."""
    radius = np.hypot(*np.meshgrid(_GRID, _GRID))
    blurs = [np.exp(-((2 * np.pi * sigma * radius) ** 2)) for sigma in (0.7, 1.4)]
    if kernel is not None:
        planes = kernel.reshape(-1, *kernel.shape[-2:])
        plane = planes[np.argmax(planes.max(axis=(1, 2)))]
        down, across = (np.exp(2j * np.pi * np.outer(_GRID, np.arange(n))) for n in plane.shape)
        blurs = [abs(down @ plane @ across.T) ** 2]
    spectra = [radius**-2, radius**-4, *(blur * radius**-n for blur in blurs for n in (0, 2, 4))]
    return np.array([spectrum / spectrum.max() for spectrum in spectra])


def _in_a_block(spectra: np.ndarray) -> np.ndarray:
    """The powers that each spectrum on `_GRID` gives to a block, less its first row and column."""
    cosines = scipy.fft.dct(np.eye(_SIDE), norm="ortho", axis=0)[1:]
    waves = np.exp(2j * np.pi * np.outer(np.arange(_SIDE), _GRID))
    response = abs(cosines @ waves) ** 2 / _GRID.size
    return (response @ spectra @ response.T).reshape(len(spectra), -1)


def _low_passes(degree: int, frequencies: np.ndarray) -> np.ndarray:
    """The L_j at these frequencies. The last is one everywhere."""
    return special.bdtr(np.arange(degree + 1)[:, None], degree, np.sin(np.pi * frequencies) ** 2)
