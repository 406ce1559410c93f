import numpy as np
import pytest
import skimage.data
from helpers import dense, problem_of, random
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob import InputError, InvprobWarning
from napari_invprob.costs import Box, LeastSquares, PHuber, RangePenalty
from napari_invprob.jobs.components.regularizers import PowerTotalVariation, Scales
from napari_invprob.jobs.compressive.masks import CartesianLines, Mask, Radial, VariableDensity
from napari_invprob.operators import DFT, Gradient, Noiselet, RealValued
from napari_invprob.simulate.cartoons import shapes, shepp_logan
from napari_invprob.solvers import ADMM, NonlinearCG, ReweightedADMM, admm
from napari_invprob.solvers.split import Split

SHAPE = (64, 64)
CARTOON = shapes(64, count=5, seed=1)
PHOTO = skimage.data.camera().reshape(64, 8, 64, 8).mean(axis=(1, 3)) / 255
MASK = VariableDensity(fraction=0.3).pattern(SHAPE, True)


def kspace(image):
    image = np.fft.ifftshift(image.astype(complex), (-2, -1))
    return np.fft.fftshift(np.fft.fft2(image, norm="ortho"), (-2, -1))


def noisy(image, sigma=0.01, mask=MASK):
    data = kspace(image)
    return mask * (data + sigma * (random(data.shape, 1) + 1j * random(data.shape, 2)))


def psnr(result, truth):
    return -10 * np.log10(np.mean(abs(np.asarray(result) - truth.astype(complex)) ** 2))


def winner(result):
    return result.metadata["estimates"][0]["regularizer"]


@pytest.mark.parametrize("shape", [(6, 8), (7, 5)])
def test_the_dft_follows_the_convention(shape):
    np.testing.assert_allclose(DFT(shape)(random(shape)), kspace(random(shape)), atol=1e-12)


def test_noiselets_are_signs_with_a_flat_spectrum_and_their_own_inverse():
    matrix = dense(Noiselet((8, 16)), (8, 16))
    np.testing.assert_allclose(abs(matrix), 128**-0.5)
    np.testing.assert_allclose(matrix @ matrix, np.eye(128), atol=1e-12)
    assert abs(np.fft.fft(matrix, 2048)).max() <= 2**0.5 + 1e-9  # Rudin and Shapiro's bound.


def test_patterns_measure_what_they_say():
    assert Radial(lines=7).pattern((256, 256), True).mean() == pytest.approx(0.027, abs=2e-4)
    for name in ("variable-density", "cartesian", "random"):
        mask = Mask.choose({"name": name, "fraction": 0.2}).pattern((50, 61), True)
        assert 0.195 < mask.mean() <= 0.2
    rows = CartesianLines().pattern(SHAPE, True)
    assert rows[32].all()
    np.testing.assert_array_equal(rows.any(axis=1), rows.all(axis=1))


@pytest.mark.parametrize(
    ("truth", "pattern"),
    [
        (shepp_logan(), Radial(lines=7, rotation=11)),
        (shepp_logan(), VariableDensity(fraction=0.025)),
        (shapes(seed=4), Radial(lines=12)),
    ],
    ids=["7 lines", "0.025", "a cartoon"],
)
def test_flat_images_come_back_exactly(truth, pattern):
    data = (kspace(truth) * pattern.pattern(truth.shape, True)).astype(np.complex64)
    result = invprob.compressive(data, range=(0, 1))
    assert result.data.dtype == np.float32
    assert psnr(result, truth) > 100


def test_a_complex_cartoon_comes_back_with_its_phase():
    truth = CARTOON * np.exp(2j * CARTOON)
    assert psnr(invprob.compressive(kspace(truth) * MASK), truth) > 100


def test_a_single_pixel_camera_may_give_a_vector():
    mask = np.random.default_rng(0).random(SHAPE) < 0.2
    values = Noiselet(SHAPE)(CARTOON)[mask]
    result = invprob.compressive(values, mask, transform="noiselet", range=(0, 1))
    assert psnr(result, CARTOON) > 100


