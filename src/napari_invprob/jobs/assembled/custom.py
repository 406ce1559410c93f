"""A forward model that is a list of operators, kept as data."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from napari_invprob.arrays import Shape
from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError
from napari_invprob.jobs.assembled.job import AssembledJob
from napari_invprob.jobs.assembled.model import Assembly
from napari_invprob.jobs.assembled.parts import Part, Sizes
from napari_invprob.jobs.imaging.models import ForwardModel
from napari_invprob.operators import Identity, Map, SquaredModulus
from napari_invprob.settings import setting, several
from napari_invprob.stack import Stack

PartList = tuple[Part, ...]


def _parts(value: Any) -> Any:
    return [Part.choose(p.strip() if isinstance(p, str) else p) for p in several(value)]


def built(parts: Sequence[Part], shape: Shape) -> Iterator[Map]:
    """The operator of each part, for what the one before it gives."""
    for number, part in enumerate(parts, 1):
        try:
            require_memory(
                16.0 * math.prod(shape), f"An array of shape {shape}", "Make it smaller."
            )
            operator = part.operator(shape)
        except InputError as error:
            raise InputError(f"Operator {number}, {part.name}: {error}") from None
        yield operator
        shape = operator.out_shape


class Custom(AssembledJob):
    """Your own forward model: operators that are applied to the image one after another."""

    name = "custom"
    label = "Custom"
    views = ("profile", "chain")

    operators: Annotated[PartList, BeforeValidator(_parts)] = setting(
        (), "Operators", "The steps from the image to the data, in order.", max_length=64
    )
    shape: Sizes = setting(
        (), "Image shape", "The shape of the unknown image, as in 64, 64.", blank="from the data"
    )
    unknown: Literal["real", "complex"] = setting(
        "real",
        "Unknown",
        "The image's values. Complex ones need the constraint 'none'.",
        advanced=True,
    )

    @classmethod
    def suits(cls, stack: Stack) -> bool:
        return stack.is_complex

    def complex_unknown(self) -> bool:
        return self.unknown == "complex"

    def operator(self, shape: Shape, pixel_nm: float | None) -> Map:
        whole: Map | None = None
        for operator in built(self.operators, shape):
            whole = operator @ whole if whole else operator
        return whole or Identity(shape)

    def guesses(self, data: Shape) -> list[Shape]:
        """Shapes that the image may have."""
        found = []
        for shape in (data[-count:] for count in range(2, len(data) + 1)):
            found.append(shape)
            for part in reversed(self.operators):
                found[-1] = part.input_shape(found[-1])
        found += [data[-count:] for count in range(2, len(data) + 1)]
        return [self.shape] if self.shape else [s for s in dict.fromkeys(found) if len(s) > 1]

    def _shapes(self, stack: Stack) -> tuple[Shape, Shape]:
        complaints = []
        for shape in self.guesses(stack.shape):
            try:
                data = self.operator(shape, None).out_shape
            except InputError as error:
                complaints.append(str(error))
                continue
            if len(data) > 1 and data == stack.shape[-len(data) :]:
                return data, shape
            complaints.append(
                f"The operators take an image of shape {shape} to {data}, but {stack.name} has"
                f" {stack.shape}. Change them, or give the image shape."
            )
        raise InputError(complaints[0])

    def result_for(self, stack: Stack) -> Stack:
        result = super().result_for(stack)
        return result if result.shape[-2:] == stack.shape[-2:] else result.replace(pixel_size_um={})

    def fitted_to(self, image: Stack) -> tuple[AssembledJob, Shape]:
        shape = self.shape or tuple(image.sizes[axis] for axis in "ZYX" if axis in image.axes)
        return self.replace(shape=shape), shape

    def toy_model(self) -> ForwardModel:
        if all(part.linear for part in self.operators):
            return super().toy_model()
        return Assembly(SquaredModulus((4, 4)), "YX", "YX", self.complex_unknown())
