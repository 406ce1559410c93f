"""The PSF from the optics that a file states."""

import json
from dataclasses import replace

import instruments
import numpy as np
import pytest
from scipy import signal

import napari_invprob as invprob
from napari_invprob import Airy, Confocal, Gaussian, InputError, Recipe, Stack, Widefield
from napari_invprob.cli import main, options
from napari_invprob.errors import findings_to
from napari_invprob.microscope import Optics
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.optics import FromFile, completed

GREEN = Optics(na=1.2, immersion="water", emission_nm=520, excitation_nm=488)
LAMP = Optics(na=1.2, modality="transmitted")


def filled(psf, *optics, channel=0):
    found = []
    stack = Stack(np.ones((len(optics), 4, 4)), "CYX", optics=optics, name="cells")
    with findings_to(found.append):
        psf = completed(psf, stack, channel)
        assert completed(psf, stack, channel) == psf
    return psf, found


def test_the_file_fills_in_what_is_not_typed():
    psf, (note,) = filled(FromFile(), GREEN)
    assert psf == Widefield(na=1.2, wavelength=520, immersion_index=1.333)
    assert str(note).endswith("NA 1.2, immersion index 1.333, emission 520 nm.")
    scanned = replace(GREEN, modality="confocal", pinhole_au=0.7)
    expected = Confocal(na=1.1, wavelength=520, immersion_index=1.333, excitation=488, pinhole=0.7)
    assert filled(FromFile(na=1.1), scanned)[0] == expected
    assert filled(Confocal(na=1.1), scanned)[0] == expected.replace(pinhole=1)
    wide, (warning, _) = filled(Widefield(), scanned)
    assert (wide, warning.code) == (psf, "other-microscope")
    assert filled(Airy(wavelength=600), scanned)[0] == Airy(na=1.2, wavelength=600)
    assert filled(Gaussian(fwhm=200), scanned) == (Gaussian(fwhm=200), [])
    assert filled(FromFile(na=1.4), GREEN)[0].immersion_index is None


def test_the_panel_is_told_what_comes_from_the_file():
    red = replace(GREEN, emission_nm=700)
    stack = Stack(np.ones((3, 4, 4)), "CYX", optics=(LAMP, GREEN, red))
    assert FromFile.stated(stack) == {"na": 1.2, "wavelength": (520, 700), "immersion_index": 1.333}
    assert Gaussian.stated(stack) == Airy.stated(Stack(np.ones((4, 4)))) == {}


def test_each_channel_has_its_own_wavelength():
    red = replace(GREEN, emission_nm=None, emission_band_nm=(600, 750))
    assert filled(FromFile(), LAMP, GREEN, red, channel=2)[0].wavelength == (640,)
    for typed in ((500, 610), (1000, 500, 610)):
        assert filled(FromFile(wavelength=typed), LAMP, GREEN, red, channel=2)[0].wavelength == (
            610,
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"na": None}, r"numerical aperture of cells.*does not state it.*--na"),
        ({"na": 14}, "gives 14, which cannot be"),
        ({"emission_nm": 5.2e-7}, r"5\.2e-07.*--wavelength"),
        ({"modality": "light-sheet"}, "light sheet.*--psf FILE"),
        ({"modality": "airyscan"}, "Airyscan.*--psf confocal"),
        ({"modality": "sted"}, "STED"),
        ({"modality": "multiphoton"}, "--excitation"),
    ],
)
def test_what_is_missing_or_cannot_be_is_asked_for(changes, message):
    with pytest.raises(InputError, match=message):
        filled(FromFile(), replace(GREEN, **changes))


def test_doubtful_details_are_left_out_and_named():
    doubtful = replace(
        GREEN, modality="confocal", immersion_index=1, excitation_nm=405, pinhole_um=40
    )
    psf, (warning, note) = filled(FromFile(), doubtful)
    assert psf == Confocal(na=1.2, wavelength=520, pinhole=1)
    assert (warning.code, "1 is assumed" in str(note)) == ("optics-not-believable", True)
    psf, (warning, _) = filled(Confocal(), replace(GREEN, modality="airyscan", pinhole_au=8.7))
    assert (psf.pinhole, warning.code) == (1, "no-psf-model")


def test_two_photons_square_the_psf_of_their_laser():
    psf = filled(FromFile(), replace(GREEN, modality="multiphoton", excitation_nm=900))[0]
    grid = Sampling({"Y": 8, "X": 8}, {"Y": 0.05, "X": 0.05})
    expected = Airy(na=1.2, wavelength=900).kernel(grid) ** 2
    np.testing.assert_allclose(psf.kernel(grid), expected / expected.sum(), atol=2e-4)


def test_what_is_typed_leaves_the_kind_of_microscope_to_the_file(tmp_path):
    typed, path = {"na": "1.1", "wavelength": "600"}, tmp_path / "a.ome.tif"
    for modality, kind in (("confocal", FromFile), ("widefield", Widefield), (None, Widefield)):
        stack = Stack(np.ones((4, 4)), optics=[replace(GREEN, modality=modality)])
        invprob.write(path, stack, overwrite=True)
        assert options.build(Recipe, typed, file=path).job.psf == kind(na=1.1, wavelength=600)
    assert Recipe().job.psf == FromFile()
    assert Recipe.from_toml("version = 1").job.psf == Widefield()


