"""PNG files. They are read only, and their resolution is a screen's."""

import struct
from pathlib import Path

import imagecodecs

from napari_invprob.compute import require_memory
from napari_invprob.io.files import Damaged
from napari_invprob.stack import Stack


def read(path: Path) -> Stack:
    raw = path.read_bytes()
    if not imagecodecs.png_check(raw):
        raise Damaged("it lacks the signature")
    width, height = struct.unpack(">II", raw[16:24])
    require_memory(8.0 * width * height, f"Reading {path}", "Save it as TIFF.")
    data = imagecodecs.png_decode(raw)
    if data.ndim == 3 and data.shape[2] in (2, 4) and data[..., -1].min() == data[..., -1].max():
        data = data[..., 0] if data.shape[2] == 2 else data[..., :3]  # An even alpha says nothing.
    return Stack(data, "YXS"[: data.ndim], name=path.name)
