"""Structured illumination whose stripes nobody states."""

import numpy as np
import pytest
from helpers import snr
from scanners import filaments, striped, unequal_stripes
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob import InputError, InvprobWarning, Recipe, Stack
from napari_invprob.cli import main
from napari_invprob.jobs.sim.damping import fitted
from napari_invprob.jobs.sim.estimation import agree, find_stripes
from napari_invprob.jobs.sim.frames import gathered, phases_first
from napari_invprob.jobs.sim.imaging import StripedImaging
from napari_invprob.microscope import Optics

pytestmark = pytest.mark.filterwarnings("error::napari_invprob.InvprobWarning")

SAMPLE = filaments(144)
PSF = invprob.Airy(na=1.4, wavelength=520)
QUICK = {"regularizer": "hessian", "lam": 0.3, "solver": {"name": "auto", "tol": 5e-3}}


def recipe(**job):
    return Recipe(job={"name": "sim", "psf": PSF, **job}, pixel_size=80, **QUICK)


def scan(steps=3, seed=0):
    stripes = unequal_stripes(steps, seed)
    level = np.mean([own["brightness"] for own in stripes])
    stripes = [own | {"brightness": list(np.divide(own["brightness"], level))} for own in stripes]
    return stripes, *striped(SAMPLE, stripes, 1000)


@pytest.mark.parametrize("steps", [3, 5])
def test_found_stripes_do_as_well_as_the_true_ones(steps):
    stripes, frames, truth = scan(steps)
    ours, known = (invprob.run(recipe(found=given), frames) for given in ((), stripes))
    assert snr(ours, truth) > max(snr(known, truth) - 0.3, 14)
    for found, true in zip(ours.metadata["estimates"][0]["found"], stripes, strict=True):
        assert found["period"] == pytest.approx(true["period"], abs=0.5)
        assert found["angle"] == pytest.approx(true["angle"], abs=0.3)
        assert found["contrast"] == pytest.approx(true["contrast"], abs=0.15)
        assert np.mean(found["brightness"]) == pytest.approx(true["brightness"][0], abs=0.03)


def test_the_function_takes_the_settings_of_the_job_and_of_the_recipe():
    _, frames, truth = scan()
    result = invprob.sim(frames, PSF, steps=3, pixel_size=80, **QUICK)
    assert snr(result, truth) > 14
    assert result.pixel_size_um["X"] == pytest.approx(0.04)
    with pytest.raises(InputError, match="'step' is not a setting"):
        invprob.sim(frames, PSF, step=3)


def test_a_direction_without_stripes_is_refused():
    stripes = unequal_stripes(3)
    stripes[1]["contrast"] = [0.0]
    with pytest.raises(InputError, match="No stripes were found in direction 2 of"):
        invprob.run(recipe(), striped(SAMPLE, stripes, 1000)[0])
    with pytest.raises(InputError, match="--directions"):
        invprob.run(recipe(), np.ones((10, 32, 32)))


def test_stated_stripes_are_used_and_questioned():
    stripes, frames, _ = scan()
    stated = recipe(period=215, angles=[own["angle"] for own in stripes])
    with pytest.warns(InvprobWarning) as caught:
        assert "found" not in invprob.run(stated, frames).metadata["estimates"][0]
    assert any("not those in the frames" in str(one.message) for one in caught)


def test_the_command_takes_the_optics_from_the_file(tmp_path, capsys):
    _, frames, truth = scan()
    optics = [Optics(na=1.4, emission_nm=520, modality="sim")]
    stack = Stack(frames, "ZYX", {"Y": 0.08, "X": 0.08}, optics=optics)
    assert snr(invprob.run(Recipe(job="sim", **QUICK), stack), truth) > 14
    np.save(tmp_path / "a.npy", frames)
    words = f"sim {tmp_path}/a.npy -o {tmp_path}/b.tif --na 1.4 --wavelength 520 --pixel-size 80"
    assert not main(f"{words} --lam 0.3 --tol 0.01 --spectrum {tmp_path}/c.tif".split())
    assert capsys.readouterr().err.count("The stripes of direction") == 3
    assert invprob.read(tmp_path / "b.tif").pixel_size_um["X"] == pytest.approx(0.04)
    assert invprob.read(tmp_path / "c.tif").shape == (96, 96)


