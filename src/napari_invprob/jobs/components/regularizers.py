"""The regularizers that a recipe can name."""

import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from napari_invprob import costs
from napari_invprob.arrays import Shape
from napari_invprob.costs.base import Objective
from napari_invprob.errors import InputError
from napari_invprob.operators import Diagonal, Gradient, Hessian, Operator, WaveletDetails
from napari_invprob.settings import Choice, setting


@dataclass(frozen=True)
class Scales:
    """Typical magnitudes of an image, in its own units. All are positive."""

    noise: float
    contrast: float
    brightness: float
    """The mean level above the camera's offset."""
    mixing: np.ndarray | None = None
    """The matrix from the frames of a series to time courses that are about equally plausible."""
    pilot: np.ndarray | None = None
    """A first reconstruction, for a regularizer that asks for one."""

    @property
    def detail(self) -> float:
        """The size of a step between pixels that is worth keeping."""
        return (self.noise * self.contrast) ** 0.5 / 4


Spacing = tuple[float, ...]
"""Along the last axes. Any before them are frames."""


def _axes(spacing: Spacing) -> range:
    return range(-len(spacing), 0)


class Regularizer(Choice):
    """What a plausible image is like. A subclass sets `name`, and gives `cost`.

    >>> @invprob.register
    ... class Stripes(invprob.Regularizer):
    ...     name = "stripes"
    ...     def cost(self, shape, spacing, scales):
    ...         return L1() @ Gradient(shape, axes=[-1])
    >>> print(invprob.Recipe(regularizer="stripes").regularizer)
    stripes
    """

    noun = "regularizer"
    options: ClassVar[dict[str, type[Regularizer]]] = {}
    joins_frames: ClassVar[bool] = False
    trained: ClassVar[bool] = False
    """Whether it is a network that deconvolves. Its λ is a factor on the noise's variance."""

    @classmethod
    def spelled(cls, value: Any) -> dict[str, Any]:
        """A sum is written as in "tv+l1" or "tv+0.5*l1", and TVp with its p as in "tvp0.7"."""
        if power := re.fullmatch(r"tvp([\d.]+)", str(value)):
            return {"name": "tvp", "p": power[1]}
        match = re.fullmatch(r"([^+]+)\+(?:(.+)\*)?([^+*]+)", str(value).replace(" ", ""))
        if not match:
            return {"name": value}
        return {"name": "sum", "first": match[1], "second": match[3], "weight": match[2] or 1}

    @classmethod
    def spellings(cls) -> str:
        return f"{super().spellings()} Or a sum, as in hessian+0.5*l1."

    @abstractmethod
    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        """The penalty on images of this shape. `spacing` has the voxel's sides relative to its
        width, and `scales` has the image's `noise`, `contrast` and `brightness`."""

    def unit(self, scales: Scales) -> float:
        """The λ at which it pulls on a typical pixel about as hard as total variation at λ = 1."""
        return 1.0

    def guide(self) -> Regularizer | None:
        """The one that makes the `pilot` to which this one adapts."""
        return None

    def proxy(self) -> Regularizer:
        """The one on which λ is searched for. It then carries over by `unit`."""
        return self

    def __str__(self) -> str:
        return self.name


class HessianSchatten(Regularizer):
    """Penalises curvature, so ramps stay ramps. The best all-rounder on fluorescence images."""

    name = "hessian"
    label = "Hessian"

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        return costs.SchattenNorm() @ Hessian(shape, _axes(spacing), spacing)

    def unit(self, scales: Scales) -> float:
        return 0.6


class AutoRegularizer(HessianSchatten):
    """What suits the job and the solver. For deconvolution, that is Hessian."""

    name = "auto"
    label = "Automatic"


class TotalVariation(Regularizer):
    """Keeps edges sharp and makes regions flat. Smooth ramps become steps."""

    name = "tv"
    label = "Total variation"

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        return costs.MixedNorm21() @ Gradient(shape, _axes(spacing), spacing)


def _epsilon() -> Any:
    help = "Values below this count as small: the penalty is rounded off there."
    return setting(None, "ε", help, unit="ADU", blank="from the data", advanced=True, gt=0)


class SmoothTotalVariation(Regularizer):
    """Total variation that treats small steps gently, and so makes fewer terraces."""

    name = "smooth-tv"
    label = "Smoothed TV"

    epsilon: float | None = _epsilon()

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        norm = costs.SmoothNorm21(self.epsilon or scales.detail / 4)
        return norm @ Gradient(shape, _axes(spacing), spacing)


