"""The gate can fail: each kind of harm that has slipped past the tests before is a loss to it."""

import importlib
from pathlib import Path

import pytest

from napari_invprob.jobs.sources import network
from napari_invprob.jobs.tomography import priors

BENCHMARKS = Path(__file__).resolve().parents[1] / "benchmarks"


@pytest.fixture
def gate(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module("gate")


def losses(gate, name, **options):
    figures = gate.measure(name, **options).figures
    assert not {"crashed", "refused"} & set(figures["warnings"])
    return " ".join(gate.compare(gate.recorded_figures()[name], figures)[0])


@pytest.mark.parametrize(
    ("name", "score"),
    [
        ("deconvolve/sample/widefield", "dB"),
        ("localize/sample/molecules", "Jaccard"),
        ("sources/sample/fluorospot", "F1"),
        ("compressive/sample/photograph", "dB"),
        ("tomography/sample/ct", "dB"),
        ("sim/sample/sim", "dB"),
        ("tirf/sample/tirf", "dB"),
        ("odt/sample/odt", "dB"),
        ("cryo-em/sample/cryo-em", "dB"),
    ],
)
def test_a_lam_three_times_too_large_is_a_loss(gate, name, score):
    assert score in losses(gate, name, strength=3)


def test_pet_without_its_pilot_is_a_loss(gate, monkeypatch):
    monkeypatch.setattr(priors.JointVariation, "guide", lambda self: None)
    assert "arteries dB" in losses(gate, "tomography/sample/brain")


def test_spots_without_the_census_of_their_heights_are_a_loss(gate, monkeypatch, shared):
    monkeypatch.setattr(network.Census, "significance", lambda _, peaks: network.alone(peaks))
    assert "F1" in losses(gate, "sources/real/piscis_macrophages")


@pytest.mark.parametrize(
    ("now", "lost", "gained"),
    [
        ({"dB": 9.85, "light": 1.005, "rows": 102}, 0, 0),
        ({"dB": 9.7}, 1, 0),
        ({"dB": 10.3}, 0, 1),
        ({"dB": float("nan")}, 1, 0),
        ({"light": 1.02}, 1, 0),
        ({"light": 0.98}, 1, 0),
        ({"rows": 50}, 1, 0),
        ({"RMSE": 22}, 1, 0),
        ({"RMSE": 18}, 0, 1),
        ({"warnings": []}, 1, 0),
        ({"warnings": ["misfit", "saturation"]}, 1, 0),
    ],
)
def test_what_counts_as_a_loss(gate, now, lost, gained):
    recorded = {"dB": 10, "light": 1, "rows": 100, "RMSE": 20, "warnings": ["misfit"]}
    assert [len(said) for said in gate.compare(recorded, recorded | now)] == [lost, gained]


def test_every_sample_and_every_file_with_a_truth_is_recorded(gate, shared):
    from napari_invprob.samples.catalogue import SAMPLES

    recorded = gate.recorded_figures()
    assert recorded.keys() == gate.CASES.keys()
    assert not [name for name, figures in recorded.items() if "crashed" in figures["warnings"]]
    names = " ".join(recorded)
    marked = [file.name.rpartition("_")[0] for file in shared.glob("s*/*_truth.csv")]
    assert [name for name in (*SAMPLES, *marked) if f"/{name}" not in names] == []
