"""Lists of numbers, typed out or in a file. A recipe keeps the numbers themselves."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from napari_invprob import io
from napari_invprob.io.numbers import read_numbers

_LONGEST = 1_000_000


def _numbers(value: Any) -> Any:
    """Typed, "4x50, 100" is four of 50 and one of 100."""
    if isinstance(value, str) and not re.search(r"[^\d\s,;.eE+x×*-]", value):
        numbers: list[str] = []
        for item in re.findall(r"[^\s,;]+", re.sub(r"\s*[x×*]\s*", "x", value)):
            times, _, number = item.rpartition("x")
            if not (times or "1").isdigit() or len(numbers) + int(times or 1) > _LONGEST:
                raise ValueError(f"{item!r} is not a count and a number, as in 4x50")
            numbers += [number] * int(times or 1)
        return numbers
    if isinstance(value, str | os.PathLike):
        path = Path(value)
        is_array = io.parted(path)[0].name.lower().endswith(io.SUFFIXES)
        value = io.read(path).data if is_array else read_numbers(path)
    return np.ravel(value).tolist()


Numbers = Annotated[tuple[float, ...], BeforeValidator(_numbers)]
