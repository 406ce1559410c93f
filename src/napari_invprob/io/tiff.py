"""TIFF files: ImageJ, OME, Micro-Manager, Zeiss LSM, MetaMorph STK and plain."""

import logging
import re
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import tifffile

from napari_invprob.errors import InputError, warn
from napari_invprob.io import file_names, folder, ome_xml, tiff_series
from napari_invprob.io.files import Damaged, read_text
from napari_invprob.io.series import chosen, numbers
from napari_invprob.io.tagged import with_tagged
from napari_invprob.io.tiff_metadata import facts_of
from napari_invprob.stack import AXES, Stack

_DESCRIPTION = 270
_FULL = 1.9e9  # Bytes, from which programs go on in another file.


def series(path: Path) -> list[str]:
    with _quietly(), _opened(path) as tif:
        return numbers(tiff_series.images(tif, path))


def files(path: Path) -> list[Path]:
    """One series of OME-TIFF may span several."""
    if ".ome" not in path.name.lower():
        return [path]
    kin = re.sub(r"\d+|_", "", path.name)
    named = set()
    with suppress(Exception):  # Reading it will say what is wrong.
        named = members(path)
    beside = folder.files(path.parent)
    return [p for p in beside if p.name in named or re.sub(r"\d+|_", "", p.name) == kin]


def used(path: Path) -> list[Path]:
    return [path.parent / name for name in members(path)]


def members(path: Path) -> set[str]:
    """The names of the files that its metadata make one set of."""
    with _quietly(), _opened(path) as tif:
        if tif.is_mmstack and "_MMStack" in path.name:
            prefix = path.name.partition("_MMStack")[0] + "_MMStack"
            return {p.name for p in path.parent.iterdir() if p.name.startswith(prefix)}
        named = ome_xml.files_in(tif.ome_metadata or "")
    companions = {p.name for p in path.parent.glob("*.companion.ome")} if named else set()
    return {path.name, *named, *companions}


def read(path: Path, name: str = "") -> Stack:
    """`name` is the number, from 1, of one of the file's series or stage positions."""
    with _quietly(), _opened(path) as tif:
        image = chosen(path, name, tiff_series.images(tif, path, joined=not name))
        _check_whole(tif, image.series)
        data, letters = tiff_series.values(image, tif, path)
        page, own = image.series.keyframe, tif.is_imagej or tif.is_lsm  # Theirs are for display.
        indexed = page.photometric == 3 and not own
        if indexed and np.ptp(np.array(page.colormap, ndmin=2), axis=0).any():
            warn(
                f"{path} is in indexed colour. Its values are the indices, and not intensities.",
                code="indexed-colour",
            )
        found, axes = facts_of(tif, image.series, path), _axes(image.series, letters)
        stack = found.stack(
            data, axes, path, len(letters) > 2 and (axes != letters or image.guessed)
        )
        if not (tif.is_ome or tif.is_mmstack):
            _mention_later_parts(path)
        return with_tagged(stack, found.text, path)


def _mention_later_parts(path: Path) -> None:
    if path.stat().st_size > _FULL:
        for other in folder.files(path.parent):
            if file_names.without_part(other.name) == path.name:
                cause = f"{path.name} seems to go on in {other.name}, which is not read."
                return warn(cause, "Give their folder to read all parts.", code="other-files")
    return None


def _opened(path: Path) -> tifffile.TiffFile:
    """With the OME-XML of its set, if that is in a companion file or in another member."""
    if path.name.lower().endswith(".companion.ome"):
        text = read_text(path)
        present = [name for name in ome_xml.files_in(text) if (path.parent / name).is_file()]
        if not present:
            raise InputError(f"The TIFF files of {path} are not beside it. Copy the whole set.")
        return tifffile.TiffFile(path.parent / present[0], omexml=ome_xml.shared(text))
    tif = tifffile.TiffFile(path)
    try:
        if not (name := ome_xml.metadata_file(tif.ome_metadata or "")):
            return tif
        if not (master := path.parent / name).is_file():
            warn(
                f"{path} is one file of a set, whose description in {name} is not beside it. Only"
                " its own planes are read, without their axes and pixel size.",
                "Copy the whole set.",
                code="other-files",
            )
            return tif
    except BaseException:
        tif.close()
        raise
    tif.close()
    text = read_text(master) if master.suffix.lower() in (".ome", ".xml") else _description(master)
    return tifffile.TiffFile(path, omexml=ome_xml.shared(text))


def _description(path: Path) -> str:
    with tifffile.TiffFile(path) as tif:
        return tif.ome_metadata or ""


def _check_whole(tif: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> None:
    """tifffile reads on past damage. Planes that were never recorded are not damage, and
    `tiff_series` deals with them."""
    file, form, first = tif.filehandle, tif.tiff, tif.pages.first
    if not (tif.is_mmstack or tif.is_ndtiff or tif.is_scanimage):  # They have their own indices.
        file.seek(tif.pages.next_page_offset or 0)
        if file.read(form.offsetsize) != bytes(form.offsetsize):
            raise Damaged(f"its chain of pages breaks after page {len(tif.pages)}")
    file.seek(first.offset)
    (count,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    codes = np.frombuffer(file.read(count * form.tagsize), f"{tif.byteorder}u2")
    if _DESCRIPTION in codes[:: form.tagsize // 2] and _DESCRIPTION not in first.tags:
        raise Damaged("its description lies beyond its end")
    if series.kind in ("generic", "uniform"):  # A stack after one page, which is not all there.
        cut = any(own.get("truncated") for own in tif.shaped_metadata or ())
        if cut or (tif.imagej_metadata or {}).get("images", 1) > len(tif.pages):
            raise Damaged("its last frames are missing")


@contextmanager
def _quietly() -> Iterator[None]:
    """Drop what tifffile logs in this thread."""
    thread = threading.get_ident()

    def elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    tifffile.logger().addFilter(elsewhere)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(elsewhere)


def _axes(series: tifffile.TiffPageSeries, axes: str) -> str:
    """The file's axes. Where it names only some, the others are taken as Z, then T, then C."""
    if series.kind == "shaped" and "S" in axes[:-1] and series.dtype != np.uint8:
        axes = axes.replace("S", "Q")  # Three grey planes, which tifffile once saved as RGB.
    if not set(axes) & set("ZTCS"):
        return ""
    spare = [letter for letter in "ZTC" if letter not in axes]
    return "".join(a if a in AXES or not spare else spare.pop(0) for a in axes[::-1])[::-1]
