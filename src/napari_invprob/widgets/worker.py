"""Generators run in a thread, and are watched from the window's own.

The thread touches no Qt object. It leaves what it yields in a queue that a timer empties, so a
fast solver cannot flood the window, and no exception is lost on the way.
"""

import atexit
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

from qtpy.QtCore import QCoreApplication, QObject, QTimer, Signal

from napari_invprob.engine.progress import Progress
from napari_invprob.errors import Finding, findings_to

Work = Callable[[], Generator[Progress]]

_POLL_MS = 3
_GAP_S = 0.05  # Between reports. The window repaints and takes input in it.
_HEAD_START_S = 0.06  # For which the window waits, as its repaint would hold the first iterate up.
_QUIET_S = 0.4  # For which it is then told nothing but that iterate.
_ITERATIONS_WORTH_SHOWING = 3


class _Task(threading.Thread):
    """Waits for the task before it, so that only one computes at a time."""

    def __init__(self, work: Work, after: _Task | None) -> None:
        super().__init__(name="invprob-worker", daemon=True)
        self.work, self.after = work, after
        self.cancelled = self.outdated = False
        self.pictured, self.seen = threading.Event(), False
        """Whether it has yielded an iterate, and whether the window has been told of that."""
        self.progress: deque[Progress] = deque(maxlen=10_000)
        self.findings: deque[Finding] = deque()
        self.error: Exception | None = None

    def run(self) -> None:
        if self.after:
            self.after.join()
            self.after = None
        if self.cancelled or self.outdated:
            return
        try:
            with (
                findings_to(self.findings.append),
                closing(self.work()) as steps,
            ):
                for progress in steps:
                    self.progress.append(progress)
                    if progress.iteration:
                        self.pictured.set()
                    shown = progress.iteration >= _ITERATIONS_WORTH_SHOWING
                    if self.cancelled or (self.outdated and shown):
                        break
        except Exception as error:
            self.error = error


@atexit.register
def _end_all() -> None:
    tasks = [thread for thread in threading.enumerate() if isinstance(thread, _Task)]
    for task in tasks:
        task.cancelled = True
    for task in tasks:
        task.join()


class Worker(QObject):
    """Runs the latest work it was given."""

    progressed = Signal(list)
    found = Signal(object)
    ended = Signal(object)
    """With the exception that ended the work, or `None`."""

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._tasks: deque[_Task] = deque()
        self._reported = 0.0
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MS)
        self._timer.timeout.connect(self._poll)
        weakref.finalize(self, _cancel, self._tasks)
        application: Any = QCoreApplication.instance()
        if application:
            application.aboutToQuit.connect(self.stop)

    @property
    def busy(self) -> bool:
        """Until `ended`. After `stop` that takes the rest of the iteration under way."""
        return bool(self._tasks)

    @property
    def stopped(self) -> bool:
        return all(task.cancelled for task in self._tasks)

    def start(self, work: Work, gently: bool = False) -> None:
        """Replace the work under way. `gently` first lets it reach a picture, so that a slider in
        constant motion still shows some."""
        for old in self._tasks:
            old.outdated, old.cancelled = True, old.cancelled or not gently
        alone = not self._tasks
        self._tasks.append(task := _Task(work, None if alone else self._tasks[-1]))
        task.start()
        self._timer.start()
        if gently and alone:
            self._reported = time.perf_counter() + _QUIET_S
            if task.pictured.wait(_HEAD_START_S):
                self._poll()

    def stop(self) -> None:
        _cancel(self._tasks)

    def _poll(self) -> None:
        tasks = list(self._tasks)
        over = [task for task in tasks if not task.is_alive()]
        done = len(over) == len(tasks)
        first = [task for task in tasks if task.pictured.is_set() and not task.seen]
        if not (done or first) and time.perf_counter() - self._reported < _GAP_S:
            return
        for task in first:
            task.seen = True
        for task in over:
            self._tasks.remove(task)
        if done:
            self._timer.stop()
        for task in tasks:
            while task.findings:
                self.found.emit(task.findings.popleft())
        if steps := [t.progress.popleft() for t in tasks for _ in range(len(t.progress))]:
            self.progressed.emit(steps)
            # A calibration only moves the progress bar, which is not worth many repaints.
            self._reported = time.perf_counter() + _QUIET_S * (steps[-1].staged is not None)
        if done and tasks and not self._tasks:
            self.ended.emit(tasks[-1].error)


def _cancel(tasks: deque[_Task]) -> None:
    for task in tasks:
        task.cancelled = True
