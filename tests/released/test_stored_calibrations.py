"""A run that release 0.2.0 left unfinished goes on with the calibration that it stored.

Each folder of `version2/calibrated` holds a run of `recipe.toml` on `in.tif` that was stopped after
its first blocks, and what that release wrote when it went on (`finished`). Between them they hold
every class that it could store besides settings. To save room their archives are compressed, and
the tables of PSFs in them are rounded to 12 bits.
"""

import hashlib
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import napari_invprob as invprob
from napari_invprob import Recipe

STORED = Path(__file__).parent / "version2"
RUNS = sorted([*STORED.glob("calibrated/*"), *STORED.glob("unfinished/*")])


def lay_out(run, folder):
    """Copy a run, with the fingerprint that it would have there by the formula of version 2."""
    shutil.copytree(run, folder)
    (state,) = folder.glob(".*.unfinished/state.json")
    output = folder / state.parent.name.removesuffix(".unfinished")[1:]
    mark = repr([("result", str(output)), None])
    for file in (folder / "in.tif", *folder.glob("beads.*")):
        mark += str(file) + repr((file.name, file.stat().st_size, file.stat().st_mtime_ns))
    fingerprint = {"fingerprint": hashlib.sha256(mark.encode()).hexdigest()}
    values = json.loads(state.read_text("utf-8")) | fingerprint
    recipe = Recipe.load(folder / "recipe.toml")
    values["recipe"] = values["recipe"].replace("{folder}", folder.as_posix())
    state.write_text(json.dumps(values), "utf-8")
    return recipe, output


def go_on(recipe, output):
    with warnings.catch_warnings(action="ignore", category=invprob.InvprobWarning):
        result = invprob.run(recipe, output.with_name("in.tif"), output=output)
    return result, {finding["code"] for finding in result.metadata["findings"]}


@pytest.mark.parametrize("run", RUNS, ids=lambda run: run.name)
def test_the_stored_calibration_solves_the_rest(run, tmp_path, monkeypatch):
    def calibrate(*arguments):
        raise AssertionError("The data were calibrated again.")

    recipe, output = lay_out(run, tmp_path / "run")
    monkeypatch.setattr(type(recipe.job), "calibrate", calibrate)
    result, codes = go_on(recipe, output)
    assert result.metadata["complete"] is True
    assert not codes & {"calibrated-again", "started-anew"}
    if (file := run / "finished.tif").exists():
        expected = invprob.read(file)
        error = np.linalg.norm(np.asarray(result.data) - expected.data)
        assert error < 0.03 * np.linalg.norm(expected.data)
    elif (file := run / "finished.csv").exists():
        expected = invprob.read_points(file)
        assert len(result) == pytest.approx(len(expected), rel=0.15)
    else:
        return
    for now, then in zip(result.metadata["estimates"], expected.metadata["estimates"], strict=True):
        assert now["lam"] == pytest.approx(then["lam"])


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(b"PK")])
def test_a_calibration_that_cannot_be_read_is_reported(tmp_path, damage):
    recipe, output = lay_out(STORED / "calibrated" / "tomography", tmp_path / "run")
    damage(tmp_path / "run" / ".out.tif.unfinished" / "calibrations.npz")
    result, codes = go_on(recipe, output)
    assert "calibrated-again" in codes
    assert result.metadata["complete"] is True
