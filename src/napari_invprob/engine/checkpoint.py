"""What a run has finished so far, kept beside its output so that it can go on after a crash."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import locket
import numpy as np

from napari_invprob import io
from napari_invprob.engine import stored
from napari_invprob.engine.orders import on_file
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.seams import Rims
from napari_invprob.engine.tiling import Tiling
from napari_invprob.errors import Finding, InputError, warn
from napari_invprob.io import plain
from napari_invprob.io.files import write_text
from napari_invprob.jobs import version1
from napari_invprob.jobs.layout import shape_of
from napari_invprob.jobs.outputs import Columns
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack

VERSION = 2
"""It also covers the fingerprint, and how a stack is cut into numbered blocks."""
_LOCK = "lock"
_RECALIBRATED = Finding(
    "calibrated-again",
    "The calibration with which this run began cannot be read, so the data were measured again."
    " The finished blocks are kept, and may differ from the others.",
    "For a result from one calibration, run it again with --overwrite when it is done.",
)


def fingerprint(source: Path | Stack, recipe: Recipe, facts: Iterable[object] = ()) -> str:
    """It changes with the input, the files that the recipe names, and the `facts`."""
    named = source if isinstance(source, Path) else source.path
    files = recipe.for_input(io.stem(named) if named else source.name).files()
    digest = hashlib.sha256(repr(list(facts)).encode())
    if isinstance(source, Stack):
        digest.update(repr((source.axes, source.shape, source.pixel_size_um)).encode())
        planes = [] if on_file(source) else source.images(source.axes[-2:])
        for values in source.companions.values():
            digest.update(np.ascontiguousarray(values).data)
        for where in planes:
            digest.update(source.load(where, source.axes[-2:]).data)
    path = source if isinstance(source, Path) else source.path if on_file(source) else None
    for named in (path, *files) if path else files:
        digest.update(os.fsencode(named.absolute()))
        for file in io.files_of(named):
            with suppress(OSError):
                digest.update(
                    repr((file.name, file.stat().st_size, file.stat().st_mtime_ns)).encode()
                )
    return digest.hexdigest()


def begun_with(
    mark: object, text: object, source: Path | Stack, recipe: Recipe, facts: Sequence[object] = ()
) -> Recipe | None:
    """The recipe with which to go on, if a stored fingerprint and recipe are of this same work.

    Recipes are compared by what they mean, so a setting that a later release adds changes nothing.
    Version 1 stored no `text`, and took it into the fingerprint.
    """
    if text is None and (text := version1.text_of(recipe)):
        same = mark == fingerprint(source, recipe, [text, *facts])
        return Recipe.from_toml(text) if same else None
    with suppress(InputError):
        if isinstance(text, str) and Recipe.from_toml(text) == recipe:
            return recipe if mark == fingerprint(source, recipe, facts) else None
    return None


def read_state(path: Path) -> dict[str, Any]:
    """Nothing, if the file is absent, damaged or of a later version."""
    with suppress(OSError, ValueError, RecursionError):
        state = json.loads(path.read_bytes())
        if isinstance(state, dict) and state.get("version") in (1, VERSION):
            return state
    return {}


def write_state(path: Path, **state: Any) -> None:
    write_text(path, json.dumps({"version": VERSION, **state}))


class StoredRims(Rims):
    """They are on the disk before their tile counts as done."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _file(self, tile: int, other: int) -> Path:
        return self.folder / f"rim-{tile}-{other}.npz"

    def leave(self, tile: int, other: int, values: Mapping[str, Any]) -> None:
        with self._file(tile, other).open("wb") as file:
            np.savez(file, **values)
            file.flush()
            os.fsync(file.fileno())

    def left(self, tile: int, other: int) -> Mapping[str, np.ndarray]:
        try:
            with np.load(self._file(tile, other)) as archive:
                return dict(archive)
        except Exception:  # A damaged archive can raise almost anything.
            warn(
                "The overlap that a finished tile left cannot be read, so a seam may show there.",
                "Run it again with --overwrite when it is done.",
                code="seams",
            )
            return {}

    def drop(self, tile: int, other: int) -> None:
        self._file(tile, other).unlink(missing_ok=True)


