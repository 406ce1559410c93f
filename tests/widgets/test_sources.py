import numpy as np
import pytest
from cells import cell, spotted
from helpers import spots
from napari.components import ViewerModel

import napari_invprob as invprob
from napari_invprob import Recipe
from napari_invprob.jobs.sources.job import Finder
from napari_invprob.metrics.matching import pairs
from napari_invprob.simulate.spots import Spots
from napari_invprob.widgets import controls, session
from napari_invprob.widgets.compare import ComparePanel
from napari_invprob.widgets.reconstruct import ReconstructPanel
from napari_invprob.widgets.sources import Cells, Matches, Threshold

PLACES = np.array([[10.0, 12.0], [30.0, 26.0], [20.0, 38.0]])
IMAGE = spots(PLACES + 0.5, [6000, 6000, 900], background=100)


@pytest.fixture
def panel(qtbot, wait):
    viewer = ViewerModel()
    viewer.add_image(IMAGE, name="sky", scale=(2, 2), translate=(5, -9))
    panel = ReconstructPanel(viewer)
    qtbot.addWidget(panel)
    panel.form.controls["job"].value = "sources"
    yield panel
    panel.stop()


def test_the_method_follows_the_job(panel):
    for job in ("sources", "localize", "sources", "deconvolve"):
        panel.form.controls["job"].value = job
        assert panel.recipe == invprob.Recipe(job=job)


def test_a_run_fills_its_layers_and_lam_is_live(panel, wait, notices):
    panel.run()
    wait(panel)
    layers = panel.viewer.layers
    found = layers["sky sources"]
    np.testing.assert_allclose(found.data_to_world(found.data[0]), [25, 15], atol=0.3)
    np.testing.assert_array_equal(found.features["flux"], invprob.find_sources(IMAGE)["flux"])
    total = sum(layers[f"sky {name}"].data for name in ("foreground", "background", "residual"))
    np.testing.assert_allclose(total, IMAGE, atol=1e-3)
    assert panel.status.text().startswith("3 sources")
    assert layers["sky dictionary"].data.max() == 1
    panel.strength.slider.value = 35
    wait(panel)
    assert len(found.data) == 2
    assert panel.status.text().startswith("2 sources")
    assert not [notice for notice in notices if notice[0] == "error"]


def test_kernels_are_cut_at_boxes_and_clicks(panel, wait, notices):
    panel.cut_button.native.click()
    assert "Mark the kernels first" in notices[-1][1]
    panel.viewer.add_shapes([[[15, 3], [35, 27]]], shape_type="rectangle")
    panel.cut_kernels()
    panel.viewer.add_points([[65, 43]])
    panel.cut_kernels()
    box, click = (cut.stack().data for cut in panel.recipe.job.kernels)
    np.testing.assert_array_equal(box, IMAGE[5:16, 6:19])
    np.testing.assert_array_equal(click, IMAGE[23:38, 19:34])
    panel.run()
    wait(panel)
    assert len(panel.viewer.layers["sky sources"].data) == 3


def test_a_preview_keeps_the_coordinates_of_the_whole(panel, wait, monkeypatch):
    monkeypatch.setattr(session, "LARGE", 100)
    monkeypatch.setattr(Finder, "overlap", {"Y": 0, "X": 0})
    monkeypatch.setattr(
        session.Session, "visible", lambda *_: {"Y": slice(20, 40), "X": slice(15, 35)}
    )
    panel.run()
    wait(panel)
    np.testing.assert_allclose(
        panel.viewer.layers["sky sources preview"].data, [[30, 26]], atol=0.2
    )
    panel.apply_to_all()
    wait(panel)
    assert len(panel.viewer.layers["sky sources"].data) == 3
    assert "sky sources preview" not in panel.viewer.layers


def test_compare_sets_l1_beside_the_groups(panel, qtbot, wait):
    qtbot.addWidget(compare := ComparePanel(panel.viewer))
    compare.count.value = 1
    compare.run()
    wait(compare)
    cells = compare.sweep.cells()
    assert [(c.label, cell.measures["sources"]) for c, _, cell in cells] == [
        ("group", 3),
        ("l1", 3),
    ]


