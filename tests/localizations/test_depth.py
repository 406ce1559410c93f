"""Tables with a z, and with columns that are not measurements."""

import math

import numpy as np
import pytest
from helpers import blinking_table, table

import napari_invprob as invprob
from napari_invprob import InputError, Processing, Sources
from napari_invprob.localizations.filtering import range_of, rangeable, with_range
from napari_invprob.metrics.matching import match, match_sources

MERGE = Processing(merge_radius=40)


def changed(points, **columns):
    names = {"z": "z [nm]"}
    return points.replace(columns=points.columns | {names.get(k, k): v for k, v in columns.items()})


def test_molecules_above_one_another_stay_apart_with_their_labels(tmp_path):
    text = "frame,x [nm],y [nm],z [nm],cell\n7,900,400,-220,1_12\n8,910,395,260,11_2\n"
    (tmp_path / "in.csv").write_text(text)
    invprob.write(tmp_path / "out.csv", MERGE.apply(invprob.read_points(tmp_path / "in.csv")))
    merged = invprob.read_points(tmp_path / "out.csv")
    assert (merged["z"].tolist(), merged["cell"].tolist()) == ([-220, 260], ["1_12", "11_2"])
    assert len(MERGE.replace(merge_radius_z=500).apply(merged)) == 1


def test_merging_averages_measurements_and_keeps_labels():
    columns = {
        "z [nm]": [0, 50, np.nan],
        "uncertainty [nm]": [10, 10, 10],
        "uncertainty_z [nm]": [20, 40, np.nan],
        "intensity [photon]": np.array([40_000] * 3, np.uint16),
        "sigma [nm]": [100, 110, 121],
        "group": np.array([3, 4, 4], np.int32),
        "cluster": [7.0, np.nan, 8.0],
        "ratio": [0.1] * 3,
    }
    merged = MERGE.apply(table([1, 2, 3], [[0, 0], [0, 1], [0, 1]], **columns))
    assert (merged["x"][0], merged["sigma"][0]) == pytest.approx((2 / 3, 331 / 3))
    assert (merged["z"][0], merged["uncertainty_z"][0]) == pytest.approx((10, 320**0.5), rel=1e-3)
    kept = [merged[name][0] for name in ("intensity", "group", "cluster", "ratio")]
    assert (kept, merged["group"].dtype) == ([120_000, 3, 7, 0.1], np.int32)
    assert len(MERGE.apply(merged.select([]))) == 0


def test_a_score_in_depth(found):
    truth = table([1, 1, 1], [[0, 0], [0, 900], [0, 910]], **{"z [nm]": [100, -200, 200]})
    seen = table([1, 1, 1], [[0, 0], [0, 900], [0, 910]], **{"z [nm]": [700, 230, -160]})
    scores = match(seen, truth, 250)
    assert (scores.jaccard, scores.rmse_nm) == (50, 10)
    assert scores.rmse_z_nm == pytest.approx(1250**0.5)
    assert scores.efficiency == pytest.approx(100 - (2600**0.5 + 2812.5**0.5) / 2)
    assert match(changed(seen, z=np.zeros(3)), truth, 250).jaccard == 100
    assert match(changed(seen, channel=[1, 1, 1]), changed(truth, channel=[2] * 3), 250).recall == 0
    assert not found


def test_other_conventions_of_frames_and_z_are_named(found):
    truth = blinking_table(300).replace(name="truth")
    match(truth, truth, 100)
    match(truth.select(truth["x"] > 2000), truth, 100)
    match(blinking_table(300, 1), truth, 100)
    assert not found
    early = changed(truth, frame=truth["frame"] - 1).replace(name="early")
    match(early, truth, 100)
    match(truth, early.replace(name="other"), 100)
    match(changed(truth, z=-truth["z"]), truth, 100)
    assert [f.code for f in found] == ["frames-off-by-one"] * 2 + ["z-reversed"]
    assert ["Add 1 to the frames of early" in str(found[0]), "of other" in str(found[1])] == [1, 1]


def test_sources_between_planes_match_by_distance():
    truth = Sources({"x [px]": [5, 9], "y [px]": [5, 9], "z [px]": [3.0, 3.0]})
    seen = truth.replace(columns={**truth.columns, "z [px]": [3.5, 8.0]})
    scores = match_sources(seen, truth, 2)
    assert (scores.f1, scores.rmse_px) == (0.5, 0.5)
    planes = Sources({"x [px]": [5, 9], "y [px]": [5, 9], "z": [3, 4]})
    assert match_sources(planes, truth, 2).f1 == 1


def test_a_range_takes_the_place_of_that_column_s_bounds_alone():
    points = changed(blinking_table(5).select([0]), **{"a < b": [1], "well": np.array(["A1"])})
    assert rangeable(points) == ["frame", "x [nm]", "y [nm]", "z [nm]"]
    typed = "well == 'A1', -5 < Z [nm] & 300 >= z and z != 7 and z < x"
    assert range_of(points, typed, "z [nm]") == (-5, 300)
    assert range_of(points, typed, "x [nm]") == (-math.inf, math.inf)
    text = with_range(points, typed, "z [nm]", -120.5, 80)
    assert text == "well == 'A1' and z != 7 and z < x and -120.5 <= z <= 80"
    assert with_range(points, "z > 1", "z [nm]", -math.inf, math.inf) == ""


THREE = table(
    [1, 1, 1],
    [[105, 205], [305, 605], [505, 1005]],
    **{"z [nm]": [-195, 205, np.nan], "uncertainty [nm]": [10] * 3, "uncertainty_z [nm]": [30] * 3},
).replace(pixel_size_nm=100, shape=(1, 8, 12))


@pytest.mark.parametrize("style", ["histogram", "gaussian"])
def test_colour_runs_from_blue_to_red(style, tmp_path):
    picture = Processing(view="depth", style=style, render_pixel=10).render(THREE)
    invprob.write(tmp_path / "p.tif", picture)
    image = invprob.read(tmp_path / "p.tif")
    assert (image.axes, image.shape, image.data.dtype) == ("YXS", (80, 120, 3), np.uint8)
    low, high, unknown = image.data[[10, 30, 50], [20, 60, 100]]
    assert (low.argmax(), high.argmax(), np.ptp(unknown), image.data[0, 0].max()) == (2, 0, 0, 0)
    assert min(low.max(), high.max(), unknown.max()) > 120
    assert image.metadata["depth_range_nm"] == pytest.approx([-195, 205], abs=5)


@pytest.mark.parametrize(("view", "across"), [("xz", 205), ("yz", 105)])
def test_a_side_view_has_each_molecule_at_its_depth(view, across):
    picture = Processing(view=view, render_pixel=10).render(THREE)
    assert picture.data.sum() == pytest.approx(2, rel=1e-3)
    upper = picture.data[: len(picture.data) // 2]
    grid = 10 * (np.indices(upper.shape) + 0.5) + np.reshape(
        picture.metadata["corner_nm"], (2, 1, 1)
    )
    mean = (upper * grid).sum(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(mean.ravel(), [-195, across], atol=0.5)
    np.testing.assert_allclose((upper * (grid - mean) ** 2).sum(axis=(1, 2)) ** 0.5, [30, 10], 0.02)
    with pytest.raises(InputError, match="no depths"):
        Processing(view=view).render(table([1], [0, 0]))
