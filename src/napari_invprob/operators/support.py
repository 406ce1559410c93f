"""The handling of arrays and axes that several operators share."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

from napari_invprob.arrays import Array, is_complex, joined, like, namespace, to_numpy
from napari_invprob.errors import InputError


def by_parts(apply: Callable[[Any, Array], Array]) -> Callable[[Any, Array], Array]:
    """A decorator that gives a real method the real and the imaginary part in turn."""

    @wraps(apply)
    def either(operator: Any, x: Array) -> Array:
        if not is_complex(x):
            return apply(operator, x)
        xp = namespace(x)
        return joined(apply(operator, xp.real(x)), apply(operator, xp.imag(x)))

    return either


def on_host(apply: Callable[[Any, Array], Array]) -> Callable[[Any, Array], Array]:
    """A decorator for methods that need NumPy arrays. Others go to the processor and back."""

    @wraps(apply)
    def anywhere(operator: Any, x: Array) -> Array:
        return like(apply(operator, to_numpy(x)), x)

    return anywhere


def reciprocal(values: Array) -> Array:
    """1 / values, but zero for those that are lost in rounding."""
    xp, size = namespace(values), abs(values)
    kept = size > 1e-12 * float(xp.max(size))
    return xp.astype(kept, size.dtype) / xp.where(kept, values, like(1.0, values))


def chosen_axes(axes: Sequence[int] | None, ndim: int) -> tuple[int, ...]:
    """`axes` counted from the front, or all of them."""
    if axes is None:
        return tuple(range(ndim))
    if not all(-ndim <= axis < ndim for axis in axes) or len({a % ndim for a in axes}) < len(axes):
        raise InputError(f"The axes {tuple(axes)} are not distinct axes of a {ndim}-D array.")
    return tuple(axis % ndim for axis in axes)
