"""The command that makes parametric maps of a dynamic PET series."""

from pathlib import Path
from typing import Any

import click

from napari_invprob import io
from napari_invprob.cli import options
from napari_invprob.cli.console import say
from napari_invprob.errors import InputError
from napari_invprob.io.guard import Inputs
from napari_invprob.jobs.tomography.kinetics import Kinetics
from napari_invprob.steps import finished


@options.command()
@click.argument("file", metavar="SERIES", type=options.PATH)
@options.output("FILE", "The map of the slope: .tif, .nii, .ome.zarr or .npy.")
@options.settings_of(Kinetics)
@click.option("--intercept", type=options.PATH, help="Also write the map of the intercept.")
@click.option("--axes", help="One letter of TZCYX for each axis, if the file does not name them.")
@options.overwrite
def kinetics(
    file: Path,
    output: Path,
    intercept: Path | None,
    axes: str | None,
    overwrite: bool,
    **given: Any,
) -> None:
    """Make a Patlak or Logan map of the reconstructed SERIES.

    Give the input function as a table with --input-function, or as blood in --labels.
    """
    settings, paths = options.build(Kinetics, given), [output, *filter(None, [intercept])]
    Inputs([file, *options.files_in(given)]).check_apart(paths)
    if intercept and intercept.resolve() == output.resolve():
        raise InputError(f"Both maps would be written to {output}. Give one another name.")
    for path in paths:
        io.check_image_output(path, overwrite)
    maps = finished(settings.maps(io.read(file, axes, lazy=True)))
    for path, image in zip(paths, maps, strict=False):
        io.write(path, image, overwrite=True)
        say(f"Wrote {path}")
