"""The settings of deconvolution, and what the data say of the PSF that they give."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from napari_invprob.arrays import Shape
from napari_invprob.errors import Finding, InputError, findings_to, note, report, warn
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.noise_spectrum import measure_noise
from napari_invprob.estimation.sampling import inner_spans, middles
from napari_invprob.inputs import camera
from napari_invprob.inputs.images import Images
from napari_invprob.jobs.base import Update
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.deconvolution.blur import Blur
from napari_invprob.jobs.deconvolution.kernels import Kernels
from napari_invprob.jobs.deconvolution.refinement import CalibrationRegion, binning, refine
from napari_invprob.jobs.deconvolution.spectrum import fitting_width, seen_sigma
from napari_invprob.jobs.imaging.job import IMAGE, NOISE_MAP, PREDICTED, PRIOR, RESIDUAL, ImageJob
from napari_invprob.jobs.imaging.models import ForwardModel
from napari_invprob.jobs.imaging.reconstruction import Reconstruction
from napari_invprob.jobs.layout import Layout
from napari_invprob.jobs.outputs import DEFECTS, Outcome, Summary
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.learned.restoration import check_psf
from napari_invprob.psf import PSF, Airy, Widefield
from napari_invprob.psf.aberrations import notable
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.description import PSFView, check_sampling, check_width, stacked, steps_of
from napari_invprob.psf.gaussian import FWHM_PER_SIGMA, FromData
from napari_invprob.psf.optics import FromFile, completed, is_copied, unknown_optics
from napari_invprob.screening import Screen
from napari_invprob.screening.response import Response
from napari_invprob.settings import setting
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, yielding

FITTING = "Fitting the PSF"
_SMALLEST = {"Z": 10, "Y": 24, "X": 24}  # Of a stack in which cones can be seen.
_BOX, _BOXES = (40, 64, 64), (2, 3, 3)  # What is loaded: in binned voxels, and how many of them.
_UNDONE = 0.2  # The scale for a file that is deconvolved already. It leaves little but denoising.
_SAFER = 0.8, 0.6, 0.4  # The scales of the PSF that are tried after an artefact.
# Of the width that a spectrum shows. Too wide costs far more than too narrow, and on the pairs of
# the gate that width is 1 to 2.5 times the PSF's.
_CAUTIOUS = 0.7
_NARROWEST, _WIDEST = 1.0, 8.0  # Pixels: one itself, and as finely as microscopes sample a point.
_QUIETEST = 0.01  # Of the contrast. No binned model is more exact than this.


def _psf_used(outcome: Outcome) -> Stack:
    """The kernel of each channel, in the middle of the stack. One that was copied has none."""
    data, kernels = outcome.layout.data, list[np.ndarray]()
    for channel in range(data.channels):
        used = outcome.calibrations.get(channel)
        if isinstance(used, Reconstruction) and isinstance(used.job, Deconvolution):
            own = Kernels([used.job.psf.kernel(Sampling.of(data, channel))])
            kernels += own.narrowed(used.job.psf_scale or 1).layers
        else:
            kernels.append(np.ones((1,) * len(outcome.layout.axes), np.float32))
    return stacked(kernels, data)


class Deconvolution(ImageJob):
    """Undo the blur of a microscope, in two or three dimensions."""

    name = "deconvolve"
    label = "Deconvolution"
    suffix = "deconvolved"
    portable = evenly_lit = deblurs = True
    lockable = ("psf", "refine_psf", "psf_scale")
    views = ("profile", "psf")
    outputs = (
        IMAGE,
        replace(PREDICTED, name="reblurred", help="the result, blurred again", title="re-blurred"),
        RESIDUAL,
        NOISE_MAP,
        PRIOR,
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
    psf_scale: float | None = setting(
        None,
        "PSF's scale",
        "A factor on the PSF's width. Left blank it is 1, or less if the result would show a moat"
        " or a maze.",
        blank="by the result",
        advanced=True,
        gt=0,
        le=1,
    )
    across_time: bool = setting(
        False,
        "Across time",
        "Let each frame borrow light from the three before and after it, where they agree with it"
        " within the noise. It follows motion and bleaching.",
        axis="T",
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
    flats: Images = setting(
        (),
        "Flats",
        "Images of an even specimen, which give the shading and the gain of each pixel. One file"
        " for all channels, or one for each.",
        blank="an even field",
        advanced=True,
    )
    darks: Images = setting(
        (),
        "Darks",
        "Images without light, which give the offset of each pixel.",
        blank="all pixels alike",
        advanced=True,
    )
    camera_maps: Images = camera.maps_setting()

    def model_post_init(self, context: Any) -> None:
        if self.darks and self.camera_maps:
            raise InputError("The camera's maps hold its offsets. Leave out --darks.")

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

    @property
    def is_suspect(self) -> bool:
        return self.psf_scale in _SAFER

    @property
    def borrows_light(self) -> bool:
        return self.across_time

    def instrument(self) -> Self:
        return self.replace(across_time=False)

    def layout(self, sampler: Sampler, recipe: Components) -> Layout:
        stack = sampler.stack
        if self.across_time and stack.sizes.get("T", 1) < 2:
            raise InputError(
                f"--across-time needs a time-lapse, and {stack.name} has the axes {stack.axes}."
                " Name them with --axes, as in TYX, or leave it out."
            )
        for channel in range(stack.channels if recipe.regularizer.trained else 0):
            model = self.model_for(sampler.of(channel))
            assert isinstance(model, Blur)
            check_psf(model.kernel, stack.sizes.get("Z", 1))
        return super().layout(sampler, recipe)

    def arranged(self, stack: Stack, named: bool) -> Stack:
        if said := _earlier_deconvolution(stack.metadata):
            spared = ", so only a narrow PSF is undone" * self._spares(stack)
            warn(
                f"{stack.name} is deconvolved already: {said}. Doing it twice draws false"
                f" detail{spared}.",
                "Deconvolve the raw data.",
                code="already-deconvolved",
            )
        if self.flats and not (self.darks or self.camera_maps):
            warn(
                "There are flats but no darks, so the camera's offset is taken as 0. Any other"
                " offset leaves false shading.",
                "Give --darks.",
                code="no-darks",
                settings=("job.darks",),
            )
        if self.across_time and not named and stack.axes == "ZYX":
            return stack.replace(axes="TYX")
        return super().arranged(stack, named)

    def response(self, stack: Stack, channel: int) -> Response | None:
        given = self.flats, self.darks, self.camera_maps
        with findings_to(lambda _: None):  # Such as that the frames' axis has no name.
            if not any(given) or self.passes_through(stack, channel):
                return None
            return camera.response(stack, channel, *given)

    def passes_through(self, stack: Stack, channel: int) -> bool:
        return self.keep_transmitted and is_copied(self.psf, stack, channel)

    def model(self, stack: Stack, channel: int) -> Blur:
        sampling = Sampling.of(stack, channel)
        if self.passes_through(stack, channel):
            plane = sampling.sizes["Y"], sampling.sizes["X"]
            return Blur(np.ones((1, 1)), plane, (1.0, 1.0), periodic=True)
        psf, kernels = self._usable(stack, channel)
        kernels = kernels.narrowed(self.psf_scale or 1)
        axes = "ZYX"[-kernels.layers[0].ndim :]
        if len(axes) < len(sampling.sizes) and not isinstance(psf, FromData):
            warn(
                "The PSF is 2-D, so each plane along Z is deconvolved on its own.",
                code="plane-by-plane",
            )
        steps, shape = stack.pixel_size_um, tuple(sampling.sizes[a] for a in axes)
        spacing = tuple(steps[a] / steps["X"] if {a, "X"} <= set(steps) else 1.0 for a in axes)
        return Blur(kernels, shape, spacing, self.boundary == "periodic")

    def _usable(self, stack: Stack, channel: int) -> tuple[PSF, Kernels]:
        """The channel's PSF. With nothing typed, what the file lacks is no reason to stop."""
        try:
            psf = completed(self.psf, stack, channel)
            check_width(psf, Sampling.of(stack, channel))
            return psf, Kernels.of(psf, Sampling.of(stack, channel))
        except InputError:
            if self.psf not in (FromFile(), FromData()):
                raise
        # Until it is measured it is as narrow as any, so that no real spot passes for a defect.
        return FromData(), Kernels.of(FromData(fwhm_pixels=_NARROWEST), Sampling.of(stack, channel))

    def recording(self, image: Stack) -> tuple[ImageJob, Stack]:
        """There are no data yet to take a PSF from, so what it lacks is an error."""
        for channel in range(image.channels):
            if not self.passes_through(image, channel):
                completed(self.psf, image, channel).kernel(Sampling.of(image, channel))
        return self, image

    def screen(self, sampler: Sampler) -> Screen:
        screen = super().screen(sampler)
        if screen.idle:
            return screen
        with findings_to(lambda _: None):
            model = self.model_for(sampler)
        assert isinstance(model, Blur)
        return replace(screen, psf=model.kernel) if model.kernel.ndim == 3 else screen

    def learn(self, sampler: Sampler) -> Steps[Self]:
        nominal = self.model_for(sampler)
        assert isinstance(nominal, Blur)
        psf = self.psf
        if isinstance(psf, Airy):
            psf, _ = self._usable(sampler.stack, sampler.channel)
        if psf == FromData():
            if self.psf != psf:
                report(unknown_optics(sampler.stack, sampler.channel))
            return self.replace(psf=_from_the_spectrum(sampler.tiles("YX")))
        if self._spares(sampler.stack):
            return self.replace(psf=psf, psf_scale=_UNDONE)
        psf = yield from learnt_psf(psf, nominal.kernel, sampler, self.refine_psf)
        return self.replace(psf=psf)

    def _spares(self, stack: Stack) -> bool:
        """Whether the file's optics are not to be taken at their word, as their blur is undone."""
        untyped = self.psf == FromFile() and self.refine_psf and self.psf_scale is None
        return untyped and bool(_earlier_deconvolution(stack.metadata))

    def differences(self, locked: Self, sampler: Sampler) -> list[str]:
        """A PSF that was narrowed for safety is still the same microscope's."""
        return ImageJob.differences(self.replace(psf_scale=locked.psf_scale), locked, sampler)

    def safer(self) -> Iterator[tuple[Self, Finding]]:
        for scale in _SAFER if self.refine_psf and self.psf_scale is None else ():
            finding = Finding(
                "safer-result",
                f"It was made again with the PSF at {scale:.0%} of its width.",
                "Check the PSF and --pixel-size. --psf-scale 1 gives the first result.",
                settings=("job.psf", "pixel_size", "job.psf_scale"),
            )
            yield self.replace(psf_scale=scale), finding

    def psf_view(self, sampler: Sampler) -> PSFView:
        """The PSF of settings that have learnt from the sampler's channel."""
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