class PowerTotalVariation(Regularizer):
    """Total variation that, with p below 1, spares high steps. Cartoons then need far fewer
    measurements."""

    name = "tvp"
    label = "ℓp total variation"

    p: float = setting(0.7, "p", "1 is convex; less favours few, high edges.", live=(0.05, 1.0))
    mu: float | None = setting(
        None,
        "μ",
        "Gradients below this are penalised by their square.",
        unit="ADU",
        blank="from the data",
        advanced=True,
        gt=0,
    )
    gradient: Literal["isotropic", "anisotropic"] = setting(
        "isotropic", "Gradient", "Penalise its length, or each component.", advanced=True
    )
    edges: Literal["periodic", "open"] = setting(
        "periodic",
        "Edges",
        "'open' takes no difference across the image's edge, as in the paper. It slows ADMM.",
        advanced=True,
    )

    def model_post_init(self, context: Any) -> None:
        costs.PHuber(self.p, 1.0)  # Checks p.

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        # The differences of Hawe et al., equation 4, are over √2.
        slopes: Operator = Gradient(shape, _axes(spacing), [2**0.5 * h for h in spacing])
        if self.edges == "open":
            inside = np.ones(slopes.out_shape, np.float32)
            for component, axis in enumerate(_axes(spacing)):
                np.moveaxis(inside[component], axis, 0)[-1] = 0
            slopes = Diagonal(inside) @ slopes
        mu = self.mu or scales.detail / 8
        return costs.PHuber(self.p, mu, axes=int(self.gradient == "isotropic")) @ slopes

    def unit(self, scales: Scales) -> float:
        return 2**0.5 * (2 * scales.detail) ** (1 - self.p) / self.p

    def proxy(self) -> Regularizer:
        return TotalVariation()

    def __str__(self) -> str:
        return f"tvp{self.p:g}"


class Goods(Regularizer):
    """Smooths dim regions more than bright ones. Suits bright detail on a dark background."""

    name = "goods"
    label = "Good's roughness"

    epsilon: float | None = _epsilon()

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        epsilon = self.epsilon or max(scales.detail, scales.brightness / 10)
        return costs.GoodsRoughness(Gradient(shape, _axes(spacing), spacing), epsilon)

    def unit(self, scales: Scales) -> float:
        return 2.4 * scales.brightness / scales.contrast


class Tikhonov(Regularizer):
    """Penalises the squared gradient. Linear and fast; it softens edges and may ring."""

    name = "tikhonov"
    label = "Tikhonov"

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        return costs.SquaredNorm() @ Gradient(shape, _axes(spacing), spacing)

    def unit(self, scales: Scales) -> float:
        return 3 / scales.contrast


class Sparse(Regularizer):
    """Favours few bright pixels. For points on a dark background only."""

    name = "l1"
    label = "ℓ1"

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        return costs.L1()


class WaveletSparse(Regularizer):
    """ℓ1 on the details of a shift-invariant wavelet. Suits texture; slower than the others."""

    name = "wavelet"
    label = "Wavelet ℓ1"

    wavelet: str = setting("db2", "Wavelet", "An orthogonal one of PyWavelets.", advanced=True)
    levels: int = setting(2, "Levels", "How many scales are penalised.", advanced=True, ge=1, le=8)

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        return costs.L1() @ WaveletDetails(shape, self.wavelet, self.levels, spacing, decay=0.25)

    def unit(self, scales: Scales) -> float:
        return 1.1


class WeightedSum(Regularizer):
    """Two regularizers at once. At weight 1 they pull about equally."""

    name = "sum"
    label = "Sum of two"
    in_short_form = ("first", "second", "weight")

    first: Regularizer = setting("hessian", "First", "The regularizer that λ weighs.")
    second: Regularizer = setting("l1", "Second", "The regularizer that is added.")
    weight: float = setting(1.0, "Weight", "The weight of the second over the first.", gt=0)

    def model_post_init(self, context: Any) -> None:
        if {self.first.name, self.second.name} & {self.name, Unregularized.name}:
            raise InputError("A sum takes two single regularizers, as in hessian+0.5*l1.")
        if self.first.joins_frames or self.second.joins_frames:
            raise InputError("A regularizer that joins frames cannot be part of a sum.")
        if self.first.trained or self.second.trained:
            raise InputError("The regularizer 'learned' cannot be part of a sum. Use it alone.")

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        first, second = (part.cost(shape, spacing, scales) for part in (self.first, self.second))
        return first + self.weight * self.second.unit(scales) / self.first.unit(scales) * second

    def unit(self, scales: Scales) -> float:
        return self.first.unit(scales) / (1 + self.weight)

    def __str__(self) -> str:
        return f"{self.first}+{self.weight:g}*{self.second}"


class Unregularized(Regularizer):
    """No regularizer: only stopping early keeps the noise down."""

    name = "none"
    label = "None"

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        return Objective(())

    def unit(self, scales: Scales) -> float:
        return 0.0


Regularizer.register(
    AutoRegularizer,
    HessianSchatten,
    TotalVariation,
    SmoothTotalVariation,
    PowerTotalVariation,
    Goods,
    Tikhonov,
    Sparse,
    WaveletSparse,
    WeightedSum,
    Unregularized,
)
