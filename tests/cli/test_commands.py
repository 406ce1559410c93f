import csv
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from helpers import PSF, gaussian, observed, recipe, scene, snr
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob import Recipe, Stack, cli
from napari_invprob.cli import main, options
from napari_invprob.simulate.cartoons import shapes

TRUTH = scene()
SIZES = {"Y": 0.1, "X": 0.1}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    invprob.write("in.tif", Stack(observed(TRUTH), "YX", SIZES))
    invprob.write("truth.tif", Stack(TRUTH))
    invprob.write("psf.tif", Stack(PSF))

    def invoke(line, status=0):
        found = main(shlex.split(line))
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return invoke


def test_deconvolve_equals_the_python_function(run):
    printed = run("deconvolve in.tif -o out/a.tif --fwhm 0.353um --regularizer tv --residual r.npy")
    expected = invprob.deconvolve(
        invprob.read("in.tif"), invprob.Gaussian(fwhm=353), regularizer="tv"
    )
    result = invprob.read("out/a.tif")
    np.testing.assert_array_equal(result.data, expected.data)
    assert result.pixel_size_um == pytest.approx(SIZES)
    assert np.load("r.npy").std() == pytest.approx(1, abs=0.15)
    assert (printed.out, "λ = " in printed.err) == ("", True)


def test_info(run):
    facts = json.loads(run("info in.tif --json").out)
    assert (facts["axes"], facts["shape"], facts["dtype"]) == ("YX", [64, 64], "float32")
    assert facts["pixel_size_um"] == pytest.approx(SIZES)
    assert json.loads(run("info psf.tif --json").out)["pixel_size_um"] is None
    assert "Y 0.1 µm" in run("info in.tif").out


def test_every_file_written_is_named_and_info_shows_the_verdict(run):
    said = run("deconvolve in.tif -o out.tif --fwhm 900 --no-refine-psf --residual rest.tif").err
    assert said.endswith("Wrote out.tif\nWrote rest.tif\n")
    first, *_ = invprob.read("out.tif").metadata["findings"]
    assert f"warning ({first['code']}): {first['cause']}" in run("info out.tif").out


@pytest.mark.parametrize(
    ("typed", "path", "name"),
    [
        ({"na": "1.4"}, "job.psf", "auto"),
        ({"na": "1.4", "wavelength": "520"}, "job.psf", "widefield"),
        ({"fwhm": "200,300"}, "job.psf", "gaussian"),
        ({"na": "1.4", "wavelength": "520", "pinhole": "1"}, "job.psf", "confocal"),
        ({"psf": ("a.tif", "b.tif")}, "job.psf", "measured"),
        ({"offset": "100"}, "noise", "auto"),
        ({"gain": "2"}, "noise", "poisson"),
        ({"high": "9"}, "constraint", "box"),
        ({"iterations": "5"}, "solver", "auto"),
        ({"regularizer": ("tv+0.5*l1",)}, "regularizer.second", "l1"),
    ],
)
def test_options_imply_their_choice(typed, path, name):
    found = options.build(Recipe, typed)
    for part in path.split("."):
        found = getattr(found, part)
    assert found.name == name


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("deconvolve absent.tif -o o.tif --psf psf.tif", "absent.tif does not exist"),
        ("deconvolve text.tif -o o.tif --psf psf.tif", "text.tif: it is cut short, damaged or not"),
        ("deconvolve in.tif -o o.tif --wavelength 520", "--na"),
        ("deconvolve in.tif -o o.tif --psf arry", "airy"),
        ("deconvolve psf.tif -o o.tif --fwhm 300", "--pixel-size"),
        ("deconvolve in.tif -o o.tif --psf volume.tif", "(5, 5, 5)"),
        ("deconvolve in.tif -o o.tif --fwhm 300 --na 1.4", "does not go with"),
        ("deconvolve in.tif -o o.tif --fwhm -3", "fwhm"),
        ("deconvolve in.tif -o o.tif --fwhm 300 --strength lots", "strength"),
        ("deconvolve in.tif -o o.tif --fwhm 300 --iterations 0", "iterations"),
        ("deconvolve in.tif -o o.tif --fwhm 300 --low 5 --high 1", "above"),
        ("deconvolve in.tif -o o.tif --fwhm 300 --axes TYX", "(64, 64)"),
        ("deconvolve in.tif -o o.tif --fwhm 300 --solver vmlmb --regularizer tv", "smooth"),
        ("deconvolve in.tif -o o.tif --fwhm 300 --frob", "--frob"),
        ("deconvolve in.tif -o o.jpg --fwhm 300", ".ome.tif"),
        ("deconvolve in.tif -o in.tif/o.tif --fwhm 300", "not a folder"),
        ("deconvolve in.tif -o in.tif --fwhm 300", "another name"),
        ("deconvolve text.tif -o truth.tif", "--overwrite"),
        ("run in.tif in.tif -o o", "holds no recipe"),
        ("run r.toml in.tif ./in.tif -o o", "Two results"),
        ("compare in.tif -o o --psf psf.tif --strengths 1,x", "--strengths"),
        ("compare in.tif -o o --psf psf.tif --truth psf.tif", "(13, 13)"),
        ("compare in.tif -o o --wavelength 520", "--na"),
        ("simulate nothing -o o", "cell"),
        ("score in.tif psf.tif", "shape"),
    ],
)
def test_bad_input_gets_status_2_and_one_message_and_leaves_nothing(run, line, message):
    Path("text.tif").write_text("not an image")
    tifffile.imwrite("volume.tif", gaussian((5, 5, 5)))
    recipe().save("r.toml")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    (error,) = run(line, status=2).err.splitlines()
    assert error.startswith("Error: ")
    assert message in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_markup_in_a_name_stays_text(run):
    assert "[bold]:smile:.tif" in run("info [bold]:smile:.tif", status=2).err


