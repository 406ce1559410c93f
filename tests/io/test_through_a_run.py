"""What a file states is still there after a command has worked on it."""

import json
import subprocess
import sys

import numpy as np
import pytest

import napari_invprob as invprob
from napari_invprob.cli import main

QUICK = "--lam 0.01 --iterations 2"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_result_in_nifti_has_its_inputs_affine():
    nibabel = pytest.importorskip("nibabel")
    affine = np.array([[-2.0, 0, 0, 32], [0, 0, 3, -40], [0, 2, 0, -16], [0, 0, 0, 1]])
    data = np.random.default_rng(0).poisson(50, (12, 10, 6)).astype(np.float32)
    nibabel.save(nibabel.Nifti1Image(data, affine), "a.nii")
    assert main(f"deconvolve a.nii -o b.nii.gz --fwhm 4mm --fwhm-z 5mm {QUICK}".split()) == 0
    assert nibabel.load("b.nii.gz").shape == data.shape
    np.testing.assert_allclose(nibabel.load("b.nii.gz").affine, affine)


def test_nifti_makes_up_no_step():
    pytest.importorskip("nibabel")
    sizes = {"Y": 0.065, "X": 0.065}
    invprob.write("a.nii", invprob.Stack(np.ones((3, 2, 8, 9)), "ZCYX", sizes))
    assert invprob.read("a.nii").pixel_size_um == sizes


def test_stars_get_their_place_in_the_sky(capsys):
    fits, wcs = pytest.importorskip("astropy.io.fits"), pytest.importorskip("astropy.wcs")
    sky = wcs.WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 60]
    sky.wcs.crpix, sky.wcs.cd = [5, 9], [[-8e-5, 6e-5], [6e-5, 8e-5]]
    y, x = np.indices((40, 48))
    star = 3000 * np.exp(-((x - 30.3) ** 2 + (y - 11.6) ** 2) / (2 * 1.5**2))
    fits.writeto("a.fits", np.random.default_rng(0).poisson(50 + star), sky.to_header())
    assert main(["sources", "a.fits", "-o", "a.csv", "--sigmas", "1.5"]) == 0
    found = invprob.read_points("a.csv")
    place = [found[name][found["flux"].argmax()] for name in ("ra [deg]", "dec [deg]")]
    np.testing.assert_allclose(sky.all_world2pix(*place, 0), [30.3, 11.6], atol=0.05)
    assert main(["info", "a.csv", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rows"] == len(found)


def test_importing_the_package_loads_no_formats_library():
    code = "import sys, napari_invprob.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    libraries = "tifffile nd2 czifile liffile oiffile mrc h5py pydicom astropy zarr nibabel"
    assert not {*libraries.split()} & {*loaded.stdout.split()}
