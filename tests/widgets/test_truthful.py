"""What the panel shows, what it saves and what it says of both agree."""

from pathlib import Path

import numpy as np
import pytest
from helpers import observed, random, recipe, scene, snr
from mouse import click, pick, slide, type_into
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QApplication

import napari_invprob as invprob
from napari_invprob import Recipe, Stack
from napari_invprob.widgets import controls, layers, reconstruct, session
from napari_invprob.widgets.compare import ComparePanel
from napari_invprob.widgets.state import State

ENDLESS = recipe(lam=1, solver={"name": "admm", "iterations": 10**8, "tol": 0})
GREEN = "nothing that does not fit"


@pytest.fixture
def panel(panel):
    panel.resize(420, 900)
    panel.show()
    return panel


@pytest.fixture
def save(monkeypatch, tmp_path, panel):
    """Press Save, and give the name that the dialog was offered."""
    names = []
    monkeypatch.setattr(
        controls, "ask_save", lambda _, t, name, k: names.append(name) or tmp_path / Path(name).name
    )

    def saved():
        click(panel.save_button)
        return tmp_path / Path(names.pop()).name

    return saved


@pytest.fixture
def run(panel, wait):
    return lambda: (click(panel.run_button), wait(panel))


def test_a_failed_verdict_stays_at_any_lam(panel, viewer, run, wait):
    noisier = scene() / 8 * random((64, 64), 5)
    viewer.layers[0].data = observed(scene()) + noisier
    panel.recipe = recipe(noise="gaussian")
    run()
    assert "the noise model may be wrong" in panel.verdict.toPlainText()
    for pixels in (3, -30):
        slide(panel.strength.slider, pixels)
        wait(panel)
        assert panel.recipe.strength != 1
        assert "the noise model may be wrong" in panel.verdict.toPlainText()
    click(panel.advanced)
    type_into(panel.form.controls["lam"], "0.01")
    run()
    assert "the noise model may be wrong" in panel.verdict.toPlainText()


def test_what_was_not_checked_is_not_green(panel, run):
    panel.recipe = recipe(noise="huber")
    run()
    assert "was not checked" in panel.verdict.toPlainText()
    assert GREEN not in panel.verdict.toPlainText()


def test_notes_fold_under_warnings(panel, viewer, run):
    data = np.pad(observed(scene()), ((0, 20), (0, 0)))
    data[3, 3] = np.nan
    viewer.layers[0].data = data
    run()
    assert "1 note" in panel.verdict.toPlainText()
    assert "padding" not in panel.verdict.toPlainText()
    cursor = panel.verdict.document().find("1 note")
    click(panel.verdict.viewport(), panel.verdict.cursorRect(cursor).center() - QPoint(8, 0))
    assert "padding" in panel.verdict.toPlainText()


def test_a_change_of_settings_or_data_outdates_the_result(panel, viewer, run, save):
    run()
    pick(panel.form.controls["regularizer"], "Total variation")
    assert panel.state is State.OUT_OF_DATE
    assert "Out of date: the settings" in panel.status.text()
    assert GREEN not in panel.verdict.toPlainText()
    assert (file := save()).name == "cells deconvolved out of date.tif"
    assert Recipe.load(file).regularizer.name == "hessian"
    pick(panel.form.controls["regularizer"], "Automatic")
    assert (panel.state, panel.status.text()) == (State.DONE, "Done.")
    viewer.layers[0].data[5, 5] += 100
    assert "out of date" in save().name
    assert "before the data changed" in panel.status.text()


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("seed", range(3))
def test_in_a_random_walk_the_screen_the_file_and_its_recipe_agree(
    seed, qtbot, panel, viewer, wait, run, save, notices
):
    qtbot.addWidget(compare := ComparePanel(viewer))
    compare.count.value, compare.lowest.value = 2, "1"
    compare.regularizers.boxes["goods"].setChecked(False)
    rng, source, inputs = np.random.default_rng(seed), viewer.layers[0], {}

    def adopt():
        click(compare.run_button)
        wait(compare)
        compare.table.selectRow(int(rng.integers(4)))
        click(compare.adopt_button)

    def interrupt():
        click(panel.run_button)
        qtbot.wait(int(rng.integers(60)))
        click(panel.stop_button)

    def replace():
        source.data = observed(scene(seed=int(rng.integers(99))))

    def delete():
        for layer in viewer.layers[1:]:
            viewer.layers.remove(layer)

    actions = [
        *(run, adopt, interrupt, replace, delete, lambda: click(panel.continue_button)),
        lambda: slide(panel.strength.slider, int(rng.integers(-12, 12))),
        lambda: pick(panel.form.controls["regularizer"], rng.choice(["Tikhonov", "Hessian"])),
        lambda: setattr(viewer.layers.selection, "active", viewer.layers[-int(rng.integers(2))]),
    ]
    seen = set()
    for step in [0, *rng.permutation(2 * len(actions)) % len(actions)]:
        actions[step]()
        wait(panel)
        inputs[id(source.data)] = source.data
        seen.add(state := panel.state)
        assert panel.save_button.enabled == (len(viewer.layers) == 2) == (state is not State.NONE)
        if state is State.NONE:
            continue
        saved, told = invprob.read(file := save()), Recipe.load(file)
        np.testing.assert_array_equal(saved.data, viewer.layers[1].data)
        assert ("unfinished" in file.name) == (not saved.metadata["complete"])
        assert ("out of date" in file.name) == ("Out of date" in panel.verdict.toPlainText())
        if "out of date" not in file.name:
            assert told == panel.recipe.resolved()
        if saved.metadata["complete"]:
            made_from = inputs.values() if "out of date" in file.name else [source.data]
            assert max(snr(saved.data, invprob.run(told, data).data) for data in made_from) > 35
    assert {State.DONE, State.OUT_OF_DATE} <= seen
    assert not [notice for notice in notices if notice[0] == "error"]


