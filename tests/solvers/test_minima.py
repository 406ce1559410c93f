"""Solvers against SciPy's minimiser, dense algebra, scikit-image, and each other."""

import array_api_strict as strict
import numpy as np
import pytest
from helpers import dense, gaussian, random, scene
from scipy.optimize import minimize
from skimage.restoration import denoise_tv_chambolle, richardson_lucy

from napari_invprob.costs import (
    L1,
    Box,
    GoodsRoughness,
    KullbackLeibler,
    LeastSquares,
    MixedNorm21,
    NonNegative,
    SchattenNorm,
    SmoothNorm21,
    SquaredNorm,
)
from napari_invprob.operators import Convolution, Crop, Diagonal, Gradient, Hessian
from napari_invprob.solvers import (
    ADMM,
    AcceleratedRichardsonLucy,
    AutoSolver,
    RichardsonLucy,
    Solver,
)

SHAPE = (12, 14)
BLUR = Convolution(gaussian((3, 3), 0.8), SHAPE)
H, D = Crop(SHAPE, (10, 12)) @ BLUR, Gradient(SHAPE)
TRUTH = 20 * (random(SHAPE) > 0.5)
COUNTS = np.random.default_rng(0).poisson(H(TRUTH * 1.0).clip(0)).astype(float)
GAUSSIAN, POISSON = LeastSquares(COUNTS) @ H, KullbackLeibler(COUNTS, 0.3) @ H


def results(objective, iterations=1500):
    found = {}
    for name, solver in Solver.options.items():
        if solver().objection(objective) is None:
            budget = {"gradient-descent": 10}.get(name, 1) * iterations
            settings = {"iterations": budget, "tol": 1e-7} if solver.model_fields else {}
            found[name] = solver(**settings).solve(objective, np.ones(SHAPE)).x
    return found


@pytest.mark.parametrize(
    "smooth",
    [
        GAUSSIAN + SmoothNorm21(1.0) @ D,
        POISSON + 0.05 * SquaredNorm() @ D,
        GAUSSIAN + GoodsRoughness(D, 8.0),
    ],
    ids=repr,
)
def test_smooth_problems_reach_scipys_minimum(smooth):
    def value_and_gradient(v):
        value, gradient = smooth.value_and_gradient(v.reshape(SHAPE))
        return value, gradient.ravel()

    bounds = [(0, 15)] * TRUTH.size
    best = minimize(value_and_gradient, np.ones(TRUTH.size), jac=True, bounds=bounds, tol=1e-13)
    found = results(smooth + Box(0, 15))
    assert {"fista", "vmlmb", "gradient-descent"} <= set(found)
    for name, x in found.items():
        assert (smooth + Box(0, 15))(x) == pytest.approx(best.fun, rel=1e-4), name


@pytest.mark.parametrize(
    "objective",
    [
        GAUSSIAN + MixedNorm21() @ D + NonNegative(),
        GAUSSIAN + 0.5 * SchattenNorm() @ Hessian(SHAPE),
        POISSON + 0.1 * MixedNorm21() @ D + 0.02 * L1() + NonNegative(),
        LeastSquares(COUNTS) @ H @ Diagonal(1 + abs(random(SHAPE))) + MixedNorm21() @ D,
    ],
    ids=repr,
)
def test_different_solvers_reach_the_same_minimum(objective):
    values = {name: objective(x) for name, x in results(objective, 1200).items()}
    assert {"admm", "primal-dual", "fista"} <= set(values)
    assert values == pytest.approx(dict.fromkeys(values, min(values.values())), rel=1e-3)


def test_a_quadratic_problem_matches_the_dense_solution():
    y = BLUR(TRUTH * 1.0) + random(SHAPE)
    A, B = dense(BLUR, SHAPE), dense(D, SHAPE)
    expected = np.linalg.solve(A.T @ A + 0.1 * B.T @ B, A.T @ y.ravel()).reshape(SHAPE)
    found = results(LeastSquares(y) @ BLUR + 0.1 * SquaredNorm() @ D)
    assert {"wiener", "cg", "douglas-rachford"} <= set(found)
    for name, x in found.items():
        np.testing.assert_allclose(x, expected, atol=1e-3, err_msg=name)


def test_tv_denoising_matches_scikit_image():
    y = np.pad(random((12, 12)), 8)  # Flat at the edges, where the two differ in their boundary.
    ours = ADMM(iterations=2000, tol=0).solve(
        LeastSquares(y) + 0.2 * MixedNorm21() @ Gradient(y.shape)
    )
    peer = denoise_tv_chambolle(y, 0.2, eps=1e-12, max_num_iter=5000)
    np.testing.assert_allclose(ours.x, peer, atol=3e-3)


def test_richardson_lucy_matches_scikit_image():
    psf, y = gaussian((5, 5)) * (1 + random((5, 5)) / 9), np.pad(scene((24, 24)), 8)
    psf /= psf.sum()
    objective = KullbackLeibler(y) @ Convolution(psf, y.shape) + NonNegative()
    ours = RichardsonLucy(iterations=12).solve(objective, np.full(y.shape, 0.5))
    np.testing.assert_allclose(
        ours.x, richardson_lucy(y, psf, 12, clip=False), rtol=1e-4, atol=1e-3
    )


def test_accelerated_richardson_lucy_is_over_twice_as_fast_and_starts_from_zeros():
    objective = POISSON + NonNegative()
    plain = RichardsonLucy(iterations=60).solve(objective, np.zeros(SHAPE))
    fast = AcceleratedRichardsonLucy(iterations=25).solve(objective, np.zeros(SHAPE))
    assert fast.x.min() >= 0
    assert objective(fast.x) < objective(plain.x) < objective(np.full(SHAPE, COUNTS.mean())) / 4


@pytest.mark.parametrize("name", ["admm", "primal-dual", "fista", "vmlmb", "richardson-lucy"])
def test_solvers_run_on_another_array_library(name):
    def solve(convert):
        objective = KullbackLeibler(convert(COUNTS)) @ H + NonNegative()
        if name != "richardson-lucy":
            objective += 0.1 * SmoothNorm21(1.0) @ D
        return (
            Solver.choose({"name": name, "iterations": 12}).solve(objective, convert(1.0 + TRUTH)).x
        )

    np.testing.assert_allclose(solve(strict.asarray), solve(np.asarray), atol=1e-5)


@pytest.mark.parametrize(
    ("objective", "name"),
    [
        (LeastSquares(TRUTH) @ BLUR + SquaredNorm() @ D, "wiener"),
        (GAUSSIAN + MixedNorm21() @ D, "admm"),
        (POISSON + NonNegative(), "accelerated-richardson-lucy"),
        (GAUSSIAN + GoodsRoughness(D, 1.0), "vmlmb"),
        (GAUSSIAN + GoodsRoughness(D, 1.0) + L1(), "fista"),
    ],
)
def test_auto_picks_by_structure(objective, name):
    assert AutoSolver().for_objective(objective).name == name
