"""What the panel shows while a stack is calibrated, and its choice of a device."""

import threading

import numpy as np
from helpers import gaussian, random, recipe, scene, snr
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob import devices
from napari_invprob.jobs.deconvolution import Deconvolution
from napari_invprob.solvers import Solver
from napari_invprob.widgets.layers import add_stack
from napari_invprob.widgets.reconstruct import ReconstructPanel
from napari_invprob.widgets.state import State


def test_a_stack_has_a_picture_before_its_calibration_which_is_never_the_result(
    panel, viewer, qtbot, wait, monkeypatch
):
    truth, psf = scene((12, 32, 32)), gaussian((7, 7, 7), 1.2)
    data = (ndimage.convolve(truth, psf) + 10 * random(truth.shape)).astype("f4")
    panel.choose(add_stack(viewer, invprob.Stack(data, "ZYX", name="stack")))
    panel.recipe, learn, waiting = recipe(psf), Deconvolution.learn, threading.Event()

    def endless(job, sampler):
        waiting.set()
        while True:
            yield threading.Event().wait(0.01) or None

    monkeypatch.setattr(Deconvolution, "learn", endless)
    panel.run()
    qtbot.waitUntil(waiting.is_set, timeout=120_000)
    panel.stop()
    wait(panel)
    assert viewer.layers[-1].name.endswith("preview")
    assert snr(viewer.layers[-1].data, truth) > snr(data, truth)
    assert panel.state is State.UNFINISHED
    monkeypatch.setattr(Deconvolution, "learn", learn)
    panel.resume()
    wait(panel)
    assert panel.state is State.DONE
    assert [layer.name for layer in viewer.layers][1:] == ["stack", "stack deconvolved"]
    np.testing.assert_array_equal(viewer.layers[-1].data, invprob.run(recipe(psf), data).data)


def test_a_device_is_offered_if_there_is_one_and_is_used(viewer, qtbot, wait, monkeypatch):
    monkeypatch.setattr(devices, "available", lambda: ["array-api-strict:device1"])
    qtbot.addWidget(panel := ReconstructPanel(viewer))
    panel.recipe, seen = recipe(lam=5, solver={"name": "auto", "iterations": 2}), set()
    qtbot.waitUntil(lambda: not panel.device.row.native.isHidden())
    panel.device.box.value = "array-api-strict:device1"

    def solved_here(*_):
        seen.add(devices.mover() is not None)
        raise invprob.InputError("That is enough.")

    monkeypatch.setattr(Solver, "iterate", solved_here)
    panel.run()
    wait(panel)
    assert seen == {True}
    panel.choose_job("tomography")
    assert panel.device.row.native.isHidden()
    assert panel.device.name is None
