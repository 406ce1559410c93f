"""The operators that a custom forward model can name."""

import math
from abc import abstractmethod
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, PositiveInt

from napari_invprob import operators
from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError
from napari_invprob.inputs.images import Images, ImageSources, array_of
from napari_invprob.inputs.numbers import Numbers
from napari_invprob.operators import Map
from napari_invprob.settings import Choice, setting, several

Sizes = Annotated[tuple[PositiveInt, ...], BeforeValidator(several)]


class Part(Choice):
    """One step of a custom forward model. A subclass gives `operator`.

    >>> @invprob.register
    ... class Double(invprob.Part):
    ...     name = "double"
    ...     def operator(self, shape):
    ...         return Identity(shape, 2)
    >>> recipe = invprob.Recipe(job={"name": "custom", "operators": ["double"]})
    >>> recipe.job.operators[0].operator((2,))(np.ones(2))
    array([2., 2.])
    """

    noun = "operator"
    options: ClassVar[dict[str, type[Part]]] = {}
    linear: ClassVar[bool] = True

    @abstractmethod
    def operator(self, shape: Shape) -> Map:
        """This step, for arrays of this shape."""

    def input_shape(self, output: Shape) -> Shape:
        """A guess, for a model whose image shape is not given."""
        return output


def _array(sources: ImageSources, what: str) -> np.ndarray:
    if not sources:
        raise InputError(f"Choose a layer or a file as the {what}.")
    if not np.isfinite(values := array_of(sources)).all():
        raise InputError(f"The {what} must hold no NaN or infinity.")
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)


class Convolve(Part):
    """Periodic convolution of the last axes, with the kernel as it is. Its centre is at n // 2."""

    name, label = "convolution", "Convolution"
    kernel: Images = setting((), "Kernel", "A layer or a file.")

    def operator(self, shape: Shape) -> Map:
        return operators.Convolution(_array(self.kernel, "kernel"), shape)


class Weight(Part):
    """Multiply each element. Weights with more axes than the input give one copy for each."""

    name, label = "weights", "Weights"
    weights: Images = setting((), "Weights", "A layer or a file.")

    def operator(self, shape: Shape) -> Map:
        weights = _array(self.weights, "weights")
        if weights.ndim <= len(shape):
            return operators.Diagonal(weights, shape)
        lead = weights.ndim - len(shape)
        copies = operators.Broadcast((*weights.shape[:lead], *shape), range(lead))
        return operators.Diagonal(weights, copies.out_shape) @ copies

    def input_shape(self, output: Shape) -> Shape:
        return output[-2:] if _array(self.weights, "weights").ndim > 2 else output


class Select(Part):
    """Set to zero what lies outside a mask."""

    name, label = "mask", "Mask"
    mask: Images = setting((), "Mask", "Not zero where there is a measurement.")

    def operator(self, shape: Shape) -> Map:
        return operators.Diagonal(_array(self.mask, "mask") != 0, shape)


class Fourier(Part):
    """The unitary Fourier transform of the last two axes."""

    name, label = "dft", "Fourier transform"
    origin: Literal["centre", "corner"] = setting(
        "centre", "Origin", "Where zero lies in both domains."
    )

    def operator(self, shape: Shape) -> Map:
        return operators.DFT(shape, (-2, -1), self.origin == "centre")


class Cosine(Part):
    """The orthonormal cosine transform of the last two axes."""

    name, label = "dct", "Cosine transform"

    def operator(self, shape: Shape) -> Map:
        return operators.DCT(shape, (-2, -1))


class Add(Part):
    """Sum along one axis."""

    name, label = "sum", "Sum"
    axis: int = setting(0, "Axis", "From 0.")

    def operator(self, shape: Shape) -> Map:
        return operators.Summation(shape, [self.axis])


class Repeat(Part):
    """Copies along a new first axis."""

    name, label = "broadcast", "Broadcast"
    copies: int = setting(2, "Copies", "How many.", ge=1)

    def operator(self, shape: Shape) -> Map:
        return operators.Broadcast((self.copies, *shape))

    def input_shape(self, output: Shape) -> Shape:
        return output[1:]


class Rotate(Part):
    """Turn the last two axes anticlockwise. Several angles give one copy for each."""

    name, label = "rotation", "Rotation"
    angles: Numbers = setting((90.0,), "Angles", "One or more.", unit="degrees", min_length=1)

    def operator(self, shape: Shape) -> Map:
        return operators.Rotation(shape, self.angles if self.angles[1:] else self.angles[0])

    def input_shape(self, output: Shape) -> Shape:
        return output[1:] if self.angles[1:] else output


class Downsample(Part):
    """Keep every n-th row and column."""

    name, label = "downsample", "Downsample"
    factor: int = setting(2, "Factor", "Along Y and X.", ge=1)

    def operator(self, shape: Shape) -> Map:
        return operators.Downsample(shape, self.factor)

    def input_shape(self, output: Shape) -> Shape:
        return *output[:-2], *(self.factor * n for n in output[-2:])


class Crop(Part):
    """Take a rim off the last two axes. After a convolution, it stands for an unknown boundary."""

    name, label = "crop", "Crop"
    rim: int = setting(8, "Rim", "On each side.", unit="pixels", ge=0)

    def operator(self, shape: Shape) -> Map:
        if min(shape[-2:]) <= 2 * self.rim:
            raise InputError(f"A rim of {self.rim} leaves nothing of shape {shape}.")
        return operators.Crop(shape, (*shape[:-2], *(n - 2 * self.rim for n in shape[-2:])))

    def input_shape(self, output: Shape) -> Shape:
        return *output[:-2], *(n + 2 * self.rim for n in output[-2:])


class Rearrange(Part):
    """The same elements in another shape."""

    name, label = "reshape", "Reshape"
    shape: Sizes = setting((), "Shape", "As in 64, 64.")

    def operator(self, shape: Shape) -> Map:
        return operators.Reshape(shape, self.shape)


class Multiply(Part):
    """A dense matrix, with a column for each element. It gives one row of values."""

    name, label = "matrix", "Matrix"
    matrix: Images = setting((), "Matrix", "A layer or a file.")

    def operator(self, shape: Shape) -> Map:
        matrix = _array(self.matrix, "matrix")
        return operators.Matrix(matrix, shape, (1, len(matrix)))

    def input_shape(self, output: Shape) -> Shape:
        return (math.isqrt(_array(self.matrix, "matrix").shape[-1]),) * 2


class _Nonlinear(Part):
    linear = False
    kind: ClassVar[type]

    def operator(self, shape: Shape) -> Map:
        return self.kind(shape)


class Root(_Nonlinear):
    """√x."""

    name, label, kind = "sqrt", "Square root", operators.Sqrt


class Magnitude(_Nonlinear):
    """|x|."""

    name, label, kind = "modulus", "Modulus", operators.Modulus


class Intensity(_Nonlinear):
    """|x|²."""

    name, label, kind = "squared-modulus", "Squared modulus", operators.SquaredModulus


class Invert(_Nonlinear):
    """1 / x."""

    name, label, kind = "inverse", "Inverse", operators.Reciprocal


Part.register(
    Convolve,
    Weight,
    Select,
    Fourier,
    Cosine,
    Add,
    Repeat,
    Rotate,
    Downsample,
    Crop,
    Rearrange,
    Multiply,
    Root,
    Magnitude,
    Intensity,
    Invert,
)
