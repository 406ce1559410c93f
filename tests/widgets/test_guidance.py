"""What the panel tells of its settings and its result, and whose settings they are."""

import numpy as np
import pytest
from helpers import observed, recipe, scene
from napari.layers import Layer
from napari.layers._source import layer_source

import napari_invprob as invprob
from napari_invprob import Recipe, Stack, compute
from napari_invprob.engine.progress import Meter, Progress
from napari_invprob.samples.catalogue import SAMPLES
from napari_invprob.widgets import controls, layers, reconstruct, session
from napari_invprob.widgets.simulate import experiment_layers

ENDLESS = recipe(lam=1, solver={"name": "admm", "iterations": 10**8, "tol": 0})


def open_file(viewer, path, stack):
    invprob.write(path, stack)
    with layer_source(path=str(path)):  # As File > Open does.
        return viewer.add_layer(Layer.create(*layers.file_layers(path)[0]))


def test_a_file_is_followed_and_gets_none_of_a_samples_settings(panel, viewer, tmp_path):
    for content in experiment_layers(SAMPLES["filaments"].make()):
        viewer.add_layer(Layer.create(*content))
    sample, width = panel.source, panel.form.controls["job.psf.fwhm"]
    assert (width.value, panel.form.tags["job.psf.fwhm"].text()) == ("280", "file")
    width.value, panel.strength.strength = "not yet a number", 3
    assert panel.form.tags["job.psf.fwhm"].text() == "typed"

    movie = Stack(np.ones((4, 16, 16), "f4"), "TYX", {"Y": 0.16, "X": 0.16})
    opened = open_file(viewer, tmp_path / "movie.tif", movie)
    assert panel.source is opened
    assert panel.recipe == Recipe(job="localize")
    assert panel.form.controls["pixel_size"].native.placeholderText() == "160"
    assert panel.form.tags["pixel_size"].text() == "file"

    panel.input.value = sample
    assert (width.value, panel.strength.strength) == ("not yet a number", 3)
    panel.input.value = viewer.layers["cells"]
    assert panel.recipe == recipe()
    panel.input.value = opened
    panel.take_settings(viewer.layers["cells"])
    assert panel.recipe == recipe()


def test_a_picture_after_k_space_is_not_taken_for_k_space(panel, viewer, tmp_path):
    for content in experiment_layers(SAMPLES["phantom"].make()):
        viewer.add_layer(Layer.create(*content))
    assert panel.recipe.constraint.name == "box"
    open_file(viewer, tmp_path / "a.tif", Stack(observed(scene())))
    assert (panel.job.name, panel.recipe.constraint.name) == ("deconvolve", "auto")


def test_a_file_opened_during_a_run_waits_for_its_end(qtbot, panel, viewer, wait, tmp_path):
    panel.recipe = ENDLESS
    panel.run()
    opened = open_file(viewer, tmp_path / "a.tif", Stack(observed(scene())))
    assert (panel.source.name, panel.worker.stopped) == ("cells", False)
    panel.stop()
    wait(panel)
    assert panel.source is opened


def test_run_waits_for_what_is_missing_and_marks_it(qtbot, panel, notices):
    panel.recipe = recipe(invprob.Airy(na=1.4, wavelength=520))
    qtbot.waitUntil(lambda: not panel.run_button.enabled)
    assert panel.form.marked == "pixel_size"
    assert "“Pixel size”" in panel.verdict.toPlainText()
    assert "--" not in panel.verdict.toPlainText()
    panel.form.controls["pixel_size"].value = "0.1"
    qtbot.waitUntil(lambda: "0.1um" in panel.verdict.toPlainText())
    assert not panel.run_button.enabled
    panel.form.controls["pixel_size"].value = "0.1um"
    qtbot.waitUntil(lambda: panel.readiness.known)
    assert (panel.run_button.enabled, panel.form.marked, notices) == (True, None, [])


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Raise --iterations.", "Raise “Iterations” under Advanced."),
        ("If so, pass --no-screen.", "If so, untick “Screen the data” under Advanced."),
        ("Use --no-screen here.", "Use “Screen the data” unticked under Advanced here."),
        ("Take --psf confocal or --psf FILE.", "Take “PSF: Confocal” or “PSF”."),
        ("Lower --strength in a--b.tif.", "Lower λ in a--b.tif."),
    ],
)
def test_flags_become_the_panels_labels(panel, message, shown):
    assert panel.worded(message) == shown


