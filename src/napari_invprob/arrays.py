"""Small helpers that work on any array-API array, and fast on NumPy's."""

import ctypes
import math
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from napari_invprob.compute import kernel

Array: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]


def namespace(x: Array) -> Any:
    """The array library that `x` belongs to."""
    return np if isinstance(x, np.ndarray) else array_api_compat.array_namespace(x)


def like(value: Array, x: Array) -> Array:
    """`value` in the library, precision and device of `x`; copied only if need be."""
    return namespace(x).asarray(value, dtype=x.dtype, device=array_api_compat.device(x))


def floating(value: Array) -> Array:
    """`value` as a floating-point array: float32, unless it is native float64 already."""
    if type(value) is np.ndarray and value.dtype == np.float32:
        return value
    if not array_api_compat.is_array_api_obj(value) or np.isscalar(value):
        value = np.asarray(value)
    xp = namespace(value)
    return value if value.dtype in (xp.float32, xp.float64) else xp.astype(value, xp.float32)


def copy(x: Array) -> Array:
    return namespace(x).asarray(x, copy=True)


def at_least(x: Array, floor: float) -> Array:
    """`x` raised to `floor`. It may be overwritten."""
    if isinstance(x, np.ndarray):
        return np.clip(x, floor, np.inf, out=x)
    return namespace(x).clip(x, floor, None)


def size(x: Array) -> int:
    return math.prod(x.shape)


def compilable(*arrays: Array) -> bool:
    """Whether compiled kernels can take these arrays."""
    return all(isinstance(a, np.ndarray) and a.dtype in (np.float32, np.float64) for a in arrays)


def flat(x: np.ndarray) -> np.ndarray:
    """`x` as the one array type that kernels are compiled for: 1-D, contiguous and writable."""
    return np.require(x, requirements=("C", "W")).reshape(-1)


def aligned(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """An empty array that begins on a cache line, which speeds vector kernels by a quarter."""
    raw = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(
        shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64
    )


def total(x: Array) -> float:
    """The sum of `x`. NumPy arrays are summed in double precision, as line searches need."""
    return float(_total(flat(x)) if compilable(x) else namespace(x).sum(x))


def mean(x: Array) -> float:
    return total(x) / size(x)


def inner(a: Array, b: Array) -> float:
    return float(_inner(flat(a), flat(b))) if compilable(a, b) else total(a * b)


def norm(x: Array) -> float:
    return math.sqrt(inner(x, x))


def relative_change(x: Array, previous: Array, window: tuple[slice, ...] | None = None) -> float:
    """‖x − previous‖ / ‖x − mean(x)‖ in a window. Neither a gain nor a camera offset alters it."""
    window = window or tuple(slice(0, n) for n in x.shape)
    if compilable(x, previous):
        rows = np.asarray(np.arange(0, x.size, x.shape[-1]).reshape(x.shape[:-1])[window[:-1]])
        first, last = window[-1].start, window[-1].stop
        step, energy, level = _moments(flat(x), flat(previous), flat(rows + first), last - first)
    else:
        new, move = x[window], x[window] - previous[window]
        step, energy, level = inner(move, move), inner(new, new), total(new)
    return change_from(step, energy, level, size=size(x[window]))


def change_from(step: float, energy: float, level: float, *, size: int) -> float:
    """`relative_change` from ‖x − previous‖², ‖x‖² and Σx."""
    # A flat image has no contrast to measure against, so its level stands in.
    contrast = max(energy - level**2 / size, 1e-4 * energy)
    return math.sqrt(step / contrast) if contrast else float(step > 0)


@kernel
def _total(x: np.ndarray) -> float:
    result = 0.0
    for i in range(x.size):
        result += x[i]
    return result


@kernel
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    result = 0.0
    for i in range(a.size):
        result += np.float64(a[i]) * b[i]
    return result


@kernel
def _moments(
    x: np.ndarray, previous: np.ndarray, rows: np.ndarray, width: int
) -> tuple[float, float, float]:
    step = energy = level = 0.0
    for start in rows:
        new, old = x[start : start + width], previous[start : start + width]
        for i in range(width):
            value = np.float64(new[i])
            step += (value - old[i]) ** 2
            energy += value**2
            level += value
    return step, energy, level
