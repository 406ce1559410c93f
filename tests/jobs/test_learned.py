"""The learned regularizer, on specimens that are drawn otherwise than its training's."""

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data as photographs
from skimage.filters import difference_of_gaussians

import napari_invprob as invprob
from napari_invprob import cli, devices
from napari_invprob.learned import network, restoration, stages
from napari_invprob.psf.base import Sampling

PIXEL = {"Y": 0.05, "X": 0.05}
PSF = invprob.Gaussian(fwhm=170)
CONFOCAL = invprob.Confocal(na=1.3, wavelength=520)
pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")


def specimen(side=96):
    """Stars and galaxies, as a telescope saw them."""
    sky = photographs.hubble_deep_field()[300 : 300 + side, 400 : 400 + side].mean(axis=2)
    return ndimage.gaussian_filter(sky / sky.max(), 0.7)


def exposed(truth, psf=PSF, photons=50, steps=PIXEL):
    axes = "ZYX"[-truth.ndim :]
    kernel = psf.kernel(Sampling(dict(zip(axes, truth.shape, strict=True)), steps))
    wide = np.pad(truth, [(n // 2,) * 2 for n in kernel.shape], "symmetric")
    mean = np.maximum(signal.fftconvolve(wide, kernel, "valid"), 0)
    data = np.random.default_rng(0).poisson(mean * photons / mean.max())
    return invprob.Stack(np.float32(data), axes, steps), truth * photons / mean.max()


def learned(data, psf=PSF, **settings):
    return invprob.deconvolve(data, psf, **{"regularizer": "learned"} | settings).data


def decibels(image, truth):
    return 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(image - truth))


def test_the_layers_are_convolutions():
    rng = np.random.default_rng(0)
    x, bias = rng.standard_normal((2, 3, 5, 300, 40), "f"), rng.standard_normal(2, "f")
    for taps, layer in {(1, 3, 3): "conv", (3, 1, 1): "along_z"}.items():
        kernel = rng.standard_normal((*taps, 40, 2), "f")
        layers = network.Network({"w": kernel.reshape(-1, 2), "w.bias": bias})
        padded = np.pad(x, [(0, 0), *((n // 2,) * 2 for n in taps), (0, 0)])
        each = [signal.correlate(padded, kernel[None, ..., k], "valid") for k in range(2)]
        expected = np.concatenate(each, axis=-1) + bias
        np.testing.assert_allclose(getattr(layers, layer)("w", x), expected, atol=1e-3)


def test_the_weights_are_small_and_are_those_of_the_layers():
    files = list(restoration.Path(restoration.__file__).parent.glob("*.safetensors"))
    assert sum(file.stat().st_size for file in files) < 5e6
    for name in ("planes", "volumes"):
        shapes = network.shapes(stages.STAGES, stages.INPUTS, stages.OUTPUTS, name == "volumes")
        assert shapes == {k: w.shape for k, w in restoration._weights(name).items() if w.ndim == 2}


@pytest.mark.parametrize("photons", [10, 300])
def test_it_beats_the_default_and_keeps_the_light(photons):
    data, truth = exposed(specimen(), photons=photons)
    result = learned(data)
    assert decibels(result, truth) > decibels(learned(data, regularizer="auto"), truth) + 0.3
    assert result.mean() == pytest.approx(data.data.mean(), rel=0.01)


@pytest.mark.parametrize("steps", [(0.2, 0.2), (0.015, 0.015), (0.03, 0.08)])
def test_one_network_serves_coarse_fine_and_uneven_sampling(steps):
    steps = dict(zip("YX", steps, strict=True))
    zoom = [max(0.05 / step, 1) for step in steps.values()]
    data, truth = exposed(ndimage.zoom(specimen(), zoom, order=1)[:150, :141], steps=steps)
    assert decibels(learned(data), truth) > decibels(learned(data, regularizer="auto"), truth)


@pytest.mark.parametrize(("scale", "offset"), [(2000, 0), (1e-6, 0), (1, 5000)])
def test_units_do_not_matter(scale, offset):
    data, _ = exposed(specimen())
    noise = {"name": "poisson", "gain": 1}
    other = {"name": "poisson", "gain": scale, "offset": offset}
    changed = learned(data.replace(data=scale * data.data + offset), noise=other)
    assert decibels((changed - offset) / scale, learned(data, noise=noise)) > 45


def test_more_strength_is_smoother():
    data, _ = exposed(specimen())
    slopes = [np.diff(learned(data, strength=s)).std() for s in (0.25, 1, 4, 16)]
    assert slopes == sorted(slopes, reverse=True)
    assert slopes[0] > 1.3 * slopes[-1]


def test_unmeasured_and_saturated_pixels_are_not_believed():
    data, truth = exposed(specimen(), photons=300)
    whole, holed = learned(data), data.data.copy()
    holed[np.random.default_rng(1).random(holed.shape) < 0.05] = holed[:, 40] = np.nan
    assert decibels(learned(data.replace(data=holed)), truth) > decibels(whole, truth) - 0.5
    cut = np.minimum(data.data + 55, 255).astype(np.uint8)
    bright = cut == 255
    honoured, believed = (learned(data.replace(data=cut), screen=on) - 55 for on in (True, False))
    assert decibels(honoured[bright], truth[bright]) > decibels(believed[bright], truth[bright]) + 1


def test_correlated_noise_is_not_taken_for_detail():
    data, truth = exposed(specimen(160), photons=1e6)
    noise = ndimage.gaussian_filter(np.random.default_rng(2).standard_normal(truth.shape), 0.7)
    noisy = data.replace(data=np.float32(data.data + 6e4 * noise / noise.std()))
    white = learned(noisy, noise={"name": "gaussian", "sigma": 2e4})
    assert decibels(learned(noisy), truth) > decibels(white, truth) + 1


@pytest.mark.parametrize("photons", [2, 20, 200])
def test_a_flat_field_gets_no_spots_though_its_noise_is_understated(photons):
    data = np.random.default_rng(photons).poisson(photons, (128, 128))
    result = learned(data, pixel_size=50, noise={"name": "poisson", "gain": 0.7**2})
    assert result.max() < 1.25 * photons


def test_the_prior_map_marks_the_detail_that_is_false(tmp_path):
    data, truth = exposed(specimen(200), photons=20)
    invprob.write(tmp_path / "in.tif", data)
    words = f"deconvolve {tmp_path}/in.tif -o {tmp_path}/out.tif --prior {tmp_path}/prior.tif"
    assert not cli.main([*words.split(), "--fwhm", "170", "--regularizer", "learned"])
    result, prior = (invprob.read(tmp_path / f"{name}.tif").data for name in ("out", "prior"))
    drawn, true = (difference_of_gaussians(image, 0.7, 2.2) for image in (result, truth))
    strong = abs(drawn) > np.quantile(abs(drawn), 0.8)
    false, marks = true[strong] / drawn[strong] < 0.5, prior[strong]
    assert false[marks > 0.5].mean() > 1.8 * false[marks < 0.2].mean()


def test_a_confocal_volume_beats_the_default():
    rng, truth = np.random.default_rng(0), np.zeros((20, 48, 48))
    truth[*rng.integers(0, truth.shape, (40, 3)).T] = 1
    steps = {"Z": 0.2, "Y": 0.065, "X": 0.065}
    data, truth = exposed(
        ndimage.gaussian_filter(truth, (0.7, 1.3, 1.3)) + 1e-3, CONFOCAL, 30, steps
    )
    ours, default = (
        learned(data, CONFOCAL, refine_psf=False, regularizer=r) for r in ("learned", "auto")
    )
    assert decibels(ours, truth) > decibels(default, truth) + 0.4


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"psf": invprob.Widefield(na=1.3, wavelength=520)}, "not for wide-field stacks"),
        ({"psf": invprob.Gaussian(fwhm=200, fwhm_z=1500)}, "needs 20 planes"),
        ({"solver": "admm"}, "its own solver"),
        ({"noise": "huber"}, "Gaussian or Poisson"),
        ({"regularizer": "learned+tv"}, "part of a sum"),
    ],
)
def test_what_it_is_not_for_is_refused(settings, words):
    volume = np.random.default_rng(0).poisson(20, (16, 32, 32))
    with pytest.raises(invprob.InputError, match=words):
        learned(volume, **{"psf": CONFOCAL} | settings, pixel_size=65, z_step=200)
    with pytest.raises(invprob.InputError, match="is for deconvolution"):
        invprob.tomography(volume[0], regularizer="learned")


@pytest.mark.parametrize("shape", [(3, 5), (1, 40), (9, 9, 11)])
def test_tiny_and_constant_images_stay_flat(shape):
    psf = CONFOCAL if len(shape) == 3 else PSF
    result = learned(np.full(shape, 1000), psf, pixel_size=65, z_step=200)
    np.testing.assert_allclose(result, 1000, rtol=0.01)


def test_another_array_library_agrees():
    data, _ = exposed(specimen(48))
    with devices.device("array-api-strict"):
        other = learned(data)
    assert decibels(other, learned(data)) > 60


def test_the_command_tiles_and_writes_both_maps(tmp_path, capsys):
    data, truth = exposed(np.pad(specimen(), (0, 224), "symmetric"))
    invprob.write(source := tmp_path / "in.tif", data)
    words = ["deconvolve", source, "--fwhm", 170, "--regularizer", "learned", "-o"]
    assert not cli.main([*map(str, [*words, tmp_path / "tiled.tif", "--memory", "20MB"])])
    tiled = invprob.read(tmp_path / "tiled.tif").data
    assert not np.array_equal(tiled, whole := learned(data))
    assert decibels(tiled, truth) > decibels(whole, truth) - 0.1

    invprob.write(source, exposed(specimen(64), photons=15)[0], overwrite=True)
    maps = ["--prior", tmp_path / "prior.tif", "--noise-map", tmp_path / "noise.tif"]
    assert not cli.main([*map(str, [*words, tmp_path / "out.tif", *maps])])
    result, prior, noise = (
        invprob.read(tmp_path / f"{n}.tif").data for n in ("out", "prior", "noise")
    )
    bright = result > np.quantile(result, 0.95)
    assert 0 < 2 * noise[~bright].mean() < noise[bright].mean() < result[bright].mean() / 2
    assert 0 <= prior.min() < 0.1 < 0.5 < prior.max() <= 1
    assert (
        cli.main(
            [*map(str, [*words[:4], "-o", tmp_path / "no.tif", "--prior", tmp_path / "p.tif"])]
        )
        == 2
    )
    assert "needs --regularizer learned" in capsys.readouterr().err
