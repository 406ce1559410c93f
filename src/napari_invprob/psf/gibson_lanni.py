"""Wide-field and confocal PSFs in three dimensions, from the `Pupil` of the objective."""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import field_validator
from scipy.signal import fftconvolve
from scipy.special import j0, j1

from napari_invprob.errors import InputError
from napari_invprob.psf.aberrations import TERMS, parsed, spelled
from napari_invprob.psf.airy import Airy
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.interpolation import blurred
from napari_invprob.psf.pupil import Pupil
from napari_invprob.settings import Lengths, setting

_BETWEEN_LAYERS = 0.11  # In wavelengths, root mean square: how much neighbouring layers may differ.
_MOST_LAYERS = 7


class Widefield(Airy):
    """A wide-field microscope: Gibson and Lanni's model for a volume, the Airy pattern for a
    single plane.

    >>> invprob.Widefield(na=1.4, wavelength="0.52um", sample_index=1.33, depth=10).wavelength
    (520.0,)
    """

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
    aberrations: str | None = setting(
        None,
        "Aberrations",
        "Errors of the wavefront, in nm root mean square, as in spherical=-40,coma_x=15. The terms"
        f" are {', '.join(TERMS)}.",
        blank="none known",
        advanced=True,
    )

    @field_validator("aberrations")
    @classmethod
    def _readable(cls, text: str | None) -> str | None:
        return text if parsed(text) else None

    def with_pupil(self, na: float, terms: Mapping[str, float]) -> Self:
        """The same microscope with another effective NA, and these aberrations."""
        immersion = self.pupil(self.na or na).immersion
        return self.replace(na=round(na, 4), immersion_index=immersion, aberrations=spelled(terms))

    def at(self, z: float) -> Self:
        """The same PSF with its slopes counted from `z` µm further along the stack."""
        terms = parsed(self.aberrations)
        terms["mismatch"] = terms.get("mismatch", 0) + z * terms.get("mismatch_slope", 0)
        depth = min(max(self.depth + z * terms.get("depth_slope", 0), 0), 200)
        return self.replace(depth=depth, aberrations=spelled(terms))

    def along_z(self, sampling: Sampling) -> list[Self]:
        if "_slope" not in (self.aberrations or "") or "Z" not in sampling.sizes:
            return [self]
        na, wavelength = self.optics(sampling)
        half = (sampling.sizes["Z"] - 1) * sampling.step("Z") / 2000
        change = self.at(half).pupil(na).departure(self.at(-half).pupil(na)) / wavelength
        count = min(math.ceil(change / _BETWEEN_LAYERS), _MOST_LAYERS - 1) + 1
        return [self.at(z) for z in np.linspace(-half, half, count).tolist()]

    def nyquist(self, sampling: Sampling) -> dict[str, float]:
        na, wavelength = self.optics(sampling)
        return {"Z": self.pupil(na).axial_period(wavelength) / 2, **super().nyquist(sampling)}

    def pupil(self, na: float) -> Pupil:
        immersion = self.immersion_index or (1.0 if na <= 0.95 else 1.333 if na < 1.28 else 1.515)
        if na >= immersion:
            raise InputError(
                f"An NA of {na:g} needs an immersion index above it, not {immersion:g}"
                " (--immersion-index)."
            )
        sample = self.sample_index or immersion
        return Pupil(na, immersion, sample, 1000 * self.depth, parsed(self.aberrations))

    def _sample(self, sampling: Sampling) -> np.ndarray:
        kernel, terms = self._diffracted(sampling), parsed(self.aberrations)
        if terms.keys() & {"sectioning", "reach"} and kernel.ndim == 3:
            step = sampling.pixel_size_um["Z"]
            z = abs(np.arange(len(kernel)) - len(kernel) // 2)[:, None, None] * step
            reach = max(abs(terms.get("reach") or np.inf), step)
            kernel = kernel * np.exp(-((terms.get("sectioning", 0) * z) ** 2))
            kernel *= np.clip((reach - z) / step + 0.5, 0, 1)
        if "blur" in terms:
            sigmas = [abs(terms["blur"]) / sampling.step(axis) for axis in "YX"]
            kernel = np.maximum(blurred(kernel, sigmas), 0)
        return kernel

    def _diffracted(self, sampling: Sampling) -> np.ndarray:
        if "Z" not in sampling.sizes and not self.aberrations:
            return super()._sample(sampling)
        na, wavelength = self.optics(sampling)
        lens, period = self.pupil(na), wavelength / (2 * na)
        z, extent = np.zeros((1, 1)), 40 * period
        if "Z" in sampling.sizes:
            # Every plane gets the same light, so the kernel spans the volume, and is a cone.
            height = sampling.sizes["Z"] * sampling.step("Z")
            z = sampling.positions("Z", height, lens.axial_period(wavelength) / 2)
            extent = min(height * lens.slope + 10 * period, 150 * period)
        z = z + lens.focus(wavelength)
        if lens.round:
            farthest = max(sampling.radius(a, extent) * sampling.step(a) for a in "YX")
            r = _radii(min(extent, farthest + 2 * period) + sampling.step("X"), period)
            profiles = lens.profiles(wavelength, z.ravel(), r).reshape(*z.shape, -1).mean(axis=1)
            kernel = _revolve(profiles, r, sampling, extent, period)
        else:
            y, x = (sampling.positions(axis, extent, period / 2) for axis in "YX")
            planes = lens.planes(wavelength, z.ravel(), y.ravel(), x.ravel())
            kernel = _averaged(planes, z, y, x)
        return kernel if "Z" in sampling.sizes else kernel[0]


class Confocal(Widefield):
    """A point-scanning confocal microscope: the excitation PSF times the emission PSF as seen
    through the pinhole.

    >>> invprob.Confocal(na=1.4, wavelength=520, excitation=488, pinhole=0.8).pinhole
    0.8
    """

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

    def with_pupil(self, na: float, terms: Mapping[str, float]) -> Self:
        """The pinhole keeps its size, while the Airy unit changes with the NA."""
        pinhole = min(round(self.pinhole * na / (self.na or na), 3), 20)
        return super().with_pupil(na, terms).replace(pinhole=pinhole)

    def narrowed(self, factor: float) -> Self:
        excitation = tuple(round(factor * length, 1) for length in self.excitation)
        return super().narrowed(factor).replace(excitation=excitation)

    def _diffracted(self, sampling: Sampling) -> np.ndarray:
        na, emission = self.optics(sampling)
        given = self.excitation or (0.93 * emission,)
        excitation = sampling.for_channel(given, "excitation wavelength", "--excitation")
        lens, period = self.pupil(na), emission / (2 * na)
        z = np.zeros((1, 1))
        if "Z" in sampling.sizes:
            axial = lens.axial_period(emission)
            z = sampling.positions("Z", (2 + 2 * self.pinhole) * axial + lens.spread / 2, axial / 4)
        extent, at = (6 + 3 * self.pinhole) * period, z.ravel() + lens.focus(emission)
        radius = 1.22 * self.pinhole * period
        if lens.round:
            r = _radii(2 * extent, period)
            seen = _through_pinhole(lens.profiles(emission, at, r), r, radius)
            profiles = (lens.profiles(excitation, at, r) * seen).reshape(*z.shape, -1).mean(axis=1)
            kernel = _revolve(profiles, r, sampling, extent, period / 2)
        else:
            y, x = (sampling.positions(axis, extent, period / 4) for axis in "YX")
            lit, seen = (lens.planes(w, at, y.ravel(), x.ravel()) for w in (excitation, emission))
            seen = fftconvolve(seen, _disk(radius, y.ravel(), x.ravel())[None], "same", axes=(1, 2))
            kernel = _averaged(lit * np.maximum(seen, 0), z, y, x)
        return kernel if "Z" in sampling.sizes else kernel[0]


class TwoPhoton(Widefield):
    """A two-photon microscope with no pinhole: the square of the laser's focus, whatever the
    emission. See Zipfel, Williams and Webb, "Nonlinear magic: multiphoton microscopy in the
    biosciences".

    >>> invprob.TwoPhoton(na=1.0, excitation=920).excitation
    (920.0,)
    """

    name = "two-photon"
    label = "Two-photon"

    excitation: Lengths = setting(
        (), "Excitation", "Wavelength of the laser; one value, or one a channel.", unit="nm"
    )

    def optics(self, sampling: Sampling) -> tuple[float, float]:
        """The NA, and the laser's wavelength in nm."""
        if self.na is None:
            raise InputError("The PSF needs the numerical aperture (--na).")
        return self.na, sampling.for_channel(self.excitation, "laser's wavelength", "--excitation")

    def nyquist(self, sampling: Sampling) -> dict[str, float]:
        """Squaring narrows the focus by √2. What it adds beyond that is too faint to count."""
        return {axis: step / math.sqrt(2) for axis, step in super().nyquist(sampling).items()}

    def narrowed(self, factor: float) -> Self:
        return self.replace(excitation=tuple(round(factor * w, 1) for w in self.excitation))

    def _diffracted(self, sampling: Sampling) -> np.ndarray:
        na, laser = self.optics(sampling)
        lens, period, z = self.pupil(na), laser / (2 * na), np.zeros((1, 1))
        if "Z" in sampling.sizes:
            axial = lens.axial_period(laser)
            z = sampling.positions("Z", 4 * axial + lens.spread / 2, axial / 4)
        extent, at = 6 * period, z.ravel() + lens.focus(laser)
        if lens.round:
            r = _radii(extent + sampling.step("X"), period)
            profiles = (lens.profiles(laser, at, r) ** 2).reshape(*z.shape, -1).mean(axis=1)
            kernel = _revolve(profiles, r, sampling, extent, period / 2)
        else:
            y, x = (sampling.positions(axis, extent, period / 4) for axis in "YX")
            kernel = _averaged(lens.planes(laser, at, y.ravel(), x.ravel()) ** 2, z, y, x)
        return kernel if "Z" in sampling.sizes else kernel[0]


def _averaged(planes: np.ndarray, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The mean over each voxel of values at the places of `Sampling.positions`."""
    volume = planes.reshape(*z.shape, -1).mean(axis=1).reshape(len(z), *y.shape, -1).mean(axis=2)
    return volume.reshape(len(z), len(y), *x.shape) @ np.full(x.shape[1], 1 / x.shape[1], "f4")


def _disk(radius: float, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A pinhole with a soft edge, on the spacing of these positions."""
    steps = [at[1] - at[0] for at in (y, x)]
    y, x = (step * np.arange(-(radius // step) - 1, radius // step + 2) for step in steps)
    return np.clip((radius - np.hypot(y[:, None], x)) / max(steps) + 0.5, 0, 1).astype(np.float32)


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
