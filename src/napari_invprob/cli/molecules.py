"""The command for tables of single molecules."""

from pathlib import Path
from typing import Any

import click

from napari_invprob import io
from napari_invprob.cli import options
from napari_invprob.cli.console import say
from napari_invprob.errors import InputError
from napari_invprob.io.figure import write_figure
from napari_invprob.io.files import check_output
from napari_invprob.io.guard import Inputs
from napari_invprob.jobs.localization.processing import Processing, drift_plot, latest_drift
from napari_invprob.localizations.precision import nena
from napari_invprob.localizations.resolution import ring_correlation
from napari_invprob.points import Points

_picture = click.option("--picture", type=options.PATH, help="Also write a super-resolved image.")


@options.command()
@click.argument("file", metavar="TABLE", type=options.PATH)
@click.option("-o", "--output", type=options.PATH, help="The new table: .csv or .hdf5.")
@options.settings_of(Processing)
@_picture
@click.option(
    "--resolution", is_flag=True, help="Print the resolution by Fourier ring correlation."
)
@click.option("--precision", is_flag=True, help="Print the localization precision (NeNA).")
@click.option("--drift-plot", "plot", type=options.PATH, help="Also plot the drift, as .png.")
@options.pixel_size
@options.overwrite
def process(
    file: Path,
    output: Path | None,
    picture: Path | None,
    resolution: bool,
    precision: bool,
    plot: Path | None,
    pixel_size: float | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Filter a TABLE of molecules, correct its drift and merge it; convert, draw or measure it."""
    steps = options.build(Processing, settings)
    if not (output or picture or resolution or precision or plot):
        raise InputError(
            "There is nothing to make. Give -o, --picture, --drift-plot, --precision or"
            " --resolution."
        )
    Inputs([file]).check_apart([output, picture, plot])
    if plot:
        if not (steps.drift_segments or steps.fiducials) or plot.suffix.lower() != ".png":
            raise InputError("--drift-plot takes a .png file, and --drift-segments or --fiducials.")
        check_output(plot, overwrite)
    if output:
        io.check_table_output(output, overwrite)
    if picture:
        io.check_image_output(picture, overwrite)
    before = io.read_points(file, pixel_size)
    if not isinstance(before, Points):
        raise InputError(f"{file} holds sources, or molecules in pixels that need --pixel-size.")
    table = steps.apply(before)
    say(f"{len(table):,} molecules" + f" from {len(before):,}" * steps.changes_table)
    if drift := steps.changes_table and latest_drift(table):
        say(str(drift))
        if plot:
            write_figure(plot, [drift_plot(drift)])
            say(f"Wrote {plot}")
    if precision:  # Merging leaves no molecule in two frames, and drift is slight between them.
        click.echo(nena(Processing(filter=steps.filter).apply(before)))
    if resolution:
        click.echo(ring_correlation(table))
    for path, result in ((output, table), (picture, steps.render(table) if picture else None)):
        if path and result is not None:
            io.write(path, result, overwrite=True)
            say(f"Wrote {path}")
