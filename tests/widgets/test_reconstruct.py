"""The main panel, with real workers."""

import dask.array
import numpy as np
import pytest
from helpers import PSF, Lazy, observed, recipe, scene, snr

import napari_invprob as invprob
from napari_invprob import Recipe, Stack
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.widgets import controls, layers, reconstruct

ENDLESS = recipe(lam=1, solver={"name": "admm", "iterations": 10**8, "tol": 0})


def click(button):
    button.native.click()


@pytest.fixture
def streaming(qtbot, panel, viewer):
    """The panel, in a run that would never end."""
    panel.recipe = ENDLESS
    click(panel.run_button)
    qtbot.waitUntil(lambda: len(viewer.layers) == 2, timeout=60_000)
    return panel


def test_run_gives_what_the_function_gives(panel, viewer, wait, notices):
    click(panel.run_button)
    wait(panel)
    expected, result = (
        invprob.run(recipe(), viewer.layers[0].data),
        viewer.layers["cells deconvolved"],
    )
    np.testing.assert_array_equal(result.data, expected.data)
    assert result.metadata["recipe"] == expected.metadata["recipe"]
    assert f"λ = {expected.metadata['estimates'][0]['lam']:.3g}" in panel.strength.readout.value
    assert len(panel.details.convergence.steps) > 5
    assert not notices


def test_a_second_click_starts_no_second_run(streaming):
    run = streaming.session.run
    click(streaming.run_button)
    assert streaming.session.run is run


def test_a_fast_drag_ends_with_the_last_value(panel, viewer, wait):
    click(panel.run_button)
    for position in range(1, 51):
        panel.strength.slider.value = position
    wait(panel)
    assert len(viewer.layers) == 2
    assert Recipe.from_toml(viewer.layers[1].metadata["recipe"]).strength == 10
    assert (
        snr(viewer.layers[1].data, invprob.run(recipe(strength=10), viewer.layers[0].data).data)
        > 38
    )


def test_stop_keeps_the_iterate_and_continue_goes_on(qtbot, streaming, viewer, wait):
    click(streaming.stop_button)
    wait(streaming)
    run = streaming.session.run
    np.testing.assert_array_equal(viewer.layers[1].data, run.latest.images()["result"])
    assert viewer.layers[1].metadata["complete"] is False
    revision = run.store.revisions["result"]
    click(streaming.continue_button)
    qtbot.waitUntil(lambda: run.store.revisions["result"] > revision)
    assert streaming.stop_button.enabled


def test_renaming_during_a_run_changes_nothing(qtbot, streaming, viewer, notices):
    viewer.layers[0].name, viewer.layers[1].name = "<b>one</b>", "two"
    revision = streaming.session.run.store.revisions["result"]
    qtbot.waitUntil(lambda: streaming.session.run.store.revisions["result"] > revision + 5)
    assert [layer.name for layer in viewer.layers] == ["<b>one</b>", "two"]
    assert streaming.input.current_choice == "<b>one</b>"
    assert not notices


@pytest.mark.parametrize("index", [0, 1], ids=["input", "output"])
def test_deleting_a_layer_ends_the_run(streaming, viewer, wait, notices, index):
    del viewer.layers[index]
    wait(streaming)
    assert (len(viewer.layers), notices) == (1, [])
    streaming.recipe = recipe(lam=1)
    click(streaming.run_button)
    wait(streaming)
    assert len(viewer.layers) == 2


def test_outputs_lie_exactly_over_a_transformed_input(panel, viewer, wait):
    source = viewer.add_image(
        np.stack([observed(scene())] * 2),
        scale=(2, 0.1, -0.2),
        translate=(1, 30, -4),
        rotate=20,
        affine=np.diag([1, 2, 1, 1]),
        units=("s", "um", "um"),
        axis_labels=("time", "y", "x"),
    )
    assert layers.stack_of(source).pixel_size_um == pytest.approx({"Y": 0.1, "X": 0.2})
    panel.input.value, panel.recipe, panel.diagnostics.value = source, recipe(), True
    click(panel.run_button)
    wait(panel)
    assert len(viewer.layers) == 6
    for layer in viewer.layers[2:]:
        assert (layer.units, layer.axis_labels) == (source.units, source.axis_labels)
        np.testing.assert_allclose(
            layer.data_to_world((1, 9, 60)), source.data_to_world((1, 9, 60))
        )