def test_the_operator_is_the_physics_also_for_a_part():
    stripes, frames, truth = scan(5)
    job, stack = recipe(found=stripes).job, Stack(frames, "ZYX", {"Y": 0.08, "X": 0.08})
    whole = StripedImaging(job.illumination(80), job.kernel(stack, 0), (48, 48))
    part = whole.within((20, 20), (13, 9))
    image = truth[2 * (13 - part.seen[0].start) :, 2 * (9 - part.seen[1].start) :]
    image = image[: part.in_shape[0], : part.in_shape[1]]
    mean, seen = part(image), frames[:, 13:33, 9:29]
    assert np.std((seen - mean) / np.sqrt(mean)) < 1.2
    assert np.vdot(mean, seen) == pytest.approx(np.vdot(image, part.adjoint(seen)), rel=1e-4)


def test_the_planes_of_an_omx_stack_are_parted():
    stack = Stack(np.arange(30.0)[:, None, None] * np.ones((4, 4)), "ZYX")
    parted = gathered(stack, 3, 5, by_plane=False)
    assert list(parted.data[1, :, 0, 0]) == [*range(5, 10), *range(15, 20), *range(25, 30)]
    with pytest.raises(InputError, match="--steps 5"):
        gathered(stack, 3, None, by_plane=False)


def test_a_real_omx_plane_gives_its_stripes(shared):
    frames = invprob.read(shared / "sim" / "omx_plane.tif")
    result = invprob.run(recipe(psf=invprob.Airy(na=1.42, wavelength=528)), frames)
    found = result.metadata["estimates"][0]["found"]
    assert [own["period"] for own in found] == pytest.approx([203.3] * 3, abs=0.5)
    assert [own["angle"] for own in found] == pytest.approx([46.1, 106.3, -13.7], abs=0.3)


def test_tiles_join_without_a_seam():
    stripes = unequal_stripes(3)
    frames = striped(filaments(256), stripes, 1000)[0]
    whole = invprob.run(recipe(found=stripes), frames)
    tiled = invprob.run(recipe(found=stripes), frames, memory="4MB")
    assert 28 < snr(tiled, whole.data) < 100


def instrument(stripes, frames):
    """The true stripes, the nominal PSF, and the frames by direction."""
    job, stack = recipe(found=stripes).job, Stack(frames, "ZYX", {"Y": 0.08, "X": 0.08})
    return job.illumination(80), job.kernel(stack, 0), frames.reshape(3, -1, *frames.shape[1:])


def test_haze_and_a_weak_otf_are_allowed_for():
    stripes, frames, truth = scan(5)
    haze = 100 + 3 * ndimage.gaussian_filter(frames.mean(axis=0), 12)
    frames = ndimage.gaussian_filter(frames, (0, 0.9, 0.9), mode="nearest") + haze
    frames += np.random.default_rng(1).normal(0, 15, frames.shape).astype("f4")
    ours = invprob.run(recipe(), frames)
    assert ours.metadata["estimates"][0]["damping"]
    assert ours.data.mean() < truth.mean() + 0.25 * haze.mean()
    plain = invprob.run(recipe(found=stripes, remove_haze=False), frames)
    new, old = (np.corrcoef(one.data.ravel(), truth.ravel())[0, 1] for one in (ours, plain))
    assert new > old + 0.03


def test_bands_disagree_if_defocus_reverses_the_otf():
    stripes, frames, _ = scan(5)
    disc = np.hypot(*np.ogrid[-3:4, -3:4]) < 3.1
    blurred = ndimage.convolve(frames, disc[None] / disc.sum(), mode="nearest")
    for data, low, high in ((frames, 0, 0.15), (blurred, 0.3, 2)):
        known, kernel, parted = instrument(stripes, data)
        assert low <= fitted(parted, kernel, known).misfit < high


def test_faint_stripes_are_found_with_the_other_directions():
    stripes = [own | {"phases": list(range(0, 360, 72))} for own in unequal_stripes(5)]
    stripes[2]["contrast"] = [0.058, 0.03]
    known, kernel, frames = instrument(stripes, striped(SAMPLE, stripes, 150)[0])
    assert find_stripes(frames[2:], kernel) == [None]
    found = find_stripes(frames, kernel)[2]
    assert agree(*(one._replace(contrasts=(1,)) for one in (found, known[2])), frames.shape[2:])


@pytest.mark.parametrize("steps", [3, 5])
def test_frames_that_go_through_the_directions_first_are_sorted(steps):
    _, frames, _ = scan(steps)
    mixed = frames.reshape(3, steps, 48, 48).swapaxes(0, 1).reshape(frames.shape)
    for given in (frames, mixed):
        np.testing.assert_array_equal(phases_first(Stack(given), 3, None).data, frames)
