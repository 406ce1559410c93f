"""The small, binned part of a stack on which PSFs are tried."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_invprob.arrays import Shape
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.deconvolution.holdout import HeldOutPhotons
from napari_invprob.jobs.deconvolution.kernels import Kernels
from napari_invprob.operators import Crop, Operator
from napari_invprob.psf import Widefield
from napari_invprob.psf.base import Sampling

_VOXELS, _PLANES = 30_000, 40


def binning(psf: Widefield, sampling: Sampling) -> Shape:
    """How many voxels to add up along Z, Y and X. The cones show in coarse ones too."""
    limits = psf.nyquist(sampling)
    wanted = {"Z": 0.9 * limits["Z"], "Y": 2 * limits["Y"], "X": 2 * limits["X"]}
    return tuple(
        max(min(round(wanted[a] / sampling.step(a)), sampling.sizes[a] // 16), 1) for a in "ZYX"
    )


def binned(volume: np.ndarray, factors: Shape) -> np.ndarray:
    pairs = [(n // factor, factor) for n, factor in zip(volume.shape, factors, strict=True)]
    whole = volume[*(slice(n * factor) for n, factor in pairs)]
    return whole.reshape(np.ravel(pairs)).sum(axis=(1, 3, 5))


def busiest(volume: np.ndarray, shape: Shape) -> tuple[float, tuple[slice, ...]]:
    """The box of this shape that holds the most edges above the noise of photons, and how many."""
    known = np.isfinite(volume)
    root = np.sqrt(np.maximum(np.where(known, volume, 0), 0))
    edges = ndimage.gaussian_gradient_magnitude(root, 1.0, truncate=3) ** 2
    if not known.all():
        edges *= ndimage.minimum_filter(known, 7)
    # Twice half the size gives a tent, which prefers what lies in the middle.
    half = [max(n // 2, 1) for n in shape]
    score = ndimage.uniform_filter(ndimage.uniform_filter(edges, half), half)
    sizes = zip(shape, volume.shape, strict=True)
    score = score[*(slice(n // 2, n // 2 + size - n + 1) for n, size in sizes)]
    corner = np.unravel_index(score.argmax(), score.shape)
    return float(score.max()), tuple(slice(i, i + n) for i, n in zip(corner, shape, strict=True))


class Excerpt:
    """The busiest part of these volumes, each of which comes with the index of its first plane."""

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
        counts = [binned((v - noise.offset) / np.float32(gain), factors) for _, v in volumes]
        depth = _fast(min(len(counts[0]), _PLANES))
        height = _fast(min(counts[0].shape[1], round(math.sqrt(_VOXELS / depth))))
        width = _fast(min(counts[0].shape[2], round(_VOXELS / depth / height)))
        boxes = [busiest(volume, (depth, height, width)) for volume in counts]
        best = int(np.argmax([score for score, _ in boxes]))
        box, background = boxes[best][1], math.prod(factors) * (noise.read / gain) ** 2
        self.photons = HeldOutPhotons(counts[best][box] + np.float32(background), background)
        # In a thinner margin the cones would wrap around, and a narrower cone would fit better.
        self.view = Crop((2 * depth, 2 * height, 2 * width), (depth, height, width))
        steps = {a: f * sampling.pixel_size_um[a] for a, f in zip("ZYX", factors, strict=True)}
        sizes = {a: n - 1 for a, n in zip("ZYX", self.view.out_shape, strict=True)}
        self.sampling = replace(sampling, sizes=sizes, pixel_size_um=steps)
        self.thickness = depth * steps["Z"]
        """In µm."""
        middle = volumes[best][0] + factors[0] * (box[0].start + depth / 2)
        self.middle = (middle - sampling.sizes["Z"] / 2) * sampling.pixel_size_um["Z"]
        """In µm from the middle of the stack."""

    def blur(self, psf: Widefield) -> Operator:
        """The model of the excerpt, for a PSF whose slopes count from the excerpt's middle."""
        return Kernels.of(psf, self.sampling).seen_through(self.view)


def _fast(n: int) -> int:
    """The largest length up to `n` whose double has a quick FFT."""
    return next(m for m in range(n, 0, -1) if scipy.fft.next_fast_len(2 * m, real=True) == 2 * m)
