"""The filters, the peaks, the background and the PSF that spots and molecules share."""

import numpy as np
import pytest
from helpers import random, spots
from scipy import ndimage

from napari_invprob.estimation.background import Background, Knots
from napari_invprob.estimation.filters import LocalMean, blur
from napari_invprob.estimation.peaks import peaks, summits
from napari_invprob.psf.empirical import Cutouts, around, fit_shape, gaussian


@pytest.mark.parametrize("shape", [(30, 41), (9, 20, 17)])
def test_the_blur_and_the_peaks_are_scipy_s(shape):
    image = random(shape).astype(np.float32)
    expected = ndimage.gaussian_filter(
        image, (0.8, 1.7, 1.7)[-image.ndim :], mode="constant", truncate=3.5
    )
    np.testing.assert_allclose(blur(image, 1.7, 0.8), expected, atol=1e-5)
    tops = (image == ndimage.maximum_filter(image, 3, mode="nearest")) & (image > 0.5)
    np.testing.assert_array_equal(peaks(image, 0.5), np.argwhere(tops))


def test_a_local_mean_keeps_a_constant_beside_holes_and_edges():
    seen = random((20, 20)) > 0
    np.testing.assert_allclose(LocalMean(seen, 2.0)(np.where(seen, 7.0, 1e6)), 7, rtol=1e-5)


def test_a_summit_between_pixels_has_its_place_and_its_height():
    y, x = np.indices((15, 15))
    score = np.exp(-((y - 6.4) ** 2 + (x - 8.6) ** 2) / 4.5)
    assert score.max() < 0.95
    np.testing.assert_allclose(summits(score, 0.95)[1], [[6.4, 8.6]], atol=0.03)


def test_the_lower_envelope_lies_under_the_spots():
    ground = 100 + np.indices((96, 96))[1] / 2
    places = np.random.default_rng(0).uniform(0, 96, (60, 2))
    image = np.float32(spots(places, 3000, ground.shape, background=ground))
    found = Background(image.shape, 1.2, Knots(15.0)).under_spots(image, image >= 0)
    assert np.mean(image - ground) > 15
    assert np.mean(abs(found - ground)) < 3


def test_the_wings_of_a_moffat_profile_are_learnt_on_a_pedestal():
    def moffat(y, x):
        return 1.5 / (np.pi * 2.4**2) * (1 + (y**2 + x**2) / 2.4**2) ** -2.5

    rng = np.random.default_rng(0)
    _, (y, x), _ = around(rng.uniform(20, 21, (60, 2)), 10, (40, 40))
    mean = 20_000 * moffat(y, x)
    light = rng.poisson(mean + 105) - 100.0
    shape = fit_shape(
        Cutouts(y, x, light, mean, 1 / (mean + 105), np.full(60, 2e4)), 1.2, wings=True
    )
    learnt = shape(y, x)[..., 0] + gaussian(y, x, 1.2)
    learnt *= moffat(y, x).max() / learnt.max()
    assert learnt.sum() == pytest.approx(moffat(y, x).sum(), rel=0.03)