@pytest.mark.parametrize(
    "error", [RuntimeError("<b>boom"), NotImplementedError("boom"), MemoryError()]
)
def test_any_exception_in_the_worker_is_a_notification(
    monkeypatch, panel, viewer, wait, notices, error
):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(Problem, "objective", fail)
        click(panel.run_button)
        wait(panel)
    ((severity, message),) = notices
    assert severity == "error"
    assert "<b>" not in message
    click(panel.run_button)
    wait(panel)
    assert viewer.layers[1].metadata["complete"]


def test_a_warning_is_one_notification(panel, viewer, wait, notices):
    viewer.layers[0].data[3, 3] = np.nan
    click(panel.run_button)
    wait(panel)
    panel.strength.slider.value = 10
    wait(panel)
    assert [(severity, message[:7]) for severity, message in notices] == [("warning", "1 pixel")]


@pytest.mark.parametrize(("na", "message"), [("high", "Bad value for na"), ("1.4", "pixel size")])
def test_bad_settings_are_a_notification(panel, wait, notices, na, message):
    controls = panel.form.controls
    controls["job.psf"].value, controls["job.psf.na"].value = "airy", na
    controls["job.psf.wavelength"].value = "0.52um"
    click(panel.run_button)
    wait(panel)
    assert [message in text for _, text in notices] == [True]
    assert message in panel.status.text()


@pytest.mark.parametrize("kind", ["dask", "multiscale", "rgb"])
def test_other_kinds_of_layer(panel, viewer, wait, notices, kind):
    data = observed(scene()).clip(0) / 4
    if kind == "rgb":
        data = np.stack([data, data.T, data[::-1]], axis=-1).astype(np.uint8)
    given = {"dask": dask.array.from_array(data, 16), "multiscale": [data, data[::2, ::2]]}
    panel.input.value = viewer.add_image(given.get(kind, data), rgb=kind == "rgb")
    panel.recipe = recipe()
    click(panel.run_button)
    wait(panel)
    expected = invprob.run(recipe(), Stack(data, "YXS"[: data.ndim]))
    np.testing.assert_array_equal(viewer.layers[-1].data, expected.data)
    assert viewer.layers[-1].rgb == (kind == "rgb")
    assert all(severity != "error" for severity, _ in notices)


def test_large_data_are_previewed_where_the_user_looks_then_applied_to_all(panel, viewer, wait):
    frames = np.stack([observed(np.tile(scene(seed=t), (8, 8))) for t in range(12)])
    source = viewer.add_image(
        Lazy(frames), axis_labels=("T", "Y", "X"), contrast_limits=(0, 900), scale=(1, 2, 2)
    )
    panel.input.value, panel.recipe = (
        source,
        recipe(lam=1, solver={"name": "admm", "iterations": 9}),
    )
    viewer.dims.set_point(0, 7)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 600, 200), 4
    click(panel.run_button)
    wait(panel)
    preview = viewer.layers[-1]
    assert preview.name.endswith("preview")
    assert preview.data.size < frames[0].size / 8
    assert source.data.read < 0.7 * frames.size
    seen = preview.get_value((7, 600, 200), world=True)

    click(panel.all_button)
    wait(panel)
    whole = viewer.layers[-1]
    assert (preview not in viewer.layers, whole.data.shape) == (True, frames.shape)
    assert whole.data[7, 300, 100] == pytest.approx(seen, rel=0.02)
    panel.strength.slider.value = 20
    wait(panel)
    assert whole in viewer.layers
    assert Recipe.from_toml(whole.metadata["recipe"]).strength == 1


