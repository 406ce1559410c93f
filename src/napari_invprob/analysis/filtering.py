"""Conditions on the columns of a table of molecules. They are parsed, and never run as code."""

import operator
import re
from itertools import pairwise

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.points import Points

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
    for condition in re.split(r"\s+and\s+|[&;,]", conditions, flags=re.IGNORECASE):
        if not condition.strip():
            continue
        parts = [part.strip() for part in re.split(f"({'|'.join(_COMPARISONS)})", condition)]
        sides = (
            [_side(points, part) for part in parts[::2]] if len(parts) > 1 and all(parts) else []
        )
        if not any(isinstance(side, np.ndarray) for side in sides):
            raise InputError(
                f"Cannot understand the condition {condition.strip()!r}. Write conditions as in:"
                " intensity > 500 and uncertainty < 22.5"
            )
        for sign, (left, right) in zip(parts[1::2], pairwise(sides), strict=True):
            if _is_text(left) != _is_text(right):
                raise InputError(f"{condition.strip()!r} compares text with a number. Quote text.")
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
