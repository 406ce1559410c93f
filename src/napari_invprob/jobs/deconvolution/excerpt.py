"""The small, binned part of a stack on which PSFs are tried."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from napari_invprob.arrays import Shape, binned
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.sampling import busiest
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
        whole = [slice(n // f * f) for n, f in zip(volumes[0][1].shape, factors, strict=True)]
        unit = np.float32(gain / math.prod(factors))
        counts = [binned(v[*whole] - noise.offset, factors) / unit for _, v in volumes]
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
