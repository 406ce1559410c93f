"""Where a solver's arrays live."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from napari_invprob.errors import InputError

Mover = Callable[[np.ndarray], Any]
_LIBRARIES = ("torch", "cupy", "array-api-strict")
_mover: ContextVar[Mover | None] = ContextVar("device", default=None)


def mover() -> Mover | None:
    """What takes an array to this thread's device; `None` for NumPy."""
    return _mover.get()


@contextmanager
def device(name: str | None) -> Iterator[None]:
    """ "cpu", "cuda", "mps", or a library and one of its devices: "torch:cpu", "cupy:1"."""
    token = _mover.set(None if name in (None, "cpu") else _found(str(name)))
    try:
        yield
    finally:
        _mover.reset(token)


@cache
def _found(name: str) -> Mover:
    library, _, place = name.partition(":")
    tries = {"cuda": [("cupy", place), ("torch", name)], "mps": [("torch", name)]}.get(library)
    if not tries and library not in _LIBRARIES:
        raise InputError(f"Unknown device {name!r}. Use cpu, cuda, mps, torch:DEVICE or cupy:N.")
    causes = []
    for one, where in tries or [(library, place)]:
        try:
            move = _through(importlib.import_module(one.replace("-", "_")), where)
            move(np.zeros(1, np.float32))
            return move
        except ImportError:
            causes.append(f"{one} is not installed")
        except Exception as error:  # Each library has errors of its own for a device that it lacks.
            causes.append(f"{one} says: {str(error).strip().partition(chr(10))[0]}")
    raise InputError(f"The device {name!r} is absent ({'; '.join(causes)}). Use --device cpu.")


def _through(library: Any, place: str) -> Mover:
    if library.__name__ == "torch":
        return lambda x: library.asarray(np.array(x), device=place or "cpu")
    if library.__name__ == "cupy":
        card = library.cuda.Device(int(place or 0))
        return lambda x: (card.use(), library.asarray(x))[1]
    return lambda x: library.asarray(x, device=library.Device(place or "CPU_DEVICE"))
