"""Take the pictures of the panel in docs/ from a real napari window: all, or those named.

xvfb-run -a -s "-screen 0 1440x900x24" .venv/bin/python scripts/screenshots.py [NAME...]
"""

import sys
import time
from pathlib import Path

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

from napari_invprob.widgets import dock

DOCS = Path(__file__).resolve().parents[1] / "docs"


def settle():
    quiet = time.monotonic()
    while time.monotonic() - quiet < 1:
        QApplication.processEvents()
        time.sleep(0.005)
        if any(panel.worker.busy for panel in tabs.panels.values()):
            quiet = time.monotonic()


def solve(sample):
    viewer.open_sample("napari-invprob", sample)
    tabs.main.run()
    settle()


def side_by_side(stride=1):
    viewer.canvas.grid.enabled, viewer.canvas.grid.stride = True, stride
    for layer in viewer.layers if stride == 1 else ():
        layer.name_overlay.visible = layer.name_overlay.gridded = True
    settle()
    viewer.reset_view()


def reconstruct():
    solve("cell")
    tabs.main.before_after.slider.setValue(tabs.main.before_after.slider.maximum() // 2)
    viewer.scene.camera.zoom *= 1.4


def compare():
    viewer.open_sample("napari-invprob", "cell")
    panel = tabs.open("Compare")
    panel.run()
    settle()
    panel.sheet.zoom = 2.5


def localization():
    solve("filaments")
    viewer.layers.remove("filaments truth")
    viewer.layers.move_multiple([viewer.layers.index("filaments picture")], len(viewer.layers))
    side_by_side(stride=2)


def sources():
    solve("fluorospot")
    tabs.main.details.setCurrentIndex(
        max(k for k in range(tabs.main.details.count() - 1) if tabs.main.details.isTabVisible(k))
    )
    viewer.reset_view()


def compressive():
    solve("phantom")
    viewer.layers.remove("phantom truth")
    viewer.layers["phantom"].visible = True
    side_by_side()


def tomography():
    solve("brain")
    regions = np.zeros((256, 256), np.uint8)
    regions[80:84, 104:108], regions[112:124, 96:101] = 1, 2
    tabs.open("Curves").regions.value = viewer.add_labels(regions, name="regions")
    viewer.dims.set_point(0, 13)
    viewer.reset_view()


def modalities():
    solve("odt")
    viewer.layers.remove("odt truth")
    viewer.layers["odt"].visible = True
    side_by_side()


for scene in (reconstruct, compare, localization, sources, compressive, tomography, modalities):
    if scene.__name__ in sys.argv or len(sys.argv) == 1:
        viewer = napari.Viewer()
        viewer.window.resize(1366, 768)
        tabs = dock.Tabs.of(dock.show(viewer).viewer)
        scene()
        settle()
        viewer.window.screenshot(DOCS / f"{scene.__name__}.png", flash=False)
        viewer.close()
