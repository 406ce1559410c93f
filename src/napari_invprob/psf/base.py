"""What every PSF offers, and the grid on which it is sampled."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.settings import Choice
from napari_invprob.stack import Stack

_STATED = {
    "na": "na",
    "wavelength": "wavelength_nm",
    "immersion_index": "refractive_index",
    "excitation": "laser_nm",
    "pinhole": "pinhole_au",
}


@dataclass(frozen=True)
class Sampling:
    """The image that a PSF is for: its size and known pixel sizes along Z, Y and X, or Y and X."""

    sizes: Mapping[str, int]
    pixel_size_um: Mapping[str, float]
    channel: int = 0
    channels: int = 1
    zoom: int = 1
    """How many of these pixels span one of the camera's."""
    fluorescent: tuple[int, ...] = ()
    """The channels that are not transmitted light, if the file tells."""

    @classmethod
    def of(cls, stack: Stack, channel: int) -> Sampling:
        """The sampling of a stack's volumes, or of its planes if it has no depth."""
        sizes = {axis: stack.sizes[axis] for axis in "ZYX" if axis in stack.axes}
        if sizes.get("Z") == 1:
            del sizes["Z"]
        return cls(
            sizes, stack.pixel_size_um, channel, stack.channels, fluorescent=stack.fluorescent
        )

    def step(self, axis: str) -> float:
        """The pixel size in nanometres."""
        if axis not in self.pixel_size_um:
            what, flag = ("Z step", "--z-step") if axis == "Z" else ("pixel size", "--pixel-size")
            raise InputError(
                f"This PSF needs the {what}, which the image lacks. Give it in nm ({flag})."
            )
        return 1000 * self.pixel_size_um[axis]

    def radius(self, axis: str, extent: float) -> int:
        """Pixels to cover `extent` nm from the centre, but no more than the image can show."""
        return max(1, min(math.ceil(extent / self.step(axis)), self.sizes[axis]))

    def positions(self, axis: str, extent: float, finest: float) -> np.ndarray:
        """For each pixel, in a row, the places in nm at which to evaluate the PSF.

        That is the pixel's centre if pixels are no larger than `finest`, and else enough places
        to average over it: an undersampled PSF, taken at the centres alone, would alias.
        """
        step, radius = self.step(axis), self.radius(axis, extent)
        parts = min(math.ceil(step / finest), 16)
        within = (np.arange(parts) + 0.5) / parts - 0.5
        return step * (np.arange(-radius, radius + 1)[:, None] + within)

    def for_channel[T](self, values: Sequence[T], what: str, flag: str) -> T:
        """This channel's value, from one for all, one for each, or one for each fluorescent one."""
        if not values:
            raise InputError(f"The PSF needs the {what} ({flag}).")
        if self.channel in self.fluorescent and len(values) == len(self.fluorescent):
            return values[self.fluorescent.index(self.channel)]
        if len(values) not in (1, self.channels):
            raise InputError(
                f"The {what} has {len(values)} values, but the image has {self.channels}"
                f" channel(s). Give one value, or one for each channel ({flag})."
            )
        return values[self.channel % len(values)]


class PSF(Choice):
    """A way to get the blur kernel of an image."""

    noun = "PSF"
    options: ClassVar[dict[str, type[PSF]]] = {}

    @classmethod
    def spelled(cls, value: Any) -> dict[str, Any]:
        """Anything but the name of a model is the source of a measured PSF."""
        if isinstance(value, str) and value in cls.options:
            return {"name": value}
        return {"name": "measured", "source": value}

    @classmethod
    def unnamed(
        cls, default: str, given: Collection[str], data: Callable[[], Stack | None] = lambda: None
    ) -> str:
        """An NA and a wavelength mean wide-field, unless the file names another microscope."""
        if default != "widefield":
            return default
        if not {"na", "wavelength"} <= {*given}:
            return "auto"
        return "auto" if (stack := data()) and any(o.scans for o in stack.optics) else default

    @classmethod
    def stated(cls, stack: Stack) -> dict[str, Any]:
        """Wavelengths come as one for each fluorescent channel, if the file has them all."""
        dyed, found = [stack.optics[k] for k in stack.fluorescent], {}
        for field in cls.describe():
            if field.name in _STATED and field.default in (None, ()):
                values = tuple(getattr(own, _STATED[field.name]) for own in dyed)
                if values and all(values):
                    found[field.name] = values if field.default == () else values[0]
        return found

    @classmethod
    def spellings(cls) -> str:
        return f"{super().spellings()} Or the file of a bead's image, repeated for each channel."

    def kernel(self, sampling: Sampling) -> np.ndarray:
        """A ZYX or YX kernel. A 2-D one blurs each plane of a volume on its own."""
        kernel = self._sample(sampling)
        return (kernel / kernel.sum()).astype(np.float32)

    def along_z(self, sampling: Sampling) -> Sequence[PSF]:
        """The PSFs at evenly spaced depths from the first plane to the last, or one for all."""
        return [self]

    def nyquist(self, sampling: Sampling) -> dict[str, float]:
        """The largest step in nm that loses no detail, along the axes for which that is known."""
        return {}

    @abstractmethod
    def _sample(self, sampling: Sampling) -> np.ndarray: ...
