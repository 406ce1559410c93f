"""Colours, edited points, dropped files and the sheet, with the mouse in a real window."""

import csv
import os

import napari
import numpy as np
import pytest
from helpers import PSF, observed, recipe, scene, snr, spots
from mouse import click, drag, pick, slide, wheel
from qtpy.QtCore import QMimeData, QPoint, QPointF, Qt, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent, QFontMetrics
from qtpy.QtWidgets import QApplication, QInputDialog, QWidget

import napari_invprob as invprob
from napari_invprob import Recipe, Stack
from napari_invprob.engine import locks
from napari_invprob.widgets import compare as compare_module
from napari_invprob.widgets import controls, dock, layers
from napari_invprob.widgets.sources import Cells, Threshold
from napari_invprob.widgets.state import State

pytestmark = pytest.mark.skipif(
    os.environ.get("QT_QPA_PLATFORM") == "offscreen", reason="needs a display; use scripts/test"
)
PIXEL = {"Y": 0.1, "X": 0.1}
TWO = Stack(np.stack([observed(scene(seed=k)) for k in (0, 3)]), "CYX", PIXEL, name="two")
PLACES = np.array([[10.0, 12.0], [30.0, 26.0], [20.0, 38.0]])


class Window:
    def __init__(self, qtbot, wait, folder):
        self.viewer, self.qtbot, self.wait, self.folder = napari.Viewer(), qtbot, wait, folder
        self.viewer.window.resize(1366, 768)
        self.panel = dock.show(self.viewer)
        self.tabs = dock.Tabs.of(self.viewer)
        qtbot.waitUntil(self.panel.isVisible)

    def find(self, kind):
        return next(w for w in self.panel.window().findChildren(QWidget) if w.inherits(kind))

    def drop(self, stack, name="a.tif"):
        if stack is not None:
            invprob.write(self.folder / name, stack)
        (mime := QMimeData()).setUrls([QUrl.fromLocalFile(str(self.folder / name))])
        state = Qt.DropAction.CopyAction, mime, Qt.MouseButton.LeftButton, Qt.KeyboardModifier(0)
        QApplication.sendEvent(self.find("QtViewer"), QDragEnterEvent(QPoint(50, 50), *state))
        QApplication.sendEvent(self.find("QtViewer"), QDropEvent(QPointF(50, 50), *state))
        self.qtbot.wait(200)

    def run(self):
        click(self.panel.run_button)
        self.wait(self.panel)

    def tab(self, name):
        bar = self.tabs.tabBar()
        click(bar, bar.tabRect(list(dock.TABS).index(name)).center())
        self.qtbot.wait(50)
        return self.tabs.panels[name]

    def over(self, layer, place):
        """The point of the canvas at a place in a layer."""
        camera = self.viewer.scene.camera
        away = (np.array(layer.data_to_world(place))[-2:] - camera.center[-2:]) * camera.zoom
        return self.find("QOpenGLWidget").rect().center() + QPoint(*away[::-1].astype(int).tolist())


@pytest.fixture
def window(qtbot, wait, tmp_path, monkeypatch, notices):
    for module in (controls, compare_module):
        monkeypatch.setattr(module, "ask_save", lambda _, title, name, kinds: tmp_path / name)
    window = Window(qtbot, wait, tmp_path)
    yield window
    window.viewer.close()
    assert not [notice for notice in notices if notice[0] == "error"]


def test_a_dropped_tiff_keeps_its_scale_and_a_result_its_verdict(window, tmp_path):
    frames = np.stack([observed(scene())] * 5)
    frames[0, 3, 3] = np.nan
    window.drop(Stack(frames, "TYX", PIXEL))
    (layer,) = window.viewer.layers
    assert (list(layer.scale), layer.axis_labels) == ([1, 0.1, 0.1], tuple("TYX"))
    with pytest.warns(invprob.InvprobWarning, match="NaN"):
        invprob.run(recipe(lam=1), Stack(frames, "TYX"), output=tmp_path / "b.tif")
    window.drop(None, "b.tif")
    assert window.panel.state is State.SAVED
    assert "1 pixel(s) are NaN" in window.panel.verdict.toPlainText()


def test_channels_and_their_results_are_an_overlay_with_a_lam_each(window, tmp_path):
    viewer, panel = window.viewer, window.panel
    window.drop(TWO)
    assert [x.name for x in viewer.layers] == ["a channel 1", "a channel 2"]
    panel.recipe = recipe()
    window.run()
    lit = [x for x in viewer.layers if x.visible]
    assert [(x.name[:13], x.blending) for x in lit] == [("a deconvolved", "additive")] * 2
    red, green, _ = viewer.screenshot(flash=False)[..., :3].reshape(-1, 3).T.astype(int)
    assert min((red - green).max(), (green - red).max()) > 100
    pick(panel.strength.channel, "2")
    slide(panel.strength.slider, 25)
    window.wait(panel)
    first, second = panel.recipe.strength
    assert first == 1 < second
    click(panel.save_button)
    saved = invprob.read(file := tmp_path / "a deconvolved.tif")
    np.testing.assert_array_equal(saved.data, [x.data for x in lit])
    assert Recipe.load(file).strength == (first, second)
    for k, strength in enumerate((first, second)):
        assert snr(saved.data[k], invprob.run(recipe(strength=strength), TWO.data[k]).data) > 35
    slide(panel.before_after.slider, 60)
    wipes = [x for x in viewer.layers if x.visible]
    assert [x.colormap for x in wipes] == [x.colormap for x in lit]
    np.testing.assert_array_equal(np.asarray(wipes[1].data)[:, 0], TWO.data[1, :, 0])


