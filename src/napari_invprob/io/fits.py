"""FITS images, through the `formats` extra. They are read only."""

import warnings
from pathlib import Path

import numpy as np

from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError, warn
from napari_invprob.io.files import optional
from napari_invprob.stack import Stack


def read(path: Path) -> Stack:
    """The first image, with its rows in the order of the file, as astropy gives them."""
    fits = optional("astropy.io.fits", path)
    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as parts:
        images = [part for part in parts if part.is_image and len(part.shape) >= 2]
        if not images:
            raise InputError(f"{path} holds no image, only tables or spectra.")
        if len(images) > 1:
            warn(f"{path} holds {len(images)} images; only the first is read.")
        require_memory(16.0 * np.prod(images[0].shape, dtype=float), f"Reading {path}", "Split it.")
        data = images[0].data
    return Stack(np.asarray(data, data.dtype.newbyteorder("=")), name=path.name)
