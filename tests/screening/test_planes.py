"""Planes that are dim, flicker or are out of place are mended, and real layers stay."""

import numpy as np
import pytest
from scipy import signal

import napari_invprob as invprob
from napari_invprob.engine.plan import Plan
from napari_invprob.psf.base import Sampling

OPTICS = {"na": 1.2, "wavelength": 520}
WIDEFIELD, CONFOCAL = invprob.Widefield(**OPTICS), invprob.Confocal(**OPTICS)
SIZES = pytest.mark.parametrize(
    ("shape", "seed"), [((16, 32, 40), 0), ((24, 64, 64), 1), ((40, 96, 80), 2)]
)


def stack(data, step=0.2):
    return invprob.Stack(np.float32(data), "ZYX", {"Z": step, "Y": 0.1, "X": 0.1})


def specimen(shape, rng):
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    radius = np.sqrt(z**2 + y**2 + x**2)
    return 0.3 * (abs(radius - 0.6) < 0.08) + 8 * (rng.random(shape) < 0.01) * (radius < 0.8)


def blurred(truth, psf, step=0.2):
    light = signal.fftconvolve(truth, psf.kernel(Sampling.of(stack(truth, step), 0)), "same")
    return 5 + 1000 * light / light.max()


def recorded(light, rng, gains=1.0):
    return 100.0 + rng.poisson(light * np.reshape(gains, (-1, 1, 1)))


def sampler(data, psf, step=0.2):
    return Plan(stack(data, step), invprob.Recipe(job={"name": "deconvolve", "psf": psf})).sampler(
        0
    )


def gains_left(loaded, light):
    return np.nanmean(loaded - 100, axis=(1, 2)) / light.mean(axis=(1, 2))


@SIZES
@pytest.mark.parametrize(
    ("psf", "planes"), [(WIDEFIELD, [7]), (WIDEFIELD, [5, 6]), (CONFOCAL, [7])]
)
def test_dim_planes_are_rescaled(planes, psf, shape, seed):
    rng, gains = np.random.default_rng(seed), np.ones(shape[0])
    light, gains[planes] = blurred(specimen(shape, rng), psf, 0.15), 0.7
    loaded = sampler(recorded(light, rng, gains), psf, 0.15).load({}, "ZYX")
    assert abs(gains_left(loaded, light) - 1).max() < (0.03 if psf is WIDEFIELD else 0.1)


@SIZES
def test_flicker_is_evened_out(shape, seed):
    rng = np.random.default_rng(seed)
    light, gains = blurred(specimen(shape, rng), WIDEFIELD), rng.normal(1, 0.03, shape[0])
    loaded = sampler(recorded(light, rng, gains), WIDEFIELD).load({}, "ZYX")
    assert np.diff(gains_left(loaded, light), 2).std() < 0.5 * np.diff(gains, 2).std()


@SIZES
@pytest.mark.parametrize("fault", ["first", "inner", "shutter"])
def test_a_plane_that_is_out_of_place_is_set_aside(fault, shape, seed):
    rng = np.random.default_rng(seed)
    light, plane = blurred(specimen(shape, rng), WIDEFIELD), 0 if fault == "first" else 3
    light[plane] = 1 if fault == "shutter" else light[shape[0] // 2 + 1]
    loaded = sampler(recorded(light, rng), WIDEFIELD).load({}, "ZYX")
    assert np.flatnonzero(np.isnan(loaded).all(axis=(1, 2))).tolist() == [plane]


@SIZES
@pytest.mark.parametrize("step", [0.15, 0.4, 1.0])
@pytest.mark.parametrize("psf", [WIDEFIELD, CONFOCAL], ids=["widefield", "confocal"])
def test_cells_layers_and_beads_are_not_touched(psf, step, shape, seed):
    rng = np.random.default_rng(seed)
    cell, layer, bead = specimen(shape, rng), np.zeros(shape), np.zeros(shape)
    layer[5], bead[0, 9, 9], bead[8, 20, 20] = 1, 1, 1
    for truth in (cell, layer, cell + 3 * layer, layer * rng.random(shape), bead):
        data = recorded(blurred(truth, psf, step), rng)
        loaded = sampler(data, psf, step).load({}, "ZYX")
        assert np.isnan(loaded).mean() < 0.01
        assert np.nanmax(abs(loaded - data)) == 0


def test_the_planes_are_named_and_cost_under_two_decibels():
    rng, gains = np.random.default_rng(3), np.ones(20)
    truth = specimen((20, 32, 32), rng)
    light, gains[12] = blurred(truth, WIDEFIELD), 0.75
    clean, faulty = recorded(light, rng), recorded(light, rng, gains)
    faulty[0] = clean[9]
    good = invprob.deconvolve(stack(clean), psf=WIDEFIELD)
    with pytest.warns(invprob.InvprobWarning, match=r"Plane\(s\) 0 along Z"):
        result = invprob.deconvolve(stack(faulty), psf=WIDEFIELD)
    found = {one["code"]: str(one) for one in result.metadata["findings"]}
    assert "plane(s) 12 " in found["dim-planes"]
    assert not {"padding", "blank", "unmeasured"} & set(found)
    misfits = [
        1 - np.corrcoef(one.data.ravel(), truth.ravel())[0, 1] ** 2 for one in (good, result)
    ]
    assert 10 * np.log10(misfits[1] / misfits[0]) < 2
    tile = sampler(faulty, WIDEFIELD).load({"Z": slice(0, 14), "X": slice(9, 20)}, "ZYX")
    np.testing.assert_array_equal(tile, sampler(faulty, WIDEFIELD).load({}, "ZYX")[:14, :, 9:20])
