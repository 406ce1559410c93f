"""The settings of tomography."""

import math
import re
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, PositiveInt

from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError, warn
from napari_invprob.inputs.images import Images, array_of
from napari_invprob.inputs.numbers import Numbers
from napari_invprob.jobs.imaging.job import ImageJob
from napari_invprob.jobs.imaging.models import ForwardModel
from napari_invprob.jobs.outputs import DEFECTS
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.jobs.tomography.corrections import Corrections, field, per_bin
from napari_invprob.jobs.tomography.flattened import refuse_flattened, unflattened
from napari_invprob.jobs.tomography.scan import Scan
from napari_invprob.jobs.tomography.support import oriented
from napari_invprob.operators import Projector
from napari_invprob.operators.fan import FanProjector
from napari_invprob.operators.gridded import quickest
from napari_invprob.screening.screen import Screen, SinogramScreen
from napari_invprob.settings import setting, several
from napari_invprob.stack import Stack

_FAN = ("source_distance", "detector_distance", "pitch")


def _span(value: Any) -> Any:
    """The two ends of a range such as "0:360"."""
    ends = re.fullmatch(r"([-+\d.\s]+):([-+\d.\s]+)", value) if isinstance(value, str) else None
    return [float(end) for end in ends.groups()] if ends else value


def _distance(title: str, help: str) -> Any:
    return setting(None, title, help, unit="mm", blank="the file's", advanced=True, gt=0)


def _centre(value: Any) -> Any:
    try:
        return value if value in (None, "auto") else float(value)
    except TypeError, ValueError:
        raise ValueError(f"give a number of bins or 'auto', not {value!r}") from None


