"""Commands that try recipes out: compare, simulate and score."""

import json
import math
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from napari_invprob import compute, io
from napari_invprob.analysis import scores
from napari_invprob.cli import options
from napari_invprob.cli.console import follow, say
from napari_invprob.engine import report
from napari_invprob.engine.sweep import Sweep
from napari_invprob.errors import InputError
from napari_invprob.io.figure import write_figure
from napari_invprob.io.files import check_output
from napari_invprob.io.table import shown, write_table
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.samples import SAMPLES
from napari_invprob.jobs.simulation import Simulation


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


@click.command()
@click.argument("file", metavar="IN", type=options.PATH)
@options.output("DIR", "The folder for table.csv, figure.png and the results.")
@click.option("--regularizers", default="", metavar="A,B", help="The regularizers to compare.")
@click.option("--solvers", default="", metavar="A,B", help="The solvers to compare.")
@click.option(
    "--strengths",
    default="0.25,0.5,1,2,4",
    show_default=True,
    metavar="S,S",
    help="The multiples of the automatic λ to try.",
)
@click.option("--truth", type=options.PATH, help="Score each result against this image.")
@click.option("--recipe", type=options.PATH, help="Start from this recipe.")
@options.settings_of(Recipe, without=["job", "strength"])
@options.threads
@options.overwrite
def compare(
    file: Path,
    output: Path,
    regularizers: str,
    solvers: str,
    strengths: str,
    truth: Path | None,
    recipe: Path | None,
    threads: int | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Reconstruct IN with several regularizers, solvers and strengths, and print a table."""
    try:
        factors = [float(item) for item in _items(strengths)]
    except ValueError:
        raise InputError(f"--strengths takes numbers, as in 0.5,1,2, not {strengths!r}.") from None
    base = options.build(Recipe, settings, Recipe.load(recipe) if recipe else None)
    sweep = Sweep(
        io.read(file),
        base,
        _items(regularizers),
        _items(solvers),
        factors,
        io.read(truth) if truth else None,
    )
    paths = {
        (column, i): output / re.sub(r"[ *]", "_", f"{column.label}_x{strength:g}.tif")
        for column in sweep.columns
        for i, strength in enumerate(sweep.strengths)
    }
    for path in (output / "table.csv", output / "figure.png", *paths.values()):
        check_output(path, overwrite)
    with compute.threads(threads):
        follow(sweep.steps(), file.name)
    errors = [cell.error for _, _, cell in sweep.cells() if cell.error]
    if len(errors) == len(paths):
        raise InputError(errors[0])
    for column, index, cell in sweep.cells():
        if not cell.error:
            io.write(paths[column, index], sweep.result(column, index), overwrite=True)
    rows = report.table(sweep, sweep.cells())
    write_table(output / "table.csv", rows)
    write_figure(output / "figure.png", report.plots(sweep))
    keys = [key for key in rows[0] if key not in ("regularizer", "solver", "error")]
    lines = [keys, *([shown(row[key]) for key in keys] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())
    for error in dict.fromkeys(errors):
        say(f"Warning: {errors.count(error)} result(s) failed. {error}")
    say(f"Wrote {output}")


@click.command(epilog=f"Samples: {', '.join(SAMPLES)}.")
@click.argument("name")
@options.output("DIR", "The folder for data.tif, truth.tif and recipe.toml.")
@options.settings_of(Simulation, without=["job"])
@options.overwrite
def simulate(name: str, output: Path, overwrite: bool, **settings: Any) -> None:
    """Blur the sample or image file NAME and add noise. Options override the sample's own."""
    sample = SAMPLES.get(name)
    if not sample and not Path(name).exists():
        raise InputError(f"{name!r} is neither a file nor a sample: {', '.join(SAMPLES)}.")
    simulation = options.build(Simulation, settings, sample.simulation if sample else None)
    data, truth, recipe = (output / file for file in ("data.tif", "truth.tif", "recipe.toml"))
    for path in (data, truth, recipe):
        check_output(path, overwrite)
    experiment = simulation.run(sample.phantom() if sample else io.read(name))
    io.write(data, experiment.data, overwrite=True)
    io.write(truth, experiment.truth, overwrite=True)
    experiment.recipe.save(recipe, overwrite=True)
    say(f"Wrote {data}, {truth} and {recipe}")


@click.command()
@click.argument("image", type=options.PATH)
@click.argument("truth", type=options.PATH)
@options.as_json
def score(image: Path, truth: Path, as_json: bool) -> None:
    """Print the SNR, PSNR and SSIM of IMAGE against TRUTH."""
    values = asdict(scores.score(io.read(image), io.read(truth)))
    if as_json:
        click.echo(json.dumps({k: v if math.isfinite(v) else None for k, v in values.items()}))
    else:
        click.echo("\n".join(f"{key}: {value:.4g}" for key, value in values.items()))
