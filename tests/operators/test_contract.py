"""Every operator is linear, has the adjoint and the norm that it claims, and takes any array."""

import array_api_strict as strict
import numpy as np
import pytest
from helpers import dense, random
from scipy import sparse

from napari_invprob import InputError, operators
from napari_invprob.operators import (
    DCT,
    DFT,
    BinnedConvolution,
    Broadcast,
    Convolution,
    Crop,
    Diagonal,
    Dictionary,
    Downsample,
    Gradient,
    Hessian,
    Identity,
    IntervalWavelet,
    Matrix,
    Mixing,
    Noiselet,
    Pad,
    Permute,
    Projector,
    RealValued,
    Reshape,
    Rotation,
    Selection,
    Summation,
    WaveletDetails,
    stack,
)
from napari_invprob.operators.diffraction import Diffraction
from napari_invprob.operators.ring import RingProjector

PLANE, VOLUME = (6, 7), (4, 5, 6)
BLUR = Convolution(random((3, 4)), PLANE)
MASKED = Diagonal(random(PLANE) > 0) @ DFT(PLANE)
MAPS = random(VOLUME, 1) + 1j * random(VOLUME, 2)
OPERATORS = {
    "identity": Identity(PLANE, -2.0),
    "convolution": BLUR,
    "symmetric convolution": Convolution(np.ones((3, 3, 3)), VOLUME),
    "convolution along two axes": Convolution(random((2, 3)), VOLUME, axes=(2, 0)),
    "a kernel for each channel": Convolution(random((4, 3, 3)), VOLUME, axes=(1, 2)),
    "binned convolution": BinnedConvolution(random((5, 4)), (9, 6), 3),
    "binned, with a long kernel": BinnedConvolution(np.ones((9, 11)), (4, 6), 2),
    "dictionary": Dictionary([random((3, 4)), np.ones((15, 1)), np.ones((1, 1))], PLANE),
    "diffraction": Diffraction((7, 7), [0, 50, 200], 1.7, 2.0),
    "ring": RingProjector((2, 5, 5), [0, 40, 100], 7, 1.0, 3, 12, 9.0),
    "DFT of an uncentred image": DFT(PLANE, image_centred=False),
    "crop": Crop(VOLUME, (2, 5, 3), start=(1, 0, 2)),
    "pad": Pad((3, 4), PLANE),
    "diagonal": Diagonal(random((1, 7)), PLANE),
    "gradient 1-D": Gradient((9,)),
    "gradient 2-D": Gradient(PLANE),
    "gradient 3-D": Gradient(VOLUME, spacing=(3, 1, 0.5)),
    "gradient 4-D": Gradient((2, 3, 4, 3), axes=(1, -1)),
    "gradient of one row": Gradient((1, 5)),
    "hessian 2-D": Hessian(PLANE),
    "hessian 3-D": Hessian(VOLUME, spacing=(2, 1, 1)),
    "hessian along two axes": Hessian(VOLUME, axes=(0, 2)),
    "wavelet 2-D": WaveletDetails(PLANE, decay=0.5),
    "wavelet 3-D": WaveletDetails(VOLUME, "haar", spacing=(2, 1, 1)),
    "dft": DFT(VOLUME, axes=(1, 2)),
    "masked dft": MASKED,
    "masked dft, uncentred": Diagonal(random((7,)), PLANE) @ DFT(PLANE, centred=False),
    "real unknown": RealValued(PLANE),
    "a complex convolution and a real one": MASKED.normal @ BLUR + Gradient(PLANE, (0,)).normal,
    "complex weights": Diagonal(MAPS),
    "broadcast": Broadcast(VOLUME, axes=(0, 2)),
    "coils": DFT(VOLUME, (1, 2)) @ Diagonal(MAPS) @ Broadcast(VOLUME),
    "noiselet": Noiselet((8, 16)),
    "projector": Projector(PLANE, [0, 20, 45, 90, 133, 200, -77], 9, bin_width=1.3, centre=3.2),
    "projector of frames": Projector((2, 5, 4), [10, 100], bin_width=0.4),
    "mixing": Mixing(random((3, 4)), VOLUME),
    "mixing by orthogonal columns": Mixing(np.linalg.qr(random((4, 4)))[0] * [1, 2, 3, 4], VOLUME),
    "interval wavelet": IntervalWavelet((3, 5, 17), (1, 2, 2)),
    "interval wavelet 1-D": IntervalWavelet((37,), (2,)),
    "dct": DCT(VOLUME, axes=(0, 2)),
    "summation": Summation(VOLUME, axes=(1,)),
    "downsample": Downsample(VOLUME, (2, 3)),
    "selection": Selection(random(PLANE) > 0),
    "reshape": Reshape(VOLUME, (10, 12)),
    "permute": Permute(VOLUME, (2, 0, 1)),
    "rotation": Rotation(PLANE, 30),
    "rotations of a volume": Rotation((2, 4, 3), [10, 200, 45]),
    "matrix": Matrix(MAPS.reshape(20, 6), (2, 3), (4, 5)),
    "sparse matrix": Matrix(sparse.csr_array(random((5, 7)).clip(0))),
    "stack": stack(BLUR, Diagonal(random(PLANE))),
    "inverse": (BLUR + 9 * Identity(PLANE)) ** -1,
    "composition": Crop(PLANE, (4, 4)) @ BLUR @ Diagonal(random(PLANE)),
    "sum": BLUR - Diagonal(random(PLANE, 1)),
    "scaled": np.float32(3) * Gradient(PLANE) / 2,
    "adjoint": Hessian(PLANE).T,
}


