"""Where blocks are solved: on this machine's threads, or on a Dask `distributed` cluster."""

import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from napari_invprob import compute, devices
from napari_invprob.engine.blocks import Blocks, Solved
from napari_invprob.engine.helpers import HELPER_BYTES, on_helpers
from napari_invprob.engine.orders import Order, on_file
from napari_invprob.engine.tiling import budget_for, room_in
from napari_invprob.errors import Finding, InputError
from napari_invprob.jobs.base import Update
from napari_invprob.jobs.layout import Layout, Region
from napari_invprob.parallel import Done, in_turn
from napari_invprob.steps import Steps, finished

_PATIENCE_S = 0.5  # Between the pauses at which a run on a cluster can be cancelled.
_SEVERAL = 6  # Tiles that should fit at once. It is fixed, so the cores do not change the result.
_CALIBRATION = 4e8  # Bytes that calibrating a channel may take.
_AT_START = 3.5e8  # Bytes that the program has taken when a run begins.
_ON_A_DEVICE = 3  # Times the memory on the processor: a device has none of the fused kernels.
_SMALL = 3e6  # Bytes of a block whose arrays are so small that a second thread only slows it.
_LARGE = 1e8  # Bytes of a block whose solve hardly ever holds the GIL.
_MOST_GROUPS, _MOST_BYTES = 8, 2**27  # In one task of a cluster, which costs some 20 ms itself.


class Crew(NamedTuple):
    workers: int
    """How many blocks are solved at once."""
    here: int
    """How many of them may be solved in this process."""
    helpers: int
    """How many processes may help it."""


