"""The image of one molecule at any depth, for simulations. No fit uses this model."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

_PUPIL = 56  # Samples across the pupil.
_REACH = 1600.0  # nm around a molecule that get its light.
_FINEST = 20.0  # nm between the samples of an image, at most.
_PLANES = 40.0  # nm between the depths at which images are computed.


@dataclass(frozen=True)
class Emission:
    """The share of a molecule's photons in a pixel, by the molecule's depth and distance."""

    shares: np.ndarray
    """ZYX. The molecule lies in the middle of each plane, and the middle plane is in focus."""
    steps: tuple[float, float, float]
    """The distances between samples, in nm."""
    pixel: float
    """The side of a camera pixel, in nm."""

    @classmethod
    def of(cls, volume: np.ndarray, steps: tuple[float, float, float], pixel: float) -> Emission:
        """From a centred PSF without offset, whose samples are `steps` nm apart."""
        parts = int(np.ceil(pixel / _FINEST)) | 1
        fine, volume = pixel / parts, np.asarray(volume, np.float32)
        for axis in (1, 2):
            middle = volume.shape[axis] // 2
            reach = int(min(middle * steps[axis], _REACH) / fine)
            at = middle + np.arange(-reach, reach + 1) * fine / steps[axis]
            spline = [ndimage.map_coordinates(e, [at], order=3) for e in np.eye(volume.shape[axis])]
            volume = np.moveaxis(np.moveaxis(volume, axis, -1) @ np.array(spline, "f4"), -1, axis)
        shares = np.maximum(ndimage.uniform_filter(volume, (1, parts, parts), mode="constant"), 0)
        return cls(
            shares * parts**2 / shares[len(shares) // 2].sum(), (steps[0], fine, fine), pixel
        )

    def add(self, frame: np.ndarray, z: float, y: float, x: float, photons: float) -> None:
        """Add a molecule's light. Its place is in nm, from the corner of the first pixel."""
        window, at = [], [np.clip([z / self.steps[0] + len(self.shares) // 2], 0, None)]
        at[0] = np.minimum(at[0], len(self.shares) - 1)
        for place, size, samples in zip((y, x), frame.shape, self.shares.shape[1:], strict=True):
            offsets = ((np.arange(size) + 0.5) * self.pixel - place) / self.steps[1] + samples // 2
            lit = np.flatnonzero((offsets >= 0) & (offsets <= samples - 1))
            if not lit.size:
                return
            window.append(slice(lit[0], lit[-1] + 1))
            at.append(offsets[lit])
        grid = np.meshgrid(*at, indexing="ij")
        frame[*window] += photons * ndimage.map_coordinates(self.shares, grid, order=1)[0]


@lru_cache(maxsize=4)
def free_dipole(
    na: float,
    wavelength: float,
    pixel: float,
    depth: float,
    astigmatism: float = 0.0,
    coma: float = 0.0,
    spherical: float = 0.0,
) -> Emission:
    """A freely turning dipole, by vectorial diffraction, up to `depth` from the focus.

    Lengths are in nm, and aberrations are RMS path differences. With positive astigmatism, a
    molecule beyond the focus (z > 0) is drawn out along y.
    """
    index = 1.518 if na > 1.25 else 1.33 if na > 0.95 else 1.0
    axis = (np.arange(_PUPIL) + 0.5) * 2 / _PUPIL - 1
    rho, phi = np.hypot(axis[:, None], axis), np.arctan2(axis[:, None], axis)
    sine = np.minimum(rho, 1) * na / index
    cosine, c, s = np.sqrt(1 - sine**2), np.cos(phi), np.sin(phi)
    radial, azimuthal = np.array([cosine * c, cosine * s, -sine]), np.array([-s, c, 0 * s])
    fields = np.concatenate([c * radial - s * azimuthal, s * radial + c * azimuthal])
    fields *= np.clip((1 - rho) * _PUPIL / 2 + 0.5, 0, 1) / np.sqrt(cosine)
    path = astigmatism * 6**0.5 * rho**2 * np.cos(2 * phi)
    path += coma * 8**0.5 * (3 * rho**3 - 2 * rho) * c
    path += spherical * 5**0.5 * (6 * rho**4 - 6 * rho**2 + 1)
    step, wavenumber = wavelength / na / 10, 2j * np.pi / wavelength
    places = step * np.arange(-int(_REACH / step) - 1, int(_REACH / step) + 2)
    waves = np.exp(wavenumber * na * np.outer(places, axis)).astype(np.complex64)
    planes = int(np.ceil(depth / _PLANES))
    volume = []
    for z in _PLANES * np.arange(-planes, planes + 1):
        pupil = (fields * np.exp(wavenumber * (path + z * index * cosine))).astype(np.complex64)
        volume.append(np.sum(abs(waves @ pupil @ waves.T) ** 2, axis=0))
    return Emission.of(np.array(volume), (_PLANES, step, step), pixel)
