"""Reading and writing images and tables of molecules; the format follows from the file's name."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from napari_invprob.errors import Finding, InputError, findings_to, report
from napari_invprob.io import folder, formats, hdf5, picasso, thunderstorm
from napari_invprob.io.files import check_output, optional, reading, replacing
from napari_invprob.io.formats import SUFFIXES
from napari_invprob.io.sink import Sink
from napari_invprob.points import Points, Sources
from napari_invprob.stack import Stack

__all__ = ["read", "read_points", "write"]

_TABLES = {".csv": thunderstorm, ".tsv": thunderstorm, ".txt": thunderstorm, ".hdf5": picasso}
TABLE_SUFFIXES = tuple(_TABLES)


def read(path: str | os.PathLike[str], axes: str | None = None, lazy: bool = False) -> Stack:
    """Read an image with its axes, pixel sizes and optics.

    Args:
        path: A file, or a folder of numbered frames. One image of several is named as in
            "scan.mat:kspace", or numbered from 1 as in "positions.tif:2".
        axes: One letter of TZCYXS for each axis, as in "TYX", in place of the file's own.
        lazy: Whether to read a part from the file only when it is indexed.

    >>> np.save("movie.npy", np.zeros((5, 8, 8)))
    >>> invprob.read("movie.npy", axes="TYX").sizes
    {'T': 5, 'Y': 8, 'X': 8}
    """
    stack = read_role(Path(path), "data", lazy)
    return stack.replace(axes=axes, assumed=False) if axes else stack


def read_role(path: Path, role: str, lazy: bool = False) -> Stack:
    """Of a file of several arrays, the one that has this role, such as "mask"."""
    file, name = parted(path)
    found: list[Finding] = []  # A file that cannot be read gives its error alone.
    with reading(file, folders=True), findings_to(found.append):
        form = formats.reader(file)
        if getattr(form, "ROLES", False):
            stack = form.read(file, name or role)
        elif name and not hasattr(form, "series"):
            raise InputError(
                f"{file} holds one image, so none named {name!r}. Give its path alone."
            )
        else:
            stack = form.read(file, name) if name else form.read(file)
        data = stack.data if lazy else np.asarray(stack.data)
    for finding in found:
        report(finding)
    return stack.replace(data=data, name=stem(path), path=path.absolute())


def for_viewing(path: Path) -> Stack:
    """In memory if it is small, so that it can be browsed quickly."""
    stack = read(path, lazy=True)
    small = math.prod(stack.shape) * stack.data.dtype.itemsize <= 2**28
    return stack.replace(data=np.asarray(stack.data), path=stack.path) if small else stack


def parted(path: Path) -> tuple[Path, str]:
    """A file or folder, and the name of an image in it if the path has one."""
    text = path.as_posix()
    if ":" in text[2:] and not path.exists():
        for colon in reversed([k for k in range(2, len(text) - 1) if text[k] == ":"]):
            if text[:colon].lower().endswith(SUFFIXES) or Path(text[:colon]).is_dir():
                return Path(text[:colon]), text[colon + 1 :]
    return path, ""


def parts_of(path: Path) -> list[Path]:
    """One path for each series, scene, tile or stage position; if there is one, the path itself."""
    with suppress(Exception), findings_to(lambda _: None):  # Reading it will say what is wrong.
        if len(names := formats.reader(path).series(path)) > 1:
            return [Path(f"{path}:{name}") for name in names]
    return [path]


def files_of(path: Path) -> list[Path]:
    """Those whose contents `read` may draw on."""
    file = parted(path)[0]
    with suppress(InputError, OSError):
        if hasattr(form := formats.reader(file), "files"):
            return form.files(file)
    return [file]


def companions(path: Path) -> list[Path]:
    """The file of metadata that is read and written with a table of this name, if it is one."""
    return [_table_format(path).companion(path)] if is_table(path) else []


def images_in(path: Path) -> list[Path]:
    return folder.files(path)


def read_points(path: str | os.PathLike[str], pixel_size: float | None = None) -> Any:
    """Read a table of molecules or of sources.

    Args:
        path: A CSV file of ThunderSTORM, of the ISBI challenge or of `invprob sources`, or an HDF5
            file of Picasso.
        pixel_size: In nm. It is needed if molecules are in pixels, and nothing beside the table
            gives their size.

    Returns:
        `Sources` from the CSV of `invprob sources`, and else `Points`.

    >>> invprob.write("molecules.csv", invprob.Points({"x [nm]": [50.0], "y [nm]": [250.0]}))
    >>> invprob.read_points("molecules.csv")["y"].tolist()
    [250.0]
    """
    path = Path(path)
    with reading(path):
        return _table_format(path).read(path, pixel_size).replace(name=path.stem)


def stem(path: Path) -> str:
    file, name = parted(path.absolute())
    plain = re.sub(
        r"(\.ome|\.nii|\.fits?|\.map|\.mrc|\.companion)$", "", file.stem, flags=re.IGNORECASE
    )
    return plain + re.sub(r"\W", "_", f"_{name}") * bool(name)


def suffix_for(result: Stack | Points | Sources) -> str:
    """The usual one of those that hold it whole."""
    return ".csv" if not isinstance(result, Stack) else ".npy" if result.is_complex else ".tif"


def is_table(path: Path) -> bool:
    return path.suffix.lower() in _TABLES


def holds_table(path: Path) -> bool:
    """Like `is_table`, but it looks into an .hdf5 file, which may as well hold arrays."""
    if _TABLES.get(path.suffix.lower()) is not picasso:
        return is_table(path)
    with reading(path), hdf5.opened(path) as file:
        return "locs" in file


def header(path: Path) -> Stack | None:
    """The file's first image, unread and without findings. Reading it will say what is wrong."""
    with suppress(InputError), findings_to(lambda _: None):
        return read(path, lazy=True)
    return None


