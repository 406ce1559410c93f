"""Deconvolution through a camera whose pixels differ, under uneven light."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob import cli
from napari_invprob.engine.plan import Plan
from napari_invprob.errors import InputError
from napari_invprob.screening import Defect

GIVEN = {"psf": invprob.Gaussian(fwhm=353), "pixel_size": 100}


class Camera:
    def __init__(self, shape, seed, shaded=True):
        self.rng = rng = np.random.default_rng(seed)
        y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
        self.truth = 30 + 20 * ndimage.gaussian_filter(100.0 * (rng.random(shape) < 0.02), 1.2)
        self.light = ndimage.gaussian_filter(self.truth, 1.5)
        shading = np.exp(-0.8 * shaded * (x**2 + y**2))
        self.shading, self.gain = shading / shading.mean(), rng.normal(2, 0.15, shape)
        self.dark = rng.normal(100, 8, shape) + rng.normal(0, 6, shape[1])
        self.read = np.where(rng.random(shape) < 0.03 * (not shaded), 60, 3.0)

    def records(self, light, *frames):
        counts = self.rng.poisson(light * self.shading, (*frames, *self.dark.shape))
        return self.dark + self.gain * counts + self.rng.normal(0, self.read, counts.shape)

    def loss(self, result):
        """In dB, against the result from a perfect camera."""
        perfect = 100 + 2 * self.rng.poisson(self.light) + self.rng.normal(0, 3, self.light.shape)
        best = invprob.deconvolve(perfect, **GIVEN)
        errors = [np.mean((one.data - 100 - 2 * self.truth) ** 2) for one in (result, best)]
        return 10 * np.log10(errors[0] / errors[1])


SIZES = pytest.mark.parametrize(("shape", "seed"), [((64, 80), 0), ((128, 128), 1), ((96, 200), 2)])


@SIZES
def test_flats_and_darks_give_what_a_perfect_camera_would(shape, seed):
    camera = Camera(shape, seed)
    data, frames = camera.records(camera.light), (camera.records(n, 30) for n in (2000, 0))
    result = invprob.deconvolve(data, flats=next(frames), darks=next(frames), **GIVEN)
    assert camera.loss(result) < 1 < camera.loss(invprob.deconvolve(data, **GIVEN)) - 2
    assert not result.metadata["findings"]


@SIZES
def test_the_maps_take_the_weight_off_noisy_pixels(shape, seed):
    camera = Camera(shape, seed, shaded=False)
    data, given = camera.records(camera.light), GIVEN | {"screen": False}
    losses = [
        camera.loss(
            invprob.deconvolve(data, camera_maps=[camera.dark, variance, camera.gain], **given)
        )
        for variance in (camera.read**2, np.full(shape, 9.0))
    ]
    assert losses[0] < min(1, losses[1])


def test_tiles_saturation_and_dead_pixels_in_each_channel():
    cameras = [Camera((64, 80), seed) for seed in (0, 1)]
    data = np.minimum([one.records(8 * one.light) for one in cameras], 2000).round()
    flats, darks = ([one.records(n, 10) for one in cameras] for n in (2000, 0))
    flats[1][:, 5, 6] = darks[1][:, 5, 6]
    job = {"name": "deconvolve", "psf": GIVEN["psf"], "flats": flats, "darks": darks}
    sampler = Plan(invprob.Stack(data, "CYX"), invprob.Recipe(job=job, pixel_size=100)).sampler(1)
    whole, flags = sampler.screened({"C": 1}, "YX")
    assert flags[5, 6] == Defect.DEAD
    np.testing.assert_array_equal(flags == Defect.SATURATED, data[1] == 2000)
    assert np.nanmedian(abs((whole - 100) / (16 * cameras[1].light) - 1)) < 0.06
    tile = sampler.load({"C": 1, "Y": slice(3, 40), "X": slice(41, 80)}, "YX")
    np.testing.assert_array_equal(tile, whole[3:40, 41:])


@pytest.mark.parametrize("solver", ["auto", "wiener --boundary periodic", "richardson-lucy"])
def test_the_command_and_its_recipe(tmp_path, monkeypatch, solver):
    monkeypatch.chdir(tmp_path)
    camera = Camera((64, 64), 0)
    for name, light, frames in (("a", camera.light, ()), ("f", 2000, (9,)), ("d", 0, (9,))):
        tifffile.imwrite(f"{name}.tif", np.float32(camera.records(light, *frames)))
    flags = f"--fwhm 353 --pixel-size 100 --flats f.tif --darks d.tif --solver {solver}"
    assert cli.main(f"deconvolve a.tif -o b.tif {flags}".split()) == 0
    result = invprob.read("b.tif")
    assert camera.loss(result) < 3
    again = invprob.run(invprob.Recipe.load("b.tif"), "a.tif")
    np.testing.assert_allclose(again.data, result.data, rtol=1e-4)


def test_what_does_not_fit_is_named():
    data, ones = np.random.default_rng(0).poisson(200, (32, 32)), np.ones((32, 32))
    for given, message in (
        ({"darks": ones[:16]}, r"darks have .* \(16, 32\) pixels.*--darks"),
        ({"flats": ones, "darks": 9 * ones}, "not brighter"),
        ({"darks": np.nan * ones}, "mostly NaN"),
        ({"darks": ones, "camera_maps": [ones] * 3}, "Leave out --darks"),
    ):
        with pytest.raises(InputError, match=message):
            invprob.deconvolve(data, **given, **GIVEN)
    with pytest.warns(invprob.InvprobWarning, match="no darks"):
        invprob.deconvolve(data, flats=ones, lam=1, **GIVEN)
