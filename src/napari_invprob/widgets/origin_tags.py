"""Where the value of a setting comes from: the user, the file, or a measurement."""

from collections.abc import Mapping
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QLineEdit

TYPED, FILE, MEASURED = "typed", "file", "measured"


class Tag(QLabel):
    """A word at the right end of a box."""

    def __init__(self, box: QLineEdit) -> None:
        super().__init__()
        self._box = box
        self.setStyleSheet("min-width: 0; background: none; color: #909090; font-size: 10px")
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        layout = QHBoxLayout(box)
        layout.setContentsMargins(0, 0, 4, 0)
        layout.addWidget(self, alignment=Qt.AlignmentFlag.AlignRight)

    def say(self, origin: str) -> None:
        if origin != self.text():
            self.setText(origin)
            self._box.setTextMargins(0, 0, self.sizeHint().width() + 2 if origin else 0, 0)


def estimate(path: str, estimates: Mapping[str, Any]) -> Any:
    """What was measured for the setting at a path such as "job.psf.na", if anything."""
    names = path.split(".")
    for first in range(len(names)):
        found: Any = estimates
        for name in names[first:]:
            found = found.get(name, found.get(f"{name}_nm")) if isinstance(found, Mapping) else None
        values = found if isinstance(found, list | tuple) else [found]
        if 0 < len(values) <= 6 and all(isinstance(value, int | float) for value in values):
            return tuple(values)
    return None


def rounded(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(rounded, value))
    return f"{float(f'{value:.4g}'):.10g}" if isinstance(value, float) else str(value)
