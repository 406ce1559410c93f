import csv
import shlex
from pathlib import Path

import numpy as np
import pytest
from cells import light_of

import napari_invprob as invprob
from napari_invprob import InputError, Stack, find_sources
from napari_invprob.cli import main
from napari_invprob.jobs.sources.colocalization import matched

SHIFT = np.array([2.6, -1.4])


def test_chance_allows_for_spots_that_only_share_a_cell():
    """Of n places in an area A, the share 1 − exp(−nπ / A) has one within a unit by chance."""
    rng = np.random.default_rng(0)
    first, second = rng.uniform(0, 150, (2, 700, 2))
    far = np.array([[900.0, 900.0]])
    found = matched(np.vstack([first, far]), np.vstack([second, -far]))
    assert np.isnan(found.shift).all()
    assert found.chance == pytest.approx(700 * (1 - np.exp(-700 * np.pi / 150**2)), rel=0.15)
    assert len(found.rows) == pytest.approx(found.chance, rel=0.3)


@pytest.mark.parametrize("shift", [(0, 0), (1.5, -3), (0.7, 2, 1)])
def test_the_shift_is_found_though_few_spots_are_shared(shift):
    rng = np.random.default_rng(1)
    first, second = rng.uniform(0, [8, 150, 150][-len(shift) :], (2, 400, len(shift)))
    second[:60] = first[:60] + shift + rng.normal(0, 0.12, (60, len(shift)))
    found = matched(first, second)
    np.testing.assert_allclose(found.shift, shift, atol=0.07)
    assert np.sum(found.rows == found.others) >= 57


def colours():
    """Of 90 places, 50 shine in the first channel, 60 in the second and none in the third."""
    rng = np.random.default_rng(0)
    places = rng.permutation(10 + 12.0 * np.array(list(np.ndindex(10, 10))))[:90]
    places += rng.uniform(-2, 2, places.shape)
    own = places[:50], places[30:] + SHIFT, places[:0]
    light = np.array([light_of(one, 3000, (128, 128)) for one in own])
    return Stack(rng.poisson(100 + light).astype(np.uint16), "CYX", {"Y": 0.1, "X": 0.1})


def test_double_secretors_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        invprob.write(f"{name}.tif", colours())
    assert main(shlex.split("sources a.tif -o out.csv --match")) == 0
    found, both, places = (
        invprob.read_points(f"out{end}.csv") for end in ("", "_colocalization", "_matches")
    )
    assert both["matched"].tolist() == [20, 0, 0]
    assert (both["share"][0], both["other share"][0]) == pytest.approx((20 / 50, 20 / 60), abs=1e-3)
    assert [both[f"shift {a} [px]"][0] for a in "yx"] == pytest.approx(SHIFT, abs=0.05)
    assert both["share by chance"][0] < 0.1
    assert np.bincount(places["colours"]).tolist() == [0, 70, 20]
    doubles = places.select(places["colours"] == 2)
    first, second = (found.positions[doubles[f"id {k}"] - 1] for k in (0, 1))
    np.testing.assert_allclose(second - first, np.tile(SHIFT, (20, 1)), atol=0.4)
    assert main(shlex.split("run out.csv a.tif b.tif -o plate")) == 0
    rows = list(csv.DictReader(Path("plate/all-colocalization.csv").read_text().splitlines()))
    assert [(row["file"], row["matched"]) for row in rows[::3]] == [
        ("a.tif", "20"),
        ("b.tif", "20"),
    ]
    assert float(rows[0]["shift y [um]"]) == pytest.approx(0.26, abs=0.01)


def test_one_channel_has_nothing_to_match():
    with pytest.raises(InputError, match="one channel"):
        find_sources(np.ones((20, 20)), match=True)