def test_deleting_the_data_keeps_save_and_the_verdict(panel, viewer, run, save):
    run()
    result = viewer.layers[1]
    del viewer.layers[0]
    assert GREEN in panel.verdict.toPlainText()
    np.testing.assert_array_equal(invprob.read(file := save()).data, result.data)
    assert file.name == "cells deconvolved.tif"


def test_a_run_whose_data_are_deleted_is_unfinished(qtbot, panel, viewer, wait, save):
    panel.recipe = ENDLESS
    click(panel.run_button)
    qtbot.waitUntil(lambda: len(viewer.layers) == 2, timeout=60_000)
    del viewer.layers[0]
    wait(panel)
    assert "unfinished" in panel.status.text()
    assert "unfinished" in panel.verdict.toPlainText()
    assert save().name == "cells deconvolved unfinished.tif"


def test_apply_to_all_starts_in_view_and_keeps_the_preview_until_then(
    monkeypatch, panel, viewer, run, wait
):
    for module in (session, reconstruct):
        monkeypatch.setattr(module, "LARGE", 5000)
    monkeypatch.setattr(session.Resources, "budget", lambda *_: 6e6)
    frames = np.stack([np.tile(observed(scene(seed=t)), (6, 6)) for t in range(2)])
    panel.input.value = layers.add_stack(viewer, Stack(frames, "TYX", name="a"))
    panel.recipe = recipe(lam=1, solver={"name": "admm", "iterations": 3})
    viewer.dims.set_point(0, 1)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 350, 350), 30
    run()
    preview, covered, order = viewer.layers["a deconvolved preview"], [], []
    viewer.layers.events.inserted.connect(
        lambda event: covered.append(event.value.data[1, 350, 350] != 0)
    )
    keep = session.InMemory.keep
    monkeypatch.setattr(
        session.InMemory, "keep", lambda own, solved: (order.append(solved), keep(own, solved))
    )
    click(panel.all_button)
    wait(panel)
    first = order[0].images["result"][0]
    assert (len(order) > 2, first["T"].start, first["Y"].stop, first["X"].stop) == (
        True,
        1,
        384,
        384,
    )
    assert (covered, preview in viewer.layers) == ([True], False)


def test_a_typed_pixel_size_reaches_the_layers_and_can_be_taken_back(panel, viewer, run):
    labels = viewer.add_labels(np.ones((64, 64), int))
    type_into(panel.form.controls["pixel_size"], "80")
    run()
    for layer in (*viewer.layers, labels):
        assert (list(layer.scale), str(layer.units[0])) == ([0.08, 0.08], "micrometer")
    assert panel.state is State.DONE
    type_into(panel.form.controls["pixel_size"], "")
    run()
    assert [list(layer.scale) for layer in viewer.layers] == [pytest.approx([1, 1])] * 3


def test_save_starts_beside_the_data_and_every_format_works(monkeypatch, tmp_path, panel, run):
    invprob.write(tmp_path / "raw.tif", Stack(observed(scene())))
    panel.open(tmp_path / "raw.tif")
    panel.recipe, asked = recipe(lam=1), []
    run()
    monkeypatch.setattr(controls, "ask_save", lambda _, title, *rest: asked.extend(rest))
    click(panel.save_button)
    assert Path(asked[0]) == tmp_path / "raw deconvolved.tif"
    endings = [kind.partition("(*")[2][:-1] for kind in asked[1].split(";;")]
    assert endings == [".tif", ".ome.tif", ".ome.zarr", ".npy", ".nii", ".nii.gz", ".fits"]
    for ending in endings:
        monkeypatch.setattr(controls, "ask_save", lambda *_, e=ending: tmp_path / f"out{e}")
        click(panel.save_button)
        assert invprob.read(tmp_path / f"out{ending}").data.std() > 0
    monkeypatch.setattr(controls, "ask_save", lambda *_: tmp_path / "raw.tif")
    click(panel.save_button)
    assert "which is an input" in panel.status.text()


def test_the_methods_and_the_figure_are_of_the_result(monkeypatch, tmp_path, panel, viewer, run):
    panel.recipe = recipe(invprob.Gaussian(fwhm=350), pixel_size=100, regularizer="tv", strength=2)
    run()
    pick(panel.form.controls["regularizer"], "Hessian")
    click(panel.advanced)
    click(panel.methods_button)
    text, lam = QApplication.clipboard().text(), viewer.layers[1].metadata["estimates"][0]["lam"]
    for part in ("napari-invprob 0.", "350 nm", "Total variation [2]", "[2] Rudin", f"λ {lam:.3g}"):
        assert part in text
    monkeypatch.setattr(controls, "ask_save", lambda *_: tmp_path / "a.svg")
    click(panel.figure_button)
    figure = (tmp_path / "a.svg").read_text("utf-8")
    assert ("Deconvolved out of date" in figure, figure.count(">1 µm<")) == (True, 2)
