"""Source finding on cells, in volumes, and on defective images."""

import shlex

import numpy as np
import pytest
from cells import DEPTH, FLUX, WIDTH, cell, light_of, spotted
from helpers import spots

import napari_invprob as invprob
from napari_invprob import InputError, Recipe, Stack, find_sources
from napari_invprob.cli import main
from napari_invprob.metrics.matching import match_sources, pairs
from napari_invprob.microscope import Optics
from napari_invprob.simulate.spots import Spots

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")


def places_of(found):
    return np.column_stack([found[n] for n in ("z [px]", "y [px]", "x [px]") if n in found.columns])


def f1(found, places, within=1.5):
    return 2 * len(pairs(places_of(found), places, within)[0]) / (len(found) + len(places))


def codes(found):
    return {finding["code"] for finding in found.metadata["findings"]}


@pytest.mark.parametrize("bits", [8, 32])
def test_spots_on_a_cell_with_their_width_and_flux(bits):
    image, places = spotted(cell(128), 90)
    unit = image.max() / 255 if bits == 8 else 1
    found = find_sources((image / unit).round().astype(np.uint8 if bits == 8 else np.float32))
    assert f1(found, places) > 0.97
    assert found.metadata["estimates"][0]["widths"] == [pytest.approx(WIDTH, rel=0.07)]
    assert unit * np.median(found["flux"]) == pytest.approx(FLUX, rel=0.07)
    assert not codes(found)


@pytest.mark.parametrize("planes", [0, 8])
def test_a_cell_with_no_spots_gives_almost_none(planes):
    image = np.random.default_rng(0).poisson(cell(128, planes))
    assert len(find_sources(image, volume=True, axes="ZYX"[-image.ndim :])) <= 3


def test_the_optics_keep_lumps_from_passing_for_spots():
    lumps = np.random.default_rng(0).uniform(10, 150, (30, 2))
    image = np.random.default_rng(0).poisson(cell(160) + light_of(lumps, 4e4, (160, 160), (5, 5)))
    optics = Optics(na=1.4, emission_nm=600)
    found = find_sources(Stack(image, "YX", {"Y": 0.1, "X": 0.1}, optics=(optics,)))
    assert found.metadata["estimates"][0]["widths"][0] < 2.5
    assert len(found) <= 3


def test_faint_spots_stay_among_bright_ones_on_a_quiet_background():
    rng = np.random.default_rng(0)
    places = rng.uniform(4, 156, (70, 2))
    image = spots(places + 0.5, 5000 * rng.lognormal(0, 0.7, 70), (160, 160), background=100)
    assert f1(find_sources(image, texture="on"), places) > 0.95


@pytest.mark.parametrize(("count", "seed"), [(1000, 1), (300, 2), (2500, 3)])
def test_stars_are_not_taken_for_the_texture_of_a_cell(count, seed):
    image, truth = Spots(scene="cluster", size=200, count=count, seed=seed).record()
    found = find_sources(image)
    assert found.metadata["estimates"][0]["texture"] is None
    assert match_sources(found, truth, 1).f1 > 0.8


def test_the_flux_of_a_moffat_star_has_its_wings_and_an_honest_uncertainty():
    image, truth = Spots(scene="cluster", size=320, count=200, seed=4).record()
    found = find_sources(image)
    i, j = pairs(found.positions, truth.positions, 1)
    bright = truth["flux"][j] > np.median(truth["flux"])
    assert np.median((found["flux"][i] / truth["flux"][j])[bright]) == pytest.approx(1, abs=0.03)
    errors = (found["flux"][i] - truth["flux"][j]) / found["flux uncertainty"][i]
    assert 1.48 * np.median(abs(errors)) == pytest.approx(1, abs=0.3)


def test_elongated_spots_are_learnt():
    image, places = spotted(cell(128), 60, widths=(1.9, 1.1))
    found = find_sources(image)
    assert found.metadata["estimates"][0]["elongation"] == pytest.approx(1.9 / 1.1, rel=0.12)
    assert f1(found, places) > 0.95


