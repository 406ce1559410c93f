"""Plain data in one file: numbers, text, arrays, and containers and dataclasses of those.

Unlike a pickle, reading it imports nothing, and builds only the classes that the reader allows.
"""

import dataclasses
import json
from collections.abc import Callable, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob.io.files import replacing
from napari_invprob.settings import Settings

_CONTAINERS: dict[str, Any] = {"list": list, "tuple": tuple, "dict": dict}
_CONTAINERS |= {"range": lambda ends: range(*ends), "slice": lambda ends: slice(*ends)}


def write(path: Path, value: object, named: Callable[[type], list[str]]) -> None:
    with replacing(path) as partial:
        partial.write_bytes(packed(value, named))


def packed(value: object, named: Callable[[type], list[str]]) -> bytes:
    """`named` gives what a class is stored as. Raises `TypeError` if the value is not plain."""
    arrays: list[np.ndarray] = []
    seen: dict[int, tuple[int, object]] = {}

    def pack(x: Any) -> Any:
        if isinstance(x, np.ndarray | np.generic | complex) and not np.asarray(x).dtype.hasobject:
            arrays.append(np.asarray(x))
            return {"array" if isinstance(x, np.ndarray) else "scalar": len(arrays) - 1}
        if x is None or isinstance(x, bool | int | float | str):
            return x
        if isinstance(x, Path):
            return {"path": str(x)}
        if isinstance(x, range | slice):
            return {type(x).__name__: [pack(end) for end in (x.start, x.stop, x.step)]}
        if id(x) in seen:
            return {"same": seen[id(x)][0]}
        if (names := fields_of(type(x))) is not None:
            fields = {name: pack(getattr(x, name)) for name in names}
            seen[id(x)] = len(seen), x
            return {"class": named(type(x)), "fields": fields}
        if isinstance(x, Mapping):
            return {"dict": [[pack(key), pack(item)] for key, item in x.items()]}
        if isinstance(x, list | tuple):
            return {"list" if isinstance(x, list) else "tuple": [pack(item) for item in x]}
        raise TypeError(f"A {type(x).__name__} is not plain data.")

    tree = np.frombuffer(json.dumps(pack(value)).encode(), np.uint8)
    np.savez_compressed(file := BytesIO(), *arrays, tree=tree)
    return file.getvalue()


def read(path: Path | BytesIO, maker: Callable[[list[str]], Callable[..., Any]]) -> Any:
    """`maker` gives what builds a stored class from its fields. Raises if the file is damaged."""
    seen: list[object] = []

    def unpacked(x: Any) -> Any:
        if isinstance(x, list):
            return [unpacked(item) for item in x]
        if not isinstance(x, dict):
            return x
        kind, content = next(iter(x.items()))
        if kind in ("array", "scalar"):
            return file[f"arr_{content}"][... if kind == "array" else ()]
        if kind == "class":
            seen.append(maker(content)(**{name: unpacked(v) for name, v in x["fields"].items()}))
            return seen[-1]
        if kind in ("same", "path"):
            return seen[content] if kind == "same" else Path(content)
        return _CONTAINERS[kind](unpacked(content))

    with np.load(path, allow_pickle=False) as file:
        return unpacked(json.loads(file["tree"].tobytes()))


def fields_of(cls: Any) -> list[str] | None:
    """The names of the fields of a class, or `None` if it is not plain data."""
    if issubclass(cls, Settings):
        return list(cls.model_fields)
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(cls._fields) if issubclass(cls, tuple) and hasattr(cls, "_fields") else None
