"""The versioned JSON in which a result carries its recipe and what was estimated."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from napari_invprob.errors import Finding, InputError, warn
from napari_invprob.microscope import Optics
from napari_invprob.stack import Stack

VERSION = 1
KEY = "napari_invprob"
_CALIBRATION = ("axes", "assumed", "pixel_size_um", "frame_interval_s")
_FIELDS = ("channel_names", "channel_colours", "optics", "position_um", "affine", "wcs")


def tagged(metadata: Mapping[str, Any]) -> str:
    return json.dumps({KEY: VERSION, **metadata}, default=_plain)


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Finding | Optics):
        return asdict(value)
    raise InputError(f"Metadata of the type {type(value).__name__} cannot be written. Remove them.")


def tagged_stack(stack: Stack, calibration: bool = False) -> str:
    """The metadata, and under "image" the fields that not every format has a place for. With
    `calibration`, those include the axes, the pixel size and the frame interval."""
    fields = {name: getattr(stack, name) for name in _FIELDS}
    known = {name: value for name, value in fields.items() if value is not None and len(value)}
    if calibration:
        known |= {name: getattr(stack, name) for name in _CALIBRATION}
    image = {"image": {"sizes": stack.sizes, **known}} if known else {}
    return tagged({**stack.metadata, **image})


def with_tagged(stack: Stack, text: str, path: Path) -> Stack:
    """The reverse of `tagged_stack`. Another program may have kept the text and changed the image,
    so a field counts only as far as the image has its old shape."""
    metadata = {**stack.metadata, **untagged(text, path)}
    if not isinstance(known := metadata.get("image"), dict) or "sizes" not in known:
        return stack.replace(metadata=metadata)
    del metadata["image"]
    if "axes" in known and tuple(known["sizes"].values()) == stack.shape:
        stack = stack.replace(**{name: known[name] for name in _CALIBRATION})
    fields = {name: known[name] for name in _FIELDS if name in known}
    if "affine" in fields:
        fields["affine"] = np.array(fields["affine"], float).reshape(4, 4)
    fields["optics"] = tuple(map(_optics, fields.get("optics", ())))
    then = Stack(
        np.broadcast_to(0, tuple(known["sizes"].values())), "".join(known["sizes"]), **fields
    )
    now = then.shaped(stack.sizes)
    own = {name: v for name in _FIELDS if (v := getattr(now, name)) is not None and len(v)}
    if stack.channel_names and stack.channel_names != now.channel_names:
        own |= _rearranged(then, stack)
    return stack.replace(metadata=metadata, **own)


def _rearranged(then: Stack, stack: Stack) -> dict[str, Any]:
    """The channels as another program has left them, with the optics that go with their names."""
    own: dict[str, Any] = {name: getattr(stack, name) for name in _FIELDS[:2]}
    if then.optics and set(stack.channel_names) <= set(then.channel_names):
        own["optics"] = [then.optics[then.channel_names.index(n)] for n in stack.channel_names]
    return own


def _optics(values: dict[str, Any]) -> Optics:
    """Checked, as the text may have been edited. Keys of a later release are left out."""
    return TypeAdapter(Optics).validate_python(values)


def untagged(text: str, path: Path) -> dict[str, Any]:
    """Nothing, if the text is another program's."""
    if not text.lstrip("{ \n").startswith(f'"{KEY}":'):
        return {}
    try:
        metadata = json.loads(text)
        later = metadata.pop(KEY) > VERSION
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"The JSON that goes with {path} is damaged ({error}).") from None
    if later:
        warn(
            f"{path} is from a later release, so its recipe is not read.",
            "Upgrade napari-invprob.",
            code="later-release",
        )
    return {} if later else metadata
