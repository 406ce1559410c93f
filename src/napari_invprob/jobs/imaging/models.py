"""The instrument of an image job."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.costs import Cost
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.base import Job, apart
from napari_invprob.jobs.components.noise_models import NoiseModel
from napari_invprob.jobs.components.regularizers import Scales
from napari_invprob.jobs.sampler import Sampler, kept
from napari_invprob.operators import Identity, Operator
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps

type PerImage = Callable[[Mapping[str, int]], np.ndarray]
"""It gives the values, such as a mask or a flat, for the image at a place in the stack."""
type Reader = Callable[[tuple[slice, ...]], tuple[np.ndarray, np.ndarray]]
"""It gives a window of the data, less their offset, and where that is measured."""


class ForwardModel(ABC):
    """The instrument, for one image of one channel.

    Three things about it are independent: whether it is `aligned`, its `overlap`, and how λ is
    chosen, which is as a `SureModel` or as a `HeldOutModel`.
    """

    axes: str
    """The axes of one image's data, in the operator's order. Others are looped over."""
    image_axes: str
    operator: Any
    """A `Map` from the unknown to the data."""
    unknown_shape: Shape
    """The operator's `in_shape`, known without building the operator."""
    spacing: tuple[float, ...]
    """The unknown's voxel size along its last, spatial axes, in units of the size along X."""
    background: np.ndarray | float = 0.0
    """What the data hold besides the image's share."""
    takes_complex = False
    """Whether the unknown is complex, unless a constraint bounds it."""
    proves = False
    """Whether it knows an `exact` method."""
    aligned = False
    """Whether the data are an image on the result's own grid."""
    overlap: Mapping[str, int] = {}
    """The pixels by which a tile must reach into the next, for each axis that may be cut."""

    @property
    def spot_width(self) -> float | None:
        """The σ, in pixels, of a point's image in the data; 0 if they are an image without blur,
        and `None` if they are no image."""
        return None

    @property
    def gives_complex(self) -> bool:
        return self.takes_complex

    def for_region(self, shape: Shape, corner: Sequence[int] | None = None) -> Self:
        """The model of a tile of the data, which begins at `corner` if that is known."""
        return self

    def check(self, data: np.ndarray, noise: NoiseLevel) -> None:
        """Raise if the data cannot have this noise."""
        return

    def for_noise(self, noise: NoiseLevel) -> Self:
        """The model with which data of this noise are solved."""
        return self

    def for_signal(self, signal: np.ndarray, measured: np.ndarray) -> Steps[Self]:
        """A model that suits only these data, less their offset, and is more exact or quicker."""
        yield from ()
        return self

    def solved_shape(self) -> Shape:
        """The `unknown_shape` that it will have `for_signal`."""
        return self.unknown_shape

    def rim(self, regularized: bool) -> Mapping[str, int]:
        """The `overlap` that is enough for tiles which are blended, or none if they cannot be."""
        return {}

    def survey(self, read: Reader, memory: float = math.inf) -> Steps[Any] | None:
        """The work that finds what the tiles of these data share, within so many bytes, if any."""
        return None

    def surveyed(self, survey: Any, corner: Shape) -> Self:
        """`for_signal`, for the tile that begins at `corner` in the data of a `survey`."""
        return self

    def judge(self, data: np.ndarray, prediction: np.ndarray, noise: NoiseLevel) -> None:
        """Report it if a result with an automatic λ is far from explaining the data."""
        return

    def for_data(self, data: np.ndarray, where: Mapping[str, int]) -> tuple[Self, np.ndarray]:
        """The model of what was loaded at `where`, and that as the operator would give it, with NaN
        for what is unmeasured."""
        return self, data

    @abstractmethod
    def start(self, data: np.ndarray) -> np.ndarray:
        """A first estimate of the unknown."""

    def unknown(self, image: np.ndarray) -> np.ndarray:
        """An unknown that gives this `image`."""
        return image

    def image(self, x: np.ndarray) -> np.ndarray:
        """The part of the unknown that users get."""
        return x

    def recorded(self, image: np.ndarray) -> np.ndarray:
        """The data that an image gives without noise, for a simulation."""
        return self.operator(self.unknown(image)) + self.background

    def sampled(self) -> np.ndarray | bool:
        """Which of the operator's results a simulation records."""
        return True

    def views(self, data: np.ndarray) -> dict[str, np.ndarray]:
        """Images to show beside the result, by the names of their outputs."""
        return {}

    def exact(
        self, data: np.ndarray, fit: Cost, constraint: Cost
    ) -> Generator[np.ndarray, None, np.ndarray | None]:
        """Attempts at an unknown that the data prove to be right, and that one if it is found."""
        yield from ()
        return None


