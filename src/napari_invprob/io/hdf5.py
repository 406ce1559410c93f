"""Opening HDF5 files, with the filters that detectors and synchrotrons compress them with."""

import importlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_invprob.errors import InputError
from napari_invprob.io.files import optional
from napari_invprob.io.series import require_stored

_DEEPEST = 4  # Virtual datasets may be made of each other, even in a circle.


def opened(path: Path) -> Any:
    """An `h5py.File`, for reading."""
    h5py = optional("h5py", path)
    with suppress(ImportError):  # Only some files need it: see `require_readable`.
        importlib.import_module("hdf5plugin")
    return h5py.File(path, "r")


def require_readable(dataset: Any, path: Path, depth: int = 0) -> None:
    """Name the filter of a dataset that cannot be decompressed, or the source that a virtual one
    lacks. HDF5 would give zeros for that."""
    if dataset.is_virtual and depth < _DEEPEST:
        for file, key in dict.fromkeys(one[1:3] for one in dataset.virtual_sources()):
            if "%b" not in file + key:  # That stands for as many sources as there are.
                _require_source(Path(dataset.file.filename), file, key, depth)
    elif not (dataset.is_virtual or dataset.external):
        require_stored(dataset.nbytes, [dataset.id.get_storage_size()], path)
    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not optional("h5py", path).h5z.filter_avail(code):
            optional("hdf5plugin", path)
            raise InputError(
                f"{path} is compressed with the unknown filter {code}"
                f" ({name.decode(errors='replace')[:30]!r}). Save it with gzip."
            )


def _require_source(path: Path, file: str, key: str, depth: int) -> None:
    """It is sought where HDF5 does: under a prefix, beside the file, and in the current folder."""
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(path.parent))
    folders = [*map(Path, prefixes.split(os.pathsep) if prefixes else ())]
    folders += [path.parent, path.resolve().parent, Path()]
    name, places = (Path(file).name, [Path(file)]) if Path(file).is_absolute() else (file, [])
    places = [path] if file == "." else places + [Path(folder, name) for folder in folders]
    if source := next((place for place in places if place.is_file()), None):
        with opened(source) as inner:
            if (dataset := inner.get(key)) is not None:
                return require_readable(dataset, source, depth + 1)
    raise InputError(
        f"The values of {path} are in {key} of {source or file}, which is missing. Copy it too."
    )
