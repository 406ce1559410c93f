"""PET as a scanner records it, and its parametric maps. The data come from closed forms."""

import numpy as np
import pytest
from scanners import drawn, pebbles, scanned, turn

import napari_invprob as invprob
from napari_invprob import InputError, Stack, cli
from napari_invprob.jobs.tomography.crystals import Ring, ring_with_gaps, smoothed_randoms
from napari_invprob.simulate import brain

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
BODY, VIEWS, BINS = pebbles(3), 48, 41
TRUTH, SINOGRAM = drawn(BODY, BINS, 17), scanned(BODY, turn(VIEWS), BINS, 17)


def error(result, truth=TRUTH):
    return np.linalg.norm(result.data - truth) / np.linalg.norm(truth)


def codes(result):
    return {one["code"] for one in result.metadata["findings"]}


def ring_scan(efficiency):
    """Each pair of 96 crystals on a circle adds to the bin that its line falls in."""
    fine, mean, pair = scanned(BODY, turn(96), 400, 170) / 10, *np.zeros((2, VIEWS, BINS))
    for a, b in zip(*np.triu_indices(96, 1), strict=True):
        halves, t = a + b, 48 - (b - a)  # The line's normal lies midway between its crystals.
        halves, t = (halves - 96, -t) if halves >= 96 else (halves, t)
        if abs(t) <= BINS // 2:
            view, s = (halves + 1) // 2, np.sin(np.pi * t / 96) * 96 / np.pi
            at = (view, t + BINS // 2) if view < VIEWS else (0, BINS // 2 - t)
            mean[at] = np.interp(s, (np.arange(400) - 199.5) / 10, fine[halves])
            pair[at] = efficiency[a] * efficiency[b]
    return mean, pair


def test_gaps_are_found_and_randoms_are_taken_off():
    mean, live = ring_scan(np.arange(96) % 8 != 3)
    rng = np.random.default_rng(0)
    prompts, delayed = rng.poisson(live * (30 * mean + 40)), rng.poisson(live * 40)
    result = invprob.tomography(prompts, delayed=delayed)
    assert "gaps" in codes(result)
    assert "scan-misfit" not in codes(result)
    assert error(result, 30 * TRUTH) < 0.17
    assert result.data.sum() == pytest.approx(30 * TRUTH.sum(), rel=0.03)
    for turned in (np.s_[:], np.s_[::-1], np.s_[:, ::-1]):
        found = ring_with_gaps(prompts[turned] * 1.0)
        np.testing.assert_array_equal(found.live(live.shape), live[turned] > 0)


@pytest.mark.parametrize("scale", [0.002, 0.02, 0.2, 20])
def test_empty_bins_of_a_scan_without_gaps_are_no_gaps(scale):
    assert ring_with_gaps(np.random.default_rng(1).poisson(scale * SINOGRAM) * 1.0) is None


def test_delayed_counts_are_smoothed_by_crystal():
    rng = np.random.default_rng(0)
    mean = np.multiply.outer([1, 4], ring_scan(rng.uniform(0.5, 1.5, 96))[1])
    found = smoothed_randoms(rng.poisson(mean) * 1.0, mean[0] > 0, Ring(centre=BINS // 2))
    assert np.linalg.norm(found - mean) < 0.13 * np.linalg.norm(mean)


def test_attenuation_may_be_a_map_or_factors_either_way_up():
    water = BODY[:1] * [1 / BODY[0, 0], 1, 1, 1, 1, 1]
    survival = np.exp(-0.096 * 0.5 * scanned(water, turn(VIEWS), BINS, 17))
    mu = Stack(0.096 * drawn(water, 64, 34), pixel_size_um={"Y": 2500, "X": 2500})
    settings = {"pixel_size": "5mm", "solver": "fbp"}
    plain = invprob.tomography(SINOGRAM, **settings).data
    for given in ({"attenuation": survival}, {"attenuation": 1 / survival}, {"mu_map": mu}):
        assert error(invprob.tomography(survival * SINOGRAM, **given, **settings), plain) < 0.03
    with pytest.raises(InputError, match="1/cm"):
        invprob.tomography(SINOGRAM, mu_map=mu.replace(data=mu.data / 10), **settings)
    with pytest.raises(InputError, match="--mu-map"):
        invprob.tomography(SINOGRAM, attenuation=mu, **settings)
    with pytest.raises(InputError, match="size of a bin"):
        invprob.tomography(SINOGRAM, mu_map=mu)


@pytest.mark.parametrize("isotope", ["O-15", "15o", 122.2])
def test_decay_is_corrected_to_the_injection(isotope):
    left = 0.5 ** ((np.arange(600) + 0.5) / 122.2)
    frames = np.multiply.outer([left[30:90].sum(), left[300:600].sum()], SINOGRAM)
    times = {"durations": [60, 300], "starts": [30, 300], "solver": "fbp"}
    result = invprob.tomography(frames, isotope=isotope, **times)
    np.testing.assert_allclose(result.data.sum(axis=(1, 2)), TRUTH.sum(), rtol=0.02)


def test_an_isotope_has_to_be_known_and_timed():
    with pytest.raises(InputError, match="half-life in seconds"):
        invprob.tomography(SINOGRAM, isotope="F-19")
    with pytest.raises(InputError, match="--durations"):
        invprob.tomography(SINOGRAM, isotope="F-18")


@pytest.mark.parametrize("order", "CF")
def test_flattened_sinograms_are_named_and_then_opened(tmp_path, capsys, order):
    np.save(tmp_path / "flat.npy", np.outer(SINOGRAM.ravel(order), [1, 2, 3]))
    words = ["tomography", str(tmp_path / "flat.npy"), "-o", str(tmp_path / "a.tif")]
    if order == "C":
        assert cli.main(words) == 2
        assert "--sinogram-shape, which look like 48 41" in capsys.readouterr().err
    assert cli.main([*words, "--sinogram-shape", "48", "41", "--solver", "fbp"]) == 0
    result = invprob.read(tmp_path / "a.tif")
    assert result.axes == "TYX"
    assert error(result, np.multiply.outer([1, 2, 3], TRUTH)) < 0.2


def tissue(k1, k2, k3):
    """The frames of blood and of a two-tissue model, stepped through time."""
    free, bound, activity = 0.0, 0.0, []
    times, blood = brain.plasma()
    for level in blood:
        free, bound = free + (k1 * level - (k2 + k3) * free) / 600, bound + k3 * free / 600
        activity.append((level, free + bound, 0))
    parts = np.split(np.array(activity), 10 * np.cumsum(brain.DURATIONS[:-1], dtype=int))
    frames = np.array([[part.mean(axis=0)] for part in parts])
    return Stack(frames, "TYX", metadata={"durations_s": brain.DURATIONS}), times, blood


@pytest.mark.parametrize(
    ("method", "rates", "slope"),
    [("patlak", (0.1, 0.3, 0.1), 0.1 * 0.1 / 0.4), ("logan", (0.3, 0.1, 0), 0.3 / 0.1)],
)
def test_the_slope_is_that_of_the_compartments(tmp_path, method, rates, slope):
    series, times, blood = tissue(*rates)
    invprob.write(tmp_path / "pet.tif", series)
    samples = np.c_[times / 60, blood][::10]
    np.savetxt(tmp_path / "blood.csv", samples, delimiter=",", header="time [min],plasma")
    words = f"kinetics pet.tif -o slope.tif --method {method} --input-function blood.csv".split()
    assert cli.main([str(tmp_path / word) if "." in word else word for word in words]) == 0
    by_label, _ = invprob.parametric_maps(series, method=method, labels=np.array([[7, 0, 0]]))
    for found in (invprob.read(tmp_path / "slope.tif"), by_label):
        assert found.data[0, 1:] == pytest.approx([slope, 0], rel=0.02)


def test_kinetics_says_what_is_missing(tmp_path):
    series = Stack(np.ones((9, 2, 2)), "TYX", frame_interval_s=300)
    (table := tmp_path / "blood.csv").write_text("time,plasma\n0,0\n1,9\n45,2\n")
    for settings, message in (
        ({}, "--input-function or --labels"),
        ({"input_function": table}, "minutes"),
        ({"labels": np.array([[1, 2], [0, 0]])}, "There are: 1, 2"),
        ({"input_function": table, "start": 2200}, "Lower --start"),
        ({"durations": [1, 2]}, "--durations"),
    ):
        with pytest.raises(InputError, match=message):
            invprob.parametric_maps(series, **settings)
