"""The command that measures a PSF."""

import json
from pathlib import Path
from typing import Any

import click

from napari_invprob import io
from napari_invprob.cli import options
from napari_invprob.cli.console import say
from napari_invprob.io.guard import Inputs
from napari_invprob.jobs.recipe import paths_in
from napari_invprob.psf.measurement import BeadSettings, measure_beads, psf_stack, report
from napari_invprob.steps import finished


@options.command()
@click.argument("file", metavar="BEADS", type=options.PATH)
@click.option("-o", "--output", type=options.PATH, help="The PSF, for --psf: a TIFF or OME-Zarr.")
@options.settings_of(BeadSettings, without=("aberrations", "sample_index", "depth"))
@options.as_json
@options.overwrite
def psf(file: Path, output: Path | None, as_json: bool, overwrite: bool, **given: Any) -> None:
    """Measure the PSF from an image of BEADS, and report its widths.

    Single beads are registered and averaged. If the optics are known, a pupil is fitted to them,
    so that the PSF is free of noise and suits any pixel size.
    """
    settings = options.build(BeadSettings, given)
    if output:
        Inputs([file, *paths_in(settings)]).check_apart([output])
        io.check_image_output(output, overwrite)
    field = settings.calibrate(io.read(file, lazy=True))
    channels = finished(measure_beads(field, settings))
    stack = psf_stack(channels, field)
    click.echo(json.dumps(stack.metadata["estimates"]) if as_json else report(channels, field))
    if output:
        io.write(output, stack, overwrite=True)
        say(f"Wrote {output}")
