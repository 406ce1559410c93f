"""The names under which a checkpoint keeps its classes."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from napari_invprob.engine import stored
from napari_invprob.errors import Finding
from napari_invprob.io import plain
from napari_invprob.jobs.base import Update

SETTINGS = Path(__file__).parents[1] / "released" / "version2" / "stored-settings.json"


def archive(folder, tree):
    np.savez(folder / "c.npz", tree=np.frombuffer(json.dumps(tree).encode(), np.uint8))
    return folder / "c.npz"


def test_no_two_classes_share_a_name():
    names = Counter(kind.__name__ for kind in stored.own_classes())
    assert [name for name, count in names.items() if count > 1] == []


def test_a_checkpoint_names_no_module(tmp_path):
    plain.write(tmp_path / "c.npz", [Finding("code", "Cause.")], stored.named)
    assert b"napari_invprob" not in (tmp_path / "c.npz").read_bytes()
    assert plain.read(tmp_path / "c.npz", stored.maker) == [Finding("code", "Cause.")]


def test_a_class_that_is_not_listed_is_refused(tmp_path):
    with pytest.raises(TypeError, match="not among"):
        plain.write(tmp_path / "c.npz", Update(), stored.named)


def test_a_class_may_move_and_gain_fields(tmp_path):
    tree = {"class": ["napari_invprob.gone", "Finding"], "fields": {"code": "a", "cause": "B."}}
    assert plain.read(archive(tmp_path, tree), stored.maker) == Finding("a", "B.")


def test_a_migration_builds_a_class_from_its_former_fields(tmp_path, monkeypatch):
    tree = {"class": ["napari_invprob.gone", "Remark"], "fields": {"text": "B."}}
    monkeypatch.setitem(stored.MIGRATIONS, "gone.Remark", lambda text: Finding("remark", text))
    assert plain.read(archive(tmp_path, tree), stored.maker) == Finding("remark", "B.")


def test_the_settings_that_the_last_release_could_store_are_found_with_their_fields():
    for module, name, fields in json.loads(SETTINGS.read_text("utf-8")):
        kind = stored.maker([module, name])
        assert not isinstance(kind, type) or set(fields) <= set(kind.model_fields), name
