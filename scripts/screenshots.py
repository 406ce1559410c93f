"""Take the pictures in docs/ from a real napari window.

xvfb-run -a -s "-screen 0 1440x900x24" .venv/bin/python scripts/screenshots.py
"""

import time
from pathlib import Path

import numpy as np
from qtpy.QtWidgets import QApplication

from napari_invprob.widgets.app import open_viewer

DOCS = Path(__file__).resolve().parents[1] / "docs"


def settle(panel):
    quiet = time.monotonic()
    while time.monotonic() - quiet < 1:
        QApplication.processEvents()
        time.sleep(0.005)
        if panel.worker.busy:
            quiet = time.monotonic()


def save(viewer, name):
    viewer.window.screenshot(DOCS / name, flash=False)


viewer, panel = open_viewer()
viewer.window.resize(1366, 768)
panel.run_button.native.click()
settle(panel)
viewer.layers.remove("cell truth")
viewer.canvas.grid.enabled, viewer.canvas.grid.shape = True, (1, 2)
for layer in viewer.layers:
    layer.name_overlay.visible = layer.name_overlay.gridded = True
settle(panel)
viewer.reset_view()
viewer.scene.camera.zoom *= 1.9
settle(panel)
save(viewer, "reconstruct.png")

viewer.layers.clear()
viewer.canvas.grid.shape = (-1, -1)
viewer.open_sample("napari-invprob", "cell")
_, compare = viewer.window.add_plugin_dock_widget("napari-invprob", "Compare", tabify=True)
compare.regularizers.boxes["tikhonov"].setChecked(True)
compare.truth.value = viewer.layers["cell truth"]
viewer.layers["cell truth"].visible = viewer.layers["cell truth"].name_overlay.visible = True
viewer.layers["cell truth"].name_overlay.gridded = True
compare.run_button.native.click()
settle(compare)
compare.table.selectRow(2)
viewer.reset_view()
viewer.scene.camera.zoom *= 2.6
settle(compare)
save(viewer, "compare.png")
viewer.close()

viewer, panel = open_viewer()
viewer.window.resize(1366, 768)
viewer.layers.clear()
viewer.open_sample("napari-invprob", "filaments")
panel.run_button.native.click()
settle(panel)
viewer.layers.remove("filaments truth")
viewer.layers.move_multiple([viewer.layers.index("filaments picture")], 3)
viewer.canvas.grid.enabled, viewer.canvas.grid.stride = True, 2
settle(panel)
viewer.reset_view()
settle(panel)
save(viewer, "localization.png")

viewer.layers.clear()
viewer.canvas.grid.enabled = False
viewer.open_sample("napari-invprob", "fluorospot")
panel.run_button.native.click()
settle(panel)
viewer.reset_view()
settle(panel)
save(viewer, "sources.png")

viewer.layers.clear()
viewer.open_sample("napari-invprob", "phantom")
panel.run_button.native.click()
settle(panel)
viewer.layers.remove("phantom truth")
viewer.layers["phantom"].visible = True
viewer.canvas.grid.enabled, viewer.canvas.grid.stride = True, 1
for layer in viewer.layers:
    layer.name_overlay.visible = layer.name_overlay.gridded = True
settle(panel)
viewer.reset_view()
settle(panel)
save(viewer, "compressive.png")

viewer.layers.clear()
viewer.canvas.grid.enabled = False
viewer.open_sample("napari-invprob", "brain")
panel.run_button.native.click()
settle(panel)
_, curves = viewer.window.add_plugin_dock_widget("napari-invprob", "Time curves", tabify=True)
regions = np.zeros((256, 256), np.uint8)
regions[80:84, 104:108], regions[112:124, 96:101] = 1, 2
curves.regions.value = viewer.add_labels(regions, name="regions")
viewer.dims.set_point(0, 13)
viewer.reset_view()
settle(panel)
save(viewer, "tomography.png")
viewer.close()
