"""Where blocks are solved: on this machine's threads, or on a Dask `distributed` cluster."""

import contextvars
import threading
import uuid
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_invprob import compute, devices, io
from napari_invprob.engine.blocks import Blocks, Solved, Tiling
from napari_invprob.engine.plan import Plan
from napari_invprob.errors import InputError
from napari_invprob.jobs.base import Calibration, Update
from napari_invprob.jobs.layout import Layout, Region
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, finished

_PATIENCE_S = 0.05  # Between the pauses at which a run can be cancelled.
_MOST_GROUPS, _MOST_BYTES = 8, 2**27  # In one task of a cluster, which costs some 20 ms itself.


@dataclass(frozen=True)
class Resources:
    workers: int | None = None
    """How many blocks at once; by default, as many as the threads and the memory allow."""
    scheduler: str | None = None
    memory: float | None = None
    """The budget in bytes, for this machine or for one task of a cluster."""
    device: str | None = None

    def budget(self, layout: Layout) -> float:
        return self.memory or min(compute.memory_budget(), layout.enough)


def on_threads(blocks: Blocks, numbers: Sequence[int], resources: Resources) -> Steps[None]:
    """Yield each block in turn, with pauses between. At most two for each worker are in memory."""
    layout = blocks.plan.layout
    fit = max(int(resources.budget(layout) // max(layout.memory(blocks.tiling.tile), 1)), 1)
    workers = min(resources.workers or compute.thread_limit(), len(numbers), fit)
    if workers <= 1:
        for number in numbers:
            yield (yield from blocks.solve(number))
        return
    cancelled, share = threading.Event(), max(compute.thread_limit() // workers, 1)

    def solved(number: int) -> Solved | None:
        steps = blocks.solve(number)
        try:
            with compute.threads(share):
                while not cancelled.is_set():
                    next(steps)
        except StopIteration as end:
            return end.value
        return None

    waiting, running = deque(numbers), deque[Future[Solved | None]]()
    with ThreadPoolExecutor(workers, "invprob-block") as pool:
        try:
            while waiting or running:
                while waiting and len(running) < 2 * workers:
                    context = contextvars.copy_context()  # It holds the device.
                    running.append(pool.submit(context.run, solved, waiting.popleft()))
                yield running.popleft().result() if wait([running[0]], _PATIENCE_S).done else None
        finally:
            cancelled.set()


def on_file(stack: Stack) -> bool:
    """Whether the data are read from the stack's file, and so cannot have been changed since."""
    changeable = isinstance(stack.data, np.ndarray) and stack.data.flags.writeable
    return stack.path is not None and not changeable


@dataclass(frozen=True)
class Order:
    """What a worker needs to cut the same blocks. Of data on file, it holds only a placeholder."""

    key: str
    source: Stack
    reads: bool
    recipe: Recipe
    calibrations: Mapping[int, Calibration]
    region: Region
    tiling: Tiling
    wanted: Collection[str]
    device: str | None
    corrects: bool = True

    @classmethod
    def of(cls, blocks: Blocks, device: str | None) -> Order:
        plan = blocks.plan
        source, reads = plan.source, on_file(plan.source)
        if reads:
            source = source.replace(data=_Placeholder(source.shape), path=source.path)
        cut = blocks.region, blocks.tiling, blocks.wanted, device, plan.corrects
        return cls(uuid.uuid4().hex, source, reads, plan.recipe, plan.calibrations, *cut)

    def blocks(self) -> Blocks:
        source = self.source
        if self.reads and source.path:
            source = source.replace(data=io.read(source.path, lazy=True).data, path=source.path)
        plan = Plan(source, self.recipe)
        plan.corrects = self.corrects
        plan.calibrations.update(self.calibrations)
        return Blocks(plan, self.region, self.tiling, self.wanted)


@dataclass(frozen=True)
class _Placeholder:
    shape: tuple[int, ...]
    dtype = np.dtype(np.float32)


_latest: dict[str, Blocks] = {}
_preparing = threading.Lock()


def _for_order(order: Order, numbers: Sequence[int]) -> list[Solved]:
    with compute.threads(1), devices.device(order.device):
        with _preparing:
            if (blocks := _latest.get(order.key)) is None:
                _latest.clear()
                blocks = _latest[order.key] = order.blocks()
        return [finished(blocks.solve(number)) for number in numbers]


def on_cluster(blocks: Blocks, numbers: Sequence[int], resources: Resources) -> Steps[None]:
    """The workers read the file themselves. Dask gives a dead worker's blocks to the others.

    Small blocks go several to a task, but fewer towards the end, so that the workers finish
    together.
    """
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs distributed. Install napari-invprob with its 'cluster' extra."
        ) from None
    try:
        client = distributed.Client(resources.scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No scheduler answers at {resources.scheduler} ({error}). Start one with 'dask"
            " scheduler'."
        ) from None
    with client:
        layout, waiting, running = blocks.plan.layout, deque(numbers), set[Any]()
        order = client.submit(lambda one: one, Order.of(blocks, resources.device), pure=False)
        small = int(_MOST_BYTES // max(layout.memory(blocks.tiling.tile), 1))
        most = layout.group * min(_MOST_GROUPS, max(small, 1))
        while waiting or running:
            threads = sum(client.nthreads().values())
            while waiting and len(running) < (room := 3 * max(threads, 1)):
                count = max(min(most, len(waiting) // (2 * room)), 1)
                group = [waiting.popleft() for _ in range(count)]
                running.add(client.submit(_for_order, order, group, pure=False))
            try:
                with client.as_current():
                    ready = distributed.wait(running, _PATIENCE_S * 10, "FIRST_COMPLETED").done
            except TimeoutError:
                yield None if threads else Update("Waiting for a worker")
                continue
            except (distributed.CancelledError, OSError) as error:
                raise InputError(f"The cluster was lost ({error!r}).") from None
            for future in ready:
                running.remove(future)
                try:
                    yield Update()
                    yield from future.result()
                except distributed.KilledWorker:
                    raise InputError(
                        "A block killed each worker that took it. Lower --memory."
                    ) from None
