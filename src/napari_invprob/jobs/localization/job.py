"""The settings of localization, and the calibration that turns a channel's frames into rows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from napari_invprob import points, screening
from napari_invprob.errors import InputError, warn
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.inputs.camera import camera_maps, maps_setting
from napari_invprob.inputs.images import Images
from napari_invprob.jobs.base import CHOOSING, IMAGING, Calibration, Job, Update, apart
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.layout import Layout, shape_of
from napari_invprob.jobs.localization import frames, optics
from napari_invprob.jobs.localization.calibration import Calibrated, calibrate, judge
from napari_invprob.jobs.localization.camera import Camera
from napari_invprob.jobs.localization.emitters import (
    FLUX,
    POSITION_VARIANCE,
    SHAPE,
    SHAPE_VARIANCE,
    X,
    Y,
)
from napari_invprob.jobs.localization.frames import Part, Rectangle, Span
from napari_invprob.jobs.localization.instrument import FixedParameters, Instrument
from napari_invprob.jobs.localization.methods import Found, Method, OffGrid
from napari_invprob.jobs.localization.optics import DepthScale, depth_table
from napari_invprob.jobs.localization.outputs import IN_DEPTH, MoleculePicture, MoleculeTable
from napari_invprob.jobs.outputs import DEFECTS, Columns
from napari_invprob.jobs.sampler import Block, Sampler, kept, kept_steps
from napari_invprob.localizations.cross_correlation import rough_drift
from napari_invprob.points import Points
from napari_invprob.psf import PSF, Gaussian
from napari_invprob.psf.empirical import without_pixel
from napari_invprob.psf.gaussian import FWHM_PER_SIGMA
from napari_invprob.settings import Length, setting
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, yielding

_LEARNING = Update("Measuring the camera and the spots")
_PIXELS_A_GROUP = 2**17  # In at most 32 frames.
_DRIFTING = 40.0  # nm: about the resolution that a picture of molecules has.
SATURATED, SIGMA_X, SIGMA_Y = "saturated", "sigma1 [nm]", "sigma2 [nm]"
_FINDING = Update("Localizing")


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
    camera_maps: Images = maps_setting()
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
        judge(found, fixed)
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


@dataclass(frozen=True)
class Localizer(Calibration):
    instrument: Instrument
    pixel_nm: float
    method: Method
    kernel: np.ndarray | None
    """The PSF on the method's grid, if it has one."""
    depths: DepthScale | None
    saturates: bool
    """Whether the rows say if they hold a saturated pixel."""
    lam: float = 0.0

    @property
    def overlap(self) -> Mapping[str, int]:
        """Two knots of the background, or two spots if those reach further."""
        known = self.instrument
        return dict.fromkeys("YX", math.ceil(2 * max(known.knots.spacing, known.psf.radius)))

    @property
    def estimates(self) -> Mapping[str, Any]:
        known, camera = self.instrument, self.instrument.camera
        found: dict[str, Any] = {
            **{key: float(getattr(camera, key)) for key in ("offset", "gain", "excess", "read")},
            "fwhm": FWHM_PER_SIGMA * float(self._sigma(np.array(known.psf.width))),
            "photons": camera.excess * known.prior.flux,
            "photons_spread": known.prior.flux_spread,
            "psf": "beads" if self.depths else "learnt" if known.learnt else "gaussian",
            "psf_error": known.errors.psf,
            "background_scale": known.knots.spacing * self.pixel_nm,
            "background_texture": known.static.textures is not None,
        }
        if self.depths:
            found["z_range"] = sorted(
                self.depths.at(np.array([0, len(known.psf.planes) - 1])).tolist()
            )
        return found

    def lock(self) -> dict[str, Any]:
        """The camera goes in as settings, since the movie's background is measured in its units.
        Beads give the same PSF for each movie anyway."""
        known, camera = self.instrument, self.instrument.camera
        given = {"gain": camera.gain, "offset": camera.offset, "excess_noise": camera.excess}
        shape = {name: getattr(known, name) for name in ("psf", "learnt", "widening")}
        return {
            "camera": given if camera.maps is None else {},
            "gain known": camera.known,
            "shape": {} if self.depths else shape,
            "kernel": self.kernel,
            "lam": self.lam,
        }

    def locked(self, lock: Mapping[str, Any]) -> Localizer:
        if not lock["gain known"]:
            cause = "The locked gain is a guess, so intensities are not in photons."
            warn(cause, "They can still be compared between the files.", code="gain-unknown")
        instrument = replace(self.instrument, **lock["shape"])
        return replace(self, instrument=instrument, kernel=lock["kernel"], lam=lock["lam"])

    def differences(self, locked: Localizer, sampler: Sampler) -> Iterator[str]:
        own, other = (one.instrument.psf.width for one in (self, locked))
        yield from apart("the width of the molecules", own, other, 1.25)

    def summary(self, lam: float) -> str:
        known = self.estimates
        psf = f"{'learnt PSF, ' * self.instrument.learnt}FWHM {known['fwhm']:.0f} nm"
        if self.depths:
            psf = "z from {:.0f} to {:.0f} nm".format(*known["z_range"])
        photons = f"{known['photons']:.0f} photons ± {known['photons_spread']:.0%}"
        texture = ", textured background" * known["background_texture"]
        return f"λ = {lam:.3g}; {psf}, {self.instrument.camera}, {photons}{texture}"

    def solve(self, block: Block, lam: float, warm: Update | None) -> Iterator[Update | None]:
        finder = _finder(block.sampler, self.method, localizer=self)
        window, saturated = (block.region["Y"], block.region["X"]), block.saturated
        frame = block.position.get("T", 0)
        part = Part(block.data, frame, window, saturated if saturated.any() else None)
        found = yield from yielding(_FINDING, finder.find(part, lam))
        yield _FINDING._replace(
            table={k: v.round(3) for k, v in self._columns(found, part).items()}
        )

    def _columns(self, found: Found, part: Part) -> Columns:
        """Emitters that lie outside what was measured have done their job, which was to explain the
        light that they shed into it."""
        known, pixel, shape = self.instrument, self.pixel_nm, np.array(part.data.shape)
        nearest = np.floor(found.emitters[:, [Y, X]] + 0.5).astype(int)
        near = np.clip(nearest[:, :, None] + np.arange(-1, 2), 0, shape[:, None] - 1)
        around = (near[:, 0, :, None], near[:, 1, None, :])
        inside = ((nearest >= 0) & (nearest < shape)).all(axis=1)
        inside &= np.isfinite(part.data[around]).sum(axis=(1, 2)) > 3
        emitters, psf = found.emitters[inside], known.psf
        columns = {
            points.X: pixel * (emitters[:, X] + 0.5),
            points.Y: pixel * (emitters[:, Y] + 0.5),
            points.SIGMA: self._sigma(psf.width_at(emitters[:, SHAPE])),
            points.INTENSITY: known.camera.excess * emitters[:, FLUX],
            points.OFFSET: known.camera.photons(found.background[*nearest[inside].T]),
            points.UNCERTAINTY: pixel * np.sqrt(emitters[:, POSITION_VARIANCE]),
        }
        if self.depths:
            columns[points.Z] = self.depths.at(emitters[:, SHAPE])
            columns[points.UNCERTAINTY_Z] = (
                abs(self.depths.step) * emitters[:, SHAPE_VARIANCE] ** 0.5
            )
            for name, widths in zip((SIGMA_X, SIGMA_Y), psf.widths.T[::-1], strict=True):
                widths = np.interp(emitters[:, SHAPE], np.arange(len(widths)), widths)
                columns[name] = self._sigma(widths)
        if self.saturates:
            marks = np.zeros(part.data.shape, bool) if part.saturated is None else part.saturated
            columns[SATURATED] = marks[around].any(axis=(1, 2))[inside].astype(int)
        return columns

    def _sigma(self, widths: np.ndarray) -> np.ndarray:
        return self.pixel_nm * without_pixel(widths / self.instrument.widening)


@kept
def _finder(sampler: Sampler, method: Method, *, localizer: Localizer) -> Any:
    return method.finder(localizer.instrument, localizer.kernel)
