"""The `invprob` command."""

import sys
from collections.abc import Sequence

import click

from napari_invprob.cli import experiments, molecules, psf, reconstruct, view
from napari_invprob.cli.console import say
from napari_invprob.errors import InputError, explain, findings_to


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="napari-invprob")
def invprob() -> None:
    """Sharpen images, find molecules and spots, and reconstruct scans.

    What you leave out is read from the file or measured from the data. Lengths are in nm unless a
    unit is typed, as in 0.1um. Each command has its own --help.
    """


for command, summary in (
    (view.gui, "Open napari with the panel."),
    (view.info, "Show the axes, pixel size and optics that a file states."),
    (reconstruct.deconvolve, "Sharpen a microscope's image or stack."),
    (psf.psf, "Measure the blur (point spread function, PSF) from beads."),
    (reconstruct.localize, "Find the molecules in a STORM, PALM or PAINT movie."),
    (molecules.process, "Filter, drift-correct and draw a table of molecules."),
    (reconstruct.sources, "Count and measure spots or stars."),
    (reconstruct.sim, "Reconstruct structured-illumination (SIM) frames."),
    (reconstruct.tomography, "Reconstruct a CT or PET scan."),
    (reconstruct.odt, "Reconstruct a refractive index by diffraction tomography."),
    (reconstruct.compressive, "Reconstruct undersampled MRI, or a single-pixel camera."),
    (reconstruct.run, "Apply the settings of a recipe or a result to many files."),
    (reconstruct.microscope, "Keep a result's calibration under a name."),
    (experiments.compare, "Try several methods and strengths side by side."),
    (experiments.simulate, "Make practice data whose truth is known."),
    (experiments.score, "Score a result against the truth."),
):
    command.short_help = summary
    invprob.add_command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status: 2 for bad input, 130 if interrupted."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # A legacy code page has no λ.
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
