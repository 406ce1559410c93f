"""The settings of compressive sensing."""

from typing import Literal, Self

import numpy as np

from napari_invprob.errors import InputError, note, warn
from napari_invprob.inputs.images import Images, array_of
from napari_invprob.io.kspace import not_cartesian
from napari_invprob.jobs.compressive.axes import is_frequency, named_axes, require_cartesian
from napari_invprob.jobs.compressive.coils import checked_maps, whitener
from napari_invprob.jobs.compressive.layout import is_image, lies_in_corners
from napari_invprob.jobs.compressive.masks import (
    Mask,
    Radial,
    Uniform,
    Zeros,
    checked_mask,
    own_mask,
    per_image,
)
from napari_invprob.jobs.compressive.sensing import Sensing
from napari_invprob.jobs.imaging.job import PHASE, ImageJob
from napari_invprob.jobs.imaging.models import ForwardModel
from napari_invprob.jobs.outputs import ImageOutput
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.operators import Noiselet
from napari_invprob.settings import setting
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps


class CompressiveSensing(ImageJob):
    """Recover an image from a part of its Fourier or noiselet coefficients."""

    name = "compressive"
    label = "MRI and compressive sensing"
    suffix = "recovered"
    ignores = ("z_step",)
    takes_complex = portable = True
    outputs = (
        *ImageJob.outputs,
        PHASE,
        ImageOutput("zero-filled", "the image with zeros for what is unmeasured"),
        ImageOutput("mask", "which coefficients are measured"),
    )
    regularizers = ("tv", "tvp", "smooth-tv", "tikhonov", "none")
    constraints = ("none",)
    noises = ("gaussian",)

    transform: Literal["fourier", "noiselet"] = setting(
        "fourier", "Transform", "'fourier' for MRI, and 'noiselet' for a single-pixel camera."
    )
    mask: Mask = setting("auto", "Mask", "Which coefficients are measured.")
    origin: Literal["centre", "corner"] = setting(
        "centre",
        "k-space origin",
        "Where the zero frequency is. 'corner' is the layout of a plain, unshifted FFT.",
        advanced=True,
    )
    half_shift: bool | None = setting(
        None,
        "Shift by half",
        "Move the image by half the field, as k-space needs that was made without shifting it.",
        blank="if it lies in the corners",
        advanced=True,
    )
    maps: Images = setting(
        (),
        "Coil maps",
        "The sensitivity of each coil. Without them, they come from the centre of k-space.",
        advanced=True,
    )

    volume: bool = setting(
        False,
        "3-D k-space",
        "Z is a direction of k-space too, as in a volume scan, and not slices.",
    )
    map_sets: int | None = setting(
        None,
        "Sets of maps",
        "Two sets of estimated coil maps allow for an object that folds over.",
        blank="two if it does",
        advanced=True,
        ge=1,
        le=2,
    )

    @classmethod
    def suits(cls, stack: Stack) -> bool:
        return stack.is_complex

    def arranged(self, stack: Stack, named: bool) -> Stack:
        """Axes that nothing names are told apart by the data. One row is the mask's values in
        order."""
        named = named or "dimensions" in stack.companions
        if self.transform == "fourier" and not named and stack.axes in ("ZYX", "TZYX"):
            has_maps = bool(self.maps) or "maps" in stack.companions
            stack = named_axes(stack, self.volume, self.origin == "centre", has_maps)
        if len(stack.shape) == 2 and 1 in stack.shape and not isinstance(self.mask, Zeros):
            mask = self.mask.pattern(stack.shape, True)
            if mask is not None and mask.ndim == 2 and mask.sum() == max(stack.shape):
                data = np.zeros(mask.shape, stack.data.dtype)
                data[mask] = np.ravel(stack.data)
                return stack.replace(data=data)
        return stack

    def _coils(self, stack: Stack) -> bool:
        return self.transform == "fourier" and "C" in stack.axes

    def _space(self, stack: Stack) -> str:
        """The axes that are directions of k-space."""
        if self.volume and (self.transform != "fourier" or "Z" not in stack.axes):
            raise InputError(
                f"--volume takes k-space with a Z axis, but {stack.name} has the axes {stack.axes}."
                " Leave it out, or name the axes (--axes)."
            )
        stated = np.array_equal(stack.companions.get("dimensions", 2), 3) and "Z" in stack.axes
        return "ZYX" if self.volume or stated else "YX"

    def result_for(self, stack: Stack) -> Stack:
        axes = [axis for axis in stack.axes if axis != "C" or not self._coils(stack)]
        if axes[-1] not in "YXS":  # As in MATLAB's order.
            axes.sort(key="TZCYXS".index)
        return stack.shaped({axis: stack.sizes[axis] for axis in axes})

    def model(self, stack: Stack, channel: int) -> ForwardModel:
        space = self._space(stack)
        axes = "C" * self._coils(stack) + space
        shape = tuple(stack.sizes[axis] for axis in axes)
        fourier, centred = self.transform == "fourier", self.origin == "centre"
        if not fourier:
            Noiselet(shape)  # Checks the size.
            if stack.is_complex:
                raise InputError(
                    f"{stack.name} is complex, so it is k-space. Use --transform fourier."
                )
        elif not stack.is_complex:
            warn(
                f"{stack.name} is real, and k-space is complex.",
                "If it is an image, undersample it with 'invprob simulate --job compressive' or the"
                " Simulate panel.",
                code="real-kspace",
                settings=("job",),
            )
        mask = self.mask.pattern(shape[-2:], centred or not fourier)
        if mask is None and (own := stack.companion("mask")) is not None:
            mask = own_mask(np.nan_to_num(own) != 0, stack, axes)
        maps = array_of(self.maps, "maps") if self.maps else stack.companion("maps")
        scan, noise = stack.companion("calibration"), stack.companion("noise")
        sizes = stack.pixel_size_um if len(space) == 3 else {}
        return Sensing(
            shape,
            fourier,
            centred,
            None if mask is None else checked_mask(mask, stack, axes),
            None if maps is None else checked_maps(maps, stack, axes),
            axes,
            tuple(sizes.get(a, 0) / sizes.get("X", np.inf) or 1.0 for a in space),
            self.map_sets,
            None if scan is None else per_image(scan, stack, axes),
            whitener(noise, shape[0]) if noise is not None and "C" in axes else None,
            rolled=bool(self.half_shift),
        ).at(stack.images(axes)[0])

    def learn(self, sampler: Sampler) -> Steps[Self]:
        """The image's origin is found, and k-space that the settings do not fit is told of."""
        stack, axes = sampler.stack, "C" * self._coils(sampler.stack) + "YX"
        if self.transform == "fourier":
            if "trajectory" in stack.companions:
                raise not_cartesian(stack.name, "non-Cartesian")
            middle = {axis: n // 2 for axis, n in stack.sizes.items() if axis not in axes}
            require_cartesian(kspace := stack.load(middle, axes), stack.name)
            self._refuse_images(kspace, stack)
            planes = "Z" in stack.axes and self._space(stack) == "YX"
            if planes and is_frequency(stack.data, stack.axes.index("Z"), self.origin == "centre"):
                warn(
                    f"The Z axis of {stack.name} looks like a direction of k-space, but each plane"
                    " is reconstructed alone.",
                    "Give --volume.",
                    code="kspace-volume",
                    settings=("job.volume",),
                )
            if self.half_shift is None and lies_in_corners(kspace, self.origin == "centre"):
                note(
                    "The object lies in the four corners, as when k-space is made without shifting"
                    " the image first, so it is moved to the middle.",
                    "--no-half-shift leaves it.",
                    code="kspace-shifted",
                    settings=("job.half_shift",),
                )
                return self.replace(half_shift=True)
        yield
        return self

    def _refuse_images(self, kspace: np.ndarray, stack: Stack) -> None:
        """The k-space of a tiny object looks alike, so given maps or a mask let it pass."""
        if not is_image(kspace):
            return
        cause = f"{stack.name} seems to hold images, and not k-space: it has no peak at its origin."
        remedy = "Give the Fourier transform, fftshift(fft2(ifftshift(image)))."
        given = self.maps or "maps" in stack.companions or not isinstance(self.mask, Zeros)
        if self._coils(stack) and not given:
            raise InputError(f"{cause} {remedy} If it is k-space, give --maps or --mask.")
        if stack.is_complex:
            warn(cause, remedy, code="image-as-kspace")

    def toy_model(self) -> ForwardModel:
        return Sensing((4, 4), self.transform == "fourier", mask=lambda _: np.eye(4, dtype=bool))

    def recording(self, image: Stack) -> tuple[ImageJob, Stack]:
        fourier, sizes, job = self.transform == "fourier", image.sizes, self
        if isinstance(self.mask, Zeros):
            job = self.replace(mask=Radial() if fourier else Uniform())
        if fourier and image.channel_axis:
            raise InputError(
                f"In k-space, channels are coils. Simulate one channel of {image.name}."
            )
        if self.maps:
            *others, rows, columns = sizes.items()
            sizes = dict([*others, ("C", len(array_of(self.maps, "maps"))), rows, columns])
        return job, image.shaped(sizes, np.complex64 if fourier else np.float32)