def test_the_threshold_moves_the_points_with_no_solve(panel, wait, monkeypatch, tmp_path):
    image, _ = spotted(cell())
    panel.input.value = panel.viewer.add_image(image, name="cell")
    panel.choose_job("sources")
    panel.run()
    wait(panel)
    view, layer = panel.details.views[Threshold], panel.viewer.layers["cell sources"]
    assert panel.details.isTabVisible(panel.details.indexOf(view))
    assert [one.visible for one in panel.viewer.layers if "ground" in one.name] == [False] * 2
    run, count, start = panel.session.run, len(layer.data), view.line.value()
    view.line.setValue(start - 0.2)
    assert len(layer.data) > count
    view.line.setValue(np.log10(np.median(run.result()["significance"])))
    assert len(layer.data) == pytest.approx(count / 2, abs=2)
    assert (panel.session.run, panel.worker.busy) == (run, False)
    monkeypatch.setattr(controls, "ask_save", lambda *_: tmp_path / "out.csv")
    panel.save_button.native.click()
    saved, recipe = (read(tmp_path / "out.csv") for read in (invprob.read_points, Recipe.load))
    assert recipe.strength == panel.recipe.strength > 1.2
    np.testing.assert_allclose(invprob.run(recipe, image).positions, saved.positions, atol=0.01)


def test_a_stack_is_searched_in_3d_and_counted_in_painted_cells(panel, wait):
    image, places = spotted(cell(planes=10))
    panel.input.value = panel.viewer.add_image(image, name="cell", axis_labels=tuple("ZYX"))
    panel.choose_job("sources")
    labels = panel.viewer.add_labels(np.full(image.shape[1:], 3, np.uint8))
    panel.form.controls["job.labels"].state = labels
    assert panel.recipe.job.volume
    labels.data[:, 48:] = 7
    panel.run()
    wait(panel)
    found = panel.viewer.layers["cell sources"].data
    assert len(pairs(found, places, 1.0)[0]) > 0.9 * max(len(found), len(places))
    view = panel.details.views[Cells]
    view.showEvent(None)
    left = np.count_nonzero(found[:, 2] < 47.5)
    shown = [[view.rows.item(i, j).text() for j in (0, 1)] for i in (0, 1)]
    assert shown == [["3", str(left)], ["7", str(len(found) - left)]]


def test_the_spots_of_nearby_planes_are_circled_too(panel, wait):
    image, _ = spotted(cell(64, planes=10), 12)
    panel.input.value = panel.viewer.add_image(image, name="cell", axis_labels=tuple("ZYX"))
    panel.choose_job("sources")
    panel.run()
    wait(panel)
    layers = panel.viewer.layers
    found, nearby = layers["cell sources"], layers["cell sources nearby"]
    assert layers.selection.active is found
    z, y, x = found.data[np.argmin(abs(found.data[:, 0] - 4.5))]
    planes = nearby.data[(nearby.data[:, 1] == y) & (nearby.data[:, 2] == x), 0]
    assert sorted(planes - round(z)) == [-2, -1, 1, 2]
    found.selected_data = {int(np.flatnonzero(found.data[:, 1] == y)[0])}
    found.remove_selected()
    assert y not in nearby.data[:, 1]
    found.visible = False
    assert not nearby.visible
    layers.remove(found)
    assert nearby not in layers


def test_channels_are_matched_in_a_tab(panel, wait, monkeypatch, tmp_path):
    places = 8 + 10.0 * np.array(list(np.ndindex(5, 5)))
    both = [spots(own, 4000, (60, 60), background=100) for own in (places[:20], places[5:] + 1)]
    panel.input.value = panel.viewer.add_image(np.array(both), axis_labels=tuple("CYX"))
    panel.choose_job("sources")
    panel.form.controls["job.match"].value = True
    panel.run()
    wait(panel)
    view = panel.details.views[Matches]
    assert panel.details.isTabVisible(panel.details.indexOf(view))
    view.showEvent(None)
    assert [view.rows.item(0, j).text() for j in range(4)] == ["0", "1", "15", "0.75"]
    monkeypatch.setattr(controls, "ask_save", lambda *_: tmp_path / "out.csv")
    view.matches_button.native.click()
    assert len(invprob.read_points(tmp_path / "out.csv")) == 25


def test_a_colour_photograph_of_a_well(panel, wait, notices):
    photo, truth = Spots(scene="elispot", size=160, count=25, seed=7).record()
    panel.input.value = panel.viewer.add_image(photo.data, name="well", rgb=True, scale=(3, 3))
    panel.choose_job("sources")
    panel.run()
    wait(panel)
    assert not [notice for notice in notices if notice[0] == "error"]
    found = panel.viewer.layers["well sources"]
    assert len(pairs(found.data * found.scale, 3 * truth.positions, 6)[0]) >= 22
    assert panel.viewer.layers["well background"].data.shape == (160, 160)
