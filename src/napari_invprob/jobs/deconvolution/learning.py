"""What the data say of the PSF that the settings give, and how the user is told."""

from itertools import product

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.errors import note, warn
from napari_invprob.estimation.correlation import is_smoothed
from napari_invprob.estimation.noise import NoiseCurve, NoiseLevel
from napari_invprob.estimation.sampling import inner_spans, middles
from napari_invprob.jobs.base import Update
from napari_invprob.jobs.deconvolution.excerpt import Excerpt, binning
from napari_invprob.jobs.deconvolution.refinement import refine
from napari_invprob.jobs.deconvolution.spectrum import fitting_width
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.psf import PSF, Airy, Widefield
from napari_invprob.psf.aberrations import notable
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.description import check_sampling
from napari_invprob.steps import Steps, yielding

FITTING = "Fitting the PSF"
_SMALLEST = {"Z": 10, "Y": 24, "X": 24}  # Of a stack in which cones can be seen.
_BOX, _BOXES = (40, 64, 64), (2, 3, 3)  # What is loaded: in binned voxels, and how many of them.
_QUIETEST = 0.01  # Of the contrast. No binned model is more exact than this.


def learnt_psf(psf: PSF, kernel: np.ndarray, sampler: Sampler, may_change: bool) -> Steps[PSF]:
    """The PSF to deconvolve the sampler's channel with. `kernel` is that of `psf`."""
    sampling = Sampling.of(sampler.stack, sampler.channel)
    check_sampling(psf, sampling)
    tiles = sampler.tiles("ZYX"[-kernel.ndim :])
    may_change = may_change and not (isinstance(psf, Widefield) and psf.aberrations)
    # Noise that was smoothed looks like the fine detail of a narrower PSF.
    if (factor := fitting_width(kernel, tiles)) < 1 and not is_smoothed(tiles):
        psf = _no_wider_than_the_data(psf, factor, may_change)
    roomy = all(sampling.sizes.get(axis, 0) >= n for axis, n in _SMALLEST.items())
    if not (may_change and roomy and isinstance(psf, Widefield)):
        return psf
    yield Update(FITTING)
    factors = binning(psf, sampling)
    volumes = _volumes(sampler, factors)
    if not volumes:
        return psf
    noise = NoiseCurve(tiles).best()
    least = _QUIETEST * max(float(np.nanstd(volume)) for _, volume in volumes)
    if not noise.gain and noise.read < least:
        noise = NoiseLevel(least)
    excerpt = Excerpt(volumes, factors, sampling, noise)
    found, gain = yield from yielding(Update(FITTING), refine(psf, sampling, excerpt))
    if found is not psf:
        what = [f"NA {found.na:.2f}", *notable(found.aberrations)]
        what += [f"depth {found.depth:.3g} µm in the middle"] * bool(found.depth)
        note(
            f"The PSF was fitted to the stack ({', '.join(what)}), which lowers the misfit by"
            f" {gain:.0%}.",
            "--no-refine-psf keeps the nominal one.",
            code="psf-refined",
            settings=("job.refine_psf",),
        )
    return found


def _no_wider_than_the_data(psf: PSF, factor: float, may_change: bool) -> PSF:
    cause = "The image has finer detail than the PSF lets through, so the PSF is too wide."
    if may_change and isinstance(psf, Airy):
        warn(
            f"{cause} It was narrowed to {factor:.0%}.",
            "Check --na, --wavelength and --pixel-size.",
            code="psf-narrowed",
            settings=("job.psf.na", "job.psf.wavelength", "pixel_size"),
        )
        return psf.narrowed(factor)
    warn(
        f"{cause} About {factor:.0%} of its width would fit.",
        "Check the PSF and --pixel-size.",
        code="psf-too-wide",
        settings=("pixel_size",),
    )
    return psf


def _volumes(sampler: Sampler, factors: Shape) -> list[tuple[int, np.ndarray]]:
    """Boxes from all over the channel's middle time point, each with its first plane. Those that
    are flat or mostly unmeasured are left out."""
    (place,), sizes = middles(sampler.places("ZYX"), 1), [sampler.stack.sizes[a] for a in "ZYX"]
    windows = map(inner_spans, sizes, np.multiply(_BOX, factors).tolist(), _BOXES)
    volumes = []
    for box in product(*windows):
        volume = sampler.load(place | dict(zip("ZYX", box, strict=True)), "ZYX")
        if np.isfinite(volume).mean() > 0.5 and np.nanmax(volume) > np.nanmin(volume):
            volumes.append((box[0].start, volume))
    return volumes