def test_run_goes_on_past_a_bad_file_and_takes_overrides(run):
    recipe("psf.tif", regularizer="tv").save("r.toml")
    Path("bad.tif").write_text("no")
    assert (
        "1 of 2 files failed" in run("run r.toml bad.tif in.tif -o out --strength 2", status=2).err
    )
    written = sorted(path.name for path in Path("out").iterdir())
    assert written == [".invprob-batch.json", "in_deconvolved.tif"]
    used = Recipe.load("out/in_deconvolved.tif")
    assert (used.strength, used.regularizer.name) == (2, "tv")


def test_simulate_run_and_score(run):
    run("simulate truth.tif -o sim --fwhm 350 --pixel-size 100 --noise camera --photons 500")
    run("run sim/recipe.toml sim/data.tif -o sim")
    before, after = (
        json.loads(run(f"score sim/{name}.tif sim/truth.tif --json").out)
        for name in ("data", "data_deconvolved")
    )
    assert after["snr_db"] > before["snr_db"] + 2
    run("simulate channels -o sample --snr 30 --seed 4")
    assert invprob.read("sample/data.tif").axes == "CYX"


def test_compare_writes_a_table_a_figure_and_each_result(run):
    printed = run(
        "compare in.tif -o cmp --psf psf.tif --truth truth.tif --regularizers tv,hessian+l1"
        " --strengths 0.5,2"
    )
    rows = list(csv.DictReader(Path("cmp/table.csv").read_text().splitlines()))
    assert len(rows) == len(printed.out.splitlines()) - 1 == 4
    assert float(rows[1]["snr_db"]) == pytest.approx(snr(invprob.read("cmp/tv_x2.tif").data, TRUTH))
    assert Recipe.load("cmp/tv_x2.tif").strength == 2
    assert Path("cmp/figure.png").read_bytes().startswith(b"\x89PNG")


def sharpness(stack):
    """The edges' contrast within planes, at a scale above the noise and relative to the light."""
    planes = np.asarray(stack.data, np.float32)
    edges = ndimage.gaussian_gradient_magnitude(planes, 1.5, axes=(-2, -1))
    return np.sqrt(np.mean(edges**2)) / planes.mean()


@pytest.mark.parametrize(
    ("name", "optics"),
    [
        ("bead_data", "--psf {folder}/bead_psf.tif"),
        ("celegans", "--na 1.4 --wavelength 520"),
        ("chromosomes", "--psf confocal --na 1.4 --wavelength 520"),
        ("dna_confocal_widefield", "--na 0.75 --wavelength 460"),
        ("dna_mts_actin_3ch", "--na 1.4 --wavelength 460,520,600"),
        ("pollen", "--psf {folder}/lattice_measured_psf.tif"),
        ("rat_neuron", "--na 1.3 --wavelength 520"),
    ],
)
def test_real_stacks_come_out_sharper_with_their_calibration(run, shared, name, optics):
    folder = shared / "deconvolution"
    optics = optics.format(folder=shlex.quote(str(folder)))
    source = shlex.quote(str(folder / f"{name}.tif"))
    run(f"deconvolve {source} -o o.tif {optics} --solver richardson-lucy --iterations 4")
    data, result = invprob.read(folder / f"{name}.tif"), invprob.read("o.tif")
    assert (result.axes, result.shape) == (data.axes, data.shape)
    assert result.pixel_size_um == pytest.approx(data.pixel_size_um, rel=1e-5)
    assert sharpness(result) > 1.1 * sharpness(data)
    assert np.corrcoef(result.data.ravel(), data.data.ravel())[0, 1] > 0.7


