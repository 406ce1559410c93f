"""CT as a scanner gives it. The sinograms are those of ellipses, in closed form."""

import numpy as np
import pytest
import scipy.io
from helpers import random, snr
from scanners import HEAD, drawn, pebbles, scanned, turn

import napari_invprob as invprob
from napari_invprob import InputError, Stack
from napari_invprob.jobs.tomography.rings import without_rings
from napari_invprob.operators import Projector
from napari_invprob.operators.fan import FanProjector
from napari_invprob.operators.gridded import GriddedProjector

pytestmark = pytest.mark.filterwarnings("error::napari_invprob.InvprobWarning", "ignore:divide")

SAMPLE = pebbles()
TRUTH = drawn(SAMPLE, 64)
TUBE = np.array([(1, 0.8, 0.8, 0, 0, 0), (-1, 0.72, 0.72, 0, 0, 0), (0.5, 0.1, 0.1, 0.3, 0.1, 0)])
WIRE = np.array([(0.3, 0.7, 0.6, 0, 0, 0), (3, 0.03, 0.03, 0, 0, 0), (1, 0.1, 0.1, 0.3, 0.3, 0)])
FOUR = np.array([(1, 0.15, 0.15, x, y, 0) for x in (-0.4, 0.4) for y in (-0.4, 0.4)])


def noisy(sinogram, share=0.003):
    return sinogram + share * sinogram.max() * random(sinogram.shape)


def fbp(data, **settings):
    return invprob.tomography(data, solver="fbp", **settings)


def codes(result):
    return {finding["code"] for finding in result.metadata["findings"]}


def found(result):
    return result.metadata["estimates"][0]


@pytest.mark.parametrize(
    ("sample", "radius", "expected"),
    [
        (HEAD, 32, set()),
        (HEAD, 27, set()),
        (TUBE, 32, set()),
        (FOUR, 32, set()),
        (SAMPLE, 32, set()),
        (HEAD, 70, {"wide-sample", "not-checked"}),
        (FOUR, 70, {"wide-sample", "not-checked"}),
    ],
)
def test_a_plain_half_turn_raises_no_false_alarm(sample, radius, expected):
    assert codes(fbp(noisy(scanned(sample, turn(60), 64, radius)))) == expected


def test_raw_counts_need_no_flat():
    counts = np.random.default_rng(0).poisson(3e4 * np.exp(-scanned(SAMPLE, turn(90), 64) / 30))
    result = invprob.tomography(counts.astype(np.uint16))
    assert codes(result) == {"raw-counts"}
    assert snr(30 * result.data, TRUTH) > 24


@pytest.mark.parametrize("angles", [turn(90, 360), np.linspace(0, 360, 91), turn(91, 360)])
@pytest.mark.parametrize("stated", [(), "0:360"])
def test_a_full_turn_is_noticed_or_given_as_a_range(angles, stated):
    sinogram = noisy(scanned(SAMPLE, angles, 64))
    assert snr(fbp(sinogram, angles=stated), fbp(sinogram, angles=angles).data) > 60


def test_stated_angles_stand_but_are_questioned():
    with pytest.warns(invprob.InvprobWarning, match="look like a full turn"):
        assert "angles" not in found(fbp(scanned(SAMPLE, turn(90, 360), 64), angles=turn(90)))


def test_transposed_sinograms_and_stacks_of_projections_are_noticed():
    sinograms = np.stack([noisy(scanned(pebbles(k), turn(80), 64)) for k in range(3)])
    right = fbp(sinograms).data
    assert snr(fbp(sinograms[0].T), right[0]) > 60
    result = fbp(sinograms.swapaxes(0, 1))
    assert (result.axes, codes(result)) == ("ZYX", {"axes"})
    assert snr(result, right) > 60


def test_projections_of_a_sample_that_is_the_same_in_all_rows_are_noticed():
    sinograms = noisy(np.stack([scanned(SAMPLE, turn(60), 64)] * 12))
    assert snr(fbp(sinograms.swapaxes(0, 1)), fbp(sinograms).data) > 60


def test_the_full_turn_of_an_ellipse_is_noticed():
    """Its views repeat after half a turn, as those of a square do after a quarter."""
    ellipse = np.array([(1, 0.8, 0.5, 0, 0, 20)])
    assert "full-turn" in codes(fbp(noisy(scanned(ellipse, turn(90, 360), 64))))


def test_a_stack_shares_one_centre_and_one_lambda():
    slices = np.stack([noisy(scanned(SAMPLE, turn(60), 72, 32, 38.3), s) for s in (0.002, 0.003)])
    result = invprob.tomography(Stack(slices, "ZYX"), size=64)
    assert len(result.metadata["estimates"]) == 1
    assert found(result)["centre"] == pytest.approx(38.3, abs=0.2)
    assert min(snr(image, TRUTH) for image in result.data) > 24


