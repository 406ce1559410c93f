"""The settings of localization."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from napari_invprob import screening
from napari_invprob.errors import InputError, warn
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.inputs.camera import camera_maps
from napari_invprob.inputs.images import Images
from napari_invprob.jobs.base import CHOOSING, IMAGING, Calibration, Job, Update
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.layout import Layout, shape_of
from napari_invprob.jobs.localization import findings, frames, optics
from napari_invprob.jobs.localization.calibration import Calibrated, calibrate
from napari_invprob.jobs.localization.camera import Camera
from napari_invprob.jobs.localization.depth import DepthScale, depth_table
from napari_invprob.jobs.localization.frames import Rectangle, Span
from napari_invprob.jobs.localization.instrument import FixedParameters, Instrument
from napari_invprob.jobs.localization.localizer import Localizer
from napari_invprob.jobs.localization.methods import Method, OffGrid
from napari_invprob.jobs.localization.outputs import IN_DEPTH, MoleculePicture, MoleculeTable
from napari_invprob.jobs.localization.psf_table import without_pixel
from napari_invprob.jobs.outputs import DEFECTS
from napari_invprob.jobs.sampler import Sampler, kept_steps
from napari_invprob.localizations.cross_correlation import rough_drift
from napari_invprob.points import Points
from napari_invprob.psf import PSF, Gaussian
from napari_invprob.psf.gaussian import FWHM_PER_SIGMA
from napari_invprob.settings import Length, setting
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, yielding

_LEARNING = Update("Measuring the camera and the spots")
_PIXELS_A_GROUP = 2**17  # In at most 32 frames.
_DRIFTING = 40.0  # nm: about the resolution that a picture of molecules has.


class Localization(Job):
    """Find the single molecules in each frame of a PALM, STORM or PAINT movie."""

    name = "localize"
    label = "Molecule localization"
    suffix = "localizations"
    ignores = ("z_step", *IMAGING)
    views = ("depth",)
    lockable = ("psf", "method", "gain", "offset", "excess_noise")
    outputs = (MoleculeTable(), *IN_DEPTH, MoleculePicture(), DEFECTS)
    framewise = True
    optical = True
    blanks: ClassVar[Mapping[str, str]] = {"psf.fwhm": "measured"}

    frames: Span = setting(
        None,
        "Frames",
        "The first and last frame to analyse, from 1, as in 101-130.",
        blank="all",
        advanced=True,
    )
    crop: Rectangle = setting(
        None,
        "Crop",
        "The x, y, width and height of the area to analyse. Positions stay those in the frame.",
        unit="pixels",
        blank="none",
        advanced=True,
    )
    psf: PSF = setting(
        "gaussian", "PSF", "The image of one molecule. Its width is measured unless given."
    )
    beads: Images = setting(
        (),
        "Beads for 3-D",
        "A stack through the focus of some beads, or a calibration that Picasso or SMAP has saved."
        " It adds z, which is positive away from the objective.",
        blank="2-D",
    )
    bead_step: Length | None = setting(
        None,
        "Bead step",
        "The distance between the planes of the beads.",
        unit="nm",
        blank="from the file",
    )
    method: Method = setting("auto", "Method", "How overlapping molecules are told apart.")
    offset: float | None = setting(
        None, "Camera offset", "The camera's signal in the dark.", unit="ADU", blank="measured"
    )
    gain: float | None = setting(
        None,
        "Gain",
        "The camera's signal for one photon, EM gain included.",
        unit="ADU/photon",
        blank="measured",
        gt=0,
    )
    excess_noise: float | None = setting(
        None,
        "Excess noise",
        "The factor by which the camera multiplies the variance of photon noise: 2 with EM gain,"
        " else 1. It can be measured only if the gain is given.",
        blank="measured, or 1",
        advanced=True,
        ge=1,
        le=10,
    )
    background_scale: Length | None = setting(
        None,
        "Background scale",
        "The size of the finest detail that counts as background.",
        unit="nm",
        blank="measured",
        advanced=True,
    )
    camera_maps: Images = setting(
        (),
        "Camera maps",
        "The offset, the variance in the dark and the gain of each pixel: three images, or a .npz"
        " file with those names.",
        blank="all pixels alike",
        advanced=True,
    )
    learn_psf: bool = setting(
        True,
        "Learn the PSF",
        "Take the shape of the spots from the movie, if they are not Gaussians.",
        advanced=True,
    )
    learn_background: bool = setting(
        True,
        "Learn the background",
        "Count as background what stays while the molecules blink, except for lone sharp spots.",
        advanced=True,
    )
    focal_shift: float | None = setting(
        None,
        "Focal shift",
        "The depth in the sample over the distance that the objective moved for the beads. It is"
        " about 0.8 for an oil objective and a watery sample.",
        blank="1, or Picasso's",
        advanced=True,
        gt=0.2,
        le=2,
    )
    reverse_z: bool = setting(
        False,
        "Reverse z",
        "Turn z over, for beads that were recorded with the focus moving out of the sample.",
        advanced=True,
    )
    bead_pixel_size: Length | None = setting(
        None,
        "Bead pixel size",
        "Pixel size of the beads. If neither this nor their file gives one, it is the movie's.",
        unit="nm",
        blank="from the file",
        advanced=True,
    )

    def model_post_init(self, context: Any) -> None:
        if self.frames and self.frames[0] > self.frames[1]:
            raise InputError(f"The first frame, {self.frames[0]}, comes after the last. Swap them.")
        if self.beads and not isinstance(self.method, OffGrid):
            raise InputError(
                f"The method {self.method.name!r} finds no z. Leave out --method or --beads."
            )
        if self.camera_maps and (self.offset is not None or self.gain is not None):
            raise InputError("The camera's maps hold its offset and gain. Leave those two out.")

    def arranged(self, stack: Stack, named: bool) -> Stack:
        return frames.as_movie(stack)

    def instrument(self) -> Self:
        return self.replace(method="auto")

    def screen(self, sampler: Sampler) -> screening.Screen:
        """A molecule is never a single pixel. The movie shows whether it is narrower than usual."""
        return screening.learn(sampler.stack, sampler.channel, width=0.9)

    def layout(self, sampler: Sampler, recipe: Components) -> Layout:
        movie = sampler.stack
        region = frames.chosen_region(movie, self.frames, self.crop)
        count = min(max(_PIXELS_A_GROUP // math.prod(shape_of(region, "YX")), 1), 32)
        group = count * movie.channels
        idle = () if self.beads else [output.name for output in IN_DEPTH]
        return Layout.over(
            movie, "YX", 2000.0, region=region, preview=160**2, group=group, idle=idle
        )

    def under(self, lock: Mapping[str, Any]) -> Self:
        return self.replace(**lock["camera"])

    def review(self, table: Points) -> None:
        if (shift := rough_drift(table)) > _DRIFTING:
            warn(
                f"The sample drifts by about {shift:.0f} nm during the movie, which blurs the"
                " picture.",
                "Correct it in the Molecules tab, or with 'invprob process'.",
                code="drift",
            )

    def calibrate(self, sampler: Sampler, recipe: Components) -> Steps[Calibration]:
        found, depths = yield from yielding(_LEARNING, self.instrument()._learn(sampler))
        known, pixel, kernel = found.instrument, optics.pixel_nm(sampler.stack), None
        if zoom := self.method.fineness:
            kernel = self._kernel(known, sampler, zoom)
        lam = 0.0
        if recipe.lam is None:
            choosing = self.method.finder(known, kernel).choose_lam(found.fits)
            lam = yield from yielding(Update(CHOOSING), choosing)
        saturates = any(fit.field.saturated.any() for fit in found.fits)
        return Localizer(known, pixel, self.method, kernel, depths, saturates, lam)

    @kept_steps
    def _learn(self, sampler: Sampler) -> Steps[tuple[Calibrated, DepthScale | None]]:
        movie, channel, pixel = sampler.stack, sampler.channel, optics.pixel_nm(sampler.stack)
        maps = camera_maps(self.camera_maps, movie) if self.camera_maps else None
        psf = depths = None
        if self.beads:
            planes, shift = optics.depth_planes(
                self.beads, self.bead_step, self.bead_pixel_size, movie, channel
            )
            shift = (self.focal_shift or shift) * (-1 if self.reverse_z else 1)
            psf, depths = depth_table(planes, pixel, shift)
        elif self.bead_step or self.focal_shift or self.reverse_z:
            raise InputError("z needs the beads themselves, too (--beads).")

        def camera(noise: NoiseLevel, tiles: Sequence[np.ndarray]) -> Camera:
            if maps is not None:
                return Camera.mapped(maps, self.excess_noise)
            return Camera.measure(noise, tiles, self.offset, self.gain, self.excess_noise)

        width = optics.given_width(self.psf, movie, channel)
        spacing = max(self.background_scale / pixel, 4.0) if self.background_scale else None
        fixed = FixedParameters(camera, width, spacing, psf, self.learn_psf, self.learn_background)
        region = frames.chosen_region(movie, self.frames, self.crop)
        found = yield from calibrate(frames.calibration_frames(sampler, region), fixed)
        findings.judge(found, fixed)
        return found, depths

    def _kernel(self, known: Instrument, sampler: Sampler, zoom: int) -> np.ndarray:
        """The PSF for a method on a grid. One that was given in full stands."""
        psf = self.psf
        if isinstance(psf, Gaussian) and known.learnt:
            return optics.learnt_kernel(known.psf, zoom)
        if isinstance(psf, Gaussian) and not psf.fwhm:
            sigma = float(without_pixel(known.psf.width / known.widening))
            psf = Gaussian(fwhm=FWHM_PER_SIGMA * sigma * optics.pixel_nm(sampler.stack))
        return optics.given_kernel(psf, sampler.stack, sampler.channel, zoom)
