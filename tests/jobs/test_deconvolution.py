from itertools import product

import numpy as np
import pytest
from helpers import PSF, gaussian, observed, problem_of, random, recipe, scene, snr
from scipy import ndimage
from scipy.optimize import minimize
from scipy.signal import convolve2d

import napari_invprob as invprob
from napari_invprob import Gaussian, InvprobWarning, Stack, deconvolve
from napari_invprob.samples.catalogue import SAMPLES, Sample
from napari_invprob.samples.simulation import Simulation
from napari_invprob.solvers import AutoSolver, Solver

TRUTH = scene()
DATA = observed(TRUTH)


def test_lam_is_that_of_equation_11():
    psf, y, lam, epsilon = gaussian((3, 3), 0.8), DATA[:10, :9].astype(float) / 100, 0.05, 0.1
    settings = {"regularizer": {"name": "smooth-tv", "epsilon": epsilon}, "noise": "gaussian"}
    grid = recipe(psf, **settings).job.model(Stack(y), 0).view

    def objective(v):
        x = v.reshape(grid.in_shape)
        fit = convolve2d(x, psf, "same")[grid.window] - y
        slopes = sum((np.roll(x, -1, axis) - x) ** 2 for axis in (0, 1))
        return np.sum(fit**2) / 2 + lam * np.sqrt(slopes + epsilon**2).sum()

    start = np.full(np.prod(grid.in_shape), y.mean())
    best = minimize(
        objective, start, bounds=[(0, None)] * start.size, tol=1e-12, options={"maxfun": 1e6}
    )
    result = deconvolve(y, psf, lam=lam, solver={"name": "auto", "tol": 1e-6}, **settings)
    np.testing.assert_allclose(result.data, best.x.reshape(grid.in_shape)[grid.window], atol=2e-3)


def offered():
    choices = product(("gaussian", "poisson"), recipe().regularizers(), ("non-negative", "none"))
    for noise, regularizer, constraint in choices:
        if regularizer not in ("auto", "learned"):  # The network minimises no objective.
            yield {
                "noise": noise,
                "regularizer": regularizer.replace("tvp", "tvp1"),
                "constraint": constraint,
            }


@pytest.mark.parametrize("pieces", list(offered()), ids=lambda pieces: " ".join(pieces.values()))
def test_every_pairing_on_offer_converges(pieces):
    """Each solver removes 99.5% of the start's excess over the lowest value that any finds."""
    truth, psf = scene((20, 20), seed=3), gaussian((5, 5), 0.7)
    data = np.random.default_rng(0).poisson(ndimage.convolve(truth, psf)).astype(np.float32)
    checked = 0
    for boundary in ("unknown", "periodic"):
        base = recipe(psf, boundary, **pieces)
        names = [name for name in Solver.options if base.accepts(name)]
        if boundary == "periodic":
            names = [name for name in names if name in ("auto", "wiener")]
        if not names:
            continue
        problem = problem_of(Stack(data), base)
        objective = problem.objective(problem.channel.first_guess(base.regularizer))
        start = problem.start()
        values = {}
        for name in names:
            solver = Solver.choose(name).for_objective(objective)
            if type(solver).model_fields:
                solver = solver.replace(iterations=3000, tol=solver.tol / 20)
            x = solver.solve(objective, start).x
            if (pieces["regularizer"], pieces["constraint"]) == ("goods", "none"):
                # Across zero it is not convex, so solvers may rest in different minima.
                slopes = [np.linalg.norm(objective.gradient(at)) for at in (x, start)]
                assert slopes[0] < 0.005 * slopes[1], name
                checked += 1
            else:
                values[name] = objective(x)
        if not values:
            continue
        reference = AutoSolver(iterations=3000, tol=0).solve(objective, start)
        lowest = min([*values.values(), objective(reference.x)])
        for name, value in values.items():
            assert value - lowest < 0.005 * (objective(start) - lowest), (boundary, name)
            checked += 1
    assert checked or pieces == {"noise": "poisson", "regularizer": "goods", "constraint": "none"}


@pytest.mark.parametrize(
    "name", [n for n in recipe().regularizers() if n not in ("l1", "tvp", "none")]
)
@pytest.mark.parametrize("shape", [(64, 64), (12, 32, 32)], ids=["2-D", "3-D"])
def test_each_regularizer_improves_the_image_with_defaults(name, shape):
    truth = scene(shape)
    data = ndimage.gaussian_filter(truth, 1.5) + 10 * random(shape)
    result = deconvolve(data, gaussian((11,) * len(shape)), regularizer=name)
    assert snr(result.data, truth) > snr(data, truth) + 2


@pytest.mark.parametrize("shape", [(64, 64), (12, 32, 32)], ids=["2-D", "3-D"])
def test_tvp_beats_tv_on_a_cartoon(shape):
    truth = 100 + 400.0 * (ndimage.gaussian_filter(random(shape, 3), 4) > 0)
    data, psf = (
        ndimage.gaussian_filter(truth, 1.5) + 10 * random(shape),
        gaussian((11,) * len(shape)),
    )
    tvp, tv = (snr(deconvolve(data, psf, regularizer=name).data, truth) for name in ("tvp", "tv"))
    assert tvp > tv > snr(data, truth) + 2