class ScanSettings(ImageJob):
    """What is known of a scan, and the model that follows from it."""

    outputs = (*ImageJob.outputs, DEFECTS)
    suffix = "reconstructed"
    regularizers = ("tv", "wavelet-frame", "tvp", "smooth-tv", "tikhonov", "none")
    has_frames = True

    size: int | None = setting(
        None,
        "Image size",
        "The side of the result.",
        unit="pixels",
        blank="the detector's",
        ge=2,
        le=32768,
    )
    angles: Annotated[Numbers, BeforeValidator(_span)] = setting(
        (),
        "Angles",
        "The views' angles: a range without its end, as in 0:360; a list; or a file of them. One"
        " whole number is how many there are in half a turn.",
        unit="degrees",
        blank="half or a full turn",
    )
    durations: Numbers = setting(
        (),
        "Durations",
        "The duration of each frame, or a file that lists them.",
        unit="s",
        blank="all 1",
    )
    centre: Annotated[float | Literal["auto"] | None, BeforeValidator(_centre)] = setting(
        None,
        "Rotation centre",
        "The bin, from 0, on which the axis of rotation falls; or 'auto' to find it.",
        blank="found, or the middle",
    )
    sinogram_shape: Annotated[tuple[PositiveInt, ...], BeforeValidator(several)] = setting(
        (),
        "Sinogram shape",
        "The angles and the bins, if each column or row of the data is a flattened sinogram.",
        advanced=True,
        parts=("ANGLES", "BINS"),
    )
    bin_width: float = setting(
        1.0,
        "Bin width",
        "The width of a detector bin.",
        unit="pixels",
        advanced=True,
        ge=0.01,
        le=100,
    )
    attenuation: Images = setting(
        (),
        "Attenuation",
        "The share of the counts that survive in each bin, or its reciprocal.",
        advanced=True,
    )
    normalisation: Images = setting(
        (), "Normalisation", "The efficiency of each bin.", advanced=True
    )
    background: Images = setting(
        (),
        "Randoms and scatter",
        "Expected randoms and scatter in each bin and frame.",
        advanced=True,
    )
    flats: Images = setting(
        (), "Flats", "The beam without the sample, or a blank scan.", advanced=True
    )
    darks: Images = setting((), "Darks", "The detector without the beam.", advanced=True)
    values: Literal["auto", "line-integrals", "transmission"] = setting(
        "auto",
        "Values",
        "What the data hold. 'auto' takes the logarithm if there are flats, or if"
        " the sample is dark on a bright beam.",
        advanced=True,
    )
    smoothing: float = setting(
        0.0,
        "Post-smoothing",
        "FWHM of a Gaussian on the result.",
        unit="pixels",
        advanced=True,
        ge=0,
        le=1000,
    )
    remove_rings: bool = setting(
        True, "Remove rings", "Subtract the offset of each bin, where a CT scan shows any."
    )
    normalise_beam: bool = setting(
        True,
        "Normalise the beam",
        "Divide each view by the air beside the sample, if the beam fades or flickers.",
        advanced=True,
    )
    outline: Literal["auto", "none"] = setting(
        "auto",
        "Outline",
        "With angles missing, 'auto' takes a sample whose shadows are those of a cylinder for one.",
        advanced=True,
    )
    source_distance: float | None = _distance(
        "Source to axis", "The distance from a fan beam's source to the axis of rotation."
    )
    detector_distance: float | None = _distance(
        "Source to detector", "The distance from a fan beam's source to the detector."
    )
    pitch: float | None = _distance(
        "Detector pitch", "The width of one bin on a fan beam's detector."
    )
    source_side: Literal["auto", "below", "above"] = setting(
        "auto",
        "Source side",
        "Where a fan's source is at the angle 0. 'auto' is below, unless a full turn shows"
        " otherwise.",
        advanced=True,
    )
    grid: int | None = None
    """The side of the unknown, where the sample was found to reach beyond the result."""
    cylinder: tuple[float, float, float] | None = None
    """The x and y of its axis and its radius, in pixels, where the sample was taken for one."""

    def model_post_init(self, context: Any) -> None:
        if min(self.durations, default=1) <= 0:
            raise InputError(f"Durations must be positive, but one is {min(self.durations):g}.")
        if len(self.sinogram_shape) not in (0, 2):
            raise InputError("--sinogram-shape takes two numbers: the angles and the bins.")

    @classmethod
    def suits(cls, stack: Stack) -> bool:
        return "angles" in stack.companions

    def screen(self, sampler: Sampler) -> Screen:
        return SinogramScreen()

    @classmethod
    def stated(cls, stack: Stack) -> dict[str, Any]:
        """The span of the angles, and a fan's geometry, whose pitch alone means nothing."""
        own: dict[str, Any]
        own = {k: float(np.ravel(stack.companions[k])[0]) for k in _FAN if k in stack.companions}
        own, angles = own if "source_distance" in own else {}, _flat(stack.companion("angles"))
        if angles is not None and angles.size > 1:
            own["angles"] = f"{angles[0]:.4g} to {angles[-1]:.4g}"
        return own

    def _durations(self, stack: Stack) -> np.ndarray | None:
        return np.array(self.durations) if self.durations else _flat(stack.companion("durations"))

    def arranged(self, stack: Stack, named: bool) -> Stack:
        """With durations, a first axis that nothing names is time. Else the data may show that
        the angles run along another axis than Y."""
        if self.sinogram_shape:
            stack, named = unflattened(stack, *self.sinogram_shape), True
        elif not named and self.stated_angles(stack) is None:
            refuse_flattened(stack)
        if self._durations(stack) is not None:
            return stack.replace(axes="TYX") if not named and stack.axes == "ZYX" else stack
        if self.is_emission(stack):
            return stack
        given = self.stated_angles(stack)
        views = None if given is None or given.size == 2 else given.size
        return oriented(stack, round(given[0]) if views == 1 else views, named)  # type: ignore[index]

    def is_emission(self, stack: Stack) -> bool:
        """Whether the settings are those of PET."""
        own = self.attenuation or self.normalisation or self.background
        return bool(own) or self._durations(stack) is not None

    def has_flats(self, stack: Stack) -> bool:
        return self.values != "line-integrals" and bool(self.flats or "flats" in stack.companions)

    def fan(self, stack: Stack) -> tuple[float, float] | None:
        """The distance from the source to the axis and a bin's width there, in mm."""
        stated = self.stated(stack)
        source, detector, pitch = (getattr(self, key) or stated.get(key, 0.0) for key in _FAN)
        if not source and not detector:
            return None
        pitch = pitch or stack.pixel_size_um.get("X", 0) / 1000
        if not (source and detector and pitch) or detector < source:
            raise InputError(
                "A fan beam needs --source-distance, from the source to the axis;"
                " --detector-distance, from the source to the detector, which is no shorter; and"
                " --pitch, the width of a bin. All are in mm."
            )
        return source, pitch * source / detector

    def result_for(self, stack: Stack) -> Stack:
        side = self.size or max(round(stack.sizes["X"] * self.bin_width), 2)
        sizes = {axis: n for axis, n in stack.sizes.items() if axis not in "YX"}
        fan = self.fan(stack)
        pixel = (1000 * fan[1] if fan else stack.pixel_size_um.get("X", 0)) / self.bin_width
        result = stack.shaped(sizes | {"Y": side, "X": side})
        durations = self._durations(stack)
        return result.replace(
            pixel_size_um={**stack.pixel_size_um, "Y": pixel, "X": pixel},
            metadata={} if durations is None else {"durations_s": durations.tolist()},
        )

    def stated_angles(self, stack: Stack) -> np.ndarray | None:
        return np.array(self.angles) if self.angles else _flat(stack.companion("angles"))

    def view_angles(self, stack: Stack) -> np.ndarray:
        views, given = stack.sizes["Y"], self.stated_angles(stack)
        if len(self.angles) == 2 < views:
            given = np.linspace(self.angles[0], self.angles[1], views, endpoint=False)
        if given is None or (given.size == 1 < views and given[0] == views):
            return np.arange(views) * 180 / views
        if given.size != views:
            count = given[0] if given.size == 1 else given.size
            raise InputError(
                f"There are {count:g} angles, but {stack.name} has {views} views: its shape is"
                f" {stack.shape}, with the angle along Y and the bin along X. Give one for each"
                " view or a range such as 0:360, or name the axes (--axes)."
            )
        if views > 8 and np.ptp(given) < 6.3:
            cause = f"The angles span only {np.ptp(given):.3g}°."
            warn(cause, "If they are radians, give degrees.", code="radians")
        return given

    def model(self, stack: Stack, channel: int) -> Scan:
        axes = "TYX" if stack.sizes.get("T", 1) > 1 else "YX"
        side = self.result_for(stack).shape[-1]
        shape = (*(stack.sizes[a] for a in axes[:-2]), *[max(self.grid or 0, side)] * 2)
        projector = self._projector(stack, shape)
        scan = Scan(
            projector,
            self._corrections(stack, axes, projector),
            smoothing=self.smoothing,
            side=side,
            remove_rings=self.remove_rings,
            cylinder=self.cylinder,
        )
        return scan.at(stack.images(axes)[0])

    def _projector(self, stack: Stack, shape: Shape) -> Projector:
        bins, centre = stack.sizes["X"], None if self.centre == "auto" else self.centre
        if centre is None and "centre" in stack.companions:
            centre = float(stack.companions["centre"])
        if centre is not None and not 0 <= centre <= bins - 1:
            raise InputError(f"The centre {centre:g} is not among the {bins} bins.")
        views = shape, self.view_angles(stack), bins, self.bin_width, centre
        if not (fan := self.fan(stack)):
            return quickest(*views)
        distance = fan[0] / fan[1] * self.bin_width
        return FanProjector(*views, -distance if self.source_side == "above" else distance)

    def _seconds(self, stack: Stack) -> np.ndarray | None:
        """The time for which each frame counts."""
        durations, frames = self._durations(stack), stack.sizes.get("T", 1)
        if durations is not None and durations.size != frames:
            raise InputError(
                f"There are {durations.size} durations, but {stack.name} has {frames} frame(s):"
                f" its axes are {stack.axes} and its shape {stack.shape}. Give one for each"
                " frame, or name the axes (--axes)."
            )
        return durations

    def _corrections(self, stack: Stack, axes: str, projector: Projector) -> Corrections:
        efficiency, background = (
            per_bin(stack, axes, name, array_of(sources)) if sources else None
            for name in ("normalisation", "background")
            for sources in [getattr(self, name)]
        )
        factors = [efficiency] if efficiency else []
        if (seconds := self._seconds(stack)) is not None:
            column = seconds.astype(np.float32).reshape(-1, *[1] * (len(axes) - 1))
            factors.append(lambda where: column)
        if self.values == "line-integrals":
            return Corrections(factors, background)
        flat, dark = (field(stack, axes, role, getattr(self, role)) for role in ("flats", "darks"))
        transmission = bool(flat) or self.values == "transmission"
        if dark and not transmission:
            raise InputError(
                "There are darks but no flats. Give --flats too, or --values transmission."
            )
        return Corrections(factors, background, transmission, flat, dark, self.normalise_beam)

    def toy_model(self) -> ForwardModel:
        return Scan(Projector((4, 4), [0, 60, 120]), Corrections([]), np.ones(1, np.float32))

    def recording(self, image: Stack) -> tuple[ImageJob, Stack]:
        if self._durations(image) is not None:
            image = self.arranged(image, named=False)
        side, count = image.sizes["X"], len(self.angles)
        if image.sizes["Y"] != side or self.flats or self.values == "transmission":
            raise InputError("Sinograms are simulated from square images, as line integrals.")
        views = count if count > 1 else max(int(self.angles[0]), 1) if count else 180
        if count == 2 and abs(self.angles[1] - self.angles[0]) >= 180:  # A range, in steps of 1°.
            views = round(abs(self.angles[1] - self.angles[0]))
        sizes = {axis: n for axis, n in image.sizes.items() if axis not in "YX"}
        data = image.shaped(sizes | {"Y": views, "X": math.ceil(2**0.5 * side / self.bin_width)})
        width = {"X": image.pixel_size_um.get("X", 0) * self.bin_width, "Y": 0}
        return self.replace(size=side), data.replace(pixel_size_um={**image.pixel_size_um, **width})


def _flat(values: np.ndarray | None) -> np.ndarray | None:
    return None if values is None else np.asarray(values, float).ravel()
