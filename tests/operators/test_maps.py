"""Nonlinear maps, inverses, and the rules that go beyond convolutions."""

import numpy as np
import pytest
import scipy.fft
from helpers import dense, gaussian, random
from scipy import ndimage
from scipy.optimize import approx_fprime
from scipy.sparse.linalg import lsqr

from napari_invprob import InputError
from napari_invprob.costs import L1, LeastSquares, NonNegative, SquaredNorm
from napari_invprob.operators import (
    DCT,
    DFT,
    Convolution,
    Crop,
    Diagonal,
    Downsample,
    Gradient,
    Identity,
    Matrix,
    Modulus,
    RealValued,
    Reciprocal,
    Rotation,
    Selection,
    Sqrt,
    SquaredModulus,
    Summation,
    stack,
)
from napari_invprob.solvers import FISTA, VMLMB, ConjugateGradient, DouglasRachford

SHAPE = (4, 6)
X = 0.5 + abs(random(SHAPE))
H = Convolution(abs(random((3, 3), 1)), SHAPE)
F = DFT(SHAPE) @ RealValued(SHAPE)
MAPS = [
    Sqrt(SHAPE),
    Reciprocal(SHAPE) @ H,
    Modulus(SHAPE) @ F,
    H @ SquaredModulus(SHAPE) @ F,
    Modulus(SHAPE) @ Reciprocal(SHAPE) @ F,
    2 * Sqrt(SHAPE) - H + Sqrt(SHAPE) ** 2 / 3,
    stack(Sqrt(SHAPE), H),
]


@pytest.mark.parametrize("f", MAPS, ids=repr)
def test_the_transposed_jacobian_follows_the_chain_rule(f):
    v = random(f.out_shape, 2)
    jacobian = approx_fprime(X.ravel(), lambda x: f(x.reshape(SHAPE)).ravel(), 1e-7)
    np.testing.assert_allclose(
        f.jacobian_t(X, v).ravel(), v.ravel() @ jacobian, rtol=1e-3, atol=1e-4
    )
    assert np.isfinite(f.jacobian_t(0 * X, v)).all()


def test_the_pointwise_maps_are_what_they_say():
    z = X * np.exp(1j * random(SHAPE))
    for kind, given, expected in (
        (Sqrt, X, X**0.5),
        (Modulus, z, X),
        (SquaredModulus, z, X * X),
        (Reciprocal, z, 1 / z),
    ):
        np.testing.assert_allclose(kind(SHAPE)(given), expected)


@pytest.mark.parametrize(
    "f",
    [
        Sqrt(SHAPE) @ Diagonal(X),
        Reciprocal(SHAPE),
        H,
        2 * DCT(SHAPE) @ H,
        H @ Diagonal(X),
        stack(H, Diagonal(X)),
    ],
    ids=repr,
)
def test_inverses_undo(f):
    np.testing.assert_allclose((f**-1)(f(X)), X, atol=1e-6)


def test_a_map_without_an_inverse_says_so():
    with pytest.raises(InputError, match="no inverse"):
        Modulus(SHAPE) ** -1


@pytest.mark.parametrize("solver", [VMLMB(tol=1e-9), FISTA(tol=1e-9)], ids=repr)
def test_solvers_take_a_nonlinear_model(solver):
    f = stack(SquaredModulus(SHAPE) @ H, Sqrt(SHAPE))
    np.testing.assert_allclose(
        solver.solve(LeastSquares(f(X)) @ f + NonNegative(), np.ones(SHAPE)).x, X, atol=0.02
    )


def test_linear_operators_match_scipy():
    x = random((9, 9))
    np.testing.assert_allclose(DCT(x.shape)(x), scipy.fft.dctn(x, norm="ortho"))
    np.testing.assert_allclose(Rotation(x.shape, 90)(x), np.rot90(x), atol=1e-6)
    turned = ndimage.rotate(x, 25, reshape=False, order=1, mode="grid-constant")
    np.testing.assert_allclose(Rotation(x.shape, [0, 25])(x)[1], turned, atol=1e-5)
    np.testing.assert_allclose(Summation(x.shape, [1])(x), x.sum(axis=1))
    np.testing.assert_allclose(
        lsqr(H.to_scipy(), H(X).ravel(), atol=1e-12, btol=1e-12, iter_lim=500)[0],
        X.ravel(),
        atol=1e-6,
    )
    np.testing.assert_allclose(Matrix(H.to_scipy(), SHAPE, SHAPE).T(X), H.T(X))


