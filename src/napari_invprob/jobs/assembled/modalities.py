"""The rows of Table 1 of Soubies et al. that are no job of their own."""

from typing import Any

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError
from napari_invprob.inputs.numbers import Numbers
from napari_invprob.jobs.assembled.job import AssembledJob, required
from napari_invprob.operators import (
    Convolution,
    Map,
    Mixing,
    Permute,
    Projector,
)
from napari_invprob.operators.bounded import NearlyInvariant
from napari_invprob.operators.fourier import frequencies
from napari_invprob.settings import Length, setting
from napari_invprob.stack import Stack


def _angles(default: Any, help: str) -> Any:
    return setting(tuple(map(float, default)), "Angles", help, unit="degrees", min_length=1)


def _wavelength() -> Any:
    return setting(488.0, "Wavelength", "The illumination's wavelength, in vacuum.", unit="nm")


def _sample_index() -> Any:
    return setting(1.335, "Sample index", "Refractive index of the medium.", advanced=True, ge=1)


class TIRF(AssembledJob):
    """Multi-angle TIRF: frames at several angles beyond the critical one give the first few hundred
    nanometres in depth."""

    name = "tirf"
    label = "Multi-angle TIRF"
    dimensions = 3

    angles: Numbers = _angles(np.linspace(62, 75, 14), "The angle of incidence of each frame.")
    wavelength: Length = _wavelength()
    depth: int = setting(8, "Depth", "How many planes the result has.", ge=1, le=4096)
    thickness: Length = setting(
        40.0, "Plane thickness", "The thickness of each plane of the result.", unit="nm"
    )
    glass_index: float = setting(
        1.518, "Glass index", "The refractive index of the cover slip.", advanced=True, ge=1
    )
    sample_index: float = _sample_index()

    def image_shape(self, data: Shape) -> Shape:
        return self.depth, *data[1:]

    def fitted_to(self, image: Stack) -> tuple[AssembledJob, Shape]:
        return self.replace(depth=image.sizes.get("Z", 1)), self._shapes(image)[0]

    def _depth(self, pixel_um: float) -> dict[str, float]:
        return {"Z": self.thickness / 1000}

    def operator(self, shape: Shape, pixel_nm: float | None) -> Map:
        turn, ratio = np.deg2rad(self.angles)[:, None], self.sample_index / self.glass_index
        if (np.sin(turn) <= ratio).any():
            critical = np.rad2deg(np.arcsin(min(ratio, 1)))
            raise InputError(f"The angles must be beyond the critical one, {critical:.1f}°.")
        decay = (
            4 * np.pi * self.glass_index * np.sqrt(np.sin(turn) ** 2 - ratio**2) / self.wavelength
        )
        at_glass = 4 * np.cos(turn) ** 2 / (1 - ratio**2)  # For s-polarised light.
        z = (np.arange(shape[0]) + 0.5) * self.thickness
        return Mixing(at_glass * np.exp(-decay * z), shape)  # Weights, and their sum along Z.


class CryoEM(AssembledJob):
    """Cryo-electron tomography: an aligned tilt series about Y, through a known contrast transfer
    function. The data are the contrast, with dense matter positive."""

    name = "cryo-em"
    label = "Cryo-electron tomography"
    dimensions = 3

    angles: Numbers = _angles(np.arange(-60, 61, 3), "The tilt of each frame.")
    depth: int = setting(32, "Depth", "How many planes the result has.", ge=1, le=4096)
    defocus: float = setting(2000.0, "Defocus", "Underfocus is positive.", unit="nm")
    voltage: float = setting(
        300.0, "Voltage", "The accelerating voltage of the microscope.", unit="kV", gt=0
    )
    aberration: float = setting(2.7, "Cs", "Spherical aberration.", unit="mm", advanced=True, ge=0)
    amplitude_contrast: float = setting(
        0.1,
        "Amplitude contrast",
        "The share of the contrast that is from amplitude.",
        advanced=True,
        ge=0,
        le=1,
    )

    def image_shape(self, data: Shape) -> Shape:
        return self.depth, *data[1:]

    def fitted_to(self, image: Stack) -> tuple[AssembledJob, Shape]:
        return self.replace(depth=image.sizes.get("Z", 1)), self._shapes(image)[0]

    def _depth(self, pixel_um: float) -> dict[str, float]:
        return {"Z": pixel_um}

    def operator(self, shape: Shape, pixel_nm: float | None) -> Map:
        slices = Permute(shape, (1, 0, 2))
        radon = Projector(slices.out_shape, self.angles, shape[2])
        frames = Permute(radon.out_shape, (1, 0, 2))
        volts, f = (
            1000 * self.voltage,
            np.hypot(*frequencies(frames.out_shape, (1, 2))) / required(pixel_nm),
        )
        wave = 1.22643 / np.sqrt(volts * (1 + 0.97848e-6 * volts))  # In nm, with relativity.
        phase = np.pi * wave * f**2 * (self.defocus - 0.5e6 * self.aberration * (wave * f) ** 2)
        ctf = np.sin(phase + np.arcsin(self.amplitude_contrast)).astype(np.float32)
        C = Convolution.from_transfer(ctf, frames.out_shape, (1, 2))
        return NearlyInvariant(C @ frames @ radon @ slices)
