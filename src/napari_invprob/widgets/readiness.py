"""Finding out, before Run is pressed, whether anything is missing."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from napari_invprob.engine.plan import Plan
from napari_invprob.engine.progress import PREPARING, Progress
from napari_invprob.errors import InputError
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps
from napari_invprob.widgets.worker import Worker

_PAUSE_MS = 150


class Readiness(QObject):
    """It lays the job out in a thread, once the user pauses. `request` gives what Run would."""

    changed = Signal()

    def __init__(self, parent: Any, request: Callable[[], tuple[Stack, Recipe]]) -> None:
        super().__init__(parent)
        self.obstacle = ""
        """Why Run would fail."""
        self._awaited = False
        """Whether the check under way is of the present settings."""
        self._request, self._worker, self._timer = request, Worker(self), QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._check)
        self._worker.ended.connect(self._checked)

    @property
    def known(self) -> bool:
        return not (self._timer.isActive() or self._worker.busy)

    def doubt(self, still_missing: bool = False) -> None:
        """Something has changed. Until that is checked, Run is offered unless a box is empty."""
        self.stop()
        self._timer.start(_PAUSE_MS)
        if not still_missing:
            self._set("")

    def stop(self) -> None:
        self._timer.stop()
        self._worker.stop()
        self._awaited = False

    def _check(self) -> None:
        try:
            stack, recipe = self._request()
        except InputError as error:
            self._set(str(error))
            return

        def work() -> Steps[Any]:
            yield Progress(PREPARING)
            Plan(stack, recipe)

        self._awaited = True
        self._worker.start(work)

    def _checked(self, error: Exception | None) -> None:
        if self._awaited and not self._timer.isActive():
            self._set(str(error) if isinstance(error, InputError) else "")

    def _set(self, obstacle: str) -> None:
        self._awaited = False
        if obstacle != self.obstacle:
            self.obstacle = obstacle
            self.changed.emit()
