"""Tiles that are blended, the far light that they share, and who solves them."""

from contextlib import closing
from itertools import permutations, product
from pathlib import Path

import numpy as np
import pytest
from helpers import FWHM, finish, observed, random, recipe, scene, snr, spots
from microscope import filaments, photographed, vector_psf

import napari_invprob as invprob
from napari_invprob import InputError, InvprobWarning, Recipe, Stack, compute, devices
from napari_invprob.engine import helpers
from napari_invprob.engine.blocks import Blocks
from napari_invprob.engine.files import Task
from napari_invprob.engine.memory import InMemory, begin
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.run import Run
from napari_invprob.engine.schedule import Resources
from napari_invprob.engine.seams import Rims, Seams
from napari_invprob.engine.tiling import Tiling, room_in
from napari_invprob.jobs.deconvolution.haze import FarLight
from napari_invprob.jobs.imaging.reconstruction import Reconstruction

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
DEVICE = "array-api-strict:device1"


def codes(result):
    return {one["code"] for one in result.metadata["findings"]}


def test_a_blend_is_a_smooth_mean_in_whatever_order_the_tiles_come():
    whole = {"Y": slice(0, 40), "X": slice(0, 50)}
    spans = Tiling((26, 32), {"Y": 6, "X": 6}).spans("YX", whole)
    boxes = [{"Y": y[0], "X": x[0]} for y, x in product(*spans)]
    image, results = random((40, 50)).astype("f4"), []
    for order in permutations(range(4)):
        seams, out = Seams("YX", spans, rims := Rims()), np.zeros_like(image)
        for k, number in enumerate(order):
            at = tuple((box := boxes[number]).values())
            out[at] = seams.blended(number, {"a": (box, image[at] + number)}, order[:k])["a"][1]
            seams.forget(number)
        assert not any(rims.left(*pair) for pair in permutations(range(4), 2))
        results.append(out)
    assert all(np.array_equal(one, results[0]) for one in results)
    level = results[0] - image
    np.testing.assert_allclose(level[[0, 0, -1, -1], [0, -1, 0, -1]], [0, 1, 2, 3], atol=1e-5)
    assert -1e-5 < np.diff(level, axis=1).min() < np.diff(level, axis=1).max() < 0.14


@pytest.fixture(scope="module")
def wide_field():
    """A calibrated plan, the truth, and the result of one solve."""
    psf = vector_psf((23, 49, 49), (250, 110))
    data, truth = photographed(filaments((20, 66, 118)), psf, margin=(2, 8, 8))
    plan = Plan(Stack(data, "ZYX"), recipe(psf, screen=False))
    finish((run := Run(InMemory(plan))).steps())
    return plan, truth - 100, run.result().data


def test_tiles_share_one_far_light_and_lose_next_to_nothing(wide_field, monkeypatch):
    (plan, truth, whole), solves, solve = wide_field, [], FarLight.of
    monkeypatch.setattr(FarLight, "of", lambda *given: solves.append(given[1]) or solve(*given))
    store = InMemory(plan)
    store.tiling = Tiling((16, 50, 63), plan.blend([0]), True)  # The second begins within a bin.
    finish((run := Run(store)).steps())
    tiled = run.result().data
    assert set(solves) == {truth.shape}
    assert snr(tiled - 100, truth) > snr(whole - 100, truth) - 0.2
    steps = [np.diff(one[..., 38:64]).std(axis=(0, 1)) for one in (tiled, whole)]
    assert np.max(steps[0] / steps[1]) < 1.05


def test_a_camera_frame_is_cut_thinly_into_tiles_of_which_several_fit(wide_field):
    plan, shape = wide_field[0], (40, 2048, 2048)
    resources = Resources(memory=4e9)
    room, rim = resources.budget(plan.layout), plan.blend([0])
    tiling = Tiling.within(room, plan.layout, shape, rim, True, resources.wish())
    assert tiling.cover("ZYX", shape) < 1.3
    assert 4 * plan.layout.memory(tiling.tile) < room_in(4e9) < 4e9
    many = Tiling.within(room, plan.layout, shape, rim, True, room / 32, insist=True)
    assert 32 * plan.layout.memory(many.tile) <= room


def test_blended_tiles_go_on_after_a_stop_and_give_the_same_on_any_threads(tmp_path):
    stack, made = Stack(observed(scene((150, 150)))), recipe()
    with compute.threads(1):
        expected = invprob.run(made, stack, memory=7e5)
    own = made, stack, {"result": tmp_path / "out.tif"}, Resources(memory=7e5)
    with closing(Task(*own).steps()) as steps:
        next(progress for progress in steps if progress.done == 2)
    finish((task := Task(*own)).steps())
    assert 2 == task.resumed < task.total
    np.testing.assert_array_equal(invprob.read(tmp_path / "out.tif").data, expected.data)
    assert snr(expected.data, invprob.run(made, stack).data) > 45
    assert [path.name for path in tmp_path.iterdir()] == ["out.tif"]


