import numpy as np
import pytest
from helpers import FWHM, dense, gaussian, random, spots
from scipy import signal

from napari_invprob import Stack, localize
from napari_invprob.costs import CEL0, L0, L1, LeastSquares, NonNegative
from napari_invprob.metrics.matching import match
from napari_invprob.operators import BinnedConvolution, Identity
from napari_invprob.simulate.molecules import Blinking
from napari_invprob.solvers import FISTA, IRL1, ISTA

ZOOM, FINE = 3, (30, 24)
KERNEL = gaussian((21, 21), 3.3)


def matrix_of(kernel):
    """Equations 1 to 4 of the paper."""

    def camera(x):
        blurred = signal.convolve2d(x, kernel, "same")
        return blurred.reshape(FINE[0] // ZOOM, ZOOM, -1, ZOOM).sum(axis=(1, 3))

    return dense(camera, FINE)


def problem():
    x = np.zeros(FINE)
    x[[8, 12, 22, 1], [7, 11, 15, 22]] = 100
    A = matrix_of(KERNEL)
    return A, (A @ x.ravel()).reshape(10, 8) + 0.2 * random((10, 8))


@pytest.mark.parametrize("kernel", [KERNEL, random((5, 7))], ids=["separable", "full rank"])
def test_the_operator_and_its_column_norms(kernel):
    A, operator = matrix_of(kernel), BinnedConvolution(kernel, FINE, ZOOM)
    np.testing.assert_allclose(dense(operator, FINE), A, atol=1e-12)
    np.testing.assert_allclose(operator.column_norms.ravel(), np.linalg.norm(A, axis=0), atol=1e-9)


@pytest.mark.parametrize("skew", [0, 0.2], ids=["separable", "not separable"])
def test_irl1_is_algorithm_1(skew):
    kernel = KERNEL + skew * np.roll(KERNEL, (2, 2), (0, 1))
    A, y, lam = matrix_of(kernel), problem()[1], 40.0
    operator = BinnedConvolution(kernel, FINE, ZOOM)
    a, step, x = np.linalg.norm(A, axis=0), operator.norm_bound**-2, A.T @ y.ravel()
    for _ in range(6):
        weights = (np.sqrt(2 * lam) * a - a**2 * abs(x)) * (abs(x) <= np.sqrt(2 * lam) / a)
        ahead, t, x = np.maximum(x, 0), 1, np.maximum(x, 0)
        for _ in range(150):
            new = np.maximum(ahead - step * (A.T @ (A @ ahead - y.ravel()) + weights), 0)
            t, before = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
            ahead, x = new + (before - 1) / t * (new - x), new
    expected = x * (abs(x) >= np.sqrt(2 * lam) / a)

    penalty = CEL0(operator.column_norms, lam)
    objective = LeastSquares(y) @ operator + penalty + NonNegative()
    found = IRL1(iterations=6, inner_iterations=150).solve(objective, operator.adjoint(y)).x
    assert 4 <= np.count_nonzero(expected) <= 6
    np.testing.assert_allclose(penalty.thresholded(found).ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("solver", [FISTA, ISTA])
def test_the_compiled_step_equals_the_plain_one(solver):
    class Plain(L1):
        """A subclass takes no fast path."""

    fit, weights = (
        LeastSquares(problem()[1]) @ BinnedConvolution(KERNEL, FINE, ZOOM),
        abs(random(FINE)),
    )
    fast, plain = (
        solver(iterations=400, tol=0)
        .solve(fit + 0.5 * kind(weights) + NonNegative(), np.ones(FINE))
        .x
        for kind in (L1, Plain)
    )
    assert fast.any()
    np.testing.assert_allclose(fast, plain, atol=1e-8)


def test_hard_thresholding_has_the_closed_form_minimum():
    y = np.array([3.0, 1.9, -5, 2.1])
    objective = LeastSquares(y) @ Identity((4,)) + 2 * L0() + NonNegative()
    np.testing.assert_allclose(ISTA().solve(objective, np.zeros(4)).x, [3, 0, 0, 2.1])


def test_cel0_beats_its_alternatives_with_its_own_lam():
    movie, truth = Blinking(frames=8, size=40, density=5, spread=0.1).record()
    scores = {
        method: match(localize(movie, fwhm=280, method=method), truth, 100).jaccard
        for method in ("cel0", "l1", "iht")
    }
    assert scores["cel0"] > 65
    assert scores["cel0"] > max(scores["l1"], scores["iht"]) + 5
    assert min(scores.values()) > 35


def test_a_measured_psf_with_two_lobes_gives_one_molecule_for_each_pair_of_lobes():
    lobes, shares = np.array([[0, 0], [3.0, 4.0]]), np.array([0.65, 0.35])
    bead = spots(10.5 + lobes, 1e7 * shares, (21, 21), background=100)
    places = np.array([[10.5, 12.5], [25.3, 30.8], [27.0, 9.9]])
    frames = [
        spots((places[:, None] + lobes).reshape(-1, 2), np.tile(5000 * shares, 3), seed=s)
        for s in range(2)
    ]
    known = {"pixel_size": 100, "method": "cel0", "offset": 0, "gain": 1, "lam": 45_000}
    measured, plain = (
        np.linalg.norm(found.positions[:, None] - 100 * places, axis=2)
        for found in (
            localize(np.array(frames), psf=Stack(bead), **known),
            localize(np.array(frames), fwhm=FWHM, **known),
        )
    )
    assert measured.min(axis=0).max() < 50
    assert measured.min(axis=1).max() < 70
    assert np.sum(plain.min(axis=1) > 250) >= 6