def _earlier_deconvolution(metadata: Mapping[str, Any]) -> str:
    """What a file says of one. A simulation holds a recipe too, but no estimates."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        job = tomllib.loads(metadata["recipe"])["job"]
        if metadata["estimates"] and job["name"] == Deconvolution.name:
            return "it holds the recipe of a deconvolution by napari-invprob"
    return str(metadata.get("deconvolved", ""))


def _from_the_spectrum(tiles: Sequence[np.ndarray]) -> FromData:
    curve, spectrum = measure_noise(tiles)
    noise = curve.best().scaled(spectrum.excess)
    evened = [spectrum.evened(tile, noise) for tile in tiles]
    fwhm = _CAUTIOUS * FWHM_PER_SIGMA * seen_sigma(evened)
    return FromData(fwhm_pixels=round(min(max(fwhm, _NARROWEST), _WIDEST), 2))


def learnt_psf(psf: PSF, kernel: np.ndarray, sampler: Sampler, may_change: bool) -> Steps[PSF]:
    """The PSF to deconvolve the sampler's channel with. `kernel` is that of `psf`."""
    sampling = Sampling.of(sampler.stack, sampler.channel)
    check_sampling(psf, sampling)
    tiles = sampler.tiles("ZYX"[-kernel.ndim :])
    may_change = may_change and not (isinstance(psf, Widefield) and psf.aberrations)
    curve, spectrum = measure_noise(tiles, kernel)
    noise = curve.best().scaled(spectrum.excess)
    # Both fits take the noise for white. If it were not, it would pass for a narrower PSF's detail.
    if (factor := fitting_width(kernel, [spectrum.evened(tile, noise) for tile in tiles])) < 1:
        psf = _no_wider_than_the_data(psf, factor, may_change)
    roomy = all(sampling.sizes.get(axis, 0) >= n for axis, n in _SMALLEST.items())
    if not (may_change and roomy and isinstance(psf, Widefield)):
        return psf
    yield Update(FITTING)
    factors = binning(psf, sampling)
    volumes = [(z, spectrum.evened(volume, noise)) for z, volume in _volumes(sampler, factors)]
    if not volumes:
        return psf
    least = _QUIETEST * max(float(np.nanstd(volume)) for _, volume in volumes)
    if not noise.gain and noise.read < least:
        noise = NoiseLevel(least)
    region = CalibrationRegion(volumes, factors, sampling, noise)
    found, gain = yield from yielding(Update(FITTING), refine(psf, sampling, region))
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