def test_rings_are_removed_unless_they_are_to_stay():
    clean = noisy(scanned(SAMPLE, turn(120), 96))
    offsets = 0.015 * clean.max() * random((96,), 3) + 0.2 * clean.max() * (np.arange(96) == 30)
    ours, kept = (fbp(clean + offsets, remove_rings=remove) for remove in (True, False))
    assert "rings" in codes(ours) - codes(kept)
    assert snr(ours, fbp(clean).data) > snr(kept, fbp(clean).data) + 10


@pytest.mark.parametrize("sample", [TUBE, WIRE])
@pytest.mark.parametrize(("degrees", "centre", "radius"), [(180, 63.5, 64), (360, 18.0, 110)])
def test_round_objects_about_the_axis_survive_the_removal(sample, degrees, centre, radius):
    clean = noisy(scanned(sample, turn(120, degrees), 128, radius, centre))
    mended, size = without_rings(clean + 0.005 * clean.max() * random((128,), 3), centre)
    assert size
    assert abs(mended - clean).max() < 0.02 * clean.max()


def test_a_bin_that_responds_erratically_is_left_out():
    clean = noisy(scanned(SAMPLE, turn(120), 96))
    faulty = clean + 0.1 * clean.max() * random((120, 1), 3) * (np.arange(96) == 30)
    result = fbp(faulty, screen=False)
    assert "erratic-bins" in codes(result)
    assert snr(result, fbp(clean).data) > snr(fbp(faulty, remove_rings=False), fbp(clean).data) + 6


def test_pet_keeps_its_offsets():
    efficiency = 1 + 0.1 * random((64,))
    counts = np.random.default_rng(0).poisson(20 * efficiency * scanned(SAMPLE, turn(60), 64))
    np.testing.assert_array_equal(fbp(counts).data, fbp(counts, remove_rings=False).data)


def test_a_sample_wider_than_the_detector_gets_a_larger_grid():
    result = invprob.tomography(noisy(scanned(SAMPLE, turn(60), 48, radius=50)))
    inside = np.hypot(*np.ogrid[-23.5:24, -23.5:24]) < 22
    assert result.shape == (48, 48)
    assert snr(result.data[inside], drawn(SAMPLE, 48, 50)[inside]) > 20


def test_a_result_smaller_than_the_sample_is_the_middle_of_the_whole():
    result = invprob.tomography(noisy(scanned(SAMPLE, turn(60), 64)), size=24)
    assert snr(result, TRUTH[20:44, 20:44]) > 20


@pytest.mark.parametrize("centre", [8.4, 50.7])
def test_a_full_turn_with_the_axis_near_an_edge(centre):
    result = fbp(noisy(scanned(SAMPLE, turn(200, 360), 60, 52, centre), 0.001))
    assert found(result)["centre"] == pytest.approx(centre, abs=0.2)
    assert result.shape[0] > 100
    assert snr(result, drawn(SAMPLE, result.shape[0], 52)) > 23


@pytest.mark.parametrize("source", [90, -90])
def test_the_fan_projector_against_closed_forms(source):
    A = FanProjector((64, 64), turn(30, 360), 72, 1.0, 34.2, source)
    assert snr(A(TRUTH), scanned(SAMPLE, A.angles, 72, 32, 34.2, source)) > 37
    y = random(A.out_shape)
    assert np.vdot(A(TRUTH), y) == pytest.approx(np.vdot(TRUTH, A.adjoint(y)), rel=1e-4)


@pytest.mark.parametrize(("solver", "degrees"), [("fbp", 360), ("fbp", 230), ("auto", 360)])
def test_a_fan_beam_takes_its_geometry_from_the_file(tmp_path, solver, degrees):
    angles = turn(120, degrees)
    geometry = {"distanceSourceOrigin": 45, "distanceSourceDetector": 90, "pixelSize": 1}
    scan = {"sinogram": noisy(scanned(SAMPLE, angles, 64, source=90), 0.005)}
    scipy.io.savemat(tmp_path / "a.mat", {"ct": scan | {"setup": geometry | {"angles": angles}}})
    result = invprob.tomography(invprob.read(tmp_path / "a.mat"), solver=solver)
    assert result.pixel_size_um["X"] == 500
    assert snr(result, TRUTH) > 21


