import shlex
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from helpers import dense, gaussian, random, spots
from scipy import ndimage, optimize, signal, stats

import napari_invprob as invprob
from napari_invprob import InputError, InvprobWarning, Stack, find_sources
from napari_invprob.cli import main
from napari_invprob.costs import IndexGroups, LeastSquares, MapGroups
from napari_invprob.metrics.matching import match_sources, pairs
from napari_invprob.operators import Dictionary
from napari_invprob.simulate.spots import Spots
from napari_invprob.solvers import FISTA, CoordinateDescent

PLACES = np.array([[10.3, 12.8], [30.5, 26.1], [20.0, 38.6]])
IMAGE = spots(PLACES + 0.5, 4000, background=100)
SHAPE = (7, 8)
KERNELS = [gaussian((3, 3), 0.6), abs(random((4, 3))) / 6, gaussian((21, 21), 5)]


def matrix(kernels, shape):
    def same(x, kernel):
        y, z = (n // 2 for n in kernel.shape)
        return signal.convolve2d(x, kernel)[y : y + shape[0], z : z + shape[1]]

    return np.hstack([dense(lambda x, h=h: same(x, h), shape) for h in kernels])


def test_the_dictionary_is_zero_padded_convolution_by_either_path():
    kernels, shape = [*KERNELS, random((15, 14))], (9, 10)
    H, A = Dictionary(kernels, shape), matrix(kernels, shape)
    np.testing.assert_allclose(dense(H, H.in_shape), A, atol=1e-9)
    np.testing.assert_allclose(dense(H.adjoint, shape), A.T, atol=1e-9)


def test_the_dictionary_convolves_volumes():
    kernels, x = [random((3, 5, 3)), random((9, 9, 9), 1)], random((2, 11, 7, 12), 2)
    H, y = Dictionary(kernels, x.shape[1:]), random(x.shape[1:], 3)
    expected = sum(signal.convolve(one, h, "same") for one, h in zip(x, kernels, strict=True))
    np.testing.assert_allclose(H(x), expected, atol=1e-9)
    assert np.vdot(H.adjoint(y), x) == pytest.approx(np.vdot(y, expected))


@pytest.mark.parametrize("momentum", ["adaptive", "beck-teboulle", "chambolle-dossal"])
@pytest.mark.parametrize("general", [False, True], ids=["equation 5", "any groups"])
def test_problem_4_against_a_dense_solve(momentum, general):
    A, w, lam, n = matrix(KERNELS, SHAPE), abs(random(SHAPE, 1)), 0.8, 56
    w[2, 3] = 0
    s = (A @ np.maximum(3 * random((3 * n,), 2) - 3, 0)).reshape(SHAPE) + 0.1 * random(SHAPE, 3)
    groups = (
        np.random.default_rng(0).permutation(2 * n).reshape(-1, 4)
        if general
        else np.c_[:n, n : 2 * n]
    )

    def smoothed(x):
        misfit, lengths = (
            w.ravel() * (A @ x - s.ravel()),
            np.sqrt(np.sum(x[groups] ** 2, axis=1) + 1e-10),
        )
        gradient = 2 * A.T @ (w.ravel() * misfit)
        gradient[groups] += lam * x[groups] / lengths[:, None]
        return misfit @ misfit + lam * lengths.sum(), gradient

    def minimum(start):
        return optimize.minimize(
            smoothed, start, jac=True, bounds=[(0, None)] * 3 * n, tol=1e-13
        ).fun

    penalty = IndexGroups(groups, (3, *SHAPE)) if general else MapGroups([[0, 1]], 3)
    objective = 2 * LeastSquares(s, w**2) @ Dictionary(KERNELS, SHAPE) + lam * penalty
    x = FISTA(iterations=12_000, tol=0, momentum=momentum).solve(objective, np.zeros((3, *SHAPE))).x
    assert x.min() >= 0
    assert objective(x) == pytest.approx(smoothed(x.ravel())[0], rel=1e-4)
    assert objective(x) < minimum(np.ones(3 * n)) * (1 + 1e-3)
    assert objective(x) < minimum(x.ravel()) * (1 + 1e-3)


@pytest.mark.parametrize("groups", [[[0], [1], [2]], [[0, 1, 2]], [[1], [2, 0]]], ids=str)
@pytest.mark.parametrize("warm", [False, True], ids=["cold", "warm"])
def test_coordinate_descent_meets_the_conditions_for_a_minimum(groups, warm):
    kernels = [*KERNELS[:2], gaussian((21, 21), 1.5)]
    A, w, prices = matrix(kernels, SHAPE), abs(random(SHAPE, 1)), 0.1 + 0.2 * abs(random(SHAPE, 4))
    w[2:5, 2:5] = 0
    s = (A @ np.maximum(3 * random((168,), 2) - 3, 0)).reshape(SHAPE) + 0.1 * random(SHAPE, 3)
    objective = 2 * LeastSquares(s, w) @ Dictionary(kernels, SHAPE) + MapGroups(groups, 3, prices)
    start = warm * random((3, *SHAPE), 5)
    x = CoordinateDescent(iterations=400, tol=1e-9).solve(objective, start).x
    gradient = (2 * A.T @ (w.ravel() * (A @ x.ravel() - s.ravel()))).reshape(x.shape)
    assert 5 < np.count_nonzero(x) < x.size
    np.testing.assert_allclose(MapGroups(groups, 3, prices).prox(x - gradient, 1), x, atol=1e-5)


def test_coordinate_descent_in_the_job():
    assert_right(find_sources(IMAGE, algorithm="coordinates"))
    assert len(find_sources(100 + 10 * random((40, 40)), sigmas=1.5, algorithm="coordinates")) == 0
    with pytest.raises(InputError, match="takes no background kernels"):
        find_sources(IMAGE, algorithm="coordinates", background_sigmas=20)


def assert_right(found, places=PLACES):
    assert len(found) == len(places) == len(pairs(found.positions, places, 0.3)[0])


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "l1"},
        {"sigmas": "1,2", "weighting": "uniform"},
        {"sigmas": (1.2, 15), "groups": "1"},
        {
            "kernels": IMAGE[4:17, 5:19],
            "scales": 1.33,
            "sigmas": 2,
            "groups": "1;2;3",
            "background_sigmas": 20,
        },
    ],
    ids=lambda settings: " ".join(settings),
)
def test_three_spots_with_their_flux_size_and_maps(settings):
    found, foreground, background, residual = find_sources(IMAGE, maps=True, **settings)
    assert_right(found)
    np.testing.assert_allclose(found["flux"], 4000, rtol=0.12)
    np.testing.assert_allclose(found["size"], 1.2, rtol=0.12)
    np.testing.assert_allclose(foreground.data + background.data + residual.data, IMAGE, atol=1e-3)
    assert foreground.data.sum() == pytest.approx(12_000, rel=0.12)
    assert np.median(background.data) == pytest.approx(100, abs=3)


