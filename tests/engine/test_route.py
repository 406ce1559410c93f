"""Any job gets every face, and tiles, from the one protocol."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import FWHM, cluster, gaussian, observed, recipe, scene, snr, spots
from napari.components import ViewerModel
from peaks import Peaks

import napari_invprob as invprob
from napari_invprob import AssembledJob, Recipe, Stack
from napari_invprob.cli import main
from napari_invprob.engine import rows, stored
from napari_invprob.engine.files import Task
from napari_invprob.engine.memory import begin
from napari_invprob.engine.schedule import Resources
from napari_invprob.io import plain
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.outputs import Coordinate
from napari_invprob.metrics.matching import pairs
from napari_invprob.operators import Convolution, Downsample
from napari_invprob.samples.catalogue import SAMPLES
from napari_invprob.steps import finished
from napari_invprob.widgets import session
from napari_invprob.widgets.compare import ComparePanel
from napari_invprob.widgets.layers import add_stack
from napari_invprob.widgets.reconstruct import ReconstructPanel

PLACES = np.array([[10, 12], [30, 26], [20, 38]])
FLUXES = [6000, 6000, 1200]
SERIES = Stack(
    np.stack([spots(PLACES + 0.5, FLUXES, background=100, seed=k) for k in range(6)]),
    "TYX",
    name="sky",
)


@pytest.fixture(autouse=True)
def registered(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(Job.options, Peaks.name, Peaks)


def assert_all_found(table):
    assert list(table["id"]) == list(range(1, 19))
    assert list(table["t"]) == [t for t in range(6) for _ in PLACES]
    np.testing.assert_allclose(table.positions, np.tile(PLACES[[0, 2, 1]], (6, 1)), atol=1)


def test_a_new_table_job_runs_resumes_and_goes_to_a_cluster(tmp_path, monkeypatch):
    invprob.write("sky.tif", SERIES)
    Recipe(job="peaks").save("r.toml")
    task = Task(Recipe(job="peaks"), Path("sky.tif"), {"result": Path("a.csv")}, Resources(1))
    with closing(task.steps()) as steps:
        next(progress for progress in steps if progress.done == 2)
    with monkeypatch.context() as patch:
        patch.setattr(Peaks, "calibrate", None)
        assert_all_found(invprob.run(Recipe(job="peaks"), "sky.tif", output="a.csv"))
    assert main(["run", "r.toml", "sky.tif", "-o", "out", "--outputs", "marks"]) == 0
    assert_all_found(invprob.read_points("out/sky_peaks.csv"))
    assert invprob.read("out/sky_marks.tif").data.sum() == 18
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=":")
    with cluster(tmp_path, workers=1) as (address, _):
        assert_all_found(invprob.run(Recipe(job="peaks"), "sky.tif", scheduler=address))


def test_a_new_table_job_gets_the_panel_a_preview_and_compare(qtbot, monkeypatch):
    viewer = ViewerModel()
    add_stack(viewer, SERIES)
    panel, compare = ReconstructPanel(viewer), ComparePanel(viewer)
    panel.form.controls["job"].value = "peaks"
    monkeypatch.setattr(session, "LARGE", 100)
    monkeypatch.setattr(session.Session, "visible", lambda _: {"T": slice(4, 5)})
    compare.count.value, compare.highest.value, compare.lowest.value = 2, "12", "1"
    for widget, action in ((panel, panel.run), (compare, compare.run)):
        qtbot.addWidget(widget)
        action()
        qtbot.waitUntil(lambda widget=widget: not widget.worker.busy, timeout=60_000)
    assert list(viewer.layers["sky peaks preview"].data[:, 0]) == [4] * 3
    counts = [cell.measures["sources"] for _, _, cell in compare.sweep.cells()]
    assert counts == [18, 12]
    panel.apply_to_all()
    qtbot.waitUntil(lambda: not panel.worker.busy, timeout=60_000)
    assert len(viewer.layers["sky peaks"].data) == 18


@pytest.mark.parametrize("job", ["peaks", "sources", "localize"])
def test_tiles_lose_and_double_nothing(job):
    rng = np.random.default_rng(0)
    places = 7 + 11 * np.array(list(np.ndindex(17, 17))) + rng.uniform(-2, 2, (289, 2))
    image = Stack(spots(places, 5000, shape=(190, 190), background=100))
    psf = {"psf": invprob.Gaussian(fwhm=FWHM)} if job == "localize" else {}
    made = Recipe(job={"name": job, **psf}, pixel_size=100 if psf else None)
    whole = begin(image, made)
    finished(whole.steps())
    budget = Resources(memory=0.5 * whole.plan.layout.memory(image.shape))
    finished((tiled := begin(image, made, whole.plan, resources=budget)).steps())
    assert len(tiled.blocks) >= 4
    one, other = whole.result().positions, tiled.result().positions
    assert len(one) == len(other) == len(pairs(one, other, 10 if psf else 0.1)[0]) >= 289


@pytest.mark.parametrize(("left", "right"), [(9.45, 9.55), (9.55, 9.45), (9.4, 9.45), (9.6, 9.7)])
def test_a_source_on_a_seam_counts_once_wherever_the_tiles_put_it(left, right):
    axes, y = {"Y": Coordinate("y"), "X": Coordinate("x")}, {"Y": slice(0, 9)}
    parts = [
        rows.placed({"x": [x - a], "y": [3.0]}, axes, "YX", y | {"X": slice(a, b)}, y | {"X": core})
        for x, a, b, core in ((left, 0, 15, slice(0, 10)), (right, 5, 20, slice(10, 20)))
    ]
    assert rows.numbered(rows.joined(parts), axes, "YX")["x"] == pytest.approx([9.5], abs=0.21)


class Binned(AssembledJob):
    name = label = "binned"
    zoom = 2
    tile_overlap = 12

    def operator(self, shape, pixel_nm):
        return Downsample(shape, 2) @ Convolution(gaussian((9, 9)), shape)

    def image_shape(self, data):
        return (2 * data[0], 2 * data[1])


def test_an_assembled_job_that_states_its_overlap_is_tiled_and_previewed():
    truth = np.pad(scene((140, 140)), 10)
    data = Stack(observed(truth, sigma=3)[::2, ::2])
    made = Recipe(job=Binned(), regularizer="hessian", lam=1, solver={"name": "admm", "tol": 1e-4})
    finished((whole := begin(data, made)).steps())
    budget = Resources(memory=0.5 * whole.plan.layout.memory(data.shape))
    finished((tiled := begin(data, made, resources=budget)).steps())
    assert len(tiled.blocks) >= 4
    inside = slice(12, -12)  # At the image's edge, a periodic operator wraps around its tile.
    assert snr(*(run.result().data[inside, inside] for run in (tiled, whole))) > 45
    region = finished(whole.plan.preview({"Y": slice(30, 40), "X": slice(30, 40)}))
    assert region == dict.fromkeys("YX", slice(24, 46))


@pytest.mark.parametrize("name", ["deconvolve", "sources", "localize", "phantom"])
def test_a_calibration_is_plain_data(name):
    if name in SAMPLES:
        stack, made = (sample := SAMPLES[name].make()).data, sample.recipe.replace(lam=1)
    else:
        own = {"localize": Recipe(job="localize", pixel_size=100), "deconvolve": recipe(lam=1)}
        stack, made = SERIES, own.get(name) or Recipe(job=name)
    first, second = begin(stack, made), begin(stack, made)
    finished(first.steps())
    plain.write(Path("c.npz"), first.plan.calibrations, stored.named)
    second.plan.calibrations.update(plain.read(Path("c.npz"), stored.maker))
    finished(second.steps())
    one, other = first.result(), second.result()
    assert one.metadata["estimates"] == other.metadata["estimates"]
    np.testing.assert_array_equal(
        *(r.data if isinstance(r, Stack) else r["x"] for r in (one, other))
    )


def test_plain_data_hold_no_code():
    with pytest.raises(TypeError, match="not plain data"):
        plain.write(Path("c.npz"), {"f": print}, stored.named)
    tree = b'{"class": ["pathlib", "Path"], "fields": {}}'
    np.savez("c.npz", tree=np.frombuffer(tree, np.uint8))
    with pytest.raises(TypeError, match="not plain data"):
        plain.read(Path("c.npz"), stored.maker)
