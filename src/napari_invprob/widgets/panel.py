"""What the panels have in common: a worker, a status line, and a frame that fits a small screen."""

from collections.abc import Callable, Collection, Generator, Sequence
from typing import Any

from magicgui.widgets import Container, PushButton
from napari.components import ViewerModel
from napari.utils import notifications
from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtWidgets import (
    QFrame,
    QLabel,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_invprob.engine.progress import PREPARING, Meter, Progress
from napari_invprob.errors import Finding, explain
from napari_invprob.settings import Choice
from napari_invprob.steps import yielding
from napari_invprob.widgets import controls, words
from napari_invprob.widgets.form import Form
from napari_invprob.widgets.worker import Work, Worker

_LAPTOP = 690  # The pixels that a window of 768 leaves to a panel.


def _plain(message: str) -> str:
    """napari's notifications would render markup in a file's or a layer's name."""
    return message.replace("<", "<\N{WORD JOINER}")


class Panel(QWidget):
    """Settings go into `body`, which scrolls; buttons go into `footer`, which stays in view."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        # napari hands plugins a proxy, through which a layer is never the same object twice.
        self.viewer: ViewerModel = getattr(viewer, "__wrapped__", viewer)
        self.worker = Worker(self)
        self.worker.progressed.connect(lambda steps: self.attempt(self._progressed, steps))
        self.worker.found.connect(self._found)
        self.worker.ended.connect(self._ended)
        self._warned: set[str] = set()
        self._placed: list[Any] = []
        self._done: list[Callable[[], object]] = []
        self._growing: tuple[QWidget, int] | None = None
        self._meter = Meter()
        self._forms: Sequence[Form[Any]] = ()

        self.progress, self.status = QProgressBar(), QLabel()
        self.progress.setTextVisible(False)
        self.progress.setMaximum(1000)
        self.progress.setMaximumHeight(8)
        self.status.setWordWrap(True)
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
        self.status.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        content = QWidget()
        self.body, self.footer = QVBoxLayout(content), QVBoxLayout()
        self.body.setContentsMargins(0, 0, 4, 0)
        self.body.setAlignment(Qt.AlignmentFlag.AlignTop)
        scroll = QScrollArea()
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setWidget(content)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 6, 4)
        layout.addWidget(scroll, stretch=1)
        layout.addLayout(self.footer)
        self.footer.setSpacing(4)
        self.setMinimumWidth(370)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

        self._revision, self._watch = Choice.revision, QTimer(self)
        self._watch.timeout.connect(self._look_for_options)
        self._watch.start(500)

        events = self.viewer.layers.events
        for event in (events.inserted, events.removed, events.moved, events.renamed):
            event.connect(self._layers_changed)
        events.removing.connect(self._claim_canvas)

    def _claim_canvas(self, _: object) -> None:
        """When a layer goes, napari sends its pending OpenGL commands to whichever context is
        current. After a repaint of a panel that is Qt's own, and the next draw can crash."""
        window: Any = self.window()
        for widget in window.findChildren(QWidget):
            if widget.inherits("QOpenGLWidget"):
                widget.makeCurrent()

    def _look_for_options(self) -> None:
        if self._revision != Choice.revision:
            self._revision = Choice.revision
            self.attempt(self.learn_options)

    def learn_options(self) -> None:
        """Called when an operator, a regularizer, a solver or a job has been registered."""

    def place(self, layout: QVBoxLayout, *widgets: Any) -> None:
        """Add Qt or magicgui widgets."""
        for widget in widgets:
            self._placed.append(widget)
            layout.addWidget(getattr(widget, "native", widget))

    def place_form(self, *forms: Form[Any], extras: Sequence[Any] = ()) -> None:
        self._forms = forms
        self.place(self.body, *(part for form in forms for part in (form.basic, form.wide)))
        folded = controls.column(*(form.advanced for form in forms), *extras, labels=False)
        self.place_fold("Advanced", folded)

    def place_fold(self, title: str, widget: Any) -> None:
        """Add a widget that stays folded away until the button `advanced` is pressed."""
        self.advanced = button = QPushButton(f"▸ {title}")
        button.setCheckable(True)
        button.setToolTip("Settings that are seldom needed.")
        button.setStyleSheet("text-align: left")
        self.place(self.body, button, widget)
        native = getattr(widget, "native", widget)
        native.hide()
        button.toggled.connect(native.setVisible)
        button.toggled.connect(lambda unfolded: button.setText(f"{'▸▾'[unfolded]} {title}"))

    def fix_status(self) -> None:
        """Give the status two lines, so that what is around it does not move."""
        self.status.setFixedHeight(38)
        self.status.setAlignment(Qt.AlignmentFlag.AlignTop)

    def let_grow(self, widget: QWidget, least: int) -> None:
        """Give a part of the footer a height that depends on the window's alone."""
        self._growing = widget, least
        widget.setFixedHeight(least)

    def resizeEvent(self, event: Any) -> None:
        if self._growing:
            widget, least = self._growing
            widget.setFixedHeight(least + min(max(self.height() - _LAPTOP, 0) * 3 // 4, 200))

    def button(self, text: str, tooltip: str, action: Callable[[], object]) -> PushButton:
        return controls.button(text, tooltip, lambda: self.attempt(action))

    def attempt(self, action: Callable[..., object], *arguments: Any) -> None:
        """Whatever goes wrong becomes a notification, and the panel stays usable."""
        try:
            action(*arguments)
        except Exception as error:
            self.worker.stop()
            self.fail(error)

    def worded(self, message: str, paths: Collection[str] = ()) -> str:
        """The message with this panel's labels in place of the command line's flags."""
        return words.worded(message, self._forms[0], paths) if self._forms else message

    def fail(self, error: Exception) -> None:
        self.status.setText(message := self.worded(explain(error)))
        notifications.show_error(_plain(message))

    def _found(self, finding: Finding) -> None:
        if finding.severity == "warning" and (message := str(finding)) not in self._warned:
            self._warned.add(message)
            notifications.show_warning(_plain(self.worded(message, finding.settings)))

    def start(self, work: Work, gently: bool = False) -> None:
        if not gently:
            self._warned.clear()
            self._meter = Meter()
            self.status.setText("Starting. The very first run may also have to compile.")
            self.progress.setValue(0)
        self.worker.start(work, gently)
        self.refresh_buttons()

    def compute(self, work: Callable[[], Any], then: Callable[[Any], object]) -> None:
        """`work` runs in the worker, and `then` takes its result in the window. Work that is a
        generator can be stopped wherever it yields."""

        def steps() -> Generator[Progress]:
            yield Progress(PREPARING)
            if isinstance(result := work(), Generator):
                result = yield from yielding(Progress(PREPARING), result)
            self._done.append(lambda: then(result))

        self.start(steps)
        self.status.setText("Working…")

    def stop(self) -> None:
        if not self.worker.stopped:
            self.worker.stop()
            self.status.setText("Stopped.")
            self.refresh_buttons()

    def time_left(self) -> str:
        """A sentence to add to the status, once the pace is known and the wait is worth telling."""
        if (left := self._meter.seconds_left) is None or left < 3:
            return ""
        time = f"{left / 60:.0f} min" if left > 90 else f"{left:.0f} s"
        return f" About {time} left{' of this step' * self._meter.calibrating}."

    def _progressed(self, steps: list[Progress]) -> None:
        self._meter.add(steps)
        self.progress.setValue(round(1000 * self._meter.fraction))
        self.show_progress(steps)

    def _ended(self, error: Exception | None) -> None:
        while self._done:
            self.attempt(self._done.pop(0))
        self.attempt(self.show_end)
        self.refresh_buttons()
        if error:
            self.fail(error)

    def _layers_changed(self, _: object) -> None:
        for widget in self._placed:
            _reset_layer_boxes(widget)
        self.layers_changed()

    def changeEvent(self, event: Any) -> None:
        # Closing a dock neither closes nor deletes its widget: it only takes away its parent.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.stop()
        super().changeEvent(event)

    def showEvent(self, event: Any) -> None:
        self._watch.start()

    def closeEvent(self, event: Any) -> None:
        self.stop()
        self._watch.stop()
        super().closeEvent(event)

    def show_progress(self, steps: list[Progress]) -> None:
        """Called with what the worker has yielded since the last call."""

    def show_end(self) -> None:
        """Called when the worker has finished, stopped or failed."""

    def refresh_buttons(self) -> None:
        """Called when work starts or ends."""

    def layers_changed(self) -> None:
        """Called when a layer is added, removed, moved or renamed."""


def _reset_layer_boxes(widget: Any) -> None:
    if isinstance(widget, controls.LayerBox):
        widget.reset_choices()
    elif isinstance(widget, Container):
        for child in widget:
            _reset_layer_boxes(child)
