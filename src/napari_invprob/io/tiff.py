"""TIFF files: ImageJ, OME and plain."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError, warn
from napari_invprob.io.lazy import Planes
from napari_invprob.io.tagged import tagged, untagged
from napari_invprob.stack import AXES, Stack, micrometres_per

_IMAGEJ_ORDER = "TZCYX"
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0}
_SIGNS_OF_DAMAGE = ("invalid page offset", "corrupted", "missing", "failed to read")


def read(path: Path, lazy: bool) -> Stack:
    with _complaints() as complaints, tifffile.TiffFile(path) as tif:
        if not tif.series:
            raise ValueError("it holds no image")
        series = tif.series[0]
        data: Any = _planes(path, tif, series) if lazy else None
        if data is None:
            require_memory(series.nbytes, f"Reading {path}", "Split it into smaller files.")
            data = series.asarray()
        for complaint in complaints:
            if any(sign in complaint for sign in _SIGNS_OF_DAMAGE):
                raise ValueError(complaint.rpartition("> ")[2])
        if len(tif.series) > 1:
            warn(f"{path} holds {len(tif.series)} images; only the first is read.")
        if tif.is_ome:
            sizes, interval, text = _ome(tif)
        elif tif.is_imagej:
            sizes, interval, text = _imagej(tif)
        else:
            sizes, interval, text = _plain(tif), None, ""
        return Stack(data, _axes(series), sizes, interval, path.name, untagged(text, path))


def _planes(path: Path, tif: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Planes | None:
    """`None` if pages and planes do not correspond."""
    shape, dtype, size = series.shape, series.dtype, series.keyframe.size
    depths = [d for d in range(2, len(shape) + 1) if math.prod(shape[-d:]) == size]
    if not depths:
        return None
    if (offset := series.dataoffset) is not None:  # Also ImageJ's files over 4 GB, with one page.
        if offset + series.nbytes > path.stat().st_size:
            raise ValueError("its last frames are missing")
        stored = dtype.newbyteorder(tif.byteorder)
        return Planes(
            lambda n: np.fromfile(path, stored, size, offset=offset + n * size * dtype.itemsize),
            shape,
            dtype,
            depths[0],
        )
    if len(series) * size != series.size or any(page is None for page in series):
        return None
    lock = threading.Lock()

    def page(number: int) -> np.ndarray:
        try:
            found: Any = series[number]
            with lock, closing(found.parent.filehandle) as handle:
                handle.open()
                return found.asarray()
        except Exception as error:  # Decoders raise errors of every type on damaged files.
            raise InputError(f"Page {number + 1} of {path} is damaged ({error}).") from error

    return Planes(page, shape, dtype, depths[0])


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """What tifffile logs in this thread. It reads on past damage, and says so only in its log."""
    found: list[str] = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            found.append(record.getMessage())
        return record.thread != thread

    tifffile.logger().addFilter(keep)
    try:
        yield found
    finally:
        tifffile.logger().removeFilter(keep)


def _axes(series: tifffile.TiffPageSeries) -> str:
    """The file's axes. Where it names only some, the others are taken as Z, then T, then C."""
    axes = series.axes
    if series.kind == "shaped" and "S" in axes[:-1] and series.dtype != np.uint8:
        axes = axes.replace("S", "Q")  # Three grey planes, which tifffile once saved as RGB.
    if not set(axes) & set("ZTCS"):
        return ""
    spare = [letter for letter in "ZTC" if letter not in axes]
    return "".join(a if a in AXES or not spare else spare.pop(0) for a in axes[::-1])[::-1]


def _lateral(tif: tifffile.TiffFile, micrometres: float) -> dict[str, float]:
    sizes = {}
    for axis in "YX":
        pixels, units = tif.pages.first.tags.valueof(f"{axis}Resolution", (0, 0))
        if pixels and units:
            sizes[axis] = micrometres * units / pixels
    return sizes


def _plain(tif: tifffile.TiffFile) -> dict[str, float]:
    unit = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}.get(int(tif.pages.first.resolutionunit), 0.0)
    # Up to 1200 dpi, a resolution describes a screen or a printer and not a microscope.
    return {axis: size for axis, size in _lateral(tif, unit).items() if 0 < size < 21}


def _imagej(tif: tifffile.TiffFile) -> tuple[dict[str, float], float | None, str]:
    meta = tif.imagej_metadata or {}
    unit = str(meta.get("unit", ""))
    sizes = {
        axis: size * (micrometres_per(str(meta.get(f"{axis.lower()}unit", unit))) or 0)
        for axis, size in {"Z": abs(meta.get("spacing", 0)), **_lateral(tif, 1.0)}.items()
    }
    interval = meta.get("finterval", 0) * _SECONDS.get(meta.get("tunit", "s"), 0)
    return sizes, interval or None, str(meta.get("Info", ""))


def _ome(tif: tifffile.TiffFile) -> tuple[dict[str, float], float | None, str]:
    root = ElementTree.fromstring(tif.ome_metadata or "")
    pixels = next((element.attrib for element in root.iterfind("{*}Image/{*}Pixels")), {})
    sizes = {
        axis: float(pixels.get(f"PhysicalSize{axis}", 0))
        * (micrometres_per(pixels.get(f"PhysicalSize{axis}Unit", "µm")) or 0)
        for axis in "ZYX"
    }
    seconds = _SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
    interval = float(pixels.get("TimeIncrement", 0)) * seconds
    return sizes, interval or None, root.findtext("{*}Image/{*}Description") or ""


def write(path: Path, stack: Stack) -> None:
    """An ImageJ hyperstack where ImageJ allows the axes in this order, and OME-TIFF otherwise."""
    if not re.fullmatch("[TZC]*(YXS?|SYX)", stack.axes):
        order = "".join(axis for axis in AXES if axis in stack.axes)
        warn(f"TIFF cannot hold the axes in the order {stack.axes}; they are written as {order}.")
        moved = np.transpose(stack.data, [stack.axes.index(axis) for axis in order])
        stack = stack.replace(data=moved, axes=order)
    data, sizes = np.asarray(stack.data), stack.pixel_size_um
    text = tagged(stack.metadata) if stack.metadata else ""
    in_order = "".join(axis for axis in _IMAGEJ_ORDER if axis in stack.axes) == stack.axes
    ome = path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    calibrated = "X" in sizes and "Y" in sizes
    options: dict[str, Any] = {"photometric": "minisblack"}
    metadata: dict[str, Any] = {"axes": stack.axes}
    if not ome and in_order and data.dtype in (np.uint8, np.uint16, np.float32):
        if calibrated:
            options["resolution"] = (1 / sizes["X"], 1 / sizes["Y"])
        entries = {"spacing": sizes.get("Z"), "finterval": stack.frame_interval_s, "Info": text}
        entries["unit" if calibrated else "zunit"] = "micron" if sizes else None
        options["imagej"] = True
    else:
        if calibrated:
            options |= {"resolution": (1e4 / sizes["X"], 1e4 / sizes["Y"]), "resolutionunit": 3}
        if "S" in stack.axes:
            options["photometric"] = "rgb" if stack.sizes["S"] in (3, 4) else "minisblack"
            options["planarconfig"] = "contig" if stack.axes.endswith("S") else "separate"
        entries = {f"PhysicalSize{axis}": size for axis, size in sizes.items()}
        entries |= {"TimeIncrement": stack.frame_interval_s, "Description": text}
        options |= {"ome": True, "bigtiff": data.nbytes > 2**32 - 2**25}
    metadata |= {key: value for key, value in entries.items() if value}
    tifffile.imwrite(path, data, metadata=metadata, **options)
