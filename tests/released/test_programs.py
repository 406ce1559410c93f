"""Programs as the manual of release 0.1.0 taught users to write them."""

import json

import napari
import numpy as np
import pytest
from napari.components import ViewerModel

import napari_invprob as invprob
from napari_invprob import Recipe, Stack, cli, costs, operators, solvers
from napari_invprob.jobs.base import Job

IMAGE = 100 + 50 * np.add.outer(np.sin(np.arange(24) / 3), np.cos(np.arange(24) / 4))
KERNEL = np.array([[0.0, 1, 0], [1, 12, 1], [0, 1, 0]]) / 16


@pytest.fixture
def registry(monkeypatch):
    for family in (Job, invprob.Part, invprob.Regularizer, solvers.Solver):
        monkeypatch.setattr(family, "options", dict(family.options))


def recipe_of(result):
    return Recipe.from_toml(result.metadata["recipe"])


def spot(y, x):
    rows, columns = np.ogrid[:32, :32]
    light = 50 + 400 * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * 1.3**2))
    return np.random.default_rng(y).poisson(light).astype("f4")


class Twice(operators.Operator):
    def __init__(self, shape):
        super().__init__(shape, shape)

    def _apply(self, x):
        return 2 * x

    def _adjoint(self, y):
        return 2 * y


class Cube(operators.Map):
    def _apply(self, x):
        return x**3

    def _pull_back(self, x, v):
        return 3 * x**2 * v


def test_a_modality_with_a_shape_of_its_own(registry):
    @invprob.register
    class Views(invprob.AssembledJob):
        """Several copies of the image."""

        name, dimensions = "views", 3
        copies: int = invprob.setting(2, "Copies", "How many.", unit="views", ge=1)

        def operator(self, shape, pixel_nm):
            assert pixel_nm == pytest.approx(80)
            return operators.Broadcast((self.copies, *shape)) @ Twice(shape)

        def image_shape(self, data):
            return data[1:]

    recipe = Recipe(job={"name": "views", "copies": 3}, pixel_size=80, lam=0)
    result = invprob.run(Recipe.from_toml(recipe.to_toml()), np.stack([2 * IMAGE] * 3))
    np.testing.assert_allclose(result.data, IMAGE, rtol=0.01)


def test_a_nonlinear_step_of_a_custom_model(registry):
    @invprob.register
    class Cubed(invprob.Part):
        name, linear = "cube", False

        def operator(self, shape):
            return Cube(shape, shape)

    recipe = Recipe(job={"name": "custom", "operators": ["cube"]}, lam=0)
    truth = 1 + IMAGE / 400
    np.testing.assert_allclose(invprob.run(recipe, truth**3).data, truth, atol=0.01)


def test_a_regularizer_and_a_solver(registry):
    @invprob.register
    class Ridge(invprob.Regularizer):
        name = "ridge"

        def cost(self, shape, spacing, scales):
            assert min(scales.noise, scales.contrast, scales.brightness) > 0
            return costs.SquaredNorm()

    @invprob.register
    class Descent(solvers.Solver):
        name = "descent"

        def objection(self, objective):
            return None if objective.smooth else "needs a gradient"

        def _steps(self, objective, x, state):
            while True:
                yield (x := x - 0.4 * objective.gradient(x))

    pieces = {"regularizer": "ridge", "solver": "descent", "noise": "gaussian", "lam": 1}
    result = invprob.deconvolve(IMAGE, KERNEL, boundary="periodic", **pieces)
    assert result.data.mean() == pytest.approx(IMAGE.mean() / 2, rel=0.01)
    assert recipe_of(result).constraint.name == "none"


def test_the_algebra_of_maps_costs_and_solvers():
    H, x = operators.Convolution(KERNEL, IMAGE.shape), IMAGE
    np.testing.assert_allclose((H.inverse @ (2 * H + H**1))(x), 3 * x)
    np.testing.assert_allclose(H.normal(x), H.T(H.memoized()(x)))
    np.testing.assert_allclose(H.to_scipy() @ x.ravel(), H(x).ravel(), rtol=1e-5)
    np.testing.assert_allclose(Cube(x.shape, x.shape).jacobian_t(x, x), 3 * x**3)
    assert Twice(x.shape).norm == pytest.approx(2, rel=0.02)
    np.testing.assert_allclose((2 * costs.L1()).prox(x + 9, 1.5), x + 6)
    fit = costs.LeastSquares(H(x)) @ H
    np.testing.assert_allclose(fit.precomputed().gradient(x), 0, atol=1e-8)

    objective, solver = fit + costs.NonNegative(), solvers.ADMM()
    assert (solver.objection(objective), bool(solvers.Wiener().objection(objective))) == (
        None,
        True,
    )
    stop = solvers.MaxIterations(3) & solvers.MaxIterations(2) | solvers.TimeLimit(600)
    *_, last = solver.iterate(objective, stop=stop)
    assert (last.count, bool(last.stop_reason)) == (3, True)
    np.testing.assert_allclose(solver.solve(objective, start=last).x, x, atol=0.5)


