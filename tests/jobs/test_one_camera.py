"""`gain`, `offset` and `read` are the camera's, whichever job measured them."""

import numpy as np
import pytest
from helpers import FWHM, spots
from scipy import ndimage

import napari_invprob as invprob

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")

JOBS = {
    "deconvolve": lambda movie: invprob.deconvolve(movie, invprob.Gaussian(fwhm=FWHM)),
    "localize": invprob.localize,
    "sources": invprob.find_sources,
}


def recorded(gain, offset, read, lumps, count):
    """Molecules on a slope of light, with `lumps` of that depth as wide as a few spots."""
    rng, shape = np.random.default_rng(count), (96, 96)
    texture = ndimage.gaussian_filter(rng.normal(size=shape), 3)
    light = np.linspace(20, 120, 96) * np.exp(lumps * texture / texture.std())
    frames = [spots(rng.uniform(0, 96, (count, 2)), 1500, shape, 1.2, light, k) for k in range(12)]
    movie = offset + gain * np.stack(frames) + rng.normal(0, read, (12, *shape))
    return invprob.Stack(np.round(movie).astype(np.uint16), "TYX", {"Y": 0.1, "X": 0.1})


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(
    ("gain", "offset", "read", "lumps", "count"),
    [(2, 100, 2, 0, 20), (2, 100, 2, 0.1, 20), (2, 100, 2, 0, 150), (0.5, 400, 1, 0.05, 40)],
)
def test_each_job_stores_the_camera(job, gain, offset, read, lumps, count):
    (found,) = JOBS[job](recorded(gain, offset, read, lumps, count)).metadata["estimates"]
    assert found["gain"] == pytest.approx(gain, rel=0.07)  # So any two are within 15%.
    # Data show only where the variance would vanish. That is to be right to a sixth of the light.
    vanishing = found["offset"] - found["read"] ** 2 / found["gain"]
    assert vanishing == pytest.approx(offset - read**2 / gain, abs=12 * gain)
