"""The commands of the tutorials run without a warning, and give what their pages say."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import napari_invprob as invprob
from napari_invprob.cli import main

SCRIPT = runpy.run_path(Path(__file__).resolve().parents[1] / "scripts/manual/tutorials.py")


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    def printed(name):
        monkeypatch.chdir(tmp_path)
        SCRIPT["follow"](name)
        output, messages = capsys.readouterr()
        assert "Warning" not in messages
        for title, _ in SCRIPT["TUTORIALS"][name]():
            assert (SCRIPT["PAGES"] / f"{title}.png").exists()
        return output

    return printed


def figures(label, text):
    return [float(found) for found in re.findall(rf"(?m)^{label} +([\d.]+)", text)]


def test_deconvolution(follow):
    assert figures("snr_db:", follow("deconvolution")) == pytest.approx([15, 20], abs=1)


def test_molecules(follow):
    output = follow("molecules")
    assert figures("100", output) == pytest.approx([87], abs=3)
    assert figures("Resolution:", output) == pytest.approx([40], abs=8)


def test_spots(follow):
    assert figures("2", follow("spots")) == pytest.approx([0.95], abs=0.03)
    assert len(invprob.read_points("strict/data_sources.csv")) < len(
        invprob.read_points("spots.csv")
    )


def test_experiment(follow):
    follow("experiment")
    page = (SCRIPT["PAGES"] / "experiment.md").read_text("utf-8")
    exec(re.search(r"(?s)```python\n(.*?)```", page)[1], names := {})
    control, treated = (invprob.read_points(f"{name}/truth.csv") for name in "ab")
    a, b = (np.bincount(truth["channel"], truth["flux"]) for truth in (control, treated))
    assert b[1] / b[0] / (a[1] / a[0]) == pytest.approx(0.25, rel=1e-3)
    assert names["ratio"] == pytest.approx(0.25, rel=0.02)
    assert Path("compared/sheet.pdf").read_bytes().startswith(b"%PDF")


def test_the_readme_gets_to_a_result(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    readme = (SCRIPT["PAGES"].parents[1] / "README.md").read_text("utf-8")
    for line in re.findall(r"(?m)^invprob (.* demo\b[^#\n]*)", readme):
        assert main(line.split()) == 0
    assert "Warning" not in capsys.readouterr().err
    assert invprob.read("sharp.tif").metadata["complete"]
