"""Deconvolution with the detector as it is, with nothing typed, and with a look at its result."""

import numpy as np
import pytest
from helpers import PSF, scene
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob.errors import Finding, distinct
from napari_invprob.estimation.noise_spectrum import measure_noise
from napari_invprob.metrics.artefacts import artefacts
from napari_invprob.microscope import Optics
from napari_invprob.samples.simulation import Simulation
from napari_invprob.simulate import phantoms

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")

CELL = phantoms.cell((192, 192), 3)
CELL = CELL / CELL.max() + 0.02
FILTERS = {
    "shifted": np.full((2, 2), 0.25),
    "lag": np.array([[0, 0, 0, 0.55, 0.28, 0.12, 0.05]]),
    "smoothed": ndimage.gaussian_filter(np.pad([[1.0]], 3), 0.7),
}


def recorded(light, taps=((1.0,),), read=1.0, seed=0):
    """A camera of gain 2 and offset 100, whose noise alone goes through the filter."""
    rng = np.random.default_rng(seed)
    noise = 2 * (rng.poisson(light) - light) + rng.normal(0, read, light.shape)
    return np.float32(100 + 2 * light + ndimage.convolve(noise, np.array(taps)))


def solved(data, sigma=1.5, **settings):
    return invprob.deconvolve(
        data, invprob.Gaussian(fwhm=235.5 * sigma), pixel_size=100, **settings
    )


def db(image, truth):
    return 20 * np.log10(truth.std() / np.sqrt(np.mean((np.asarray(image) - truth) ** 2)))


def codes(result, severity=None):
    findings = result.metadata["findings"]
    return [one["code"] for one in findings if severity in (None, one["severity"])]


@pytest.mark.parametrize("name", FILTERS)
def test_the_spectrum_is_that_of_the_filter(name):
    light, band = 200 * ndimage.gaussian_filter(CELL, 1.5), np.array([0.1, 0.2, 0.3])
    curve, spectrum = measure_noise([recorded(light, FILTERS[name])], PSF)
    down, across = (np.exp(2j * np.pi * np.outer(band, range(n))) for n in FILTERS[name].shape)
    true = abs(down @ FILTERS[name] @ across.T) ** 2 * (4 * light.mean() + 1)
    level = spectrum.excess * curve.best().variance(100 + 2 * light).mean()
    np.testing.assert_allclose((level * spectrum.power(band, band)) ** 0.5, true**0.5, rtol=0.25)


def test_whitening_leaves_neighbours_independent():
    noise = recorded(np.full((256, 256), 50.0), FILTERS["lag"]) - 200
    spectrum = measure_noise([noise + 200])[1]
    for image, expected in ((noise, 0.48), (spectrum.whitened(noise), 0.0)):
        assert np.mean(image[:, 1:] * image[:, :-1]) / image.var() == pytest.approx(
            expected, abs=0.1
        )


@pytest.mark.parametrize("photons", [5, 200, 20_000])
@pytest.mark.parametrize("sigma", [0.7, 1.5])
def test_white_noise_is_found_white(photons, sigma):
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 6), sigma)
    assert measure_noise([recorded(photons * ndimage.convolve(CELL, psf))], psf)[1].white


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(("photons", "sigma"), [(30, 0.9), (300, 1.5)])
def test_coloured_noise_gets_nearly_the_best_lam(name, photons, sigma):
    data = recorded(ndimage.gaussian_filter(photons * CELL, sigma), FILTERS[name])
    result, truth = solved(data, sigma), 100 + 2 * photons * CELL
    assert "correlated-noise" in codes(result)
    lam = result.metadata["estimates"][0]["lam"]
    best = max(db(solved(data, sigma, lam=k * lam), truth) for k in (0.25, 0.5, 2, 4))
    assert db(result, truth) > max(best - 0.5, db(data, truth))


@pytest.mark.parametrize("photons", [2, 10, 100])
@pytest.mark.parametrize("read", [0.01, 3.0])
def test_light_is_conserved_in_dim_and_bright_regions(photons, read):
    """The dim half has this many photons in a pixel, and the bright one four times as many."""
    spots = scene((192, 256), 2)
    data = recorded(
        ndimage.gaussian_filter(spots, 1.5) / spots.mean() * photons * np.repeat([1, 4], 128),
        read=read,
    )
    before, after = (
        np.array([one[:, :112].mean(), one[:, 144:].mean()]) - 100
        for one in (data, solved(data).data)
    )
    assert after.sum() == pytest.approx(before.sum(), rel=0.01)
    assert after[0] / after[1] == pytest.approx(before[0] / before[1], rel=0.02)


def test_the_true_offset_is_found_under_sparse_spots():
    """The variance alone would put it 8 lower."""
    spots = ndimage.gaussian_filter(
        3000.0
        * (
            np.random.default_rng(0).random((256, 256))
            < 0.002 * (np.arange(256) < 200) + 0.05 * (np.arange(256) > 220)
        ),
        1.5,
    )
    (dark,), (lit,) = (
        solved(recorded(spots + sky, read=4)).metadata["estimates"] for sky in (0, 6)
    )
    assert 97 < dark["offset"] < 100.5
    assert dark["read"] == pytest.approx(4, abs=0.7)
    assert 90 < lit["offset"] < 101


@pytest.mark.parametrize("sigma", [0.7, 1.5, 2.5])
@pytest.mark.parametrize("photons", [20, 1000])
def test_with_nothing_typed_most_of_the_gain_is_there(sigma, photons):
    data, truth = recorded(ndimage.gaussian_filter(photons * CELL, sigma)), 100 + 2 * photons * CELL
    result, before = invprob.deconvolve(data), db(data, truth)
    assert codes(result, "warning") == ["no-optics"]
    assert db(result, truth) - before > 0.4 * (db(solved(data, sigma), truth) - before) > 0


