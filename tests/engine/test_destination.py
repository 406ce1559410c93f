"""The life of an output: nothing that a run reads is lost, and it can be stopped anywhere."""

import os
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import PSF, observed, recipe, scene

import napari_invprob as invprob
from napari_invprob import InputError, Stack, cli
from napari_invprob.engine.batch import Batch
from napari_invprob.engine.checkpoint import Checkpoint
from napari_invprob.engine.files import Task
from napari_invprob.engine.schedule import Resources
from napari_invprob.io.guard import Inputs
from napari_invprob.jobs.base import SOLVING
from napari_invprob.jobs.deconvolution import Deconvolution
from napari_invprob.steps import finished

SERIES = Stack(np.stack([observed(scene((24, 24), k), seed=k) for k in range(2)]), "TYX")
QUICK = recipe(lam=5, screen=False, solver={"name": "admm", "iterations": 3})
pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    invprob.write("in.tif", SERIES)


def task(made=QUICK, others=(), **resources):
    paths = {"result": Path("out.tif"), **dict(others)}
    return Task(made, Path("in.tif"), paths, Resources(1, **resources))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def until_solving(steps):
    next(progress for progress in steps if progress.stage == SOLVING)


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
@pytest.mark.parametrize(
    "command",
    [
        "deconvolve in.tif --fwhm 3 -o ../work/in.tif",
        "deconvolve in.tif:1 --fwhm 3 -o in.tif",
        "deconvolve in.tif --fwhm 3 -o hard.tif",
        "deconvolve soft.tif --fwhm 3 -o in.tif",
        "deconvolve in.tif --fwhm 3 -o out.tif --residual in.tif",
        "deconvolve in.tif --psf {name}_psf.npy -o in_psf.npy",
        "deconvolve frames --fwhm 3 -o frames/f1.tif",
        "deconvolve .unfinished-out.tif --fwhm 3 -o out.tif",
        "deconvolve a.zarr/0 --fwhm 3 -o a.zarr",
        "run r.toml in.tif in_deconvolved.tif -o .",
        "run in_deconvolved.tif in.tif -o .",
        "tomography in.tif --angles in_psf.npy -o in_psf.npy",
        "compare in.tif --psf in_psf.npy --regularizers tv --strengths 1 --truth tv_x1.tif -o .",
        "process a.csv -o a.csv",
        "psf in.tif -o soft.tif",
    ],
)
def test_no_command_writes_over_what_it_reads(command, overwrite, capsys):
    os.link("in.tif", "hard.tif")
    Path("soft.tif").symlink_to("in.tif")
    np.save("in_psf.npy", PSF)
    QUICK.save("r.toml")
    for name in ("frames/f0.tif", "frames/f1.tif", "a.zarr", "tv_x1.tif", "in_deconvolved.tif"):
        if name.split("/")[0] in command:
            invprob.write(name, SERIES.replace(metadata={"recipe": QUICK.to_toml()}))
    shutil.copy("in.tif", ".unfinished-out.tif")
    invprob.write("a.csv", invprob.Points({"x [nm]": [50.0], "y [nm]": [250.0]}))
    before = contents()
    assert cli.main(command.split() + overwrite) == 2
    said = capsys.readouterr().err
    assert ("another name" in said, "--overwrite" in said) == (True, False)
    assert contents() == before


def test_python_does_not_write_over_the_file_of_a_stack():
    with pytest.raises(InputError, match="another name"):
        invprob.run(QUICK, invprob.read("in.tif"), output="in.tif", overwrite=True)


def test_a_file_that_only_lies_beside_the_input_may_be_replaced():
    for name in ("a1.ome.tif", "a2.ome.tif", "frames/f0.tif", "frames/f1.tif", "frames/sharp.tif"):
        invprob.write(name, SERIES)
    inputs = Inputs([Path("a1.ome.tif"), Path("frames")])
    inputs.check_apart([Path("a2.ome.tif"), Path("frames/sharp.tif")])
    Path("a2.ome.tif").unlink()
    inputs.check_unchanged()
    Path("frames/f1.tif").unlink()
    with pytest.raises(InputError, match=r"f1\.tif was changed or removed"):
        inputs.check_unchanged()


