"""Many files with one calibration, channels with a λ each, integers, and the sheet."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import FWHM, PSF, observed, random, recipe, scene, spots
from scanners import filaments, striped, unequal_stripes

import napari_invprob as invprob
from napari_invprob import Recipe, Stack
from napari_invprob.cli import main
from napari_invprob.engine import locks
from napari_invprob.errors import findings_to
from napari_invprob.jobs.localization import Localization

SIZES = {"Y": 0.1, "X": 0.1}
PLACES = np.array([[10.5, 12.5], [30.5, 26.5], [20.5, 38.5]])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(locks, "_folder", lambda: tmp_path / "kept")
    for name, truth in (("a", scene()), ("b", 0.5 * scene(seed=4))):
        invprob.write(f"{name}.tif", Stack(observed(truth, seed=ord(name)), "YX", SIZES))

    def invoke(line, status=0):
        found = main(shlex.split(line))
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.out + printed.err

    return invoke


def estimates(path):
    read = invprob.read_points if path.endswith(".csv") else invprob.read
    return read(path).metadata["estimates"]


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.mark.parametrize("option", ["strength", "lam"])
def test_each_channel_has_its_own_weight(run, option):
    planes = [invprob.read(f"{name}.tif").data for name in "ab"]
    invprob.write("two.tif", Stack(np.stack(planes), "CYX", SIZES))
    run(f"deconvolve two.tif -o out.tif --fwhm 353 --{option} 0.5,4")
    for name, value, found in zip("ab", (0.5, 4), invprob.read("out.tif").data, strict=True):
        run(f"deconvolve {name}.tif -o {name}1.tif --fwhm 353 --{option} {value}")
        np.testing.assert_array_equal(found, invprob.read(f"{name}1.tif").data)
    assert getattr(Recipe.load("out.tif"), option) == (0.5, 4)
    assert "has 2 channel(s)" in run(f"deconvolve two.tif -o c.tif --fwhm 353 --{option} 1,2,3", 2)
    assert f"Bad value for {option}" in run(f"deconvolve two.tif -o c.tif --{option} 1,-2", 2)


@pytest.mark.parametrize("options", ["--strength 0.1", "--strength 30", "--lam 0.001", "--lam 50"])
def test_findings_about_the_model_do_not_depend_on_lam(run, options):
    invprob.write("wrong.tif", Stack(observed(scene()) + scene() / 8 * random((64, 64), 5)))
    command = f"--fwhm 353 --pixel-size 100 --noise gaussian {options}"
    assert "noise model may be wrong" in run(f"deconvolve wrong.tif -o 1.tif {command}")
    assert "Warning" not in run(f"deconvolve a.tif -o 2.tif {command}")


def test_a_locked_calibration_serves_every_file_and_can_be_kept(run):
    run("deconvolve a.tif -o sharp.tif --fwhm 353")
    assert re.search(r"varied: λ from .* --locked", run("run sharp.tif a.tif b.tif -o free"))
    assert estimates("free/b_deconvolved.tif")[0]["lam"] != estimates("sharp.tif")[0]["lam"]
    said = run("run sharp.tif a.tif b.tif -o out --locked")
    assert ("Warning" in said, "varied" in said) == (False, False)
    first, locked = estimates("sharp.tif")[0], estimates("out/b_deconvolved.tif")[0]
    assert {key: locked[key] for key in first} == first
    np.testing.assert_array_equal(invprob.read("out/a_deconvolved.tif"), invprob.read("sharp.tif"))
    run("microscope 'Room 12' sharp.tif")
    assert "Room 12" in run("microscope")
    for k, source in enumerate(["'Room 12'", "out/a_deconvolved.tif"]):
        run(f"run {source} b.tif -o {k}")
        np.testing.assert_array_equal(*(invprob.read(f"{d}/b_deconvolved.tif") for d in (k, "out")))
    assert "cannot be a name" in run("microscope ../x sharp.tif", 2)
    assert "another --regularizer" in run("run sharp.tif b.tif -o c --locked --regularizer tv", 2)
    recipe().save("r.toml")
    assert "no calibration to lock" in run("run r.toml b.tif -o c --locked", 2)


def test_a_psf_that_was_narrowed_for_safety_is_locked_as_it_was_used(run):
    invprob.write("psf.tif", Stack(PSF))
    run("deconvolve a.tif -o sharp.tif --psf psf.tif --psf-scale 0.6")
    assert "another --psf-scale" in run("run sharp.tif b.tif -o out --locked --psf-scale 1", 2)
    assert "does not suit" not in run("run sharp.tif b.tif -o out --locked")
    assert estimates("out/b_deconvolved.tif")[0]["psf_scale"] == 0.6


def test_files_that_do_not_suit_the_lock_are_named_once(run):
    run("deconvolve a.tif -o sharp.tif --fwhm 353")
    for name, sigma in (("c", 30), ("d", 40)):
        invprob.write(f"{name}.tif", Stack(observed(scene(), sigma), "YX", SIZES))
    invprob.write("e.tif", Stack(observed(scene()), "YX", {"Y": 0.11, "X": 0.11}))
    said = run("run sharp.tif c.tif d.tif e.tif -o out --locked")
    assert len(re.findall(r"the noise is [\d.]+ times", said)) == 1
    assert "the pixel size is 1.1 times" in said
    assert "lock-unsuited: c.tif, d.tif, e.tif" in said


def test_molecules_are_found_with_the_locked_camera_and_spot(run):
    for name, photons in (("m", 3000), ("n", 1500)):
        frames = [spots(PLACES + 0.3 * t, photons, seed=t + photons) for t in range(12)]
        invprob.write(f"{name}.tif", Stack(100 + 2 * np.stack(frames), "TYX", SIZES))
    run("localize m.tif -o m.csv")
    assert "does not suit" not in run("run m.csv n.tif -o out --locked")
    first, locked = estimates("m.csv")[0], estimates("out/n_localizations.csv")[0]
    for key in ("lam", "gain", "offset", "fwhm"):
        assert locked[key] == pytest.approx(first[key])
    assert locked["fwhm"] == pytest.approx(FWHM, rel=0.05)
    assert len(invprob.read_points("out/n_localizations.csv")) == 36


def test_locked_stripes_serve_frames_that_are_too_faint_to_show_them(run):
    for name, photons in (("s", 1000), ("t", 0.02)):
        invprob.write(f"{name}.tif", Stack(striped(filaments(144), unequal_stripes(3), photons)[0]))
    optics = "--na 1.4 --wavelength 520 --pixel-size 80 --lam 0.3 --iterations 5"
    run(f"sim s.tif -o sim.tif {optics}")
    assert "No stripes" in run("run sim.tif t.tif -o free", 2)
    run("run sim.tif t.tif -o out --locked")
    assert estimates("out/t_reconstructed.tif")[0]["found"] == estimates("sim.tif")[0]["found"]


def test_each_image_is_paired_with_its_mask_and_all_rows_are_in_one_table(run):
    for cell, name in enumerate("pq", 1):
        image = spots(PLACES, 6000, background=100, seed=cell)
        invprob.write(f"{name}.tif", Stack(image, "YX", dict.fromkeys("YX", cell / 10)))
        invprob.write(f"masks/{name}.tif", Stack(np.full(image.shape, cell, "u1")))
    run("sources p.tif -o p.csv --labels masks/{name}.tif")
    assert "One mask" not in run("run p.csv p.tif q.tif -o out")
    cells = [(r["file"], r["cell"], float(r["area [um2]"])) for r in rows("out/all-cells.csv")]
    assert cells == [("p.tif", "1", 40 * 48 / 100), ("q.tif", "2", 40 * 48 / 25)]
    found = sorted(float(r["x [um]"]) for r in rows("out/all-sources.csv") if r["file"] == "q.tif")
    assert found == pytest.approx([2.4, 5.2, 7.6], abs=0.05)
    assert "One mask of cells serves all 2" in run(
        "run p.csv p.tif q.tif -o 2 --labels masks/p.tif"
    )
    assert re.search(r"masks.a\.tif does not exist", run("run p.csv a.tif -o 3", 2))


def test_integers_have_one_stated_scale(run):
    run("deconvolve a.tif -o sharp.tif --fwhm 353 --lam 0.05")
    run("run sharp.tif a.tif b.tif -o floats")
    said = run("run sharp.tif a.tif b.tif -o out --dtype uint16")
    scale = float(re.search(r"result times ([\d.]+),", said)[1])
    for name in "ba":
        whole, exact = (invprob.read(f"{d}/{name}_deconvolved.tif") for d in ("out", "floats"))
        assert (whole.data.dtype, whole.metadata["scale"]) == (np.uint16, scale)
        assert whole.pixel_size_um == SIZES
        np.testing.assert_allclose(whole.data, scale * exact.data, atol=0.51)
    assert whole.data.max() > 2**15
    command = "deconvolve a.tif -o cut.ome.tif --fwhm 353 --lam 0.05 --dtype-scale 1000"
    assert "goes with --dtype" in run(command, 2)
    assert "were cut off" in run(f"{command} --dtype uint16")
    assert invprob.read("cut.ome.tif").data.max() == 2**16 - 1


def test_richardson_lucy_is_compared_by_its_iterations_on_a_labelled_sheet(run):
    methods = "--regularizers tv,richardson-lucy --strengths 0.5,1,2 --sheet-format svg"
    run(f"compare a.tif -o out --fwhm 353 {methods}")
    counts = [int(row["iterations"]) for row in rows("out/table.csv")[3:]]
    assert counts == [2 * counts[1], counts[1], round(counts[1] / 2)]
    sheet = Path("out/sheet.svg").read_text("utf-8")
    assert sheet.count(">1 µm<") == 8
    for label in ("Data", "Total variation ×0.5", f"{counts[2]} iterations"):
        assert f">{label}<" in sheet
    run("run out/richardson-lucy_x2.tif a.tif -o again")
    again, cell = map(invprob.read, ("again/a_deconvolved.tif", "out/richardson-lucy_x2.tif"))
    np.testing.assert_allclose(again.data, cell.data, rtol=1e-5)
    assert "no Z" in run("compare a.tif -o side --fwhm 353 --side", 2)


@pytest.mark.parametrize("drift", [0, 20, 150])
def test_a_table_of_molecules_that_drifts_says_so(drift):
    rng, found = np.random.default_rng(0), []
    frames, sites = np.sort(rng.integers(1, 2000, 6000)), rng.uniform(0, 5000, (300, 2))
    y, x = (sites[rng.integers(300, size=6000)] + rng.normal(0, 15, (6000, 2))).T
    table = invprob.Points({"frame": frames, "x [nm]": x + drift * frames / 2000, "y [nm]": y})
    with findings_to(found.append):
        Localization().review(table)
    told = [float(re.search(r"about (\d+) nm", one.cause)[1]) for one in found]
    assert told == pytest.approx([drift] * (drift > 40), rel=0.15)