@pytest.mark.parametrize(("count", "top"), [(20, np.inf), (60, 4095)])
def test_a_cluster_is_one_row_with_the_number_of_its_spots(count, top):
    image, rng = spotted(cell(128), 60)[0], np.random.default_rng(0)
    image += rng.poisson(light_of(rng.normal([40, 72], 1.2, (count, 2)), FLUX, image.shape))
    found = find_sources(np.minimum(image, top).astype(np.uint16))
    (row,) = np.flatnonzero(np.hypot(*(found.positions - [40, 72]).T) < 4)
    assert found["spots"][row] == pytest.approx(count, rel=0.2)
    assert found["saturated"].sum() == found["saturated"][row] == np.isfinite(top)
    assert found["spots"].sum() == found["spots"][row] + len(found) - 1


def test_a_volume_counts_each_spot_once_also_in_tiles():
    image, places = spotted(cell(150, 10), 200)
    stack, recipe = Stack(image, "ZYX"), Recipe(job={"name": "sources", "volume": True})
    found = invprob.run(recipe, stack)
    assert f1(found, places, 0.7) > 0.97
    assert found.metadata["estimates"][0]["depth"] == pytest.approx(DEPTH, rel=0.1)
    assert np.median(found["flux"]) == pytest.approx(6 * FLUX, rel=0.07)
    tiled = invprob.run(recipe, stack, memory=60 * image.size)
    assert f1(tiled, places_of(found), 0.1) == 1
    assert tiled["id"].tolist() == found["id"].tolist() == [*range(1, len(found) + 1)]


def test_padding_and_hot_pixels_cost_no_spot():
    image, places = spotted(cell(128), 90)
    image[[20, 64, 100], [70, 9, 40]] = 30_000
    found, foreground, *_ = find_sources(np.pad(image, 25), maps=True)
    assert f1(found, places + 25) > 0.97
    assert not foreground.data[:25].any()


def test_masks_and_saturation_among_stars():
    places = 12 + 20 * np.array(list(np.ndindex(6, 6))) + 0.3
    fluxes = np.r_[3e6, 3e5, 5000 * np.random.default_rng(0).lognormal(0, 0.4, 34)]
    image = np.minimum(spots(places + 0.5, fluxes, (128, 128), background=100), 4095)
    mask = np.full(image.shape, 255, np.uint8)
    mask[42:102, 42:102] = 0
    outside = mask[*places.astype(int).T] > 0
    for found in (find_sources(image, weights=mask), find_sources(np.where(mask, image, np.nan))):
        assert f1(found, places[outside], 0.5) == 1
        assert np.flatnonzero(found["saturated"]).tolist() == [0, 1]