@dataclass(frozen=True)
class Resources:
    workers: int | None = None
    """How many blocks at once; by default, as many as the threads and the memory allow."""
    scheduler: str | None = None
    memory: float | None = None
    """The budget in bytes, for this machine or for one task of a cluster."""
    device: str | None = None

    def room(self) -> float:
        """The bytes for all the blocks that are solved at once on this machine."""
        budget = self.memory or compute.memory_budget()
        return budget if self.scheduler else room_in(budget)

    def budget(self, layout: Layout) -> float:
        """The bytes that one block may take."""
        room = self.room() if self.memory else min(self.room(), layout.enough)
        return min(room, devices.memory() / _ON_A_DEVICE / (self.workers or 1))

    def wish(self) -> float:
        """The bytes of a tile of which enough run at once. A device or a task takes one."""
        alone = self.scheduler or (devices.mover() and not self.workers)
        return math.inf if alone else self.room() / (self.workers or _SEVERAL)

    def calibrations(self) -> int:
        """How many channels to calibrate at once."""
        most = 1 if devices.mover() else self.workers or compute.thread_limit()
        return max(min(most, compute.thread_limit(), int(self.room() // _CALIBRATION)), 1)

    def at_once(self, blocks: Blocks, taken: float) -> tuple[Crew, list[Finding]]:
        """Who solves the blocks, when the run has `taken` so many bytes for itself; and why they
        are fewer than were asked for."""
        plan, room = blocks.plan, self.room()
        size, data = max(plan.layout.memory(blocks.tiling.tile), 1), plan.source.data
        if (budget := budget_for(room)) > room:
            room = min(room, budget - _AT_START - taken)
        workers, fewer = self._workers(len(blocks), size, room)
        helpers, filed = 0, on_file(plan.source)
        free = size > _LARGE and not plan.job.framewise
        if not (free or devices.mover()) and (filed or isinstance(data, np.ndarray)):
            each = HELPER_BYTES + (0 if filed else 2 * data.nbytes)
            helpers = max(min(workers - 1, int((room - workers * size) // each)), 0)
        small = size < _SMALL and not (plan.job.framewise or self.workers)
        return Crew(1 + helpers if small else workers, 1 if small else workers, helpers), fewer

    def _workers(self, count: int, size: float, room: float) -> tuple[int, list[Finding]]:
        fit = max(int(room // size), 1)
        if not self.workers:
            return min(1 if devices.mover() else compute.thread_limit(), fit), []
        if fit < min(self.workers, count):
            enough = budget_for(size * self.workers) + max(self.room() - room, 0)
            cause = f"The memory holds {fit} block(s) of {size / 1e6:.0f} MB, so no more run."
            remedy = f"For {self.workers} workers, raise --memory to {math.ceil(enough / 1e6)}MB."
            return fit, [Finding("fewer-workers", cause, remedy)]
        if count < self.workers:
            cause = f"For {self.workers} workers there are only {count} block(s), which share all"
            return count, [Finding("fewer-workers", f"{cause} the threads.", severity="note")]
        return self.workers, []


def on_threads(
    blocks: Blocks,
    numbers: Sequence[int],
    crew: Crew,
    memory: float,
    warm: Callable[[Region], Update | None],
    tol: float,
) -> Steps[None]:
    """Yield each block in turn, with pauses between. What the tiles of an image share is found
    before them, with all the threads and all the `memory`."""

    def solved(numbers: Sequence[int], survey: Any = None) -> Steps[None]:
        workers = min(crew.workers if survey else crew.here, len(numbers))
        cold = survey is None and tol == 1 and not any(warm(blocks[n][0]) for n in numbers[:1])
        if cold and crew.helpers and len(numbers) > crew.workers:
            yield from on_helpers(blocks, numbers, *crew)
            return
        works = (blocks.solve(n, warm(blocks[n][0]), tol, survey) for n in numbers)
        with closing(in_turn(works, workers)) as events:
            for event in events:
                yield event.value if isinstance(event, Done) else Update() if workers > 1 else event

    plain: list[int] = []
    for _, group in groupby(numbers, blocks.image_of):
        tiles = list(group)
        if survey := blocks.survey(tiles[0], memory):
            yield from solved(plain)
            yield from solved(tiles, (yield from survey))
            plain = []
        else:
            plain += tiles
    yield from solved(plain)


_latest: dict[str, Blocks] = {}
_preparing = threading.Lock()


def _blocks_of(order: Order) -> Blocks:
    with _preparing:
        if (blocks := _latest.get(order.key)) is None:
            _latest.clear()
            blocks = _latest[order.key] = order.blocks()
    return blocks


def _survey_for(order: Order, number: int, memory: float) -> Any:
    with compute.threads(1), devices.device(order.device):
        steps = _blocks_of(order).survey(number, memory)
        return steps and finished(steps)


def _for_order(order: Order, numbers: Sequence[int], surveys: Sequence[Any]) -> list[Solved]:
    with compute.threads(1), devices.device(order.device):
        blocks, pairs = _blocks_of(order), zip(numbers, surveys, strict=True)
        return [finished(blocks.solve(number, survey=survey)) for number, survey in pairs]


def on_cluster(blocks: Blocks, numbers: Sequence[int], resources: Resources) -> Steps[None]:
    """The workers read the file themselves. Dask gives a dead worker's blocks to the others.

    Small blocks go several to a task, but fewer towards the end, so that the workers finish
    together. What the tiles of an image share is a task of its own, and stays on the cluster.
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

        @lru_cache(maxsize=1)
        def survey(image: int) -> Any:
            first, room = image * len(blocks.tiles), resources.room()
            if blocks.survey(first, room) is None:
                return None
            return client.submit(_survey_for, order, first, room, pure=False)

        while waiting or running:
            threads = sum(client.nthreads().values())
            while waiting and len(running) < (room := resources.workers or 3 * max(threads, 1)):
                count = max(min(most, len(waiting) // (2 * room)), 1)
                group = [waiting.popleft() for _ in range(count)]
                surveys = [survey(blocks.image_of(number)) for number in group]
                running.add(client.submit(_for_order, order, group, surveys, pure=False))
            try:
                with client.as_current():
                    ready = distributed.wait(running, _PATIENCE_S, "FIRST_COMPLETED").done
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
