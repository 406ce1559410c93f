from functools import cache

import numpy as np
import pytest
import scipy.io
import yaml
from scipy import optimize

import napari_invprob as invprob
from napari_invprob import InputError, InvprobWarning, Recipe, localize
from napari_invprob.engine.memory import begin
from napari_invprob.metrics.matching import match
from napari_invprob.simulate.movies import MoleculeMovie

SCENE = MoleculeMovie(
    astigmatism=60, aberration=0, defocus=500, photons=4000, spread=0, background=50, camera="emccd"
).replace(size=72, frames=50, seed=5)
beads = cache(SCENE.beads)


@cache
def recorded(**changes):
    return SCENE.replace(**changes).record()


def image(z, y=0.0, x=0.0, size=21):
    frame = np.zeros((size, size))
    SCENE.psf(800.0).add(frame, z, 50 * size + y, 50 * size + x, 1.0)
    return frame


def bound(z):
    """The Cramér-Rao variance of z. EM gain costs half of the photons."""
    steps = [
        (image(*(at + step)) - image(*(at - step))) / 20
        for at in [np.array([z, 0, 0])]
        for step in 10 * np.eye(3)
    ]
    slopes = 2000 * np.reshape([*steps, image(z)], (4, -1))
    return np.linalg.inv(slopes / (2000 * image(z).ravel() + 25) @ slopes.T)[0, 0]


def test_lone_molecules_reach_the_bound_and_know_their_uncertainty():
    movie, truth = recorded()
    found = localize(movie, beads=beads())
    scores = match(found, truth, 250)
    assert scores.efficiency >= 78
    assert scores.rmse_z_nm < 1.3 * np.mean([bound(z) for z in np.arange(-450, 451, 100)]) ** 0.5
    assert np.mean(found["uncertainty_z"] ** 2) ** 0.5 == pytest.approx(scores.rmse_z_nm, rel=0.2)
    assert np.corrcoef(found["z"], found["sigma2"] - found["sigma1"])[0, 1] > 0.9
    assert np.median(found["intensity"]) == pytest.approx(2000, rel=0.15)


def test_a_crowd():
    movie, truth = recorded(density=1, size=48, frames=20, spread=0.3)
    assert match(localize(movie, beads=beads()), truth, 250).efficiency >= 55


def test_the_step_the_focal_shift_and_the_direction_scale_z():
    movie, _ = recorded(frames=6)
    plain = localize(movie, beads=beads().data, bead_step=40)
    job = {"name": "localize", "beads": beads(), "focal_shift": 0.8, "reverse_z": True}
    other = invprob.run(Recipe(job=job), movie)
    np.testing.assert_allclose(other["z"], -0.8 * plain["z"], atol=0.01)
    np.testing.assert_allclose(other["uncertainty_z"], 0.8 * plain["uncertainty_z"], atol=0.01)


def test_a_calibration_of_smap(tmp_path):
    """Its planes follow the stage, z0 counts from 1, and it lacks the last sample of each axis."""
    psf = np.stack([image(-40.0 * k) for k in range(-18, 21)], axis=-1)
    coefficients = np.zeros((20, 20, 38, 64), np.float32)
    coefficients[..., 0] = psf[:-1, :-1, :-1]
    cell = np.empty(1, object)
    cell[0] = coefficients
    spline = {"coeff": cell, "dz": 40, "z0": 19, "x0": 11}
    scipy.io.savemat(tmp_path / "beads_3dcal.mat", {"SXY": {"cspline": spline}})
    movie, truth = recorded()
    assert match(localize(movie, beads=tmp_path / "beads_3dcal.mat"), truth, 250).efficiency >= 78


def test_a_calibration_of_picasso(tmp_path):
    y, x = np.mgrid[-10:11, -10:11]

    def widths(z):
        def misfit(p, data=image(z)):  # noqa: B008
            return (p[0] * np.exp(-((x / p[1]) ** 2 + (y / p[2]) ** 2) / 2) + p[3] - data).ravel()

        return np.sqrt(optimize.least_squares(misfit, [0.05, 1.5, 1.5, 0]).x[1:3] ** 2 - 1 / 12)

    depths = np.arange(-600, 601, 50)
    across, down = np.polyfit(depths, [widths(z) for z in depths], 6).T.tolist()
    facts = {"X Coefficients": across, "Y Coefficients": down, "Magnification factor": 1.0}
    facts |= {"Number of frames": 25, "Step size in nm": 50}
    (tmp_path / "z.yaml").write_text(yaml.safe_dump(facts))
    movie, truth = recorded(frames=20)
    scores = match(localize(movie, beads=tmp_path / "z.yaml"), truth, 250)
    assert scores.jaccard > 90
    assert scores.rmse_z_nm < 60


def test_beads_without_astigmatism_are_reported():
    with pytest.warns(InvprobWarning) as caught:
        localize(recorded(frames=20)[0], beads=SCENE.replace(astigmatism=0).beads())
    said = " ".join(str(warning.message) for warning in caught)
    assert "sign of z cannot be told" in said
    assert "z is not to be trusted" in said


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"beads": beads().data}, "--bead-step"),
        (lambda: {"beads": beads().data, "bead_step": 0.04}, "write 0.04um"),
        (lambda: {"beads": beads().data[20], "bead_step": 40}, "one stack"),
        (lambda: {"beads": beads().data[18:22], "bead_step": 40}, "4 plane"),
        (lambda: {"beads": beads(), "method": "cel0"}, "finds no z"),
        (lambda: {"bead_step": 40}, "needs the beads"),
        (lambda: {"beads": "absent.yaml"}, "X Coefficients"),
    ],
)
def test_bad_input_names_its_remedy(settings, message):
    with pytest.raises(InputError, match=message):
        localize(recorded(frames=6)[0], **settings())


def test_a_picture_by_depth_without_beads_is_refused_before_the_run():
    with pytest.raises(InputError, match="'depth' needs the depth"):
        begin(recorded(frames=6)[0], Recipe(job="localize"), others=["depth"])