def test_a_tile_with_nothing_in_it_is_not_solved_but_one_with_a_faint_spot_is():
    truth = np.full((64, 256), 100, "f4")
    truth[:, :36], truth[32, 150] = scene((64, 36)), 900
    data = observed(truth)
    data[:, 190:] = np.nan
    store = InMemory(Plan(Stack(data), recipe(screen=False)))
    store.tiling = Tiling((64, 64), {"X": 8}, True)
    assert {p.done for p in Run(store).steps() if p.iteration} == {0, 2, 3}
    result = store.images["result"].data
    assert result[32, 150] > 130
    assert np.isfinite(result).all()


def test_workers_get_smaller_tiles_or_a_reason():
    series = Stack(np.stack([observed(scene((90, 90), k)) for k in range(3)]), "TYX")
    plan = Plan(series, recipe(solver={"name": "auto", "iterations": 1}, screen=False))

    def solved(workers, memory=None):
        finish(
            (run := Run(InMemory(plan, watched=False), Resources(workers, None, memory))).steps()
        )
        return run

    run = solved(3, 1.5e6)
    assert (
        3 * plan.layout.memory(run.blocks.tiling.tile) <= 1.5e6 < 3 * plan.layout.memory((90, 90))
    )
    assert "fewer-workers" not in codes(run.result())
    with pytest.warns(InvprobWarning, match=r"For 9 workers, raise --memory to \d+MB"):
        solved(9, 4e5)
    assert "fewer-workers" in codes(solved(4).result())


def test_a_helper_gives_what_a_thread_does_and_is_not_missed_if_it_dies(tmp_path, monkeypatch):
    movie = Stack(np.stack([spots([(9, 9), (20, 30)], seed=k) for k in range(12)]), "TYX")
    invprob.write(file := Path(tmp_path / "movie.tif"), movie)
    made = Recipe(job={"name": "localize", "psf": invprob.Gaussian(fwhm=FWHM)}, pixel_size=100)
    finish((plan := Plan(invprob.read(file, lazy=True), made)).calibrate(0))
    blocks = Blocks(plan, plan.layout.region, Tiling((40, 48)), ["result"])
    expected, answers = [finish(blocks.solve(n)).columns for n in range(12)], []
    call, ask = helpers._Team.call, helpers.Helper.ask

    def call_and_wait(team, count):
        call(team, 1)
        team._greeters[0].join()

    def ask_until_it_dies(helper, question):
        if len(answers) == 2:
            helper.process.kill()
        answers.append(ask(helper, question))
        return answers[-1]

    monkeypatch.setattr(helpers, "WORTH_S", 1e-9)
    monkeypatch.setattr(helpers._Team, "call", call_and_wait)
    monkeypatch.setattr(helpers.Helper, "ask", ask_until_it_dies)
    solved = [
        one for one in helpers.on_helpers(blocks, range(12), 2, 1, 1) if hasattr(one, "number")
    ]
    assert [bool(answer) for answer in answers] == [True, True, False]
    np.testing.assert_equal([one.columns for one in solved], expected)


class OutOfMemoryError(RuntimeError):
    """As PyTorch and CuPy call it."""


def test_a_device_sizes_the_tiles_and_gets_smaller_ones_if_it_runs_out(monkeypatch):
    data, solve, most = observed(scene((90, 90))), Reconstruction.solve, [70 * 70]
    made = recipe(solver={"name": "auto", "iterations": 12})
    finish((whole := begin(Stack(data), made)).steps())

    def cramped(calibration, block, *rest):
        if block.data.size > most[0]:
            raise OutOfMemoryError
        return solve(calibration, block, *rest)

    def on_the_device():
        finish(
            (
                run := begin(whole.plan.source, made, whole.plan, (), Resources(device=DEVICE))
            ).steps()
        )
        assert snr(run.result().data, whole.result().data) > 40
        return run

    monkeypatch.setattr(Reconstruction, "solve", cramped)
    assert "smaller-tiles" in codes(on_the_device().result())
    monkeypatch.setattr(devices, "memory", lambda: 1.5e6)
    assert "smaller-tiles" not in codes(on_the_device().result())
    most[0] = 10
    with pytest.raises(InputError, match="--device cpu"):
        on_the_device()