class Checkpoint:
    """A folder with the state of a run, its calibrations, and an entry for each group of blocks."""

    def __init__(self, output: Path) -> None:
        self.output, self.folder = output, output.with_name(f".{output.name}.unfinished")
        self._calibrations = self.folder / "calibrations.npz"
        self.own = False
        """Whether it is of the work that `identify` was told."""

    @property
    def state(self) -> dict[str, Any]:
        return read_state(self.folder / "state.json")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs from the same output. The lock dies with its process."""
        made = [above for above in (self.folder, *self.folder.parents) if not above.exists()]
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = locket.lock_file(file := (self.folder / _LOCK).absolute(), timeout=0)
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
            if spent := not (self.folder / "state.json").exists():
                with suppress(OSError):  # While it is held, or it could be the next run's.
                    self.discard()
                    file.unlink()
            with suppress(locket.LockError):
                lock.release()
            with suppress(OSError):
                if spent and os.name == "nt":  # There, a file goes only once nobody has it open.
                    file.unlink()
                for folder in (made or [self.folder]) * spent:
                    folder.rmdir()

    def identify(
        self, source: Path | Stack, recipe: Recipe, paths: Mapping[str, Path], device: str | None
    ) -> Recipe:
        """Say which work this is. Gives the recipe with which to do it, or to go on with it."""
        named, state = [(name, str(path.absolute())) for name, path in paths.items()], self.state
        identity, begun = (state.get("fingerprint"), state.get("recipe")), None
        for last in {None, device} if state else ():  # Up to 0.2.0, the device counted too.
            begun = begun or begun_with(*identity, source, recipe, [*named, last])
        self.own = begun is not None
        mark = None if begun else fingerprint(source, recipe, [*named, None])
        self._identity = {"fingerprint": mark, "recipe": recipe.to_toml()}
        return begun or recipe

    def recall(self, plan: Plan) -> Tiling | None:
        """Give the plan the calibrations of this work, if it was begun, and tell how it was cut
        if any block is done."""
        if not self.own:
            return None
        state, whole = self.state, shape_of(plan.layout.region, plan.layout.axes)
        plan.corrects = bool(state.get("corrects"))
        try:
            calibrations, plan.findings = plain.read(self._calibrations, stored.maker)
            plan.calibrations.update(calibrations)
        except Exception:  # A damaged archive can raise almost anything.
            if self.done() and state.get("version") != 1:  # Version 1 stored none.
                plan.findings.append(_RECALIBRATED)
        if not self.done():  # It is cut again, for the memory that it has now.
            plan.findings = [one for one in plan.findings if one.code != "seams"]
            return None
        tile = tuple(state.get("tile") or whole)
        return Tiling(tile, state.get("overlap", {}), bool(state.get("blended")))

    def begin(self, plan: Plan, tiling: Tiling, intact: bool) -> set[int]:
        """The entries that are done already. They hold only if their images are `intact`."""
        state, release = self.state, version("napari-invprob")
        if self.own and intact and (entries := self.done()):
            if state.get("release") != release:
                warn(
                    f"Release {state.get('release')} began this run, and its blocks are kept.",
                    "For a result from one release alone, run it again with --overwrite when it is"
                    " done.",
                    code="other-release",
                )
        else:
            if state and self.done():
                cause = "The input or the recipe has changed since the last run, which starts anew."
                warn(cause, code="started-anew")
            identity, entries = self._identity, set()
            if self.own:
                identity = {key: state.get(key) for key in identity}
            self.discard()
            cut = tiling._asdict() | {"overlap": dict(tiling.overlap), "corrects": plan.corrects}
            write_state(self.folder / "state.json", release=release, **identity, **cut)
        with suppress(TypeError):  # An extension's may not be plain data. `recall` then says so.
            plain.write(self._calibrations, (plan.calibrations, plan.findings), stored.named)
        return entries

    def naming(self) -> list[str]:
        """The outputs that have taken their names, or were about to."""
        names = self.state.get("naming")
        return names if isinstance(names, list) else []

    def will_name(self, output: str) -> None:
        if output not in (names := self.naming()):
            write_state(self.folder / "state.json", **self.state | {"naming": [*names, output]})

    def done(self) -> set[int]:
        try:
            *whole, _ = (self.folder / "done").read_text("ascii", "replace").split(";")
        except FileNotFoundError:
            return set()
        return {int(number) for entry in whole if (number := entry.rpartition("\n")[2]).isdigit()}

    def record(self, number: int, columns: Columns, findings: Sequence[Finding]) -> None:
        """An entry that a crash cut short lacks its semicolon. The next begins on a new line."""
        if findings:
            write_text(self.folder / f"{number}.json", json.dumps([*map(asdict, findings)]))
        if columns:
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

    def findings(self, number: int) -> list[Finding]:
        file = self.folder / f"{number}.json"
        return [Finding(**one) for one in json.loads(file.read_bytes())] if file.exists() else []

    def discard(self) -> None:
        with suppress(OSError):
            (self.folder / "state.json").unlink()
        for file in self.folder.glob("*"):
            if file.name != _LOCK:
                file.unlink()
