"""The pupil of the microscope, from a stack of any specimen.

The cones of light around a specimen show the pupil: under a wrong one, they could only be explained
by negative light. So each candidate deconvolves a small part of the stack, and held-out photons
judge it. Soulez et al., "Blind deconvolution of 3D data in wide field fluorescence microscopy", fit
the same kind of pupil in turn with the image.

Half of the photons are deconvolved, and the other half judge. The misfit of the first half would
always favour a sharper PSF, which follows more of their noise.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from napari_invprob import devices
from napari_invprob.arrays import (
    Array,
    Shape,
    at_least,
    binned,
    compilable,
    copy,
    namespace,
    to_numpy,
)
from napari_invprob.compute import kernel
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.sampling import busiest
from napari_invprob.estimation.splitting import anscombe, split_counts
from napari_invprob.jobs.deconvolution.kernels import Kernels
from napari_invprob.operators import Crop, Operator
from napari_invprob.parallel import side_by_side
from napari_invprob.psf import Widefield
from napari_invprob.psf.aberrations import parsed, spelled
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.fit import CLEAR, Pupils, fit_to_specimen, log_misfit
from napari_invprob.steps import Steps

_FEWEST_ITERATIONS, _MOST_ITERATIONS = 25, 72  # Of Richardson-Lucy, for each candidate.
_VOXELS, _PLANES = 30_000, 40  # The size of the calibration region, which bounds the time.


def refine(
    psf: Widefield, sampling: Sampling, region: CalibrationRegion
) -> Steps[tuple[Widefield, float]]:
    """The PSF that explains the region clearly better than `psf` does, or else `psf`; and the
    share by which the misfit of held-out photons fell.

    A typed depth is kept. The data only say whether it changes along Z.
    """
    # A wider PSF also damps noise. Near the best number of iterations that is no advantage.
    path = yield from region.residuals(psf, _MOST_ITERATIONS)
    misfits = [np.mean(residual**2) for residual in path]
    iterations = min(max(round(1.2 * np.argmin(misfits)), _FEWEST_ITERATIONS), _MOST_ITERATIONS)
    first, nominal = path[iterations - 1], math.log(min(misfits))
    del path

    def residual(candidate: Widefield) -> Steps[np.ndarray]:
        return (yield from region.residuals(candidate, iterations))[-1]

    best, cost = psf, nominal - CLEAR
    physical = _by_physics(psf, sampling)
    left = yield from side_by_side([residual(one.at(region.middle)) for one in physical])
    for layered, own in zip(physical, map(log_misfit, left), strict=True):
        if own < cost:
            best, cost = layered, own
    if not psf.depth:
        pupils = Pupils(psf, sampling, region.thickness)
        fitted, own = yield from fit_to_specimen(pupils, residual, first)
        if own < cost - (CLEAR if best is not psf else 0):
            best, cost = fitted.at(-region.middle), own
    return best, 0.0 if best is psf else 1 - math.exp(cost - nominal)


def _by_physics(psf: Widefield, sampling: Sampling) -> list[Widefield]:
    """If the sample's index is known: the PSFs for which the depth is that of the first plane, or
    of the middle one."""
    half = (sampling.sizes["Z"] - 1) * sampling.pixel_size_um["Z"] / 2
    lens = psf.pupil(psf.optics(sampling)[0])
    if abs(lens.sample - lens.immersion) < 0.005:
        return []
    depths = [psf.depth + half, *([psf.depth] if psf.depth else [])]
    slope = spelled(parsed(psf.aberrations) | {"depth_slope": 1})
    return [psf.replace(depth=min(round(d, 3), 200), aberrations=slope) for d in depths]


def binning(psf: Widefield, sampling: Sampling) -> Shape:
    """How many voxels to add up along Z, Y and X. The cones show in coarse ones too."""
    limits = psf.nyquist(sampling)
    wanted = {"Z": 0.9 * limits["Z"], "Y": 2 * limits["Y"], "X": 2 * limits["X"]}
    return tuple(
        max(min(round(wanted[a] / sampling.step(a)), sampling.sizes[a] // 16), 1) for a in "ZYX"
    )


class CalibrationRegion:
    """The small, binned part of a stack on which PSFs are tried. It is the busiest part of these
    volumes, each of which comes with the index of its first plane."""

    def __init__(
        self,
        volumes: Sequence[tuple[int, np.ndarray]],
        factors: Shape,
        sampling: Sampling,
        noise: NoiseLevel,
    ) -> None:
        # Gaussian noise is taken for that of photons on a background far above the signal.
        top = max(float(np.nanmax(abs(volume - noise.offset), initial=0)) for _, volume in volumes)
        gain = noise.gain or noise.read**2 / max(4 * top, noise.read)
        whole = [slice(n // f * f) for n, f in zip(volumes[0][1].shape, factors, strict=True)]
        unit = np.float32(gain / math.prod(factors))
        counts = [binned(v[*whole] - noise.offset, factors) / unit for _, v in volumes]
        depth = _fast(min(len(counts[0]), _PLANES))
        height = _fast(min(counts[0].shape[1], round(math.sqrt(_VOXELS / depth))))
        width = _fast(min(counts[0].shape[2], round(_VOXELS / depth / height)))
        boxes = [busiest(volume, (depth, height, width)) for volume in counts]
        best = int(np.argmax([score for score, _ in boxes]))
        box, background = boxes[best][1], math.prod(factors) * (noise.read / gain) ** 2
        photons = counts[best][box] + np.float32(background)
        self.measured = np.isfinite(photons).astype(np.float32)
        self.used, judge = split_counts(np.maximum(np.nan_to_num(photons), 0))
        self.judge, self.background = anscombe(judge), np.float32(background / 2)
        # In a thinner margin the cones would wrap around, and a narrower cone would fit better.
        self.view = Crop((2 * depth, 2 * height, 2 * width), (depth, height, width))
        steps = {a: f * sampling.pixel_size_um[a] for a, f in zip("ZYX", factors, strict=True)}
        sizes = {a: n - 1 for a, n in zip("ZYX", self.view.out_shape, strict=True)}
        self.sampling = replace(sampling, sizes=sizes, pixel_size_um=steps)
        self.thickness = depth * steps["Z"]
        """Its thickness, in µm."""
        middle = volumes[best][0] + factors[0] * (box[0].start + depth / 2)
        self.middle = (middle - sampling.sizes["Z"] / 2) * sampling.pixel_size_um["Z"]
        """The distance of its middle from that of the stack, in µm."""

    def residuals(self, psf: Widefield, iterations: int) -> Steps[list[np.ndarray]]:
        """The misfit of the other half, in units of its noise, after each step of Richardson-Lucy.

        The steps have Nesterov's momentum. Unlike one that is estimated on the way, it leaves the
        misfit a smooth function of the PSF, whose slopes count from the region's middle.
        """
        blur = Kernels.of(psf, self.sampling).seen_through(self.view)
        return devices.or_on_the_processor(lambda: self._path(blur, iterations))

    def _path(self, blur: Operator, iterations: int) -> Steps[list[np.ndarray]]:
        level = np.sum(self.used) / np.sum(self.measured) - self.background
        x = devices.moved(np.full(blur.in_shape, max(level, 0.01), np.float32))
        measured, used, judge = map(devices.moved, (self.measured, self.used, self.judge))
        seen, ahead, found = blur.adjoint(measured), copy(x), list[Array]()
        rate = 1 / at_least(seen, 0.01 * float(namespace(seen).max(seen)))
        for step in range(iterations):
            expected = at_least(blur(ahead), 1e-3) + float(self.background)
            misfit = measured * (judge - anscombe(expected))
            # Momentum makes the path ripple, which a running mean takes out.
            found.append(0.7 * found[-1] + 0.3 * misfit if found else misfit)
            descent = blur.adjoint(used / expected - measured)
            x, ahead = _advanced(x, ahead, descent, rate, step / (step + 3))
            yield
        return list(map(to_numpy, found))


def _fast(n: int) -> int:
    """The largest length up to `n` whose double has a quick FFT."""
    return next(m for m in range(n, 0, -1) if scipy.fft.next_fast_len(2 * m, real=True) == 2 * m)


def _advanced(
    x: Array, ahead: Array, descent: Array, rate: Array, momentum: float
) -> tuple[Array, Array]:
    """The next estimate, and the point beyond it at which to take the step after."""
    if compilable(x):
        _advance(x.ravel(), ahead.ravel(), descent.ravel(), rate.ravel(), np.float32(momentum))
        return x, ahead
    new = at_least(ahead * (1 + rate * descent), 1e-6)
    return new, new * (1 + momentum * (namespace(x).clip(new / x, 0.2, 2.0) - 1))


@kernel
def _advance(
    x: np.ndarray, ahead: np.ndarray, descent: np.ndarray, rate: np.ndarray, momentum: float
) -> None:
    f = np.float32
    for i in range(x.size):
        new = max(ahead[i] * (f(1) + rate[i] * descent[i]), f(1e-6))
        ahead[i] = new * (f(1) + momentum * (min(max(new / x[i], f(0.2)), f(2)) - f(1)))
        x[i] = new
