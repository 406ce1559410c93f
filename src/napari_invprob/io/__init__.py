"""Reading and writing images; the format follows from the file's name."""

import os
from pathlib import Path
from types import ModuleType

from napari_invprob.errors import InputError
from napari_invprob.io import npy, tiff
from napari_invprob.io.files import check_output, replacing
from napari_invprob.stack import Stack

__all__ = ["read", "write"]

_FORMATS = {".tif": tiff, ".tiff": tiff, ".npy": npy}
SUFFIXES = tuple(_FORMATS)


def read(path: str | os.PathLike[str], axes: str | None = None) -> Stack:
    """Read a TIFF (ImageJ, OME or plain) or .npy file. `axes`, as in "TYX", overrides its own."""
    stack = _read(Path(path), pixels=True)
    return stack.replace(axes=axes) if axes else stack


def read_header(path: Path) -> Stack:
    """All that `read` gives except the pixel values, and so quick for a file of any size."""
    return _read(path, pixels=False)


def _read(path: Path, pixels: bool) -> Stack:
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {cause}. Give the path of an image file.")
    reader = _format(path).read
    try:
        stack = reader(path, pixels)
    except (InputError, MemoryError):
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except Exception as error:  # Decoders raise errors of every type on damaged files.
        raise InputError(
            f"Cannot read {path}: it is cut short, damaged or not a {path.suffix} file ({error})."
            " Copy or export it again."
        ) from error
    return stack.replace(name=stem(path))


def stem(path: Path) -> str:
    return path.stem.removesuffix(".ome")


def write(path: str | os.PathLike[str], stack: Stack, overwrite: bool = False) -> None:
    """Write .tif, .ome.tif or .npy. The file appears under its name only once it is whole."""
    path = Path(path)
    check_image_output(path, overwrite)
    with replacing(path) as partial:
        _format(path).write(partial, stack)


def check_image_output(path: Path, overwrite: bool) -> None:
    """Raise now what `write` would raise later."""
    _format(path)
    check_output(path, overwrite)


def _format(path: Path) -> ModuleType:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path} is not of a known format. Use .tif, .ome.tif or .npy.")
    return _FORMATS[path.suffix.lower()]
