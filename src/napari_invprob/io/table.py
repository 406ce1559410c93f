"""Tables as CSV."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from napari_invprob.io.files import write_text

VERSION = 1


def shown(value: object, digits: int = 4) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{digits}g}"
    return str(value)


def write_table(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*rows[0], "format_version"])
    writer.writerows([*map(_cell, row.values()), VERSION] for row in rows)
    write_text(path, text.getvalue())


def _cell(value: object) -> str:
    return as_text(value) if isinstance(value, str) else shown(value, 7)


def as_text(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
