"""Movies from a simulator that shares no model with the fit."""

from functools import cache

import numpy as np
import pytest
from helpers import finish
from scipy import ndimage, spatial

import napari_invprob as invprob
from napari_invprob import InputError, localize
from napari_invprob.engine.memory import begin
from napari_invprob.engine.schedule import Resources
from napari_invprob.errors import findings_to
from napari_invprob.metrics.matching import match, pairs
from napari_invprob.simulate.movies import MoleculeMovie

SPARSE = MoleculeMovie(size=72, frames=60, seed=3)


@cache
def recorded(**changes):
    return SPARSE.replace(**changes).record()


def run(movie, **settings):
    """The table, and the codes of the warnings."""
    said = []
    with findings_to(said.append):
        found = localize(movie, threads=1, **settings)
    return found, {finding.code for finding in said if finding.severity == "warning"}


def errors(found, truth):
    rows, true_rows = [], truth.by_frame()
    for frame, own in found.by_frame().items():
        theirs = true_rows.get(frame, own[:0])
        i, j = pairs(found.positions[own], truth.positions[theirs], 250)
        rows.append([own[i], theirs[j]])
    ours, theirs = np.concatenate(rows, axis=1)
    return found.select(ours), found.positions[ours] - truth.positions[theirs]


@pytest.mark.parametrize(
    "changes",
    [
        {"camera": "emccd"},
        {"photons": 15_000, "background": 100, "on_time": 5},
        {"photons": 500, "background": 10},
        {"astigmatism": 60},
        {"motion": 40},
        {"on_time": 40, "seed": 5},
        {"backdrop": "cell"},
        {"backdrop": "disc"},
        {"backdrop": "haze"},
    ],
    ids=str,
)
def test_sparse_movies_give_their_molecules_and_no_warning(changes):
    movie, truth = recorded(**changes)
    found, codes = run(movie)
    assert match(found, truth, 250).jaccard >= 95
    assert not codes


def test_a_crowd_out_of_focus():
    movie, truth = recorded(density=2, size=48, frames=20)
    found, codes = run(movie)
    assert match(found, truth, 250).jaccard >= 85
    assert not codes


def test_the_scatter_is_the_uncertainty_and_the_gain_is_the_camera_s():
    movie, truth = recorded(aberration=0, size=128, frames=40)
    found, _ = run(movie)
    matched, differences = errors(found, truth)
    assert (differences / matched["uncertainty"][:, None]).std() == pytest.approx(1, abs=0.15)
    (known,) = found.metadata["estimates"]
    assert (known["psf"], known["background_texture"]) == ("learnt", False)
    assert known["gain"] == pytest.approx(2.1, rel=0.12)


def test_a_fiducial_on_a_cell_is_one_row_in_every_frame():
    movie, truth = recorded(backdrop="cell", fiducials=1)
    found, _ = run(movie)
    near = [
        t.select(np.linalg.norm(t.positions - truth.positions[-1], axis=1) < 250)
        for t in (found, truth)
    ]
    assert np.mean(np.bincount(near[0]["frame"]) == np.bincount(near[1]["frame"])) > 0.97
    assert np.sum(near[0]["intensity"] > 15_000) == SPARSE.frames


def test_a_background_that_moves_is_followed_through_the_movie():
    movie, truth = recorded(size=40, frames=750, density=0.15)
    rng = np.random.default_rng(0)
    cell = ndimage.gaussian_filter(rng.standard_normal((40, 60)), 2.5, mode="wrap")
    cell = 100 + 30 * cell / cell.std()
    moving = [ndimage.shift(cell, (0, -t / 250), order=1)[:, :40] for t in range(750)]
    found, _ = run(movie.replace(data=movie.data + 2.1 * rng.poisson(np.maximum(moving, 0))))
    assert match(found, truth, 250).jaccard >= 95


def test_one_frame_on_a_bright_disc():
    movie, truth = recorded(backdrop="disc", frames=1, size=160)
    found, codes = run(movie)
    assert match(found, truth, 250).jaccard >= 85
    assert codes == {"few-frames"}


@pytest.mark.parametrize("method", ["cel0", "l1"])
def test_the_grid_methods_have_the_same_background_and_psf(method):
    movie, truth = recorded(backdrop="disc", defocus=100, size=48, spread=0.1, density=0.3)
    found, _ = run(movie, method={"name": method, "zoom": 2, "rounds": 2}, frames=(1, 8))
    assert match(found, truth, 250).jaccard >= 70


def test_faint_molecules_are_not_drawn_to_the_centres_of_pixels():
    faint = {"photons": 130, "background": 2, "pixel_size": 160, "defocus": 100, "on_time": 1}
    movie, _ = recorded(**faint, size=128, frames=150, density=0.2)
    shares = np.histogram((run(movie)[0].positions / 160 + 0.125) % 1, 4, (0, 1), density=True)[0]
    np.testing.assert_allclose(shares, 1, atol=0.05)


