"""OME-Zarr up to version 0.6, at its finest level. Each field of a plate is a series."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from napari_invprob.errors import InputError
from napari_invprob.io import facts, ome_xml
from napari_invprob.io.facts import Channel, Facts
from napari_invprob.io.files import naturally, optional, read_text, too_new
from napari_invprob.io.lazy import Lazy
from napari_invprob.io.series import chosen, require_stored
from napari_invprob.io.tagged import KEY, with_tagged
from napari_invprob.stack import Stack, micrometres_per

_SECONDS = {"microsecond": 1e-6, "millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600}
_LAST_VERSION = 0, 6


def files(path: Path) -> list[Path]:
    return sorted(p for p in path.rglob("*") if p.is_file())


def series(path: Path) -> list[str]:
    return list(_images(optional("zarr", path).open(path, mode="r")))


def _attributes(node: Any) -> Any:
    return node.attrs.get("ome", node.attrs)


def _images(node: Any, depth: int = 0) -> Iterator[str]:
    """The path of each image at or under a node."""
    if hasattr(node, "shape") or "multiscales" in _attributes(node):
        yield node.path
    elif depth < 8:
        inside = (key for key in node.group_keys() if key not in ("OME", "labels"))
        for key in sorted(inside, key=lambda key: naturally(Path(key))):
            yield from _images(node[key], depth + 1)


def read(path: Path, name: str = "") -> Stack:
    """`name` is the path of an image or array inside, as in "A/1/0", or else a number from 1."""
    root = optional("zarr", path).open(path, mode="r")
    named = bool(name) and not hasattr(root, "shape") and name.strip("/") in root
    _check_version(root, path)
    inside = list(_images(root[name.strip("/")] if named else root))
    if not inside or (name and not named and not name.isdecimal()):
        raise InputError(
            f"{path} holds no OME-Zarr image{f' named {name!r}' * bool(name)}. Name an image or an"
            f" array, as in {path.name}:{[*inside, ''][0] or 0}."
        )
    key = chosen(path, "" if named else name, inside, second=inside[min(1, len(inside) - 1)])
    node = root[key] if key else root
    if hasattr(node, "shape"):
        return Stack(_lazy(node, path), name=path.name)
    _check_version(node, path)
    return with_tagged(_image(node, root, path), json.dumps(node.attrs.get(KEY, {})), path)


def _lazy(array: Any, path: Path) -> Lazy:
    values = Lazy(array.__getitem__, array.shape, array.dtype, path)
    chunks = (file.stat().st_size for file in (path / array.path).rglob("*") if file.is_file())
    require_stored(values.size * values.dtype.itemsize, chunks, path)
    return values


def _check_version(node: Any, path: Path) -> None:
    version = str(node.attrs.get("ome", {}).get("version", ""))
    if tuple(map(int, re.findall(r"\d+", version)[:2])) > _LAST_VERSION:
        raise too_new(path, f"version {version[:20]} of OME-Zarr")


def _axes_and_moves(pyramid: Any) -> tuple[list[Any], list[Any]]:
    """From version 0.6 on, the axes are those of the system into which the levels are moved. What
    the pyramid itself then states leads on to other systems."""
    moves = list(pyramid["datasets"][0].get("coordinateTransformations", ()))
    if not (systems := pyramid.get("coordinateSystems")):
        return pyramid.get("axes", "tczyx"), [*moves, *pyramid.get("coordinateTransformations", ())]
    target = moves[-1].get("output") if moves else None
    name = target.get("name") if isinstance(target, dict) else target
    system = next((own for own in systems if own["name"] == name), systems[0])
    return system["axes"], [one for move in moves for one in move.get("transformations", [move])]


def _converted(node: Any, root: Any, path: Path) -> Sequence[Channel]:
    """The channels in the OME-XML that bioformats2raw keeps above its numbered images."""
    own = not node.path and path.name.isdecimal()
    if not (file := (path.parent if own else path) / "OME" / "METADATA.ome.xml").is_file():
        return ()
    key = path.name if own else node.path
    listed = _attributes(root["OME"]).get("series") if not own and "OME" in root else None
    number = listed.index(key) if listed else int(key) if key.isdecimal() else None
    number = list(_images(root)).index(key) if number is None else number
    return ome_xml.facts_of(read_text(file), number, "", 0, path).channels


def _image(node: Any, root: Any, path: Path) -> Stack:
    pyramid = _attributes(node)["multiscales"][0]
    level = pyramid["datasets"][0]
    array = node[level["path"]]
    axes, moves = _axes_and_moves(pyramid)
    axes = [a if isinstance(a, dict) else {"name": a} for a in axes]
    found, letters = Facts(), ""
    for k, axis in enumerate(axes):
        letter = {"time": "T", "channel": "C"}.get(axis.get("type", ""), axis["name"][0].upper())
        letters += letter
        step, origin = 1.0, 0.0
        for move in moves:
            if "scale" in move:
                step, origin = step * move["scale"][k], origin * move["scale"][k]
            elif "translation" in move:
                origin += move["translation"][k]
        if letter == "T":
            found.interval = step * _SECONDS.get(axis.get("unit", ""), 0)
        elif unit := micrometres_per(axis.get("unit", "")):
            found.sizes[letter] = step * unit
            if any("translation" in move for move in moves):
                found.position[letter] = origin * unit
    with facts.leniently(path):
        shown = _attributes(node).get("omero", {}).get("channels", ())
        found.channels = [Channel(c.get("label"), facts.hex_colour(c.get("color"))) for c in shown]
        if stated := _converted(node, root, path):
            labelled = found.channels if len(shown) == len(stated) else stated
            pairs = zip(labelled, stated, strict=True)
            found.channels = [one._replace(optics=own.optics) for one, own in pairs]
    return found.stack(_lazy(array, path), letters, path)
