"""Deconvolution when the PSF is not known, on data from an independent microscope."""

import numpy as np
import pytest
from microscope import filaments, photographed, photographed_in_depth, vector_psf
from scipy import ndimage, signal

import napari_invprob as invprob
from napari_invprob import Recipe, Stack, deconvolve
from napari_invprob.errors import findings_to
from napari_invprob.jobs.deconvolution.kernels import Kernels
from napari_invprob.jobs.imaging import sure
from napari_invprob.metrics.frc import resolutions
from napari_invprob.operators import Crop
from napari_invprob.steps import finished

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")

VOXEL, KERNEL = (200, 90), (39, 63, 63)
SIZES = {"z_step": 200, "pixel_size": 90}
OIL = invprob.Widefield(na=1.4, wavelength=520)
THREADS = filaments((24, 48, 48), count=6)
PLANE = filaments((3, 160, 160), count=60).sum(axis=0)
AIRY = vector_psf((1, 61, 61), (200, 45), scalar=True)[0]


def snr(image, truth, scaled=False):
    image, truth = np.asarray(image) - 100, truth - 100
    factor = np.vdot(image, truth) / np.vdot(image, image) if scaled else 1
    return 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(factor * image - truth))


def codes(result):
    return {finding["code"] for finding in result.metadata["findings"]}


def stack_of(photons=1000, **optics):
    psf = vector_psf(KERNEL, VOXEL, scalar=True, **optics)
    return psf, *photographed(THREADS, psf, photons, margin=(2, 4, 4))


@pytest.mark.parametrize("sample", [1.4, 1.7], ids=["lower index", "higher index"])
def test_spherical_aberration_of_either_sign_is_fitted(sample, tmp_path):
    psf, data, truth = stack_of(sample=sample, depth=4000 if sample < 1.5 else 7000)
    recipe = Recipe(job={"name": "deconvolve", "psf": OIL}, **SIZES)
    fitted = invprob.run(
        recipe, data, output=tmp_path / "x.tif", outputs={"psf": tmp_path / "p.tif"}
    )
    (found,) = fitted.metadata["estimates"]
    nominal, true, stored = (
        deconvolve(data, one, refine_psf=False, lam=found["lam"], **SIZES)
        for one in (OIL, psf, found["psf"])
    )
    assert snr(fitted, truth, True) > max(snr(true, truth, True) - 1, snr(nominal, truth, True) + 2)
    assert codes(fitted) == {"psf-refined"}
    np.testing.assert_allclose(stored.data, fitted.data, rtol=1e-3, atol=0.1)
    written = Crop((kernel := invprob.read(tmp_path / "p.tif").data).shape, (15, 15, 15))(kernel)
    assert np.corrcoef(written.ravel(), Crop(KERNEL, (15, 15, 15))(psf).ravel())[0, 1] > 0.97


def test_right_optics_are_kept():
    result = deconvolve(stack_of(100)[1], OIL, **SIZES)
    assert "psf" not in result.metadata["estimates"][0]
    assert not codes(result)


def test_typed_aberrations_and_old_recipes_are_used_as_given():
    data = stack_of(sample=1.4, depth=4000)[1]
    quick = {"lam": 1e-3, "solver": {"name": "admm", "iterations": 1}, **SIZES}
    typed = deconvolve(data, OIL.replace(aberrations="spherical=5"), **quick)
    assert "psf" not in typed.metadata["estimates"][0]
    old = Recipe.from_toml("version = 1\n[job]\nname = 'deconvolve'")
    assert not old.job.refine_psf


def test_a_blend_of_layers_is_the_sum_over_planes_and_has_its_adjoint():
    rng = np.random.default_rng(0)
    first, last, x = rng.random((3, 3, 3)), rng.random((3, 3, 3)), np.zeros((10, 8, 8))
    view = Crop(x.shape, (6, 6, 6))
    x[view.window] = rng.random(view.out_shape)
    share = np.clip((np.arange(10) - 2) / 5, 0, 1)[:, None, None]
    direct = signal.convolve(x * (1 - share), first, "same") + signal.convolve(
        x * share, last, "same"
    )
    blur, y = Kernels([first, last], [0, 5]).seen_through(view), rng.random(view.out_shape)
    np.testing.assert_allclose(blur(x), direct[view.window], rtol=1e-5)
    assert np.vdot(blur(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)), rel=1e-5)


def test_a_psf_that_changes_with_depth_beats_that_of_the_middle():
    def psf_at(plane):
        return vector_psf(KERNEL, (300, 90), sample=1.41, depth=300 * plane, scalar=True)

    data, truth = photographed_in_depth(filaments((32, 36, 36), 8), psf_at, margin=(0, 2, 2))
    middle = OIL.replace(sample_index=1.41, depth=4.65)
    single, layered = (
        deconvolve(data, psf, refine_psf=False, lam=1e-4, z_step=300, pixel_size=90)
        for psf in (middle, middle.replace(aberrations="depth_slope=1"))
    )
    assert snr(layered, truth, True) > snr(single, truth, True) + 1.5


def test_the_light_of_a_body_at_the_edge_does_not_wrap_around():
    z, y, x = np.ogrid[:24, :56, :56]
    body = ndimage.gaussian_filter(
        1.0 * (np.hypot(np.hypot(y - 46, x - 14), 2.5 * (z - 11)) < 15), 1
    )
    psf = vector_psf((47, 95, 95), VOXEL, scalar=True)
    data, truth = photographed(body, psf, margin=(2, 8, 8))
    assert snr(deconvolve(data, psf), truth) > 14