def test_groups_tell_kinds_of_source_apart():
    image = spots([(12, 12)], 4000, sigma=1) + spots([(25, 33)], 9000, sigma=3, seed=1)
    assert find_sources(image, sigmas=(1, 3), groups="1;2")["group"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("field", "within", "least"),
    [
        (Spots(scene="crowd", size=256, count=700), 2, 0.85),
        (Spots(scene="cluster", size=128, count=1638), 1, 0.68),
    ],
    ids=["crowd", "cluster"],
)
def test_crowded_fields_with_defaults(field, within, least):
    image, truth = field.replace(seed=5).record()
    found = find_sources(image)
    assert match_sources(found, truth, within).f1 >= least
    i, j = pairs(found.positions, truth.positions, within)
    assert np.median(found["flux"][i] / truth["flux"][j]) == pytest.approx(1, abs=0.2)
    assert stats.kstest(found["x"] % 1, "uniform").pvalue > 0.01


def test_an_elongated_bright_object_is_one_source():
    y, x = np.indices((96, 96))
    galaxy = 4000 * np.exp(-np.hypot((y - 60) / 4, (x - 55) / 2))
    found = find_sources(
        spots(PLACES + 0.5, 4000, (96, 96), background=100 + galaxy), sigmas="1,2,4"
    )
    assert_right(found, np.vstack([PLACES, [60, 55]]))


