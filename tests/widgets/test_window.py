"""The plugin in a real napari window."""

import os
import subprocess
import sys

import npe2
import numpy as np
import pytest
from helpers import observed, recipe, scene
from napari._app_model import get_app_model
from qtpy.QtCore import QMimeData, QPoint, QPointF, Qt, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent
from qtpy.QtWidgets import QApplication, QScrollArea, QWidget

import napari_invprob as invprob
from napari_invprob.jobs.base import Job
from napari_invprob.samples.catalogue import SAMPLES
from napari_invprob.widgets import layers
from napari_invprob.widgets.app import open_viewer
from napari_invprob.widgets.dock import Tabs

pytestmark = pytest.mark.skipif(
    os.environ.get("QT_QPA_PLATFORM") == "offscreen", reason="needs a display; use scripts/test"
)
ENDLESS = {"lam": 1e-3, "solver": {"name": "admm", "iterations": 10**8, "tol": 0}}


@pytest.fixture
def window(qtbot, wait):
    viewer, panel = open_viewer()
    yield viewer, panel
    viewer.close()


def test_the_sample_sharpens_on_a_laptop_screen(qtbot, window, wait, notices):
    viewer, panel = window
    viewer.window.resize(1280, 720)
    qtbot.wait(300)
    assert viewer.window.geometry()[2:] == (1280, 720)
    before = viewer.screenshot(flash=False)[..., 0].astype(float)
    panel.run_button.native.click()
    wait(panel)
    after = viewer.screenshot(flash=False)[..., 0].astype(float)
    assert np.corrcoef(before.ravel(), after.ravel())[0, 1] > 0.8
    assert after.std() / after.mean() > 1.15 * before.std() / before.mean()
    assert not notices


def test_the_dock_closed_during_a_run_and_reopened(qtbot, window, wait, notices):
    viewer, panel = window
    panel.recipe = panel.recipe.replace(**ENDLESS)
    panel.run()
    qtbot.waitUntil(lambda: len(viewer.layers) == 3, timeout=60_000)
    viewer.window.remove_dock_widget(*viewer.window.dock_widgets.values())
    wait(panel)
    _, again = viewer.window.add_plugin_dock_widget("napari-invprob", "Reconstruct")
    assert again.source is viewer.layers["cell"]
    assert again.recipe.solver.iterations == 10**8
    again.recipe = again.recipe.replace(solver="auto")
    again.run()
    wait(again)
    assert viewer.layers[-1].metadata["complete"]
    assert not notices


def test_every_sample_and_panel_opens(window, notices):
    viewer, panel = window
    for name in SAMPLES:
        viewer.layers.clear()
        viewer.open_sample("napari-invprob", name)
        assert panel.recipe.job == invprob.Recipe.from_toml(panel.source.metadata["recipe"]).job
        assert panel.source.source.sample == ("napari-invprob", name)
    for name in ("Compare", "Simulate"):
        assert viewer.window.add_plugin_dock_widget("napari-invprob", name)[1].run_button.enabled
    assert not notices


def test_all_entries_share_one_dock_that_fits_a_laptop(qtbot, window, notices):
    viewer, panel = window
    viewer.window.resize(1366, 768)
    manifest = npe2.PluginManager.instance().get_manifest("napari-invprob")
    places = set()
    for widget in manifest.contributions.widgets:
        _, entry = viewer.window.add_plugin_dock_widget("napari-invprob", widget.display_name)
        qtbot.waitUntil(entry.panel.isVisible)
        qtbot.wait(30)
        assert list(viewer.window.dock_widgets.values()) == [entry]
        assert viewer.window.geometry()[2:] == (1366, 768)
        if entry.panel is panel:
            assert entry.job_name in (None, panel.job.name)
            places.add(panel.run_button.native.mapTo(entry, QPoint()).y())
    assert (len(places), notices) == (1, [])


def test_no_tab_scrolls_sideways_and_the_verdict_grows_with_the_window(qtbot, window):
    viewer, panel = window
    viewer.window.resize(1366, 768)
    tabs = Tabs.of(viewer)
    pairs = [(job, tab) for job in Job.options for tab in ("Reconstruct", "Compare", "Batch")]
    for job, tab in [*pairs, *(("deconvolve", tabs.tabText(k)) for k in range(tabs.count()))]:
        panel.choose_job(job)
        shown = tabs.open(tab)
        if hasattr(shown, "advanced"):
            shown.advanced.setChecked(True)
        qtbot.wait(10)
        assert shown.findChild(QScrollArea).horizontalScrollBar().maximum() == 0, (job, tab)
    tabs.open("Reconstruct")
    least = panel.details.height()
    viewer.window.resize(1440, 900)
    qtbot.waitUntil(lambda: panel.details.height() > least + 50)
    viewer.window.resize(1366, 768)
    qtbot.waitUntil(lambda: panel.details.height() == least)


def test_a_result_of_another_shape_is_brought_into_view(qtbot, window, wait):
    viewer, panel = window
    panel.input.value = viewer.add_image(np.ones((6, 48)), name="sinogram")
    panel.recipe = invprob.Recipe(job="tomography", lam=1, solver={"name": "admm", "iterations": 2})
    panel.run()
    wait(panel)
    assert viewer.scene.camera.center[-2:] == pytest.approx(viewer.layers[-1].extent.world.mean(0))


