"""The job that needs no more than an operator."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError
from napari_invprob.jobs.assembled.model import Assembly
from napari_invprob.jobs.imaging.job import PHASE, ImageJob
from napari_invprob.jobs.imaging.models import ForwardModel
from napari_invprob.jobs.outputs import DEFECTS, ImageOutput
from napari_invprob.operators import Diagonal, Map, RealValued
from napari_invprob.stack import Stack


class AssembledJob(ImageJob):
    """A modality, given by `operator`, and by `image_shape` and `data_shape` if they differ.

    The last `dimensions` axes of a stack are the data of one image, and any others are looped over.

    >>> @invprob.register
    ... class Streak(invprob.AssembledJob):
    ...     name, tile_overlap = "streak", 16
    ...     def operator(self, shape, pixel_nm):
    ...         return Convolution(np.full((1, 5), 0.2), shape)
    >>> invprob.run(invprob.Recipe(job="streak"), np.ones((16, 16))).shape
    (16, 16)
    """

    suffix = "reconstructed"
    ignores = ("z_step",)
    takes_complex = True
    regularizers = ("tv", "smooth-tv", "tikhonov", "none")
    dimensions: ClassVar[int] = 2
    zoom: ClassVar[float] = 1
    """How many of the image's pixels span one of the data's."""
    tile_overlap: ClassVar[int | None] = None
    """How far, in the data's pixels along Y and X, a measurement bears on the image. State it if
    the operator is the same everywhere and can be built for any size. Large images are then tiled
    and previewed."""
    outputs = (
        *ImageJob.outputs,
        PHASE,
        ImageOutput("back-projection", "the data, sent back through the operator"),
        DEFECTS,
    )

    @abstractmethod
    def operator(self, shape: Shape, pixel_nm: float | None) -> Map:
        """The forward model for an image of this shape and pixel size."""

    def image_shape(self, data: Shape) -> Shape:
        """The shape of the image that gives data of this shape."""
        return data

    def complex_unknown(self) -> bool:
        return False

    def fitted_to(self, image: Stack) -> tuple[AssembledJob, Shape]:
        """These settings as they suit a simulation of `image`, and the shape of one image."""
        return self, image.shape[-self.dimensions :]

    def _shapes(self, stack: Stack) -> tuple[Shape, Shape]:
        """The shapes of the data of one image, and of that image."""
        if len(stack.shape) < self.dimensions:
            raise InputError(
                f"{self.label} takes {self.dimensions} axes, but {stack.name} has shape"
                f" {stack.shape}."
            )
        data = stack.shape[-self.dimensions :]
        return data, self.image_shape(data)

    def image_shape_for(self, stack: Stack) -> Shape:
        return self._shapes(stack)[1]

    def result_for(self, stack: Stack) -> Stack:
        data, image = self._shapes(stack)
        sizes = _joined(dict(list(stack.sizes.items())[: -len(data)]), image)
        pixel = stack.pixel_size_um.get("X", 0) / self.zoom
        return stack.shaped(sizes).replace(
            pixel_size_um={**stack.pixel_size_um, "Y": pixel, "X": pixel} | self._depth(pixel)
        )

    def _depth(self, pixel_um: float) -> dict[str, float]:
        """The size along Z, if the operator sets it."""
        return {}

    def _built(self, shape: Shape, pixel_um: float | None) -> Map:
        operator = self.operator(shape, pixel_um and 1000 * pixel_um)
        probe = operator.jacobian_t(np.ones(shape, "f4"), np.ones(operator.out_shape, "f4"))
        real = np.iscomplexobj(probe) and not self.complex_unknown()
        return operator @ RealValued(shape) if real else operator

    def model(self, stack: Stack, channel: int) -> ForwardModel:
        (data, image), result = self._shapes(stack), self.result_for(stack)
        axes = stack.axes[-len(data) :], result.axes[-len(image) :]

        def assembled(data: Shape, image: Shape | None = None) -> Assembly:
            operator = self._built(image or self.image_shape(data), result.pixel_size_um.get("X"))
            if operator.out_shape != data:
                raise InputError(
                    f"{self.label} gives data of shape {operator.out_shape}, but those of"
                    f" {stack.name} have {data}. Check the settings, or name the axes (--axes)."
                )
            return Assembly(operator, *axes, self.complex_unknown())

        model = assembled(data, image)
        if self.tile_overlap is not None:
            if any(result.sizes[axis] % stack.sizes[axis] for axis in "YX"):
                raise InputError(
                    f"{self.label} states a tile_overlap, so the sides of its image must be whole"
                    " multiples of the data's."
                )
            model.overlap, model.tiled = dict.fromkeys("YX", self.tile_overlap), assembled
        if stack.is_complex and not model.gives_complex:
            raise InputError(f"{stack.name} is complex, but {self.label} gives real data.")
        return model

    def toy_model(self) -> ForwardModel:
        return Assembly(Diagonal(np.eye(4)), "YX", "YX", self.complex_unknown())

    def recording(self, image: Stack) -> tuple[ImageJob, Stack]:
        (job, shape), pixel = self.fitted_to(image), image.pixel_size_um.get("X")
        operator = job._built(shape, pixel)
        sizes = _joined(dict(list(image.sizes.items())[: -len(shape)]), operator.out_shape)
        dtype = operator(
            np.ones(shape, np.complex64 if job.complex_unknown() else np.float32)
        ).dtype
        lateral = dict.fromkeys("YX", (pixel or 0) * self.zoom)
        return job, image.shaped(sizes, dtype).replace(pixel_size_um=lateral)


def _joined(looped: dict[str, int], shape: Shape) -> dict[str, int]:
    """The sizes of a stack of arrays of `shape`."""
    free = [axis for axis in "TCZ" if axis not in looped]
    if not 2 <= len(shape) <= 2 + len(free):
        raise InputError(
            f"Images and their data need 2 to {2 + len(free)} axes, not shape {shape}. Add a"
            " reshape."
        )
    return looped | dict(zip([*free, "Y", "X"][-len(shape) :], shape, strict=True))


def required(pixel_nm: float | None) -> float:
    if not pixel_nm:
        raise InputError("This model needs the pixel size. Give it in nm (--pixel-size).")
    return pixel_nm