@pytest.mark.parametrize("sigma", [0, 0.01])
def test_an_image_that_is_not_flat_is_not_flattened(sigma):
    data = noisy(PHOTO, sigma)
    result = invprob.compressive(data, range=(0, 1))
    assert winner(result) in ("tv", "wavelet", "hessian")
    lams = np.geomspace(1e-4, 0.03, 6)
    tuned = (invprob.compressive(data, range=(0, 1), regularizer="tv", lam=lam) for lam in lams)
    assert psnr(result, PHOTO) > max(psnr(one, PHOTO) for one in tuned) - 0.5


def test_lam_follows_the_noise_and_the_result_the_scale():
    low, high, scaled = (
        invprob.compressive(data, regularizer="tv")
        for data in (noisy(CARTOON, 0.003), noisy(CARTOON, 0.03), 2000 * noisy(CARTOON, 0.03))
    )
    assert high.metadata["estimates"][0]["lam"] > 4 * low.metadata["estimates"][0]["lam"]
    assert psnr(scaled.data / 2000, high.data) > 60


def test_a_smaller_p_needs_fewer_measurements():
    data = kspace(CARTOON) * Radial(lines=6).pattern(SHAPE, True)
    convex, concave = (
        psnr(invprob.compressive(data, range=(0, 1), regularizer=f"tvp{p}"), CARTOON)
        for p in (1, 0.4)
    )
    assert concave > convex + 10


def test_tvp_is_equations_4_and_7():
    x = random((5, 6))
    down, across = (np.diff(x, axis=a, append=x.take([-1], a)) / 2**0.5 for a in (0, 1))
    for gradient, expected in (
        ("isotropic", np.sum(np.hypot(down, across) ** 0.7)),
        ("anisotropic", np.sum(abs(down) ** 0.7 + abs(across) ** 0.7)),
    ):
        prior = PowerTotalVariation(mu=1e-12, gradient=gradient, edges="open")
        assert prior.cost(x.shape, (1, 1), Scales(1, 1, 1))(x) == pytest.approx(expected)


def test_the_papers_method_is_exact_on_a_cartoon():
    mask = Radial(lines=12).pattern(SHAPE, True)
    fit = LeastSquares(kspace(CARTOON) * mask, mask) @ DFT(SHAPE) @ RealValued(SHAPE)
    prior = PowerTotalVariation(mu=1e-10, edges="open").cost(SHAPE, (1, 1), Scales(1, 1, 1))
    assert psnr(NonlinearCG().solve(fit + 1e-10 * prior + Box(0, 1)).x, CARTOON) > 100


def test_both_solvers_of_tvp_end_where_its_gradient_vanishes():
    fit = LeastSquares(noisy(PHOTO), MASK) @ DFT(SHAPE) @ RealValued(SHAPE)
    objective = fit + 0.003 * PHuber(0.6, 0.03) @ Gradient(SHAPE) + RangePenalty(0.1, 0.8)
    start = -fit.gradient(np.zeros(SHAPE))
    plain = fit + objective.terms[1]
    for solver, cost in ((NonlinearCG(), objective), (ReweightedADMM(tol=0), plain)):
        slopes = [np.linalg.norm(cost.gradient(x)) for x in (solver.solve(cost, start).x, start)]
        assert slopes[0] < 0.01 * slopes[1]


@pytest.mark.parametrize(
    "regularizer", ["tv", "l1", "tvp1", {"name": "tvp", "p": 1, "gradient": "anisotropic"}]
)
def test_the_compiled_path_agrees_with_the_plain_one_on_complex_images(regularizer, monkeypatch):
    def solve():
        solver = ADMM(iterations=12, tol=0)
        return invprob.compressive(
            noisy(PHOTO * 1j), regularizer=regularizer, lam=0.01, solver=solver
        ).data

    fast = solve()
    monkeypatch.setattr(admm, "fastest_split", lambda term, x, relaxation: Split(term, relaxation))
    np.testing.assert_allclose(fast, solve(), atol=2e-4)


@pytest.mark.parametrize("regularizer", ["tv", "smooth-tv", "tikhonov", "hessian", "wavelet"])
@pytest.mark.parametrize("constraint", ["none", "non-negative"])
def test_the_solvers_on_offer_agree(regularizer, constraint):
    data = noisy(PHOTO[::4, ::4], mask=MASK[24:40, 24:40] & (random((16, 16)) > -0.5))
    recipe = invprob.Recipe(job="compressive", regularizer=regularizer, constraint=constraint)
    problem = problem_of(invprob.Stack(data), recipe)
    objective, values = problem.objective(0.02), {}
    for name, solver in invprob.solvers.Solver.options.items():
        if recipe.accepts(name):
            chosen = solver().for_objective(objective)
            chosen = chosen.replace(tol=chosen.tol / 20) if type(chosen).model_fields else chosen
            values[name] = objective(chosen.solve(objective, problem.start()).x)
    assert values == pytest.approx(dict.fromkeys(values, min(values.values())), rel=0.01)


