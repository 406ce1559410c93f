"""Compressive sensing and tomography in the panels."""

import csv

import numpy as np
import pytest
from helpers import snr

import napari_invprob as invprob
from napari_invprob import Recipe, Stack
from napari_invprob.samples.catalogue import Brain
from napari_invprob.samples.simulation import Simulation
from napari_invprob.simulate.cartoons import shapes
from napari_invprob.widgets import curves, layers
from napari_invprob.widgets.compare import ComparePanel

TRUTH = shapes(64, 5, seed=1)


def undersampled(viewer, **pieces):
    job = {"name": "compressive", "mask": {"name": "radial", "lines": 12}}
    experiment = Simulation(job=job, noise="none").run(Stack(TRUTH, name="k"), **pieces)
    return layers.add_stack(viewer, experiment.data)


def test_kspace_gives_a_mask_a_zero_filled_image_a_magnitude_and_a_phase(
    panel, viewer, wait, notices
):
    undersampled(viewer)
    panel.run()
    wait(panel)
    assert {"k mask", "k zero-filled", "k recovered phase"} <= {
        layer.name for layer in viewer.layers
    }
    assert snr(viewer.layers["k recovered"].data, TRUTH) > 100
    assert "exactly" in panel.verdict.toPlainText()
    assert panel.session.run.result().is_complex
    assert not notices


def test_p_is_live_and_can_be_compared(qtbot, panel, viewer, wait, notices):
    undersampled(viewer, constraint={"name": "box", "low": 0, "high": 1})
    panel.form.controls["regularizer"].value = "tvp"
    panel.run()
    wait(panel)
    before = viewer.layers["k recovered"].data.copy()
    panel.form.controls["regularizer.p"].value = 1.0
    wait(panel)
    assert panel.session.run.plan.recipe.regularizer.p == 1
    assert snr(viewer.layers["k recovered"].data, TRUTH) < snr(before, TRUTH)
    compare = ComparePanel(viewer)
    qtbot.addWidget(compare)
    for name, box in compare.regularizers.boxes.items():
        box.setChecked(name == "tvp")
    compare.count.value, compare.view.value = 1, "layers"
    compare.run()
    wait(compare)
    assert [c.label for c in compare.grid.layers] == ["tvp1", "tvp0.9", "tvp0.7", "tvp0.4"]
    assert not notices


def test_a_series_streams_follows_lam_and_gives_curves(
    qtbot, panel, viewer, wait, notices, tmp_path, monkeypatch
):
    scan = Brain(size=32).record()
    layers.add_stack(viewer, scan.truth)
    layers.add_stack(viewer, scan.data)
    panel.run()
    wait(panel)
    result = viewer.layers["brain reconstructed"]
    np.testing.assert_array_equal(result.data, invprob.run(scan.recipe, scan.data).data)
    rough = abs(np.diff(result.data)).sum()
    panel.strength.slider.value = 60
    wait(panel)
    assert abs(np.diff(result.data)).sum() < 0.9 * rough

    plot = curves.CurvesPanel(viewer)
    qtbot.addWidget(plot)
    plot.pick((0, 9.2, 13.8))
    assert [row["value"] for row in plot.rows] == [
        *scan.truth.data[:, 9, 14],
        *result.data[:, 9, 14],
    ]
    labels = np.zeros((32, 32), int)
    labels[10:14, 8:12] = 3
    plot.regions.value = viewer.add_labels(labels)
    result.name = "=result"
    qtbot.waitUntil(
        lambda: (plot.rows[-1]["layer"], plot.rows[-1]["region"]) == ("=result", "label 3")
    )
    monkeypatch.setattr(curves, "ask_save", lambda *_: tmp_path / "curves.csv")
    plot.save_button.native.click()
    *_, last = csv.DictReader((tmp_path / "curves.csv").read_text().splitlines())
    assert (last["layer"], last["time_s"]) == ("'=result", "3000")
    assert float(last["value"]) == pytest.approx(result.data[-1, 10:14, 8:12].mean(), rel=1e-5)

    viewer.layers.selection.active = result
    plot.kinetics.controls["input_function"].value = str(table := tmp_path / "blood.csv")
    table.write_text("time,plasma\n0,0\n60,90\n3150,10\n")
    plot.maps_button.native.click()
    qtbot.waitUntil(lambda: "=result Patlak slope" in viewer.layers)
    slope, _ = invprob.parametric_maps(layers.own_stack(result), input_function=table)
    np.testing.assert_array_equal(viewer.layers["=result Patlak slope"].data, slope.data)
    assert not notices


def test_only_what_fits_the_job_is_offered(panel):
    def offered():
        return {*panel.form.controls["solver"].choices, *panel.form.controls["regularizer"].choices}

    assert not offered() & {"fbp", "osem", "fbdr", "joint-tv"}
    panel.recipe = Recipe(job="tomography")
    assert offered() >= {"fbp", "mlem", "osem", "fbdr", "nlcg", "joint-tv"}
