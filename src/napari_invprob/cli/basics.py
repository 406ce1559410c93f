"""The options that need no settings, for commands that should start at once."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path, readable=False)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