def test_only_solvers_that_fit_are_offered(panel):
    controls = panel.form.controls
    assert "richardson-lucy" in controls["solver"].choices
    controls["solver"].value, controls["regularizer"].value = "vmlmb", "tv"
    assert set(controls["solver"].choices) == {
        "auto",
        "admm",
        "primal-dual",
        "fista",
        "douglas-rachford",
    }
    controls["regularizer"].value = "tikhonov"
    assert "wiener" not in controls["solver"].choices
    controls["job.boundary"].value = "periodic"
    assert "wiener" in controls["solver"].choices


def test_every_control_has_a_tooltip_and_few_show_at_first(panel):
    panel.recipe = Recipe()
    panel.show()
    shown = [control for control in panel.form.controls.values() if control.visible]
    assert 5 <= len(shown) <= 8
    panel.advanced.click()
    assert all(control.tooltip for control in panel.form.controls.values() if control.visible)
    assert panel.form.controls["solver"].visible


def test_a_recipe_goes_through_the_form_and_a_file_unchanged(monkeypatch, tmp_path, panel):
    original = recipe(
        invprob.Confocal(na=1.25, wavelength=(520.5, 610), depth=1e-4),
        "periodic",
        noise={"name": "poisson", "gain": 0.123456789, "offset": 99},
        regularizer={"name": "sum", "first": "tv", "second": {"name": "goods", "epsilon": 2}},
        solver={"name": "fista", "iterations": 12345, "tol": 1e-7},
        strength=1234.5,
        z_step=300,
    )
    monkeypatch.setattr(reconstruct, "ask_save", lambda *_: tmp_path / "r.toml")
    monkeypatch.setattr(reconstruct, "ask_open", lambda *_: [tmp_path / "r.toml"])
    panel.recipe = original
    panel._save_recipe()
    panel.recipe = recipe(solver="richardson-lucy", regularizer="none")
    panel._load_recipe()
    assert panel.recipe == original


def test_a_psf_from_a_layer_is_saved_inside_the_result(monkeypatch, tmp_path, panel, viewer, wait):
    panel.form.controls["job.psf.source"][0].value = viewer.add_image(PSF)
    click(panel.run_button)
    wait(panel)
    monkeypatch.setattr(controls, "ask_save", lambda *_: tmp_path / "result.tif")
    click(panel.save_button)
    again = invprob.run(Recipe.load(tmp_path / "result.tif"), viewer.layers[0].data)
    np.testing.assert_array_equal(again.data, invprob.read(tmp_path / "result.tif").data)


def test_a_real_stack_runs_with_its_own_calibration(panel, viewer, wait, shared):
    panel.open(shared / "deconvolution/dna_mts_actin_3ch.tif")
    panel.recipe = recipe(invprob.Widefield(na=1.4, wavelength="460,520,600"))
    click(panel.run_button)
    wait(panel)
    assert viewer.layers[-1].scale == pytest.approx([0.1325, 0.1325], rel=1e-3)
    assert len({estimate["lam"] for estimate in viewer.layers[-1].metadata["estimates"]}) == 3


def test_the_slider_follows_data_that_were_replaced(panel, viewer, wait):
    click(panel.run_button)
    wait(panel)
    viewer.layers[0].data = other = observed(scene((40, 50), seed=9))
    panel.strength.slider.value = 50
    wait(panel)
    np.testing.assert_array_equal(
        viewer.layers[1].data, invprob.run(recipe(strength=10), other).data
    )


def test_richardson_lucy_has_no_slider_and_is_not_run_further_by_accident(panel, viewer, wait):
    panel.recipe = recipe(solver="richardson-lucy")
    assert not panel.strength.enabled
    click(panel.run_button)
    wait(panel)
    before = viewer.layers[1].data.copy()
    panel.diagnostics.value = True
    wait(panel)
    np.testing.assert_array_equal(viewer.layers[1].data, before)
