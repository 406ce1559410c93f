from contextlib import closing
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from helpers import PSF, Lazy, finish, gaussian, observed, recipe, scene, snr
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob import InputError, Stack
from napari_invprob.engine import report
from napari_invprob.engine.memory import InMemory, begin
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.run import Run
from napari_invprob.engine.sweep import Sweep, variants
from napari_invprob.estimation import sampling
from napari_invprob.jobs.base import CHOOSING, SOLVING
from napari_invprob.screening.camera import FEWEST_PLANES

TRUTH = scene((96, 96))
DATA = Stack(observed(TRUTH))


def done(work):
    finish(work.steps())
    return work


@pytest.mark.parametrize("regularizer", ["tv", "hessian", "goods"])
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("level", [10, 30])
def test_the_automatic_lam_is_within_a_third_of_a_decibel_of_the_best(regularizer, noise, level):
    truth, rng = scene((200, 200), seed=level), np.random.default_rng(5)
    clean = observed(truth, sigma=0)
    variance = np.mean(clean**2) * 10 ** (-level / 10)
    gain = variance / clean.mean()
    data = (
        rng.normal(clean, variance**0.5)
        if noise == "gaussian"
        else gain * rng.poisson(clean / gain)
    )
    plan, scores = Plan(Stack(data), recipe(regularizer=regularizer)), []
    for strength in (1, 0.25, 0.5, 0.7, 1.4, 2, 4):
        run = begin(plan.source, plan.recipe.replace(strength=strength), plan)
        scores.append(snr(done(run).result().data, truth))
    assert scores[0] > max(scores) - 0.3


@pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
def test_correlated_noise_is_not_taken_for_detail():
    truth = scene((160, 160))
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(truth.shape), 0.7)
    data = observed(truth, sigma=0) + 20 * noise / noise.std()
    assert snr(invprob.deconvolve(data, PSF).data, truth) > snr(data, truth) + 1


def test_a_new_strength_reuses_the_search_and_the_iterate():
    first = done(begin(DATA, recipe()))
    warm = Run(InMemory(Plan(DATA, recipe(strength=1.5), first.plan), earlier=first.store))
    assert CHOOSING not in {progress.stage for progress in warm.steps()}
    cold = done(Run(InMemory(warm.plan)))
    assert warm.plan.lam(0) == pytest.approx(1.5 * first.plan.lam(0))
    assert warm.store.measures()["iterations"] < cold.store.measures()["iterations"]
    assert snr(warm.result().data, cold.result().data) > 45


def test_a_run_that_is_broken_off_keeps_its_iterate_and_goes_on_from_it():
    series = Stack(np.stack([DATA.data] * 3), "TYX")
    run = begin(series, recipe(lam=1))
    with closing(run.steps(first={"T": 2})) as steps:
        next(p for p in steps if p.stage == SOLVING and p.iteration == 6)
    six = invprob.run(recipe(lam=1, solver={"name": "auto", "iterations": 6, "tol": 0}), DATA)
    np.testing.assert_allclose(run.result().data[2], six.data, atol=0.01)
    assert not run.result().data[:2].any()
    assert not run.result().metadata["complete"]
    iterations = {step.done: step.iteration for step in run.steps() if step.iteration}
    assert run.result().metadata["complete"]
    assert iterations[2] < iterations[0]


def test_diagnostics_are_the_reblurred_result_and_noise_of_variance_one():
    names = "reblurred", "residual"
    reblurred, residual = map(done(begin(DATA, recipe(), others=names)).result, names)
    assert (
        snr(reblurred.data, observed(TRUTH, sigma=0)) > snr(DATA.data, observed(TRUTH, sigma=0)) + 6
    )
    assert residual.data.std() == pytest.approx(0.95, abs=0.08)


@pytest.mark.parametrize("screen", [False, True])
def test_a_preview_reads_little_of_a_large_stack_and_matches_the_whole(screen):
    """Screening needs a few whole frames besides, to find the camera's own defects."""
    frame = np.tile(DATA.data, (12, 12))
    lazy = Lazy(np.broadcast_to(frame, (500, *frame.shape)))
    plan = Plan(Stack(lazy, "TYX"), recipe(lam=1, screen=screen))
    region = finish(plan.preview({"T": slice(7, 8), "Y": slice(200, 300), "X": slice(0, 80)}))
    preview = done(Run(InMemory(plan, region))).result().data
    assert lazy.read < (2 + screen * FEWEST_PLANES) * frame.size
    whole = invprob.run(recipe(lam=1), frame[:400, :200]).data
    margin = 200 - region["Y"].start
    assert snr(preview[0, margin:-margin, :80], whole[200:300, :80]) > 45


def test_crops_stand_for_the_whole_even_if_its_detail_is_in_one_corner():
    image = np.ones((1500, 1500), np.float32)
    image[:300, :300] = scene((300, 300))
    tiles = Plan(Stack(image), recipe(screen=False)).sampler(0).tiles("YX")
    chosen = sampling.representative(tiles)
    assert sum(tile.size for tile, _ in chosen) <= sampling.BUDGET
    estimate = sum(weight * tile.std() for tile, weight in chosen)
    assert estimate == pytest.approx(sum(tile.std() for tile in tiles), rel=0.3)


def test_a_sweep_matches_single_runs_and_survives_a_failed_pairing():
    sweep = done(
        Sweep(
            DATA, variants(recipe(), ["tv", "goods"], ["admm", "vmlmb"]), [2, 0.5, 1], Stack(TRUTH)
        )
    )
    rows = report.table(sweep, sweep.cells())
    assert {row["result"] for row in rows if row["error"]} == {"tv vmlmb", "goods admm"}
    for (column, index, cell), row in zip(sweep.cells(), rows, strict=True):
        if not cell.error:
            alone = invprob.run(cell.recipe, DATA)
            assert snr(column.images[index], alone.data) > 37
            assert row["lam"] == alone.metadata["estimates"][0]["lam"]
            assert row["snr_db"] == pytest.approx(snr(column.images[index], TRUTH))
    quality, speed = report.plots(sweep)
    assert [len(curve.points) for curve in quality.curves] == [3, 0, 0, 3]
    gaps = [gap for _, gap in speed.curves[0].points]
    assert gaps[-1] < gaps[0] / 100


def test_a_sweep_without_a_lam_solves_once():
    counts = Stack(DATA.data.clip(0))
    (column,) = done(
        Sweep(counts, variants(recipe(), solvers=["richardson-lucy"]), strengths=[0.5, 1])
    ).columns
    np.testing.assert_array_equal(column.images[0], invprob.run(column.recipe, counts).data)


def test_work_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2e9, total=4e9))
    huge = Stack(Lazy(np.broadcast_to(np.uint8(1), (50, 2000, 2000))))
    with pytest.raises(InputError, match=r"sweep of 6 results .* needs 7.2 GB.* 2.0 GB"):
        done(Sweep(huge, variants(recipe(), ["tv", "hessian"]), strengths=[0.5, 1, 2]))
    with pytest.raises(InputError, match=r"needs \d+\.\d GB.*smaller"):
        invprob.tomography(Stack(Lazy(np.broadcast_to(np.uint8(1), (9, 9000)))))
    larger = Stack(Lazy(np.broadcast_to(np.uint8(1), (200, 2000, 2000))))
    with pytest.raises(InputError, match=r"needs 3.2 GB.*`output=`"):
        invprob.run(recipe(gaussian((3, 3, 3))), larger)
    assert huge.data.read + larger.data.read < 2e6
