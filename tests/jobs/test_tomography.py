import numpy as np
import pytest
import scipy.io
import scipy.stats
from helpers import dense, random, snr
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob import InputError, InvprobWarning, Stack
from napari_invprob.costs import KullbackLeibler, L1Lp, NonNegative, PHuber
from napari_invprob.costs.subbands import fitted_weights
from napari_invprob.jobs.tomography.conjugate_views import rotation_centre
from napari_invprob.operators import Diagonal, Gradient, IntervalWavelet, Mixing, Projector
from napari_invprob.samples.catalogue import Brain
from napari_invprob.simulate import brain
from napari_invprob.simulate.cartoons import shepp_logan
from napari_invprob.solvers import ADMM, FBDR, MLEM, PrimalDual

PHANTOM = ndimage.gaussian_filter(shepp_logan(48), 0.5)


def project(image, views=60, **geometry):
    return Projector(image.shape, np.arange(views) * 180 / views, image.shape[-1], **geometry)(
        image
    )


def counts(mean, seed=0):
    return np.random.default_rng(seed).poisson(np.maximum(mean, 0)).astype(np.float32)


def error(x, truth):
    return np.sum((np.asarray(x) - truth) ** 2) / np.sum(truth**2)


@pytest.fixture(scope="module")
def scan():
    return Brain(size=64, counts=200_000).record()


def smoothed_mlem(scan):
    runs = (
        invprob.run(scan.recipe.replace(solver=MLEM(iterations=n)), scan.data) for n in (15, 40)
    )
    images = (
        ndimage.gaussian_filter(r.data, (0, s, s)) for r in runs for s in (0, 0.5, 0.7, 1, 1.4)
    )
    return min(error(image, scan.truth.data) for image in images)


def test_the_default_beats_tuned_smoothed_mlem(scan):
    result = invprob.run(scan.recipe, scan.data)
    assert (result.axes, result.metadata["durations_s"]) == ("TYX", list(brain.DURATIONS))
    assert error(result, scan.truth.data) < 0.6 * smoothed_mlem(scan)
    scaled = invprob.run(scan.recipe, scan.data.replace(data=scan.data.data * 1e-6))
    assert snr(scaled.data * 1e6, result.data) > 40


def test_it_does_so_too_where_nothing_is_flat():
    shares = {k: ndimage.gaussian_filter(v * 1.0, 2) for k, v in brain.tissues(128, seed=3).items()}
    texture = np.exp(2 * ndimage.gaussian_filter(random((16, 128, 128)), (4, 5, 5)))
    scan = Brain(size=64, counts=200_000).record((brain.activity(shares) * texture).astype("f4"))
    assert error(invprob.run(scan.recipe, scan.data), scan.truth.data) < 0.7 * smoothed_mlem(scan)


def test_the_sample_spans_the_papers_counts():
    totals = Brain(size=32).record().data.data.sum(axis=(1, 2))
    assert 1 < totals[0] < 50
    assert totals[-1] == pytest.approx(650_000, rel=0.01)


@pytest.mark.parametrize("solver", ["fbp", "mlem", "osem", "auto"])
@pytest.mark.parametrize("n", [64, 65])
def test_a_point_stays_in_its_place(solver, n):
    turn, places = np.deg2rad(np.arange(90) * 2)[:, None], np.arange(n) - (n - 1) / 2
    sinogram = 1e4 * np.exp(-((places - 10 * np.cos(turn) - 6 * np.sin(turn)) ** 2) / 4.5)
    image = invprob.tomography(sinogram, solver=solver).data
    image = np.maximum(image - 0.05 * image.max(), 0)
    np.testing.assert_allclose(
        ndimage.center_of_mass(image), (n - 1) / 2 + np.array([-6, 10]), atol=0.03
    )
    np.testing.assert_allclose(np.ptp(image.nonzero()[0]), np.ptp(image.nonzero()[1]))


def test_mlem_matches_its_formula_starts_from_zeros_and_takes_an_empty_frame():
    A = Projector((2, 6, 6), np.arange(8) * 22.5)
    y = counts(A(np.stack([np.zeros((6, 6)), 5 + random((6, 6))]))).astype(float)
    matrix, x = dense(A, A.in_shape), np.ones(72)
    for _ in range(300):
        x *= matrix.T @ (y.ravel() / np.maximum(matrix @ x, 1e-30)) / matrix.sum(axis=0)
    objective = KullbackLeibler(y) @ A + NonNegative()
    found = MLEM(iterations=300).solve(objective, np.zeros(A.in_shape)).x
    np.testing.assert_allclose(found.ravel(), x, atol=1e-2)


