"""Reading and writing images and tables of molecules; the format follows from the file's name."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from napari_invprob.errors import InputError, warn
from napari_invprob.io import containers, fits, npy, picasso, thunderstorm, tiff
from napari_invprob.io.files import check_output, optional, replacing
from napari_invprob.points import Points, Sources
from napari_invprob.stack import Stack

__all__ = ["read", "read_points", "write"]

_IMAGES = {".tif": tiff, ".tiff": tiff, ".npy": npy, ".fits": fits, ".fit": fits, ".fts": fits}
_IMAGES |= dict.fromkeys((".npz", ".mat", ".h5"), containers)
_TABLES = {".csv": thunderstorm, ".tsv": thunderstorm, ".txt": thunderstorm, ".hdf5": picasso}
SUFFIXES, TABLE_SUFFIXES = tuple(_IMAGES), tuple(_TABLES)


def read(path: str | os.PathLike[str], axes: str | None = None, lazy: bool = False) -> Stack:
    """Read an image file. `axes`, as in "TYX", overrides its own.

    With `lazy`, each plane is read from the file only when it is indexed. One array of a .npz, .mat
    or .h5 file is named as in "scan.mat:kspace".
    """
    stack = read_role(Path(path), "data", lazy)
    return stack.replace(axes=axes or stack.axes)


def read_role(path: Path, role: str, lazy: bool = False) -> Stack:
    """Of a file of several arrays, the one that has this role, such as "mask"."""
    given, (path, name) = path.absolute(), parted(path)
    with _reading(path):
        form = _image_format(path)
        stack = form.read(path, lazy, name or role) if form is containers else form.read(path, lazy)
    return stack.replace(name=stem(path), path=given)


def parted(path: Path) -> tuple[Path, str]:
    """A file, and the name of an array in it if the path has one."""
    match = re.fullmatch(r"(.+\.(?:npz|mat|h5|hdf5)):(.+)", path.as_posix(), re.IGNORECASE)
    return (Path(match[1]), match[2]) if match and not path.exists() else (path, "")


def read_points(path: str | os.PathLike[str], pixel_size: float | None = None) -> Any:
    """Read a CSV file of ThunderSTORM or of the ISBI challenge, or an HDF5 file of Picasso.

    That gives `Points`, and the CSV of `invprob sources` gives `Sources`.
    `pixel_size`, in nm, is needed if the table is in pixels and nothing beside it gives their size.
    """
    path = Path(path)
    with _reading(path):
        return _table_format(path).read(path, pixel_size).replace(name=path.stem)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {cause}. Give the path of a file.")
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Decoders raise errors of every type on damaged files.
        if reason := getattr(error, "strerror", None):
            raise InputError(f"Cannot read {path}: {reason}.") from error
        raise InputError(
            f"Cannot read {path}: it is cut short, damaged or not a {path.suffix} file ({error})."
            " Copy or export it again."
        ) from error


def stem(path: Path) -> str:
    return parted(path)[0].stem.removesuffix(".ome")


def suffix_for(result: Stack | Points | Sources) -> str:
    """The usual one of those that hold it whole."""
    return ".csv" if not isinstance(result, Stack) else ".npy" if result.is_complex else ".tif"


def is_table(path: Path) -> bool:
    return path.suffix.lower() in _TABLES


def write(
    path: str | os.PathLike[str], result: Stack | Points | Sources, overwrite: bool = False
) -> None:
    """Write a `Stack` as .tif, .ome.tif or .npy; or `Points` as ThunderSTORM's .csv or Picasso's
    .hdf5; or `Sources` as .csv. A table gets a small file of metadata beside it. A file appears
    only once it is whole."""
    path = Path(path)
    if not isinstance(result, Stack):
        check_table_output(path, overwrite, sources=isinstance(result, Sources))
        form = _table_format(path)
        with replacing(path) as partial, replacing(form.companion(path)) as beside:
            form.write(partial, beside, result)
    else:
        check_image_output(path, overwrite)
        if result.is_complex and _image_format(path) is tiff:
            warn(f"{path.name} holds the magnitude. For the complex values, write .npy.")
            result = result.replace(data=abs(np.asarray(result.data)))
        with replacing(path) as partial:
            _image_format(path).write(partial, result)


def check_image_output(path: Path, overwrite: bool) -> None:
    """Raise now what `write` would raise later."""
    if _image_format(path) not in (tiff, npy) and path.suffix.lower() != ".npz":
        raise InputError(
            f"{path.suffix} is only read. Write {path.stem} as .tif, .ome.tif or .npy."
        )
    check_output(path, overwrite)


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


def _image_format(path: Path) -> ModuleType:
    if path.suffix.lower() not in _IMAGES:
        raise InputError(f"{path} is not of a known image format. Use .tif, .ome.tif or .npy.")
    return _IMAGES[path.suffix.lower()]


def _table_format(path: Path) -> ModuleType:
    if not is_table(path):
        raise InputError(f"{path} is not of a known table format. Use .csv or .hdf5.")
    return _TABLES[path.suffix.lower()]
