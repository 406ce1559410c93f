"""Data with defects give the result of the clean data, and a finding that names the defect."""

import numpy as np
import pytest
from helpers import PSF, Lazy, gaussian, random, scene
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob.estimation.clipping import clipped_noise
from napari_invprob.screening import Defect

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")

TRUTH = 30 + scene((96, 96))
Y, X = np.indices(TRUTH.shape)
EVERYWHERE = np.ones(TRUTH.shape, bool)


def recorded(truth, seed=0, sigma=1.5):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(ndimage.gaussian_filter(truth, sigma, axes=(-2, -1)) / 2)
    return (2 * counts + rng.normal(100, 2, truth.shape)).round().astype(np.float32)


def solved(data, psf=PSF, boundary="unknown", **settings):
    job = {"name": "deconvolve", "psf": psf, "boundary": boundary}
    return invprob.run(invprob.Recipe(job=job, **settings), data)


def db(result, truth=TRUTH, where=...):
    error = (np.asarray(result) - 100 - truth)[where]
    return 10 * np.log10(truth[where].var() / np.mean(error**2))


def found(result):
    findings = result.metadata["findings"]
    return {f["code"]: f["count"] for f in findings if "PSF:" not in f["cause"]}


DATA = recorded(TRUTH)


@pytest.fixture(scope="module")
def clean():
    return solved(DATA)


def test_clean_data_are_left_alone(clean):
    assert not found(clean)
    np.testing.assert_array_equal(clean.data, solved(DATA, screen=False).data)


@pytest.mark.parametrize(
    "padding", [(Y < 9) | (X > 85), (Y / 3 > X) | (Y / 3 + 64 < X)], ids=["border", "deskewed"]
)
def test_padding_is_unmeasured_and_stays_zero(padding, clean):
    result = solved(np.where(padding, 0, DATA))
    assert found(result) == {"padding": padding.sum()}
    assert not result.data[padding].any()
    assert db(result, where=~padding) > db(clean, where=~padding) - 0.5


def test_without_screening_padding_is_data():
    assert "padding" not in found(solved(np.where(Y < 9, 0, DATA), screen=False))


def test_blank_planes_do_not_darken_the_others():
    truth = np.stack([TRUTH[k : k + 40, :40] for k in range(12)])
    rng, psf = np.random.default_rng(0), gaussian((9, 9, 9))
    data = 100 + rng.poisson(ndimage.gaussian_filter(truth, 1.5)).astype(np.float32)
    alone = solved(data[:8], psf)
    data[8:] = 0
    result = solved(data, psf)
    assert found(result) == {"blank": data[8:].size}
    assert not result.data[8:].any()
    assert db(result.data[:8], truth[:8]) > db(alone, truth[:8]) - 0.3


def test_blank_frames_stay_blank(clean):
    result = solved(np.stack([DATA, 0 * DATA, DATA]), axes="TYX")
    assert not result.data[1].any()
    assert db(result.data[2]) > db(clean) - 0.2


@pytest.mark.parametrize("seed", range(2))
def test_hot_pixels_and_a_dead_column(seed, clean):
    rng, data = np.random.default_rng(seed), DATA.copy()
    data[*rng.integers(96, size=(2, 6))] += rng.uniform(1000, 60_000, 6)
    data[:, 40 + seed] = 0
    result = solved(data)
    assert found(result) == {"spikes": 6, "dead-pixels": 96}
    assert db(result) > db(clean) - 0.5


def test_a_solver_that_needs_every_pixel_gets_the_defects_filled_in():
    data, wiener = DATA.copy(), {"boundary": "periodic", "solver": "wiener"}
    data[30, 30] = 60_000
    assert db(solved(data, **wiener)) > db(solved(DATA, **wiener)) - 0.3


@pytest.mark.parametrize(
    "method", [{}, {"noise": "gaussian"}, {"solver": "richardson-lucy"}], ids=str
)
def test_saturated_pixels_are_lower_bounds(method):
    level = np.quantile(DATA, 0.97).round()
    data, full = np.minimum(DATA, level), level <= DATA
    result = solved(data, **method)
    assert found(result)["saturation"] == full.sum()
    assert not {"misfit", "excess-detail"} & set(found(result))
    reblurred = ndimage.gaussian_filter(result.data, 1.5)
    light = 100 + ndimage.gaussian_filter(TRUTH, 1.5)
    assert reblurred[full].mean() == pytest.approx(light[full].mean(), rel=0.04)
    assert db(result) > db(solved(data, screen=False, **method)) + 0.5


@pytest.mark.parametrize("hole", [np.hypot(Y - 40, X - 50) < 25, X > 30], ids=["disc", "most"])
def test_wide_nan_regions(hole, clean):
    result, away = solved(np.where(hole, np.nan, DATA)), ~ndimage.maximum_filter(hole, 7)
    assert found(result) == {"unmeasured": hole.sum()}
    assert db(result, where=away) > db(clean, where=away) - 0.5


