"""The calibrations of depth that Picasso and SMAP save."""

from pathlib import Path

import numpy as np
import scipy.io
import yaml

from napari_invprob.errors import InputError
from napari_invprob.jobs.localization.depth import Planes, planes_of_widths

_DEEPEST = 750.0  # nm. Beyond that, no Gaussian describes a spot.


def read_calibration(path: Path) -> tuple[Planes, float] | None:
    """Its planes and its own focal shift, or None if the file is not such a calibration."""
    if path.suffix.lower() in (".yaml", ".yml"):
        return _picasso(path)
    if path.suffix.lower() == ".mat" and path.is_file():
        return _smap(path)
    return None


def _picasso(path: Path) -> tuple[Planes, float]:
    """The widths along x and y, in pixels, are polynomials in the position of the stage."""
    try:
        facts = yaml.safe_load(path.read_text(encoding="utf-8"))
        curves = [np.array(facts[f"{axis} Coefficients"], float) for axis in "YX"]
        span = float(facts.get("Number of frames", np.inf)) * float(facts.get("Step size in nm", 1))
        shift = float(facts.get("Magnification factor", 1))
        depths = np.linspace(-1, 1, 101) * min(span / 2, _DEEPEST)
        widths = np.array([np.polyval(curve, depths) for curve in curves])
    except (OSError, yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} cannot be read as a calibration of Picasso, with 'X Coefficients' and"
            f" 'Y Coefficients' ({type(error).__name__}: {error}). Give that, or beads (--beads)."
        ) from None
    # A polynomial runs wild beyond the depths that it was fitted to.
    wild = ~((widths > 0.4) & (widths < 6)).all(axis=0)
    wild |= np.gradient(np.subtract(*widths)) * np.diff(np.subtract(*widths))[50] < 0
    if wild[45:56].any() or not shift > 0:
        raise InputError(
            f"The widths in {path} are not those of an astigmatic PSF. Calibrate anew."
        )
    marks = np.flatnonzero(wild)
    kept = slice(marks[marks < 50].max(initial=-1) + 1, marks[marks > 50].min(initial=101))
    return planes_of_widths(depths[kept], *widths[:, kept]), shift


def _smap(path: Path) -> tuple[Planes, float] | None:
    """The first coefficient of each voxel of its cubic spline is the PSF at the voxel's corner."""
    try:
        found = scipy.io.loadmat(path, variable_names=["SXY"], simplify_cells=True)
    except NotImplementedError:
        raise InputError(
            f"{path} is in MATLAB's format 7.3. Save it with -v7, or give the beads (--beads)."
        ) from None
    except OSError, ValueError, TypeError, scipy.io.matlab.MatReadError:
        return None
    if "SXY" not in found:
        return None
    try:
        spline = found["SXY"]["cspline"]
        images = np.moveaxis(np.asarray(spline["coeff"], float)[:, :, :, 0], 2, 0)
        depths = float(spline["dz"]) * (float(spline["z0"]) - 1 - np.arange(len(images)))
    except KeyError, TypeError, IndexError, ValueError:
        raise InputError(
            f"{path} does not hold one spline in SXY.cspline, as SMAP saves it for one channel and"
            " the whole field. Calibrate it so, or give the beads themselves (--beads)."
        ) from None
    # The spline has one voxel less along each axis than the PSF had samples.
    images = np.pad(images, [(0, 0), *((0, 1 - n % 2) for n in images.shape[1:])], mode="edge")
    return Planes(images[::-1], depths[::-1]), 1.0
