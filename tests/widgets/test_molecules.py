import numpy as np
import pytest
from helpers import FWHM, spots
from napari.components import ViewerModel
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob.simulate.molecules import Blinking
from napari_invprob.widgets import points
from napari_invprob.widgets.compare import ComparePanel
from napari_invprob.widgets.layers import add_stack
from napari_invprob.widgets.molecules import MoleculesPanel
from napari_invprob.widgets.reconstruct import ReconstructPanel
from napari_invprob.widgets.simulate import SimulatePanel

MOVIE, TRUTH = Blinking(frames=20, size=32).record("movie")


@pytest.fixture
def make(qtbot, wait):
    made = []

    def panel(kind, viewer):
        made.append(kind(viewer))
        qtbot.addWidget(made[-1])
        return made[-1]

    yield panel
    for one in made:
        one.stop()


@pytest.fixture
def panel(make):
    viewer = ViewerModel()
    add_stack(viewer, MOVIE)
    panel = make(ReconstructPanel, viewer)
    panel.form.controls["job"].value = "localize"
    return panel


def test_the_form_follows_the_job(panel):
    assert panel.recipe == invprob.Recipe(job="localize")
    assert panel.form.controls["regularizer"].native.isHidden()
    panel.form.controls["job"].value = "deconvolve"
    assert panel.recipe == invprob.Recipe()


def test_a_run_equals_the_function(panel, wait):
    panel.run()
    wait(panel)
    layer, expected = panel.viewer.layers["movie localizations"], invprob.localize(MOVIE)
    np.testing.assert_array_equal(layer.features["x [nm]"], expected["x"])
    np.testing.assert_array_equal(layer.data[:, 0], expected["frame"] - 1)
    assert panel.viewer.layers["movie picture"].data.sum() == pytest.approx(len(expected), rel=0.01)
    assert "FWHM" in panel.verdict.toPlainText()


def test_points_and_picture_lie_over_the_emitter(make, wait):
    viewer = ViewerModel()
    frames = np.array([spots([(10.5, 30.5)], 50_000, seed=s) for s in range(3)])
    movie = viewer.add_image(frames, name="m", scale=(1, 3, 3), translate=(0, 40, -7), rotate=20)
    panel = make(ReconstructPanel, viewer)
    job = {"name": "localize", "psf": {"name": "gaussian", "fwhm": FWHM}, "crop": "20,2,20,20"}
    panel.recipe = invprob.Recipe(job=job, pixel_size=100)
    panel.run()
    wait(panel)
    found, picture = viewer.layers["m localizations"], viewer.layers["m picture"]
    true = movie.data_to_world((0, 10, 30))
    np.testing.assert_allclose(found.data_to_world(found.data[0]), true, atol=0.1)
    centre = ndimage.center_of_mass(picture.data)
    np.testing.assert_allclose(picture.data_to_world(centre), true[1:], atol=0.1)


def test_the_slider_previews_the_frame_on_show_and_spares_the_result(panel, wait):
    panel.run()
    wait(panel)
    whole = panel.viewer.layers["movie localizations"].data.copy()
    panel.viewer.dims.set_point(0, 4)
    for stop in (-20, 30, 90):
        panel.strength.slider.value = stop
    wait(panel)
    preview = panel.viewer.layers["movie localizations preview"]
    assert set(preview.features["frame"]) == {5}
    assert 0 < len(preview.data) < np.sum(whole[:, 0] == 4)
    panel.viewer.dims.set_point(0, 9)
    wait(panel)
    assert set(preview.data[:, 0]) == {9}
    np.testing.assert_array_equal(panel.viewer.layers["movie localizations"].data, whole)


