"""FITS images, through astropy, with their rows in the order of the file."""

import math
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.io.files import optional
from napari_invprob.io.lazy import Lazy, Raw
from napari_invprob.io.series import chosen
from napari_invprob.io.tagged import tagged_stack, with_tagged
from napari_invprob.stack import Stack

LIBRARY = "astropy"
_BLOCK = 2880
_OURS = "INVPROB"  # The extension that holds a result's metadata, as the bytes of JSON.
_NOT_SKY = r"ERR(OR)?|DQ|VAR.*|IVAR|INVVAR|WHT|WEIGHTS?|MASK|BPM|UNCERT|CTX|CON|SAMP|TIME|AREA"
_NOT_SKY += r"|WCSDVARR|D2IMARR|RMS|SIGMA|FLAGS?"
"""The names of extensions that describe an image, and are none."""
_WCS = re.compile(
    r"WCSAXES|C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)\d|(CD|PC|PV|PS)\d+_\d+|PC\d{6}|[AB]P?_(ORDER|\d+_\d+)"
    r"|(LON|LAT)POLE|RADEC?SYS|EQUINOX|EPOCH|(MJD|DATE)-OBS|MJDREF|REST(FRE?Q|WAV)|SPECSYS"
)
_OBSERVATION = re.compile(
    r"BUNIT|EXPTIME|EXPOSURE|FILTER\d?|TELESCOP|INSTRUME|DETECTOR|OBJECT|OBSERVER|OBSERVAT|ORIGIN"
    r"|AIRMASS|DATE-OBS|TIME-OBS|MJD-OBS|PHOT(FLAM|FNU|PLAM|BW|ZPT)|MAGZERO|ZEROPT"
)
"""The keywords that stay true of a result. Those of the noise and of the range of values do not."""
_STORED = {"?": "u1", "b": "i2", "H": "i4", "I": "i8", "L": "f8", "Q": "f8", "e": "f4"}
_STORED |= {"F": "f4", "D": "f8"}


def _open(path: Path) -> Any:
    return optional("astropy.io.fits", path).open(path, memmap=False)


def _images(parts: Any) -> list[int]:
    return [k for k, part in enumerate(parts) if part.is_image and len(part.shape) >= 2]


def _of_sky(parts: Any) -> dict[str, int]:
    """Each image that is not the errors or flags of another, by its number among all images."""
    numbered = {str(number): k for number, k in enumerate(_images(parts), 1)}
    return {
        n: k for n, k in numbered.items() if not re.fullmatch(_NOT_SKY, parts[k].name)
    } or numbered


def series(path: Path) -> list[str]:
    with warnings.catch_warnings(action="ignore"), _open(path) as parts:
        return list(_of_sky(parts))


def read(path: Path, name: str = "") -> Stack:
    """`name` is the number of an image, from 1, or an extension as in "SCI" or "SCI,2"."""
    with warnings.catch_warnings(action="ignore"), _open(path) as parts:
        labels = {k: (parts[k].name.upper(), parts[k].ver) for k in _images(parts)}
        sky = _of_sky(parts)
    index = _chosen(path, name, labels, sky)
    with warnings.catch_warnings(action="ignore"), _open(path) as parts:
        part = parts[index]
        inherited = dict(parts[0].header) if part.header.get("INHERIT") is True else {}
        every = (inherited | dict(part.header)).items()
        wcs = {k: v for k, v in every if _WCS.fullmatch(k) and isinstance(v, str | int | float)}
        cards = _observation(parts[0].header) | _observation(part.header)
        shape = part.shape
        dtype = np.asarray(part.section[tuple(slice(n - 1, n) for n in shape)]).dtype
        text = parts[_OURS].data.tobytes().decode() if _OURS in parts else ""

    def fetch(box: tuple[slice, ...]) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"), _open(path) as parts:
            rows = (slice(own.start, own.stop) for own in box[:-1])
            steps = (slice(None, None, own.step) for own in box[:-1])
            return np.asarray(parts[index].section[*rows, :])[*steps, box[-1]]

    data = Lazy(fetch, shape, dtype.newbyteorder("="), path)
    whole = np.asarray(data) if path.suffix.lower() == ".gz" else data  # It cannot be skipped in.
    located = any(key.startswith(("CRPIX", "CTYPE")) for key in wcs)
    metadata = {"fits": cards} if cards else {}
    stack = Stack(whole, name=path.name, metadata=metadata, wcs=wcs if located else {})
    return with_tagged(stack, text, path)


def _observation(cards: Mapping[str, Any]) -> dict[str, Any]:
    """Those that describe the observation, and that a header can hold."""
    kept = {}
    for key in filter(_OBSERVATION.fullmatch, cards):
        with suppress(Exception):  # A card may be malformed, or have no value.
            value = cards[key]
            if re.fullmatch("[ -~]*", value) if isinstance(value, str) else math.isfinite(value):
                kept[key] = value
    return kept


def _chosen(path: Path, name: str, labels: dict[int, tuple[str, int]], sky: dict[str, int]) -> int:
    if not labels:
        raise InputError(f"{path} holds no image, only tables or spectra.")
    if not name:
        return chosen(path, "", list(sky.values()), second=list(sky)[min(1, len(sky) - 1)])
    if name.isdecimal():
        return chosen(path, name, list(labels))
    for index, (own, version) in labels.items():
        if name.upper().replace(" ", "") in (own, f"{own},{version}"):
            return index
    listed = " ".join(f"{own},{version}" for own, version in labels.values())
    raise InputError(f"{path} holds no image named {name!r}. It has: {listed}.")


def layout(like: Stack) -> Stack:
    dtype = np.dtype(like.data.dtype)
    order = [*(axis for axis in like.axes if axis not in "YX"), "Y", "X"]
    sizes = {axis: like.sizes[axis] for axis in order}
    return like.shaped(sizes, _STORED.get(dtype.char, dtype.newbyteorder("=")))


def _header(like: Stack, path: Path) -> bytes:
    header = optional("astropy.io.fits", path).PrimaryHDU(like.data).header
    header["EXTEND"] = True
    header.update(_observation(like.metadata.get("fits", {})) | dict(like.wcs))
    return header.tostring().encode()


def _end(like: Stack, path: Path) -> int:
    size = math.prod(like.shape) * like.data.dtype.itemsize
    return len(_header(like, path)) + _BLOCK * math.ceil(size / _BLOCK)


def create(path: Path, like: Stack) -> None:
    with path.open("wb") as file:
        file.write(_header(like, path))
        file.truncate(_end(like, path))


def writable(path: Path, like: Stack) -> Raw:
    return Raw(path, len(_header(like, path)), like.shape, like.data.dtype.newbyteorder(">"))


def finish(path: Path, like: Stack, spare: Path) -> Path:
    text = tagged_stack(like.replace(wcs={}), calibration=True).encode()
    ours = optional("astropy.io.fits", path).ImageHDU(np.frombuffer(text, np.uint8), name=_OURS)
    with path.open("r+b") as file:
        file.seek(_end(like, path))
        file.write(ours.header.tostring().encode() + text + bytes(-len(text) % _BLOCK))
        file.truncate()
    return path