@pytest.mark.parametrize("level", [1000, -50])
def test_an_even_volume_stays_even_under_a_cone(level):
    result = deconvolve(np.full((9, 30, 41), level), OIL, lam=1, constraint="none", **SIZES)
    np.testing.assert_allclose(result.data, level, rtol=0.01)


def test_a_model_that_is_too_wide_is_narrowed_and_a_given_psf_is_named():
    data, truth = photographed(PLANE, AIRY, 3000, margin=(8, 8))
    wide = invprob.Airy(na=1.4, wavelength=1.35 * 520)
    right, narrowed, kept = (
        deconvolve(data, psf, refine_psf=refine, pixel_size=45)
        for psf, refine in ((wide.narrowed(1 / 1.35), True), (wide, True), (wide, False))
    )
    assert not codes(right)
    assert "psf-narrowed" in codes(narrowed)
    assert "psf-too-wide" in codes(kept)
    assert snr(narrowed, truth) > snr(kept, truth) + 1
    assert kept.metadata["estimates"][0]["lam"] > right.metadata["estimates"][0]["lam"]


def test_a_gross_error_of_the_psf_is_not_fitted():
    data, truth = photographed(PLANE[:112, :112], AIRY, 1e6, margin=(8, 8))
    wide = vector_psf((1, 61, 61), (200, 45 / 1.6), scalar=True)[0]
    assert snr(deconvolve(data, wide), truth) > 5


def test_real_confocal_images_do_not_turn_into_a_maze(shared):
    data = invprob.read(shared / "deconvolution/actin_dendrite_confocal.tif")
    psf = invprob.Confocal(na=1.4, wavelength=670, excitation=640)
    right, wide = (deconvolve(data, one, pixel_size=20) for one in (psf, psf.narrowed(1.2)))
    assert "psf-narrowed" in codes(wide) - codes(right)
    assert np.corrcoef(right.data.ravel(), wide.data.ravel())[0, 1] > 0.995


@pytest.mark.parametrize(("pixel", "found"), [(90, False), (400, True)])
def test_sampling_far_below_nyquist_is_reported(pixel, found):
    result = deconvolve(PLANE[:32, :32], OIL, pixel_size=pixel, lam=1)
    assert ("undersampled" in codes(result)) == found


def test_a_lam_at_the_end_of_its_range_is_reported():
    noise = np.random.default_rng(0).normal(100, 5, (96, 96))
    assert "lam-highest" in codes(deconvolve(noise, AIRY, noise="gaussian"))


def test_sparse_beads_may_have_the_smallest_lam_without_a_warning():
    rng, beads = np.random.default_rng(0), np.zeros((96, 96))
    beads[tuple(rng.integers(8, 88, (2, 10)))] = 1e4
    truth = ndimage.gaussian_filter(beads, 1) + 100
    data = ndimage.gaussian_filter(truth, 2) + rng.normal(0, 5, truth.shape)
    psf, settings = invprob.Gaussian(fwhm=471), {"pixel_size": 100, "regularizer": "goods"}
    result, smoother = (deconvolve(data, psf, strength=k, **settings) for k in (1, 2.5))
    assert "lam-lowest" not in codes(result)
    assert snr(result, truth) > snr(smoother, truth)


@pytest.mark.parametrize(("best", "reported"), [(-3, False), (-5, True)])
def test_the_smallest_lam_is_reported_if_the_error_still_falls(best, reported):
    def terms(step):
        yield
        return sure.Terms(1 + (step - best) ** 2, 0, 1)

    with findings_to((found := []).append):
        finished(sure._check_range(-3, terms))
    assert [one.code for one in found] == ["lam-lowest"] * reported


@pytest.mark.parametrize("photons", [30, 1000])
def test_richardson_lucy_stops_near_its_best(photons):
    data, truth = photographed(PLANE[:112, :112], AIRY, photons, margin=(8, 8))

    def after(iterations):
        solver = {
            "name": "accelerated-richardson-lucy",
            "iterations": iterations,
            "flat_start": True,
        }
        return deconvolve(data, AIRY, solver=solver, noise={"name": "poisson", "offset": 100})

    chosen = after("auto")
    assert snr(chosen, truth) > max(snr(after(n), truth) for n in (5, 10, 20, 40, 80)) - 0.3
    np.testing.assert_array_equal(after(chosen.metadata["estimates"][0]["iterations"]), chosen)


def test_the_noise_map_follows_the_scatter_over_exposures(tmp_path):
    first, *others = (
        photographed(PLANE[:72, :72], AIRY, 300, margin=(4, 4), seed=k)[0] for k in range(17)
    )
    recipe, noise = Recipe(job={"name": "deconvolve", "psf": AIRY}), tmp_path / "noise.tif"
    result = invprob.run(
        recipe, Stack(first), output=tmp_path / "x.tif", outputs={"noise-map": noise}
    )
    lam = result.metadata["estimates"][0]["lam"]
    scatter = np.std([deconvolve(one, AIRY, lam=lam).data for one in others], axis=0, ddof=1)
    found = invprob.read(noise).data
    assert np.corrcoef(found.ravel(), scatter.ravel())[0, 1] > 0.8
    assert found.mean() == pytest.approx(scatter.mean(), rel=0.25)
    assert "resolution" in codes(result)


def test_the_resolution_is_where_two_exposures_stop_agreeing():
    rng = np.random.default_rng(0)
    spectrum = np.fft.fft2(rng.standard_normal((128, 128)))
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    image = np.fft.ifft2(spectrum * (radius < 0.2)).real
    first, second = image + rng.standard_normal((2, 128, 128)) / 2
    assert resolutions(first, second, [40, 40]) == [pytest.approx(40 / 0.2, rel=0.06)]
