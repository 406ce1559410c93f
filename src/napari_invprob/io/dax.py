"""The movies of storm-analysis and HAL: a .dax of 16-bit frames, and an .inf with their sizes."""

import re
from pathlib import Path

from napari_invprob.errors import InputError
from napari_invprob.io.files import read_text
from napari_invprob.io.lazy import Raw
from napari_invprob.stack import Stack


def files(path: Path) -> list[Path]:
    return [path, path.with_suffix(".inf")]


def read(path: Path) -> Stack:
    """The frame's dimensions are its width by its height."""
    if not (header := files(path)[1]).is_file():
        raise InputError(f"{path} needs {header.name} beside it, which holds its sizes.")
    text = read_text(header, fallback="cp1252").lower()
    frame = re.search(r"frame dimensions\s*=\s*(\d+)\s*x\s*(\d+)", text)
    count = re.search(r"number of frames\s*=\s*(\d+)", text)
    if not (frame and count):
        raise InputError(
            f"{header} lacks a line such as 'frame dimensions = 256 x 256' or 'number of frames ="
            " 100'. Copy it again."
        )
    shape = int(count[1]), int(frame[2]), int(frame[1])
    return Stack(Raw(path, 0, shape, ">u2" if "big endian" in text else "<u2"), "TYX")
