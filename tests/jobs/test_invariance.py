"""What must not matter. The result in a region barely changes when the image is cropped around it,
mirrored, transposed, scaled, offset, repeated, or given something odd far away."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from helpers import spots
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob.metrics.matching import pairs
from napari_invprob.simulate import phantoms

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")

CHANGES = ("crop", "mirror", "transpose", "scale", "offset", "repeat", "odd")
FAILING = {
    ("dim_cell", "odd"): "the brightest object decides λ and when the solver stops",
}
"""The scenes and changes that do matter today, with the cause."""


def each(*scenes):
    def marks(case):
        return [pytest.mark.xfail(reason=FAILING[case], strict=True)] if case in FAILING else []

    cases = [(scene.__name__, change) for scene in scenes for change in CHANGES]
    return pytest.mark.parametrize(
        ("scene", "change"),
        [pytest.param(globals()[case[0]], case[1], marks=marks(case)) for case in cases],
    )


class Changed(NamedTuple):
    data: np.ndarray
    places: np.ndarray
    """The y and x that each pixel had."""
    gain: float = 1.0
    offset: float = 0.0


def changed(data, change, odd=None):
    """The region that counts is the middle half of each side. `odd` adds something to a corner."""
    n, places = data.shape[-1], np.indices(data.shape[-2:])
    move = {
        "crop": lambda a: a[..., n // 4 - 2 : 2 - n // 4, n // 4 - 2 : 2 - n // 4],
        "mirror": lambda a: a[..., ::-1],
        "transpose": lambda a: a.swapaxes(-1, -2),
    }.get(change, lambda a: a)
    data, places = move(data), move(places)
    if change == "repeat":
        data, places = np.concatenate([data, data[..., ::-1]], -1), np.dstack([places, places + n])
    if change == "odd":
        data = data.copy()
        odd(data[..., : n // 6, : n // 2], np.random.default_rng(5))
    gain, offset = {"scale": (37.5, 0), "offset": (1, 500)}.get(change, (1, 0))
    return Changed(np.float32(gain * data + offset), places, gain, offset)


def in_the_region(positions, side):
    return ((positions >= side // 4) & (positions < side - side // 4)).all(axis=-1)


def moved_back(positions, places):
    """Where positions in the changed image were. Both count from the first pixel's centre."""
    return np.stack(
        [ndimage.map_coordinates(np.float64(p), positions.T, order=1) for p in places], 1
    )


# Deconvolution: a change may add a fifth to the squared error, which is 0.8 dB.


def photographed(photons, seed):
    truth = phantoms.cell((192, 192), seed)
    truth = photons * truth / truth.max() + 5
    rng, light = np.random.default_rng(seed), ndimage.gaussian_filter(truth, 1.6)
    return np.float32(rng.poisson(light) + rng.normal(0, 1.5, light.shape)), truth


def dim_cell():
    return photographed(40, 1)


def bright_cell():
    return photographed(1000, 2)


def bright_dirt(corner, rng):
    speck = np.zeros(corner.shape)
    speck[8:20, 30:50] = 10 * corner.mean() + 5000
    corner += rng.poisson(ndimage.gaussian_filter(speck, 1.6))


@cache
def deconvolved(scene, change):
    data, truth = scene()
    data, places, gain, offset = changed(data, change, bright_dirt)
    result = invprob.deconvolve(data, invprob.Gaussian(fwhm=376.8), pixel_size=100).data
    inside, image = in_the_region(np.moveaxis(places, 0, -1), len(truth)), truth.copy()
    image[*places[:, inside]] = (result[inside] - offset) / gain
    return image, truth


@each(dim_cell, bright_cell)
def test_a_deconvolution(scene, change):
    (plain, truth), (other, _) = deconvolved(scene, None), deconvolved(scene, change)
    assert np.sum((other - plain) ** 2) < 0.2 * np.sum((plain - truth) ** 2)


# Spots: a change may cost 0.03 of F1, or one spot.


def on(background, count, photons, seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, len(background), (count, 2))
    fluxes = photons * rng.lognormal(0, 0.3, count)
    return spots(places, fluxes, background.shape, 1.3, background, seed), places - 0.5


def spots_on_a_sky():
    return on(np.full((256, 256), 60.0), 400, 900, 3)


def spots_on_a_cell():
    cell = ndimage.gaussian_filter(phantoms.cell((256, 256), 4), 2.5)
    return on(40 + 400 * cell / cell.max(), 400, 1500, 4)


def crowded_cell(corner, rng):
    count = corner.size // 4
    corner += spots(
        rng.uniform(3, np.array(corner.shape) - 3, (count, 2)), 3000, corner.shape, 1.3, 0
    )


@cache
def spot_score(scene, change):
    data, truth = scene()
    side, (data, places, _, _) = len(data), changed(data, change, crowded_cell)
    found = moved_back(invprob.find_sources(data).positions, places)
    found, truth = (rows[in_the_region(rows, side)] for rows in (found, truth))
    return 2 * len(pairs(found, truth, 2)[0]) / (len(found) + len(truth))


@each(spots_on_a_sky, spots_on_a_cell)
def test_spots(scene, change):
    assert spot_score(scene, None) > 0.8
    assert spot_score(scene, change) == pytest.approx(spot_score(scene, None), abs=0.03)


# Molecules: a change may cost three points of the Jaccard index at 100 nm.


def blinking(count, frames, seed):
    """On a few lines through the middle of the field, so that the middle is its densest part."""
    rng = np.random.default_rng(seed)
    along = rng.uniform(-30, 30, (frames, count, 1))
    lines = rng.integers(6, size=(frames, count))
    turns = np.exp(1j * rng.uniform(0, np.pi, 6))[lines]
    places = 32 + rng.uniform(-9, 9, (6, 2))[lines] + along * np.dstack([turns.imag, turns.real])
    photons = 1500 * rng.lognormal(0, 0.15, (frames, count))
    movie = [spots(places[k], photons[k], (64, 64), 1.15, 30, k) for k in range(frames)]
    return np.stack(movie), places - 0.5


def sparse_movie():
    return blinking(12, 80, 6)


def tubes():
    """The middle of the ISBI 2013 tubes has no molecule that stands alone."""
    if not (folder := Path(__file__).resolve().parents[3] / "shared/data/smlm").is_dir():
        pytest.skip("the public data in ../shared/data are absent")
    truth = invprob.read_points(folder / "tubes_truth.csv")
    places = [truth.positions[truth["frame"] == frame] / 100 - 0.5 for frame in range(1, 21)]
    return np.float32(invprob.read(folder / "tubes.tif").data[:20]), places


def fiducial(corner, rng):
    for frame in corner:
        frame += spots([[5, 16]], 40_000, frame.shape, 1.15, 0, rng.integers(2**31))


@cache
def molecule_score(scene, change):
    movie, truth = scene()
    side, (movie, places, _, _) = movie.shape[-1], changed(movie, change, fiducial)
    table = invprob.localize(movie, pixel_size=100, axes="TYX")
    positions, counts = moved_back(table.positions / 100 - 0.5, places), np.zeros(2)
    for frame, true in enumerate(truth, 1):
        found = positions[table["frame"] == frame]
        found, true = (rows[in_the_region(rows, side)] for rows in (found, true))
        matched = len(pairs(found, true, 1)[0])
        counts += matched, len(found) + len(true) - matched
    return 100 * counts[0] / counts[1]


@each(sparse_movie, tubes)
def test_molecules(scene, change):
    assert molecule_score(scene, None) > 60
    assert molecule_score(scene, change) == pytest.approx(molecule_score(scene, None), abs=3)
