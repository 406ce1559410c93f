import numpy as np
import pytest
from helpers import blinking_table, drifted, table

import napari_invprob as invprob
from napari_invprob import InputError, Processing
from napari_invprob.jobs.localization.processing import latest_drift

BY_SEGMENTS, BY_BEADS = Processing(drift_segments=10), Processing(fiducials=True)
BEAD_NOISE = np.array([3, 3, 8])


def errors(corrected, steady):
    """The root mean square along y, x and z, but for a shift of the whole table."""
    return np.array([np.std(corrected[name] - steady[name]) for name in "yxz"])


def joined(*tables):
    columns = {name: np.concatenate([one[name] for one in tables]) for name in tables[0].columns}
    return invprob.Points(columns)


def bead(y, x, seed, frames=range(1, 1001), creep=0.0):
    frames, rng = np.array(frames), np.random.default_rng(seed)
    places = np.array([y, x, 50]) + rng.normal(0, BEAD_NOISE, (len(frames), 3))
    places[:, 1] += creep * frames / 1000
    return table(frames, places[:, :2], **{"z [nm]": places[:, 2]})


def test_drift_is_undone_in_depth_too_and_other_columns_stay(found):
    steady = blinking_table(4000)
    labels = {"cell": np.arange(len(steady)) % 3, "well": np.full(len(steady), "1_12", object)}
    corrected = BY_SEGMENTS.apply(drifted(steady.replace(columns={**steady.columns, **labels})))
    assert (errors(corrected, steady) < 3).all()
    assert all(corrected[name] is labels[name] for name in labels)
    drift = latest_drift(corrected)
    assert [drift.shifts[f"{n} [nm]"][-1] for n in "yxz"] == pytest.approx([250, -168, 100], abs=12)
    assert not found


@pytest.mark.parametrize("count", [100, 1500, 15_000])
@pytest.mark.parametrize("seed", range(2))
def test_a_table_without_structure_is_left_alone_with_a_warning(count, seed, found):
    """Molecules that stay on across the end of a segment must not pass for a steady sample, and
    nor must the edges of the camera."""
    points = drifted(blinking_table(count, seed, "anywhere"))
    points = points.select((abs(points.positions - 2000) < 1700).all(axis=1))
    result = BY_SEGMENTS.apply(points)
    np.testing.assert_array_equal(result.positions, points.positions)
    assert [f.code for f in found] == [f["code"] for f in result.metadata["findings"]]
    assert (found[0].code, latest_drift(result)) == ("drift-unmeasured", None)


def test_the_sparse_table_that_has_no_drift_stays(shared, found):
    points = invprob.read_points(shared / "faults" / "sparse_no_drift.csv")
    assert abs(BY_SEGMENTS.apply(points).positions - points.positions).max() < 20
    assert found


def test_too_many_segments_give_way_to_fewer(found):
    steady = blinking_table(1500)
    corrected = Processing(drift_segments=40).apply(drifted(steady))
    assert (errors(corrected, steady) < 8).all()
    assert {f.code for f in found} >= {"drift-fewer-segments"}


def test_a_bleached_end_does_not_spoil_the_rest(found):
    tubes, late = blinking_table(4000), blinking_table(400, 1, "anywhere")
    steady = joined(tubes.select(tubes["frame"] <= 900), late.select(late["frame"] > 900))
    corrected = BY_SEGMENTS.apply(drifted(steady))
    assert (errors(corrected, steady) < 5).all()
    assert (found[0].code, found[0].count) == ("drift-segments-lost", 1)


def test_depths_that_tell_nothing_are_left_alone(found):
    steady = blinking_table(2500)
    z = np.random.default_rng(0).uniform(-2000, 2000, len(steady))
    points = drifted(steady).replace(columns={**drifted(steady).columns, "z [nm]": z})
    corrected = BY_SEGMENTS.apply(points)
    assert (errors(corrected, steady)[:2] < 4).all()
    np.testing.assert_array_equal(corrected["z"], z)
    assert "along z" in found[0].cause


@pytest.mark.parametrize("beads", [1, 3])
def test_beads_give_the_drift_of_a_sample_without_structure(beads, found):
    molecules = blinking_table(3000, 0, "anywhere")
    steady = joined(molecules, *(bead(900 * k + 500, 700, k) for k in range(beads)))
    corrected = BY_BEADS.apply(drifted(steady))
    assert (errors(corrected, steady) < [1, 1, 2]).all()
    assert latest_drift(corrected).source.startswith(f"{beads} fiducial")
    assert latest_drift(corrected).error_nm == pytest.approx(errors(corrected, steady)[0], abs=0.4)
    assert not found


def test_beads_that_come_go_and_creep(found):
    gappy = [frame for frame in range(1, 1001) if not 400 < frame < 450 and frame % 7]
    steady = joined(
        bead(500, 500, 0, gappy),
        bead(1500, 500, 1, range(1, 700)),
        bead(2500, 500, 2, range(300, 1001)),
        bead(3500, 500, 3, creep=200),
    )
    assert (errors(BY_BEADS.apply(drifted(steady)), steady) < [1, 1, 2]).all()
    assert [(f.code, f.count, f.severity) for f in found] == [("fiducials-loose", 1, "note")]


def test_beads_follow_a_jolt_and_outlast_the_filter():
    steady = joined(blinking_table(500), bead(4500, 500, 0))
    jolted = steady.replace(
        columns={**steady.columns, "x [nm]": steady["x"] + 200 * (steady["frame"] > 600)}
    )
    corrected = BY_BEADS.replace(filter="y < 4400").apply(jolted)
    left = corrected["x"] - steady["x"][steady["y"] < 4400]
    assert np.quantile(abs(left - np.median(left)), 0.95) < 6


def test_beads_that_cannot_be_trusted_are_named(found):
    two = joined(bead(500, 500, 0), bead(1500, 500, 1, creep=200))
    np.testing.assert_array_equal(BY_BEADS.apply(two).positions, two.positions)
    BY_BEADS.apply(joined(blinking_table(3000), bead(4500, 500, 0, range(1, 600))))
    assert [f.code for f in found] == ["fiducials-disagree", "fiducials-unseen"]
    for points in (blinking_table(3000), blinking_table(3000).select([]), bead(0, 0, 0, range(9))):
        with pytest.raises(InputError, match="no fiducial"):
            BY_BEADS.apply(points)
    with pytest.raises(InputError, match="Give one"):
        BY_BEADS.replace(drift_segments=5).apply(bead(0, 0, 0))


@pytest.mark.parametrize(("count", "frames"), [(25_000, 300), (8000, 300), (300, 30)])
def test_a_crowd_of_molecules_is_no_bead(count, frames, found):
    crowd = blinking_table(count, frames=frames)
    with pytest.raises(InputError, match="no fiducial"):
        BY_BEADS.apply(crowd)
    steady = joined(crowd, bead(4500, 500, 0, range(1, frames + 1)))
    assert (errors(BY_BEADS.apply(drifted(steady)), steady) < BEAD_NOISE / 2).all()
    assert not found
