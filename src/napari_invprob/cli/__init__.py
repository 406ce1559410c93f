"""The `invprob` command."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from importlib import import_module
from io import TextIOWrapper
from typing import Any, cast

import click

from napari_invprob.cli.console import say
from napari_invprob.errors import InputError, explain, findings_to

_COMMANDS = {
    "gui": ("view", "Open napari with the panel."),
    "info": ("view", "Show the axes, pixel size and optics that a file states."),
    "deconvolve": ("reconstruct", "Sharpen a microscope's image or stack."),
    "psf": ("psf", "Measure the blur (point spread function, PSF) from beads."),
    "localize": ("reconstruct", "Find the molecules in a STORM, PALM or PAINT movie."),
    "process": ("molecules", "Filter, drift-correct and draw a table of molecules."),
    "sources": ("reconstruct", "Count and measure spots or stars."),
    "sim": ("reconstruct", "Reconstruct structured-illumination (SIM) frames."),
    "tomography": ("reconstruct", "Reconstruct a CT or PET scan."),
    "kinetics": ("kinetics", "Make a Patlak or Logan map of a dynamic PET series."),
    "odt": ("reconstruct", "Reconstruct a refractive index by diffraction tomography."),
    "compressive": ("reconstruct", "Reconstruct undersampled MRI, or a single-pixel camera."),
    "run": ("reconstruct", "Apply the settings of a recipe or a result to many files."),
    "microscope": ("reconstruct", "Keep a result's calibration under a name."),
    "compare": ("experiments", "Try several methods and strengths side by side."),
    "simulate": ("experiments", "Make practice data whose truth is known."),
    "score": ("experiments", "Score a result against the truth."),
}
"""The module that defines each command, and its line in the help."""


class _Commands(Mapping[str, click.Command]):
    """A command's module is imported when that command is asked for. Most take seconds."""

    def __getitem__(self, name: str) -> click.Command:
        module, summary = _COMMANDS[name]
        command: click.Command = getattr(import_module(f"{__name__}.{module}"), name)
        command.short_help = summary
        return command

    def __iter__(self) -> Iterator[str]:
        return iter(_COMMANDS)

    def __len__(self) -> int:
        return len(_COMMANDS)


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in _COMMANDS.items()])


@click.group(
    cls=_InOrder,
    commands=cast(Any, _Commands()),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="napari-invprob")
def invprob() -> None:
    """Sharpen images, find molecules and spots, and reconstruct scans.

    What you leave out is read from the file or measured from the data. Lengths are in nm unless a
    unit is typed, as in 0.1um. Each command has its own --help.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status: 2 for bad input, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):  # Windows redirects in a code page that has no λ.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
    try:
        with findings_to(lambda found: say(f"{found.severity.title()}: {found}")):
            return invprob.main(arguments, "invprob", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        say(error.format_message())
    except click.ClickException as error:
        say(f"Error: {error.format_message()} See --help.")
    except (InputError, MemoryError) as error:
        say(f"Error: {explain(error)}")
    except click.Abort:
        say("Interrupted. The same command goes on from what was finished.")
        return 130
    return 2