def test_osem_goes_as_far_as_mlem_for_each_subset():
    y = counts(50 * project(PHANTOM))
    fast = invprob.tomography(y, solver={"name": "osem", "subsets": 6, "iterations": 3})
    slow = invprob.tomography(y, solver={"name": "mlem", "iterations": 18}, smoothing=0)
    assert snr(fast, slow.data) > 25
    smooth = invprob.tomography(y, solver={"name": "mlem", "iterations": 18}, smoothing=2.3548)
    np.testing.assert_allclose(smooth.data, ndimage.gaussian_filter(slow.data, 1), atol=1e-3)


@pytest.mark.parametrize("solver", ["fbp", "osem", "auto"])
def test_durations_factors_and_background_are_in_the_model(solver):
    truth, durations = np.stack([0 * PHANTOM, PHANTOM, 3 * PHANTOM]), np.array([50, 400, 100])
    survival, efficiency = np.exp(-project(PHANTOM) / 10), 1 + 0.1 * random((60, 48))
    randoms = np.ones((3, 60, 48)) * [[[0]], [[300]], [[100]]]
    y = counts(durations[:, None, None] * survival * efficiency * project(truth) + randoms)
    result = invprob.tomography(
        y,
        durations=durations,
        attenuation=survival,
        normalisation=efficiency,
        background=randoms,
        solver=solver,
    )
    assert abs(result.data[0]).max() < 0.05
    assert snr(result, truth) > 11
    assert result.data[1:].sum(axis=(1, 2)) == pytest.approx(truth[1:].sum(axis=(1, 2)), rel=0.03)


def test_volumes_over_time_go_slice_by_slice():
    truth = np.multiply.outer([1, 3], np.stack([PHANTOM, PHANTOM.T])).astype("f4")
    data = Stack(counts(30 * project(truth)), "TZYX", {"X": 2000, "Z": 3000})
    result = invprob.tomography(data, durations=(30, 30))
    assert (result.axes, result.pixel_size_um) == ("TZYX", {"Z": 3000, "Y": 2000, "X": 2000})
    assert snr(result, truth) > 13


@pytest.mark.parametrize("regularizer", ["auto", "hessian", "wavelet", "tvp", "smooth-tv", "goods"])
def test_the_shared_regularizers_beat_fbp_on_few_angles(regularizer):
    y = project(PHANTOM, 14) + 0.05 * random((14, 48))
    plain = snr(invprob.tomography(y, solver="fbp"), PHANTOM)
    assert snr(invprob.tomography(y, regularizer=regularizer), PHANTOM) > plain + 3


def test_the_change_of_variables_reaches_the_same_minimum():
    shape = (3, 10, 10)
    H = Diagonal(np.reshape([1.0, 4, 20], (3, 1, 1)), (3, 8, 15)) @ Projector(
        shape, np.arange(8) * 22.5
    )
    fit = KullbackLeibler(counts(H(abs(random(shape)))).astype(float), 0.5) @ H
    prior = (
        PHuber(axes=2, weights=abs(random((10, 10))))
        @ Gradient(shape, (1, 2))
        @ Mixing(random((3, 3)), shape)
    )
    objective = fit + prior + NonNegative()
    ours, peer = (
        s(iterations=n, tol=0).solve(objective, np.ones(shape)).x
        for s, n in ((ADMM, 500), (PrimalDual, 5000))
    )
    assert objective(ours) == pytest.approx(objective(peer), rel=1e-3)


def test_the_quadratic_extension_is_equation_12():
    z, u, theta = np.array([0.0, 4, 4, 9]), np.array([0.5, 0.3, 3, 0]), 2.0
    below = theta * u + 1 - 2 * np.sqrt(z * theta)
    expected = [1, below[1], 1 - 4 / 3, below[3]]
    np.testing.assert_allclose(KullbackLeibler(z).extended_gradient(u, theta), expected)


def test_fbdr_reaches_the_minimum_of_admm():
    shape = (4, 8, 8)
    A, truth = Projector(shape, np.arange(8) * 22.5, 8), 2 * (random(shape) > 0)
    fit = KullbackLeibler(counts(A(truth)).astype(float), 1.0) @ A
    objective = fit + L1Lp(0.4, 0.1) @ IntervalWavelet(shape, (1, 2, 2)) + NonNegative()
    ours = FBDR(iterations=3000, inner_iterations=6).solve(objective, np.ones(shape)).x
    assert objective(ours) == pytest.approx(
        objective(ADMM(iterations=1500, tol=0).solve(objective).x), rel=3e-3
    )


