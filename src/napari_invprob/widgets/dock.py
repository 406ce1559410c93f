"""One dock with a tab for each panel, and the menu entries that open it.

napari gives each menu entry a dock of its own. So the entry that is opened takes the viewer's tabs
over from the one before, and closes that.
"""

import weakref
from typing import Any, ClassVar

from napari.components import ViewerModel
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QLabel, QSizePolicy, QTabWidget, QVBoxLayout, QWidget

from napari_invprob.points import Points
from napari_invprob.widgets import layers, points
from napari_invprob.widgets.batch import BatchPanel
from napari_invprob.widgets.compare import ComparePanel
from napari_invprob.widgets.compiler import Compiler
from napari_invprob.widgets.curves import CurvesPanel
from napari_invprob.widgets.molecules import MoleculesPanel
from napari_invprob.widgets.panel import Panel
from napari_invprob.widgets.psf import BeadsPanel
from napari_invprob.widgets.reconstruct import ReconstructPanel
from napari_invprob.widgets.simulate import SimulatePanel

TABS: dict[str, type[Panel]] = {
    "Reconstruct": ReconstructPanel,
    "Compare": ComparePanel,
    "Beads": BeadsPanel,
    "Molecules": MoleculesPanel,
    "Curves": CurvesPanel,
    "Batch": BatchPanel,
    "Simulate": SimulatePanel,
}
_all_tabs: weakref.WeakSet[Tabs] = weakref.WeakSet()


class Tabs(QTabWidget):
    """The panels of one viewer. Each is made when it is first shown, and outlives the dock."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self.viewer = viewer
        self.panels: dict[str, Any] = {}
        self.setStyleSheet("QTabBar::tab { padding: 4px 3px; margin: 0; font-size: 11px }")
        self.setUsesScrollButtons(False)
        for name in TABS:
            self.addTab(_filled(QWidget()), name)
        self.main: ReconstructPanel = self.open("Reconstruct")
        self.compiler = Compiler(self, lambda: any(p.worker.busy for p in self.panels.values()))
        self.currentChanged.connect(lambda index: self.open(self.tabText(index)))
        self.main.needed.connect(lambda: self.open("Reconstruct"))
        self.main.job_changed.connect(self._tidy)
        viewer.layers.events.inserted.connect(self._tidy)
        viewer.layers.events.removed.connect(self._tidy)
        self._tidy()
        _all_tabs.add(self)

    def _tidy(self, _: object = None) -> None:
        """Hide the tabs that have nothing to work on. The menu still opens them."""
        stacks = (layers.own_stack(one) for one in layers.images(self.viewer) if one.ndim <= 5)
        job = self.main.job
        wanted = {
            "Beads": "psf" in job.views or job.optical,
            "Molecules": job.outputs[0].kind is Points or bool(points.tables(self.viewer)),
            "Curves": not job.framewise and any("T" in stack.axes for stack in stacks),
        }
        for index, name in enumerate(TABS):
            self.setTabVisible(index, wanted.get(name, True) or index == self.currentIndex())

    @staticmethod
    def of(viewer: ViewerModel) -> Tabs:
        return next((tabs for tabs in _all_tabs if tabs.viewer is viewer), None) or Tabs(viewer)

    def open(self, name: str) -> Any:
        """Bring a tab to the front, and give its panel."""
        index = list(TABS).index(name)
        if name not in self.panels:
            page: Any = self.widget(index)
            self.panels[name] = TABS[name](self.viewer)
            page.layout().addWidget(self.panels[name])
        self.setTabVisible(index, True)
        self.setCurrentIndex(index)
        return self.panels[name]


def _filled(widget: QWidget) -> QWidget:
    QVBoxLayout(widget).setContentsMargins(0, 0, 0, 0)
    return widget


class Reconstruct(QWidget):
    """What a menu entry puts into its dock. It hands what it does not have on to its `panel`."""

    tab: ClassVar[str] = "Reconstruct"
    job_name: ClassVar[str | None] = None

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__()
        viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.tabs = Tabs.of(viewer)
        before, layout = self.tabs.parent(), _filled(self).layout()
        assert layout is not None
        layout.addWidget(self.tabs)
        if isinstance(before, Reconstruct) and before.parent() is not None:
            viewer.window.remove_dock_widget(before)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.tabs.show()
        self.panel = self._open()

    def _open(self) -> Any:
        if self.job_name:
            self.tabs.main.choose_job(self.job_name)
        return self.tabs.open(self.tab)

    def __getattr__(self, name: str) -> Any:
        if "panel" not in vars(self):
            raise AttributeError(name)
        return getattr(self.panel, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "recipe":
            self.panel.recipe = value
        else:
            super().__setattr__(name, value)

    def event(self, event: Any) -> bool:
        # Closing a dock neither closes nor deletes its widget: it only takes away its parent.
        closing = event.type() == QEvent.Type.ParentAboutToChange and self.parent() is not None
        if closing and self.tabs.parent() is self:
            for panel in self.tabs.panels.values():
                panel.stop()
            window: Any = self
            while window.parent() is not None:
                window = window.parent()
            self.tabs.setParent(window)
        return super().event(event)

    def showEvent(self, event: Any) -> None:
        bar = getattr(self.parent(), "titleBarWidget", lambda: None)()
        for label in bar.findChildren(QLabel) if bar else ():
            label.setText("Inverse Problems")

    def hideEvent(self, event: Any) -> None:
        """napari's menu hides a dock that is open. If that was on another tab, the user wants
        this entry's."""
        dock: Any = self.parent()
        if dock and dock.isHidden() and not dock.underMouse() and self.tabs.parent() is self:
            main = self.tabs.main
            elsewhere = self.tabs.currentIndex() != list(TABS).index(self.tab)
            if elsewhere or self.job_name not in (None, main.job.name):
                QTimer.singleShot(0, self._come_back)

    def _come_back(self) -> None:
        if self.tabs.parent() is self and (dock := self.parentWidget()):
            dock.show()
            self._open()


def _entry(name: str, **fixed: str) -> Any:
    return type(name, (Reconstruct,), fixed)


Deconvolution = _entry("Deconvolution", job_name="deconvolve")
Spots, Storm = _entry("Spots", job_name="sources"), _entry("Storm", job_name="localize")
Compare, Beads, Molecules, Curves, Batch, Simulate = (_entry(n, tab=n) for n in list(TABS)[1:])


def show(viewer: Any) -> ReconstructPanel:
    """Open the dock of a viewer that has a window, at the Reconstruct panel."""
    tabs = Tabs.of(viewer := getattr(viewer, "__wrapped__", viewer))
    entry = tabs.parent()
    if isinstance(entry, Reconstruct) and (dock := entry.parentWidget()):
        dock.show()
    else:
        viewer.window.add_plugin_dock_widget("napari-invprob", "Reconstruct")
    return tabs.open("Reconstruct")
