"""The table of image formats. A format's module is imported when a file needs it.

A reader is a module with `read(path, name="") -> Stack`, where `name` picks one image of several.
It may also have:

- `series(path)`: the names of all its images, which `invprob run` goes through;
- `claims(path)`: whether a file is its own, where formats share a suffix;
- `files(path)`: all the files that `read` may draw on;
- `used(path)`: those that it does draw on, where `files` names more;
- `ROLES = True`, if `name` may be the role of an array, such as "mask".

A writer is a module that names its `LIBRARY`. `Sink` calls its `layout(like)`, for the axes and
type that it stores, then `create(path, like)` and `writable(path, like)`, and last
`finish(path, like, spare)`. That adds the final metadata, and returns `path`, or `spare` if it had
to copy the file there. It may be called again after a crash.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from napari_invprob.errors import InputError

MRC = (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".preali", ".map.gz", ".mrc.gz")
READERS: dict[str, tuple[str, ...]] = {
    "tiff": (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk", ".companion.ome"),
    "nikon": (".nd2",),
    "zeiss": (".czi",),
    "leica": (".lif",),
    "olympus": (".oib", ".oif"),
    "deltavision": (".dv", ".r3d", ".mrc"),
    "imaris": (".ims",),
    "dicom": (".dcm", ".dicom", ".ima"),
    "nxtomo": (".nxs", ".nx", ".h5", ".hdf5"),
    "ismrmrd": (".mrd", ".h5", ".hdf5"),
    "fastmri": (".h5", ".hdf5"),
    "dax": (".dax",),
    "picasso_raw": (".raw",),
    "cfl": (".cfl",),
    "interfile": (".hs", ".hv", ".s.hdr", ".v.hdr", ".a.hdr", ".l.hdr", ".n.hdr"),
    "containers": (".npz", ".mat", ".h5", ".hdf5", ".nxs", ".nx"),
    "ome_zarr": (".zarr",),
    "npy": (".npy",),
    "png": (".png",),
    "fits": (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz", ".fit.fz"),
    "mrc": MRC,
    "nifti": (".nii", ".nii.gz"),
}
"""The suffixes of each module. Of those that share one, the first that claims a file reads it."""
WRITERS: dict[str, tuple[str, ...]] = {
    "tiff_writer": (".tif", ".tiff"),
    "ome_zarr_writer": (".zarr",),
    "npy": (".npy",),
    "nifti": (".nii", ".nii.gz"),
    "fits": (".fits", ".fit", ".fts"),
}
SUFFIXES = tuple(dict.fromkeys(suffix for own in READERS.values() for suffix in own))


def module(name: str) -> ModuleType:
    return import_module(f"napari_invprob.io.{name}")


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_dicom(path: Path) -> bool:
    """From its signature, since scanners often give these files no suffix."""
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def reader(path: Path) -> ModuleType:
    """The module that reads this file or folder."""
    if path.is_dir():
        names = ["ome_zarr"] if is_zarr(path) else ["dicom_series", "folder"]
    else:
        names = [name for name, own in READERS.items() if path.name.lower().endswith(own)]
    if not names and not is_dicom(path):
        raise InputError(
            f"{path} is not of a known image format: {' '.join(SUFFIXES)}. Save it as TIFF."
        )
    *rivals, last = names or ["dicom"]
    return module(next((name for name in rivals if module(name).claims(path)), last))


def writer(path: Path) -> ModuleType:
    """The module that writes a file of this name."""
    for name, own in WRITERS.items():
        if path.name.lower().endswith(own):
            return module(name)
    cause = "only read" if path.name.lower().endswith(SUFFIXES) else "not a known image format"
    raise InputError(
        f"{path}: {path.suffix or 'this'} is {cause}."
        " Use .tif, .ome.tif, .ome.zarr, .npy, .nii or .fits."
    )
