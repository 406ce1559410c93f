"""What a run has finished so far, kept beside its output so that it can go on after a crash."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob import io
from napari_invprob.io.files import write_text
from napari_invprob.jobs.base import Columns
from napari_invprob.jobs.recipe import Recipe

VERSION = 1


def fingerprint(path: Path, recipe: Recipe, outputs: Iterable[object] = ()) -> str:
    """It changes with the input, the recipe, the files that the recipe names, and the release."""
    digest = hashlib.sha256(repr([version("napari-invprob"), recipe.to_toml(), *outputs]).encode())
    for named in (path, *recipe.files()):
        digest.update(os.fsencode(named.absolute()))
        for file in io.files_of(named):
            with suppress(OSError):
                digest.update(
                    repr((file.name, file.stat().st_size, file.stat().st_mtime_ns)).encode()
                )
    return digest.hexdigest()


def read_state(path: Path) -> dict[str, Any]:
    """Nothing, if the file is absent, damaged or of a later version."""
    with suppress(OSError, ValueError, RecursionError):
        if (
            isinstance(state := json.loads(path.read_bytes()), dict)
            and state.get("version") == VERSION
        ):
            return state
    return {}


def write_state(path: Path, **state: Any) -> None:
    write_text(path, json.dumps({"version": VERSION, **state}))


class Journal:
    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f".{output.name}.unfinished")
        self.state = read_state(self.folder / "state.json")

    def begin(self, **state: Any) -> None:
        write_state(self.folder / "state.json", **state)

    def done(self) -> set[int]:
        try:
            *whole, _ = (self.folder / "done").read_text("ascii", "replace").split(";")
        except FileNotFoundError:
            return set()
        return {int(number) for entry in whole if (number := entry.rpartition("\n")[2]).isdigit()}

    def record(self, number: int, columns: Columns | None) -> None:
        """An entry that a crash cut short lacks its semicolon. The next begins on a new line."""
        if columns is not None:
            with (self.folder / f"{number}.npy").open("wb") as file:
                np.save(
                    file,
                    np.rec.fromarrays(
                        list(columns.values()), [(k, v.dtype) for k, v in columns.items()]
                    ),
                )
                file.flush()
                os.fsync(file.fileno())
        with (self.folder / "done").open("a", newline="") as log:
            log.write(f"\n{number};")

    def columns(self, number: int) -> Columns:
        rows = np.load(self.folder / f"{number}.npy", allow_pickle=False)
        return {name: rows[name] for name in rows.dtype.names}

    def discard(self) -> None:
        with suppress(OSError):
            (self.folder / "state.json").unlink()
        shutil.rmtree(self.folder, ignore_errors=True)