def coils():
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    places = np.exp(0.5j * np.pi * np.arange(4))[:, None, None]
    maps = np.exp(-(abs(x + 1j * y - 1.2 * places) ** 2) / 2 + 1j * (x * places.real + y))
    return maps / np.linalg.norm(maps, axis=0)


def test_coils_beat_one_coil_with_their_maps_given_or_estimated():
    truth = ndimage.gaussian_filter(PHOTO * (np.hypot(*np.ogrid[-32:32, -32:32]) < 28), 0.5)
    mask = np.zeros(SHAPE, bool)
    mask[::2] = mask[24:40] = True
    data, settings = noisy(coils() * truth, 0.002, mask), {"regularizer": "tv"}
    alone = psnr(abs(invprob.compressive(noisy(truth, 0.002, mask), **settings).data), truth)
    uneven = 1 + np.linspace(0, 2, 64)
    given = invprob.compressive(data, maps=coils() * uneven, **settings)
    assert (given.axes, given.shape) == ("YX", SHAPE)
    assert psnr(given.data * uneven, truth) > alone + 4
    assert psnr(abs(invprob.compressive(data, **settings).data), truth) > alone + 4


def test_frames_are_not_taken_for_coils_when_named():
    data = np.stack([kspace(CARTOON), kspace(CARTOON.T)]) * MASK
    result = invprob.compressive(data, axes="TYX", range=(0, 1))
    assert psnr(result, np.stack([CARTOON, CARTOON.T])) > 100


def test_the_real_brain_predicts_samples_that_it_has_not_seen(shared):
    data = np.load(shared / "mri" / "brain_8coil_kspace.npy")
    held = (data[0] != 0) & (np.random.default_rng(5).random(data.shape[1:]) < 0.1)
    held[103:127, 78:102] = False
    seen, recipe = data * ~held, invprob.Recipe(job="compressive", regularizer="tv")
    predicted = problem_of(invprob.Stack(seen), recipe, seen).prediction(
        invprob.run(recipe, seen).data
    )
    assert np.linalg.norm((predicted - data)[:, held]) < 0.5 * np.linalg.norm(data[:, held])


def test_uncentred_kspace_gets_a_warning_and_has_an_option():
    data = np.fft.fft2(CARTOON.astype(float), norm="ortho") * np.fft.ifftshift(MASK)
    with pytest.warns(InvprobWarning, match="--origin corner"):
        invprob.compressive(data, lam=0.01)
    assert psnr(invprob.compressive(data, origin="corner", range=(0, 1)), CARTOON) > 100


def test_awkward_values():
    assert not invprob.compressive(np.zeros((8, 8), complex)).data.any()
    data = noisy(PHOTO).astype(">c16")
    data[33, 33] = np.nan
    with pytest.warns(InvprobWarning, match="^1 measurement") as caught:
        assert psnr(invprob.compressive(data, regularizer="tv"), PHOTO) > 20
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mask": np.ones((64, 32))}, r"\(64, 32\).*\(64, 64\)"),
        ({"mask": np.zeros(SHAPE)}, "mask is empty"),
        ({"mask": "radiall"}, "neither a file nor a pattern"),
        ({"regularizer": "tvp1.5"}, "p must be above 0 and at most 1"),
        ({"regularizer": {"name": "tvp", "p": 0}}, "p must be above 0"),
        ({"regularizer": "joint-tv"}, "for tomography"),
        ({"transform": "noiselet"}, "is complex"),
        ({"noise": "poisson"}, "takes Gaussian noise"),
        ({"maps": np.ones((2, 64, 64))}, "coil maps have shape"),
        ({"data": np.ones((60, 64)), "transform": "noiselet"}, "powers of two.*32 × 64"),
        (
            {"data": noisy(coils(), mask=Radial(lines=4).pattern(SHAPE, True))},
            "fully sampled centre",
        ),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        invprob.compressive(**{"data": noisy(PHOTO), **settings})
