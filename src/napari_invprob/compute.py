"""How work reaches the machine: compiled kernels, threads and memory."""

import atexit
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from napari_invprob.errors import InputError

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
GRAIN = 2**18
"""The least number of samples for a thread. With fewer, waking it and moving them to its core
cost more than it saves (`benchmarks/cores.py small`)."""
_TRIFLE = 2**16  # Bytes that are not worth asking the system about.
_limit: ContextVar[int] = ContextVar("threads", default=_CORES)
_pool = ThreadPoolExecutor(_CORES, thread_name_prefix="invprob-kernel")


float32: Any = np.float32
uint64: Any = np.uint64
"""Casts within kernels. Unsigned indices spare the check for negative ones."""

_COMPILE: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},  # Lets sums vectorize; keeps NaN and inf.
    "no_cfunc_wrapper": True,
    # A call would reach one of several copies, which round differently; and which one depends on
    # whether the code was just compiled or came from the cache.
    "forceinline": True,
    "_nrt": False,  # No kernel allocates, and counting references to rows would cost half the time.
}


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    import numba  # It is slow to import, and a command that only reads a file has no use for it.

    try:
        return numba.njit(**_COMPILE | options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's can hold the cache.
        folder = tempfile.mkdtemp(prefix="invprob-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["NUMBA_CACHE_DIR"] = vars(numba.config)["CACHE_DIR"] = folder
        return numba.njit(**_COMPILE | options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop that Python calls. It is cached on disk and runs free of the GIL."""
    return _compiled(function, cache=True)


def scalar_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` whose sums are too short to gain from vectorizing."""
    return _compiled(function, cache=True, fastmath={"contract"})


def subkernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return _compiled(function, no_cpython_wrapper=True)


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Limit the work that this thread starts to `count` threads; `None` keeps the limit."""
    token = _limit.set(count or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


def thread_limit() -> int:
    return _limit.get()


def threads_for(size: int) -> int:
    """How many threads a pass over `size` samples should use."""
    return max(1, min(_limit.get(), size // GRAIN))


def parallel_map[T, R](function: Callable[[T], R], items: Sequence[T], size: int) -> list[R]:
    """`map` for kernels that share one pass over `size` samples."""
    count = min(threads_for(size), len(items))

    def share(rank: int) -> list[R]:
        first, last = (len(items) * k // count for k in (rank, rank + 1))
        return [function(item) for item in items[first:last]]

    others = [_pool.submit(share, rank) for rank in range(1, count)]
    return share(0) + [result for other in others for result in other.result()]


def in_pieces[R](function: Callable[[slice], R], size: int) -> list[R]:
    """`parallel_map` over pieces of a flat array. They do not depend on the number of threads, and
    so neither does a sum over them."""
    return parallel_map(function, [slice(i, i + GRAIN) for i in range(0, size, GRAIN)], size)


def _allowance() -> float:
    """The bytes that limits on this process or its control group, as under Slurm, still allow."""
    process, left = psutil.Process(), [math.inf]
    used = process.memory_info()
    for name, spent in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", 0))):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) > 0:
            left.append(limit - spent)
    return min(*left, _group_limit() - used.rss)


@cache
def _group_limit() -> float:
    limits, root = [math.inf], Path("/sys/fs/cgroup")
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kind, place = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(kind)
            for group in (Path(place[1:]), *Path(place[1:]).parents) if name else ():
                with suppress(OSError, ValueError):
                    limits.append(int((root / kind / group / str(name)).read_text()))
    return min(limits)


def resident() -> int:
    """The bytes that this process holds."""
    return psutil.Process().memory_info().rss


def memory_budget() -> float:
    """What work may plan on. It is a power of two, so that it is the same from run to run."""
    room = min(psutil.virtual_memory().total / 2, 0.7 * _allowance())
    return 2.0 ** math.floor(math.log2(max(room, 1)))


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs `size` bytes, if fewer are free."""
    if size > _TRIFLE and size > (free := min(psutil.virtual_memory().available, _allowance())):
        raise InputError(
            f"{what} needs {size / 1e9:.1f} GB of memory; {free / 1e9:.1f} GB are free. {remedy}"
        )
