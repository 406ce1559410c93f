"""Frames that borrow light from their neighbours."""

import numpy as np
import pytest
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob.estimation.merging import merged
from napari_invprob.estimation.motion import flow
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.steps import finished

PHOTONS = NoiseLevel(0.0, 1.0)


def cells(shape, seed=0):
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).standard_normal(shape), 2.5, mode="wrap"
    )
    return np.float32(0.1 + np.maximum(field / field.std(), 0))


def middle_of(truth):
    """The middle frame of a series as it was recorded, and merged."""
    frames, k = np.float32(np.random.default_rng(1).poisson(truth)), len(truth) // 2
    sides = frames[:k][::-1], frames[k + 1 :]
    return frames[k], finished(merged(frames[k], sides, PHOTONS, np.full(truth.ndim - 1, 1.4)))


def error(image, truth):
    return np.mean((image - truth) ** 2)


@pytest.mark.parametrize(("shape", "shift"), [((96, 96), (5, -3)), ((16, 64, 64), (1, 2, -3))])
def test_the_flow_finds_a_shift(shape, shift):
    own = 20 * cells(shape)
    found = flow(own, np.roll(own, shift, range(len(shape))))
    np.testing.assert_allclose(np.median(found.reshape(len(shape), -1), axis=1), shift, atol=0.3)


@pytest.mark.parametrize(("speed", "fading"), [(0, 1), (2, 1), (0, 0.85)])
@pytest.mark.parametrize("shape", [(96, 96), (10, 48, 48)])
def test_the_noise_falls_through_motion_and_bleaching_as_the_precision_says(shape, speed, fading):
    truth = np.array([20 * fading**t * np.roll(cells(shape), speed * t, -1) for t in range(-3, 4)])
    own, (mean, precision) = middle_of(truth)
    assert error(mean, truth[3]) < error(own, truth[3]) / 2.5
    assert np.mean((mean - truth[3]) ** 2 * precision / truth[3]) == pytest.approx(1, abs=0.3)
    assert mean.mean() == pytest.approx(truth[3].mean(), rel=0.01)


def test_a_flash_keeps_its_light_and_stays_in_its_frame():
    flash = np.zeros((96, 96))
    flash[16::16, 16::16] = 1
    flash, near = 500 * ndimage.gaussian_filter(flash, 1.4), ndimage.maximum_filter(flash, 9) > 0
    for when, share in ((3, 1), (2, 0)):
        truth = np.repeat([10 * cells(flash.shape)], 7, axis=0)
        truth[when] += flash
        mean = middle_of(truth)[1].data
        assert (mean - truth[0])[near].sum() / flash.sum() == pytest.approx(share, abs=0.1)


def test_unlike_frames_are_not_mixed():
    truth = np.array([100 * cells((96, 96), seed) for seed in range(5)])
    own, (mean, _) = middle_of(truth)
    assert error(mean, truth[2]) < 1.05 * error(own, truth[2])


@pytest.mark.parametrize("regularizer", ["auto", "tv", "learned"])
def test_a_dim_time_lapse_gains(regularizer):
    truth = np.array([5 * np.roll(cells((64, 64)), t, 0) for t in range(5)])
    data = np.float32(
        np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, (0, 1.3, 1.3)))
    )
    settings = {"regularizer": regularizer, "pixel_size": 100}
    alone, across = (
        invprob.deconvolve(data, invprob.Gaussian(fwhm=306), across_time=on, **settings).data
        for on in (False, True)
    )
    assert error(across, truth) < 0.7 * error(alone, truth)


def test_it_asks_for_a_time_lapse():
    with pytest.raises(invprob.InputError, match="needs a time-lapse"):
        invprob.deconvolve(np.ones((32, 32)), across_time=True)