@pytest.fixture(params=OPERATORS.values(), ids=OPERATORS)
def A(request):
    return request.param


def test_every_public_operator_is_covered():
    others = {"Map", "Operator", "stack", "Modulus", "Reciprocal", "Sqrt", "SquaredModulus"}
    assert {type(A).__name__ for A in OPERATORS.values()} >= set(operators.__all__) - others


def test_linearity(A):
    x, y = random(A.in_shape, 1), random(A.in_shape, 2)
    np.testing.assert_allclose(A(2 * x - 3 * y), 2 * A(x) - 3 * A(y), atol=1e-9)


def test_adjoint_is_the_transposed_matrix(A):
    matrix = dense(A, A.in_shape)
    np.testing.assert_allclose(dense(A.T, A.out_shape), matrix.T.conj(), atol=1e-6)
    np.testing.assert_allclose(dense(A.adjoint, A.out_shape), matrix.T.conj(), atol=1e-6)


def test_normal(A):
    matrix = dense(A, A.in_shape)
    for normal in (A.normal, A.T @ A):
        np.testing.assert_allclose(dense(normal, A.in_shape), matrix.T.conj() @ matrix, atol=1e-6)


def test_norm_is_the_largest_singular_value(A):
    exact = np.linalg.norm(dense(A, A.in_shape), 2)
    assert A.norm == pytest.approx(exact, rel=5e-3)
    assert A.norm_bound >= exact * (1 - 1e-6)


def test_single_precision_stays_single_and_the_argument_unchanged(A):
    x = random(A.in_shape).astype(np.float32)
    x.flags.writeable = False
    assert A(x).real.dtype == A.adjoint(A(x)).real.dtype == np.float32
    assert A(x).shape == A.out_shape


def test_the_plain_path_agrees_on_another_library_and_device(A):
    for apply, shape in ((A, A.in_shape), (A.adjoint, A.out_shape)):
        x = random(shape)
        result = apply(strict.asarray(x, device=strict.Device("device1")))
        np.testing.assert_allclose(
            result.to_device(strict.Device("CPU_DEVICE")), apply(x), atol=1e-9
        )


def test_complex_arrays_pass_through(A):
    x, y = random(A.in_shape, 1), random(A.in_shape, 2)
    expected = x if isinstance(A, RealValued) else A(x) + 1j * A(y)
    np.testing.assert_allclose(A(x + 1j * y), expected, atol=1e-9)


@pytest.mark.parametrize("shape", [(6, 7), (7, 6), (5,)])
def test_a_real_unknown_makes_a_real_convolution_of_a_masked_dft(shape):
    H = Diagonal(random(shape) > 0) @ DFT(shape) @ RealValued(shape)
    matrix = dense(H, shape)
    assert isinstance(H.normal, Convolution)
    np.testing.assert_allclose(dense(H.normal, shape), (matrix.T.conj() @ matrix).real, atol=1e-6)


def test_a_wrong_shape_is_named(A):
    with pytest.raises(InputError, match=r"not \(11,\)"):
        A(np.zeros(11))
