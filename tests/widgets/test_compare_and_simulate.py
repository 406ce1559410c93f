import csv

import numpy as np
import pytest
from helpers import recipe, scene, snr

import napari_invprob as invprob
from napari_invprob.widgets import compare
from napari_invprob.widgets.simulate import SimulatePanel


@pytest.fixture
def comparer(qtbot, panel, viewer):
    widget = compare.ComparePanel(viewer)
    qtbot.addWidget(widget)
    widget.truth.value = viewer.add_image(scene(), name="truth")
    widget.count.value = 3
    return widget


def test_a_comparison_fills_the_grid_and_a_row_is_adopted(comparer, panel, viewer, wait, notices):
    comparer.view.value = "layers"
    comparer.regularizers.boxes["learned"].setChecked(False)
    for _ in range(2):  # The second replaces the first.
        comparer.run_button.native.click()
        wait(comparer)
    results = viewer.layers[2:]
    assert [layer.name.lstrip("★ ").split("  ")[0] for layer in results] == [
        "Hessian",
        "Total variation",
        "Good's roughness",
    ]
    assert all(layer.data.shape == (3, 64, 64) and layer.name_overlay.visible for layer in results)
    assert (viewer.canvas.grid.enabled, viewer.dims.axis_labels[0]) == (True, "λ")
    results[0].contrast_limits = (20, 300)
    assert [list(layer.contrast_limits) for layer in viewer.layers] == [[20, 300]] * 5
    comparer.slider.value = 0
    assert (viewer.dims.point[0], comparer.readout.value) == (0, "Strength ×0.25")

    comparer.table.selectRow(5)
    assert viewer.dims.point[0] == 2
    assert f"λ = {comparer.table.item(5, 2).text()}" in results[1].name
    assert float(comparer.table.item(5, 3).text()) == pytest.approx(
        snr(results[1].data[2], scene()), abs=0.01
    )
    comparer.adopt_button.native.click()
    assert (panel.recipe.regularizer.name, panel.recipe.strength) == ("tv", 4)
    wait(panel)
    assert snr(viewer.layers["cells deconvolved"].data, results[1].data[2]) > 35
    assert not notices


def test_a_pairing_that_does_not_fit_is_left_out_and_all_exports(
    monkeypatch, tmp_path, comparer, wait
):
    assert comparer.solvers.boxes["richardson-lucy"].isHidden()
    comparer.solvers.boxes["admm"].setChecked(True)
    comparer.run_button.native.click()
    wait(comparer)
    assert "failed" not in comparer.status.text()
    monkeypatch.setattr(compare, "ask_save", lambda parent, title, name, kinds: tmp_path / name)
    for button in comparer.exports:
        button.native.click()
    rows = list(csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines()))
    assert [bool(row["snr_db"]) for row in rows] == [True] * 6
    for name in ("comparison.png", "comparison plots.png"):
        assert (tmp_path / name).stat().st_size > 10_000


def test_bad_strengths_are_a_notification(comparer, notices):
    comparer.lowest.value = "-1"
    comparer.run_button.native.click()
    assert ["strengths" in message for _, message in notices] == [True]


def test_simulating_a_layer_hands_its_optics_to_the_main_panel(qtbot, panel, viewer, wait):
    simulator = SimulatePanel(viewer)
    qtbot.addWidget(simulator)
    simulator.input.value = source = viewer.add_image(
        scene(), scale=(80, 80), units="nm", translate=(5, 9)
    )
    controls = simulator.form.controls
    controls["job.psf"].value, controls["job.psf.fwhm"].value = "gaussian", "280"
    controls["noise"].value, controls["noise.snr"].value = "gaussian", "25"
    simulator.run_button.native.click()
    wait(simulator)
    truth, data = viewer.layers[-2:]
    np.testing.assert_allclose(data.data_to_world((3, 4)), source.data_to_world((3, 4)))
    assert panel.input.value is data
    assert panel.recipe == recipe(invprob.Gaussian(fwhm=280))
    panel.run()
    wait(panel)
    assert snr(viewer.layers[-1].data, truth.data) > snr(data.data, truth.data) + 2
