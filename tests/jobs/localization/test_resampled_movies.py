"""Registration and filters smooth the noise, whose lumps then look like faint molecules."""

import numpy as np
import pytest
from helpers import spots
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob.estimation.noise_spectrum import noise_of_a_movie


def movie(count, photons, sigma):
    rng = np.random.default_rng(0)
    places = rng.uniform(3, 45, (12, count, 2))
    return np.stack([spots(p, photons, (48, 48), sigma, 20, k) for k, p in enumerate(places)])


@pytest.mark.parametrize(
    "smoothed",
    [
        lambda frames: ndimage.shift(frames, (0, 0.5, 0.4), order=1, mode="nearest").round(),
        lambda frames: ndimage.gaussian_filter(frames, (0, 0.7, 0.7)),
    ],
    ids=["registered", "filtered"],
)
def test_the_molecules_are_found_and_no_others(smoothed):
    stack = invprob.Stack(smoothed(100 + 2 * movie(5, 1000, 1.2)), "TYX")
    table = invprob.localize(stack, pixel_size=100)
    assert len(table) == pytest.approx(60, abs=2)
    assert np.median(table["intensity [photon]"]) == pytest.approx(1000, rel=0.3)
    assert [finding["code"] for finding in table.metadata["findings"]] == ["correlated-noise"]


@pytest.mark.parametrize("sigma", [0.6, 1.0])
@pytest.mark.parametrize("count", [10, 80, 400])
def test_a_crowd_of_sharp_spots_is_not_smoothed_noise(count, sigma):
    frames = list(movie(count, 5000, sigma))
    assert noise_of_a_movie(frames)[1].white
