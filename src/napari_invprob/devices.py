"""Where a solver's arrays live."""

import gc
import importlib
import math
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from napari_invprob.errors import InputError

Mover = Callable[[np.ndarray], Any]
_LIBRARIES = ("torch", "cupy", "array-api-strict")
_USABLE = 0.8  # Of a device's memory. The rest is for its driver, FFT plans and the display.


class _Device(NamedTuple):
    move: Mover
    memory: float = math.inf
    """Its bytes, unless it has the processor's."""
    release: Callable[[], object] = lambda: None


_current: ContextVar[_Device | None] = ContextVar("device", default=None)


def mover() -> Mover | None:
    """What takes an array to this thread's device; `None` for NumPy."""
    return own.move if (own := _current.get()) else None


def moved(values: np.ndarray) -> Any:
    """The array on this thread's device."""
    return move(values) if (move := mover()) else values


def memory() -> float:
    """The bytes that work on this thread's device may plan on, the same from run to run."""
    return _USABLE * own.memory if (own := _current.get()) else math.inf


def is_exhausted(error: Exception) -> bool:
    """Whether the device has run out of memory. Each library has its own ways to say so."""
    text = f"{type(error).__name__} {error}".lower()
    signs = "outofmemory", "out of memory", "alloc_failed", "can't allocate memory"
    return _current.get() is not None and any(sign in text for sign in signs)


def release() -> None:
    """Give back what the device's library has kept for later."""
    gc.collect()
    if own := _current.get():
        own.release()


def or_on_the_processor[T](work: Callable[[], Generator[Any, None, T]]) -> Generator[Any, None, T]:
    """The work on this thread's device, or with NumPy if the device has no room for it."""
    try:
        return (yield from work())
    except Exception as error:
        if not is_exhausted(error):
            raise
    release()
    context, steps = copy_context(), work()
    context.run(_current.set, None)
    try:
        while True:
            yield context.run(next, steps)
    except StopIteration as end:
        return end.value


@contextmanager
def device(name: str | None) -> Iterator[None]:
    """ "cpu", "cuda", "mps", or a library and one of its devices: "torch:cpu", "cupy:1"."""
    token = _current.set(None if name in (None, "cpu") else _found(str(name)))
    try:
        yield
    finally:
        _current.reset(token)


def available() -> list[str]:
    """The names of the accelerators that work here. It imports their libraries, which is slow."""
    names = []
    for name in ("cuda", "mps") if find_spec("torch") or find_spec("cupy") else ():
        with suppress(InputError):
            _found(name)
            names.append(name)
    return names


@cache
def _found(name: str) -> _Device:
    library, _, place = name.partition(":")
    tries = {"cuda": [("cupy", place), ("torch", name)], "mps": [("torch", name)]}.get(library)
    if not tries and library not in _LIBRARIES:
        raise InputError(f"Unknown device {name!r}. Use cpu, cuda, mps, torch:DEVICE or cupy:N.")
    causes = []
    for one, where in tries or [(library, place)]:
        try:
            found = _through(importlib.import_module(one.replace("-", "_")), where)
            found.move(np.zeros(1, np.float32))
            return found
        except ImportError:
            causes.append(f"{one} is not installed")
        except Exception as error:  # Each library has errors of its own for a device that it lacks.
            causes.append(f"{one} says: {str(error).strip().partition(chr(10))[0]}")
    raise InputError(f"The device {name!r} is absent ({'; '.join(causes)}). Use --device cpu.")


def _through(library: Any, place: str) -> _Device:
    if library.__name__ == "torch":
        return _of_torch(library, library.device(place or "cpu"))
    if library.__name__ == "cupy":
        card = library.cuda.Device(int(place or 0))

        def free() -> None:
            library.fft.config.get_plan_cache().clear()
            library.get_default_memory_pool().free_all_blocks()

        return _Device(lambda x: (card.use(), library.asarray(x))[1], card.mem_info[1], free)
    return _Device(lambda x: library.asarray(x, device=library.Device(place or "CPU_DEVICE")))


def _of_torch(torch: Any, place: Any) -> _Device:
    def move(x: np.ndarray) -> Any:
        return torch.asarray(np.array(x), device=place)

    if place.type == "cuda":
        total = torch.cuda.get_device_properties(place).total_memory
        return _Device(move, total, torch.cuda.empty_cache)
    if place.type == "mps":
        move(np.zeros(1, np.float32))  # It fails more clearly than the question below does.
        return _Device(move, torch.mps.recommended_max_memory(), torch.mps.empty_cache)
    return _Device(move)
