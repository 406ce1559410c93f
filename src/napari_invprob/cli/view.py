"""Commands that look at files."""

import json
import os
import sys
from pathlib import Path

import click

from napari_invprob import io
from napari_invprob.cli import options
from napari_invprob.errors import InputError


def has_display() -> bool:
    variables = ("DISPLAY", "WAYLAND_DISPLAY")
    return sys.platform != "linux" or any(os.environ.get(name) for name in variables)


@click.command()
@click.argument("files", nargs=-1, type=options.PATH)
def gui(files: tuple[Path, ...]) -> None:
    """Open napari with the panel, on FILES or on a sample."""
    stacks = [io.for_viewing(file) for file in files]
    if not has_display():
        raise InputError("There is no display to open napari on. Use 'invprob deconvolve' instead.")
    try:
        from napari_invprob.widgets.app import launch
    except ImportError as error:
        raise InputError(
            f"Qt cannot be loaded ({error}). Install napari-invprob with its 'qt' extra, or run"
            " scripts/start, which also names any missing system library."
        ) from error
    launch(stacks)


@click.command()
@click.argument("file", type=options.PATH)
@options.as_json
def info(file: Path, as_json: bool) -> None:
    """Show the axes, shape, type and pixel size of FILE, and its recipe if it has one."""
    stack = io.read(file, lazy=True)
    sizes = {axis: stack.pixel_size_um.get(axis) for axis in stack.axes if axis in "ZYX"}
    facts = {"axes": stack.axes, "shape": list(stack.shape), "dtype": stack.data.dtype.name}
    if as_json:
        known = sizes if stack.pixel_size_um else None
        extras = {
            "axes_assumed": stack.assumed,
            "frame_interval_s": stack.frame_interval_s,
            **stack.metadata,
        }
        click.echo(json.dumps({**facts, "pixel_size_um": known, **extras}))
        return
    for key, value in facts.items():
        guess = key == "axes" and stack.assumed
        click.echo(f"{key}: {value}" + " (assumed; set them with --axes)" * guess)
    lengths = (f"{a} {size:.6g} µm" if size else f"{a} unknown" for a, size in sizes.items())
    click.echo(f"pixel size: {', '.join(lengths)}")
    if stack.frame_interval_s:
        click.echo(f"frame interval: {stack.frame_interval_s:.6g} s")
    if recipe := stack.metadata.get("recipe"):
        click.echo(f"\n{recipe}")