def test_edges_sharper_than_a_pixel_draw_no_chequerboard():
    sinogram = noisy(scanned(SAMPLE, turn(60), 64), 0.001)
    assert snr(invprob.tomography(sinogram), TRUTH) > snr(fbp(sinogram), TRUTH) + 1
    exact = Projector((64, 64), turn(60), 64)(TRUTH)
    assert snr(invprob.tomography(exact), TRUTH) > 35


def test_an_incomplete_fan_is_refused():
    with pytest.raises(InputError, match="--detector-distance"):
        fbp(np.ones((20, 16)), source_distance=100)


@pytest.mark.parametrize(("side", "centre"), [(64, None), (63, 29.3)])
def test_the_gridded_projector_equals_the_plain_one(side, centre):
    image, geometry = drawn(SAMPLE, side), ((side, side), turn(37, 360), 70, 1.0, centre)
    A, y = GriddedProjector(*geometry), random((37, 70))
    assert snr(A(image), Projector(*geometry)(image)) > 45
    assert np.vdot(A(image), y) == pytest.approx(np.vdot(image, A.adjoint(y)), rel=1e-4)


def test_a_mosaic_gives_about_the_lambda_of_the_whole_slice(monkeypatch):
    sinogram = noisy(scanned(pebbles(count=20), turn(400), 384), 0.01)
    once = {"name": "auto", "iterations": 1, "tol": 0}
    whole = found(invprob.tomography(sinogram, solver=once))["lam"]
    monkeypatch.setattr("napari_invprob.jobs.tomography.scan._LARGE", 384)
    monkeypatch.setattr("napari_invprob.jobs.tomography.scan._TILE", 64)
    part = found(invprob.tomography(sinogram, solver=once))["lam"]
    assert part != whole
    assert 0.5 < part / whole < 2


def test_nxtomo_parts_its_frames_by_their_keys(tmp_path):
    h5py = pytest.importorskip("h5py")
    truth, angles = np.stack([TRUTH, 0.5 * TRUTH]) / 40, turn(70, -180)
    beam = 1e4 * (1 + 0.1 * random((2, 64)))
    views = beam * np.exp(-scanned(SAMPLE, angles, 64)[:, None] * [[1], [0.5]] / 40)
    frames = np.concatenate([[0 * beam, beam], views[:30], [beam], views[30:], [beam / 2]]) + 90
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/instrument/detector/data"] = frames
        file["entry/instrument/detector/image_key"] = np.repeat(
            [2, 1, 0, 1, 0, 3], [1, 1, 30, 1, 40, 1]
        )
        file["entry/sample/rotation_angle"] = np.r_[0, 0, angles[:30], 0, angles[30:], 0]
    assert snr(fbp(invprob.read(tmp_path / "scan.nxs", lazy=True)), truth) > 22


def test_real_scans_give_their_geometry(shared):
    wood = invprob.read(shared / "tomography" / "wood_360.tif").data
    assert found(fbp(wood[:, 254:]))["centre"] == pytest.approx(30, abs=1)
    neutrons = fbp(invprob.read(shared / "tomography" / "neutron_360_raw.tif"))
    assert codes(neutrons) >= {"raw-counts", "full-turn", "rings"}
    assert found(neutrons)["centre"] == pytest.approx(245.5, abs=1)
    assert codes(fbp(invprob.read(shared / "faults" / "nxtomo.nxs"))) <= {"centre", "rings"}


@pytest.mark.parametrize(("radius", "varies"), [(26, True), (26, False), (48, False)])
def test_a_beam_that_varies_is_divided_by_its_air(radius, varies):
    """A sample that is wider than the detector shows no air, and is left alone."""
    rng, body = np.random.default_rng(0), pebbles(4)
    beam = (np.linspace(1, 0.85, 90) * rng.normal(1, 0.02, 90))[:, None] ** varies
    counts = rng.poisson(2e4 * beam * np.exp(-0.02 * scanned(body, turn(90), 64, radius)))
    result = invprob.tomography(counts, flats=np.full((1, 64), 2e4), lam=0.05)
    found = {one["code"] for one in result.metadata["findings"]}
    assert ("beam-varies" in found) == varies
    if radius < 32:
        truth = 0.02 * drawn(body, 64, radius)
        assert np.linalg.norm(result.data - truth) < 0.08 * np.linalg.norm(truth)
        assert "wide-sample" not in found


def test_a_clean_scan_of_many_views_is_no_worse_than_fbp():
    sinogram, truth = scanned(pebbles(2), turn(120), 64), drawn(pebbles(2), 64)
    ours, plain = (invprob.tomography(sinogram, solver=name).data for name in ("auto", "fbp"))
    assert np.linalg.norm(ours - truth) < 0.9 * np.linalg.norm(plain - truth)
