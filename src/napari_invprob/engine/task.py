"""One recipe on one file, written to disk as it goes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from napari_invprob import devices, io
from napari_invprob.engine.journal import Journal, fingerprint
from napari_invprob.engine.pieces import RESULT, Pieces
from napari_invprob.engine.progress import PREPARING, SOLVING, Progress
from napari_invprob.engine.schedule import Done, Order, Resources, on_cluster, on_threads
from napari_invprob.errors import InputError, warn
from napari_invprob.io.sink import Sink
from napari_invprob.jobs.base import ImageJob, PointJob
from napari_invprob.jobs.recipe import Recipe


class Task:
    """`outputs` are by name: `RESULT`, and any other images that the job gives. If `steps` is
    broken off, in any way, a new task with the same arguments goes on from the pieces that were
    done."""

    def __init__(
        self, recipe: Recipe, file: Path, outputs: Mapping[str, Path], resources: Resources
    ) -> None:
        self.recipe, self.file = recipe.anchored(), file
        self.outputs, self.resources = outputs, resources
        self.summaries: dict[int, str] = {}
        self.table: Any = None
        self.resumed = self.total = 0
        """How many pieces were done before, and how many there are."""

    def steps(self) -> Iterator[Progress]:
        yield Progress(PREPARING)
        with devices.device(self.resources.device):
            self.recipe.job.check_device()
        stack, journal = io.read(self.file, lazy=True), Journal(self.outputs[RESULT])
        outputs = [(name, str(path.absolute())) for name, path in self.outputs.items()]
        mark = fingerprint(self.file, self.recipe, [*outputs, self.resources.device])
        state = journal.state
        tile = tuple(state.get("tile", ())) if state.get("fingerprint") == mark else ()
        pieces = Pieces.of(stack, self.recipe, list(self.outputs), self.resources.budget, tile)
        if stack.assumed and not self.recipe.axes and not isinstance(self.recipe.job, PointJob):
            warn(
                "The file does not name its axes, so they are taken as"
                f" {pieces.plan.stack.axes}. Set them with --axes."
            )
        yield from _on_device(pieces.settle(), self.resources.device)
        self.summaries, self.total = pieces.summaries, len(pieces.pieces)
        sinks = {name: Sink(self.outputs[name], like) for name, like in pieces.templates().items()}
        try:
            with journal.held():
                yield from self._write(pieces, mark, sinks, journal)
        except OSError as error:
            kept = " What was finished is kept: run the same command again to go on."
            raise InputError(
                f"Cannot write {self.outputs[RESULT]}: {error.strerror or error}."
                + (kept if journal.state else "")
            ) from error

    def _write(
        self, pieces: Pieces, mark: str, sinks: Mapping[str, Sink], journal: Journal
    ) -> Iterator[Progress]:
        state = journal.state
        same = (state.get("fingerprint"), state.get("tile")) == (mark, list(pieces.tile))
        resumes = same and all(sink.exists for sink in sinks.values())
        done = journal.done() if resumes else set()
        try:
            if done:
                journal.mind_the_release()
            else:
                if state and not resumes:
                    warn(
                        "The input or the recipe has changed since the last run, which starts anew."
                    )
                journal.discard()
                for sink in sinks.values():
                    sink.create()
                journal.begin(fingerprint=mark, tile=pieces.tile)
            self.resumed = len(done)
            yield from self._solve(pieces, mark, sinks, journal, done)
            self._finish(pieces, sinks, journal)
        finally:
            if not done:
                journal.discard()
                for sink in sinks.values():
                    sink.discard()

    def _solve(
        self, pieces: Pieces, mark: str, sinks: Mapping[str, Sink], journal: Journal, done: set[int]
    ) -> Iterator[Progress]:
        todo, resources = [n for n in range(self.total) if n not in done], self.resources
        events: Any = on_threads(pieces, todo, resources)
        if resources.scheduler:
            choices, text = pieces.plan.choices(), self.recipe.to_toml()
            order = Order(
                mark,
                self.file.absolute(),
                text,
                tuple(self.outputs),
                pieces.tile,
                choices,
                resources.device,
            )
            events = on_cluster(order, todo, pieces.memory, resources.scheduler)
        counts, said = Counter[str](), set()
        with closing(events):
            for event in _on_device(events, resources.device):
                if isinstance(event, Done):
                    for name, (region, values) in event.solved.images.items():
                        sinks[name].store(region, values)
                    journal.record(event.number, event.solved.columns)
                    done.add(event.number)
                    for message in dict.fromkeys(event.warnings):
                        if tally := re.fullmatch(r"(\d+)( \w+\(s\) .*)", message):
                            counts[tally[2]] += int(tally[1])
                        elif (kind := re.sub(r"[\d.]+", "", message)) not in said:
                            said.add(kind)
                            warn(message)
                own = event if isinstance(event, Progress) else Progress(SOLVING)
                yield Progress(own.stage, (len(done) + own.fraction) / self.total, len(done))
        for what, count in counts.items():
            warn(f"{count}{what}")

    def _finish(self, pieces: Pieces, sinks: Mapping[str, Sink], journal: Journal) -> None:
        if not isinstance(self.recipe.job, ImageJob):
            self.table = pieces.table([journal.columns(n) for n in range(self.total)])
            io.write(self.outputs[RESULT], self.table, overwrite=True)
        for name in sorted(sinks, key=RESULT.__eq__):
            sinks[name].publish()
        journal.discard()


def _on_device(steps: Iterator[Any], name: str | None) -> Iterator[Any]:
    """The choice of a device must not outlast a pause, at which the consumer has the thread."""
    while True:
        with devices.device(name):
            try:
                step = next(steps)
            except StopIteration:
                return
        yield step
