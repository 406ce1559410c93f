"""Commands that apply a recipe."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from napari_invprob import compute
from napari_invprob.cli import options
from napari_invprob.cli.console import follow, say
from napari_invprob.engine import locks
from napari_invprob.engine.batch import Batch
from napari_invprob.engine.files import Task, with_implied
from napari_invprob.engine.integers import check_integers, convert
from napari_invprob.engine.progress import FINISHED, Progress
from napari_invprob.errors import InputError
from napari_invprob.io.guard import Inputs
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.compressive import CompressiveSensing
from napari_invprob.jobs.deconvolution import Deconvolution
from napari_invprob.jobs.diffraction import ODT
from napari_invprob.jobs.localization import Localization
from napari_invprob.jobs.outputs import RESULT
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.sim import SIM
from napari_invprob.jobs.sources import SourceFinding
from napari_invprob.jobs.tomography import Tomography
from napari_invprob.stack import Stack

_dtype = options.together(
    click.option(
        "--dtype",
        type=click.Choice(["float32", "uint16"]),
        help="The type of the result. Integers state their scale. [default: float32]",
    ),
    click.option(
        "--dtype-scale",
        type=click.FloatRange(0, 1e30, min_open=True),
        metavar="FACTOR",
        help="The integers over the result. [default: the largest power of two that fits]",
    ),
)


def _take_dtype(given: dict[str, Any]) -> tuple[bool, float | None]:
    """Whether to write integers, and their scale if it is given."""
    integers, scale = given.pop("dtype", None) == "uint16", given.pop("dtype_scale", None)
    if scale and not integers:
        raise InputError("--dtype-scale goes with --dtype uint16.")
    return integers, scale


def job_command(
    job: type[Job], help: str, result: str = "", without: Sequence[str] = ()
) -> click.Command:
    """The command of a job, with an option for each of its settings and outputs."""
    taken = options.names_of(job)
    flags = {o.name + "-image" * (o.name in taken): o for o in job.outputs[1:]}

    def apply(file: Path, output: Path, threads: int, overwrite: bool, **given: Any) -> None:
        others = {one.name: given.pop(flag.replace("-", "_")) for flag, one in flags.items()}
        paths = {RESULT: output} | {name: path for name, path in others.items() if path}
        resources, (integers, scale) = options.take_resources(given), _take_dtype(given)
        Inputs(options.files_in(given)).check_apart(paths.values())
        recipe = options.build(Recipe, given | {"job": job.name}, file=file)
        if integers:
            check_integers(recipe)
        task = Task(recipe, file, with_implied(recipe.job, paths), resources, overwrite)
        with compute.threads(threads):
            follow(task.steps(), file.name)
        if integers:
            convert([output], scale)
        _report(task, file)

    return options.together(
        options.command(job.name, help=help),
        click.argument("file", metavar="IN", type=options.PATH),
        options.output("FILE", result or "The result: .tif, .ome.tif, .ome.zarr or .npy."),
        options.settings_of(Recipe, job=job, without=without),
        *(
            click.option(f"--{flag}", type=options.PATH, help=f"Also write {one.help}.")
            for flag, one in flags.items()
        ),
        *[_dtype] * (job.outputs[0].kind is Stack),
        options.resources(job.portable),
    )(apply)


def _report(task: Task, file: Path) -> None:
    if task.resumed:
        say(f"{file.name}: resumed after {task.resumed} of {task.total} blocks")
    for channel, summary in task.summaries.items():
        which = f", channel {channel + 1}" if len(task.summaries) > 1 else ""
        say(f"{file.name}{which}: {summary}")
    found = "" if task.rows is None else f": {task.rows:,} found"
    say(f"Wrote {task.paths[RESULT]}{found}")
    for name, path in task.paths.items():
        if name != RESULT:
            say(f"Wrote {path}")


deconvolve = job_command(
    Deconvolution,
    "Deconvolve IN, with the optics that its file states.\n\n"
    "Or give the PSF as --na and --wavelength, as --fwhm, or as --psf FILE.",
)
localize = job_command(
    Localization,
    "Find the molecules in the movie IN. What is not given is measured, but for the pixel size.",
    "The table: ThunderSTORM's .csv or Picasso's .hdf5.",
    without=["fwhm_z", "psf_z_step"],
)
sources = job_command(
    SourceFinding,
    "Find the stars or spots in each plane of IN, or with --volume in 3-D.\n\n"
    "Without kernels, they are learnt from it.",
    "The table, as .csv.",
)
compressive = job_command(
    CompressiveSensing,
    "Recover an image from the k-space or the noiselet coefficients in IN: ISMRMRD, fastMRI's .h5,"
    " BART's .cfl, .npy, .npz or .mat.\n\nk-space is centred and unitary. Without --range the"
    " result is complex, of which a .tif holds the magnitude.",
)
tomography = job_command(
    Tomography,
    "Reconstruct the sinograms in IN, whose last axes are the angle and the bin.\n\n"
    "With --durations, the first axis is time, and all frames are solved together.",
)
odt = job_command(
    ODT,
    "Reconstruct the refractive index from the fields in IN, with one row for each angle.\n\n"
    "Give --pixel-size, --wavelength and --angles. Real data are taken as the phase.",
)
sim = job_command(
    SIM,
    "Reconstruct the structured-illumination frames in IN, which go through the phases first.\n\n"
    "Give the optics as --na, --wavelength and --pixel-size. The frames show the stripes.",
    without=["fwhm_z", "psf_z_step"],
)


@options.command()
@click.argument("recipe_file", metavar="RECIPE", type=options.PATH)
@click.argument("files", metavar="IN...", nargs=-1, required=True, type=options.PATH)
@options.output("DIR", "The folder for the results.")
@click.option(
    "--format", "suffix", metavar="SUFFIX", help="The results' format, as in ome.zarr or hdf5."
)
@click.option(
    "--outputs",
    default="",
    metavar="A,B",
    help="What to write besides the result, as in foreground,background or residual.",
)
@click.option(
    "--locked",
    is_flag=True,
    help="Apply the PSF, camera, λ, thresholds, spot shapes and stripes of the result RECIPE.",
)
@options.settings_of(Recipe, without=["job"])
@_dtype
@options.resources(device=True)
def run(
    recipe_file: Path,
    files: tuple[Path, ...],
    output: Path,
    suffix: str | None,
    outputs: str,
    locked: bool,
    threads: int | None,
    overwrite: bool,
    **given: Any,
) -> None:
    """Apply RECIPE, a .toml file, an earlier result or the name of a microscope, to each file.

    Options override it. In a path, {name} stands for each file's name.
    If it is stopped, the same command goes on from where it was.
    """
    resources, dtype = options.take_resources(given), _take_dtype(given)
    if not recipe_file.exists():
        recipe_file = locks.microscopes().get(str(recipe_file), recipe_file)
    recipe = options.build(Recipe, given, Recipe.load(recipe_file, locked))
    others = options.items(outputs)
    read = [recipe_file, *options.files_in(given)]
    batch = Batch(recipe, files, output, resources, suffix, overwrite, others, *dtype, read)
    with compute.threads(threads):
        follow(_reported(batch), f"{len(batch.entries)} file(s)")
    for table in batch.tables:
        say(f"Wrote {table}")
    if len(batch.entries) > 1:
        _sum_up(batch)
    if len(batch.entries) == 1 and batch.failed:
        raise InputError(batch.failed[0].error)
    if failed := [f"{entry.file}: {entry.error}" for entry in batch.failed]:
        raise InputError(
            "\n  ".join([f"{len(failed)} of {len(batch.entries)} files failed.", *failed])
        )


@click.command()
@click.argument("name", required=False)
@click.argument("result", required=False, type=options.PATH)
@options.overwrite
def microscope(name: str | None, result: Path | None, overwrite: bool) -> None:
    """Keep the settings and the calibration of RESULT under NAME, for 'invprob run NAME'.

    With no arguments, it lists those that are kept.
    """
    if name and result:
        say(f"Wrote {locks.keep(Recipe.load(result, locked=True), name, overwrite)}")
    elif name:
        raise InputError(f"Give the result to keep, as in: invprob microscope {name} sharp.tif")
    else:
        for known, path in locks.microscopes().items():
            click.echo(f"{known}: {path}")


def _reported(batch: Batch) -> Iterator[Progress]:
    for progress in batch.steps():
        if progress.stage == FINISHED:
            entry = batch.entries[progress.done]
            for finding in batch.news()[entry]:
                say(f"{finding.severity.title()}: {entry.file}: {finding}")
            if entry.finished and entry.task:
                _report(entry.task, entry.file)
            elif entry.finished:
                say(f"{entry.output} was finished before")
        yield progress


def _sum_up(batch: Batch) -> None:
    """Say which files each kind of warning concerns."""
    files: dict[str, dict[str, None]] = {}
    for entry in batch.entries:
        for finding in entry.findings:
            if finding.severity == "warning":
                files.setdefault(finding.code, {})[entry.file.name] = None
    done = sum(entry.finished for entry in batch.entries)
    warned = len({name for names in files.values() for name in names})
    say(f"{done} of {len(batch.entries)} files are done, {warned} with warnings.")
    for code, names in files.items():
        say(f"  {code}: {', '.join(names)}")