def test_each_job_decides_which_of_its_settings_are_advanced(panel):
    for name, job in panel.job.options.items():
        panel.choose_job(name)
        for field in job.describe():
            if field.name != "operators":
                assert panel.form.is_advanced(f"job.{field.name}") == field.advanced, field.name


def test_the_verdict_stays_beside_its_result(panel, viewer, wait):
    panel.run()
    wait(panel)
    assert "nothing that does not fit" in panel.verdict.toPlainText()
    good = viewer.layers[-1]
    panel.input.value = viewer.add_image(observed(scene()), name="<b>x")
    panel.recipe = recipe(lam=1, solver={"name": "admm", "iterations": 2})
    panel.run()
    wait(panel)
    assert "far from converged" in panel.verdict.toPlainText()
    assert "“Iterations”" in panel.verdict.toPlainText()
    viewer.layers.selection.active = good
    assert "nothing that does not fit" in panel.verdict.toPlainText()


def test_what_was_measured_stands_in_the_empty_box(panel, viewer, wait):
    panel.recipe = recipe(noise="gaussian")
    panel.run()
    wait(panel)
    assert float(panel.form.controls["noise.sigma"].native.placeholderText()) == pytest.approx(
        10, rel=0.1
    )
    assert panel.form.tags["noise.sigma"].text() == "measured"


def test_saving_takes_the_selection_and_owns_up_to_a_preview(
    monkeypatch, tmp_path, panel, viewer, wait
):
    monkeypatch.setattr(controls, "ask_save", lambda _, title, name, kinds: tmp_path / name)
    for module in (session, reconstruct):
        monkeypatch.setattr(module, "LARGE", 5000)
    frames = np.stack([observed(scene(seed=t)) for t in range(3)])
    panel.input.value = layers.add_stack(viewer, Stack(frames, "TYX", name="a"))
    panel.recipe = recipe(lam=1)
    for start in (panel.apply_to_all, panel.preview):
        start()
        wait(panel)
    for name, complete in [("a deconvolved preview", False), ("a deconvolved", True)]:
        viewer.layers.selection.active = viewer.layers[name]
        panel.save_button.native.click()
        saved = invprob.read(tmp_path / f"{name}.tif")
        np.testing.assert_array_equal(saved.data, np.reshape(viewer.layers[name].data, saved.shape))
        assert saved.metadata["complete"] is complete
        assert str(tmp_path / f"{name}.tif") in panel.status.text()
        assert ("not the whole" in panel.status.text()) is not complete


def test_a_result_too_large_for_memory_goes_to_a_file(monkeypatch, tmp_path, panel, viewer, wait):
    asked = []
    monkeypatch.setattr(
        controls, "ask_save", lambda _, title, *rest: asked.append(title) or tmp_path / "big.tif"
    )
    monkeypatch.setattr(reconstruct, "size_of", lambda *_: compute.memory_budget())
    frames = np.stack([observed(scene(seed=t)) for t in range(3)])
    panel.input.value = layers.add_stack(viewer, Stack(frames, "TYX"))
    panel.recipe = recipe(lam=1)
    panel.apply_to_all()
    wait(panel)
    assert "GB" in asked[0]
    written = invprob.read(tmp_path / "big.tif")
    assert written.metadata["complete"]
    assert type(viewer.layers[-1].data) is not np.ndarray
    np.testing.assert_array_equal(np.asarray(viewer.layers[-1].data), written.data)


def test_progress_only_rises_through_the_stages():
    steps = [Progress("noise", staged=0.0)] * 30 + [Progress("λ", staged=k / 9) for k in range(9)]
    steps += [Progress("Solving", k / 10) for k in range(11)]
    meter, fractions = Meter(), []
    for step in steps:
        meter.add([step])
        fractions.append(meter.fraction)
    assert fractions == sorted(fractions)
    assert 0 < fractions[29] < fractions[38] < 0.5
    assert fractions[-1] == 1
