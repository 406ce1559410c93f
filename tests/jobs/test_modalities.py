"""Table 1 of Soubies et al.: each row against its physics, and through its sample."""

import numpy as np
import pytest
from helpers import gaussian, problem_of, random
from scipy.special import hankel1

import napari_invprob as invprob
from napari_invprob import InputError, Recipe
from napari_invprob.jobs.assembled import TIRF, CryoEM
from napari_invprob.jobs.diffraction import ODT
from napari_invprob.jobs.sim import SIM
from napari_invprob.operators import Projector, Rotation, Summation
from napari_invprob.samples.catalogue import SAMPLES


@pytest.mark.parametrize("name", ["ct", "widefield", "sim", "tirf", "odt", "cryo-em", "mri"])
@pytest.mark.filterwarnings("error::napari_invprob.InvprobWarning")
def test_each_sample_reconstructs_from_its_recipe(name):
    sample = SAMPLES[name].make()
    recipe = Recipe.from_toml(sample.recipe.to_toml())
    result, problem = invprob.run(recipe, sample.data), problem_of(sample.data, recipe)
    plain = problem.model.image(problem.operator.adjoint(problem.signal))
    ours, theirs = (
        np.corrcoef(np.ravel(x), sample.truth.data.ravel())[0, 1] for x in (result, plain)
    )
    assert ours > max(0.9, theirs)
    assert result.pixel_size_um == pytest.approx(sample.truth.pixel_size_um)
    assert Recipe(job=name).job.name == recipe.job.name


def test_sim_recovers_a_frequency_beyond_the_wide_field_cutoff():
    job, wave = (
        SIM(psf=invprob.Airy(na=1.3, wavelength=520)),
        np.cos(2 * np.pi * 18 * np.arange(64) / 64),
    )
    truth = (2 + wave) * np.ones((64, 1))  # A period of 142 nm; the cutoff is at 200.
    data = job.operator(truth.shape, 40)(truth)
    assert data.mean(axis=0).std() < 0.01
    result = invprob.run(Recipe(job=job, pixel_size=80), data + 0.003 * random(data.shape))
    assert 2 * np.mean(result.data * wave) == pytest.approx(1, abs=0.15)


def test_tirf_decays_over_the_penetration_depth():
    H = TIRF(angles=70, thickness=10).operator((30, 1, 1), None)
    depth = 488 / (4 * np.pi * np.sqrt((1.518 * np.sin(np.deg2rad(70))) ** 2 - 1.335**2))
    seen = H.adjoint(np.ones((1, 1, 1))).ravel()
    assert seen[20] / seen[0] == pytest.approx(np.exp(-200 / depth))
    with pytest.raises(InputError, match=r"critical one, 61\.6"):
        TIRF(angles=50).operator((3, 1, 1), None)


def test_odt_is_the_born_sum_over_hankel_functions():
    n, pixel = 65, 100.0
    index, k = gaussian((n, n), 3, (28, 36)), 2 * np.pi * 1.335 * pixel / 488
    found = ODT(angles=(0, 90), distance=30 * pixel).operator((n, n), pixel)(index)
    z, x = np.indices((n, n)) - 32.0
    for row, turned in zip(found, (index, np.rot90(index)), strict=True):
        source = 2 * k**2 / 1.335 * turned * np.exp(1j * k * (z - 30))
        field = [
            np.sum(0.25j * hankel1(0, k * np.hypot(30 - z, at - x) + 1e-6) * source) for at in x[0]
        ]
        assert np.linalg.norm(row - field) < 0.02 * np.linalg.norm(field)


def test_cryo_em_has_its_first_zero_where_defocus_puts_it():
    point = np.zeros((1, 256, 256))
    point[0, 128, 128] = 1
    job = CryoEM(angles=0, defocus=2000, amplitude_contrast=0, aberration=0)
    spectrum = abs(np.fft.rfft2(job.operator(point.shape, 0.5)(point)[0]))[0]
    assert 30 + np.argmin(spectrum[30:80]) == pytest.approx(
        128 / np.sqrt(0.0019687 * 2000), abs=0.6
    )


def test_the_projector_is_a_sum_after_a_rotation():
    x, angles = gaussian((41, 41), 3, (15, 24)), np.array([0, 30, 100])
    R = Rotation(x.shape, -angles)
    np.testing.assert_allclose(
        Projector(x.shape, angles, 41)(x), (Summation(R.out_shape, [1]) @ R)(x), atol=2e-3
    )


def test_data_that_do_not_fit_are_named():
    with pytest.raises(InputError, match=r"\(9, 8, 8\).*\(5, 8, 8\)"):
        invprob.run(
            Recipe(job={"name": "sim", "psf": np.ones((3, 3))}, pixel_size=80), np.ones((5, 8, 8))
        )
    with pytest.raises(InputError, match="--pixel-size"):
        invprob.run(Recipe(job="cryo-em"), np.ones((41, 8, 8)))
