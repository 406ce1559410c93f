"""A user's own denoiser as a regularizer."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.data import shepp_logan_phantom
from skimage.restoration import denoise_nl_means
from skimage.transform import radon, resize

import napari_invprob as invprob
from napari_invprob.costs import L1, LeastSquares
from napari_invprob.costs.implicit import Denoised
from napari_invprob.operators import Convolution
from napari_invprob.solvers import FISTA, AutoSolver

TRUTH = np.float32(100 * resize(shepp_logan_phantom(), (48, 48)))


@pytest.fixture(autouse=True)
def _forgotten():
    before = dict(invprob.Regularizer.options)
    yield
    for name in invprob.Regularizer.options.keys() - before.keys():
        del invprob.Regularizer.options[name]


def test_a_denoiser_that_is_a_prox_finds_the_minimum_of_its_penalty():
    rng = np.random.default_rng(0)
    fit = LeastSquares(rng.normal(0, 3, 40)) @ Convolution(np.array([0.2, 0.6, 0.2]), (40,))
    shrunk = Denoised(lambda x, t: np.sign(x) * np.maximum(abs(x) - t, 0), 2.0, 1)
    found = AutoSolver(iterations=900, tol=0).solve(fit + 0.5 * shrunk).x
    np.testing.assert_allclose(found, FISTA(tol=1e-9).solve(fit + 0.5 * L1()).x, atol=0.01)


def smoothed(image, sigma):
    return ndimage.gaussian_filter(image, 1)


def test_its_calibration_is_stored_and_locked():
    invprob.denoiser(smoothed)
    data, settings = recorded("deconvolve", np.random.default_rng(0).standard_normal)
    first = invprob.deconvolve(data, regularizer="smoothed", **settings)
    recipe = invprob.Recipe.from_toml(first.metadata["recipe"]).locked_to(first.metadata)
    np.testing.assert_allclose(invprob.run(recipe, data).data, first.data, atol=1e-3)


def recorded(job, noise):
    if job == "deconvolve":
        blurred = ndimage.gaussian_filter(TRUTH, 1.2) + 2 * noise((48, 48))
        return blurred, {"psf": invprob.Gaussian(fwhm=283), "pixel_size": 100}
    if job == "tomography":
        return radon(TRUTH, np.arange(0, 180, 6.0)).T + 10 * noise((30, 48)), {}
    space = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(TRUTH), norm="ortho"))
    kept = (noise((48, 48)) > 0) | (np.hypot(*np.mgrid[-24:24, -24:24]) < 6)
    return kept * (space + noise((48, 48)) + 1j * noise((48, 48))), {}


@pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
@pytest.mark.parametrize("job", ["deconvolve", "tomography", "compressive"])
def test_non_local_means_serves_every_job_with_nothing_set(job):
    @invprob.denoiser
    def patches(image, sigma):
        return denoise_nl_means(image, 3, 3, h=0.8 * sigma, sigma=sigma)

    data, settings = recorded(job, np.random.default_rng(0).standard_normal)
    own, usual = (
        np.linalg.norm(abs(getattr(invprob, job)(data, regularizer=name, **settings).data) - TRUTH)
        for name in ("patches", "hessian")
    )
    assert own < 1.2 * usual


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x[1:], "same shape"),
        (lambda x: None, "same shape"),
        (lambda x: x * np.nan, "NaN"),
    ],
)
def test_a_broken_denoiser_is_named(change, words):
    @invprob.denoiser
    def broken(image, sigma):
        return change(image)

    with pytest.raises(invprob.InputError, match=words):
        invprob.deconvolve(TRUTH, invprob.Gaussian(fwhm=283), pixel_size=100, regularizer="broken")
    with pytest.raises(invprob.InputError, match="has a name"):
        invprob.denoiser(lambda image, sigma: image)
