import numpy as np
import pytest
from helpers import dense, random
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_invprob import InputError
from napari_invprob.compute import threads
from napari_invprob.operators import (
    Convolution,
    Crop,
    Diagonal,
    Gradient,
    Hessian,
    Identity,
    Pad,
    WaveletDetails,
    blocked,
)

SHAPE = (4, 5, 6)


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(0, 4)), min_size=1, max_size=3))
def test_convolution_matches_scipy(sizes):
    kernel, x = random([k for k, _ in sizes]), random([k + more for k, more in sizes], 1)
    expected = sum(
        kernel[at] * np.roll(x, np.subtract(at, np.array(kernel.shape) // 2), range(x.ndim))
        for at in np.ndindex(kernel.shape)
    )
    np.testing.assert_allclose(Convolution(kernel, x.shape)(x), expected, atol=1e-10)
    if all(k % 2 for k in kernel.shape):
        np.testing.assert_allclose(expected, ndimage.convolve(x, kernel, mode="wrap"), atol=1e-10)


AXES = st.sampled_from([(0,), (1,), (2,), (0, 1), (1, 2), (0, 2), (0, 1, 2)])


@given(AXES, AXES)
def test_sums_and_products_of_convolutions_are_one_convolution(first, second):
    A = Convolution(random((3,) * len(first)), SHAPE, first)
    B = Convolution(random((2,) * len(second), 1), SHAPE, second)
    x = random(SHAPE, 2)
    for simple, expected in (
        (A @ B, A(B(x))),
        (A.T @ B - 2 * B + Identity(SHAPE), A.adjoint(B(x)) - 2 * B(x) + x),
    ):
        assert isinstance(simple, Convolution)
        np.testing.assert_allclose(simple(x), expected, atol=1e-10)


def test_the_normal_equations_of_the_paper_are_one_convolution():
    H, L, K = Convolution(random((3, 3)), SHAPE), Gradient(SHAPE, axes=(1, 2)), Hessian(SHAPE)
    assert isinstance(H.T @ H + 0.5 * (L.T @ L) + K.T @ K + Identity(SHAPE), Convolution)


def test_kernels_that_differ_along_an_axis_do_not_merge_with_a_convolution_along_it():
    A = Convolution(random((4, 3, 3)), SHAPE, axes=(1, 2))
    B, x = Convolution(random((3,)), SHAPE, axes=(0,)), random(SHAPE)
    np.testing.assert_allclose((A @ B)(x), A(B(x)), atol=1e-10)


def test_other_simplifications():
    S, D = Crop(SHAPE, (2, 2, 2)), Diagonal(random(SHAPE))
    assert isinstance(S @ S.T, Identity)
    assert isinstance(S.T, Pad)
    assert isinstance(2 * D @ D + D + Identity(SHAPE), Diagonal)


def test_derivatives_of_a_quadratic_on_anisotropic_voxels():
    spacing = (3.0, 1.0, 0.5)
    z, y, x = np.meshgrid(*(h * np.arange(5) for h in spacing), indexing="ij")
    np.testing.assert_allclose(
        Gradient(z.shape, spacing=spacing)(2 * z - y + 4 * x)[:, 2, 2, 2], [2, -1, 4]
    )
    second = Hessian(z.shape, spacing=spacing)(z**2 + 3 * x**2 + 5 * z * y - y * x)[:, 2, 2, 2]
    np.testing.assert_allclose(second, [2, 0, 6, 5 * 2**0.5, 0, -(2**0.5)], atol=1e-9)


def test_wavelet_details_have_the_energy_of_pywavelets():
    import pywt

    x = random((16, 16))
    _, *levels = pywt.swtn(x, "db2", 2, trim_approx=True, norm=True)
    expected = sorted(np.sum(band**2) for level in levels for band in level.values())
    found = sorted(np.sum(WaveletDetails(x.shape)(x) ** 2, axis=(1, 2)))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [(6, 10, 9), (15, 16, 12), (7, 11, 13)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_convolution_in_pieces_equals_the_plain_one(monkeypatch, shape, dtype):
    H = Convolution(random((3, 4, 5)), shape)
    for A in (H, Crop(shape, (3, 5, 4), start=(2, 1, 3)) @ H):
        x, y = random(A.in_shape).astype(dtype), random(A.out_shape).astype(dtype)
        plain = A(x), A.adjoint(y)
        with monkeypatch.context() as patch, threads(2):
            patch.setattr(blocked, "SMALLEST", 0)
            np.testing.assert_allclose(A(x), plain[0], atol=500 * np.finfo(dtype).eps)
            np.testing.assert_allclose(A.adjoint(y), plain[1], atol=500 * np.finfo(dtype).eps)


def test_pad_is_zero_outside():
    np.testing.assert_array_equal(dense(Pad((2,), (4,)), (2,)), [[0, 0], [1, 0], [0, 1], [0, 0]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Identity((3,)) @ Identity((4,)), r"\(3,\).*\(4,\)"),
        (lambda: Identity((3,)) + Identity((4,)), "shapes differ"),
        (lambda: Convolution(np.ones((5, 5)), (4, 9)), "does not fit"),
        (lambda: Convolution(np.ones((3, 3, 3)), (9, 9)), "does not fit"),
        (lambda: Crop((4, 4), (5, 2)), "does not lie inside"),
        (lambda: Diagonal(np.ones(3), (4, 4)), "do not broadcast"),
        (lambda: Gradient((4, 4), axes=(2,)), "axes"),
        (lambda: Gradient((4, 4), spacing=(1, 0)), "positive spacing"),
        (lambda: WaveletDetails((4, 4), "bior2.2"), "orthogonal"),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
