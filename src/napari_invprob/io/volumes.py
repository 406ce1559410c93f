"""MRC and NIfTI files, through the `formats` extra. They are read only."""

import logging
import warnings
from pathlib import Path

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.io.files import optional
from napari_invprob.io.lazy import Lazy, Raw
from napari_invprob.stack import Stack, micrometres_per

_MRC_HEADER = 1024


def read_mrc(path: Path) -> Stack:
    mrcfile = optional("mrcfile", path)
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header, utils = file.header, optional("mrcfile.utils", path)
    shape, dtype = utils.data_shape_from_header(header), utils.data_dtype_from_header(header)
    order = [int(header[key]) for key in ("maps", "mapr", "mapc")]
    axes = "".join("XYZ"[k - 1] for k in order) if sorted(order) == [1, 2, 3] else "ZYX"
    sizes = {
        axis: 1e-4 * float(header.cella[axis.lower()]) / max(int(header[f"m{axis.lower()}"]), 1)
        for axis in ("XYZ" if header.ispg else "XY")  # Space group 0 is a stack of images.
    }
    data = Raw(path, _MRC_HEADER + int(header.nsymbt), shape, dtype)
    return Stack(
        data, ("T" + axes)[-len(shape) :] if len(shape) > 2 else "YX", sizes, name=path.name
    )


def read_nifti(path: Path) -> Stack:
    """With the axes in the file's order, X first, and any scaling applied."""
    nibabel = optional("nibabel", path)
    logging.getLogger("nibabel.global").setLevel(logging.ERROR)
    image = nibabel.load(path, mmap=False)
    if not 2 <= len(image.shape) <= 5:
        raise InputError(f"An image has 2 to 5 axes, but {path} has shape {image.shape}.")
    (length, time), steps = image.header.get_xyzt_units(), image.header.get_zooms()
    unit = micrometres_per(length) or 0
    sizes = {axis: unit * float(step) for axis, step in zip("XYZ", steps, strict=False)}
    interval = (
        float(steps[3]) * {"sec": 1, "msec": 1e-3, "usec": 1e-6}.get(time, 0) if steps[3:] else 0
    )
    dtype = np.asarray(image.dataobj[(0,) * len(steps)]).dtype.newbyteorder("=")
    data = Lazy(image.dataobj.__getitem__, image.shape, dtype, path)
    return Stack(data, "XYZTC"[: len(steps)], sizes, interval or None, path.name)
