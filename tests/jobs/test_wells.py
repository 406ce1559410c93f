"""Dark spots, wells, and the table of a plate."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest
from cells import cell, light_of, spotted

import napari_invprob as invprob
from napari_invprob import Recipe, Stack, find_sources
from napari_invprob.cli import main
from napari_invprob.jobs.sources.wells import find_well, has_dark_spots
from napari_invprob.metrics.matching import match_sources, pairs
from napari_invprob.simulate.spots import Spots

SIDE, CENTRE, RADIUS = 200, (104.0, 95.0), 88.0


def well(count, seed=0, surround=15):
    """A grey membrane in a black plate, with Gaussian spots of σ 1.2 and, of many, one of 12."""
    rng = np.random.default_rng(seed)
    grid = 11.0 * np.array(list(np.ndindex(19, 19)))
    away = np.hypot(*(grid - CENTRE).T)
    places = rng.permutation(grid[(away > 36) & (away < RADIUS - 8)])[:count]
    places += rng.uniform(-2, 2, places.shape)
    stain = light_of(places, 500 * rng.lognormal(0, 0.3, count), (SIDE, SIDE), (1.2, 1.2))
    if count > 20:
        stain += light_of([CENTRE], 8e4, stain.shape, (12, 12))
        places = np.vstack([places, CENTRE])
    inside = np.hypot(*(np.indices(stain.shape) - np.reshape(CENTRE, (2, 1, 1)))) < RADIUS
    image = np.where(inside, 200 - stain, surround) + rng.normal(0, 2, stain.shape)
    return image.round().clip(0, 255).astype(np.uint8), places


def in_colour(image):
    return Stack((image[..., None] * [1, 0.9, 0.8]).astype(np.uint8), "YXS")


def codes(found):
    return {finding["code"] for finding in found.metadata["findings"]}


def test_the_rim_of_a_well_is_found_and_that_of_no_cell():
    found = find_well(well(60)[0].astype(np.float32))
    assert (found.y, found.x) == pytest.approx(CENTRE, abs=1)
    assert RADIUS - 6 < found.radius < RADIUS
    assert find_well(np.full((90, 90), 7.0)) is None
    assert find_well(np.random.default_rng(0).normal(0, 1, (90, 90))) is None
    assert find_well(cell(128)[:, ::2]) is None


def test_dark_spots_that_differ_tenfold_in_size():
    image, places = well(60)
    found, foreground, background, residual = find_sources(image, maps=True)
    assert len(pairs(found.positions, places, 1.5)[0]) == len(places) >= len(found) - 1
    assert codes(found) == {"dark-spots", "well"}
    assert np.median(found["size"]) == pytest.approx(1.2, rel=0.1)
    assert found["size"].max() == pytest.approx(12, rel=0.2)
    assert np.median(found["flux"]) == pytest.approx(500, rel=0.15)
    assert np.median(found["background"]) == pytest.approx(200, abs=2)
    np.testing.assert_allclose(foreground.data + background.data + residual.data, image, atol=1e-3)
    assert abs(residual.data).max() < 15


@pytest.mark.parametrize("alpha", [False, True])
def test_a_colour_photograph_is_one_image(alpha):
    photo, truth = Spots(scene="elispot", size=200, count=50, seed=7).record()
    if alpha:
        photo = photo.replace(data=np.dstack([photo.data, np.full((200, 200), 255, np.uint8)]))
    found = find_sources(photo)
    assert "channel" not in found.columns
    assert match_sources(found, truth, 2).f1 > 0.9
    assert codes(found) == {"dark-spots", "well"}


def test_the_polarity_can_be_set_and_fluorescence_stays_bright():
    image, places = spotted(cell(128), 60)
    assert not has_dark_spots(image)
    assert not has_dark_spots(np.random.default_rng(0).poisson(cell(128)).astype(np.float32))
    found = find_sources(5000 - image, polarity="dark", texture="on")
    assert len(pairs(found.positions, places, 1)[0]) > 0.95 * max(len(found), len(places))
    assert "dark-spots" not in codes(found)
    assert len(find_sources(well(12)[0][60:150, 50:140], polarity="bright")) == 0


def test_bright_spots_in_a_well_with_a_bright_rim():
    image, places = well(15, surround=0)
    found = find_sources(255 - image, well="on", screen=False)
    assert len(pairs(found.positions, places, 1)[0]) == len(places) == len(found)
    with pytest.warns(invprob.InvprobWarning, match="No rim"):
        find_sources(255 - image[70:140, 60:130], well="on")


def test_a_plate_has_a_row_for_each_well_also_an_empty_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, (name, count) in enumerate({"A1": 18, "A2": 0, "B1": 5}.items()):
        invprob.write(f"{name}.tif", in_colour(well(count, seed)[0]))
    Recipe(job="sources").save("plate.toml")
    assert main(shlex.split("run plate.toml A1.tif A2.tif B1.tif -o out")) == 0
    assert main(shlex.split("run out/A1_sources.csv A1.tif A2.tif B1.tif -o locked --locked")) == 0
    for folder in ("out", "locked"):
        rows = csv.DictReader(Path(folder, "all-counts.csv").read_text().splitlines())
        counts = [(row["file"], row["spots"]) for row in rows]
        assert counts == [("A1.tif", "18"), ("A2.tif", "0"), ("B1.tif", "5")]