def test_each_frame_of_a_series_that_bleaches_is_as_good_as_alone():
    truth = 3 * TRUTH[:64, :64] * 30 ** -np.linspace(0, 1, 6)[:, None, None]
    data = recorded(truth)
    result = solved(data, axes="TYX")
    for k in (0, 3, 5):
        assert db(result.data[k], truth[k]) > db(solved(data[k]), truth[k]) - 0.5
    np.testing.assert_allclose((result.data - 100).mean((1, 2)), truth.mean((1, 2)), rtol=0.05)
    fixed = [solved(d, lam=0.01, noise="gaussian", axes="TYX").data[-1] for d in (data, data[5:])]
    np.testing.assert_allclose(*fixed, rtol=0.03)  # A λ that is given holds for every frame.


@pytest.mark.parametrize("too_much", [160, 260])
def test_a_background_that_was_subtracted_too_much(too_much, clean):
    result = solved(DATA - too_much)
    assert set(found(result)) == {"negative-background"}
    assert db(result.data + too_much) > db(clean) - 0.5
    assert solved(DATA - too_much, noise={"name": "auto", "offset": 0}).data.min() >= 0


FAINT = 60 + 0.2 * scene((128, 128))


@pytest.mark.parametrize(("below", "codes"), [(0, set()), (0.5, {"negative-background"})])
def test_a_background_is_negative_only_beyond_its_noise(below, codes):
    truth = np.maximum(FAINT - 110, 0)
    data = ndimage.gaussian_filter(truth, 1.5) + 10 * (random(truth.shape) - below)
    assert set(found(solved(data))) == codes


@pytest.mark.parametrize("share", [0.3, 0.6])
def test_zeros_that_were_clipped_mean_at_most_zero(share):
    data = recorded(FAINT)
    level = np.quantile(data, share)
    result, truth = solved(np.maximum(data - level, 0)), np.maximum(100 + FAINT - level, 0)
    assert found(result) == {"clipped": np.sum(data <= level)}
    assert result.data.min() >= 0
    whole = np.maximum(solved(data).data - level, 0)
    assert db(result.data + 100, truth) > db(whole + 100, truth) - 0.7


@pytest.mark.parametrize("kind", ["counts", "pulses", "interpolated"])
@pytest.mark.parametrize("photons", [0.003, 0.02])
def test_pixels_without_a_photon_are_not_clipped(kind, photons):
    rng = np.random.default_rng(0)
    counts = rng.poisson(photons * ndimage.gaussian_filter(scene((128, 128)), 1.5))
    image = {
        "counts": 7.0 * counts,
        "pulses": rng.gamma(5 * counts, 4).round(),
        "interpolated": ndimage.shift(7.0 * counts, (0.3, 0.4), order=1, mode="nearest"),
    }[kind]
    assert not clipped_noise([image.astype(np.float32)])


def test_a_point_scanner_with_a_dark_background_raises_no_alarm():
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(np.maximum(scene((128, 128)) - 200, 0), 1.5)
    assert not found(solved(rng.gamma(3 * rng.poisson(0.01 + light / 20), 2).round()))


def test_a_lazy_series_is_read_once():
    series = Lazy(np.broadcast_to(np.tile(DATA, (3, 3))[:230, :230], (8, 230, 230)))
    stack = invprob.Stack(series, "TYX")
    solved(stack, lam=0.01, solver={"name": "admm", "iterations": 1})
    assert series.read == series.size


def test_noise_that_was_smoothed_is_not_taken_for_detail():
    truth = 60 + 0.05 * ndimage.gaussian_filter(scene((128, 128)), 2)
    data = recorded(truth)
    result = solved(ndimage.gaussian_filter(data, 0.7))
    assert set(found(result)) == {"correlated-noise"}
    assert db(result, truth) > db(solved(data), truth) - 1


@pytest.mark.parametrize("side", [1, 3, 4])
def test_a_bright_cluster_decides_neither_the_gain_nor_lam(side, clean):
    data = DATA.copy()
    data[40 : 40 + side, 50 : 50 + side] += 30_000
    result = solved(data)
    assert found(result) == {"spikes": side**2}
    assert db(result) > db(clean) - 0.3
    (unscreened,), (right,) = (r.metadata["estimates"] for r in (solved(data, screen=False), clean))
    for name in ("gain", "lam"):
        assert unscreened[name] == pytest.approx(right[name], rel=0.15)


