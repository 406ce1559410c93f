"""Custom models and registered pieces in the panel."""

import napari
import numpy as np
import pytest
from helpers import PSF, scene, snr
from peaks import Peaks
from qtpy.QtWidgets import QApplication

import napari_invprob as invprob
from napari_invprob import costs, operators
from napari_invprob.jobs.base import Job
from napari_invprob.solvers import Solver


def test_a_model_is_assembled_checked_run_and_copied(panel, viewer, wait, notices, monkeypatch):
    viewer.add_image(PSF, name="psf")
    panel.form.controls["job"].value = "custom"
    chain = panel.chain
    chain.add("crop").controls["rim"].value = "6"
    picker = chain.add("convolution").controls["kernel"]
    assert "as the kernel" in chain.selection.value
    picker[0].value = viewer.layers["psf"]
    chain.move_selected(-1)
    chain.add("dct")
    chain.remove_selected()
    assert [chain.list.native.item(k).text() for k in range(2)] == [
        "1. Convolution → 76×76",
        "2. Crop → 64×64",
    ]
    panel.form.controls["job.shape"].value = "70, 70"
    assert "to (58, 58)" in chain.selection.value
    panel.form.controls["job.shape"].value = ""
    recipe = panel.recipe
    panel.recipe = invprob.Recipe.from_toml(recipe.to_toml())
    assert panel.recipe == recipe
    panel.run()
    wait(panel)
    result = viewer.layers["cells reconstructed"].data
    assert snr(result[6:-6, 6:-6], scene()) > snr(viewer.layers["cells"].data, scene()) + 3
    panel.copy_button.native.click()
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer)
    exec(QApplication.clipboard().text(), names := {})
    np.testing.assert_array_equal(names["result"].data, result)
    assert not notices


@pytest.fixture
def forgetful():
    families = (invprob.Part, invprob.Regularizer, Solver)
    before = [set(family.options) for family in families]
    yield
    for family, known in zip(families, before, strict=True):
        for name in set(family.options) - known:
            del family.options[name]


def test_what_is_registered_appears_in_an_open_panel(
    qtbot, forgetful, panel, viewer, wait, notices
):
    @invprob.register
    class Ridge(invprob.Regularizer):
        name = "ridge"
        height: float = invprob.setting(1.0, "Height")

        def cost(self, shape, spacing, scales):
            return self.height * costs.SquaredNorm()

    @invprob.register
    class Landweber(Solver):
        name = "landweber"

        def objection(self, objective):
            return None if objective.smooth else "needs a smooth objective"

        def _steps(self, objective, x, state):
            while True:
                yield (x := x - objective.gradient(x) / objective.lipschitz)

    @invprob.register
    class Half(invprob.Part):
        name = "half"

        def operator(self, shape):
            return operators.Identity(shape) / 2

    controls = panel.form.controls
    qtbot.waitUntil(lambda: "ridge" in controls["regularizer"].choices)
    assert "half" in panel.chain.kind.choices
    controls["noise"].value, controls["regularizer"].value = "gaussian", "ridge"
    controls["regularizer.height"].value, controls["lam"].value = "2", "0.5"
    controls["solver"].value = "landweber"
    panel.run()
    wait(panel)
    assert viewer.layers[-1].data[20:44, 20:44].mean() == pytest.approx(
        scene()[20:44, 20:44].mean() / 2, rel=0.05
    )
    assert not notices


def test_an_option_that_is_unregistered_leaves_an_open_panel(monkeypatch, panel, notices):
    monkeypatch.setattr(Job, "options", Job.options | {"peaks": Peaks})
    panel.learn_options()
    panel.choose_job("peaks")
    monkeypatch.undo()
    panel.learn_options()
    assert list(panel.form.controls["job"].choices) == list(Job.options)
    assert (panel.job.name, notices) == ("deconvolve", [])
