"""One recipe on many files."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

from napari_invprob import io
from napari_invprob.engine.checkpoint import (
    Checkpoint,
    begun_with,
    fingerprint,
    read_state,
    write_state,
)
from napari_invprob.engine.destination import check_outputs, files_read
from napari_invprob.engine.experiment import tell_spread, write_all, write_counts
from napari_invprob.engine.files import Task
from napari_invprob.engine.integers import check_integers, convert
from napari_invprob.engine.locks import shared_mask
from napari_invprob.engine.progress import FINISHED, Progress
from napari_invprob.engine.schedule import Resources
from napari_invprob.errors import Finding, InputError, explain, findings_to, warn
from napari_invprob.io.formats import WRITERS
from napari_invprob.io.guard import Inputs
from napari_invprob.jobs.outputs import RESULT
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.points import Sources
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, isolated


@dataclass(eq=False)
class Entry:
    file: Path
    paths: dict[str, Path]
    """Where each output goes."""
    task: Task | None = None
    """Unless it is waiting, or an earlier run finished it."""
    finished: bool = False
    error: str = ""
    findings: list[Finding] = field(default_factory=list)

    @property
    def output(self) -> Path:
        return self.paths[RESULT]


class Batch:
    """A file that fails does not stop the others. Until all are done, a note in the folder says
    which results are this batch's own, so that the same batch can go on where it was stopped,
    or do a file that has been mended.

    `outputs` names those to write besides the result. With `integers`, the results are converted
    at the end, all by one `scale`. No output may replace a file, or one that was `also_read`.
    """

    def __init__(
        self,
        recipe: Recipe,
        files: Sequence[Path],
        folder: Path,
        resources: Resources,
        suffix: str | None = None,
        overwrite: bool = False,
        outputs: Collection[str] = (),
        integers: bool = False,
        scale: float | None = None,
        also_read: Sequence[Path] = (),
    ) -> None:
        if integers:
            check_integers(recipe)
        self._integers, self._scale = integers, scale
        self._folder, self._overwrite = folder, overwrite
        self.tables: list[Path] = []
        """Those that hold the rows of all files."""
        self.recipe, self.resources = recipe.resolved().anchored(), resources
        endings = _endings(recipe, suffix, outputs)
        self.entries = [
            Entry(part, {name: folder / f"{io.stem(part)}_{end}" for name, end in endings.items()})
            for file in files
            for part in io.parts_of(file)
        ]
        self._note, self._others = folder / ".invprob-batch.json", list(endings)[1:]
        state, text = read_state(self._note), self.recipe.to_toml()
        self._claims, self._recipes = (_mapping(state.get(key)) for key in ("claims", "recipes"))
        self._key = sha256(text.encode()).hexdigest()
        self._recipes[self._key] = text
        if len({entry.output for entry in self.entries}) < len(self.entries):
            names = [entry.output for entry in self.entries]
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(
                f"Two results would be written to {twice}. Give the files different names."
            )
        read = (path for entry in self.entries for path in files_read(entry.file, self.recipe))
        inputs = Inputs([*also_read, *read])
        joined = (folder / f"all-{name}.csv" for name in (recipe.job.suffix, *self._others))
        inputs.check_apart(joined if overwrite else ())
        for entry in self.entries:
            naming = Checkpoint(entry.output).naming()
            claim, age = self._claims.get(entry.output.name), _age(entry.output)
            mark, before, key, *_ = (claim if isinstance(claim, list) else []) + [None] * 3
            own = mark is not None and age not in (None, before) and RESULT not in naming
            stored = self._recipes.get(str(key))
            entry.finished = own and bool(
                begun_with(mark, stored, entry.file, self.recipe, self._others)
            )
            if not entry.finished:
                inputs.check_apart(entry.paths.values())
                check_outputs(recipe.job, entry.paths, overwrite, naming)

    @property
    def failed(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.error]

    def steps(self) -> Iterator[Progress]:
        """`done` is the number of the entry under way."""
        total = len(self.entries)
        if total > 1 and shared_mask(self.recipe):
            warn(
                f"One mask of cells serves all {total} images.",
                "To pair each image with its own, put {name} for the image's name into the path of"
                " --labels, as in masks/{name}.tif.",
                code="shared-mask",
                settings=("job.labels",),
            )
        for number, entry in enumerate(self.entries):
            if not entry.finished:
                with closing(isolated(self._attempt(entry))) as steps:
                    for progress in steps:
                        yield Progress(progress.stage, (number + progress.fraction) / total, number)
            yield Progress(FINISHED, (number + 1) / total, number)
        self._conclude([entry for entry in self.entries if entry.finished])
        # Where one has failed, the same command is worth giving again, and skips what is finished.
        failed = bool(self.failed)
        for entry in self.entries:
            if not (failed and entry.finished):
                self._claims.pop(entry.output.name, None)
        with suppress(OSError, InputError):
            if self._claims:
                write_state(self._note, claims=self._claims, recipes=self._recipes)
            else:
                self._note.unlink()

    def _conclude(self, done: list[Entry]) -> None:
        job = self.recipe.job
        if self._integers:
            convert([entry.output for entry in done], self._scale)
        if len(self.entries) < 2 or not done:
            return
        if not self.recipe.calibration:
            tell_spread([entry.task.estimates for entry in done if entry.task])
        for name in (name for name in done[0].paths if job.output(name).kind is Sources):
            tables = {entry.file: entry.paths[name] for entry in done}
            title = job.suffix if name == RESULT else name
            self.tables += filter(None, [write_all(tables, title, self._folder, self._overwrite)])
            if name == RESULT:
                self.tables += filter(None, [write_counts(tables, self._folder, self._overwrite)])

    def news(self) -> dict[Entry, list[Finding]]:
        """The findings of each file, less the warnings that an earlier file has given, be it with
        other figures."""
        said, found = set[object](), {}
        for entry in self.entries:
            gists = {one: (one.code, re.sub(r"[\d.]+", "", one.cause)) for one in entry.findings}
            found[entry] = [f for f in gists if f.severity == "note" or gists[f] not in said]
            said |= set(gists.values())
        return found

    def _attempt(self, entry: Entry) -> Steps[None]:
        """Its claim says what the result is made from, and the age of any file in its place."""
        entry.task = Task(self.recipe, entry.file, entry.paths, self.resources, self._overwrite)
        try:
            mark = fingerprint(entry.file, self.recipe, self._others)
            named = RESULT in Checkpoint(entry.output).naming()
            self._claims[entry.output.name] = [
                mark,
                None if named else _age(entry.output),
                self._key,
            ]
            write_state(self._note, claims=self._claims, recipes=self._recipes)
            with findings_to(entry.findings.append):
                yield from entry.task.steps()
            entry.finished = True
        except Exception as error:  # Whatever is wrong with one file, the night's others go on.
            entry.error = explain(error)
        finally:
            entry.task.run = None  # It holds the samples and the models of its file.


def _endings(recipe: Recipe, suffix: str | None, outputs: Collection[str]) -> dict[str, str]:
    """What the name of each output's file ends in. Further images take the result's format."""
    job, endings = recipe.job, {}
    suffix = (suffix or recipe.usual_suffix).lstrip(".")
    of_images = suffix if f".{suffix}".lower().endswith(sum(WRITERS.values(), ())) else "tif"
    for name in (*outputs, *job.implied):
        endings[name] = f"{name}.{of_images if job.output(name).kind is Stack else 'csv'}"
    return {RESULT: ""} | endings | {RESULT: f"{job.suffix}.{suffix}"}


def _age(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def _mapping(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