@pytest.mark.parametrize(
    ("noise", "codes"),
    [
        ({"name": "poisson", "gain": 2, "offset": 100, "read_noise": 2}, set()),
        ({"name": "poisson", "gain": 30, "offset": 100}, {"noise-setting"}),
        ({"name": "gaussian", "sigma": 3}, {"noise-setting"}),
    ],
)
def test_a_noise_that_was_set_is_held_against_the_image(noise, codes):
    assert set(found(solved(DATA, noise=noise))) == codes


def test_too_few_iterations_are_reported():
    assert "not-converged" in found(solved(DATA, solver={"name": "admm", "iterations": 3}))


def test_the_mask_of_a_masked_array_counts():
    result = solved(np.ma.masked_array(np.where(Y == X, 300, DATA), Y == X))
    assert found(result) == {"unmeasured": 96}
    np.testing.assert_array_equal(result.data, solved(np.where(Y == X, np.nan, DATA)).data)


def custom(data, sigma=1.5, **settings):
    blur = {"name": "convolution", "kernel": gaussian((15, 15), sigma)}
    job = {"name": "custom", "operators": [blur, "downsample"]}
    return invprob.run(invprob.Recipe(job=job, regularizer="tv", **settings), data)


def test_a_custom_model_whose_data_are_an_image_is_screened():
    truth = 100 + ndimage.gaussian_filter(TRUTH, 1, mode="wrap")
    data = ndimage.gaussian_filter(truth, 2, mode="wrap")[::2, ::2] + 3 * random((48, 48))
    clean = custom(data, 2)
    data[:6], data[20, 20] = 0, 20_000
    result, away = custom(data, 2), (Y > 20) & (Y < 88)
    assert (found(clean), found(result)) == ({}, {"padding": 6 * 48, "spikes": 1})
    assert not result.data[:12].any()
    assert db(result, truth - 100, away) > db(clean, truth - 100, away) - 0.5


def test_a_custom_model_that_cannot_explain_its_data_says_so():
    assert "model-misfit" in found(custom(DATA[:40, :40] - 300))


def test_a_blank_view_is_marked_and_leaves_no_hole_in_the_slice(tmp_path):
    disc = np.sqrt(np.maximum(18**2 - (np.arange(48) - 23.5) ** 2, 0))
    sinogram = 2 * disc + 0.2 * random((48, 48))
    sinogram[20] = 0
    outputs = {"defects": tmp_path / "defects.tif"}
    recipe = invprob.Recipe(job="tomography", regularizer="tv")
    result = invprob.run(recipe, sinogram, output=tmp_path / "a.tif", outputs=outputs)
    assert found(result)["blank"] == 48
    assert "unmeasured" not in found(result)
    marks = invprob.read(outputs["defects"]).data
    np.testing.assert_array_equal(marks, (sinogram == 0) * int(Defect.BLANK))
    np.testing.assert_allclose(result.data[16:32, 16:32], 1, atol=0.1)


@pytest.mark.parametrize("taps", [[0.5, 0.5], [0.55, 0.28, 0.12, 0.05]], ids=["resampled", "lag"])
def test_correlated_noise_gets_a_fitting_lam_and_the_right_name(taps):
    truth = 30 + scene((128, 128))
    blurred = 100 + ndimage.gaussian_filter(truth, 1.5)
    noise = ndimage.convolve1d(recorded(truth) - blurred, taps)
    data = blurred + (ndimage.convolve1d(noise, taps, 0) if len(taps) == 2 else noise)
    result = solved(data)
    assert set(found(result)) == {"correlated-noise"}
    assert db(result, truth) > max(db(solved(data, strength=k), truth) for k in (0.3, 3)) - 1


def test_tiles_agree_with_the_whole_and_count_each_defect_once(tmp_path):
    data = recorded(30 + scene((192, 192)))
    data[:, :100] = 0
    data[np.arange(5, 192, 16), 140] = 50_000
    recipe = invprob.Recipe(job={"name": "deconvolve", "psf": PSF}, lam=0.01)
    outputs = {"defects": tmp_path / "defects.tif"}
    tiled = invprob.run(recipe, data, output=tmp_path / "a.tif", outputs=outputs, memory="1MB")
    assert found(tiled) == {"padding": 192 * 100, "spikes": 12}
    expected = np.select([data == 0, data == 50_000], [Defect.PADDING, Defect.SPIKE])
    np.testing.assert_array_equal(invprob.read(outputs["defects"]).data, expected)
    np.testing.assert_allclose(tiled.data, invprob.run(recipe, data).data, atol=25)


def test_a_few_frames_of_a_long_movie_read_little_of_it():
    movie = Lazy(np.broadcast_to(DATA[:40, :40], (20_000, 40, 40)))
    job = {"name": "localize", "frames": (1, 2)}
    invprob.run(invprob.Recipe(job=job, pixel_size=100, axes="TYX"), invprob.Stack(movie))
    assert movie.read < 0.02 * movie.size
