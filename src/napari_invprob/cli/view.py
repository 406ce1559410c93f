"""Commands that look at files."""

import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from napari_invprob import io
from napari_invprob.cli import basics
from napari_invprob.errors import InputError
from napari_invprob.points import Table
from napari_invprob.stack import Stack, usual_unit


def has_display() -> bool:
    variables = ("DISPLAY", "WAYLAND_DISPLAY")
    return sys.platform != "linux" or any(os.environ.get(name) for name in variables)


@click.command()
@click.argument("files", nargs=-1, type=basics.PATH)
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
@click.argument("file", type=basics.PATH)
@basics.as_json
def info(file: Path, as_json: bool) -> None:
    """Show the axes, shape, pixel size, channels and optics of FILE.

    Of a table, it shows the rows and the columns. Of a result, also its verdict and its recipe.
    """
    if io.holds_table(file):
        _of_table(io.read_points(file), as_json)
    else:
        _of_image(file, as_json)


def _of_image(file: Path, as_json: bool) -> None:
    parts = io.parts_of(file)
    stack = io.read(parts[0], lazy=True)
    sizes = {axis: stack.pixel_size_um.get(axis) for axis in stack.axes if axis in "ZYX"}
    facts = {"axes": stack.axes, "shape": list(stack.shape), "dtype": stack.data.dtype.name}
    if as_json:
        extras = {
            "pixel_size_um": sizes if stack.pixel_size_um else None,
            "axes_assumed": stack.assumed,
            "frame_interval_s": stack.frame_interval_s,
            "series": len(parts),
            "channel_names": [name or None for name in stack.channel_names] or None,
            "channel_colours": [colour or None for colour in stack.channel_colours] or None,
            "position_um": stack.position_um or None,
            "optics": _optics(stack),
        }
        click.echo(json.dumps({**facts, **extras, **stack.metadata}))
        return
    if len(parts) > 1:
        click.echo(f"series: {len(parts)}; this is the first, and the next is {parts[1]}")
    for key, value in facts.items():
        guess = key == "axes" and stack.assumed
        click.echo(f"{key}: {value}" + " (assumed; set them with --axes)" * guess)
    unit, per = usual_unit(stack)
    lengths = (f"{a} {v / per:.6g} {unit}" if v else f"{a} unknown" for a, v in sizes.items())
    click.echo(f"pixel size: {', '.join(lengths)}")
    if stack.frame_interval_s:
        click.echo(f"frame interval: {stack.frame_interval_s:.6g} s")
    if stack.position_um:
        click.echo(
            "position: " + ", ".join(f"{a} {at:.8g} µm" for a, at in stack.position_um.items())
        )
    for k in range(stack.channels if stack.optics or stack.channel_names else 0):
        click.echo(f"{stack.channel_label(k)}: {stack.optics_of(k).summary() or 'optics unknown'}")
    _of_result(stack.metadata)


def _of_table(table: Table, as_json: bool) -> None:
    facts = {"rows": len(table), "columns": list(table.columns)}
    if as_json:
        click.echo(json.dumps(facts | dict(table.metadata)))
        return
    click.echo(f"rows: {len(table)}\ncolumns: {', '.join(table.columns)}")
    _of_result(table.metadata)


def _of_result(metadata: Mapping[str, Any]) -> None:
    """The verdict and the recipe that a result carries."""
    for one in metadata.get("findings", ()):
        click.echo(f"{one['severity']} ({one['code']}): {one['cause']} {one['remedy']}".rstrip())
    if recipe := metadata.get("recipe"):
        click.echo(f"\n{recipe}")


def _optics(stack: Stack) -> dict[str, Any]:
    """The objective and the modality of its fluorescence; and lists with a value a channel."""
    each = [stack.optics_of(k) for k in range(stack.channels)]
    main = each[min(stack.fluorescent, default=0)]
    found = {key: getattr(main, key) for key in ("na", "immersion", "immersion_index", "modality")}
    lists = {"channel_modality": [own.modality for own in each]}
    for key in ("emission_nm", "emission_band_nm", "excitation_nm", "pinhole_au", "pinhole_um"):
        lists[key] = [getattr(own, key) for own in each]
    return found | {key: values if any(values) else None for key, values in lists.items()}
