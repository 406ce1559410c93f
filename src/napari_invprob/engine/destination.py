"""The life of a run's outputs, in its order:

1. `claimed`: they are checked against the inputs, locked, and checked against what exists.
2. `begin`: the checkpoint and the unfinished files are taken up, or made anew.
3. `keep`: a block is on the disk before the checkpoint counts it.
4. `name`: the inputs are checked, and each output takes its name, the result last.

The process may end at any point, and the same work then goes on from there.
"""

from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from napari_invprob import io
from napari_invprob.engine.checkpoint import Checkpoint
from napari_invprob.engine.orders import on_file
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.tiling import Tiling
from napari_invprob.errors import InputError
from napari_invprob.io.guard import Inputs
from napari_invprob.io.sink import Sink
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.layout import Region
from napari_invprob.jobs.outputs import RESULT
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.points import Sources
from napari_invprob.stack import Stack


def files_read(source: Path | Stack, recipe: Recipe) -> list[Path]:
    """The path of the data if they have one, and those that the recipe names for them."""
    if path := source if isinstance(source, Path) else source.path:
        return [path, *recipe.for_input(io.stem(path)).files()]
    return recipe.for_input(source.name).files()


def inputs_in_use(source: Path | Stack, recipe: Recipe) -> Inputs:
    """Those that must not change during a run. Data in memory no longer depend on their file."""
    loaded = {source.path} if isinstance(source, Stack) and not on_file(source) else set()
    return Inputs(path for path in files_read(source, recipe) if path not in loaded)


def check_outputs(
    job: Job, paths: Mapping[str, Path], overwrite: bool, own: Container[str] = ()
) -> None:
    """Raise now what writing would raise later. The files of the `own` outputs may exist."""
    seen = set()
    for name, path in paths.items():
        if (kind := job.output(name).kind) is Stack:
            io.check_image_output(path, overwrite or name in own)
        else:
            io.check_table_output(path, overwrite or name in own, sources=kind is Sources)
        if path.resolve() in seen:
            raise InputError(f"Two results would be written to {path}. Give them different names.")
        seen.add(path.resolve())


class Destination:
    """`paths` are by the names of the job's outputs."""

    def __init__(self, paths: Mapping[str, Path], overwrite: bool) -> None:
        self.paths, self._overwrite = paths, overwrite
        self.checkpoint = Checkpoint(paths[RESULT])
        self._sinks: dict[str, Sink] = {}
        self._begun = False

    @contextmanager
    def claimed(self, source: Path | Stack, recipe: Recipe, device: str | None) -> Iterator[Recipe]:
        """It gives the recipe with which to do the work, or to go on with it."""
        self._job, self._inputs = recipe.job, inputs_in_use(source, recipe)
        Inputs(files_read(source, recipe)).check_apart(self.paths.values())
        check_outputs(recipe.job, self.paths, overwrite=True)
        try:
            with ExitStack() as locks:
                for path in self.paths.values():
                    locks.enter_context(Checkpoint(path).held())
                recipe = self.checkpoint.identify(source, recipe, self.paths, device)
                self._check_free()
                try:
                    yield recipe
                except BaseException as error:
                    self._abandon(failed=isinstance(error, Exception))
                    raise
        except OSError as error:
            kept = " What was finished is kept: run the same command again to go on."
            raise InputError(
                f"Cannot write {self.paths[RESULT]}: {error.strerror or error}."
                + (kept if self.checkpoint.state else "")
            ) from error

    def _check_free(self) -> None:
        own = self.checkpoint.naming() if self.checkpoint.own else ()
        check_outputs(self._job, self.paths, self._overwrite, own)

    def _abandon(self, failed: bool) -> None:
        """With no block done, only the calibration is worth keeping, and not if the work failed."""
        if self._begun and not self.checkpoint.done():
            for sink in self._sinks.values():
                sink.discard()
            if failed:
                self.checkpoint.discard()

    def begin(self, plan: Plan, tiling: Tiling, images: Mapping[str, Stack]) -> set[int]:
        """The entries of the checkpoint that are done. The outputs will be like these `images`."""
        self._sinks = {name: Sink(self.paths[name], like) for name, like in images.items()}
        self._begun = True
        named = self.checkpoint.naming()
        intact = all(s.exists or (n in named and s.path.exists()) for n, s in self._sinks.items())
        entries = self.checkpoint.begin(plan, tiling, intact)
        for sink in () if entries else self._sinks.values():
            sink.create()
        return entries

    def keep(self, images: Mapping[str, tuple[Region, Any]]) -> None:
        """Write a block's part of each image. The checkpoint may then record the block."""
        for name, (region, values) in images.items():
            self._sinks[name].store(region, values)

    def name(self, metadata: Mapping[str, Any], made: Callable[[str], Any]) -> None:
        """`made` gives each output that the blocks did not fill. The result stands for all."""
        try:
            self._inputs.check_unchanged()
        except InputError:
            self.checkpoint.discard()
            raise
        self._check_free()
        for name in sorted(self.paths, key=RESULT.__eq__):
            self.checkpoint.will_name(name)
            if name in self._sinks:
                self._sinks[name].publish(metadata)
            else:
                io.write(self.paths[name], made(name), overwrite=True)
        self.checkpoint.discard()
