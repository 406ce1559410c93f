"""Commands that apply a recipe."""

from collections.abc import Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any

import click
import numpy as np

from napari_invprob import compute, devices, io
from napari_invprob.cli import options
from napari_invprob.cli.console import follow, say
from napari_invprob.engine import begin
from napari_invprob.engine.census import MAPS
from napari_invprob.errors import InputError, explain, warnings_to
from napari_invprob.jobs.base import ImageJob, PointJob
from napari_invprob.jobs.compressive import CompressiveSensing
from napari_invprob.jobs.deconvolution import Deconvolution
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.sources import SourceFinding
from napari_invprob.jobs.tomography import Tomography
from napari_invprob.stack import Stack


def _image_command(job: type[ImageJob], *more: options.Decorator) -> options.Decorator:
    decorators: list[options.Decorator] = [
        click.command(job.name),
        click.argument("file", metavar="IN", type=options.PATH),
        options.output("FILE", "The result: .tif, .ome.tif or .npy."),
        options.settings_of(Recipe, job=job),
        *more,
        *[options.device] * job.portable,
        click.option("--residual", type=options.PATH, help="Also write the misfit over the noise."),
        options.threads,
        options.overwrite,
    ]
    return lambda command: reduce(lambda inner, outer: outer(inner), decorators[::-1], command)


def _reconstruct(
    job: type[ImageJob],
    file: Path,
    output: Path,
    threads: int | None,
    overwrite: bool,
    residual: Path | None,
    reblurred: Path | None = None,
    phase: Path | None = None,
    device: str | None = None,
    **settings: Any,
) -> None:
    recipe = options.build(Recipe, settings | {"job": job.name})
    _check([path for path in (output, reblurred, residual, phase) if path], overwrite)
    with compute.threads(threads), devices.device(device):
        work = apply_recipe(recipe, file, output, diagnostics=bool(reblurred or residual))
    for path, stack in zip((reblurred, residual), work.diagnostics, strict=False):
        if path:
            io.write(path, stack, overwrite=True)
    if phase:
        io.write(phase, work.output.replace(data=np.angle(work.output.data)), overwrite=True)


@_image_command(
    Deconvolution,
    click.option("--reblurred", type=options.PATH, help="Also write the result, blurred again."),
)
def deconvolve(**given: Any) -> None:
    """Deconvolve IN. Give the PSF as --na and --wavelength, as --fwhm, or as --psf FILE."""
    _reconstruct(Deconvolution, **given)


@_image_command(
    CompressiveSensing,
    click.option("--phase", type=options.PATH, help="Also write the phase, in radians."),
)
def compressive(**given: Any) -> None:
    """Recover an image from the k-space or the noiselet coefficients in IN: .npy, .npz or .mat.

    k-space is centred and unitary, and a first axis is the coils. Without --range the result is
    complex, of which a .tif holds the magnitude.
    """
    _reconstruct(CompressiveSensing, **given)


@_image_command(Tomography)
def tomography(**given: Any) -> None:
    """Reconstruct the sinograms in IN, whose last axes are the angle and the bin.

    With --durations, the first axis is time, and all frames are solved together.
    """
    _reconstruct(Tomography, **given)


@click.command()
@click.argument("file", metavar="IN", type=options.PATH)
@options.output("FILE", "The table, as .csv.")
@options.settings_of(Recipe, job=SourceFinding)
@click.option("--foreground", type=options.PATH, help="Also write the sources without background.")
@click.option("--background", type=options.PATH, help="Also write the background.")
@click.option("--residual", type=options.PATH, help="Also write the image less both.")
@options.threads
@options.overwrite
def sources(
    file: Path, output: Path, threads: int | None, overwrite: bool, **settings: Any
) -> None:
    """Find the stars or spots in each plane of IN. Without kernels, they are learnt from it."""
    maps = {name: path for name in MAPS if (path := settings.pop(name))}
    recipe = options.build(Recipe, settings | {"job": SourceFinding.name})
    io.check_table_output(output, overwrite, sources=True)
    _check(list(maps.values()), overwrite)
    with compute.threads(threads):
        census = apply_recipe(recipe, file, output)
    for name, path in maps.items():
        io.write(path, census.map(name), overwrite=True)


@click.command()
@click.argument("recipe_file", metavar="RECIPE", type=options.PATH)
@click.argument("files", metavar="IN...", nargs=-1, required=True, type=options.PATH)
@options.output("DIR", "The folder for the results.")
@options.settings_of(Recipe, without=["job"])
@options.threads
@options.overwrite
def run(
    recipe_file: Path,
    files: tuple[Path, ...],
    output: Path,
    threads: int | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Apply RECIPE, a .toml file or an earlier result, to each file. Options override it."""
    recipe = options.build(Recipe, settings, Recipe.load(recipe_file)).resolved()
    tables = not isinstance(recipe.job, ImageJob)
    ending = f"_{recipe.job.suffix}.{'csv' if tables else 'npy' if recipe.gives_complex else 'tif'}"
    results = [output / (io.stem(file) + ending) for file in files]
    _check(results, overwrite, tables)
    failed = []
    for file, result in zip(files, results, strict=True):
        try:
            with compute.threads(threads), warnings_to(partial(_warn_about, file)):
                apply_recipe(recipe, file, result)
        except (InputError, MemoryError) as error:
            if len(files) == 1:
                raise
            failed.append(f"{file}: {explain(error)}")
    if failed:
        raise InputError("\n  ".join([f"{len(failed)} of {len(files)} files failed.", *failed]))


def _check(outputs: Sequence[Path], overwrite: bool, tables: bool = False) -> None:
    seen = set()
    for path in outputs:
        (io.check_table_output if tables else io.check_image_output)(path, overwrite)
        if path.resolve() in seen:
            raise InputError(f"Two results would be written to {path}. Give them different names.")
        seen.add(path.resolve())


def _warn_about(file: Path, message: str) -> None:
    say(f"Warning: {file}: {message}")


def apply_recipe(recipe: Recipe, file: Path, output: Path, diagnostics: bool = False) -> Any:
    """Write the result, say what was estimated, and give the finished work."""
    work = begin(io.read(file, lazy=isinstance(recipe.job, PointJob)), recipe, diagnostics)
    follow(work.steps(), file.name)
    io.write(output, result := work.result(), overwrite=True)
    for channel in sorted(work.lams):
        which = f", channel {channel + 1}" if len(work.lams) > 1 else ""
        say(f"{file.name}{which}: {work.summary(channel)}")
    say(f"Wrote {output}" + ("" if isinstance(result, Stack) else f": {len(result):,} found"))
    return work
