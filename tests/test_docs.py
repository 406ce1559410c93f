"""The examples in the manual run."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import observed, scene, spots

import napari_invprob as invprob
from napari_invprob.jobs.base import Job

DOCS = Path(__file__).resolve().parents[1] / "docs"


def examples(page, language):
    return re.findall(f"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def test_python_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Job, "options", dict(Job.options))
    invprob.write("cells.tif", invprob.Stack(observed(scene()), "YX", {"Y": 0.05, "X": 0.05}))
    invprob.write("movie.tif", invprob.Stack([spots([(9, 9), (20, 30)])] * 3))
    names = {}
    for example in examples("python.md", "python"):
        exec(example, names)
    assert (names["again"].data == names["result"].data).all()
    assert (names["on_disk"].data[:] == names["result"].data).all()
    assert [len(names[name]) for name in ("rows", "molecules", "spots", "peaks")] == [4, 6, 2, 6]
    assert "Converged" in names["iterate"].stop_reason


def test_the_example_modality_and_custom_model(monkeypatch):
    monkeypatch.setattr(Job, "options", dict(Job.options))
    exec(examples("modalities.md", "python")[0], names := {})
    assert abs(names["result"].data - 1).max() < 1e-3
    assert len(invprob.Recipe.from_toml(examples("modalities.md", "toml")[0]).job.operators) == 2


def test_the_example_denoiser(monkeypatch):
    monkeypatch.setattr(invprob.Regularizer, "options", dict(invprob.Regularizer.options))
    exec(examples("learned.md", "python")[0], names := {})
    before, after = (np.std(x - names["truth"]) for x in (names["data"], names["result"].data))
    assert after < 0.8 * before


def test_the_example_recipe():
    (text,) = examples("recipes-and-files.md", "toml")
    assert invprob.Recipe.from_toml(text).resolved().pixel_size == 65


PUBLIC = {
    name: getattr(package, name)
    for package in (invprob, invprob.operators, invprob.costs, invprob.solvers)
    for name in package.__all__
}


def test_each_public_name_has_an_example():
    assert [name for name, value in PUBLIC.items() if ">>> " not in (value.__doc__ or "")] == []


def test_each_function_describes_its_arguments():
    undescribed = [
        (name, argument)
        for name in invprob.__all__
        if inspect.isfunction(function := PUBLIC[name])
        for argument in inspect.signature(function).parameters
        if not re.search(rf"^ +\**{argument}: ", function.__doc__, re.MULTILINE)
    ]
    assert undescribed == []


@pytest.mark.parametrize(
    ("function", "settings"),
    [
        (invprob.deconvolve, {"psf": np.ones((3, 3))}),
        (invprob.localize, {"pixel_size": 100, "gain": 1, "offset": 0}),
        (invprob.find_sources, {}),
    ],
)
def test_screening_is_turned_off_as_its_page_says(function, settings):
    result = function(spots([(9, 9), (20, 30)]), screen=False, **settings)
    assert not invprob.Recipe.from_toml(result.metadata["recipe"]).screen


def test_the_page_of_findings_lists_the_codes_in_the_source():
    codes = set()
    for file in Path(invprob.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(call, ast.Call):
                given = [keyword.value for keyword in call.keywords if keyword.arg == "code"]
                given += call.args[:1] if getattr(call.func, "id", "") == "Finding" else []
                codes |= {code.value for code in given if isinstance(code, ast.Constant)}
    cells = re.findall(r"(?m)^\| (`[a-z0-9`, -]+`) \|", (DOCS / "findings.md").read_text("utf-8"))
    listed = re.findall(r"[a-z0-9-]+", " ".join(cells))
    assert sorted(listed) == sorted(codes)


def test_a_finding_carries_the_paths_of_the_settings_that_it_names():
    for file in Path(invprob.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(file.read_text("utf-8"))):
            if getattr(getattr(call, "func", None), "id", "") in ("warn", "note", "Finding"):
                flags = re.findall(r"(?<![\w-])--(?:no-)?([a-z][a-z-]+)", ast.unparse(call))
                given = [ast.unparse(one.value) for one in call.keywords if one.arg == "settings"]
                for flag in set(flags) - {"memory", "overwrite", "locked", "dtype-scale"}:
                    assert f"{flag.replace('-', '_')}'" in "".join(given), (file.name, call.lineno)
