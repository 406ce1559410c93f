"""What a user's hand does, as Qt's own events."""

from qtpy.QtCore import QEvent, QPoint, QPointF, Qt
from qtpy.QtGui import QMouseEvent, QWheelEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QCheckBox, QSlider, QStyle, QStyleOptionSlider

LEFT, NONE, PLAIN = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton, Qt.KeyboardModifier(0)


def native(widget):
    return getattr(widget, "native", widget)


def click(widget, at=None):
    widget = native(widget)
    if at is None and isinstance(widget, QCheckBox):
        at = QPoint(8, widget.height() // 2)
    QTest.mouseClick(widget, LEFT, PLAIN, at or widget.rect().center())


def drag(widget, start, end):
    widget = native(widget)
    QTest.mousePress(widget, LEFT, PLAIN, start)
    for share in (0.1, 0.5, 1):
        at = QPointF(start) + (QPointF(end) - QPointF(start)) * share
        event = QMouseEvent(QEvent.Type.MouseMove, at, widget.mapToGlobal(at), NONE, LEFT, PLAIN)
        QApplication.sendEvent(widget, event)
        QTest.qWait(20)  # napari drops moves that come faster than its frames.
    QTest.mouseRelease(widget, LEFT, PLAIN, end)


def slide(slider, pixels):
    """Drag the handle of a slider to the right."""
    slider, option = native(slider), QStyleOptionSlider()
    slider = slider if isinstance(slider, QSlider) else slider.findChild(QSlider)
    slider.initStyleOption(option)
    parts = QStyle.ComplexControl.CC_Slider, option, QStyle.SubControl.SC_SliderHandle, slider
    handle = slider.style().subControlRect(*parts).center()
    drag(slider, handle, handle + QPoint(pixels, 0))


def wheel(widget, notches):
    at = QPointF(native(widget).rect().center())
    turn = QPoint(), QPoint(0, 120 * notches), NONE, PLAIN, Qt.ScrollPhase.NoScrollPhase, False
    QApplication.sendEvent(native(widget), QWheelEvent(at, at, *turn))


def pick(box, text):
    """Open a drop-down list, and click an entry."""
    box = native(box)
    assert box.findText(text, Qt.MatchFlag.MatchContains) >= 0
    click(box)
    view = box.view()
    index = view.model().index(box.findText(text, Qt.MatchFlag.MatchContains), 0)
    QTest.qWait(QApplication.doubleClickInterval() + 50)  # Until then the list ignores a release.
    view.setCurrentIndex(index)
    click(view.viewport(), view.visualRect(index).center())
    assert text in box.currentText()


def type_into(box, text):
    click(box)
    native(box).selectAll()
    QTest.keyClicks(native(box), text) if text else QTest.keyClick(native(box), Qt.Key.Key_Delete)
