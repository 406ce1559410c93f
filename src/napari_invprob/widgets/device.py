"""The choice of where to solve, which shows only if the machine has an accelerator."""

from concurrent.futures import ThreadPoolExecutor

from magicgui.widgets import ComboBox, Label
from qtpy.QtCore import QObject, QTimer

from napari_invprob import devices
from napari_invprob.jobs.base import Job
from napari_invprob.steps import Steps
from napari_invprob.widgets.controls import row
from napari_invprob.widgets.worker import Work

_LABELS = {"cuda": "Graphics card (CUDA)", "mps": "Graphics card (Apple)"}


class DeviceChoice(QObject):
    """The devices are looked for in a thread, since their libraries take seconds to import."""

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._names: list[str] = []
        self._portable = False
        self.box = ComboBox(
            choices=lambda _: [("Processor", ""), *((_LABELS.get(n, n), n) for n in self._names)],
            tooltip="Where to fit the PSF and to solve. The Batch tab uses it too.",
        )
        self.row = row(Label(value="Solve on"), self.box)
        self.row.native.hide()
        pool = ThreadPoolExecutor(1, "invprob-devices")
        self._search = pool.submit(devices.available)
        pool.shutdown(wait=False)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._look)
        self._timer.start(100)

    @property
    def name(self) -> str | None:
        """That of the chosen device, if the job can use one."""
        return (self._portable and self.box.value) or None

    def suit(self, job: type[Job]) -> None:
        self._portable = job.portable
        self._show()

    def applied(self, work: Work) -> Work:
        """The same work, on the device that is chosen now."""
        name = self.name

        def steps() -> Steps[None]:
            with devices.device(name):
                yield from work()

        return steps

    def _look(self) -> None:
        if self._search.done():
            self._timer.stop()
            self._names = self._search.result()
            self.box.reset_choices()
            self._show()

    def _show(self) -> None:
        self.row.native.setVisible(self._portable and bool(self._names))
