"""Which coefficients are measured."""

from abc import abstractmethod
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError
from napari_invprob.inputs.images import Images, stack_from
from napari_invprob.settings import Choice, setting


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
        """For a plane of `shape`. It is `None` if the data's zeros tell."""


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
