"""The cubic splines in which SMAP and Picasso keep a PSF that tells depth.

The first of a voxel's 64 coefficients is the PSF at its corner. Both programs count planes in the
order of the stage, along which a molecule's z falls.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError
from napari_invprob.io import hdf5
from napari_invprob.io.files import reading


class Spline(NamedTuple):
    images: np.ndarray
    """The PSF as the camera sees it, ZYX, with odd sides."""
    depths: np.ndarray
    """The molecule's z in each image, in nm and rising."""
    focal_shift: float = 1.0


def read(path: Path) -> Spline | None:
    """`None` if the file is no such calibration, and so may hold beads."""
    form = {".mat": _smap, ".hdf5": _picasso, ".h5": _picasso}.get(path.suffix.lower())
    return form(path) if form and path.is_file() else None


def _planes(corners: np.ndarray, focus: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """A spline has one voxel less along each axis than the PSF had samples."""
    images = np.pad(corners, [(0, 0), *((0, 1 - n % 2) for n in corners.shape[1:])], mode="edge")
    return images[::-1], step * (focus - np.arange(len(images)))[::-1]


def _smap(path: Path) -> Spline | None:
    """SMAP mirrors x in what an EM register has read out, and records that as `EMon`. Its
    stand-alone calibrator saves the spline at the top, with only the wish for it, `emmirror`."""
    try:
        names = ["SXY", "cspline", "parameters"]
        found = scipy.io.loadmat(path, variable_names=names, simplify_cells=True)
    except NotImplementedError:
        raise InputError(
            f"{path} is in MATLAB's format 7.3. Save it with -v7, or give the beads (--beads)."
        ) from None
    except OSError, ValueError, TypeError, scipy.io.matlab.MatReadError:
        return None
    if not found.keys() & {"SXY", "cspline"}:
        return None
    try:
        spline = (region := found.get("SXY", found))["cspline"]
        corners = np.moveaxis(np.asarray(spline["coeff"], float)[:, :, :, 0], 2, 0)
        images, depths = _planes(corners, float(spline["z0"]) - 1, float(spline["dz"]))
        wished = np.isin(found.get("parameters", {}).get("emmirror", 0), (1, 3))
        mirrored = np.any(region.get("EMon", wished))
    except KeyError, TypeError, IndexError, ValueError, AttributeError:
        raise InputError(
            f"{path} does not hold one spline in SXY.cspline or cspline, as SMAP saves it for one"
            " channel and the whole field. Calibrate it so, or give the beads themselves (--beads)."
        ) from None
    return Spline(images[..., ::-1] if mirrored else images, depths)


def _picasso(path: Path) -> Spline | None:
    """The coefficients are declared as 64 by X by Y by Z, and lie in memory the other way round."""
    with reading(path), hdf5.opened(path) as file:
        if "coefficients" not in file or "metadata" not in file.attrs:
            return None
        facts, table = json.loads(file.attrs["metadata"]), file["coefficients"]
        if facts.get("model") != "spline-3d" or table.ndim != 4:
            raise InputError(
                f"{path} is a calibration of the kind {facts.get('model')!r}. Give one of a single"
                " channel in 3-D, or the beads themselves (--beads)."
            )
        require_memory(table.nbytes, f"Reading {path}", "Calibrate with a smaller box.")
        corners = table[()].reshape(table.shape[::-1])[..., 0].astype(float)
        planes = _planes(corners, float(facts["z_center"]), float(facts["z_step_nm"]))
        return Spline(*planes, float(facts.get("magnification_factor", 1)))