def test_l1_separates_points():
    truth = np.zeros((48, 48))
    truth[20, [20, 24]] = truth[35, 10] = 3000
    result = deconvolve(observed(truth, sigma=2), PSF, regularizer="l1")
    assert snr(result.data, truth) > 8


def test_the_unknown_boundary_beats_the_periodic_one():
    truth = TRUTH + np.linspace(0, 1000, 64)
    unknown, periodic = (
        snr(deconvolve(observed(truth), PSF, boundary=b, lam=1).data, truth)
        for b in ("unknown", "periodic")
    )
    assert unknown > periodic + 6


def test_axes_in_any_order_with_a_psf_and_a_lam_for_each_channel():
    frames = np.stack([[scene(seed=t + 2 * c) for c in range(2)] for t in range(2)])
    data = np.stack(
        [ndimage.gaussian_filter(frames[:, c], (0, s, s)) for c, s in enumerate((1, 2))], 1
    )
    data += random(data.shape) * np.reshape([3, 20], (2, 1, 1))
    psf = Gaussian(fwhm=(235.5, 471))
    result = deconvolve(Stack(data, "TCYX", frame_interval_s=3), psf, pixel_size=100)
    assert (result.axes, result.frame_interval_s) == ("TCYX", 3)
    assert result.pixel_size_um == {"Y": 0.1, "X": 0.1}
    quiet, noisy = result.metadata["estimates"]
    assert (quiet["read"], noisy["read"]) == pytest.approx((3, 20), rel=0.15)
    alone = deconvolve(data[1, 1], Gaussian(fwhm=471), pixel_size=100, lam=noisy["lam"])
    np.testing.assert_allclose(result.data[1, 1], alone.data, atol=0.5)
    beads = Stack(np.stack([gaussian((19, 19), s) for s in (1, 2)]), "CYX")
    other = deconvolve(Stack(data.transpose(2, 3, 0, 1), "YXTC"), beads)
    assert snr(other.data.transpose(2, 3, 0, 1), result.data) > 45


def test_voxel_proportions_reach_the_regularizer():
    stack = Stack(np.zeros((8, 8, 8)), "ZYX", {"Z": 0.3, "Y": 0.1, "X": 0.1})
    problem = problem_of(stack, recipe(gaussian((3, 3, 3)), "periodic", regularizer="tv"))
    along_z, along_x = (np.indices(stack.shape)[axis] * 1.0 for axis in (0, 2))
    assert problem.prior(along_x) == pytest.approx(3 * problem.prior(along_z))


def test_the_range_and_the_offset_are_in_the_units_of_the_data():
    box = {"name": "box", "low": 50, "high": 400}
    result = deconvolve(DATA, PSF, constraint=box, noise={"name": "gaussian", "offset": 20}).data
    assert (result.min(), result.max()) == (50, 400)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (observed(scene((128, 128))), {"psf": gaussian((25, 25), 3)}, "PSF .* too wide"),
        (
            np.random.default_rng(0).poisson(observed(scene((128, 128)), sigma=0)),
            {"psf": PSF, "noise": "gaussian"},
            "noise model may be wrong",
        ),
    ],
)
def test_a_wrong_model_is_reported(data, settings, message):
    with pytest.warns(InvprobWarning, match=message):
        deconvolve(data, **settings)


@pytest.mark.parametrize(
    "name",
    [
        n
        for n, s in SAMPLES.items()
        if isinstance(s, Sample) and s.simulation.job.name == "deconvolve"
    ],
)
@pytest.mark.filterwarnings("error::napari_invprob.InvprobWarning")
def test_each_sample_improves_without_a_warning(name):
    experiment = SAMPLES[name].make()
    result, truth = invprob.run(experiment.recipe, experiment.data), experiment.truth.data
    assert snr(result.data, truth) > snr(experiment.data.data, truth) + 4


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_simulated_noise_has_the_snr_asked_for_and_follows_its_seed(noise):
    def simulate(noise, seed=0):
        return Simulation(job=recipe().job, noise=noise, seed=seed).run(Stack(TRUTH))

    first, again, other = (simulate({"name": noise, "snr": 15}, seed) for seed in (1, 1, 2))
    assert snr(first.data.data, observed(first.truth.data, sigma=0)) == pytest.approx(15, abs=0.3)
    np.testing.assert_array_equal(first.data.data, again.data.data)
    assert not np.array_equal(first.data.data, other.data.data)
    np.testing.assert_allclose(simulate("none").data.data, observed(TRUTH, sigma=0), atol=0.1)


@pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
def test_the_hollow_bars_are_resolved(shared):
    data, psf, truth = (shared / f"deconvolution/bars_{n}.tif" for n in ("data", "psf", "truth"))
    result = deconvolve(invprob.read(data), psf, boundary="periodic")
    assert np.corrcoef(result.data.ravel(), invprob.read(truth).data.ravel())[0, 1] > 0.85
