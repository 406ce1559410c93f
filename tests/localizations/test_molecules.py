from itertools import permutations

import numpy as np
import pytest
from helpers import table
from hypothesis import given
from hypothesis import strategies as st

from napari_invprob import InputError, Processing
from napari_invprob.localizations.resolution import ring_correlation
from napari_invprob.metrics.matching import match, pairs
from napari_invprob.simulate.molecules import Blinking


@given(st.integers(0, 10_000))
def test_matching_equals_a_search_of_all_assignments(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.random((4, 2)), rng.random((5, 2))
    distances = np.linalg.norm(a[:, None] - b, axis=2)
    chosen = (distances[range(4), order] for order in permutations(range(5), 4))
    count, total = max((np.sum(d <= 0.4), -d[d <= 0.4].sum()) for d in chosen)
    i, j = pairs(a, b, 0.4)
    assert len(i) == len(set(j)) == count
    assert distances[i, j].sum() == pytest.approx(-total, abs=1e-5)


def test_scores_match_within_frames_and_one_to_one():
    truth = table([1, 1, 2, 3], [[0, 0], [0, 500], [0, 0], [0, 0]])
    found = table([1, 1, 2, 2, 4], [[0, 0], [0, 10], [30, 40], [0, 500], [0, 0]])
    scores = match(found, truth, 50)
    assert (scores.precision, scores.recall) == (40, 50)
    assert scores.jaccard == pytest.approx(200 / 7)
    assert scores.rmse_nm == pytest.approx(50 / 2**0.5)
    assert match(found.replace(metadata={"frames": [1, 2]}), truth, 50).recall == pytest.approx(
        200 / 3
    )


def test_filters():
    kinds = np.array(["a", "b", "a"], object)
    points = table([1, 2, 3], np.zeros((3, 2)), **{"sigma [nm]": [90, 150, 210], "kind": kinds})
    for condition, frames in [
        ("100 < Sigma <= 210", [2, 3]),
        ("sigma [nm] > 100 and frame != 3", [2]),
        ("kind == 'a'", [1, 3]),
    ]:
        assert Processing(filter=condition).apply(points)["frame"].tolist() == frames
    for condition, message in [
        ("width > 1", "no column 'width'"),
        ("sigma > 1,5", "Cannot understand"),
        ("print(1)", "Cannot understand"),
        ("kind > 1", "text with a number"),
    ]:
        with pytest.raises(InputError, match=message):
            Processing(filter=condition).apply(points)


def test_merging():
    more = {"intensity [photon]": [1.0, 2, 4, 8, 16], "uncertainty [nm]": [10.0, 10, 5, 10, 10]}
    points = table([1, 1, 2, 2, 4], [[0, 0], [0, 500], [0, 10], [0, 30], [0, 500]], **more)
    merged = Processing(merge_radius=50).apply(points)
    assert merged["detections"].tolist() == [2, 1, 1, 1]
    assert (merged["x"][0], merged["intensity"][0]) == pytest.approx((8, 5))
    assert merged["uncertainty"][0] == pytest.approx(20**0.5)
    bridged = Processing(merge_radius=50, merge_gap=2).apply(points)
    assert bridged["intensity"].tolist() == [5, 18, 8]
    apart = points.replace(columns={**points.columns, "channel": [1, 1, 2, 2, 2]})
    assert len(Processing(merge_radius=50, merge_gap=2).apply(apart)) == 5


def filaments(noise, frames=200):
    truth = Blinking(frames=frames, density=3).record()[1]
    return truth, truth.positions + np.random.default_rng(1).normal(0, noise, (len(truth), 2))


@pytest.mark.parametrize("empty", [False, True], ids=["whole", "with an empty segment"])
def test_drift_is_undone(empty):
    truth, places = filaments(15)
    t = (truth["frame"][:, None] - 1) / 200
    kept = ~(empty & (t[:, 0] >= 0.4) & (t[:, 0] < 0.5))
    drifted = table(truth["frame"], places + [300, -120] * t + [0, 60] * np.sin(4 * t)).select(kept)
    corrected = Processing(drift_segments=10).apply(drifted)
    assert np.sqrt(np.mean((corrected.positions - places[kept]) ** 2)) < 5
    with pytest.raises(InputError, match="two segments"):
        Processing(drift_segments=10).apply(drifted.select(np.arange(12)))


def test_the_resolution_of_a_known_spectrum():
    """K sites, seen N times with an error σ, correlate by q / (1 + q): q = N/2K · exp(−4π²σ²f²)."""
    rng, sigma = np.random.default_rng(0), 12
    places = rng.uniform(0, 4000, (2000, 2))[rng.integers(2000, size=40_000)]
    points = table(rng.integers(1, 500, 40_000), places + rng.normal(0, sigma, places.shape))
    expected = 2 * np.pi * sigma / np.sqrt(np.log(6 * 10))
    assert ring_correlation(points).resolution_nm == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("style", ["histogram", "gaussian"])
def test_a_picture_keeps_the_count_and_the_place(style):
    points = table([1, 2], [[305, 715]] * 2, **{"uncertainty [nm]": [20, 20]})
    points = points.replace(pixel_size_nm=100, shape=(2, 8, 12))
    picture = Processing(style=style, render_pixel=10).render(points)
    assert (picture.shape, picture.pixel_size_um["X"]) == ((80, 120), 0.01)
    assert picture.data.sum() == pytest.approx(2)
    weights, grid = picture.data / 2, np.indices(picture.shape)
    np.testing.assert_allclose((weights * grid).sum(axis=(1, 2)), [30, 71], atol=0.01)
    spread = np.sum(weights * (grid[1] - 71) ** 2) ** 0.5
    assert spread == pytest.approx(2 * (style == "gaussian"), abs=0.05)


def test_a_huge_uncertainty_is_drawn_on_few_pixels():
    points = table([1, 1], [[0, 0], [9000, 9000]], **{"uncertainty [nm]": [5000, np.nan]})
    assert 0 < np.count_nonzero(Processing().render(points).data) < 2500
