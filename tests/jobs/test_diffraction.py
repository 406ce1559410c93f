"""Diffraction tomography, against the exact field of a cylinder."""

from functools import cache

import numpy as np
import pytest

import napari_invprob as invprob
from napari_invprob import InputError, cli
from napari_invprob.jobs.diffraction import ODT
from napari_invprob.simulate import cylinder

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
ANGLES, PIXEL = np.arange(0, 360, 12), 200
K = 2 * np.pi * 1.335 * PIXEL / 600
FROM_THE_CELL = np.hypot(*np.ogrid[-23.5:24, -27.5:20])


@cache
def field(step, distance=20):
    """A step of 0.07 delays the light by 4 rad."""
    cell = {"radius": 14, "index": 1 + step / 1.335, "offset": 4}
    return cylinder.fields(ANGLES, 48, wave_number=K, distance=distance, **cell)


def solved(data, distance=20, **job):
    job = {"name": "odt", "angles": ANGLES, "wavelength": 600, "distance": distance * PIXEL} | job
    return invprob.run(invprob.Recipe(job=job, pixel_size=PIXEL, regularizer="tv"), data)


def codes(result):
    return {one["code"] for one in result.metadata["findings"] if one["severity"] == "warning"}


def noisy(values, sigma=0.02):
    return values + np.random.default_rng(0).normal(0, sigma, (*values.shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(("kind", "made"), [("total", 300), ("scattered", 1)])
def test_a_thick_cell_gets_rytov_and_its_index(kind, made):
    data = noisy(field(0.07)) * made - (kind == "scattered")
    data[3, 20:22] = np.nan
    result = solved(data)
    estimates = result.metadata["estimates"][0]
    assert (estimates["field"], estimates["approximation"]) == (kind, "rytov")
    assert result.data[FROM_THE_CELL < 11].mean() == pytest.approx(0.07, rel=0.1)
    assert result.data[FROM_THE_CELL > 17].mean() < 0.003
    assert codes(result) <= {"unmeasured"}


def test_a_thin_cell_keeps_born():
    result = solved(noisy(field(0.002), 0.01) - 1)
    assert result.metadata["estimates"][0]["approximation"] == "born"
    assert result.data[FROM_THE_CELL < 11].mean() == pytest.approx(0.002, rel=0.1)


def test_born_on_a_thick_cell_is_warned_of():
    assert "born-too-thick" in codes(solved(field(0.04), approximation="born"))


def test_amplitude_and_phase_are_the_field():
    u = noisy(field(0.07))
    apart = solved(np.angle(u), amplitude=abs(u))
    np.testing.assert_allclose(apart.data, solved(u).data, atol=0.002)
    with pytest.raises(InputError, match="amplitude has shape"):
        solved(np.angle(u), amplitude=abs(u)[1:])


def test_a_phase_that_the_background_shifts_is_warned_of():
    assert "phase-background" in codes(solved(field(0.03) * np.exp(1.5j), approximation="rytov"))


def test_a_simulation_in_rytovs_approximation_is_near_the_exact_field():
    job = ODT(angles=ANGLES, wavelength=600, distance=20 * PIXEL, approximation="rytov")
    like = invprob.Stack(field(0.03), pixel_size_um={"X": PIXEL / 1000})
    made = job.model(like, 0).recorded(np.float32(0.03 * np.clip(14.5 - FROM_THE_CELL, 0, 1)))
    assert np.linalg.norm(made + 1 - field(0.03)) < 0.1 * np.linalg.norm(made)


def test_the_command_takes_a_files_angles_in_radians(tmp_path):
    np.savez(tmp_path / "cell.npz", data=field(0.07), angles=np.deg2rad(ANGLES))
    flags = "--pixel-size 200 --wavelength 600 --distance 4000 --approximation rytov --lam 0.1"
    words = ["odt", str(tmp_path / "cell.npz"), "-o", str(tmp_path / "n.tif"), *flags.split()]
    assert cli.main(words) == 0
    found = invprob.read(tmp_path / "n.tif").data
    assert found[FROM_THE_CELL < 11].mean() == pytest.approx(0.07, rel=0.1)
