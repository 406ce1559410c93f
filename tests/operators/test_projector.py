import numpy as np
import pytest
from helpers import dense, random

from napari_invprob.compute import threads
from napari_invprob.operators import IntervalWavelet, Projector

ANGLES = np.array([0, 13, 45, 71.5, 90, 120, 135, 179, 222, -60])


def ellipse(shape, centre=(9.0, -5.0), axes=(20.0, 11.0), tilt=0.5):
    """With x to the right and y up, averaged over each pixel."""
    y, x = np.meshgrid(*((np.arange(8 * n) + 0.5) / 8 - n / 2 for n in shape), indexing="ij")
    z = (x - centre[0] + 1j * (-y - centre[1])) * np.exp(-1j * tilt)
    inside = np.hypot(z.real / axes[0], z.imag / axes[1]) < 1
    return inside.reshape(shape[0], 8, shape[1], 8).mean(axis=(1, 3))


@pytest.mark.parametrize(
    ("shape", "bins", "width", "centre"),
    [
        ((64, 64), 80, 1, None),
        ((65, 65), 65, 1, None),
        ((50, 71), 40, 2.247, 17.3),
        ((64, 64), 150, 0.5, 80),
    ],
)
def test_it_matches_the_line_integrals_of_an_ellipse(shape, bins, width, centre):
    middle, turn = (bins - 1) / 2 if centre is None else centre, np.deg2rad(ANGLES)[:, None]
    s = (
        ((np.arange(16 * bins) + 0.5) / 16 - 0.5 - middle) * width
        - 9 * np.cos(turn)
        + 5 * np.sin(turn)
    )
    reach = (20 * np.cos(turn - 0.5)) ** 2 + (11 * np.sin(turn - 0.5)) ** 2
    exact = (2 * 220 / reach * np.sqrt(np.maximum(reach - s**2, 0))).reshape(-1, bins, 16).mean(2)
    found = Projector(shape, ANGLES, bins, width, centre)(ellipse(shape))
    assert np.linalg.norm(found - exact) < 0.012 * max(1, width**-0.5) * np.linalg.norm(
        exact
    )  # Fine bins see pixels.


def test_frames_and_threads_change_nothing():
    x, angles = random((3, 128, 128)).astype(np.float32), np.arange(240) * 0.75
    together, alone = Projector(x.shape, angles), Projector(x.shape[1:], angles)
    with threads(1):
        y = together(x)
        back = together.adjoint(y)
    with threads(2):
        np.testing.assert_array_equal(alone(x[1]), y[1])
        np.testing.assert_array_equal(alone.adjoint(y[1]), back[1])


@pytest.mark.parametrize("angles", [np.arange(5) * 36, np.arange(40) * 4.5, np.arange(20)], ids=len)
def test_the_normal_bound_is_one(angles):
    A = Projector((20, 24), angles, bin_width=0.8)
    gap = dense(A.normal_bound, A.in_shape) - dense(A.normal, A.in_shape)
    assert np.linalg.eigvalsh(gap).min() > 0


@pytest.mark.parametrize("span", [180, 360])
def test_filtered_back_projection_inverts_it(span):
    x = ellipse((64, 64))
    A = Projector(x.shape, np.linspace(0, span, 150, endpoint=False), 50, 1.4, 25.2)
    found = A.filtered_back_projection(A(x))
    assert found[x == 1].mean() == pytest.approx(1, abs=0.02)
    assert np.linalg.norm(found - x) < 0.13 * np.linalg.norm(x)


@pytest.mark.parametrize("n", [6, 16, 17, 63])
def test_the_interval_wavelet_is_orthonormal_and_does_not_wrap(n):
    W = IntervalWavelet((n,), (1,))
    matrix = dense(W, (n,))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(n), atol=1e-10)
    np.testing.assert_allclose(W((np.arange(n) - 3.0) ** 2)[W.bands[1]], 0, atol=1e-8)
    assert n < 16 or not (matrix[:, 0] * matrix[:, -1]).any()


def test_its_bands_tile_the_coefficients():
    W, covered = IntervalWavelet((16, 20, 18), (1, 2, 2)), np.zeros((16, 20, 18))
    for band in W.bands:
        covered[band] += 1
    assert len(W.bands) == 14
    assert (covered == 1).all()