def test_camera_maps_undo_a_pattern_and_quiet_noisy_pixels(tmp_path):
    scene = SPARSE.replace(photons=500, background=10, frames=5, size=128)
    (movie, truth), (offset, variance, gain) = scene.record(), scene.camera_maps()
    rng = np.random.default_rng(0)
    shift, factor = rng.normal(0, 15, gain.shape), rng.lognormal(0, 0.2, gain.shape)
    noisy = 2000 * (rng.random(gain.shape) < 0.003)
    data = (movie.data - offset) * factor + offset + shift + rng.normal(0, noisy**0.5, movie.shape)
    maps = {
        "offset": offset + shift,
        "variance": variance * factor**2 + noisy,
        "gain": gain * factor,
    }
    maps["gain"][5, 5] = 0
    np.savez(tmp_path / "maps.npz", **maps)
    found, _ = run(
        movie.replace(data=data), camera_maps=tmp_path / "maps.npz", crop=(2, 3, 124, 122)
    )
    assert match(found, truth, 250).jaccard >= 95
    assert np.median(found["offset"]) == pytest.approx(10, abs=1)
    with pytest.raises(InputError, match="each cut to the movie's"):
        localize(movie, camera_maps=[offset[1:], variance[1:], gain[1:]])
    with pytest.raises(InputError, match="in that order"):
        localize(movie, camera_maps=[gain, variance, offset])


def test_masked_regions_and_blank_frames_cost_only_their_own_molecules():
    movie, truth = recorded(backdrop="cell")
    data, (y, x) = movie.data.astype(np.float32), np.indices(movie.shape[1:])
    hidden = (x + y < 45) | (np.hypot(y - 45, x - 50) < 9)
    data[:, hidden], data[::3] = np.nan, np.nan
    found, _ = run(movie.replace(data=data))
    clear = ~ndimage.binary_dilation(hidden, iterations=3)
    assert not ndimage.binary_erosion(hidden)[*(found.positions.T // 100).astype(int)].any()
    found, truth = (
        t.select(clear[*(t.positions.T // 100).astype(int)] & (t["frame"] % 3 != 1))
        for t in (found, truth)
    )
    assert match(found, truth, 250).jaccard >= 93


def test_a_saturated_molecule_is_one_row_with_a_flag_and_its_photons():
    movie, truth = recorded(photons=20_000, defocus=100)
    found, _ = run(movie.replace(data=np.minimum(movie.data, 4095)))
    assert match(found, truth, 250).jaccard >= 95
    assert 0.2 < found["saturated"].mean() < 0.9
    whole = run(movie)[0]["intensity"]
    assert np.quantile(found["intensity"], 0.9) == pytest.approx(np.quantile(whole, 0.9), rel=0.08)


def test_filtered_frames_are_reported():
    movie, truth = recorded(camera="emccd")
    blurred = ndimage.gaussian_filter(movie.data[:8].astype(np.float32), (0, 0.7, 0.7))
    found, _ = run(movie.replace(data=blurred))
    assert "correlated-noise" in {finding["code"] for finding in found.metadata["findings"]}
    assert match(found, truth.select(truth["frame"] <= 8), 250).jaccard >= 95


def test_bright_lone_spots_of_a_real_movie_are_one_row(shared):
    found = localize(invprob.read(shared / "smlm" / "af647_real.tif"), pixel_size=160)
    bright = found.select(found["intensity"] > np.median(found["intensity"]))
    others = [
        np.sum((np.linalg.norm(found.positions - place, axis=1) < 250) & (found["frame"] == frame))
        for place, frame in zip(bright.positions, bright["frame"], strict=True)
    ]
    assert len(bright) > 50
    chance = len(found) / 10 * np.pi * 250**2 / (128 * 160) ** 2
    assert np.mean(np.array(others) > 1) < chance + 2 / len(bright)


def test_tiles_give_the_rows_of_the_whole_frame():
    movie, truth = recorded(size=160, frames=8, density=0.5, backdrop="disc")
    recipe = invprob.Recipe(job="localize")
    finish((whole := begin(movie, recipe)).steps())
    budget = Resources(memory=0.6 * whole.plan.layout.memory((160, 160)))
    finish((tiled := begin(movie, recipe, whole.plan, resources=budget)).steps())
    assert len(tiled.blocks.tiles) >= 4
    assert match(tiled.result(), whole.result(), 30).jaccard > 98
    assert match(tiled.result(), truth, 250).jaccard >= 95


@pytest.mark.parametrize("defect", ["padding", "hot-pixels"])
def test_screened_pixels_count_as_unmeasured(defect):
    movie, truth = recorded(backdrop="cell")
    data = np.pad(movie.data, ((0, 0), (0, 30), (0, 17))) if defect == "padding" else +movie.data
    if defect == "hot-pixels":
        data[:, [10, 30, 50], [20, 41, 12]] += 900
    found, codes = run(movie.replace(data=data))
    assert match(found, truth, 250).jaccard >= 97
    assert codes <= {defect}


def test_the_densest_public_movie_stays_on_its_tubes(shared):
    movie = invprob.read(shared / "smlm" / "isbi2013_tubes.tif")
    tubes = spatial.KDTree(invprob.read_points(shared / "smlm" / "tubes_truth.csv").positions)
    found = localize(movie, pixel_size=100, frames=(100, 107))
    assert len(found) == pytest.approx(8 * 225, rel=0.15)
    assert np.mean(tubes.query(found.positions)[0] > 20) < 0.1


@pytest.mark.parametrize("frames", [32, 300])
def test_a_few_bright_molecules_get_no_halo(frames):
    paint = {"photons": 15_000, "background": 100, "on_time": 3, "density": 0.06}
    movie, truth = recorded(**paint, size=32, frames=frames)
    assert match(run(movie)[0], truth, 250).jaccard >= 95