def test_a_menu_entry_opens_its_tab_and_a_sample_its_panel(qtbot, window):
    viewer, panel = window
    viewer.window.remove_dock_widget("all")
    viewer.open_sample("napari-invprob", "hubble")
    qtbot.waitUntil(panel.isVisible)
    assert (panel.source.name, panel.job.name) == ("hubble", "sources")
    for _ in range(2):  # The second time, napari would hide the dock.
        get_app_model().commands.execute_command("napari-invprob.compare")
        tabs = Tabs.of(viewer)
        qtbot.waitUntil(tabs.panels["Compare"].isVisible)
        tabs.setCurrentIndex(0)


def test_compare_shows_whole_images_and_leaves_the_viewer_as_it_was(qtbot, window, wait, notices):
    viewer, panel = window
    panel.input.value = source = viewer.add_image(observed(scene()), units="um", scale=(0.1, 0.1))
    panel.recipe = recipe(lam=1)
    _, compare = viewer.window.add_plugin_dock_widget("napari-invprob", "Compare")
    qtbot.wait(100)

    def view():
        looks = [(x, x.visible, x.contrast_limits, x.name_overlay.visible) for x in viewer.layers]
        camera, dims = viewer.scene.camera, viewer.dims
        return looks, viewer.canvas.grid.enabled, camera.zoom, camera.center, dims.ndim, dims.point

    compare.regularizers.boxes["learned"].setChecked(False)
    before, compare.count.value, compare.view.value = view(), 1, "layers"
    compare.run()
    wait(compare)
    assert sum(layer.visible for layer in viewer.layers) == 4
    across = 6.4 * viewer.scene.camera.zoom / (min(viewer.canvas.size) / 2)
    assert 0.8 < across <= 1
    assert all(x.contrast_limits == source.contrast_limits for x in viewer.layers if x.visible)
    viewer.window.remove_dock_widget(compare)
    assert view() == before
    viewer.window.add_plugin_dock_widget("napari-invprob", "Compare")
    qtbot.waitUntil(lambda: sum(layer.visible for layer in viewer.layers) == 4)
    assert not notices


def test_from_a_vendors_file_to_a_picture_by_one_drop_and_one_click(qtbot, window, wait, shared):
    viewer, panel = window
    mime, top = QMimeData(), panel.window()
    mime.setUrls([QUrl.fromLocalFile(str(shared / "vendors/example-multichannel.nd2"))])
    canvas = next(w for w in top.findChildren(QWidget) if type(w).__name__ == "QtViewer")
    state = Qt.DropAction.CopyAction, mime, Qt.MouseButton.LeftButton, Qt.KeyboardModifier(0)
    QApplication.sendEvent(canvas, QDragEnterEvent(QPoint(50, 50), *state))
    QApplication.sendEvent(canvas, QDropEvent(QPointF(50, 50), *state))
    qtbot.waitUntil(lambda: "multichannel" in panel.source.name and panel.readiness.known)
    assert panel.form.tags["job.psf.na"].text() == "file"
    qtbot.mouseClick(panel.run_button.native, Qt.MouseButton.LeftButton)
    wait(panel)
    result = viewer.layers[-1]
    assert "deconvolved" in result.name
    assert result.visible
    assert result.data.max() > 0
    assert result.metadata["estimates"]


def test_napari_opens_a_table_of_molecules(window, tmp_path, notices):
    viewer, _ = window
    (tmp_path / "t.csv").write_text("frame,xnano,ynano\n1,100,200\n2,300,400\n")
    (layer,) = viewer.open(tmp_path / "t.csv", plugin="napari-invprob")
    panel = viewer.window.add_plugin_dock_widget("napari-invprob", "Molecules")[1]
    assert panel.source is layer
    assert layer.features["y [nm]"].tolist() == [200, 400]
    assert not notices


def test_a_file_that_napari_itself_opened_keeps_its_calibration(window, tmp_path):
    stack = invprob.Stack(np.ones((5, 8, 9), "f4"), "TYX", {"Y": 0.2, "X": 0.2})
    invprob.write(tmp_path / "a.tif", stack)
    found = layers.stack_of(window[0].open(tmp_path / "a.tif", plugin="napari")[0])
    assert (found.axes, found.pixel_size_um) == ("TYX", stack.pixel_size_um)


def test_quitting_during_a_run_ends_cleanly(tmp_path):
    recipe(**ENDLESS).save(tmp_path / "r.toml")
    script = """
import napari
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication
from napari_invprob import Recipe
from napari_invprob.widgets.app import open_viewer
viewer, panel = open_viewer()
panel.recipe = Recipe.load("r.toml")
panel.run()
viewer.layers.events.inserted.connect(lambda: QTimer.singleShot(200, lambda: QApplication.exit(0)))
napari.run()
print(panel.worker.busy)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout.strip()) == (0, "True"), done.stderr
    assert "Traceback" not in done.stderr