def test_a_stack_without_optics_is_told_what_to_type():
    data = np.stack([recorded(100 * CELL[:64, :64], seed=k) for k in range(3)])
    result = invprob.deconvolve(invprob.Stack(data, "ZYX"), pixel_size=100)
    (said,) = [one for one in result.metadata["findings"] if one["severity"] == "warning"]
    assert said["remedy"].startswith("Give --na, --wavelength, --z-step for")
    with pytest.raises(invprob.InputError, match="--wavelength"):
        invprob.deconvolve(data[0], {"name": "auto", "na": 1.4}, pixel_size=100)


def test_no_other_job_makes_do_with_an_unmeasured_psf():
    with pytest.raises(invprob.InputError, match="--na"):
        Simulation().run(invprob.Stack(CELL, "YX", {"Y": 0.1, "X": 0.1}))
    with pytest.raises(invprob.InputError, match="Only deconvolution"):
        invprob.localize(
            recorded(np.full((3, 32, 32), 20.0), [[[1]]]), pixel_size=100, psf="from-data"
        )


@pytest.mark.parametrize("photons", [0, 0.1, 3, 300])
def test_only_noise_is_named_and_comes_out_flat(photons):
    data = recorded(np.full((128, 128), float(photons)))
    result = solved(data)
    assert codes(result, "warning") == ["no-signal"]
    np.testing.assert_allclose(result.data, data.mean(), rtol=1e-3)


def test_one_faint_spot_is_a_signal():
    light = np.full((128, 128), 20.0)
    light[40, 90] += 600
    result = solved(recorded(ndimage.gaussian_filter(light, 1.5)))
    assert "no-signal" not in codes(result)
    assert np.unravel_index(result.data.argmax(), light.shape) == pytest.approx((40, 90), abs=1)


def test_a_frame_with_signal_among_empty_ones_keeps_it():
    """Calibration looks at a few frames, and this is none of them."""
    movie = np.stack([recorded(np.full((48, 48), 20.0), seed=k) for k in range(120)])
    movie[1, 20:26, 20:26] += 200
    result = solved(movie, axes="TYX")
    assert np.ptp(result.data[0]) == 0
    assert result.data[1, 21:25, 21:25].mean() > 300


def test_moats_get_a_narrower_psf_unless_its_scale_is_typed():
    truth = 40 + 10_000 * (np.random.default_rng(0).random((160, 160)) < 0.004)
    data = recorded(ndimage.gaussian_filter(np.float64(truth), 1.5))
    job = {"name": "deconvolve", "psf": {"name": "gaussian", "fwhm": 1.35 * 353}, "psf_scale": 1}
    safe, typed = (
        solved(data, 1.35 * 1.5),
        invprob.run(invprob.Recipe(job=job, pixel_size=100), data),
    )
    assert "safer-result" in codes(safe, "warning")
    assert set(codes(typed, "warning")) == {"psf-too-wide"}
    assert np.mean(safe.data < 140) < 0.25 * np.mean(typed.data < 140)


def test_a_file_that_is_deconvolved_already_is_not_sharpened_again():
    optics = [Optics(na=1.4, emission_nm=520)]
    data = np.float32(np.random.default_rng(0).poisson(ndimage.gaussian_filter(500 * CELL, 1.5)))
    raw = invprob.Stack(data[:96, :96], "YX", {"Y": 0.05, "X": 0.05}, optics=optics)
    with pytest.warns(invprob.InvprobWarning, match="only a narrow PSF"):
        again = invprob.deconvolve(raw.replace(metadata={"deconvolved": "its header says so"}))
    smooth = [ndimage.gaussian_filter(one.data, 1) for one in (raw, again, invprob.deconvolve(raw))]
    assert np.std(smooth[1] - smooth[0]) < np.std(smooth[2] - smooth[0]) / 3


def test_a_maze_is_told_from_a_periodic_specimen():
    rng, variance = np.random.default_rng(0), np.full((128, 128), 25.0)
    smooth, noise = 300 * ndimage.gaussian_filter(CELL[:128, :128], 3), rng.normal(0, 5, (128, 128))
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    maze = 5 * np.fft.ifft2(np.fft.fft2(noise) * (abs(radius - 0.2) < 0.04)).real
    assert artefacts(smooth + noise, smooth + maze, variance).drawn == "a maze"
    bands = 20 * np.sin(np.arange(128))
    assert not artefacts(100 + smooth + bands + noise, 100 + smooth + 3 * bands, variance).drawn


def test_scattered_saturation_is_a_note_and_a_plateau_a_warning():
    data = recorded(ndimage.gaussian_filter(200 * CELL, 1.5)).round()
    few, many = (solved(np.minimum(data, np.quantile(data, q).round())) for q in (0.998, 0.9))
    assert "saturation" in codes(few, "note")
    assert "saturation" in codes(many, "warning")


def test_each_finding_of_a_file_with_channels_comes_once(shared):
    findings = invprob.deconvolve(shared / "vendors/example-multichannel.nd2").metadata["findings"]
    assert len({one["cause"] for one in findings}) == len(findings) > 0


def test_one_cause_gives_one_finding():
    said = [("psf-too-wide", 0), ("artefact", 0), ("misfit", 0), ("misfit", 1), ("artefact", 1)]
    found = distinct(Finding(code, f"{code} in {k}", channel=k) for code, k in said)
    assert [(one.code, one.channel) for one in found] == [said[0], said[3], said[4]]
