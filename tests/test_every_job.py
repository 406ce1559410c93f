"""One short run of each job, from a file to a file. `scripts/test-newest` repeats these."""

import numpy as np
import pytest
from helpers import PSF, observed, scene

import napari_invprob as invprob
from napari_invprob import Recipe, Stack, io
from napari_invprob.cli import main
from napari_invprob.jobs.base import Job
from napari_invprob.samples.catalogue import SAMPLES

SAMPLE_OF = {"deconvolve": "widefield", "compressive": "phantom", "tomography": "ct"}
SAMPLE_OF |= {"localize": "filaments", "sources": "fluorospot"}
CROPS = {"localize": {"T": slice(6)}, "sources": {"Y": slice(100, 196), "X": slice(100, 196)}}


@pytest.mark.parametrize("job", list(Job.options))
def test_a_job_runs_from_a_file_to_a_file(job, tmp_path):
    if job == "custom":
        chain = [{"name": "convolution", "kernel": PSF}]
        data, recipe = Stack(observed(scene())), Recipe(job={"name": job, "operators": chain})
    else:
        experiment = SAMPLES[SAMPLE_OF.get(job, job)].make()
        data, recipe = experiment.data, experiment.recipe
        data = data.part(data.box(CROPS.get(job, {})))
    if job not in CROPS:
        recipe = recipe.replace(lam=1e-3, solver={"name": "auto", "iterations": 5})
    invprob.write(file := tmp_path / f"data{io.suffix_for(data)}", data)
    recipe.replace(axes=data.axes).save(tmp_path / "recipe.toml")
    assert main(["run", str(tmp_path / "recipe.toml"), str(file), "-o", str(tmp_path / "out")]) == 0
    (path,) = (
        one for one in (tmp_path / "out").iterdir() if one.suffix in (".tif", ".npy", ".csv")
    )
    if job in CROPS:
        assert len(result := invprob.read_points(path)) > 5
    else:
        assert np.isfinite((result := invprob.read(path)).data).all()
        assert np.std(result.data) > 0
    assert result.metadata["complete"]