def test_compressive_takes_a_mask_a_range_and_p(run):
    np.save("flat.npy", shapes(64, 5))
    run("simulate flat.npy -o sim --job compressive --mask radial --lines 14 --noise none")
    data = np.load("sim/data.npy")
    scipy.io.savemat("k.mat", {"kspace": data + (data == 0), "mask": data != 0})
    assert "free of noise" in run("compressive k.mat -o a.tif --mask k.mat --range 0 1").err
    assert snr(invprob.read("a.tif"), np.load("flat.npy")) > 100
    assert "tvp0.5" in run("compressive sim/data.npy -o b.npy --p 0.5 --phase p.tif").err
    np.testing.assert_allclose(invprob.read("p.tif").data, np.angle(np.load("b.npy")))
    assert "magnitude" in run("compressive sim/data.npy -o c.tif --lam 0.01").err
    assert "at most 1" in run("compressive k.mat -o d.npy --p 2", status=2).err
    assert "compressive sensing" in run("deconvolve k.mat -o d.npy --fwhm 9", status=2).err
    run("compare sim/data.npy -o cmp --job compressive --regularizers tvp1,tvp0.4 --strengths 1")
    assert Path("cmp/tvp0.4_x1.npy").exists()


def test_tomography_runs_from_options_as_from_its_recipe(run):
    run("simulate brain -o sim --size 32")
    np.save("sino.npy", invprob.read("sim/data.tif").data)
    run(
        "tomography sino.npy -o a.tif --size 32 --noise poisson --durations"
        " 4x50,100,100,150,200,8x300"
    )
    run("run sim/recipe.toml sim/data.tif -o out")
    result = invprob.read("a.tif")
    assert result.axes == "TYX"
    np.testing.assert_array_equal(result.data, invprob.read("out/data_reconstructed.tif").data)
    assert snr(result, invprob.read("sim/truth.tif").data) > 14
    assert "3 durations" in run("tomography sino.npy -o b.tif --durations 1,2,3", status=2).err


def test_no_command_has_an_option_twice():
    for command in cli.invprob.commands.values():
        flags = [flag for parameter in command.params for flag in parameter.opts]
        assert len(flags) == len(set(flags)), command.name


def test_memory_sizes_tiles_and_needs_a_unit(run):
    run("deconvolve in.tif -o a.npy --psf psf.tif --lam 5")
    run("deconvolve in.tif -o b.ome.zarr --psf psf.tif --lam 5 --memory 400kB --workers 2")
    assert 40 < snr(invprob.read("b.ome.zarr"), np.load("a.npy")) < 140
    assert "as in 2GB" in run("deconvolve in.tif -o c.npy --psf psf.tif --memory 2", status=2).err


def test_help_has_a_heading_for_each_piece_and_says_whose_a_setting_is(run):
    general, solver = run("run --help").out.split("\nSolver:\n")
    assert "--tol" in solver
    assert "(osem)" in solver.partition("--subsets")[2]
    assert general.index("--workers") < general.index("\nForward model:\n") < general.index("--na")


def test_it_runs_with_nowhere_to_cache_and_says_lambda_in_any_code_page(tmp_path):
    """A file in the place of a folder cannot be written to by anybody."""
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "main.py").write_text(
        "from napari_invprob import cli, compute\n"
        "def two(): return 2\n"
        "assert compute.kernel(two).stats.cache_path\n"
        "cli.main(['\\u03bb'])\n"
    )
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    env = os.environ | home | {"PYTHONIOENCODING": "cp1252", "NUMBA_CACHE_DIR": ""}
    done = subprocess.run(
        [sys.executable, tmp_path / "main.py"], env=env, capture_output=True, check=True
    )
    assert "'λ'" in done.stderr.decode()