def test_fbdr_runs_with_fitted_weights(scan):
    result = invprob.run(scan.recipe.replace(solver=FBDR(iterations=150), lam=1), scan.data)
    assert result.metadata["estimates"][0]["regularizer"] == "wavelet-frame"
    assert error(result, scan.truth.data) < 0.3


def test_maximum_likelihood_finds_the_weights_of_known_laws():
    rng = np.random.default_rng(0)
    assert fitted_weights(rng.laplace(0, 5, 200_000), 1.5) == pytest.approx((0.2, 0), abs=0.006)
    values = scipy.stats.gennorm(1.5, scale=4).rvs(200_000, random_state=rng)
    assert fitted_weights(values, 1.5) == pytest.approx((0, 4**-1.5), abs=0.008)


@pytest.mark.parametrize(
    "angles", [np.arange(90) * 2.0, np.linspace(0, 360, 121), np.arange(10) * 15.0], ids=len
)
def test_the_centre_of_rotation_is_found(angles):
    sinogram = Projector((48, 48), angles, 71, centre=30.7)(np.roll(PHANTOM, 3, 1))
    assert rotation_centre(sinogram + 0.05 * random(sinogram.shape), angles) == pytest.approx(
        30.7, abs=0.25
    )


def test_a_data_exchange_scan_is_corrected_and_centred(tmp_path):
    h5py = pytest.importorskip("h5py")
    truth, angles = np.stack([PHANTOM, PHANTOM.T]) / 10, np.arange(60) * 3.0
    beam = 5000 * (1 + 0.1 * random((2, 60)))
    seen = np.exp(-Projector(truth.shape, angles, 60, centre=27.4)(truth)).swapaxes(0, 1) * beam
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = (counts(seen) + 100).astype(np.uint16)
        file["exchange/data_white"] = counts(np.stack([beam] * 9)) + 100
        file["exchange/data_dark"] = np.full((3, 2, 60), 100)
        file["exchange/theta"] = np.deg2rad(angles)
        file["exchange/theta"].attrs["units"] = "rad"
    result = invprob.tomography(invprob.read(tmp_path / "scan.h5"), size=48)
    assert result.metadata["estimates"][0]["centre"] == pytest.approx(27.4, abs=0.15)
    assert snr(result, truth) > 18


def test_a_real_transmission_scan_takes_its_blank(shared):
    scan, blank = (
        scipy.io.loadmat(shared / "tomography" / f"mirt_phan_{k}.mat")["test"].T
        for k in ("trans", "blank")
    )
    with pytest.warns(InvprobWarning):
        image = invprob.tomography(
            scan, flats=blank * np.median((scan / np.maximum(blank, 1))[:, :12]), centre=80
        ).data
    assert np.quantile(image, 0.9) / 0.3375 == pytest.approx(0.096, rel=0.25)  # Water, per cm.


def test_awkward_values():
    assert abs(invprob.tomography(np.zeros((3, 20, 16)), durations="3x10").data).max() < 1e-6
    y = counts(20 * project(PHANTOM))
    y[5, 20] = np.inf
    with pytest.warns(InvprobWarning, match="^1 bin"):
        assert snr(invprob.tomography(y.astype(">f4")).data / 20, PHANTOM) > 9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"durations": (1, 2)}, "2 durations.*3 frame"),
        ({"durations": "5,0,1"}, "must be positive"),
        ({"angles": range(19)}, "19 angles.*20 views"),
        ({"data": -np.ones((20, 16)), "noise": "poisson"}, "negative"),
        ({"attenuation": np.ones((16, 20))}, r"\(16, 20\)"),
        ({"centre": 40}, "not among the 16 bins"),
        ({"centre": "left"}, "or 'auto'"),
        ({"flats": np.ones((2, 15))}, "detector has"),
        ({"darks": np.ones((3, 16))}, "no flats"),
        ({"solver": "fbp", "regularizer": "tv"}, "no regularizer"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        invprob.tomography(**{"data": np.ones((3, 20, 16)), **settings})


def test_the_pilot_of_joint_tv_spares_high_edges():
    experiment, edges = Brain(size=64).record(), {}
    for adaptation in ("pilot", "none"):
        regularizer = {"name": "joint-tv", "adaptation": adaptation}
        recipe = experiment.recipe.replace(regularizer=regularizer, lam=2000)
        slopes = abs(np.diff(invprob.run(recipe, experiment.data).data[-1]))
        edges[adaptation] = np.quantile(slopes, 0.99)
    assert edges["pilot"] > 1.1 * edges["none"]