class SureModel(ForwardModel):
    """Its data are an image, on crops of which the noise is measured and SURE chooses λ."""

    aligned = True
    kernel: np.ndarray
    """The image of a point."""
    noise_gain: float
    """The root mean square of the adjoint applied to white noise of variance one."""

    def unknown(self, image: np.ndarray) -> np.ndarray:
        return self.start(image)

    def error_filter(self) -> Operator:
        """W, such that ‖W(H x̂ − H x)‖ follows the error of the image, as far as data can."""
        return Identity(self.operator.out_shape)

    def proxy(self, data: np.ndarray) -> tuple[Self, np.ndarray]:
        """A model and a part of these data that are quicker to solve, and ask for the same λ."""
        return self, data

    def least_strength(self, images: Sequence[np.ndarray]) -> float:
        """The factor on the first guess below which λ would follow an error of the model."""
        return 0.0

    @abstractmethod
    def filtered(self, kernel: np.ndarray) -> Operator:
        """The operator, followed by a small convolution of each plane."""


class Reading(NamedTuple):
    """What one image's data tell before any solve."""

    noise: NoiseLevel
    scales: Scales
    lam: float
    """A first guess at λ, for total variation."""


@dataclass(frozen=True)
class Validation:
    """Data that were parted in two: one part to reconstruct from, and one to judge by."""

    model: ForwardModel
    data: np.ndarray
    share: float
    """The share of the measurements that is in `data`."""
    error: Callable[[np.ndarray], float]
    """The error of an unknown, as the other part judges it."""
    tol_factor: float = 1.0
    """The factor on the solver's tolerance. Where nothing is missing, the error settles early."""


class HeldOutModel(ForwardModel):
    """Its λ is found by holding some of the measurements out."""

    @abstractmethod
    def read(self, data: np.ndarray, noise: NoiseModel) -> Reading: ...

    @abstractmethod
    def validation(self, data: np.ndarray, noise: NoiseLevel) -> Validation | None:
        """`None` if there are too few measurements to part."""

    @abstractmethod
    def candidates(self, noise: NoiseLevel) -> tuple[str, ...]:
        """The regularizers among which the held-out data choose, for `auto`."""


class ModelledJob(Job):
    """A job that has a forward model."""

    @property
    def is_suspect(self) -> bool:
        """Whether these are the `safer` settings of a model that drew an artefact."""
        return False

    @property
    def borrows_light(self) -> bool:
        """Whether each frame is merged with its neighbours in time. Its model is a `SureModel`."""
        return False

    @abstractmethod
    def model(self, stack: Stack, channel: int) -> ForwardModel:
        """The instrument. Before `learn` it may be a nominal one, of the right axes and sizes."""

    def differences(self, locked: Self, sampler: Sampler) -> list[str]:
        """In what these settings, learnt from the sampler's channel, are far from `locked` ones."""
        own, other = (job.model_for(sampler).spot_width for job in (self, locked))
        return apart("the width of the PSF", own, other, 1.25)

    @kept
    def model_for(self, sampler: Sampler) -> ForwardModel:
        """The `model` of the sampler's channel, which is built once."""
        return self.model(sampler.stack, sampler.channel)
