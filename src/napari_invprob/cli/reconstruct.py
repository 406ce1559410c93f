"""Commands that apply a recipe."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from napari_invprob import compute, io
from napari_invprob.cli import options
from napari_invprob.cli.console import follow, say
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.run import Run
from napari_invprob.errors import InputError, explain, warnings_to
from napari_invprob.jobs.recipe import Recipe


@click.command()
@click.argument("file", metavar="IN", type=options.PATH)
@options.output("FILE", "The result: .tif, .ome.tif or .npy.")
@options.settings_of(Recipe, without=["job"])
@click.option("--reblurred", type=options.PATH, help="Also write the result, blurred again.")
@click.option("--residual", type=options.PATH, help="Also write the misfit in units of the noise.")
@options.threads
@options.overwrite
def deconvolve(
    file: Path,
    output: Path,
    reblurred: Path | None,
    residual: Path | None,
    threads: int | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Deconvolve IN. Give the PSF as --na and --wavelength, as --fwhm, or as --psf FILE."""
    recipe = options.build(Recipe, settings | {"job": "deconvolve"})
    outputs = [output, reblurred, residual]
    _check([path for path in outputs if path], overwrite)
    with compute.threads(threads):
        _reconstruct(recipe, file, outputs)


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
    results = [output / f"{io.stem(file)}_{recipe.job.suffix}.tif" for file in files]
    _check(results, overwrite)
    failed = []
    for file, result in zip(files, results, strict=True):
        try:
            with compute.threads(threads), warnings_to(lambda m, f=file: say(f"Warning: {f}: {m}")):  # type: ignore[misc]
                _reconstruct(recipe, file, [result])
        except (InputError, MemoryError) as error:
            if len(files) == 1:
                raise
            failed.append(f"{file}: {explain(error)}")
    if failed:
        raise InputError("\n  ".join([f"{len(failed)} of {len(files)} files failed.", *failed]))


def _check(outputs: Sequence[Path], overwrite: bool) -> None:
    seen = set()
    for path in outputs:
        io.check_image_output(path, overwrite)
        if path.resolve() in seen:
            raise InputError(f"Two results would be written to {path}. Give them different names.")
        seen.add(path.resolve())


def _reconstruct(recipe: Recipe, file: Path, outputs: Sequence[Path | None]) -> None:
    """Write the result and the diagnostics, in that order, to those `outputs` that are given."""
    work = Run(Plan(io.read(file), recipe), diagnostics=any(outputs[1:]))
    follow(work.steps(), file.name)
    for path, stack in zip(outputs, [work.result(), *work.diagnostics], strict=False):
        if path:
            io.write(path, stack, overwrite=True)
    for channel in sorted(work.lams):
        which = f", channel {channel + 1}" if len(work.lams) > 1 else ""
        say(f"{file.name}{which}: {work.summary(channel)}")
    say(f"Wrote {outputs[0]}")
