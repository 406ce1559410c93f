"""Reading and writing images and tables of molecules; the format follows from the file's name."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from napari_invprob.errors import InputError
from napari_invprob.io import fits, npy, picasso, thunderstorm, tiff
from napari_invprob.io.files import check_output, optional, replacing
from napari_invprob.points import Points, Sources
from napari_invprob.stack import Stack

__all__ = ["read", "read_points", "write"]

_IMAGES = {".tif": tiff, ".tiff": tiff, ".npy": npy, ".fits": fits, ".fit": fits, ".fts": fits}
_TABLES = {".csv": thunderstorm, ".tsv": thunderstorm, ".txt": thunderstorm, ".hdf5": picasso}
SUFFIXES, TABLE_SUFFIXES = tuple(_IMAGES), tuple(_TABLES)


def read(path: str | os.PathLike[str], axes: str | None = None, lazy: bool = False) -> Stack:
    """Read a TIFF, .npy or FITS file. `axes`, as in "TYX", overrides its own.

    With `lazy`, each plane is read from the file only when it is indexed.
    """
    path = Path(path)
    with _reading(path):
        stack = _image_format(path).read(path, lazy)
    return stack.replace(name=stem(path), axes=axes or stack.axes)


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
    return path.stem.removesuffix(".ome")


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
        with replacing(path) as partial:
            _image_format(path).write(partial, result)


def check_image_output(path: Path, overwrite: bool) -> None:
    """Raise now what `write` would raise later."""
    if _image_format(path) is fits:
        raise InputError(f"FITS is only read. Write {path.stem} as .tif, .ome.tif or .npy.")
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
