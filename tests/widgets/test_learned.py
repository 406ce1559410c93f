"""The learned regularizer and --across-time in the panels."""

import numpy as np
from helpers import observed, recipe, scene

import napari_invprob as invprob
from napari_invprob.widgets.compare import ComparePanel


def test_it_brings_its_layer_and_follows_the_strength(panel, viewer, wait):
    results = []
    for strength in (1, 8):
        panel.recipe = recipe(regularizer="learned", strength=strength)
        panel.run()
        wait(panel)
        results.append(viewer.layers["cells deconvolved"].data.copy())
        expected = invprob.run(panel.recipe, viewer.layers["cells"].data).data
        np.testing.assert_allclose(results[-1], expected, rtol=1e-3, atol=0.01)
    assert np.diff(results[1]).std() < np.diff(results[0]).std()
    assert 0 < viewer.layers["cells prior"].data.max() <= 1


def test_compare_has_it_ticked_unless_the_stack_is_wide_field(qtbot, panel, viewer, wait):
    qtbot.addWidget(compare := ComparePanel(viewer))
    for name in ("tv", "goods"):
        compare.regularizers.boxes[name].setChecked(False)
    compare.count.value = 1

    def compared():
        compare.run()
        wait(compare)
        assert "failed" not in compare.status.text()
        return [column.label for column in compare.sweep.columns]

    assert compared() == ["hessian", "learned"]
    panel.choose(viewer.add_image(observed(scene((8, 16, 16))), name="stack"))
    job = {"name": "deconvolve", "psf": invprob.Widefield(na=1.3, wavelength=520)}
    panel.recipe = invprob.Recipe(job=job, pixel_size=100, z_step=300, axes="ZYX")
    assert compared() == ["hessian"]