def test_the_options_of_a_job_are_keywords_of_its_function():
    found, *maps = invprob.find_sources(spot(9, 20), maps=True, sigmas=(1.3,), method="l1")
    assert (recipe_of(found).job.sigmas, recipe_of(found).job.method.name) == ((1.3,), "l1")
    assert (found["y"][0], found["x"][0]) == pytest.approx((9, 20), abs=0.2)
    np.testing.assert_allclose(sum(part.data for part in maps), spot(9, 20), atol=0.01)

    series = invprob.tomography(np.ones((2, 6, 12)), durations=[50, 60], size=8, solver="fbp")
    assert (series.shape, list(series.metadata["durations_s"])) == ((2, 8, 8), [50, 60])
    assert recipe_of(series).solver.name == "fbp"


def test_molecules_are_filtered_merged_drawn_and_stored(tmp_path):
    columns = {"frame": [1, 2, 2], "x [nm]": [500, 510, 900], "y [nm]": [300, 300, 700]}
    columns["intensity [photon]"] = [800, 700, 100]
    table = invprob.Points({k: np.array(v) for k, v in columns.items()}, 100, (2, 10, 10))
    steps = invprob.Processing(filter="intensity > 500", merge_radius=40, render_pixel=100)
    invprob.write(tmp_path / "m.csv", steps.apply(table))
    merged = invprob.read_points(tmp_path / "m.csv")
    assert [merged[name][0] for name in ("x", "intensity", "detections")] == [505, 1500, 2]
    picture = steps.replace(style="histogram").render(merged)
    assert (picture.shape, picture.data.sum(), picture.data[3, 5]) == ((10, 10), 1, 1)


def test_short_forms_keep_their_meaning(tmp_path):
    job = {"name": "tomography", "durations": "2x50,100"}
    Recipe(job=job, pixel_size="0.1um", regularizer="tv+0.5*l1").save(tmp_path / "r.toml")
    recipe = Recipe.load(tmp_path / "r.toml")
    assert (recipe.job.durations, recipe.pixel_size) == ((50, 50, 100), 100)
    assert (recipe.regularizer.second.name, recipe.regularizer.weight) == ("l1", 0.5)
    assert Recipe(regularizer="tvp0.4").regularizer.p == 0.4


COPIED = """
import napari_invprob as invprob
import napari
from napari_invprob.widgets.layers import stack_of

stack = stack_of(napari.current_viewer().layers['cells'])
recipe = invprob.Recipe(
    job={'name': 'deconvolve', 'psf': {'name': 'gaussian', 'fwhm': [200.0]}, 'boundary': 'unknown'},
    noise={'name': 'auto'},
    regularizer={'name': 'auto'},
    constraint={'name': 'auto'},
    solver={'name': 'auto'},
    strength=1.0,
)
result = invprob.run(recipe, stack)
"""


def test_a_script_that_the_panel_copied(monkeypatch):
    viewer = ViewerModel()
    viewer.add_image(IMAGE, name="cells", scale=(0.08, 0.08), units=("um", "um"))
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer)
    exec(COPIED, names := {})
    assert names["result"].pixel_size_um == pytest.approx({"Y": 0.08, "X": 0.08})
    assert names["result"].data.mean() == pytest.approx(IMAGE.mean(), rel=0.02)


def test_the_json_that_commands_print(tmp_path, monkeypatch, capsys):
    def printed(line):
        assert cli.main(line.split()) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    invprob.write("a.tif", Stack(IMAGE.astype("f4"), "YX", {"Y": 0.5, "X": 0.5}))
    invprob.write("b.tif", Stack(1.1 * IMAGE.astype("f4"), "YX"))
    facts = {"axes": "YX", "shape": [24, 24], "dtype": "float32", "axes_assumed": False}
    facts |= {"pixel_size_um": {"Y": 0.5, "X": 0.5}, "frame_interval_s": None}
    assert facts.items() <= printed("info a.tif --json").items()
    scores = printed("score b.tif a.tif --json")
    assert (scores["snr_db"], {"psnr_db", "ssim"} <= set(scores)) == (pytest.approx(20, 1e-4), True)
    (tmp_path / "a.csv").write_text("frame,x [nm],y [nm]\n1,100,100\n1,900,900\n")
    (tmp_path / "b.csv").write_text("frame,x [nm],y [nm]\n1,170,100\n")
    rows = printed("score b.csv a.csv --json")
    assert [row["tolerance_nm"] for row in rows] == [50, 100, 150, 200, 250]
    assert {"jaccard": 50, "precision": 100, "recall": 50, "rmse_nm": 70}.items() <= rows[1].items()


def test_a_class_that_is_named_after_its_definition_is_labelled_by_that_name():
    class Late(invprob.Regularizer):
        def cost(self, shape, spacing, scales):
            return invprob.costs.SquaredNorm()

    Late.name = "late"
    try:
        assert invprob.register(Late).label == "late"
    finally:
        del invprob.Regularizer.options["late"]
