import numpy as np
import pytest
from helpers import FWHM, finish, random, spots
from scipy import optimize, special, stats

import napari_invprob as invprob
from napari_invprob import InvprobWarning, localize
from napari_invprob.estimation.background import smooth_surface
from napari_invprob.jobs.localization.emitters import Prior
from napari_invprob.jobs.localization.fit import Frame, FrameFit
from napari_invprob.jobs.localization.psf_table import PSFTable
from napari_invprob.metrics.matching import match, pairs
from napari_invprob.simulate.molecules import Blinking

SPARSE = Blinking(structure="uniform", density=0.2, frames=150)


def errors(found, truth):
    """The rows of the matched molecules, and their errors in y and x."""
    rows, differences, true_rows = [], [], truth.by_frame()
    for frame, own in found.by_frame().items():
        a, b = found.positions[own], truth.positions[true_rows[frame]]
        i, j = pairs(a, b, 150)
        rows.append(own[i])
        differences.append(a[i] - b[j])
    return np.concatenate(rows), np.concatenate(differences)


def test_two_overlapping_emitters_reach_the_maximum_of_the_likelihood():
    start = np.array([[12.2, 11.6, 1500], [13.4, 13.9, 900]])
    frame = spots(start[:, :2], start[:, 2], (26, 26))
    fit = FrameFit(Frame(frame), PSFTable.gaussian((1.2**2 + 1 / 12) ** 0.5))
    finish(fit.steps(Prior(1e4, 1.0, 6.0)))

    def misfit(p):
        mean = fit.field.background.astype(float)
        for y, x, flux in p.reshape(2, 3):
            down, across = (np.diff(special.ndtr((np.arange(27) - c) / 1.2)) for c in (y, x))
            mean = mean + 1000 * flux * np.outer(down, across)
        return special.kl_div(frame, mean).sum()

    best = optimize.minimize(misfit, (start / [1, 1, 1000]).ravel()).x.reshape(2, 3)
    found = fit.emitters[np.argsort(fit.emitters[:, 0])]
    np.testing.assert_allclose(found[:, :2] + 0.5, best[:, :2], atol=0.02)
    np.testing.assert_allclose(found[:, 2], 1000 * best[:, 2], rtol=0.02)


@pytest.mark.parametrize("shape", [(40, 57), (3, 90), (1, 1)])
def test_the_background_keeps_a_slope_whatever_the_weights(shape):
    y, x = np.indices(shape, np.float32)
    weights = abs(random(shape)).astype(np.float32)
    np.testing.assert_allclose(
        smooth_surface(50 + x - y / 2, weights, 12.0), 50 + x - y / 2, rtol=2e-3
    )


@pytest.mark.parametrize(
    "camera",
    [{}, {"excess_noise": 2, "gain": 25}, {"photons": 400, "read_noise": 10}, {"fwhm": 190}],
    ids=str,
)
def test_the_uncertainty_is_that_of_the_real_errors(camera):
    movie, truth = SPARSE.replace(**camera).record()
    found = localize(movie)
    rows, differences = errors(found, truth)
    scores = differences / found["uncertainty"][rows, None]
    assert len(rows) > 0.9 * len(truth)
    assert scores.std() == pytest.approx(1, abs=0.12)
    assert abs(scores.mean()) < 0.1


@pytest.mark.parametrize("light", [{"photons": 50_000}, {"spread": 1}, {"spread": 0}], ids=str)
def test_lone_molecules_are_not_split(light):
    movie, truth = SPARSE.replace(**light).record()
    assert match(localize(movie, fwhm=280), truth, 100).precision > 97.5


def test_a_bead_among_molecules_stays_one():
    rng = np.random.default_rng(0)
    frames = [
        spots([(8.3, 8.6), *rng.uniform(16, 38, (3, 2))], [40_000, 1000, 1000, 1000], seed=s)
        for s in range(40)
    ]
    found = localize(np.array(frames), pixel_size=100, fwhm=FWHM)
    assert np.sum((found.positions < 1300).all(axis=1)) == 40


def test_defocused_molecules_are_not_split_and_show_their_width():
    rng = np.random.default_rng(0)
    widths = rng.uniform(1.0, 1.7, 120)
    frames = [
        spots(rng.uniform(10, 20, (1, 2)), 6000, (30, 30), w, seed=s) for s, w in enumerate(widths)
    ]
    found = localize(np.array(frames), pixel_size=100)
    assert len(found) == 120
    np.testing.assert_allclose(found["sigma"], 100 * widths, rtol=0.1)


@pytest.mark.parametrize("structure", ["uniform", "filaments"])
def test_what_is_not_given_is_measured(structure):
    movie, truth = Blinking(structure=structure, frames=30, fwhm=330, gain=6, offset=400).record()
    found = localize(movie)
    (known,) = found.metadata["estimates"]
    assert known["fwhm"] == pytest.approx(330, rel=0.04)
    assert known["gain"] == pytest.approx(6, rel=0.1)
    assert known["offset"] == pytest.approx(400, abs=25)
    assert known["photons"] == pytest.approx(1500, rel=0.2)
    assert known["photons_spread"] == pytest.approx(0.3, abs=0.11)
    assert match(found, truth, 100).jaccard > 75


def test_with_the_gain_given_the_excess_is_measured_and_photons_are_true():
    movie, truth = SPARSE.replace(gain=20, excess_noise=2, frames=60).record()
    found = localize(movie, gain=20, offset=100)
    assert found.metadata["estimates"][0]["excess"] == pytest.approx(2, rel=0.1)
    assert found["intensity"].mean() == pytest.approx(truth["intensity"].mean(), rel=0.03)
    expected = 30 * (1 + 0.2 * np.sin((found["frame"] - 1) / 10)) * (0.5 + found["x"] / 6400)
    assert np.median(abs(found["offset"] / expected - 1)) < 0.04


def test_overlapping_spots_do_not_pile_up_within_the_pixel():
    movie, _ = Blinking(structure="uniform", density=5, frames=25, fwhm=230).record()
    for fractions in (localize(movie, fwhm=230).positions / 100 % 1).T:
        assert stats.kstest(fractions, "uniform").pvalue > 0.01


def test_a_wrong_width_is_reported():
    with pytest.warns(InvprobWarning, match="times as wide as the PSF"):
        localize(SPARSE.replace(frames=20).record()[0], fwhm=380)


def test_more_strength_finds_fewer():
    movie, _ = Blinking(frames=4, spread=1).record()
    counts = [len(localize(movie, strength=s)) for s in (0, 1, 30)]
    assert counts[0] > counts[1] > counts[2] > 0
    assert counts[0] < 2 * counts[1]


@pytest.mark.parametrize(
    ("method", "frames", "least"), [("auto", None, {50: 74, 100: 92}), ("cel0", "1-40", {100: 76})]
)
def test_the_public_tubes(shared, method, frames, least):
    movie = invprob.read(shared / "smlm" / "tubes.tif", lazy=True)
    found = localize(movie, fwhm=258.21, method=method, frames=frames)
    truth = invprob.read_points(shared / "smlm" / "tubes_truth.csv")
    for tolerance, jaccard in least.items():
        assert match(found, truth, tolerance).jaccard >= jaccard
