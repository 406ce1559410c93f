"""Conditions on the columns of a table of molecules. They are parsed, and never run as code."""

import math
import operator
import re
from itertools import pairwise

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.points import Points, name_and_unit

_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}


def passing(points: Points, conditions: str) -> np.ndarray:
    """Which rows meet all the conditions, as in "intensity > 500 and 100 < sigma < 200"."""
    keep = np.ones(len(points), bool)
    for condition in _conditions(conditions):
        parts = _parts(condition)
        sides = (
            [_side(points, part) for part in parts[::2]] if len(parts) > 1 and all(parts) else []
        )
        if not any(isinstance(side, np.ndarray) for side in sides):
            raise InputError(
                f"Cannot understand the condition {condition!r}. Write conditions as in:"
                " intensity > 500 and uncertainty < 22.5"
            )
        for sign, (left, right) in zip(parts[1::2], pairwise(sides), strict=True):
            if _is_text(left) != _is_text(right):
                raise InputError(f"{condition!r} compares text with a number. Quote text.")
            keep &= _COMPARISONS[sign](left, right)
    return keep


def _side(points: Points, text: str) -> np.ndarray | float | str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    try:
        return float(text)
    except ValueError:
        return points[text]


def _is_text(side: np.ndarray | float | str) -> bool:
    return np.asarray(side).dtype.kind in "OUT"


def rangeable(points: Points) -> list[str]:
    """The columns of numbers that a condition can name."""

    def plain(name: str) -> bool:
        whole = len(_conditions(name)) == 1 and len(_parts(name)) == 1
        return whole and name == name.strip() and isinstance(_side(points, name), np.ndarray)

    return [name for name, v in points.columns.items() if v.dtype.kind in "iuf" and plain(name)]


def range_of(points: Points, conditions: str, column: str) -> tuple[float, float]:
    """The lowest and the highest value of `column` that the conditions allow."""
    low, high = -math.inf, math.inf
    for condition in _conditions(conditions):
        for sign, value in _bounds(points, condition, column):
            low, high = (max(low, value), high) if sign == ">" else (low, min(high, value))
    return low, high


def with_range(points: Points, conditions: str, column: str, low: float, high: float) -> str:
    """The conditions, with this range of `column` in place of any other.

    >>> points = Points({"x [nm]": [0], "y [nm]": [0]})
    >>> with_range(points, "x > 5 and y < 2", "x [nm]", 10, math.inf)
    'y < 2 and x >= 10'
    """
    kept = [text for text in _conditions(conditions) if not _bounds(points, text, column)]
    short = name_and_unit(column)[0]
    name = short if short and _side(points, short) is points[column] else column
    if math.isfinite(low) and math.isfinite(high):
        kept.append(f"{low:.12g} <= {name} <= {high:.12g}")
    elif math.isfinite(low):
        kept.append(f"{name} >= {low:.12g}")
    elif math.isfinite(high):
        kept.append(f"{name} <= {high:.12g}")
    return " and ".join(kept)


def _bounds(points: Points, condition: str, column: str) -> list[tuple[str, float]]:
    """The signs and numbers of a condition that does nothing but bound `column`; else nothing."""
    parts, bounds = _parts(condition), []
    sides = [_side(points, part) for part in parts[::2]] if all(parts) else []
    for sign, (left, right) in zip(parts[1::2], pairwise(sides), strict=False):
        if right is points[column]:
            left, right, sign = right, left, sign.translate(str.maketrans("<>", "><"))
        if left is not points[column] or not isinstance(right, float) or sign[0] not in "<>":
            return []
        bounds.append((sign[0], right))
    return bounds


def _conditions(text: str) -> list[str]:
    pieces = re.split(r"\s+and\s+|[&;,]", text, flags=re.IGNORECASE)
    return [piece.strip() for piece in pieces if piece.strip()]


def _parts(condition: str) -> list[str]:
    """The sides of a condition, with the signs between them."""
    return [part.strip() for part in re.split(f"({'|'.join(_COMPARISONS)})", condition)]
