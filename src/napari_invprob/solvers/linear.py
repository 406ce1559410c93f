"""Symmetric positive linear systems."""

from collections.abc import Iterator

from napari_invprob.arrays import Array, inner, like, namespace
from napari_invprob.operators import Convolution, Identity, Operator
from napari_invprob.operators.spectral import ComplexConvolution
from napari_invprob.operators.support import reciprocal


def invertible(system: Operator) -> bool:
    """Whether sums of this operator and of convolutions have an inverse in closed form."""
    return isinstance(system, Convolution | ComplexConvolution | Identity)


def deconvolver(system: Convolution, x: Array) -> Convolution:
    """The pseudo-inverse of a symmetric, positive convolution, for arrays like `x`."""
    transfer = reciprocal(like(abs(system.transfer), x))
    return Convolution.from_transfer(transfer, system.in_shape, system.axes)


def conjugate_gradients(system: Operator, target: Array, x: Array) -> Iterator[tuple[Array, float]]:
    """Estimates of system⁻¹ target, each with its residual relative to that of `x`.

    It ends when the residual has fallen to the level of rounding.
    """
    direction = residual = target - system(x)
    energy = first = inner(residual, residual)
    floor = (float(namespace(x).finfo(x.dtype).eps) / 8) ** 2 * inner(target, target)
    while energy > floor:
        image = system(direction)
        if (curvature := inner(direction, image)) <= 0:
            return
        x = x + (energy / curvature) * direction
        residual = residual - (energy / curvature) * image
        previous, energy = energy, inner(residual, residual)
        direction = residual + (energy / previous) * direction
        yield x, (energy / first) ** 0.5


def solve_linear(system: Operator, target: Array, x: Array) -> Array:
    """The inner solve of an outer iteration: exact, or ten times nearer than the guess `x`."""
    if inverse := system._inverse():
        return inverse(target)
    steps = conjugate_gradients(system, target, x)
    for _, (x, residual) in zip(range(50), steps, strict=False):  # noqa: B007
        if residual < 0.1:
            break
    return x
