"""Tables of molecules as Picasso's HDF5, with its description in a YAML file beside it or within.

Picasso counts frames from 0, and measures in pixels from the centre of the first.
"""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from napari_invprob import points as names
from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError, warn
from napari_invprob.io import hdf5
from napari_invprob.io.files import optional, read_text
from napari_invprob.io.table import placed
from napari_invprob.io.tagged import KEY, tagged, untagged
from napari_invprob.points import Points

_SAME = {"photons": names.INTENSITY, "bg": names.OFFSET, "z": names.Z}
_WIDTHS = ("sigma1 [nm]", "sigma2 [nm]")
_PAIRS = {names.SIGMA: ("sx", "sy"), names.UNCERTAINTY: ("lpx", "lpy")}


def companion(path: Path) -> Path:
    return path.with_suffix(".yaml")


def read(path: Path, pixel_size: float | None) -> Points:
    with hdf5.opened(path) as file:
        if not getattr(getattr(table := file.get("locs"), "dtype", None), "names", None):
            raise InputError(f"{path} holds no table 'locs'. Give a file that Picasso wrote.")
        require_memory(4.0 * table.nbytes, f"Reading {path}", "Split the table.")
        locs = table[()]
        embedded = json.loads(file["metadata"][()]) if "metadata" in file else []
    info = description(companion(path), embedded)
    if not (pixel := pixel_size or info.get("Pixelsize") or info.get("Camera.Pixelsize")):
        raise InputError(
            f"{path} is in pixels, and no {companion(path).name} beside it gives their size. Put"
            " that file there, or supply the pixel size in nm (--pixel-size)."
        )
    columns: dict[str, np.ndarray] = {}
    for name in locs.dtype.names:
        values = locs[name]
        if name in ("x", "y"):
            columns[f"{name} [nm]"] = (values.astype(float) + 0.5) * pixel
        elif name == "frame":
            columns[name] = values.astype(np.int64) + 1
        else:
            text = values.dtype.kind in "SO"
            columns[_SAME.get(name, name)] = (
                np.strings.decode(values.astype("S")) if text else values
            )
    for name, (x, y) in _PAIRS.items():
        if x in columns and y in columns:
            columns[name] = pixel * np.hypot(columns[x], columns[y], dtype=float) / math.sqrt(2)
            if np.array_equal(columns[x], columns[y]):
                del columns[x], columns[y]
    if "lpz" in columns:
        columns[names.UNCERTAINTY_Z] = columns["lpz"]
    columns = placed(columns, Points.place, path)
    shape: Any = tuple(int(info.get(key, 0)) for key in ("Frames", "Height", "Width"))
    metadata = untagged(own if isinstance(own := info.get(KEY), str) else "", path)
    return Points(
        columns, float(pixel), shape if all(shape) else None, name=path.name, metadata=metadata
    )


class _Loader(yaml.SafeLoader):
    """Picasso dumps Python's objects. They are read as the plain data that they hold, and nothing
    that they name is imported or called."""

    def plain(self, kind: str, node: Any) -> Any:
        if isinstance(node, yaml.ScalarNode):
            return self.construct_scalar(node)
        if isinstance(node, yaml.MappingNode):
            return self.construct_mapping(node, deep=True)
        match items := self.construct_sequence(node, deep=True):
            case [{"args": [str(code), *_]}, bytes(raw)] if kind.endswith("multiarray.scalar"):
                return np.frombuffer(raw, code)[0].item() if code[0] in "fiu" else None
        return items


_Loader.add_multi_constructor("tag:yaml.org,2002:python/", _Loader.plain)


def description(path: Path, embedded: list[Any]) -> dict[str, Any]:
    """Each step of Picasso adds a document, and the later ones count."""
    try:
        documents = list(yaml.load_all(read_text(path), _Loader)) if path.is_file() else embedded
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None
    return {
        k: v for document in documents if isinstance(document, dict) for k, v in document.items()
    }


def write(path: Path, beside: Path, points: Points) -> None:
    if not (pixel := points.pixel_size_nm):
        raise InputError("Picasso's format is in pixels. Supply their size in nm (--pixel-size).")
    rest, missing = dict(points.columns), np.zeros(len(points))
    if len(points) and rest[names.FRAME].min() < 1:
        raise InputError(f"{points.name} has frames below 1, which Picasso cannot hold. Use CSV.")
    locs = {"frame": (rest.pop(names.FRAME) - 1).astype(np.uint32)}
    locs |= {axis: rest.pop(f"{axis} [nm]") / pixel - 0.5 for axis in "xy"}
    locs |= {
        theirs: rest.pop(ours, missing)
        for theirs, ours in _SAME.items()
        if ours in rest or theirs != "z"
    }
    widths = [rest[name] / pixel for name in _WIDTHS if name in rest]
    if names.UNCERTAINTY_Z in rest:
        locs["lpz"] = rest.pop(names.UNCERTAINTY_Z)
    for name, pair in _PAIRS.items():
        both = rest.pop(name, missing) / pixel
        # Picasso's own two columns are kept, unless merging has changed the one made from them.
        own = [rest.pop(theirs, both) for theirs in pair]
        same = np.allclose(np.hypot(*own) / math.sqrt(2), both, rtol=1e-4, equal_nan=True)
        locs |= dict(zip(pair, own if same else (both, both), strict=True))
    if len(widths) == 2:
        locs |= dict(zip(_PAIRS[names.SIGMA], widths, strict=True))
        rest = {name: values for name, values in rest.items() if name not in _WIDTHS}
    locs = {name: v if name == "frame" else v.astype(np.float32) for name, v in locs.items()}
    for name, values in rest.items():
        numeric = values.dtype.kind in "iuf"
        locs.setdefault(
            name or "unnamed", values if numeric else np.strings.encode(values.astype(str))
        )
    if outside := int(np.sum((locs["x"] < 0) | (locs["y"] < 0))):
        warn(
            f"Picasso hides the {outside} molecule(s) before the centre of the first row or"
            " column.",
            code="hidden-in-picasso",
        )
    with optional("h5py", path).File(path, "w") as file:
        file["locs"] = np.rec.fromarrays(
            list(locs.values()), [(n, v.dtype) for n, v in locs.items()]
        )
    shape = points.shape or [int(locs[key].max(initial=0)) + 1 for key in ("frame", "y", "x")]
    info = dict(zip(("Frames", "Height", "Width"), map(int, shape), strict=True))
    notes = {
        "Pixelsize": float(pixel),
        "Generated by": "napari-invprob",
        KEY: tagged(points.metadata),
    }
    beside.write_text(yaml.safe_dump(info | notes), encoding="utf-8")
