"""Memory grows with the length of a row, and not with its square."""

import tracemalloc

import numpy as np
import pytest

from napari_invprob import Stack
from napari_invprob.estimation.background import smooth_surface
from napari_invprob.jobs.tomography import Tomography


def peak_of(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shape", [(3, 20_000), (20_000, 3)])
def test_the_background_of_a_strip(shape):
    ramp = np.linspace(1, 2, 60_000, dtype="f4").reshape(20_000, 3)
    image = (ramp if shape == ramp.shape else ramp.T).copy()
    smooth_surface(image[:3, :3].copy(), np.ones((3, 3), "f4"), 8.0)  # This compiles it.
    surface, peak = peak_of(lambda: smooth_surface(image, np.ones_like(image), 8.0))
    np.testing.assert_allclose(surface, image, atol=1e-2)
    assert peak < 100 * image.nbytes


def test_the_axes_of_a_wide_sinogram():
    stack = Stack(np.random.default_rng(0).poisson(50, (3, 20_000)).astype("f4"))
    arranged, peak = peak_of(lambda: Tomography().arranged(stack, False))
    assert (arranged.axes, peak < 100 * stack.data.nbytes) == ("YX", True)
