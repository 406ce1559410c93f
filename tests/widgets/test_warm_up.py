"""Compiling ahead of the first run."""

import sys

import pytest

import napari_invprob as invprob
from napari_invprob import warmup
from napari_invprob.widgets import compiler


@pytest.fixture(autouse=True)
def stamp(tmp_path, monkeypatch):
    monkeypatch.setattr(warmup, "_stamp", lambda: tmp_path / "cache" / "compiled")
    monkeypatch.delenv("INVPROB_WARM_UP", raising=False)
    yield
    compiler._end()


def test_the_usual_jobs_are_run_once(monkeypatch):
    jobs = []

    def run(recipe, stack):
        jobs.append(recipe.job.name)
        return invprob.run(recipe, stack)

    monkeypatch.setattr(warmup, "run", run)
    assert not warmup.is_done()
    warmup.main()
    assert warmup.is_done()
    assert set(jobs) == {"deconvolve", "localize", "sources"}
    jobs.clear()
    warmup.main()
    assert not jobs


def test_the_compiling_process_gives_way_to_a_run_and_comes_back(qtbot):
    busy = False
    _kept = compiler.Compiler(None, lambda: busy)
    qtbot.waitUntil(lambda: bool(compiler._running))
    (first,) = compiler._running
    assert first.args == [sys.executable, "-m", "napari_invprob.warmup"]
    busy = True
    qtbot.waitUntil(lambda: not compiler._running)
    assert first.poll() is not None
    busy = False
    qtbot.waitUntil(lambda: bool(compiler._running))
    _kept._timer.stop()
