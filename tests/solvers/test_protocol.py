"""Stop rules, warm starts, refusals, and the compiled paths against the plain one."""

import numpy as np
import pytest
from helpers import PSF, gaussian, observed, random, scene

from napari_invprob import InputError
from napari_invprob.compute import threads
from napari_invprob.costs import (
    L1,
    Box,
    KullbackLeibler,
    LeastSquares,
    MixedNorm21,
    NonNegative,
    SchattenNorm,
    SmoothNorm21,
    SquaredNorm,
)
from napari_invprob.operators import Convolution, Crop, Gradient, Hessian
from napari_invprob.solvers import (
    ADMM,
    VMLMB,
    MaxIterations,
    SmallChange,
    Solver,
    TimeLimit,
    admm,
    fused,
)
from napari_invprob.solvers.split import Split

Y = observed(scene())


def problem(lam, y=Y, norm=None):
    prior = (norm or MixedNorm21()) @ Gradient(y.shape)
    return LeastSquares(y) @ Convolution(PSF, y.shape) + lam * prior + NonNegative()


def test_only_the_last_iterate_says_why():
    iterates = list(ADMM(iterations=7, tol=0).iterate(problem(1)))
    assert [i.count for i in iterates] == list(range(1, 8))
    assert [i.stop_reason for i in iterates[:-1]] == [None] * 6
    assert "limit of 7" in iterates[-1].stop_reason
    assert "Converged" in ADMM().solve(problem(1)).stop_reason


def test_stop_rules_join():
    def count(stop):
        return ADMM().solve(problem(1), stop=stop).count

    assert count(MaxIterations(4) | MaxIterations(9)) == 4
    assert count(MaxIterations(4) & MaxIterations(9)) == 9
    assert count(TimeLimit(0) | SmallChange(0)) == 1


@pytest.mark.parametrize("name", ["admm", "primal-dual", "fista", "vmlmb", "douglas-rachford"])
def test_iterates_stay_as_they_were_yielded(name):
    start, solver = Y.copy(), Solver.choose({"name": name, "iterations": 5})
    pairs = [(i.x, i.x.copy()) for i in solver.iterate(problem(1, norm=SmoothNorm21(5)), start)]
    for kept, copied in [*pairs, (start, Y)]:
        assert kept.dtype == np.float32
        np.testing.assert_array_equal(kept, copied)


@pytest.mark.parametrize("name", ["admm", "primal-dual", "vmlmb"])
def test_a_warm_start_from_another_lam_gets_nearer_in_as_many_steps(name):
    near, new = (problem(lam, norm=SmoothNorm21(2)) for lam in (1.0, 1.3))
    solver, minimum = Solver.choose(name), new(ADMM(tol=1e-6).solve(new, Y).x)
    warm = solver.solve(new, solver.solve(near, Y), MaxIterations(8))
    cold = solver.solve(new, Y, MaxIterations(8))
    assert new(warm.x) - minimum < (new(cold.x) - minimum) / 5


def test_any_solver_can_start_from_another_solvers_iterate():
    objective = problem(1, norm=SmoothNorm21(2))
    iterate = Y
    for name in ("admm", "vmlmb", "primal-dual", "admm", "fista"):
        iterate = Solver.choose({"name": name, "iterations": 60}).solve(objective, iterate)
    assert objective(iterate.x) == pytest.approx(objective(ADMM(tol=1e-6).solve(objective).x), 1e-3)


def test_a_refusal_says_why_before_any_step():
    with pytest.raises(InputError, match="VMLMB needs a smooth regularizer"):
        VMLMB().iterate(problem(1))


@pytest.mark.parametrize("shape", [(5, 700), (33, 21), (9, 7, 11), (1, 8, 8)], ids=str)
@pytest.mark.parametrize("fit", [LeastSquares, KullbackLeibler])
def test_compiled_splits_equal_the_plain_ones(monkeypatch, shape, fit):
    crop = Crop(shape, [max(n - 2, 1) for n in shape])
    H = crop @ Convolution(gaussian(np.minimum(shape, 3)), shape)
    spacing = (2, 1, 1)[-len(shape) :]
    objective = fit(abs(random(crop.out_shape))) @ H + Box(0.1, 1.2) + 0.01 * L1()
    objective += 0.05 * (MixedNorm21() + SmoothNorm21(0.02)) @ Gradient(shape, spacing=spacing)
    objective += 0.02 * (SchattenNorm() + L1() + SquaredNorm()) @ Hessian(shape, spacing=spacing)
    start = abs(random(shape, 1))
    assert all(type(fused.fastest_split(t, start, 1.8)) is not Split for t in objective.terms)
    compiled = ADMM(iterations=12).solve(objective, start).x
    monkeypatch.setattr(admm, "fastest_split", lambda term, x, relaxation: Split(term, relaxation))
    np.testing.assert_allclose(compiled, ADMM(iterations=12).solve(objective, start).x, atol=1e-7)


def test_the_result_does_not_depend_on_the_number_of_threads():
    y, found = observed(scene((500, 500))), []
    for count in (1, 2):
        with threads(count):
            found.append(ADMM(iterations=8).solve(problem(1, y), y).x)
    np.testing.assert_allclose(*found, atol=1e-2)
