"""Small helpers that work on any array-API array, and fast on NumPy's."""

import ctypes
import math
import weakref
from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from napari_invprob.compute import GRAIN, in_pieces, kernel, parallel_map

type Array = Any
type Shape = tuple[int, ...]
_sent: dict[tuple[int, Any, str], Array] = {}


def namespace(x: Array) -> Any:
    """The array library that `x` belongs to."""
    return np if isinstance(x, np.ndarray) else array_api_compat.array_namespace(x)


def is_complex(x: Array) -> bool:
    if isinstance(x, np.ndarray | np.generic):
        return x.dtype.kind == "c"
    if hasattr(x, "dtype"):
        return bool(namespace(x).isdtype(x.dtype, "complex floating"))
    return isinstance(x, complex)


def like(value: Array, x: Array) -> Array:
    """`value`, real or complex as it is, in the library, precision and device of `x`. It is
    copied only if need be."""
    xp, dtype = namespace(x), x.dtype
    if is_complex(value) != is_complex(x):
        single = dtype in (xp.float32, xp.complex64)
        kinds = (xp.complex64, xp.complex128) if is_complex(value) else (xp.float32, xp.float64)
        dtype = kinds[not single]
    place = array_api_compat.device(x)
    if xp is np or not isinstance(value, np.ndarray):
        return xp.asarray(value, dtype=dtype, device=place)
    # An operator's constants would otherwise be sent to the device at every iteration.
    if (key := (id(value), dtype, str(place))) not in _sent:
        _sent[key] = xp.asarray(np.array(value), dtype=dtype, device=place)
        weakref.finalize(value, _sent.pop, key, None)
    return _sent[key]


def floating(value: Array) -> Array:
    """`value` as a floating-point array: in single precision, unless it is native double."""
    if type(value) is np.ndarray and value.dtype == np.float32:
        return value
    if not array_api_compat.is_array_api_obj(value) or np.isscalar(value):
        value = np.asarray(value)
    xp = namespace(value)
    if value.dtype in (xp.float32, xp.float64, xp.complex64, xp.complex128):
        return value
    return xp.astype(value, xp.complex64 if is_complex(value) else xp.float32)


def to_numpy(x: Array) -> np.ndarray:
    if isinstance(x, np.ndarray):
        return x
    if array_api_compat.is_cupy_array(x) or array_api_compat.is_torch_array(x):
        return np.asarray(array_api_compat.to_device(x, "cpu"))
    return np.from_dlpack(x, device="cpu")


def real(x: Array) -> Array:
    return namespace(x).real(x) if is_complex(x) else x


def conjugate(x: Array) -> Array:
    return namespace(x).conj(x) if is_complex(x) else x


def joined(real_part: Array, imaginary_part: Array) -> Array:
    return real_part + like(1j, real_part) * imaginary_part


def squared(x: Array) -> Array:
    """|x|², element by element."""
    return namespace(x).real(x) ** 2 + namespace(x).imag(x) ** 2 if is_complex(x) else x * x


def copy(x: Array) -> Array:
    return namespace(x).asarray(x, copy=True)


def at_least(x: Array, floor: float) -> Array:
    """`x` raised to `floor`. It may be overwritten."""
    if isinstance(x, np.ndarray):
        return np.clip(x, floor, np.inf, out=x)
    return namespace(x).clip(x, floor, None)


def size(x: Array) -> int:
    return math.prod(x.shape)


def binned(values: np.ndarray, factors: Shape) -> np.ndarray:
    """The mean of each bin of `factors` samples along the last axes. Where a last bin is
    incomplete, the last sample fills it.

    >>> binned(np.array([1.0, 3.0, 5.0, 7.0, 4.0]), (2,)).tolist()
    [2.0, 6.0, 4.0]
    """
    kept = values.ndim - len(factors)
    lacking = [(0, -n % f) for n, f in zip(values.shape[kept:], factors, strict=True)]
    if np.any(lacking):
        values = np.pad(values, [(0, 0)] * kept + lacking, "edge")
    pairs = [m for n, f in zip(values.shape[kept:], factors, strict=True) for m in (n // f, f)]
    return values.reshape(*values.shape[:kept], *pairs).mean(tuple(range(1 - len(pairs), 0, 2)))


def compilable(*arrays: Array) -> bool:
    """Whether compiled kernels can take these arrays."""
    return all(isinstance(a, np.ndarray) and a.dtype in (np.float32, np.float64) for a in arrays)


def flat(x: np.ndarray) -> np.ndarray:
    """`x` as the one array type that kernels are compiled for: 1-D, contiguous and writable."""
    return np.require(x, requirements=("C", "W")).reshape(-1)


def piecewise[R](function: Callable[..., R], *arrays: Array) -> list[R]:
    """Apply a function that works element by element, and in place, to arrays of one shape.
    NumPy's go in flat pieces, which stay in the cache and are shared among threads."""
    if compilable(*arrays) and all(a.flags.c_contiguous for a in arrays):
        whole = [a.reshape(-1) for a in arrays]
        return in_pieces(lambda at: function(*(a[at] for a in whole)), whole[0].size)
    return [function(*arrays)]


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
    """The real part of Σ conj(a) · b."""
    if isinstance(a, np.ndarray) and is_complex(a) and a.dtype == b.dtype:
        a, b = flat(a).view(a.real.dtype), flat(b).view(a.real.dtype)
    return float(_inner(flat(a), flat(b))) if compilable(a, b) else total(real(conjugate(a) * b))


def norm(x: Array) -> float:
    return math.sqrt(inner(x, x))


def relative_change(x: Array, previous: Array, window: tuple[slice, ...] | None = None) -> float:
    """‖x − previous‖ / ‖x − mean(x)‖ in a window. Neither a gain nor a camera offset alters it."""
    window = window or tuple(slice(0, n) for n in x.shape)
    if compilable(x, previous):
        rows = np.asarray(np.arange(0, x.size, x.shape[-1]).reshape(x.shape[:-1])[window[:-1]])
        first, last = window[-1].start, window[-1].stop
        both, starts, count = (
            (flat(x), flat(previous)),
            flat(rows + first),
            GRAIN // (last - first) + 1,
        )
        pieces = [starts[i : i + count] for i in range(0, starts.size, count)]
        sums = parallel_map(lambda own: _moments(*both, own, last - first), pieces, x.size)
        step, energy, level = np.sum(sums, axis=0).tolist()
    else:
        new, move = x[window], x[window] - previous[window]
        step, energy, level = inner(move, move), inner(new, new), abs(namespace(x).sum(new))
    return change_from(step, energy, float(level), size=size(x[window]))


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
