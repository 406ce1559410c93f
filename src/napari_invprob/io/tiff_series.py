"""The images of a TIFF file, and their planes."""

import math
import threading
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError
from napari_invprob.io.files import Damaged
from napari_invprob.io.lazy import Lazy, Raw, planes
from napari_invprob.io.ome_xml import files_in, planes_in
from napari_invprob.io.series import positions, recorded, require_listable

_POSITIONS = "RPM"  # tifffile's letters for stage positions and the tiles of a mosaic.


class Image(NamedTuple):
    series: tifffile.TiffPageSeries
    position: dict[str, int]
    guessed: bool = False
    """Whether it was put together from frames that were appended one by one."""


def images(tif: tifffile.TiffFile, path: Path, joined: bool = True) -> list[Image]:
    """Each series at each of its positions. The second series of an LSM file is thumbnails."""
    require_listable(planes_in(tif.ome_metadata or ""), path)
    if joined and (whole := _appended(tif)):
        return [Image(whole, {}, guessed=True)]
    found = []
    for series in tif.series[: 1 if tif.is_lsm else None]:
        sizes = {a: n for a, n in zip(series.axes, series.shape, strict=True) if a in _POSITIONS}
        found += [Image(series, position) for position in positions(sizes, path)]
    return found


def _appended(tif: tifffile.TiffFile) -> tifffile.TiffPageSeries | None:
    """All pages as one movie, if they were appended, each time with a description of their own."""
    if not tif.series:
        return None
    first, page = tif.series[0], tif.series[0].keyframe
    pages_in = [series.size // max(page.size, 1) for series in tif.series]
    if first.kind == "shaped":
        if len(tif.series) < 2 or len({series.name for series in tif.series}) > 1:
            return None
        # Volumes are series. Runs of frames say so, or give themselves away by a shorter last one.
        ragged = len(pages_in) > 2 and len({*pages_in[:-1]}) == 1 and pages_in[-1] < pages_in[0]
        if max(pages_in) > 1 and first.axes[0] != "T" and not (ragged and first.ndim == 3):
            return None
    elif not _describes_too_few(tif, pages_in[0]):
        return None
    running = first.axes[0] == "T" or first.shape[0] == 1 or first.kind == "shaped"
    skip = int(running and first.ndim > page.ndim)
    frame, axes = first.shape[skip:], first.axes[skip:]
    tif.pages.useframes = False
    pages = [tif.pages.get(k) for k in range(len(tif.pages))]
    frames, rest = divmod(len(pages) * page.size, math.prod(frame))
    if rest or len(pages) < sum(pages_in) or len({(p.shape, p.dtype) for p in pages}) > 1:
        return None
    shape = (frames, *frame)
    return tifffile.TiffPageSeries(pages, shape, page.dtype, "T" + axes, name=first.name, kind="T")


def _describes_too_few(tif: tifffile.TiffFile, described: int) -> bool:
    """Whether the file has pages beyond the one series of its ImageJ or OME description."""
    first = tif.series[0]
    alone = len(tif.series) == 1 and not first.is_multifile and first.keyframe.parent is tif
    extensible = first.kind in ("ome", "imagej") and "T" not in first.axes[1:]
    return alone and extensible and len(tif.pages) > described


def values(image: Image, tif: tifffile.TiffFile, path: Path) -> tuple[Any, str]:
    """The lazy pixels, and tifffile's letters for their axes."""
    series, position = image.series, image.position
    data, axes = _lazy(path, tif, series), series.axes
    sizes = {a: n for a, n in zip(axes, data.shape, strict=True) if a not in position}
    letters = "".join(axis for axis in axes if axis not in position)
    shape = tuple(n for axis, n in zip(axes, data.shape, strict=True) if axis not in position)
    if not isinstance(data, Raw) and not all(present := list(map(_is_present, series))):
        outer = axes[: len(axes) - _depth(series)]
        grid = np.reshape(present, series.shape[: len(outer)])
        grid = np.asarray(grid[tuple(position.get(axis, slice(None)) for axis in outer)])
        named = files_in(tif.ome_metadata or "")  # A file that is alone may have been renamed.
        absent = [name for name in named if len(named) > 1 and not (path.parent / name).is_file()]
        if absent and not np.array_equal(np.sort(grid, None)[::-1], grid.ravel()):
            raise InputError(
                f"{absent[0]}, a file of the set of {path}, is missing. Copy it there."
            )
        shape = tuple((sizes | recorded(grid, letters[: grid.ndim], path)).values())
    if shape == data.shape:
        return data, letters

    def fetch(box: tuple[slice, ...]) -> np.ndarray:
        parts = iter(box)
        return data[tuple(position[axis] if axis in position else next(parts) for axis in axes)]

    return Lazy(fetch, shape, data.dtype, path), letters


def _is_present(page: Any) -> bool:
    return page is not None and page.offset > 0


def _depth(series: tifffile.TiffPageSeries) -> int:
    """How many axes a page spans; 0 if pages and planes do not correspond."""
    shape, size = series.shape, series.keyframe.size
    depths = [d for d in range(2, len(shape) + 1) if math.prod(shape[-d:]) == size]
    return depths[0] if depths and len(series) * size == series.size else 0


def _lazy(path: Path, tif: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Any:
    """It is loaded whole only if pages and planes do not correspond."""
    shape, dtype, size = series.shape, series.dtype, series.keyframe.size
    alone = series.keyframe.parent is tif and tif.filename == path.name
    if (offset := series.dataoffset) is not None and alone:  # Also ImageJ's files of one page.
        return Raw(path, offset, shape, dtype.newbyteorder(tif.byteorder))
    if not _depth(series):
        require_memory(series.nbytes, f"Reading {path}", "Split it into smaller files.")
        return series.asarray()
    last: Any = next(filter(_is_present, reversed(series)))
    ends = map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))
    if max(ends, default=0) > last.parent.filehandle.size:
        raise Damaged("its last frames are missing")
    first = series.keyframe
    dense = first.compression == 1 and all(first.databytecounts) and not first.is_subsampled
    if dense and size * first.bitspersample > 8 * first.parent.filehandle.size:
        raise Damaged(f"it is too small for its pages of {first.shape} pixels")
    require_memory(size * dtype.itemsize, f"A page of {path}", "Save it uncompressed.")
    lock = threading.Lock()

    def page(number: int) -> np.ndarray:
        with lock:
            found: Any = series[number]
            if not _is_present(found):
                return np.zeros(size, dtype)
            with closing(found.parent.filehandle) as handle:
                handle.open()
                return found.asarray()

    return planes(page, shape, dtype, _depth(series), path)
