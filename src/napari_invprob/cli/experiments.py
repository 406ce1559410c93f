"""Commands that try recipes out: compare, simulate and score."""

import json
import math
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from napari_invprob import compute, io
from napari_invprob.cli import options
from napari_invprob.cli.console import follow, say
from napari_invprob.engine import report
from napari_invprob.engine.destination import files_read
from napari_invprob.engine.sweep import Sweep, variants
from napari_invprob.errors import InputError
from napari_invprob.io.figure import write_figure
from napari_invprob.io.files import check_output
from napari_invprob.io.guard import Inputs
from napari_invprob.io.pictures import Section, write_sheet
from napari_invprob.io.table import shown, write_table
from napari_invprob.jobs.recipe import Recipe, paths_in
from napari_invprob.metrics import scores
from napari_invprob.metrics.matching import TOLERANCES, match, match_sources
from napari_invprob.points import Sources
from napari_invprob.samples.catalogue import SAMPLES, Brain, Sample
from napari_invprob.samples.simulation import Simulation
from napari_invprob.simulate.molecules import Blinking
from napari_invprob.simulate.movies import MoleculeMovie
from napari_invprob.simulate.spots import Spots
from napari_invprob.stack import Stack


@options.command()
@click.argument("file", metavar="IN", type=options.PATH)
@options.output("DIR", "The folder for the table, the plots, the sheet and the results.")
@click.option(
    "--regularizers",
    default="",
    metavar="A,B",
    help="The regularizers to compare, and richardson-lucy.",
)
@click.option("--solvers", default="", metavar="A,B", help="The solvers to compare.")
@click.option("--methods", default="", metavar="A,B", help="The methods to compare, for tables.")
@click.option(
    "--strengths",
    default="0.25,0.5,1,2,4",
    show_default=True,
    metavar="S,S",
    help="The multiples of the automatic λ to try.",
)
@click.option(
    "--sheet-format",
    type=click.Choice(["pdf", "svg"]),
    default="pdf",
    show_default=True,
    help="The format in which the sheet is written besides PNG.",
)
@click.option("--side", is_flag=True, help="Show a volume from the side (XZ) in the sheet.")
@click.option("--truth", type=options.PATH, help="Score each result against this file.")
@click.option("--recipe", type=options.PATH, help="Start from this recipe.")
@options.settings_of(Recipe, without=["strength"])
@options.threads
@options.overwrite
def compare(
    file: Path,
    output: Path,
    regularizers: str,
    solvers: str,
    methods: str,
    strengths: str,
    sheet_format: str,
    side: bool,
    truth: Path | None,
    recipe: Path | None,
    threads: int | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Reconstruct IN with several regularizers, solvers or methods, and print a table."""
    try:
        factors = [float(item) for item in options.items(strengths)]
    except ValueError:
        raise InputError(f"--strengths takes numbers, as in 0.5,1,2, not {strengths!r}.") from None
    base = options.build(Recipe, settings, Recipe.load(recipe) if recipe else None)
    recipes = variants(base, *map(options.items, (regularizers, solvers, methods)))
    kind = base.job.outputs[0].kind
    known = None if truth is None else io.read(truth) if kind is Stack else _table(truth, kind)
    sweep, suffix = Sweep(io.for_viewing(file), recipes, factors, known), base.usual_suffix
    paths = {
        (column, i): output / re.sub(r"[ *]", "_", f"{column.label}_x{strength:g}{suffix}")
        for column in sweep.columns
        for i, strength in enumerate(sweep.strengths)
    }
    if side and "Z" not in sweep.plan.layout.frame.axes:
        raise InputError(f"{file.name} has no Z to be seen from the side. Leave --side out.")
    sheets = [output / f"sheet.{ending}" for ending in ("png", sheet_format)]
    written = [output / "table.csv", output / "figure.png", *sheets, *paths.values()]
    Inputs([*files_read(file, base), truth, recipe]).check_apart(written)
    for path in written:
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
    for path in sheets:
        write_sheet(path, report.sheet(sweep), Section({}, side))
    _print_table(rows, without=("regularizer", "solver", "error"))
    for error in dict.fromkeys(errors):
        say(f"Warning: {errors.count(error)} result(s) failed. {error}")
    say(f"Wrote {output}")


@options.command(epilog=f"Samples: {', '.join(SAMPLES)}.")
@click.argument("name")
@options.output("DIR", "The folder for the data, the truth and recipe.toml.")
@options.settings_of(Simulation, Blinking, MoleculeMovie, Spots, Brain)
@options.overwrite
def simulate(name: str, output: Path, overwrite: bool, **settings: Any) -> None:
    """Simulate the sample NAME, or the measurement of the image file NAME.

    Options override the sample's own. For a file, --job picks the instrument.
    """
    if name not in SAMPLES and not Path(name).exists():
        raise InputError(f"{name!r} is neither a file nor a sample: {', '.join(SAMPLES)}.")
    sample: Any = SAMPLES.get(name) or Sample(lambda: io.read(name), Simulation())
    simulation = options.build(type(sample.simulation), settings, sample.simulation)
    check_output(recipe := output / "recipe.toml", overwrite)
    experiment = sample.make(simulation)
    data, truth = (
        output / (role + io.suffix_for(getattr(experiment, role))) for role in ("data", "truth")
    )
    read = [None if name in SAMPLES else Path(name), *paths_in(simulation)]
    Inputs(read).check_apart([data, truth])
    for path in (data, truth):
        check_output(path, overwrite)
    io.write(data, experiment.data, overwrite=True)
    io.write(truth, experiment.truth, overwrite=True)
    unnamed = data.suffix == ".npy" and len(experiment.data.shape) > 2
    axes = {"axes": experiment.data.axes} if unnamed else {}
    experiment.recipe.replace(**axes).save(recipe, overwrite=True)
    say(f"Wrote {data}, {truth} and {recipe}")


@options.command()
@click.argument("result", type=options.PATH)
@click.argument("truth", type=options.PATH)
@options.pixel_size
@options.as_json
def score(result: Path, truth: Path, pixel_size: float | None, as_json: bool) -> None:
    """Score RESULT against TRUTH: images by SNR, PSNR and SSIM, and tables by their matches within
    several tolerances."""
    if io.is_table(result) or io.is_table(truth):
        found = io.read_points(result, pixel_size)
        known = _table(truth, type(found), pixel_size)
        if isinstance(found, Sources):
            rows = [asdict(match_sources(found, known, pixels)) for pixels in (1.0, 2.0, 3.0)]
        else:
            rows = [asdict(match(found, known, tolerance)) for tolerance in TOLERANCES]
        if as_json:
            click.echo(json.dumps([_finite(row) for row in rows]))
        else:
            _print_table(rows)
        return
    values = asdict(scores.score(io.read(result), io.read(truth)))
    lines = (f"{key}: {value:.4g}" for key, value in values.items())
    click.echo(json.dumps(_finite(values)) if as_json else "\n".join(lines))


def _table(path: Path, kind: type, pixel_size: float | None = None) -> Any:
    if not isinstance(table := io.read_points(path, pixel_size), kind):
        wanted = "sources, in px" if kind is Sources else "molecules, in nm or with --pixel-size"
        raise InputError(f"{path} is a table of another kind. Give one of {wanted}.")
    return table


def _finite(values: dict[str, float]) -> dict[str, float | None]:
    return {key: value if math.isfinite(value) else None for key, value in values.items()}


def _print_table(rows: list[dict[str, Any]], without: tuple[str, ...] = ()) -> None:
    keys = [key for key in rows[0] if key not in without]
    lines = [keys, *([shown(row[key]) for key in keys] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())
