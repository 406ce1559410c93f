"""Commands that apply a recipe."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from napari_invprob import compute, io
from napari_invprob.cli import options
from napari_invprob.cli.console import follow, say
from napari_invprob.engine.batch import Batch
from napari_invprob.engine.pieces import RESULT
from napari_invprob.engine.progress import FINISHED, Progress
from napari_invprob.engine.task import Task
from napari_invprob.errors import InputError
from napari_invprob.jobs.base import ImageJob, Job, SceneJob
from napari_invprob.jobs.compressive import CompressiveSensing
from napari_invprob.jobs.deconvolution import Deconvolution
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.sources import SourceFinding
from napari_invprob.jobs.tomography import Tomography


def job_command(
    job: type[Job], result: str, without: Sequence[str] = (), **images: str
) -> options.Decorator:
    """`images` are the further outputs, each with what it holds."""
    return options.together(
        options.command(job.name),
        click.argument("file", metavar="IN", type=options.PATH),
        options.output("FILE", result),
        options.settings_of(Recipe, job=job, without=without),
        *(
            click.option(f"--{n}", type=options.PATH, help=f"Also write {what}.")
            for n, what in images.items()
        ),
        options.resources(job.portable),
    )


def apply(job: type[Job], images: Sequence[str], given: dict[str, Any]) -> Task:
    """Check the outputs, write them, and say what was estimated."""
    file, threads, overwrite = (given.pop(name) for name in ("file", "threads", "overwrite"))
    outputs = {RESULT: given.pop("output")} | {n: path for n in images if (path := given.pop(n))}
    resources = options.take_resources(given)
    recipe = options.build(Recipe, given | {"job": job.name})
    seen = set()
    for name, path in outputs.items():
        if name == RESULT and not issubclass(job, ImageJob):
            io.check_table_output(path, overwrite, sources=issubclass(job, SceneJob))
        else:
            io.check_image_output(path, overwrite)
        if path.resolve() in seen:
            raise InputError(f"Two results would be written to {path}. Give them different names.")
        seen.add(path.resolve())
    task = Task(recipe, file, outputs, resources)
    with compute.threads(threads):
        follow(task.steps(), file.name)
    _report(task)
    return task


def _report(task: Task) -> None:
    if task.resumed:
        say(f"{task.file.name}: resumed after {task.resumed} of {task.total} pieces")
    for channel, summary in task.summaries.items():
        which = f", channel {channel + 1}" if len(task.summaries) > 1 else ""
        say(f"{task.file.name}{which}: {summary}")
    found = "" if task.table is None else f": {len(task.table):,} found"
    say(f"Wrote {task.outputs[RESULT]}{found}")


_IMAGE, _MISFIT = "The result: .tif, .ome.tif, .ome.zarr or .npy.", "the misfit over the noise"


@job_command(Deconvolution, _IMAGE, reblurred="the result, blurred again", residual=_MISFIT)
def deconvolve(**given: Any) -> None:
    """Deconvolve IN. Give the PSF as --na and --wavelength, as --fwhm, or as --psf FILE."""
    apply(Deconvolution, ["reblurred", "residual"], given)


@job_command(CompressiveSensing, _IMAGE, phase="the phase, in radians", residual=_MISFIT)
def compressive(**given: Any) -> None:
    """Recover an image from the k-space or the noiselet coefficients in IN: .npy, .npz or .mat.

    k-space is centred and unitary, and a first axis is the coils. Without --range the result is
    complex, of which a .tif holds the magnitude.
    """
    apply(CompressiveSensing, ["phase", "residual"], given)


@job_command(Tomography, _IMAGE, residual=_MISFIT)
def tomography(**given: Any) -> None:
    """Reconstruct the sinograms in IN, whose last axes are the angle and the bin.

    With --durations, the first axis is time, and all frames are solved together.
    """
    apply(Tomography, ["residual"], given)


@job_command(
    SourceFinding,
    "The table, as .csv.",
    foreground="the sources without background",
    background="the background",
    residual="the image less both",
)
def sources(**given: Any) -> None:
    """Find the stars or spots in each plane of IN. Without kernels, they are learnt from it."""
    apply(SourceFinding, ["foreground", "background", "residual"], given)


@options.command()
@click.argument("recipe_file", metavar="RECIPE", type=options.PATH)
@click.argument("files", metavar="IN...", nargs=-1, required=True, type=options.PATH)
@options.output("DIR", "The folder for the results.")
@click.option(
    "--format", "suffix", metavar="SUFFIX", help="Of the results, as in ome.zarr or hdf5."
)
@options.settings_of(Recipe, without=["job"])
@options.resources(device=True)
def run(
    recipe_file: Path,
    files: tuple[Path, ...],
    output: Path,
    suffix: str | None,
    threads: int | None,
    overwrite: bool,
    **given: Any,
) -> None:
    """Apply RECIPE, a .toml file or an earlier result, to each file. Options override it.

    If it is stopped, the same command goes on from where it was.
    """
    resources = options.take_resources(given)
    recipe = options.build(Recipe, given, Recipe.load(recipe_file))
    batch = Batch(recipe, files, output, resources, suffix, overwrite)
    with compute.threads(threads):
        follow(_reported(batch), f"{len(batch.entries)} file(s)")
    if len(batch.entries) == 1 and batch.failed:
        raise InputError(batch.failed[0].error)
    if failed := [f"{entry.file}: {entry.error}" for entry in batch.failed]:
        raise InputError(
            "\n  ".join([f"{len(failed)} of {len(batch.entries)} files failed.", *failed])
        )


def _reported(batch: Batch) -> Iterator[Progress]:
    for progress in batch.steps():
        if progress.stage == FINISHED:
            entry = batch.entries[progress.image]
            for message in dict.fromkeys(entry.warnings):
                say(f"Warning: {entry.file}: {message}")
            if entry.finished and entry.task:
                _report(entry.task)
            elif entry.finished:
                say(f"{entry.output} was finished before")
        yield progress
