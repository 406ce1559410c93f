"""The HDF5 files of fastMRI: k-space as (slice, coil, Y, X), or (slice, Y, X) from one coil."""

from pathlib import Path

import numpy as np

from napari_invprob.errors import note
from napari_invprob.io import containers, hdf5
from napari_invprob.io.kspace import Encoding, cropped
from napari_invprob.io.lazy import Lazy
from napari_invprob.stack import Stack

ROLES = True
_KEYS = {"kspace", "mask", "ismrmrd_header", "reconstruction_rss", "reconstruction_esc"}


def claims(path: Path) -> bool:
    with hdf5.opened(path) as file:
        kspace = file.get("kspace")
        fits = getattr(kspace, "ndim", 0) in (3, 4) and kspace.dtype.kind == "c"
        return fits and ("ismrmrd_header" in file or set(file) <= _KEYS)


def read(path: Path, name: str = "data") -> Stack:
    """The readout runs along Y. Its oversampling is cropped, if the header tells of it."""
    stack = containers.read(path, "kspace" if name == "data" else name)
    if name not in ("data", "kspace"):
        return stack
    with hdf5.opened(path) as file:
        header = np.ravel(file["ismrmrd_header"][()])[0] if "ismrmrd_header" in file else None
    whole, rows = stack.data, stack.shape[-2]
    companions = {**stack.companions, "dimensions": np.array(2)}
    stack = Stack(whole, "ZYX" if whole.ndim == 3 else "ZCYX", companions=companions)
    if header is None:
        if whole.ndim == 3:
            cause = f"The first axis of {path.name} is taken as slices, as in fastMRI's files."
            note(cause, "If it is coils, give --axes CYX.", code="axes", settings=("axes",))
        return stack
    encoding = Encoding.parse(header)
    encoding.require_cartesian(path)
    if encoding.readout < rows == encoding.matrix[0]:
        note(f"The oversampled readout is cropped to {encoding.readout} pixels.", code="readout")

        def part(box: tuple[slice, ...]) -> np.ndarray:
            lines = whole[*box[:-2], slice(None), box[-1]]
            return cropped(lines, -2, encoding.readout)[..., box[-2], :]

        shape = (*whole.shape[:-2], encoding.readout, whole.shape[-1])
        stack = stack.replace(data=Lazy(part, shape, whole.dtype, path))
    return stack.replace(pixel_size_um=dict(zip("YX", encoding.voxel_um, strict=False)))
