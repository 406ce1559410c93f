"""All the results of a comparison in view at once, in front of napari's canvas."""

from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QPointF, QRect, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QFont, QFontMetrics, QImage, QPainter, QPen
from qtpy.QtWidgets import QWidget

from napari_invprob.io.figure import COLOURS
from napari_invprob.io.pictures import Look, Section, Sheet, Tile, look_of, round_length, wrapped
from napari_invprob.stack import Stack

_GAP = 3
_NARROWEST = 70  # Pixels. With less for each cell, the rows are wrapped.
_FONTS = range(13, 5, -1)
_TEXT = Qt.AlignmentFlag.AlignCenter.value | Qt.TextFlag.TextWordWrap.value
_CLICK = 4  # Pixels that the mouse may move within a click.


class SheetView(QWidget):
    """Every cell shows the same window of its image. The wheel zooms them, and a drag pans them."""

    picked = Signal(object)
    """With the key of the tile that was clicked."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.sheet: Sheet = []
        self.section, self.brightness = Section({}), 1.0
        self.chosen: Any = None
        self.against: Stack | None = None
        self.centre, self.zoom = np.full(2, 0.5), 1.0
        """As shares of the height and the width; and over the zoom at which all is in view."""
        self._look: Look | None = None
        self._pictures: dict[object, QImage] = {}
        self._state: object = None
        self._pressed = self._last = QPointF()
        self.hide()

    def cover(self, canvas: QWidget) -> None:
        if self.parent() is not canvas:
            self.setParent(canvas)
            canvas.installEventFilter(self)
        self.setGeometry(canvas.rect())
        self.show()
        self.raise_()

    def eventFilter(self, canvas: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Resize:
            self.setGeometry(canvas.rect())
        return False

    def display(
        self, sheet: Sheet, section: Section, chosen: Any, difference: bool, brightness: float
    ) -> None:
        """With `difference`, each picture is of how it differs from the `chosen` one."""
        self.sheet, self.section, self.chosen, self.brightness = sheet, section, chosen, brightness
        own = (tile.image for row in sheet for tile in row if tile.key == chosen)
        self.against = next(own, None) if difference and chosen else None
        self._look = look = look_of(sheet, section, brightness) if sheet else None
        state = section, self.against and chosen, look and (*look.low, *look.high)
        if state != self._state or not sheet:
            self._state, self._pictures = state, {}
        self.update()

    def cells(self) -> tuple[list[tuple[Tile, QRect, QRect]], QFont]:
        """Each tile with the places of its title and its picture, and the font in which all the
        titles fit. Together they fill the widget."""
        rows, font = self.sheet, self.font()
        if len(rows) == 1 or (rows and self.width() < _NARROWEST * len(rows[0])):
            rows = wrapped(rows, self.width() / max(self.height(), 1))
        if not rows:
            return [], font
        room = QRect(0, 0, self.width() // max(map(len, rows)) - _GAP, 0)
        for size in _FONTS:
            font.setPixelSize(size)
            metrics = QFontMetrics(font)
            needs = [metrics.boundingRect(room, _TEXT, t.title) for row in rows for t in row]
            head = max(2 * metrics.height(), *(need.height() for need in needs))
            narrow = max(need.width() for need in needs) <= room.width()
            if narrow and head <= 0.3 * self.height() / len(rows):
                break
        found = []
        tops = np.linspace(0, self.height(), len(rows) + 1).astype(int).tolist()
        for row, top, bottom in zip(rows, tops, tops[1:], strict=False):
            lefts = np.linspace(0, self.width(), len(row) + 1).astype(int).tolist()
            for tile, left, right in zip(row, lefts, lefts[1:], strict=False):
                title = QRect(left, top, right - left - _GAP, head)
                picture = QRect(left, top + head, title.width(), bottom - top - head - _GAP)
                found.append((tile, title, picture))
        return found, font

    def picture(self, tile: Tile) -> QImage:
        if (key := tile.key or tile.title) not in self._pictures:
            assert self._look
            assert tile.image
            look, planes = self._look, self.section.of(tile.image)
            other = None if self.against is None else self.section.of(self.against)
            rgb = look.rgb(planes) if other is None else look.difference(planes, other)
            height, width, _ = rgb.shape
            image = QImage(rgb.tobytes(), width, height, 3 * width, QImage.Format.Format_RGB888)
            self._pictures[key] = image.copy()
        return self._pictures[key]

    def _size(self) -> np.ndarray:
        """The height and the width that a whole picture has on the screen."""
        cells = self.cells()[0]
        if not (tile := next((tile for tile, _, _ in cells if tile.image), None)):
            return np.ones(2)
        assert tile.image
        image, place = self.picture(tile), cells[0][2]
        size = np.array([image.height() * self.section.aspect(tile.image), image.width()], float)
        return size * self.zoom * min(np.array([place.height(), place.width()]) / size)

    def paintEvent(self, event: Any) -> None:
        (cells, font), (height, width) = self.cells(), self._size()
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor("#262930"))
            painter.setFont(font)
            for tile, title, place in cells:
                chosen = tile.key is not None and tile.key == self.chosen
                painter.setPen(QPen(QColor(COLOURS[1] if chosen else "white"), 2))
                painter.drawText(title, _TEXT, tile.title)
                painter.fillRect(place, QColor("black"))
                if tile.image:
                    image, middle = self.picture(tile), QRectF(place).center()
                    left = middle.x() - self.centre[1] * width
                    whole = QRectF(left, middle.y() - self.centre[0] * height, width, height)
                    painter.setClipRect(place)
                    smooth = QPainter.RenderHint.SmoothPixmapTransform
                    painter.setRenderHint(smooth, bool(width < image.width()))
                    painter.drawImage(whole, image)
                    if tile is cells[0][0]:
                        _scale_bar(painter, place, width / image.width(), tile.image)
                    painter.setClipping(False)
                if chosen:
                    painter.drawRect(place.adjusted(1, 1, -1, -1))

    def wheelEvent(self, event: Any) -> None:
        self.zoom = float(np.clip(self.zoom * 1.25 ** (event.angleDelta().y() / 120), 1, 100))
        self._pan(np.zeros(2))

    def mousePressEvent(self, event: Any) -> None:
        self._pressed = self._last = event.position()

    def mouseMoveEvent(self, event: Any) -> None:
        step, self._last = event.position() - self._last, event.position()
        self._pan(np.array([step.y(), step.x()]))

    def mouseReleaseEvent(self, event: Any) -> None:
        if (event.position() - self._pressed).manhattanLength() <= _CLICK:
            for tile, title, place in self.cells()[0]:
                if tile.key and title.united(place).contains(event.position().toPoint()):
                    self.picked.emit(tile.key)

    def _pan(self, pixels: np.ndarray) -> None:
        reach = 0.5 * (1 - 1 / self.zoom)
        self.centre = np.clip(self.centre - pixels / self._size(), 0.5 - reach, 0.5 + reach)
        self.update()


def _scale_bar(painter: QPainter, place: QRect, zoom: float, image: Stack) -> None:
    length, words = round_length(max(place.width(), 1) / 4 / zoom, image.pixel_size_um.get("X"))
    painter.fillRect(
        QRectF(place.left() + 6, place.bottom() - 8, length * zoom, 3), QColor("white")
    )
    painter.drawText(place.left() + 6, place.bottom() - 12, words)