@pytest.mark.parametrize("factor", [2000, 1e-6])
def test_the_scale_of_the_data_does_not_matter(factor):
    plain, scaled = find_sources(IMAGE), find_sources((IMAGE * factor).astype(">f4"))
    np.testing.assert_allclose(scaled.positions, plain.positions, atol=0.01)
    np.testing.assert_allclose(scaled["flux"], factor * plain["flux"], rtol=0.01)


@pytest.mark.parametrize(
    "image",
    [
        np.zeros((3, 10, 11)),
        np.full((20, 20), 7),
        np.full((9, 9), np.nan),
        np.ones((1, 1)),
        random((200, 200)),
        ndimage.gaussian_filter(random((200, 200)), 0.6),
    ],
    ids=["zeros", "constant", "nan", "one pixel", "noise", "correlated noise"],
)
def test_no_sources_is_an_empty_table(image, tmp_path):
    invprob.write(tmp_path / "out.csv", find_sources(image))
    (header,) = (tmp_path / "out.csv").read_text().splitlines()
    assert header.startswith("id,x [px],y [px],flux,size [px],group,significance")


def test_missing_masked_and_saturated_pixels():
    image, weights = IMAGE.copy(), np.ones_like(IMAGE)
    image[10, 13], image[2:5, 30:33], weights[2:5, 30:33] = np.nan, 5000, 0
    with pytest.warns(InvprobWarning, match="1 pixel"):
        assert_right(find_sources(image, weights=weights))
    clipped = find_sources(np.minimum(IMAGE, 400), saturation=400, sigmas=1.2)
    assert_right(clipped)
    np.testing.assert_allclose(clipped["flux"], 4000, rtol=0.15)


def test_planes_and_colours_go_one_by_one():
    found = find_sources(Stack(np.stack([IMAGE, 3 * IMAGE[::-1]], axis=-1), "YXS"))
    assert_right(found.select(found["channel"] == 0))
    assert_right(found.select(found["channel"] == 1), [39, 0] + [-1, 1] * PLACES)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigmas": "1,2", "groups": "1,2;2"}, "overlap in 2"),
        ({"sigmas": "1,2", "groups": "1,3"}, "numbers 1 to 2"),
        ({"sigmas": "1,2", "groups": "a"}, "Write them as"),
        ({"sigmas": ()}, "dictionary is empty"),
        ({"sigmas": "1,50"}, "background kernel"),
        ({"weights": -np.ones_like(IMAGE)}, "negative"),
        ({"weights": np.ones((3, 3))}, "of shape"),
        ({"kernels": np.ones((7, 7))}, "nothing brighter"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        find_sources(IMAGE, **settings)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(IMAGE)]).writeto("in.fits")
    for line in (
        "sources in.fits -o out.csv --sigmas 1,2 --foreground f.tif --background b.tif",
        "run out.csv in.fits -o again",
        "simulate fluorospot -o sim --size 256 --count 80",
        "compare sim/data.tif -o c --job sources --methods group,l1 --truth sim/truth.csv",
        "score c/group_x1.csv sim/truth.csv",
    ):
        assert main(shlex.split(line)) == 0, capsys.readouterr().err
    assert float(capsys.readouterr().out.splitlines()[-2].split()[1]) > 0.85
    assert_right(invprob.read_points("out.csv"))
    assert Path("again/in_sources.csv").read_text() == Path("out.csv").read_text()
    assert invprob.read("b.tif").data.mean() == pytest.approx(100, abs=2)
    Path("cut.fits").write_bytes(Path("in.fits").read_bytes()[:7000])
    assert main(shlex.split("sources cut.fits -o cut.csv")) == 2
    assert "cut.fits" in capsys.readouterr().err


def test_the_public_deep_field_shows_its_galaxies_and_not_its_noise(shared):
    found = find_sources(invprob.read(shared / "sources" / "hst_xdf_f160w.fits"))
    assert 25 < len(found) < 80