def test_an_input_that_is_replaced_gives_no_result():
    with closing(task().steps()) as steps:
        until_solving(steps)
        invprob.write("in.tif", SERIES.replace(data=SERIES.data[::-1]), overwrite=True)
        with pytest.raises(InputError, match=r"in\.tif was changed"):
            list(steps)
    assert names() == ["in.tif"]


def test_every_output_is_locked_before_the_calibration():
    with closing(task(others={"residual": Path("r.tif")}).steps()) as steps:
        next(steps), next(steps)
        for name in ("out.tif", "r.tif"):
            with pytest.raises(InputError, match=f"Another run is writing {name}"):
                invprob.run(QUICK, SERIES, output=name)
    assert names() == ["in.tif"]


def test_a_file_that_appears_meanwhile_stays_and_so_does_the_work():
    with closing(task().steps()) as steps:
        until_solving(steps)
        Path("out.tif").write_text("notes")
        with pytest.raises(InputError, match="exists"):
            list(steps)
    assert Path("out.tif").rename("notes.txt").read_text() == "notes"
    finished((again := task(device="cpu")).steps())
    assert again.resumed == 2


def test_a_stop_in_the_first_block_keeps_the_calibration_and_not_the_tiles(monkeypatch):
    invprob.write("in.tif", Stack(observed(scene((150, 150)))), overwrite=True)
    with closing((first := task()).steps()) as steps:
        until_solving(steps)
    assert (first.total, Checkpoint(Path("out.tif")).done()) == (1, set())
    monkeypatch.setattr(Deconvolution, "calibrate", None)
    finished((again := task(memory=7e5)).steps())
    assert again.total > 1
    assert names() == ["in.tif", "out.tif"]


@pytest.mark.parametrize("batch", [False, True])
def test_a_run_that_is_killed_at_any_step_finishes(tmp_path, monkeypatch, batch):
    """A copy of the folder before each change of a name, or flush, is what a kill would leave."""

    def work(**resources):
        if not batch:
            finished(task(others={"residual": Path("r.npy")}, **resources).steps())
            return
        own = Batch(
            QUICK, [Path("in.tif")], Path(), Resources(1, **resources), outputs=["residual"]
        )
        list(own.steps())
        assert not own.failed

    def copying(function):
        def step(*arguments):
            copies.append(shutil.copytree(".", tmp_path / str(len(copies))))
            return function(*arguments)

        return step

    copies = []
    with monkeypatch.context() as patched:
        for name in ("replace", "fsync"):
            patched.setattr(os, name, copying(getattr(os, name)))
        patched.setattr(Checkpoint, "discard", copying(Checkpoint.discard))
        work()
    expected = {name: invprob.read(name).data for name in names()}
    named = [len(expected.keys() & names(copy)) for copy in copies]
    assert {*named} == {1, 2, 3}
    for copy in copies:
        if not list(copy.glob(".*/state.json")) and expected.keys() <= {*names(copy)}:
            continue  # It had ended.
        for path in list(Path().iterdir()):
            path.unlink()
        shutil.copytree(copy, ".", dirs_exist_ok=True)
        work(device="cpu", memory=1e9)
        assert [name for name in names() if name[0] != "."] == list(expected), copy.name
        assert not list(Path().glob("*unfinished*"))
        for name, values in expected.items():
            np.testing.assert_array_equal(invprob.read(name).data, values)
        for path in Path().glob(".*"):
            path.unlink()


def test_a_batch_does_the_file_that_was_mended():
    Path("bad.tif").write_text("Not an image.")
    own = [Path("in.tif"), Path("bad.tif")], Path("out"), Resources(1)
    list((batch := Batch(QUICK, *own)).steps())
    assert [entry.finished for entry in batch.entries] == [True, False]
    shutil.copy("in.tif", "bad.tif")
    with pytest.raises(InputError, match="exists"):
        Batch(QUICK.replace(lam=6), *own)
    list((batch := Batch(QUICK, *own)).steps())
    assert [(one.finished, bool(one.task)) for one in batch.entries] == [
        (True, False),
        (True, True),
    ]
    assert names("out") == ["bad_deconvolved.tif", "in_deconvolved.tif"]