def test_the_raw_half_of_the_wipe_is_seen_beside_a_far_brighter_result(window):
    truth = np.zeros((64, 64))
    truth[4::8, 4::8] = 1e5
    window.drop(Stack(observed(truth, sigma=1) + 20))
    window.panel.recipe = recipe(regularizer="l1")
    window.run()
    slide(window.panel.before_after.slider, window.panel.before_after.slider.width() // 2)
    wipe = window.viewer.layers[-1]
    assert wipe.name.startswith("before ×")
    picture = window.viewer.screenshot(flash=False)[..., 0]
    assert picture[:, : picture.shape[1] * 2 // 5].max() > 128


def test_points_that_are_added_moved_and_deleted_count(window, tmp_path):
    viewer, panel = window.viewer, window.panel
    window.drop(Stack(spots(PLACES + 0.5, [6000, 6000, 3000], background=100)))
    labels = viewer.add_labels(np.full(panel.source.data.shape, 1, np.uint8))
    labels.data[:, 20:] = 2
    pick(panel.form.controls["job"], "Spots")
    panel.form.controls["job.labels"].state = labels
    window.run()
    viewer.layers.selection.active = layer = viewer.layers["a sources"]
    canvas, cells = window.find("QOpenGLWidget"), panel.details.views[Cells]
    layer.mode = "add"
    click(canvas, window.over(layer, (35, 5)))
    assert panel.status.text() == "4 sources (edited: 1 added)."
    layer.mode = "select"
    drag(canvas, window.over(layer, PLACES[1]), window.over(layer, (25, 8)))
    click(canvas, window.over(layer, PLACES[2]))
    layer.remove_selected()
    for _ in range(2):  # They also outlast a new λ.
        assert panel.status.text() == "3 sources (edited: 1 added, 1 moved, 1 deleted)."
        assert cells.table()["sources"].tolist() == [3, 0]
        click(panel.save_button)
        saved = invprob.read_points(tmp_path / "a sources edited.csv")
        np.testing.assert_allclose(saved.positions, layer.data)
        order = np.argsort(saved["edited"])
        assert saved["edited"][order].tolist() == [0, 1, 2]
        np.testing.assert_allclose(saved.positions[order], [PLACES[0], (25, 8), (35, 5)], atol=2)
        assert np.isnan(saved["flux"][order]).tolist() == [False, False, True]
        assert saved.metadata["edited"] == {"added": 1, "moved": 1, "deleted": 1}
        slide(panel.strength.slider, 3)
        window.wait(panel)


def test_each_channel_has_its_own_threshold(window, tmp_path):
    panel, fluxes = window.panel, ([9000, 6000, 2000], [2000, 6000, 9000])
    window.drop(Stack(np.stack([spots(PLACES + 0.5, f, background=100) for f in fluxes]), "CYX"))
    pick(panel.form.controls["job"], "Spots")
    window.run()
    pick(panel.strength.channel, "2")
    view = panel.details.views[Threshold]
    panel.details.setCurrentWidget(view)
    window.qtbot.wait(100)
    table, box = panel.session.run.result(), view.getViewBox()
    wanted = np.log10(np.sort(table["significance"][table["channel"] == 1])[:2]).mean()
    start, end = (
        view.mapFromScene(box.mapViewToScene(QPointF(x, 0.5))) for x in (view.line.value(), wanted)
    )
    window.qtbot.mouseMove(view.viewport(), start)
    drag(view.viewport(), start, end)
    click(panel.save_button)
    saved = invprob.read_points(file := tmp_path / "a sources.csv")
    assert np.bincount(saved["channel"]).tolist() == [3, 2]
    assert len(invprob.run(Recipe.load(file), tmp_path / "a.tif")) == 5


def test_the_sheet_fills_the_canvas_and_gives_the_result_that_is_picked(window, tmp_path):
    window.drop(TWO)
    window.panel.recipe = recipe()
    compare = window.tab("Compare")
    for name in ("goods", "learned", "richardson-lucy"):
        click(compare.regularizers.boxes[name])
    assert not compare.solvers.isVisible()
    compare.count.value = 3
    click(compare.run_button)
    window.wait(compare)
    sheet, canvas = compare.sheet, window.find("QOpenGLWidget")
    assert "failed" not in compare.status.text()
    for size in ((1000, 600), (1366, 768)):
        window.viewer.window.resize(*size)
        window.qtbot.wait(100)
        (cells, font), area = sheet.cells(), canvas.width() * canvas.height()
        assert (sheet.isVisible(), sheet.size()) == (True, canvas.size())
        assert sum(tile.key is not None for tile, _, _ in cells) == 9
        assert sum(t.width() * (t.height() + p.height()) for _, t, p in cells) > 0.9 * area
        for tile, title, _ in cells:
            assert title.contains(QFontMetrics(font).boundingRect(title, 0x1084, tile.title))
    counts = [int(tile.title.split()[-2]) for tile, _, _ in cells[-3:]]
    assert counts[0] > counts[1] > counts[2]
    tile, _, place = cells[7]
    click(sheet, place.center())
    click(compare.difference)
    assert sheet.grab(place.adjusted(4, 4, -4, -4)).toImage().allGray()
    assert not sheet.grab(cells[1][2].adjusted(4, 4, -4, -4)).toImage().allGray()
    click(compare.difference)
    wheel(sheet, 4)
    drag(sheet, place.center(), place.center() + QPoint(30, 0))
    assert (sheet.zoom > 2, sheet.centre[1] < 0.5, sheet.chosen) == (True, True, tile.key)
    click(compare.exports[-1])
    assert (tmp_path / "comparison.png").stat().st_size > 100_000

    click(compare.adopt_button)
    window.wait(window.panel)
    assert (window.panel.isVisible(), sheet.isVisible()) == (True, False)
    click(window.panel.save_button)
    saved = Recipe.load(file := tmp_path / "a deconvolved.tif")
    assert (saved.regularizer.name, saved.strength) == ("tv", 4)
    assert snr(invprob.read(file).data, tile.image.data) > 35


def test_the_sheet_shows_a_volume_from_the_side(window):
    volume = np.stack([observed(scene()) * (z == 1) + 10 for z in range(6)])
    window.drop(Stack(volume, "ZYX", {"Z": 0.3, **PIXEL}))
    window.panel.recipe = recipe(PSF[None], lam=1, screen=False)
    compare = window.tab("Compare")
    compare.count.value = 1
    click(compare.run_button)
    window.wait(compare)
    pick(compare.view, "XZ")
    for tile, _, _ in compare.sheet.cells()[0]:
        picture = compare.sheet.picture(tile)
        rows = [sum(picture.pixelColor(x, z).red() for x in range(64)) for z in range(6)]
        assert (picture.height(), np.argmax(rows)) == (6, 1)


def test_a_batch_is_locked_pairs_its_masks_and_keeps_a_microscope(window, tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_folder", lambda: tmp_path / "kept")
    monkeypatch.setattr(QInputDialog, "getText", lambda *_: ("Room 12", True))
    for cell, name in enumerate("ab", 4):
        image = spots(PLACES + 0.5, [2000 * cell] * 3, background=100)
        invprob.write(tmp_path / f"{name}.tif", Stack(image, "YX", PIXEL))
        invprob.write(tmp_path / f"masks/{name}.tif", Stack(np.full(image.shape, cell, "u1")))
    window.drop(None)
    pick(window.panel.form.controls["job"], "Spots")
    window.run()
    batch = window.tab("Batch")
    batch.choose([tmp_path / "a.tif", tmp_path / "b.tif"])
    batch.folder.value, batch.masks.value = tmp_path / "out", "masks/{name}.tif"
    click(batch.locked)
    click(batch.run_button)
    window.wait(batch)
    rows = list(csv.DictReader((tmp_path / "out/all-cells.csv").read_text().splitlines()))
    assert [(r["file"], r["cell"], r["sources"]) for r in rows] == [
        ("a.tif", "4", "3"),
        ("b.tif", "5", "3"),
    ]
    a, b = (invprob.read_points(tmp_path / f"out/{name}_sources.csv") for name in "ab")
    assert a.metadata["estimates"] == b.metadata["estimates"]
    click(batch.keep_button)
    assert batch.microscope.current_choice == "Room 12"
    assert Recipe.load(locks.microscopes()["Room 12"]).calibration


def test_tabs_that_do_not_apply_are_out_of_the_way(window):
    def shown():
        return {name for k, name in enumerate(dock.TABS) if window.tabs.isTabVisible(k)}

    window.drop(TWO)
    assert shown() == {"Reconstruct", "Compare", "Beads", "Batch", "Simulate"}
    assert window.panel.form.controls["solver"].native.isVisible()
    layers.add_stack(window.viewer, Stack(np.ones((3, 8, 8)), "TYX", PIXEL))
    assert "Curves" in shown()
    pick(window.panel.form.controls["job"], "localization")
    assert {"Molecules", "Curves"} & shown() == {"Molecules"}
