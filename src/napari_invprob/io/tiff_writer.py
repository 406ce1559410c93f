"""Writing TIFF: an ImageJ hyperstack, or OME-TIFF that ImageJ can open as one."""

import math
import re
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import tifffile

from napari_invprob.io import ome_xml
from napari_invprob.io.lazy import Raw
from napari_invprob.io.tagged import tagged_stack
from napari_invprob.stack import AXES, Stack, usual_unit

LIBRARY = "tifffile"
_IMAGEJ_ORDER = "TZCYX"
_CLASSIC_TIFF = 2**32 - 2**25  # Bytes.
_DESCRIPTION = 270
_MOST_COMPOSED = 7  # ImageJ shows no more channels at once.
_USUAL_COLOURS = ("#ff0000", "#00ff00", "#0000ff", "#ffffff", "#00ffff", "#ff00ff", "#ffff00")


def layout(like: Stack) -> Stack:
    order = like.axes if re.fullmatch("[TZC]*(YXS?|SYX)", like.axes) else AXES
    dtype = np.dtype(like.data.dtype)
    dtype = np.dtype({"c": np.float32, "b": np.uint8}.get(dtype.kind, dtype.newbyteorder("=")))
    return like.shaped({axis: like.sizes[axis] for axis in order if axis in like.axes}, dtype)


def writable(path: Path, like: Stack) -> Raw:
    with tifffile.TiffFile(path) as tif:
        return Raw(path, tif.pages.first.dataoffsets[0], like.shape, like.data.dtype)


def create(path: Path, stack: Stack) -> None:
    """An ImageJ hyperstack where ImageJ allows these axes and this size, and OME-TIFF otherwise."""
    ome = path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    if not ome and _fits_imagej(stack):
        _create_imagej(path, stack)
    else:
        _create_ome(path, stack)


def finish(path: Path, stack: Stack, spare: Path) -> Path:
    text = tagged_stack(stack)
    with tifffile.TiffFile(path, mode="r+") as tif:
        tags = tif.pages.first.tags
        if tif.is_ome:
            head, _, rest = tags[_DESCRIPTION].value.partition("<Description>")
            tail = rest.partition("</Description>")[2]
            xml = f"{head}<Description>{escape(text)}</Description>{tail}"
            tags[_DESCRIPTION].overwrite(xml.encode())
        else:
            entries = {"Info": text, **_imagej_channels(stack)}
            for code, _, _, value, _ in tifffile.imagej_metadata_tag(entries, tif.byteorder):
                tags[code].overwrite(value)
    return path


def _fits_imagej(stack: Stack) -> bool:
    return (
        "".join(axis for axis in _IMAGEJ_ORDER if axis in stack.axes) == stack.axes
        and stack.sizes["X"] > 1  # tifffile would take that axis for the samples.
        and stack.data.nbytes < _CLASSIC_TIFF
        and stack.data.dtype in (np.uint8, np.uint16, np.float32)
    )


def _create_imagej(path: Path, stack: Stack) -> None:
    sizes, (unit, size) = stack.pixel_size_um, usual_unit(stack)
    metadata = {"axes": stack.axes, "Info": tagged_stack(stack)}
    metadata |= _imagej_header(stack, unit.replace("µm", "micron"), size) | _imagej_channels(stack)
    options: dict[str, Any] = {"photometric": "minisblack", "imagej": True, "metadata": metadata}
    if "X" in sizes and "Y" in sizes:
        options["resolution"] = (size / sizes["X"], size / sizes["Y"])
    tifffile.imwrite(path, shape=stack.shape, dtype=stack.data.dtype, **options)


def _imagej_header(stack: Stack, unit: str, size: float = 1.0) -> dict[str, Any]:
    sizes = stack.pixel_size_um
    entries: dict[str, Any] = {
        "spacing": sizes.get("Z", 0) / size,
        "finterval": stack.frame_interval_s,
    }
    entries["unit" if "X" in sizes and "Y" in sizes else "zunit"] = unit if sizes else None
    for axis, at in stack.position_um.items():
        entries[f"{axis.lower()}origin"] = axis in sizes and -at / sizes[axis]
    if 1 < stack.sizes.get("C", 1) <= _MOST_COMPOSED:
        entries["mode"] = "composite"
    return {key: value for key, value in entries.items() if value}


def _imagej_channels(stack: Stack) -> dict[str, Any]:
    """A label for each plane, and a table of colours for each channel."""
    entries: dict[str, Any] = {}
    if stack.channel_names:
        planes = stack.images("YX")
        entries["Labels"] = [stack.channel_names[stack.channel_of(where)] for where in planes]
    if stack.channel_colours and 1 < stack.channels <= _MOST_COMPOSED:
        pairs = zip(stack.channel_colours, _USUAL_COLOURS, strict=False)
        tops = [[*bytes.fromhex((own or usual)[1:])] for own, usual in pairs]
        entries["LUTs"] = [np.linspace(0, top, 256).T.round().astype(np.uint8, "C") for top in tops]
    return entries


def _create_ome(path: Path, stack: Stack) -> None:
    """Readers of OME-TIFF take the first description and ImageJ the last, so a file can have one
    for each, as Micro-Manager's do."""
    sizes, samples = stack.pixel_size_um, stack.sizes.get("S", 1)
    separate = "S" in stack.axes[:-1] and samples > 1
    plane = stack.sizes["Y"], stack.sizes["X"]
    page = (samples, *plane) if separate else (*plane, samples) if samples > 1 else plane
    pages = math.prod(stack.shape) // math.prod(page)
    entries: dict[str, Any] = {f"PhysicalSize{axis}": size for axis, size in sizes.items()}
    entries |= {"TimeIncrement": stack.frame_interval_s, "Description": tagged_stack(stack)}
    xml = tifffile.OmeXml()
    stored = (pages, samples if separate else 1, 1, *plane, 1 if separate else samples)
    known = {key: value for key, value in entries.items() if value}
    xml.addimage(stack.data.dtype, stack.shape, stored, axes=stack.axes, **known)
    options: dict[str, Any] = {
        "description": ome_xml.described(xml.tostring(declaration=True), stack).encode(),
        "photometric": "rgb" if samples in (3, 4) else "minisblack",
        "planarconfig": "separate" if separate else "contig" if samples > 1 else None,
        "bigtiff": stack.data.nbytes >= _CLASSIC_TIFF,
        "metadata": None,
    }
    if "X" in sizes and "Y" in sizes:
        options |= {"resolution": (1e4 / sizes["X"], 1e4 / sizes["Y"]), "resolutionunit": 3}
    if for_imagej := _fits_imagej(stack):
        # With metadata, tifffile writes a second description, which is then replaced.
        channels = tifffile.imagej_metadata_tag(_imagej_channels(stack), "<")
        options |= {"metadata": {}, "extratags": channels, "byteorder": "<"}
    tifffile.imwrite(path, shape=(pages, *page), dtype=stack.data.dtype, ome=False, **options)
    if for_imagej:
        with tifffile.TiffFile(path, mode="r+") as tif:
            second: Any = tif.pages.first.tags.get(_DESCRIPTION, index=1)
            second.overwrite(_second_description(stack))


def _second_description(stack: Stack) -> str:
    """With the unit "um", ImageJ converts a resolution in centimetres."""
    shape = [stack.sizes.get(axis, 1) for axis in _IMAGEJ_ORDER]
    return tifffile.imagej_description(shape, _IMAGEJ_ORDER, **_imagej_header(stack, "um"))
