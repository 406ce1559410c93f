"""Wide-field and confocal PSFs in three dimensions.

Gibson and Lanni, "Experimental test of an analytical model of aberration in an oil-immersion
objective lens used in three-dimensional light microscopy", with the coverslip and the immersion
medium as the objective was designed for. What remains is the mismatch of the sample's index.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import j0, j1, roots_legendre

from napari_invprob.errors import InputError
from napari_invprob.psf.airy import Airy
from napari_invprob.psf.base import Sampling
from napari_invprob.settings import Lengths, setting


@dataclass(frozen=True)
class _Objective:
    """Lengths are in nanometres."""

    na: float
    immersion: float
    sample: float
    depth: float

    def axial_period(self, wavelength: float) -> float:
        """One over the axial cutoff frequency."""
        return wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.na**2))

    def intensity(self, wavelength: float, z: np.ndarray, r: np.ndarray) -> np.ndarray:
        """|∫ J₀(k NA r ρ) exp(i k OPD(ρ, z)) ρ dρ|², with z and r along the two axes."""
        k = 2 * math.pi / wavelength
        phase = k * self.na * (r.max() + abs(z).max() + self.depth)
        nodes, weights = roots_legendre(min(64 + int(phase), 4000))
        rho = (nodes + 1) / 2
        cosine = np.sqrt(self.immersion**2 - (self.na * rho) ** 2)
        # Beyond the critical angle the root is imaginary, and the wave dies out with depth.
        path = self.depth * np.sqrt(self.sample**2 - (self.na * rho) ** 2 + 0j) + np.outer(
            z, cosine
        )
        pupil = np.exp(1j * k * path) * (rho * weights)
        rings = j0(k * self.na * np.outer(rho, r))
        return (pupil.real @ rings) ** 2 + (pupil.imag @ rings) ** 2

    def focus(self, wavelength: float) -> float:
        """The defocus at which the emitter is brightest."""
        if not self.depth:
            return 0.0
        period = self.axial_period(wavelength)
        z = np.arange(-2 * self.depth - period, period, period / 50)
        return float(z[self.intensity(wavelength, z, np.zeros(1)).argmax()])


class Widefield(Airy):
    """A wide-field microscope: Gibson and Lanni's model for a volume, the Airy pattern for a
    single plane."""

    name = "widefield"
    label = "Wide-field"

    immersion_index: float | None = setting(
        None,
        "Immersion index",
        "Refractive index of the immersion medium. By default it follows from the NA: air up to"
        " 0.95, water (1.333) below 1.28, and oil (1.515) from there.",
        blank="from the NA",
        advanced=True,
        ge=1,
        le=3,
    )
    sample_index: float | None = setting(
        None,
        "Sample index",
        "Refractive index of the sample or its mounting medium.",
        blank="as immersion",
        advanced=True,
        ge=1,
        le=3,
    )
    depth: float = setting(
        0.0,
        "Depth",
        "Distance of the sample from the coverslip. With an index mismatch it causes spherical"
        " aberration. Z must then run away from the coverslip.",
        unit="µm",
        advanced=True,
        ge=0,
        le=200,
    )

    def _objective(self, na: float) -> _Objective:
        immersion = self.immersion_index or (1.0 if na <= 0.95 else 1.333 if na < 1.28 else 1.515)
        if na >= immersion:
            raise InputError(
                f"An NA of {na:g} needs an immersion index above it, not {immersion:g}"
                " (--immersion-index)."
            )
        return _Objective(na, immersion, self.sample_index or immersion, 1000 * self.depth)

    def _sample(self, sampling: Sampling) -> np.ndarray:
        if "Z" not in sampling.sizes:
            return super()._sample(sampling)
        na, wavelength = self._optics(sampling)
        lens, period = self._objective(na), wavelength / (2 * na)
        # Every plane gets the same light, so the kernel spans the volume and widens like a cone.
        height = sampling.sizes["Z"] * sampling.step("Z")
        cone = height * na / math.sqrt(lens.immersion**2 - na**2)
        z = sampling.positions("Z", height, lens.axial_period(wavelength) / 2)
        extent = min(cone + 10 * period, 150 * period)
        r = _radii(extent, period)
        profiles = lens.intensity(wavelength, z.ravel() + lens.focus(wavelength), r)
        return _revolve(profiles.reshape(*z.shape, -1).mean(axis=1), r, sampling, extent, period)


class Confocal(Widefield):
    """A point-scanning confocal microscope: the excitation PSF times the emission PSF as seen
    through the pinhole."""

    name = "confocal"
    label = "Confocal"

    excitation: Lengths = setting(
        (),
        "Excitation",
        "Excitation wavelength; one value, or one a channel. By default 0.93 of the emission's.",
        unit="nm",
        blank="from emission",
        advanced=True,
    )
    pinhole: float = setting(1.0, "Pinhole", "Diameter in Airy units.", unit="AU", gt=0, le=20)

    def _sample(self, sampling: Sampling) -> np.ndarray:
        na, emission = self._optics(sampling)
        given = self.excitation or (0.93 * emission,)
        excitation = sampling.for_channel(given, "excitation wavelength", "--excitation")
        lens, period = self._objective(na), emission / (2 * na)
        z = np.zeros((1, 1))
        if "Z" in sampling.sizes:
            axial = lens.axial_period(emission)
            z = sampling.positions("Z", (2 + 2 * self.pinhole) * axial, axial / 4)
        extent, at = (6 + 3 * self.pinhole) * period, z.ravel() + lens.focus(emission)
        r = _radii(2 * extent, period)
        seen = _through_pinhole(lens.intensity(emission, at, r), r, 1.22 * self.pinhole * period)
        profiles = (lens.intensity(excitation, at, r) * seen).reshape(*z.shape, -1).mean(axis=1)
        kernel = _revolve(profiles, r, sampling, extent, period / 2)
        return kernel if "Z" in sampling.sizes else kernel[0]


def _radii(extent: float, period: float) -> np.ndarray:
    return np.arange(0, 1.5 * extent, period / 16)


def _through_pinhole(profiles: np.ndarray, r: np.ndarray, radius: float) -> np.ndarray:
    """Convolve radial profiles with a disk: a product between two Hankel transforms."""
    q = np.linspace(0, np.pi / (8 * r[1]), r.size)[1:]  # Up to the cutoff.
    hankel = j0(np.outer(r, q))
    weights = np.maximum(r, r[1] / 12)  # The trapezoid rule, with its correction at r = 0.
    return np.maximum((((profiles * weights) @ hankel) * j1(q * radius)) @ hankel.T, 0)


def _revolve(
    profiles: np.ndarray, r: np.ndarray, sampling: Sampling, extent: float, period: float
) -> np.ndarray:
    """Turn one radial profile for each plane into a volume."""
    y, x = (sampling.positions(axis, extent, period / 2) for axis in "YX")
    rows, columns = len(y) // 2, len(x) // 2
    distance = np.hypot(y[rows:, :, None, None], x[columns:])
    quadrant = np.stack([np.interp(distance, r, p, right=0).mean(axis=(1, 3)) for p in profiles])
    return np.pad(quadrant, ((0, 0), (rows, 0), (columns, 0)), mode="reflect")
