"""DeltaVision files, through mrc. They are a dialect of MRC, with lengths in micrometres."""

from pathlib import Path

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.io import facts
from napari_invprob.io.facts import Channel, Facts
from napari_invprob.io.files import optional
from napari_invprob.io.lazy import Raw
from napari_invprob.io.series import piecewise
from napari_invprob.microscope import Optics
from napari_invprob.stack import Stack

_HEADER = 1024


def claims(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(98)[96:] in (b"\xa0\xc0", b"\xc0\xa0")


def series(path: Path) -> list[str]:
    return [""]


def read(path: Path, name: str = "") -> Stack:
    """The rows are in the file's order, from the bottom up. With the name "flipped" they run from
    the top down, as Bio-Formats gives them."""
    if name not in ("", "flipped"):
        raise InputError(
            f"{path} holds one image, so none named {name!r}. Give its path alone, or"
            f" {path.name}:flipped for the rows as Fiji shows them."
        )
    with optional("mrc", path).DVFile(path) as file:
        header, sizes, dtype = file.hdr, file.sizes, file.dtype
        raw = Raw(path, _HEADER + header.ext_hdr_len, file.shape, dtype)
        found = Facts({"Z": header.dz, "Y": header.dy, "X": header.dx})
        with path.open("rb") as start:
            found.deconvolved = facts.SOFTWORX * (b"DECON3D" in start.read(_HEADER))
        with facts.leniently(path):
            waves = [getattr(header, f"wave{k}") for k in range(1, 6)][: header.nc]
            found.channels = [Channel(optics=_optics(file.lens, wave)) for wave in waves]

    def plane(where: dict[str, int], box: tuple[slice, ...]) -> np.ndarray:
        if name:
            return raw[*where.values(), :, box[1]][::-1][box[0]]
        return raw[*where.values(), *box]

    return found.stack(*piecewise(plane, sizes, "YX", raw.dtype, path), path)


def _optics(lens: str, wave: int) -> Optics:
    """The polarizer of transmitted light has a negative wavelength."""
    return facts.optics(lens=lens, emission=wave, modality=["transmitted"] * (wave < 0))
