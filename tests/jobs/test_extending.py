"""Custom models, registered pieces, robust data terms and devices."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import PSF, observed, random, recipe, scene, snr
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob import InputError, Recipe, Stack
from napari_invprob.jobs.script import python_script
from napari_invprob.operators import DFT
from napari_invprob.samples.simulation import Simulation
from napari_invprob.simulate.cartoons import shapes

TRUTH = scene((48, 48))
BLUR = {"name": "convolution", "kernel": PSF}


def custom(*operators, **settings):
    return {"name": "custom", "operators": operators, **settings}


def test_a_custom_model_finds_its_shape_loops_over_frames_and_saves_as_data(tmp_path):
    truth = np.stack([TRUTH, TRUTH.T])
    data = ndimage.convolve(truth, PSF[None], mode="wrap")[:, ::2, ::2] + random((2, 24, 24))
    Recipe(job=custom(BLUR, "downsample")).save(tmp_path / "r.toml")
    result = invprob.run(Recipe.load(tmp_path / "r.toml"), Stack(data, "TYX"))
    assert (result.axes, result.shape) == ("TYX", truth.shape)
    assert snr(result, truth) > snr(data.repeat(2, 1).repeat(2, 2), truth) + 6


@pytest.mark.parametrize(
    "operators",
    [
        (BLUR, "squared-modulus"),
        ("dct",),
        (
            {"name": "weights", "weights": random((3, 48, 48))},
            "dft",
            {"name": "mask", "mask": random((48, 48)) > 0},
        ),
        ({"name": "rotation", "angles": range(0, 180, 5)}, {"name": "sum", "axis": 1}),
        ({"name": "reshape", "shape": "24,96"}, "broadcast", "sqrt"),
    ],
    ids=lambda operators: len(operators),
)
def test_a_chain_is_simulated_and_inverted(operators):
    truth = TRUTH * (np.hypot(*np.ogrid[-24:24, -24:24]) < 22) + 1
    made = Simulation(job=custom(*operators), noise={"name": "gaussian", "snr": 45}).run(
        Stack(truth)
    )
    assert snr(invprob.run(made.recipe, made.data), truth) > 14


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (custom("dct", {"name": "weights", "weights": np.ones((5, 5))}), "Operator 2, weights"),
        (custom("downsample", shape="48,48"), r"to \(24, 24\), but image has \(48, 48\)"),
        (custom("convolution"), "layer or a file as the kernel"),
        (custom("__import__('os')"), "Unknown operator"),
        (custom({"name": "broadcast", "copies": 10**12}, "dct", shape="48,48"), "GB of memory"),
    ],
)
def test_a_chain_that_does_not_fit_is_named(job, message):
    with pytest.raises(InputError, match=message):
        invprob.run(Recipe(job=job), TRUTH)


def test_a_script_repeats_a_run_whatever_the_file_is_called(tmp_path):
    path = tmp_path / "a'); raise SystemExit #.tif"
    invprob.write(path, Stack(observed(TRUTH)))
    made, stack = recipe(regularizer="tv+0.5*l1", strength=2), invprob.read(path)
    exec(python_script(made, stack), names := {})
    np.testing.assert_array_equal(names["result"].data, invprob.run(made, stack).data)


EXTENSION = """
import napari_invprob as invprob
from napari_invprob import operators

@invprob.register
class Double(invprob.Part):
    name = "double"

    def operator(self, shape):
        return 2 * operators.Identity(shape)
"""


def test_an_entry_point_reaches_the_command_line_and_a_broken_one_does_no_harm(tmp_path):
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[napari_invprob]\nmine = mine\nbroken = absent\n")
    (tmp_path / "mine.py").write_text(EXTENSION)
    (tmp_path / "r.toml").write_text(
        'version = 1\nlam = 0\njob = {name = "custom", operators = ["double"]}'
    )
    np.save(tmp_path / "x.npy", TRUTH)
    command = [sys.executable, "-m", "napari_invprob", "run", "r.toml", "x.npy", "-o", "."]
    path = os.pathsep.join([str(tmp_path), *sys.path])
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert "'broken' could not be loaded" in done.stderr
    assert snr(invprob.read(tmp_path / "x_reconstructed.tif"), TRUTH / 2) > 40


def test_a_regularizer_without_a_label_goes_by_its_name():
    class Mine(invprob.Regularizer):
        name = "mine"

    assert Mine.label == "mine"


def test_a_built_in_name_cannot_be_taken():
    class Mine(invprob.Regularizer):
        name = "tv"

    with pytest.raises(InputError, match="built in"):
        invprob.register(Mine)


@pytest.mark.parametrize("noise", ["huber", "cauchy", "l1"])
def test_robust_terms_shrug_off_hot_pixels_and_cosmic_rays(noise):
    truth = scene()
    data = observed(truth)
    clean = snr(invprob.deconvolve(data, PSF), truth)
    data[random(data.shape, 7) > 2.3] += 4000
    data[20, 10:18] += 3000
    assert snr(invprob.deconvolve(data, PSF, noise=noise), truth) > clean - 2


def devices():
    yield "array-api-strict:device1"
    if os.environ.get("INVPROB_TEST_DEVICE"):
        yield os.environ["INVPROB_TEST_DEVICE"]


@pytest.mark.parametrize("device", list(devices()))
@pytest.mark.parametrize("case", ["deconvolution", "poisson", "complex", "coils", "flat"])
def test_another_device_gives_the_same_result(case, device, monkeypatch):
    mask = (random((32, 32)) > 0) | (np.hypot(*np.ogrid[-16:16, -16:16]) < 6)
    kspace, box = DFT((32, 32))(shapes(32, 3)) * mask, {"name": "box", "low": 0, "high": 1}
    noisy = kspace + 0.02 * mask * random((32, 32), 1)
    made, data = {
        "deconvolution": (recipe(), observed(scene((24, 24)))),
        "poisson": (recipe(solver="richardson-lucy"), observed(scene((24, 24))).clip(0)),
        "complex": (Recipe(job="compressive", regularizer="tv"), noisy),
        "coils": (
            Recipe(job="compressive", lam=0.01, constraint=box),
            np.stack([noisy, 1j * noisy]),
        ),
        "flat": (Recipe(job="compressive", constraint=box), kspace),
    }[case]
    expected, seen, iterate = invprob.run(made, data), set(), invprob.solvers.Solver.iterate

    def spy(*arguments):
        for step in iterate(*arguments):
            seen.add(type(step.x))
            yield step

    monkeypatch.setattr(invprob.solvers.Solver, "iterate", spy)
    assert snr(invprob.run(made, data, device=device), expected.data) > 50
    assert np.ndarray not in seen
    assert seen or case == "flat"


@pytest.mark.parametrize(
    ("device", "job", "message"),
    [
        ("cupy:99", "deconvolve", "is absent"),
        ("array-api-strict:none", "deconvolve", "is absent"),
        ("os", "deconvolve", "Unknown device"),
        ("array-api-strict", "tomography", "processor only"),
    ],
)
def test_a_device_that_cannot_be_used_is_named(device, job, message):
    with pytest.raises(InputError, match=message):
        invprob.run(Recipe(job=job), TRUTH, device=device)