def test_the_command_line_counts_in_cells_and_names_the_volume(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    image, places = spotted(cell(planes=8))
    labels = np.zeros(image.shape[1:], np.uint16)
    labels[:46], labels[46:, :46], labels[-3:, -3:] = 2, 500, 9
    invprob.write("in.tif", Stack(image, "ZYX"))
    invprob.write("labels.tif", Stack(labels))
    for line in (
        "sources in.tif -o planes.csv",
        "sources in.tif -o out.csv --volume --labels labels.tif --foreground spots.tif",
        "run out.csv in.tif -o again",
    ):
        assert main(shlex.split(line)) == 0
        assert ("--volume" in capsys.readouterr().err) == ("planes" in line)
    found, cells = invprob.read_points("out.csv"), invprob.read_points("out_cells.csv")
    assert len(invprob.read_points("planes.csv")) > 2 * len(found)
    true = labels[*places[:, 1:].round().astype(int).T]
    assert cells["cell"].tolist() == [2, 9, 500]
    assert cells["sources"].tolist() == [np.sum(true == k) for k in (2, 9, 500)]
    assert cells["flux"][0] == pytest.approx(found["flux"][found["cell"] == 2].sum(), rel=1e-4)
    assert invprob.read("spots.tif").data.sum() == pytest.approx(found["flux"].sum(), rel=0.03)
    assert (tmp_path / "again/in_cells.csv").read_text() == (tmp_path / "out_cells.csv").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"labels": np.ones((5, 5))}, "do not lie over"),
        ({"labels": np.full((20, 20), 0.5)}, "not whole numbers"),
        ({"volume": True, "axes": "TYX"}, "--axes ZYX"),
        ({"texture": "on", "background_step": 9}, "smooth background"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        find_sources(np.ones((3, 20, 20)), **settings)


@pytest.mark.parametrize(
    ("settings", "code"),
    [({"sigmas": 4}, "kernel-width"), ({"background_step": 40}, "textured-background")],
)
def test_settings_that_do_not_suit_the_image_are_named(settings, code):
    assert code in codes(find_sources(spotted(cell(128), 90)[0], **settings))


def test_annotated_fish(shared):
    image = invprob.read(shared / "sources/fish_autofluorescent.tif")
    truth = np.loadtxt(shared / "sources/fish_autofluorescent_truth.csv", delimiter=",", skiprows=1)
    assert f1(find_sources(image), truth[:, ::-1], 3) > 0.8


def test_granules_get_their_own_class_and_cost_no_spot():
    image, places = spotted(cell(128), 70)
    granules = np.array([[30.5, 60.2], [70.3, 24.7], [96.0, 90.5]])
    apart = np.linalg.norm(places[:, None] - granules, axis=2).min(axis=1) > 9
    image += np.random.default_rng(1).poisson(light_of(granules, 2e5, image.shape, (3.5, 3.5)))
    found = find_sources(image, labels=np.ones(image.shape, int))
    large = found.select(found["class"] == "granule")
    assert len(pairs(large.positions, granules, 0.7)[0]) == len(large) == 3
    assert not large["spots"].any()
    np.testing.assert_allclose(large["size"], 3.5, rtol=0.15)
    np.testing.assert_allclose(large["flux"], 2e5, rtol=0.2)
    assert len(pairs(found.positions, places[apart], 1)[0]) >= 0.97 * apart.sum()
    assert found["spots"].sum() <= len(places) + 2


def test_a_crowd_is_flagged_and_counted_by_its_light():
    rng = np.random.default_rng(0)
    lone, crowd = rng.uniform(5, [155, 85], (60, 2)), rng.uniform([40, 105], [120, 150], (900, 2))
    fluxes = FLUX * rng.lognormal(0, 0.2, 960)
    found = find_sources(rng.poisson(100 + light_of(np.vstack([lone, crowd]), fluxes, (160, 160))))
    left = found["x"] < 95
    assert f1(found.select(left), lone) > 0.95
    assert not (found["class"][left] == "crowd").any()
    assert found["spots"][~left].sum() == pytest.approx(900, rel=0.2)
    (said,) = (one for one in found.metadata["findings"] if one["code"] == "crowded")
    assert (said["severity"], said["count"]) == ("warning", pytest.approx(900, rel=0.2))


def faint_spots(background, flux, seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(20, 140, (120, 2))
    light = light_of(places, flux * rng.lognormal(0, 0.35, 120), background.shape)
    return rng.poisson(background + light), places


@pytest.mark.parametrize("texture", ["on", "off"])
def test_probabilities_tell_how_many_rows_are_true(texture):
    background, flux = (cell(160), 1100) if texture == "on" else (np.full((160, 160), 100), 260)
    chances, true = [], []
    for seed in range(3):
        image, places = faint_spots(background, flux, seed)
        found = find_sources(image, texture=texture, strength=0.8)
        chances.append(found["probability"])
        true.append(np.isin(np.arange(len(found)), pairs(found.positions, places, 2)[0]))
    chances, true = np.concatenate(chances), np.concatenate(true)
    doubtful = chances < 0.8
    assert doubtful.sum() > 20
    assert true[doubtful].mean() == pytest.approx(chances[doubtful].mean(), abs=0.25)
    assert true[~doubtful].mean() > 0.92


def test_a_count_that_hangs_on_the_threshold_is_a_warning():
    found = find_sources(faint_spots(cell(160), 700, 0)[0], texture="on")
    assert [f["severity"] for f in found.metadata["findings"] if f["code"] == "no-valley"] == [
        "warning"
    ]


def test_a_count_far_under_that_of_a_plain_filter_is_a_warning():
    assert "few-spots" in codes(find_sources(spotted(cell(200), 60)[0], sigmas=6, texture="on"))


def test_a_stack_that_is_searched_plane_by_plane_is_a_warning():
    with pytest.warns(invprob.InvprobWarning, match="--volume"):
        find_sources(spotted(cell(48, 6), 8)[0], axes="ZYX")


@pytest.mark.parametrize("name", ["tissue_a", "tissue_b"])
def test_tissue_among_granules(shared, name):
    image = np.max(invprob.read(shared / f"sources/{name}.tif").data, axis=0)
    truth = np.loadtxt(shared / f"sources/{name}_truth.csv", delimiter=",", skiprows=1)
    found = find_sources(image)
    assert f1(found, truth[:, ::-1], 3) > 0.55
    assert "granule" in found["class"]
