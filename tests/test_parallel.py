import subprocess
import sys
import threading
from contextlib import closing
from itertools import count

import numpy as np
import pytest
from helpers import finish, gaussian, observed, random, recipe, scene
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob import compute, devices
from napari_invprob.arrays import to_numpy
from napari_invprob.costs import KullbackLeibler, NonNegative, SchattenNorm
from napari_invprob.errors import findings_to, warn
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.deconvolution.haze import FarLight
from napari_invprob.jobs.deconvolution.kernels import Kernels
from napari_invprob.jobs.deconvolution.refinement import CalibrationRegion
from napari_invprob.operators import Convolution, Crop, Hessian
from napari_invprob.parallel import in_step, side_by_side
from napari_invprob.psf.base import Sampling
from napari_invprob.solvers import ADMM, MaxIterations
from napari_invprob.solvers.linear_step import VolumeSweep

DEVICE = "array-api-strict:device1"


def test_works_run_at_once_and_come_back_in_order_with_their_findings():
    together, found = threading.Barrier(3, timeout=30), []

    def work(k):
        together.wait()
        warn(f"From {k}.", code="test")
        yield
        return k, compute.thread_limit()

    with compute.threads(6), findings_to(found.append):
        assert finish(side_by_side([work(k) for k in range(3)])) == [(0, 2), (1, 2), (2, 2)]
    assert [one.cause for one in found] == ["From 0.", "From 1.", "From 2."]


def test_closing_or_an_error_ends_all_the_works():
    def failing():
        yield
        raise KeyError

    with compute.threads(2):
        with closing(side_by_side([(n for n in count()) for _ in range(5)])) as steps:
            next(steps)
        with pytest.raises(KeyError):
            finish(side_by_side([failing(), (n for n in count())]))
    assert not [one for one in threading.enumerate() if one.name.startswith("invprob-work_")]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_follower_takes_as_many_steps_as_its_leader(threads):
    with compute.threads(threads):
        assert finish(side_by_side(in_step(iter("abcde"), count(1)))) == ["e", 5]


def test_channels_side_by_side_give_what_one_thread_does():
    data = np.stack([observed(scene((180, 180), k), sigma=10 + 20 * k) for k in range(2)])
    one, four = (invprob.run(recipe(), invprob.Stack(data, "CYX"), threads=n) for n in (1, 4))
    np.testing.assert_array_equal(one.data, four.data)
    assert one.metadata == four.metadata


@pytest.mark.parametrize("shift", [0, 1])
def test_the_sweep_of_a_volume_equals_the_plain_step(shift, monkeypatch):
    shape, seen = (12, 20, 21), (8, 15, 16)
    blur = Crop(shape, seen) @ Convolution(np.roll(gaussian((5, 5, 5), 1.0), shift), shape)
    counts = np.random.default_rng(0).poisson(blur(scene(shape).clip(0))).astype("f4")
    objective = (
        KullbackLeibler(counts) @ blur + 0.01 * SchattenNorm() @ Hessian(shape) + NonNegative()
    )
    start = np.full(shape, counts.mean(), "f4")
    swept = list(ADMM().iterate(objective, start, MaxIterations(12)))
    monkeypatch.setattr(VolumeSweep, "of", lambda *_: None)
    for own, plain in zip(swept, ADMM().iterate(objective, start, MaxIterations(12)), strict=True):
        np.testing.assert_allclose(own.x, plain.x, atol=1e-3 * plain.x.max())
        assert own.change == pytest.approx(plain.change, rel=0.01)


@pytest.mark.parametrize("components", [3, 6])
def test_a_device_shrinks_eigenvalues_as_lapack_does(components):
    x = random((components, 200)).astype("f4")
    x[:, 0], x[:, 1] = 0, [2, 2, 2, 0, 0, 0] if components == 6 else [2, 2, 0]
    order = components // 3 + 1
    rows, columns = np.concatenate([np.diag_indices(order), np.triu_indices(order, 1)], axis=1)
    scales, matrices = np.where(rows == columns, 1, 2**0.5), np.zeros((200, order, order))
    matrices[:, rows, columns] = matrices[:, columns, rows] = x.T / scales
    values, vectors = np.linalg.eigh(matrices)
    shrunk = (vectors * (values - values.clip(-0.7, 0.7))[:, None]) @ vectors.mT
    with devices.device(DEVICE):
        found = to_numpy(SchattenNorm().prox(devices.moved(x), 0.7))
    np.testing.assert_allclose(found.T, shrunk[:, rows, columns] * scales, atol=2e-3)


def test_the_psf_fit_and_the_far_light_run_on_a_device(monkeypatch):
    psf, shape = invprob.Widefield(na=1.2, wavelength=520), (10, 16, 16)
    sampling = Sampling(dict(zip("ZYX", shape, strict=True)), {"Z": 0.3, "Y": 0.15, "X": 0.15})
    kernels, kinds = Kernels.of(psf, sampling), set()
    volume = ndimage.gaussian_filter(scene(shape).clip(0), 1).astype("f4")
    region = CalibrationRegion([(0, volume)], (1, 1, 1), sampling, NoiseLevel(0, 1))

    def both():
        far = FarLight.of(kernels, shape, (8, 8, 8), lambda at: (volume[at], volume[at] >= 0))
        return finish(region.residuals(psf, 5))[-1], finish(far).explained

    expected, filtered = both(), Convolution._filtered
    monkeypatch.setattr(
        Convolution, "_filtered", lambda *a, **k: kinds.add(type(a[1])) or filtered(*a, **k)
    )
    with devices.device(DEVICE):
        for own, usual in zip(both(), expected, strict=True):
            np.testing.assert_allclose(own, usual, atol=0.01 * abs(usual).max())
    assert kinds
    assert np.ndarray not in kinds


def test_the_help_and_a_look_at_a_file_import_nothing_slow(tmp_path):
    invprob.write(tmp_path / "a.tif", invprob.Stack(np.ones((4, 4))))
    program = """import sys
from napari_invprob.cli import main
assert main(["--version"]) == main(["--help"]) == 0 and "numpy" not in sys.modules
assert main(["info", "a.tif"]) == 0
assert not {"numba", "scipy", "dask", "napari_invprob.jobs"} & set(sys.modules)"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert b"Sharpen a microscope's image or stack." in done.stdout
