"""One list of numbers from a text file, however it was saved."""

import csv
import math
import re
from pathlib import Path

from napari_invprob.errors import InputError
from napari_invprob.io.delimited import GROUPED
from napari_invprob.io.files import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_WANTED = re.compile(r"duration|length|angle|theta|tilt|phase")
_COUNTERS = {"", "frame", "index", "id", "view", "n", "no", "number", "start", "end"}
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("°", "deg", "degree", "degrees"), 1.0),
    **dict.fromkeys(("ms", "msec"), 1e-3),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hour", "hours"), 3600.0),
    **dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi),
}
"""Each in seconds or in degrees."""

Lines = list[tuple[int, str]]


def read_numbers(path: Path) -> list[float]:
    """One row or one column, under any title lines. Of a table with headings, the one column that
    is named for what is wanted, or that does not count or time the rows. A unit in brackets in its
    heading, or in a row below that, is converted to seconds or degrees."""
    text = read_text(path, fallback="cp1252").replace("−", "-")
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    starts = [re.split(r'[\s,;|"]+', line.strip(' \t"'))[0] for _, line in lines]
    first = next((i for i, cell in enumerate(starts) if _NUMBER.fullmatch(cell)), None)
    if first is None:
        raise InputError(f"{path} holds no numbers. Give one on each line.")
    above, body = ["", *(line for _, line in lines[:first])], lines[first:]
    units = above.pop() if _is_units(above[-1]) and first > 1 else ""
    heading, column = above[-1], 0
    marks = [mark for mark in "\t;|," if mark in heading.rstrip(",;\t ") and mark in body[0][1]]
    if marks:
        cells, column = _column(heading, body, marks[0], path)
    else:
        cells = _list(heading, body, path)
    name, unit = (
        [*line.split(marks[0])[column:], ""][0] if marks else line for line in (heading, units)
    )
    stated = [_bare(unit), *map(_bare, re.findall(r"[\[(](.*?)[\])]", name))]
    factor = next((_UNITS[one] for one in stated if one in _UNITS), 1.0)
    for number, cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"Line {number} of {path} has {cell[:40]!r}, which is not a number.")
    _check_marks(cells, path)
    return [factor * float(cell.replace(",", ".")) for _, cell in cells]


def _bare(cell: str) -> str:
    return cell.strip(' \t",;[]()#-').lower()


def _is_units(line: str) -> bool:
    cells = {_bare(cell) for cell in re.split(r"[\t;|,]", line)} - {""}
    return bool(cells) and cells <= _UNITS.keys()


def _check_marks(cells: Lines, path: Path) -> None:
    """A mark may group thousands if both kinds are used, or if no comma is plainly decimal."""
    commas, points = ([cell for _, cell in cells if mark in cell] for mark in ",.")
    if commas and (points or all(map(GROUPED.fullmatch, commas))):
        for number, cell in cells:
            if GROUPED.fullmatch(cell):
                raise InputError(
                    f"Line {number} of {path} has {cell!r}, whose mark may be decimal or group"
                    " thousands. Use decimal points, and no thousands separator."
                )


def _word(heading: str) -> str:
    return re.split(r"[\W_]", heading.strip(' "#').lower())[0]


def _column(heading: str, body: Lines, mark: str, path: Path) -> tuple[Lines, int]:
    """The cells of the wanted column, and which one that is."""
    try:
        names, *rows = (
            next(csv.reader([line], delimiter=mark, skipinitialspace=mark != "\t"))
            for line in (heading, *(line for _, line in body))
        )
    except csv.Error as error:
        raise InputError(f"{path} is not a table of text ({error}). Save it as CSV.") from None
    kept = [k for k, name in enumerate(names) if _WANTED.search(name.lower())]
    kept = kept or [k for k, name in enumerate(names) if _word(name) not in _COUNTERS]
    if len(kept) != 1:
        raise InputError(f"{path} has several columns. Keep one number on each line.")
    for (number, _), row in zip(body, rows, strict=True):
        if len(row) <= kept[0] or "".join(row[len(names) :]).strip():
            raise InputError(f"Line {number} of {path} does not match its {len(names)} headings.")
    cells = [(number, row[kept[0]].strip()) for (number, _), row in zip(body, rows, strict=True)]
    return cells, kept[0]


def _list(heading: str, body: Lines, path: Path) -> Lines:
    if heading.strip(' ",;\t').lower() in _COUNTERS - {""}:
        raise InputError(f"{path} only has the column {heading.strip()!r}, which counts the rows.")
    pattern = rf'"([^"]*)"|([^{_separators(body, heading, path)}\s"]+)'
    rows = [
        [
            (number, cell)
            for a, b in re.findall(pattern, line)
            if (cell := a.strip() or b.strip(","))
        ]
        for number, line in body
    ]
    if len(rows) > 1 and any(len(row) > 1 for row in rows):
        raise InputError(f"{path} has several columns. Keep one number on each line.")
    return [cell for row in rows for cell in row]


def _separators(body: Lines, heading: str, path: Path) -> str:
    """Whether a comma parts numbers, or is their decimal mark."""
    bare = [re.sub(r'"[^"]*"', "", line).strip(" ,") for _, line in body]
    if not any("," in line for line in bare) or any(re.search(r"[;\t]", line) for line in bare):
        return ";"
    if any(re.search(r"\.|,\s|\d,\d+,", line) for line in bare):
        return ",;"
    if heading or any(" " in line or "," not in line for line in bare):
        return ";"
    raise InputError(
        f"In {path}, {body[0][1]!r} may be one number or two. Use decimal points, or add a heading."
    )
