"""The settings of deconvolution."""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from napari_invprob.errors import warn
from napari_invprob.jobs.deconvolution.blur import Blur
from napari_invprob.jobs.deconvolution.kernels import Kernels
from napari_invprob.jobs.deconvolution.learning import learnt_psf
from napari_invprob.jobs.imaging.job import IMAGE, NOISE_MAP, PREDICTED, RESIDUAL, ImageJob
from napari_invprob.jobs.imaging.models import ForwardModel
from napari_invprob.jobs.imaging.reconstruction import Reconstruction
from napari_invprob.jobs.outputs import DEFECTS, Outcome, Summary
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.psf import PSF
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.description import PSFView, stacked, steps_of
from napari_invprob.psf.optics import completed, is_copied
from napari_invprob.settings import setting
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps


def _psf_used(outcome: Outcome) -> Stack:
    """The kernel of each channel, in the middle of the stack. One that was copied has none."""
    data, kernels = outcome.layout.data, []
    for channel in range(data.channels):
        used = outcome.calibrations.get(channel)
        if isinstance(used, Reconstruction) and isinstance(used.job, Deconvolution):
            kernels.append(used.job.psf.kernel(Sampling.of(data, channel)))
        else:
            kernels.append(np.ones((1,) * len(outcome.layout.axes), np.float32))
    return stacked(kernels, data)


class Deconvolution(ImageJob):
    """Undo the blur of a microscope, in two or three dimensions."""

    name = "deconvolve"
    label = "Deconvolution"
    suffix = "deconvolved"
    portable = True
    views = ("profile", "psf")
    outputs = (
        IMAGE,
        replace(PREDICTED, name="reblurred", help="the result, blurred again", title="re-blurred"),
        RESIDUAL,
        NOISE_MAP,
        Summary("psf", "the PSF that was used", _psf_used, title="PSF", shown="never"),
        DEFECTS,
    )

    psf: PSF = setting("widefield", "PSF", "The blur: a model of the optics, or a bead's image.")
    refine_psf: bool = setting(
        True,
        "Fit the PSF",
        "Fit the effective NA and the aberrations to a 3-D stack, and narrow a PSF that is too"
        " wide for the image. A Gaussian, a measured PSF and typed aberrations are used as given.",
        advanced=True,
    )
    boundary: Literal["unknown", "periodic"] = setting(
        "unknown",
        "Boundary",
        "'unknown' also estimates what lies just outside the image. 'periodic' is faster, and"
        " rings at the edges unless they are dark.",
        advanced=True,
    )
    keep_transmitted: bool = setting(
        True,
        "Keep bright-field",
        "Copy channels that the file marks as transmitted light, for which the PSF does not hold.",
        advanced=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _from_the_file(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {"psf": PSF.unnamed(cls.model_fields["psf"].default, ())} | values

    @classmethod
    def upgraded(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {"psf": "widefield", "keep_transmitted": False, "refine_psf": False} | values

    @classmethod
    def suggested(cls, stack: Stack) -> dict[str, Any]:
        return {"psf": "auto"}

    def passes_through(self, stack: Stack, channel: int) -> bool:
        return self.keep_transmitted and is_copied(self.psf, stack, channel)

    def model(self, stack: Stack, channel: int) -> Blur:
        sampling = Sampling.of(stack, channel)
        if self.passes_through(stack, channel):
            plane = sampling.sizes["Y"], sampling.sizes["X"]
            return Blur(np.ones((1, 1)), plane, (1.0, 1.0), periodic=True)
        kernels = Kernels.of(completed(self.psf, stack, channel), sampling)
        axes = "ZYX"[-kernels.layers[0].ndim :]
        if len(axes) < len(sampling.sizes):
            warn(
                "The PSF is 2-D, so each plane along Z is deconvolved on its own.",
                code="plane-by-plane",
            )
        steps, shape = stack.pixel_size_um, tuple(sampling.sizes[a] for a in axes)
        spacing = tuple(steps[a] / steps["X"] if {a, "X"} <= set(steps) else 1.0 for a in axes)
        return Blur(kernels, shape, spacing, self.boundary == "periodic")

    def learn(self, sampler: Sampler) -> Steps[Self]:
        nominal = self.model_for(sampler)
        assert isinstance(nominal, Blur)
        psf = completed(self.psf, sampler.stack, sampler.channel)
        psf = yield from learnt_psf(psf, nominal.kernel, sampler, self.refine_psf)
        return self.replace(psf=psf)

    def psf_view(self, sampler: Sampler) -> PSFView:
        """Of settings that have learnt from the sampler's channel."""
        sampling, model = (
            Sampling.of(sampler.stack, sampler.channel),
            self.model_for(sampler),
        )
        assert isinstance(model, Blur)
        return PSFView(model.kernel, steps_of(sampling), self.psf.nyquist(sampling))

    def psf_of(self, calibration: Any, sampler: Sampler) -> PSFView | None:
        copied = self.passes_through(sampler.stack, sampler.channel)
        return None if copied else calibration.job.psf_view(sampler)

    def toy_model(self) -> ForwardModel:
        return Blur(np.full((3, 3), 1 / 9), (4, 4), (1.0, 1.0), self.boundary == "periodic")
