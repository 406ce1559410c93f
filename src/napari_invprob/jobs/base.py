"""What a modality tells the engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.operators import Identity, Operator
from napari_invprob.settings import Choice
from napari_invprob.stack import Stack


class ForwardModel(ABC):
    """The instrument, for one image of one channel."""

    axes: str
    """The axes of one image, in the order that the operator takes them. Others are looped over."""
    operator: Operator
    """From the unknown to the data."""
    unknown_shape: Shape
    """The operator's `in_shape`, known without building the operator."""
    spacing: tuple[float, ...]
    """The unknown's voxel size along each axis, in units of the size along X."""
    noise_gain: float
    """The root mean square of the adjoint applied to white noise of variance one."""
    halo: Shape
    """How many pixels around a region carry information about it."""

    @abstractmethod
    def for_region(self, shape: Shape) -> ForwardModel:
        """The model of a part of the image."""

    @abstractmethod
    def start(self, data: np.ndarray) -> np.ndarray:
        """A first estimate of the unknown, from the data or from an earlier `image`."""

    @abstractmethod
    def image(self, x: np.ndarray) -> np.ndarray:
        """The part of the unknown that users get."""

    def error_filter(self) -> Operator:
        """W, such that ‖W(H x̂ − H x)‖ follows the error of the image, as far as data can."""
        return Identity(self.operator.out_shape)

    def noise_excess(self, images: Sequence[np.ndarray]) -> float:
        """How many times more variance there is beyond the instrument's reach than white noise
        explains. The excess cannot be fitted, so it has to count as noise."""
        return 1.0


class Job(Choice):
    """The settings of a modality."""

    noun = "job"
    options: ClassVar[dict[str, type[Job]]] = {}
    suffix: ClassVar[str]
    """What the name of a result ends in."""

    @abstractmethod
    def model(self, stack: Stack, channel: int) -> ForwardModel: ...

    @abstractmethod
    def toy_model(self) -> ForwardModel:
        """A tiny model of the same structure, on which solvers can be asked whether they fit."""
