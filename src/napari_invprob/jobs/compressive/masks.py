"""Which coefficients are measured, for one image or for each."""

from abc import abstractmethod
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError, warn
from napari_invprob.inputs.images import Images, stack_from
from napari_invprob.jobs.imaging.models import PerImage
from napari_invprob.settings import Choice, setting
from napari_invprob.stack import Stack


class Mask(Choice):
    noun = "mask"
    options: ClassVar[dict[str, type[Mask]]] = {}

    @classmethod
    def spelled(cls, value: Any) -> dict[str, Any]:
        """Anything but the name of a pattern is the source of a mask."""
        if isinstance(value, str) and value in cls.options:
            return {"name": value}
        return {"name": "image", "source": value}

    @classmethod
    def spellings(cls) -> str:
        return f"{super().spellings()} Or a file, which is not zero where there is a measurement."

    @abstractmethod
    def pattern(self, shape: Shape, centred: bool) -> np.ndarray | None:
        """The mask of a plane of `shape`, or `None` if the data's zeros tell."""


class Zeros(Mask):
    """Zeros in the data are unmeasured, unless its file holds an array named 'mask'."""

    name = "auto"
    label = "From the data"

    def pattern(self, shape: Shape, centred: bool) -> None:
        return None


class ImageMask(Mask):
    """An image in the layout of the data, which is not zero where there is a measurement."""

    name = "image"
    label = "Layer or file"
    in_short_form = ("source",)

    source: Images = setting((), "Mask image", "Not zero where there is a measurement.")

    def pattern(self, shape: Shape, centred: bool) -> np.ndarray:
        if len(self.source) != 1:
            raise InputError("Give one image as the mask (--mask FILE).")
        (source,) = self.source
        if isinstance(source, Path) and not source.suffix and not source.exists():
            raise InputError(
                f"The mask {source} is neither a file nor a pattern. {Mask.spellings()}"
            )
        return np.nan_to_num(np.asarray(stack_from(source, "mask").data)) != 0


class Drawn(Mask):
    """A pattern around the centre of k-space."""

    def pattern(self, shape: Shape, centred: bool) -> np.ndarray:
        y, x = np.meshgrid(*(np.arange(n) - n // 2 for n in shape), indexing="ij")
        mask = self._drawn(y, x)
        return mask if centred else np.fft.ifftshift(mask)

    @abstractmethod
    def _drawn(self, y: np.ndarray, x: np.ndarray) -> np.ndarray: ...


class Radial(Drawn):
    """Lines through the centre, at equal angles."""

    name = "radial"
    label = "Radial lines"

    lines: int = setting(22, "Lines", "How many radial lines.", ge=1, le=100_000)
    rotation: float = setting(
        0.0, "Rotation", "The angle of the first radial line.", unit="degrees"
    )

    def _drawn(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        mask, reach = np.zeros(y.shape, bool), (np.array(y.shape) - 1) // 2
        for angle in np.deg2rad(self.rotation + np.arange(self.lines) * 180 / self.lines):
            heading = np.array([-np.sin(angle), np.cos(angle)])
            heading /= abs(heading).max()
            points = np.round(np.outer(np.arange(-reach.max(), reach.max() + 1), heading))
            points = points[(abs(points) <= reach).all(axis=1)].astype(int)
            mask[*(points + np.array(y.shape) // 2).T] = True
        return mask


class Uniform(Drawn):
    """Any coefficient is as likely as another. This suits noiselets."""

    name = "random"
    label = "Random"

    fraction: float = setting(0.25, "Fraction", "The share that is measured, m/n.", gt=0, le=1)
    mask_seed: int = setting(
        0, "Mask seed", "The same seed gives the same mask.", advanced=True, ge=0
    )

    def _lots(self, shape: Shape) -> np.ndarray:
        return np.random.default_rng(self.mask_seed).random(shape)

    def _lowest(self, lots: np.ndarray) -> np.ndarray:
        """No more than the fraction, also where lots are equal."""
        count = max(int(self.fraction * lots.size), 1)
        return lots < np.append(np.sort(lots, axis=None), np.inf)[count]

    def _drawn(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._lowest(self._lots(y.shape))


class VariableDensity(Uniform):
    """Random points, fewer further out. Each comes with its opposite, as on a radial line."""

    name = "variable-density"
    label = "Variable density"

    def _drawn(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        (rows, columns), lots = y.shape, self._lots(y.shape)
        lots = np.minimum(lots, lots[(rows // 2 - y) % rows, (columns // 2 - x) % columns])
        return self._lowest(lots * np.hypot(y / rows, x / columns) ** 1.25)


class CartesianLines(Uniform):
    """Whole rows: a third of them in the centre, and the others at random, fewer further out."""

    name = "cartesian"
    label = "Cartesian lines"

    def _drawn(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        distance = abs(y[:, :1] + 0.25)
        lots = np.where(
            distance < self.fraction * len(y) / 6, -1 / distance, self._lots((len(y), 1)) * distance
        )
        return np.broadcast_to(self._lowest(lots), y.shape)


Mask.register(Zeros, Radial, VariableDensity, CartesianLines, Uniform, ImageMask)


def per_image(values: np.ndarray, stack: Stack, axes: str) -> PerImage | None:
    """Each image's share of values along the stack's axes, any of which may have length one."""
    if values.ndim != len(stack.shape) or any(
        n not in (1, m) for n, m in zip(values.shape, stack.shape, strict=True)
    ):
        return None
    own = Stack(values, stack.axes)
    return lambda where: own.load({a: i % own.sizes[a] for a, i in where.items()}, axes)


def checked_mask(mask: np.ndarray, stack: Stack, axes: str) -> PerImage:
    """A mask of lines, of a plane, of one image's data, or of all the data."""
    if not mask.any():
        raise InputError("The mask is empty. It must be non-zero where there is a measurement.")
    plane, line = (stack.sizes["Y"], stack.sizes["X"]), mask.size == max(mask.shape)
    if line and mask.shape[-2:] not in ((1, plane[1]), (plane[0], 1)) and mask.size in plane:
        mask = mask.reshape((1, -1) if mask.size == plane[1] else (-1, 1))
    for own in ("YX", axes, axes.removeprefix("C")):
        shape = tuple(stack.sizes[axis] for axis in own)
        if mask.shape in (shape, (1, *shape)) or (line and mask.size in plane):
            values = mask.reshape(mask.shape[-len(own) :])
            return lambda where: values
    if each := per_image(mask, stack, axes):
        return lambda where: each({a: 0 for a in stack.axes if a not in axes} | {**where}) != 0
    raise InputError(
        f"The mask has shape {mask.shape}, but each plane of the data has {plane}. Give a mask of"
        " that shape."
    )


def own_mask(mask: np.ndarray, stack: Stack, axes: str) -> np.ndarray | None:
    """The mask that came with the data, unless they were plainly sampled in another way."""
    where = stack.images(axes)[0]
    recorded = np.nan_to_num(stack.load(where, axes)) != 0
    stated = np.broadcast_to(checked_mask(mask, stack, axes)(where), recorded.shape)
    if min(np.mean(recorded & ~stated), np.mean(stated & ~recorded)) <= 0.05 * np.mean(recorded):
        return mask
    warn(
        f"The mask in {stack.name} is not that of its k-space, which has values outside it and"
        " zeros within. Zeros are taken as unmeasured instead.",
        "To use a mask all the same, give it as --mask.",
        code="mask-disagrees",
        settings=("job.mask",),
    )
    return None
