"""The settings of structured illumination."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError, note, warn
from napari_invprob.estimation.sampling import middles
from napari_invprob.inputs.numbers import Numbers
from napari_invprob.jobs.assembled import AssembledJob, required
from napari_invprob.jobs.imaging.models import ForwardModel
from napari_invprob.jobs.outputs import Outcome, Summary
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.jobs.sim.damping import damped, factor, fitted
from napari_invprob.jobs.sim.estimation import agree, find_stripes, refined, shows, spectrum
from napari_invprob.jobs.sim.frames import gathered, phases_first
from napari_invprob.jobs.sim.imaging import StripedImaging
from napari_invprob.jobs.sim.model import Striped
from napari_invprob.jobs.sim.stripes import Direction, Stripes
from napari_invprob.operators import Broadcast, Convolution, Crop, Diagonal, Downsample, Map
from napari_invprob.operators.bounded import NearlyInvariant
from napari_invprob.psf import PSF
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.optics import completed
from napari_invprob.settings import Length, setting
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps

_DISAGREEMENT = 0.3  # Of the bands. The real frames of the gate leave none beyond their noise.
_STATED = ("period", "angles", "phases", "modulation")


def _spectrum(outcome: Outcome) -> Stack:
    """The picture of each channel's stripes, one under the other."""
    stack, pictures = outcome.layout.data, []
    for channel, calibration in sorted(outcome.calibrations.items()):
        job = calibration.job
        places = [w for w in stack.images(stack.axes[-3:]) if stack.channel_of(w) == channel]
        stripes = job.illumination(_pixel(stack))
        frames = stack.load(places[len(places) // 2], stack.axes[-3:])
        frames = frames.reshape(len(stripes), -1, *frames.shape[1:])
        pictures.append(spectrum(frames, job.kernel(stack, channel), stripes))
    return Stack(np.concatenate(pictures), "YX")


class SIM(AssembledJob):
    """Structured illumination: frames under stripes give an image with twice the resolution. The
    stripes are found from the frames, unless they are stated."""

    name = "sim"
    label = "Structured illumination"
    dimensions, zoom = 3, 2
    views = ("stripes",)
    lockable = (
        "psf",
        "stripes",
        "found",
        "directions",
        "period",
        "angles",
        "phases",
        "modulation",
        "damping",
    )
    outputs = (
        *AssembledJob.outputs,
        Summary(
            "spectrum",
            "the stripes' spectrum, with a ring around each peak that is used",
            _spectrum,
            visible=False,
            colormap="magma",
            contrast=(0.0, 1.0),
        ),
    )

    psf: PSF = setting("airy", "PSF", "The blur: a model of the optics, or a bead's image.")
    directions: int = setting(3, "Directions", "How many ways the stripes are turned.", ge=1, le=12)
    steps: int | None = setting(
        None,
        "Phase steps",
        "Frames for each direction: 3 for two beams, and 5 for three.",
        blank="from the frames",
        ge=3,
    )
    order: Literal["direction-first", "plane-first"] = setting(
        "direction-first",
        "Frame order",
        "Where one axis holds several planes: all planes of a direction together, as from an OMX,"
        " or all directions of a plane.",
        advanced=True,
    )
    interleaved: bool | None = setting(
        None,
        "Directions first",
        "The frames of one image go through the directions first, and not the phases.",
        blank="found",
        advanced=True,
    )
    fit_otf: bool = setting(
        True,
        "Fit the OTF",
        "Measure how much weaker the OTF is than the PSF's, where the bands overlap.",
        advanced=True,
    )
    remove_haze: bool = setting(
        True,
        "Remove haze",
        "Leave out the light that takes no stripes: that from out of focus, and any offset.",
        advanced=True,
    )
    stripes: Literal["auto", "stated"] = setting(
        "auto",
        "Stripes",
        "'auto' finds them from the frames. Giving any of the next four settings states them.",
        advanced=True,
    )
    period: Length = setting(
        220.0, "Period", "The spacing of stated stripes, in the sample.", unit="nm", advanced=True
    )
    angles: Numbers = setting(
        (0.0, 60.0, 120.0),
        "Angles",
        "The direction across stated stripes, from X towards Y.",
        unit="degrees",
        advanced=True,
        min_length=1,
    )
    phases: Numbers = setting(
        (0.0, 120.0, 240.0),
        "Phases",
        "The phases of stated stripes at the first pixel: for every angle, or for each frame.",
        unit="degrees",
        advanced=True,
        min_length=1,
    )
    modulation: float = setting(
        0.9, "Modulation", "The contrast of stated stripes.", advanced=True, gt=0, le=1
    )
    found: tuple[Direction, ...] = ()
    """The stripes as they were measured. A recipe that holds them is not measured again."""
    damping: Annotated[tuple[Annotated[float, Field(ge=0)], ...], Field(max_length=2)] = ()
    """The a and b of exp(−a r − b r²), by which the OTF was found to be weaker."""

    def __init__(self, /, **values: Any) -> None:
        stated = {"stripes": "stated"} if values.keys() & _STATED else {}
        super().__init__(**stated | values)

    @classmethod
    def upgraded(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {"stripes": "stated"} | values

    @classmethod
    def suits(cls, stack: Stack) -> bool:
        """Whether the file names this microscope, and holds raw frames rather than its result."""
        counts = stack.shape[:-2]
        raw = any(n % 9 == 0 or n % 15 == 0 for n in counts) and "X" in stack.pixel_size_um
        return raw and stack.optics_of(0).modality == "sim" and stack.pixel_size_um["X"] > 0.055

    @property
    def _stated(self) -> bool:
        changed = any(getattr(self, key) != SIM.model_fields[key].default for key in _STATED)
        return changed or self.stripes == "stated"

    def arranged(self, stack: Stack, named: bool) -> Stack:
        if self._stated:
            return stack
        stack = gathered(stack, self.directions, self.steps, self.order == "plane-first")
        return phases_first(stack, self.directions, self.interleaved)

    def image_shape(self, data: Shape) -> Shape:
        return 2 * data[1], 2 * data[2]

    def fitted_to(self, image: Stack) -> tuple[AssembledJob, Shape]:
        return self.replace(stripes="stated", found=(), damping=()), image.shape[-2:]

    def kernel(self, stack: Stack, channel: int) -> np.ndarray:
        """The PSF on half pixels, with any optics that only the file states."""
        result = self.result_for(stack)
        optics = [dataclasses.replace(own, modality=None) for own in result.optics]
        psf = completed(self.psf, result.replace(optics=optics), channel)
        sampling = _sampling(result.shape[-2:], _pixel(stack) / 2, channel, result.channels)
        return damped(psf.kernel(sampling), self.damping)

    def illumination(self, pixel_nm: float) -> list[Stripes]:
        """The stripes that were found, or else the stated ones, for a camera with such pixels."""
        if self.found and not self._stated:
            return [direction.stripes(pixel_nm) for direction in self.found]
        count, wave = len(self.angles), pixel_nm / self.period
        own = len(self.phases) >= 3 * count > 3 and len(self.phases) % count == 0
        phases = np.deg2rad(self.phases).reshape(count if own else 1, -1)
        return [
            Stripes(
                (wave * np.sin(turn), wave * np.cos(turn)),
                tuple(phases[k * own]),
                (self.modulation,),
                (1.0,) * phases.shape[1],
            )
            for k, turn in enumerate(np.deg2rad(self.angles))
        ]

    def operator(self, shape: Shape, pixel_nm: float | None) -> Map:
        """The model of stated stripes, whose boundary is periodic."""
        pixel, (y, x) = required(pixel_nm), (np.arange(n) / 2 for n in shape)
        W = Diagonal(np.concatenate([own.light(y, x) for own in self.illumination(2 * pixel)]))
        kernel = self.psf.kernel(_sampling(shape, pixel))
        C = Convolution(Crop(kernel.shape, [*map(min, kernel.shape, shape)])(kernel), W.out_shape)
        return NearlyInvariant(Downsample(C.out_shape, 2) @ C @ W @ Broadcast(W.in_shape))

    def model(self, stack: Stack, channel: int) -> ForwardModel:
        if self._stated:
            return super().model(stack, channel)
        (frames, *plane), axes = self._shapes(stack)[0], stack.axes[-3:]
        steps = len(self.found[0].phases) if self.found else self.steps
        steps, directions = steps or max(frames // self.directions, 3), self.directions
        if frames != (len(self.found) or directions) * steps:
            raise InputError(
                f"{directions} directions with {steps} phases give data of shape"
                f" {(directions * steps, *plane)}, but those of {stack.name} have"
                f" {(frames, *plane)}. Give --directions and --steps, or name the axes (--axes)."
            )
        blank = Stripes((0, 0), (0,) * steps, (), (1,) * steps)
        stripes = self.illumination(_pixel(stack)) if self.found else [blank] * directions
        imaging = StripedImaging(stripes, self.kernel(stack, channel), tuple(plane))
        drifts = len(stack.images(axes)) > self.result_for(stack).channels
        return Striped(imaging, axes, drifts, self.remove_haze)

    def differences(self, locked: Self, sampler: Sampler) -> list[str]:
        own, other = (job.illumination(_pixel(sampler.stack)) for job in (self, locked))
        # Dim frames tell little of the contrasts, so only the places of the stripes are compared.
        own, other = ([one._replace(contrasts=(1,)) for one in both] for both in (own, other))
        same = (agree(a, b, sampler.stack.shape[-2:]) for a, b in zip(own, other, strict=True))
        return [] if all(same) else ["the stripes lie elsewhere than the locked ones"]

    def learn(self, sampler: Sampler) -> Steps[Self]:
        if self.found and not self._stated:
            return self
        stack, frames = sampler.stack, _clearest(sampler)
        pixel, kernel = _pixel(stack), self.kernel(stack, sampler.channel)
        stated = self.illumination(pixel)
        frames = frames.reshape(
            len(stated) if self._stated else self.directions, -1, *stack.shape[-2:]
        )
        found = find_stripes(frames, kernel) if frames.shape[1] >= 3 else [None] * len(frames)
        yield
        if self._stated:
            _compare(frames, stated, found, pixel)
            return self
        if missing := [str(k + 1) for k, own in enumerate(found) if not own]:
            if frames.shape[:2] == (3, 3) and all(map(shows, frames, stated)):
                return self.replace(stripes="stated")
            raise InputError(
                f"No stripes were found in direction {', '.join(missing)} of {stack.name}, whose"
                f" frames were taken as {len(frames)} directions of {frames.shape[1]} phases each."
                " Check --directions, --pixel-size and the optics. If those are right, a frame is"
                " blank there, the stripes are too faint, or the sample is too smooth."
            )
        stripes, rates = [own for own in found if own], self.damping
        if self.fit_otf and not rates:
            rates, stripes, misfit = fitted(frames, kernel, stripes)
            _tell_of_damping(rates, misfit)
            kernel = damped(kernel, rates)
        stripes = yield from refined(frames, kernel, stripes)
        directions = [Direction.of(own, pixel) for own in stripes]
        for k, direction in enumerate(directions, 1):
            note(f"The stripes of direction {k}: {direction}.", code="stripes")
        _criticise(directions)
        return self.replace(found=directions, damping=rates)


def _sampling(shape: Shape, pixel_nm: float, channel: int = 0, channels: int = 1) -> Sampling:
    sizes, pixels = dict(zip("YX", shape, strict=True)), dict.fromkeys("YX", pixel_nm / 1000)
    return Sampling(sizes, pixels, channel, channels, zoom=2)


def _pixel(stack: Stack) -> float:
    return required(1000 * stack.pixel_size_um.get("X", 0))


def _clearest(sampler: Sampler) -> np.ndarray:
    """The frames of that image, among a few, in which they differ most from one to the next."""
    axes = sampler.stack.axes[-3:]
    images = (sampler.load(place, axes) for place in middles(sampler.places(axes), 5))
    return max(images, key=lambda frames: np.nansum(np.diff(frames, axis=0) ** 2, dtype=float))


def _compare(
    frames: np.ndarray, stated: list[Stripes], found: Sequence[Stripes | None], pixel_nm: float
) -> None:
    for k, (own, given, seen) in enumerate(zip(frames, stated, found, strict=True), 1):
        if seen and not agree(seen, given, own.shape[1:]):
            warn(
                f"The stated stripes of direction {k} are not those in the frames, which have"
                f" {Direction.of(seen, pixel_nm)}. Wrong stripes draw false filaments.",
                "Leave out --period, --angles, --phases and --modulation, so that they are found.",
                code="stripes-disagree",
                settings=("job.period", "job.angles", "job.phases", "job.modulation"),
            )


def _tell_of_damping(rates: Sequence[float], misfit: float) -> None:
    if rates:
        note(
            f"At half of its cutoff, the OTF is {factor(np.array(0.5), rates):.0%} of the PSF's."
            " That is allowed for.",
            "--no-fit-otf takes the PSF as it is.",
            code="otf-damped",
            settings=("job.fit_otf",),
        )
    if misfit > _DISAGREEMENT:
        warn(
            f"The bands differ by {misfit:.0%} where they overlap, so the PSF does not fit, and"
            " fine structure may come out doubled.",
            "Check the optics and --pixel-size, the focus and the immersion oil.",
            code="doubled",
            settings=("pixel_size",),
        )


def _criticise(directions: list[Direction]) -> None:
    for k, direction in enumerate(directions, 1):
        if not 0.08 < direction.contrast[-1] < 1.5:
            warn(
                f"The stripes of direction {k} have a contrast of {direction.contrast[-1]:.2f},"
                " so the finest detail is mostly noise or the PSF is wrong.",
                "Check the optics and --pixel-size, and the immersion oil.",
                code="stripes-contrast",
                settings=("pixel_size",),
            )
