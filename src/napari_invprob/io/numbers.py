"""One list of numbers from a text file, however it was saved."""

import re
from pathlib import Path

from napari_invprob.errors import InputError
from napari_invprob.io.files import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_COUNTERS = {"", "#", "frame", "index", "id", "view", "n", "no", "number", "start", "end"}


def read_numbers(path: Path) -> list[float]:
    """One row or one column, under any title lines. Of a table with headings, the one column that
    does not count or time the rows."""
    text = read_text(path, fallback="cp1252").replace("−", "-")
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    first = next((i for i, (_, line) in enumerate(lines) if _is_numbers(line)), None)
    if first is None:
        raise InputError(f"{path} holds no numbers. Give one on each line.")
    heading, body = lines[first - 1][1] if first else "", lines[first:]
    for number, line in body:
        if not _is_numbers(line):
            raise InputError(f"Line {number} of {path}, {line[:40]!r}, is not plain numbers.")
    marks = _separators([line for _, line in body], heading, path)
    rows = [[float(c.replace(",", ".")) for c in _cells(line, marks)] for _, line in body]
    if len(rows) == 1 or all(len(row) == 1 for row in rows):
        return [value for row in rows for value in row]
    names = [re.split(r"[\W_]", n.strip(' "').lower())[0] for n in re.split(r"[,;\t]", heading)]
    kept = [k for k, name in enumerate(names) if name not in _COUNTERS]
    if len(kept) != 1 or any(len(row) != len(rows[0]) or len(row) <= kept[0] for row in rows):
        raise InputError(f"{path} has several columns. Keep one number on each line.")
    return [row[kept[0]] for row in rows]


def _cells(line: str, marks: str) -> list[str]:
    cells = re.findall(rf'"([^"]*)"|([^{marks}\s"]+)', line)
    return [cell for quoted, bare in cells if (cell := quoted.strip() or bare.strip(","))]


def _is_numbers(line: str) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in _cells(line, ",;"))


def _separators(body: list[str], heading: str, path: Path) -> str:
    """Whether a comma parts numbers, or is their decimal mark."""
    bare = [re.sub(r'"[^"]*"', "", line).strip(" ,") for line in body]
    if not any("," in line for line in bare) or any(re.search(r"[;\t]", line) for line in bare):
        return ";"
    commas = {line.count(",") for line in bare}
    if any(re.search(r"\.|,\s|\d,\d+,", line) for line in bare) or heading.strip(" ,").count(
        ","
    ) in commas - {0}:
        return ",;"
    if 0 in commas or heading or any(" " in line for line in bare):
        return ";"
    raise InputError(
        f"In {path}, {body[0]!r} may be one number or two. Use decimal points, or add a heading."
    )
