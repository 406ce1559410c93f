"""What a run has finished so far, kept beside its output so that it can go on after a crash."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import locket
import numpy as np

from napari_invprob import io
from napari_invprob.errors import InputError, warn
from napari_invprob.io.files import write_text
from napari_invprob.jobs.base import Columns
from napari_invprob.jobs.recipe import Recipe

VERSION = 1
"""It also covers the fingerprint, and how a stack is cut into numbered pieces."""
_LOCK = "lock"


def fingerprint(path: Path, recipe: Recipe, outputs: Iterable[object] = ()) -> str:
    """It changes with the input, the recipe, and the files that the recipe names."""
    digest = hashlib.sha256(repr([recipe.to_toml(), *outputs]).encode())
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
        self.output, self.folder = output, output.with_name(f".{output.name}.unfinished")

    @property
    def state(self) -> dict[str, Any]:
        return read_state(self.folder / "state.json")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs from the same output. The lock dies with its process."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = locket.lock_file((self.folder / _LOCK).absolute(), timeout=0)
        try:
            with suppress(OSError):  # Some network file systems have no locks.
                lock.acquire()
        except locket.LockError:
            raise InputError(
                f"Another run is writing {self.output}. Wait for it, or give another name."
            ) from None
        try:
            yield
        finally:
            with suppress(locket.LockError):
                lock.release()
            if not self.state:
                shutil.rmtree(self.folder, ignore_errors=True)

    def begin(self, **state: Any) -> None:
        write_state(self.folder / "state.json", release=version("napari-invprob"), **state)

    def mind_the_release(self) -> None:
        if (release := self.state.get("release")) != version("napari-invprob"):
            warn(
                f"Release {release} began this run, and its pieces are kept. For a result from one"
                " release alone, run it again with --overwrite when it is done."
            )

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
        for file in self.folder.glob("*"):
            if file.name != _LOCK:
                file.unlink()
