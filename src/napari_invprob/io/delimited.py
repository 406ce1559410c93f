"""Columns from delimited text, however a program or a spreadsheet saved it."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.io.files import read_text

_DELIMITERS = "\t;,|"
_HEADER_WITHIN = 20  # Lines.
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null"}
_LABEL = re.compile(r"^(0\d+|\d{19,}|[1-9]\d?E\d\d?)$|(?![0-9])\d", re.MULTILINE)
"""What a number would lose or garble: leading zeros, a long serial, a well, digits of a script."""
_UNIT = re.compile(r"[\[(][^\d]*[\])]|nm|[uµμ]m|px|photons?|-|")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Table:
    """`is_header` knows the row of headings among any title lines."""

    def __init__(self, path: Path, is_header: Callable[[Sequence[str]], bool]) -> None:
        self.path = path
        lines = read_text(path, fallback="cp1252").split("\n")
        try:
            start, delimiter, self.headings = header(lines, is_header)
            delimiter = _of_rows(lines, start + 1, delimiter, len(self.headings))
            reader = csv.reader(
                io.StringIO("\n".join(lines[start + 1 :])),
                delimiter=delimiter,
                skipinitialspace=delimiter != "\t",
            )
            numbered = [
                (start + 1 + reader.line_num, row) for row in reader if "".join(row).strip()
            ]
        except csv.Error as error:
            raise InputError(f"{path} is not a table of text ({error}). Save it as CSV.") from None
        self.lines, width = [line for line, _ in numbered], len(self.headings)
        for line, row in numbered:
            if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
                raise InputError(
                    f"Line {line} of {path} has {len(row)} values under {width} headings. The file"
                    " is cut short, or its numbers contain the delimiter. Export it again."
                )
        self._cells = [[row[k].strip() for _, row in numbered] for k in range(width)]

    def column(self, index: int, numeric: bool) -> np.ndarray:
        """Numbers if they all are, with NaN for blanks; else text, or an error if `numeric`."""
        cells = self._cells[index]
        joined = "\n".join(cells)
        if not numeric and "." not in joined and _LABEL.search(joined):
            return np.array(cells, dtype=object)
        for kind in () if "_" in joined else (np.int64, float):
            try:
                return np.array(cells, dtype=kind)
            except ValueError, OverflowError:
                pass
        commas = [cell for cell in cells if "," in cell]
        # "1,234" alone may be either; among points, or if all are like it, it is not guessed.
        unclear = any("." in cell for cell in cells) or all(map(GROUPED.fullmatch, commas))
        if unclear and not any("." in cell for column in self._cells for cell in column):
            unclear = not any(
                "," in c and not GROUPED.fullmatch(c) for col in self._cells for c in col
            )
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            try:
                if cell.lower() not in _BLANKS:
                    plain = cell.replace("−", "-").replace("_", "?")  # Python would read 1_0 as 10.
                    values[row] = float(plain if unclear else plain.replace(",", "."))
            except ValueError:
                # A word under a first column of numbers starts a line of totals, not data.
                if not numeric and not (index == 0 and 1 < row == len(cells) - 1):
                    return np.array(cells, dtype=object)
                raise InputError(
                    f"Line {self.lines[row]} of {self.path} has {cell!r} under"
                    f" {self.headings[index]!r}, which is not plainly a number. Use one decimal"
                    " mark, and no thousands separator or unit."
                ) from None
        return values


def header(
    lines: Sequence[str], is_header: Callable[[Sequence[str]], bool]
) -> tuple[int, str, list[str]]:
    """The last line, the delimiter and the headings. If none is accepted, the likeliest ones."""
    candidates = []
    for number in range(max(min(len(lines), _HEADER_WITHIN), 1)):
        for delimiter in _DELIMITERS + " ":
            cells, last = _row(lines, number, delimiter)
            units, below = _row(lines, last + 1, delimiter)
            if 0 < len(units) <= len(cells) and all(map(_UNIT.fullmatch, units)):
                pairs = zip_longest(cells, units, fillvalue="")
                cells, last = [f"{name} {unit.strip('-')}".strip() for name, unit in pairs], below
            if is_header(cells):
                return last, delimiter, cells
            if delimiter != " ":
                candidates.append((last, delimiter, cells))
    return max(candidates, key=lambda candidate: len(candidate[2]))


def _of_rows(lines: Sequence[str], number: int, delimiter: str, width: int) -> str:
    """The delimiter of the values. A spreadsheet leaves another in headings that were one cell."""
    fitting = (own for own in "\t;" if len(_row(lines, number, own)[0]) == width)
    return next(fitting, delimiter)


def _row(lines: Sequence[str], number: int, delimiter: str) -> tuple[list[str], int]:
    """The cells that start on a line, and the line where they end: a heading may be wrapped."""
    line = lines[number].lstrip("# ") if number < len(lines) else ""
    following = [f" {rest}" for rest in lines[number + 1 : number + _HEADER_WITHIN]]
    reader = csv.reader([line, *following], delimiter=delimiter, skipinitialspace=delimiter != "\t")
    cells = next(reader, [])
    if cells and not any(cells[1:]) and line.startswith('"'):  # It was quoted once more, whole.
        cells = next(csv.reader(cells[:1], delimiter=delimiter), [])
    cells = [" ".join(cell.split()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells, number + reader.line_num - 1