def write(
    path: str | os.PathLike[str], result: Stack | Points | Sources, overwrite: bool = False
) -> None:
    """Write an image or a table with its metadata. The file appears only once it is whole.

    Args:
        path: Its ending picks the format. A `Stack` goes into .tif, .ome.tif, .ome.zarr, .npy,
            .nii, .nii.gz or .fits; `Points` into ThunderSTORM's .csv or Picasso's .hdf5; and
            `Sources` into .csv. A table gets a small file of metadata beside it.
        result: The image or the table.
        overwrite: Whether to replace a file that exists.

    >>> invprob.write("cell.tif", Stack(np.ones((8, 8), "f4"), "YX", {"Y": 0.1, "X": 0.1}))
    >>> invprob.read("cell.tif").pixel_size_um
    {'Y': 0.1, 'X': 0.1}
    """
    path = Path(path)
    if not isinstance(result, Stack):
        check_table_output(path, overwrite, sources=isinstance(result, Sources))
        form = _table_format(path)
        with replacing(path) as partial, replacing(form.companion(path)) as beside:
            form.write(partial, beside, result)
    else:
        check_image_output(path, overwrite)
        sink = Sink(path, result)
        try:
            sink.create()
            for where in result.images(result.axes[-3:]):
                box = result.box({axis: slice(i, i + 1) for axis, i in where.items()})
                sink.store(box, np.asarray(result.data[*box.values()]))
            sink.publish()
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
        finally:
            sink.discard()


def check_image_output(path: Path, overwrite: bool) -> None:
    """Raise now what `write` would raise later."""
    optional(formats.writer(path).LIBRARY, path)
    check_output(path, overwrite, folder=path.suffix.lower() == ".zarr" and formats.is_zarr(path))


def check_table_output(path: Path, overwrite: bool, sources: bool = False) -> None:
    """Raise now what `write` would raise later."""
    if sources and path.suffix.lower() != ".csv":
        raise InputError(f"{path} is not of a format for sources. Use .csv.")
    if path.suffix.lower() not in (".csv", ".hdf5"):
        raise InputError(f"{path} is not of a format for molecules. Use .csv or .hdf5.")
    if (form := _table_format(path)) is picasso:
        optional("h5py", path)
    for file in (path, form.companion(path)):
        check_output(file, overwrite)


def _table_format(path: Path) -> ModuleType:
    if not is_table(path):
        raise InputError(f"{path} is not of a known table format. Use .csv or .hdf5.")
    return _TABLES[path.suffix.lower()]