def test_stop_keeps_what_was_found_and_continue_goes_on(panel, wait, qtbot):
    panel.input.value = add_stack(
        panel.viewer, MOVIE.replace(data=np.tile(MOVIE.data, (20, 1, 1)), name="long")
    )
    panel.run()
    qtbot.waitUntil(lambda: "long localizations" in panel.viewer.layers, timeout=120_000)
    panel.stop()
    wait(panel)
    layer, run = panel.viewer.layers["long localizations"], panel.session.run
    assert 0 < len(run.done) < 400
    assert len(layer.data) == len(run.result())
    assert panel.save_button.enabled
    panel.resume()
    wait(panel)
    assert layer.metadata["complete"]
    assert len(np.unique(layer.data[:, 0])) == 400


def test_a_missing_pixel_size_is_asked_for(panel, wait, notices):
    panel.input.value = panel.viewer.add_image(MOVIE.data)
    panel.run()
    wait(panel)
    assert "pixel size" in notices[-1][1]


def test_compare_sets_methods_side_by_side(panel, make, wait):
    data, settings, _ = points.layer_data(TRUTH)
    truth, compare = panel.viewer.add_points(data, **settings), make(ComparePanel, panel.viewer)
    for name, box in compare.methods.boxes.items():
        box.setChecked(name in ("auto", "cel0"))
    compare.count.value, compare.truth.value, compare.view.value = 1, truth, "layers"
    compare.run()
    wait(compare)
    cells = [cell for _, _, cell in compare.sweep.cells()]
    assert [cell.measures["jaccard_100"] > 55 for cell in cells] == [True, True]
    assert panel.viewer.layers[-1].data.shape == (1, 20, 256, 256)
    compare.table.selectRow(1)
    compare.adopt()
    assert panel.recipe.job.method.name == "cel0"


def test_the_molecules_panel(make, wait, tmp_path, notices):
    invprob.write(tmp_path / "t.hdf5", TRUTH)
    panel = make(MoleculesPanel, viewer := ViewerModel())
    panel.open(tmp_path / "t.hdf5")
    wait(panel)
    panel.truth.value = original = viewer.layers["t"]
    panel.form.controls["filter"].value = "frame <= 10"
    for action in (panel.apply, panel.draw, panel.score, panel.resolution):
        action()
        wait(panel)
    assert (len(original.data), len(viewer.layers["t processed"].data)) == (
        len(TRUTH),
        len(TRUTH) / 2,
    )
    assert viewer.layers["t processed picture"].data.sum() == pytest.approx(
        len(TRUTH) / 2, rel=0.01
    )
    assert [panel.scores.item(0, k).text() for k in range(5)] == ["50", "50", "100", "50", "0"]
    assert "Resolution" in panel.status.text()
    assert not notices


def test_the_reader_places_a_table_and_edits_reach_it(tmp_path):
    invprob.write(tmp_path / "t.csv", TRUTH)
    ((data, settings, _),) = points.reader(str(tmp_path / "t.csv"))(str(tmp_path / "t.csv"))
    layer = ViewerModel().add_points(data, **settings)
    np.testing.assert_allclose(
        layer.data_to_world(layer.data[0])[1:], TRUTH.positions[0] / 1000 - 0.05
    )
    layer.selected_data = {0}
    layer.remove_selected()
    layer.data = layer.data + np.array([0, 0, 1])
    np.testing.assert_allclose(points.points_of(layer)["x"], TRUTH["x"][1:] + 100)
    (tmp_path / "other.csv").write_text("index,axis-0,axis-1\n0,1,2\n")
    (own,) = points.reader(str(tmp_path / "other.csv"))(None)
    assert (own[0].tolist(), own[2]) == ([[1, 2]], "points")


def test_a_simulated_movie_sets_the_main_panel_up(panel, make, wait):
    simulate = make(SimulatePanel, panel.viewer)
    simulate.input.native.setCurrentText("Phantom: filaments")
    simulate.form.controls["frames"].value = "3"
    simulate.run()
    wait(simulate)
    assert panel.source.data.shape == (3, 64, 64)
    assert panel.recipe.job.psf.fwhm == (280,)
    assert "filaments truth" in panel.viewer.layers