def test_printing_shows_what_an_operator_became():
    S = Downsample(SHAPE, 2)
    assert repr(H**3 + 2 * Identity(SHAPE)) == "Convolution((4, 6) → (4, 6))"
    assert repr(S @ H @ (S @ H).T) == "Convolution((2, 3) → (2, 3))"
    assert repr(S @ S.T) == "Identity((2, 3) → (2, 3))"
    assert repr(DCT(SHAPE) @ Sqrt(SHAPE)) == "DCT((4, 6) → (4, 6)) @ Sqrt((4, 6) → (4, 6))"
    assert isinstance(stack(H, H.T).normal, Convolution)


@pytest.mark.parametrize("factors", [2, (1, 3), (4, 1), (3, 4)])
def test_a_downsampled_convolution_is_its_dense_product(factors):
    S = Downsample(SHAPE, factors)
    s, h = dense(S, SHAPE), dense(H, SHAPE)
    np.testing.assert_allclose(dense(S @ H @ S.T, S.out_shape), s @ h @ s.T, atol=1e-9)


@pytest.mark.parametrize("L", [3 * Crop(SHAPE, (2, 3)), Selection(X > 1) @ DCT(SHAPE)], ids=repr)
def test_the_prox_through_a_semi_orthogonal_operator(L):
    cost = 0.2 * L1() @ L
    found = FISTA(tol=0, iterations=100).solve(LeastSquares(X) + 0.7 * cost + 0 * SquaredNorm()).x
    z = cost.prox(X, 0.7)
    # X − z lies in 0.14 Lᵀ times the subdifferential of the norm.
    dual = np.linalg.lstsq(dense(L, SHAPE).T, (X - z).ravel() / 0.14)[0]
    assert abs(dual).max() <= 1 + 1e-9
    assert dual @ L(z).ravel() == pytest.approx(abs(L(z)).sum())
    np.testing.assert_allclose(found, z, atol=1e-9)


@pytest.mark.parametrize("A", [Downsample(SHAPE, 2) @ H, H], ids=repr)
def test_the_woodbury_prox_is_the_dense_solve(A):
    y, a = random(A.out_shape), dense(A, SHAPE)
    expected = np.linalg.solve(1.4 * a.T @ a + np.eye(X.size), 1.4 * a.T @ y.ravel() + X.ravel())
    np.testing.assert_allclose((2 * LeastSquares(y) @ A).prox(X, 0.7).ravel(), expected, atol=1e-9)
    objective = LeastSquares(y) @ A + SquaredNorm() @ Gradient(SHAPE)
    np.testing.assert_allclose(
        DouglasRachford(tol=0).solve(objective).x,
        ConjugateGradient(tol=0).solve(objective).x,
        atol=1e-4,
    )


def test_precomputing_changes_no_value_and_keeps_its_own_data():
    y = random(SHAPE)
    cost = LeastSquares(y) @ H + L1()
    stored, value, gradient = cost.precomputed(), cost(X), cost.terms[0].gradient(X)
    y += 1
    assert stored(X) == pytest.approx(value)
    np.testing.assert_allclose(stored.terms[0].gradient(X), gradient)


def test_a_memoized_map_computes_a_repeat_once_and_notices_changes_in_place():
    calls = []

    class Counted(Convolution):
        def _apply(self, x):
            calls.append(x)
            return super()._apply(x)

    plain, x = Convolution(gaussian((3, 3)), SHAPE), X.copy()
    chained = Crop(SHAPE, (2, 2)) @ (kept := Counted(gaussian((3, 3)), SHAPE).memoized())
    kept(x)[...] = 0
    kept(x)[...] = 0
    np.testing.assert_array_equal(chained(x), plain(x)[1:3, 2:4])
    assert len(calls) == 1
    x += 1
    np.testing.assert_array_equal(kept(x), plain(x))
