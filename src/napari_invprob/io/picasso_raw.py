"""Picasso's movies: a .raw of bare frames, and a .yaml that describes them."""

from pathlib import Path

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.io import picasso
from napari_invprob.io.facts import Facts, positive
from napari_invprob.io.lazy import Raw
from napari_invprob.stack import Stack


def files(path: Path) -> list[Path]:
    return [path, picasso.companion(path)]


def read(path: Path) -> Stack:
    info = picasso.description(header := picasso.companion(path), [])
    try:
        shape = tuple(int(info[key]) for key in ("Frames", "Height", "Width"))
        stored = np.dtype(str(info["Data Type"])).newbyteorder(info.get("Byte Order", "<"))
    except KeyError, TypeError, ValueError:
        raise InputError(
            f"{path} needs Picasso's {header.name} beside it, with its Frames, Height, Width and"
            " Data Type. Copy that too, or save the movie as TIFF."
        ) from None
    pixel = positive(info.get("Pixelsize") or info.get("Camera.Pixelsize"), 1e-3)
    return Facts(dict.fromkeys("YX", pixel)).stack(Raw(path, 0, shape, stored), "TYX", path)
