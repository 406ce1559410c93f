"""Work that pauses, done side by side on threads."""

import contextvars
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from napari_invprob import compute
from napari_invprob.errors import Finding, findings_to, report
from napari_invprob.steps import Steps

_PATIENCE_S = 0.05  # Between the pauses at which the work can be cancelled.


@dataclass(frozen=True)
class Done[T]:
    value: T


class _Thread[T]:
    """One work in a pool. Its findings wait for the thread that asked for it."""

    def __init__(
        self, work: Steps[T], pool: ThreadPoolExecutor, share: int, cancelled: threading.Event
    ) -> None:
        self.latest: Any = None
        self.findings: list[Finding] = []
        context = contextvars.copy_context()  # It holds the device.
        self.future = pool.submit(context.run, self._run, work, share, cancelled)

    def _run(self, work: Steps[T], share: int, cancelled: threading.Event) -> T | None:
        with compute.threads(share), findings_to(self.findings.append), closing(work):
            try:
                while not cancelled.is_set():
                    self.latest = next(work) or self.latest
            except StopIteration as end:
                return end.value
            finally:
                self.latest = None
        return None


def in_turn[T](works: Iterable[Steps[T]], workers: int) -> Steps[None]:
    """Do so many works at once, which share this thread's limit on threads.

    It yields a `Done` for each in their order, and between those what the first unfinished one
    last yielded. Findings come in that order too. At most two values for each worker wait.
    """
    if workers <= 1:
        for work in works:
            yield Done((yield from work))
        return
    cancelled, share = threading.Event(), -(-compute.thread_limit() // workers)
    waiting, running = iter(works), deque[_Thread[T]]()
    with ThreadPoolExecutor(workers, "invprob-work") as pool:
        try:
            while True:
                while len(running) < 2 * workers and (one := next(waiting, None)):
                    running.append(_Thread(one, pool, share, cancelled))
                if not running:
                    return
                while not wait([running[0].future], _PATIENCE_S).done:
                    yield running[0].latest
                for finding in running[0].findings:
                    report(finding)
                yield Done(running.popleft().future.result())
        finally:
            cancelled.set()


def side_by_side[T](works: Sequence[Steps[T]], most: int | None = None) -> Steps[list[T]]:
    """The values of these works, of which as many run at once as there are threads, or `most`."""
    workers, values = min(len(works), compute.thread_limit(), most or len(works)), []
    with closing(in_turn(works, workers)) as events:
        for event in events:
            if isinstance(event, Done):
                values.append(event.value)
            else:
                yield event
    return values


def in_step[T](leader: Iterator[T], follower: Iterator[T]) -> tuple[Steps[T], Steps[T]]:
    """Two works for `side_by_side`, which give the last item of the `leader` and the item with the
    same number of the `follower`, or its last one."""
    more = SimpleQueue[bool]()

    def lead() -> Steps[T]:
        for last in leader:  # noqa: B007
            more.put(True)
            yield
        more.put(False)
        return last

    def follow() -> Steps[T]:
        last: Any = None
        while True:
            with suppress(Empty):
                if not more.get(timeout=_PATIENCE_S):
                    return last
                last = next(follower, None) or last
            yield

    return lead(), follow()