def test_transmitted_light_is_copied_and_needs_no_width():
    data = np.random.default_rng(0).poisson(90, (3, 16, 16)).astype(np.float32)
    stack = Stack(data, "CYX", {"Y": 0.1, "X": 0.1}, optics=(GREEN, LAMP, GREEN))
    quick = {"lam": 0.01, "solver": "wiener", "boundary": "periodic"}

    def sharp(stack, fwhm):
        with findings_to(lambda _: None):
            return invprob.deconvolve(stack, Gaussian(fwhm=fwhm), **quick).data

    both = sharp(stack, (200, 300))
    np.testing.assert_array_equal(both[1], data[1])
    np.testing.assert_allclose(both[2], sharp(stack.part({"C": 2}), 300), rtol=1e-5)
    assert not np.allclose(sharp(stack.part({"C": 1}), 300), data[1])


def test_a_microscopes_file_needs_no_options(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = np.random.default_rng(0).poisson(90, (1, 2, 1, 2, 32, 32)).astype(np.uint16)
    data[..., 16, 16] += 900
    instruments.nd2(tmp_path / "a.nd2", data, (None, 600.0))
    quick = "--lam 0.01 --iterations 5"

    def invoke(line):
        status, done = main(line.split()), capsys.readouterr()
        assert status == 0, done.err
        return done

    facts = json.loads(invoke("info a.nd2 --json").out)
    assert (facts["series"], facts["channel_names"]) == (2, ["dye 0", "dye 1"])
    assert {"na": 1.4, "emission_nm": [None, 600]}.items() <= facts["optics"].items()
    said = invoke(f"deconvolve a.nd2:2 -o sharp.ome.tif --reblurred b.tif {quick}").err
    assert "emission 600 nm" in said
    assert "transmitted light" in said
    sharp = invprob.read("sharp.ome.tif")
    alone = Stack(data[0, 1, 0, 1], pixel_size_um={"Y": 0.1, "X": 0.1})
    typed = invprob.deconvolve(
        alone, Widefield(na=1.4, wavelength=600), lam=0.01, solver={"name": "auto", "iterations": 5}
    )
    np.testing.assert_array_equal(sharp.data[0], data[0, 1, 0, 0])
    np.testing.assert_array_equal(invprob.read("b.tif").data[0], sharp.data[0])
    np.testing.assert_allclose(sharp.data[1], typed.data, rtol=1e-4)
    assert (sharp.channel_names, sharp.position_um["X"]) == (("dye 0", "dye 1"), 500)
    invoke(f"run sharp.ome.tif a.nd2 -o all {quick}")
    np.testing.assert_array_equal(invprob.read("all/a_2_deconvolved.tif").data, sharp.data)
    assert invprob.read("all/a_1_deconvolved.tif").optics == sharp.optics


@pytest.mark.parametrize(("na", "index", "laser"), [(0.8, 1.333, 800), (1.0, 1.333, 920)])
def test_the_two_photon_psf_has_the_published_widths(na, index, laser):
    """The fits of Zipfel, Williams and Webb give the radius at 1/e."""
    grid = Sampling({"Z": 60, "Y": 60, "X": 60}, {"Z": 0.04, "Y": 0.01, "X": 0.01})
    kernel = invprob.TwoPhoton(na=na, immersion_index=index, excitation=laser).kernel(grid)
    z, y, x = np.array(kernel.shape) // 2
    radii = [
        step * np.count_nonzero(line > kernel.max() / np.e) / 2
        for step, line in ((10, kernel[z, y]), (40, kernel[:, y, x]))
    ]
    expected = 0.325 / na**0.91, 0.532 / (index - np.sqrt(index**2 - na**2))
    np.testing.assert_allclose(radii, np.multiply(expected, laser / np.sqrt(2)), rtol=0.08)


def test_a_stack_is_deconvolved_with_a_two_photon_psf():
    psf, truth = invprob.TwoPhoton(na=1.0, excitation=920), np.zeros((12, 32, 32))
    truth[6, 16, 16], steps = 1e5, {"Z": 0.5, "Y": 0.15, "X": 0.15}
    kernel = psf.kernel(Sampling.of(Stack(truth, "ZYX", steps), 0))
    data = np.random.default_rng(0).poisson(5 + signal.fftconvolve(truth, kernel, "same"))
    assert invprob.deconvolve(Stack(data, "ZYX", steps), psf).data.max() > 2 * data.max()
    with pytest.raises(InputError, match="--excitation"):
        invprob.deconvolve(Stack(data, "ZYX", steps), invprob.TwoPhoton(na=1.0, wavelength=520))


@pytest.mark.parametrize(
    ("psf", "flag"),
    [
        (invprob.Gaussian(fwhm=1e9), "--fwhm and"),
        (invprob.Gaussian(fwhm=300, fwhm_z=1e9), "--fwhm-z"),
        (Widefield(na=0.001, wavelength=520), "--na"),
    ],
)
@pytest.mark.parametrize("side", [32, 1024])
def test_an_absurdly_wide_psf_is_refused(psf, flag, side):
    with pytest.raises(InputError, match=f"pixels wide.*{flag}"):
        invprob.deconvolve(np.ones((3, side, side)), psf, pixel_size=100, z_step=300, axes="ZYX")
