"""Offsets of lines, ripple and the shift of a two-way scan are undone, and real stripes stay."""

import numpy as np
import pytest
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob.engine.blocks import Tiling
from napari_invprob.engine.checkpoint import Checkpoint, write_state
from napari_invprob.engine.plan import Plan
from napari_invprob.jobs.sampler import Sampler

WIDTH = 1.5
SIZES = pytest.mark.parametrize(
    ("shape", "seed"), [((96, 96), 0), ((128, 200), 1), ((256, 256), 2), ((600, 530), 3)]
)


def specimen(shape, rng):
    """Spots and wavy filaments on an uneven background, in photons."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), 9)
    lines = np.exp(-((field / field.std() / 0.05) ** 2))
    cell = ndimage.gaussian_filter(rng.normal(size=shape), 20)
    cell = 1 / (1 + np.exp(-3 * (cell - cell.mean()) / cell.std()))
    return 8 + cell * (20 + 150 * lines + 1500 * (rng.random(shape) < 0.002))


def recorded(light, rng):
    return 100.0 + rng.poisson(ndimage.gaussian_filter(light, WIDTH))


def wave(shape, fy, fx, phase=1.0):
    y, x = np.indices(shape)
    return np.cos(2 * np.pi * (fy * y + fx * x) + phase)


def scanned(image, shift):
    image = image.copy()
    image[0::2] = ndimage.shift(image[0::2], (0, -shift / 2), mode="reflect", order=0)
    image[1::2] = ndimage.shift(image[1::2], (0, shift / 2), mode="reflect", order=0)
    return image


FAULTS = {
    "columns": ("line-offsets", lambda y, rng: y + rng.normal(0, 4, y.shape[1])),
    "rows": ("line-offsets", lambda y, rng: y + rng.normal(0, 4, (len(y), 1))),
    "ripple": ("ripple", lambda y, rng: y + 8 * wave(y.shape, 0.043, 0.117, rng.uniform(0, 6))),
    "hum": ("ripple", lambda y, rng: y + 8 * wave(y.shape, 0.131, 0, rng.uniform(0, 6))),
    "scan": ("line-shift", lambda y, rng: scanned(y, 4)),
    "scan back": ("line-shift", lambda y, rng: scanned(y, -6)),
}


def sampler(data):
    stack = invprob.Stack(np.float32(data), "TYX"[-data.ndim :])
    return Sampler(stack, rules=lambda raw: raw.learn_screen(WIDTH))


def mended(data):
    return sampler(data).load({}, "TYX"[-data.ndim :])


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


@SIZES
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_of_the_lines_is_undone(fault, shape, seed):
    rng = np.random.default_rng(seed)
    clean = recorded(specimen(shape, rng), rng)
    faulty = FAULTS[fault][1](clean, rng)
    assert rms(mended(faulty) - clean) < 0.6 * rms(faulty - clean)


@SIZES
@pytest.mark.parametrize(
    "kind", ["plain", "filaments", "grid", "muscle", "bands everywhere", "shadows", "slanted"]
)
def test_real_structure_is_not_touched(kind, shape, seed):
    rng = np.random.default_rng(seed)
    light, (y, x) = specimen(shape, rng), np.indices(shape)
    light = {
        "plain": light,
        "filaments": light + 300 * (rng.random(shape[1]) < 0.1) + 300 * (y == 40),
        "grid": light + 200 * ((x % 12 == 0) | (y % 12 == 0)),
        "muscle": light * (1 + 0.8 * wave(shape, 0.02, 0.09)),
        "bands everywhere": light + 60 * (1 + wave(shape, 0, 0.08)),
        "shadows": light * rng.uniform(0.5, 1, (shape[0], 1)),
        "slanted": light + 400 * ((x - 3 * y) % 47 < 2),
    }[kind]
    data = recorded(light, rng)
    assert np.nanmax(abs(mended(data) - data)) == 0


def test_a_laser_that_flickers_from_line_to_line_draws_no_stripes_in_the_dark():
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(specimen((256, 256), rng) - 7, WIDTH)
    data = 100.0 + rng.poisson(5 * light * rng.normal(1, 0.1, (256, 1)))
    assert not sampler(data).screen.readout.adds


@pytest.mark.parametrize("fault", FAULTS)
def test_each_frame_has_its_own_pattern_and_tiles_agree_with_the_whole(fault):
    rng = np.random.default_rng(4)
    light = specimen((128, 160), rng)
    clean = np.array([recorded(light, rng) for _ in range(6)])
    faulty = np.array([FAULTS[fault][1](frame, rng) for frame in clean])
    faulty[2, 30:40, 50:70] = np.nan
    whole = mended(faulty)
    assert rms(whole - clean) < 0.45 * rms(faulty - clean)
    for y, x in (np.s_[0:51, 0:40], np.s_[33:90, 61:160], np.s_[100:128, 7:99]):
        tile = sampler(faulty).load({"T": 2, "Y": y, "X": x}, "YX")
        np.testing.assert_array_equal(tile, whole[2, y, x])


@pytest.mark.parametrize("scale", [1e-6, 2000])
@pytest.mark.parametrize("fault", ["columns", "ripple", "scan"])
def test_the_units_do_not_matter(fault, scale):
    rng = np.random.default_rng(5)
    faulty = FAULTS[fault][1](recorded(specimen((128, 128), rng), rng), rng)
    np.testing.assert_allclose(mended(scale * faulty) / scale, mended(faulty), atol=0.05)


def codes(result):
    return [one["code"] for one in result.metadata["findings"]]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("fault", ["columns", "rows", "ripple", "scan"])
def test_a_fault_costs_a_deconvolution_under_a_decibel_and_is_named_once(fault, seed):
    rng = np.random.default_rng(seed)
    light = specimen((128 + 32 * seed, 128), rng)
    clean, (code, spoil) = recorded(light, rng), FAULTS[fault]
    faulty, psf = spoil(clean, rng), invprob.Gaussian(fwhm=235.5 * WIDTH)
    good, result, raw = (
        invprob.deconvolve(data, psf=psf, pixel_size=100, screen=screen)
        for data, screen in ((clean, True), (faulty, True), (faulty, False))
    )
    errors = [np.std(one.data - light) for one in (good, result)]
    assert 20 * np.log10(errors[1] / errors[0]) < 1
    assert [codes(one).count(code) for one in (good, result, raw)] == [0, 1, 0]


def test_molecules_are_found_through_the_offsets_of_rows():
    rng = np.random.default_rng(0)
    light = 20 + 1500 * (rng.random((30, 64, 64)) < 0.002)
    movie = 100.0 + rng.poisson(ndimage.gaussian_filter(light * 1.0, (0, 1.3, 1.3)))
    banded = movie + rng.normal(0, 8, (30, 64, 1))
    clean, found = (invprob.localize(one, pixel_size=100) for one in (movie, banded))
    assert "line-offsets" in codes(found)
    assert len(found) == pytest.approx(len(clean), rel=0.03)


@pytest.mark.parametrize("earlier_release", [False, True])
def test_a_run_goes_on_as_it_began(tmp_path, earlier_release):
    rng, recipe = np.random.default_rng(0), invprob.Recipe(job="sources")
    data = FAULTS["rows"][1](recorded(specimen((96, 96), rng), rng), rng)
    stack, checkpoint = invprob.Stack(data), Checkpoint(tmp_path / "spots.csv")
    with checkpoint.held():
        checkpoint.identify(stack, recipe, {}, None)
        checkpoint.begin(Plan(stack, recipe), Tiling((96, 96)), True)
    if earlier_release:
        state = {key: value for key, value in checkpoint.state.items() if key != "corrects"}
        write_state(checkpoint.folder / "state.json", **state)
    checkpoint.identify(stack, recipe, {}, None)
    checkpoint.recall(plan := Plan(stack, recipe))
    change = np.nanmax(abs(plan.sampler(0).load({}, "YX") - data))
    assert (change < 1e-3) == earlier_release
