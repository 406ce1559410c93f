"""Blinking molecules, and the movie that a camera takes of them."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import special

from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError
from napari_invprob.points import FRAME, INTENSITY, Points, X, Y
from napari_invprob.psf.gaussian import FWHM_PER_SIGMA
from napari_invprob.settings import Length, Settings, setting
from napari_invprob.stack import Stack

_BORDER, _GRID, _TUBE = 400.0, 25.0, 30.0  # nm
_FILAMENTS = 8


def on_filaments(side: float, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
    """A function that gives the y and x of so many molecules, in a square of `side` nm. Each
    filament is a Bézier curve from one side of the square to the opposite one."""
    count = _FILAMENTS * max(round(side / 6000), 1)
    controls = rng.uniform(0, side, (count, 4, 2))
    controls[np.arange(count), :, np.arange(count) % 2] = np.linspace(0, side, 4)

    def place(n: int) -> np.ndarray:
        t, k = rng.random((n, 1)), np.arange(4)
        shares = special.comb(3, k) * t**k * (1 - t) ** (3 - k)
        centre = np.einsum("nk,nka->na", shares, controls[rng.integers(count, size=n)])
        return centre + rng.normal(0, _TUBE / 4, (n, 2))

    return place


class Blinking(Settings):
    """A movie in which each molecule is on for one frame."""

    structure: Literal["filaments", "uniform", "grid"] = setting(
        "filaments",
        "Structure",
        "Where the molecules lie: on tubes of 30 nm; anywhere but a border of 400 nm; or that on a"
        " 25 nm grid.",
    )
    density: float = setting(3.0, "Density", "Molecules in a frame.", unit="µm⁻²", gt=0, le=1000)
    frames: int = setting(200, "Frames", "The length of the movie.", ge=1)
    size: int = setting(64, "Size", "The side of a frame.", unit="pixels", ge=8, le=8192)
    pixel_size: Length = setting(100.0, "Pixel size", "Size of a pixel in the sample.", unit="nm")
    fwhm: Length = setting(
        280.0, "FWHM", "The width of the Gaussian PSF at half its height.", unit="nm"
    )
    photons: float = setting(1500.0, "Photons", "The mean from one molecule.", gt=0, le=1e9)
    spread: float = setting(
        0.3, "Spread", "Relative deviation of the photons; 1 is exponential.", ge=0, le=1
    )
    background: float = setting(
        30.0,
        "Background",
        "The light in a pixel without molecules. It slopes across the frame and swells in time.",
        unit="photons",
        ge=0,
        le=1e9,
    )
    snr: float | None = setting(
        None,
        "SNR",
        "Scales all light to give this.",
        unit="dB",
        blank="as it comes",
        advanced=True,
        ge=-20,
        le=60,
    )
    gain: float = setting(
        2.0, "Gain", "Signal for one photon.", unit="ADU/photon", advanced=True, gt=0
    )
    offset: float = setting(100.0, "Offset", "Signal in the dark.", unit="ADU", advanced=True)
    read_noise: float = setting(
        2.0, "Read noise", "Deviation in the dark.", unit="ADU", advanced=True, ge=0
    )
    excess_noise: float = setting(
        1.0, "Excess noise", "2 for a camera with EM gain.", advanced=True, ge=1, le=10
    )
    seed: int = setting(0, "Seed", "The same seed gives the same movie.", ge=0)

    def record(self, name: str = "molecules") -> tuple[Stack, Points]:
        """The movie and its truth."""
        require_memory(16.0 * self.frames * self.size**2, "The movie", "Use fewer frames.")
        rng, side = np.random.default_rng(self.seed), self.size * self.pixel_size - 2 * _BORDER
        if side <= 0:
            raise InputError(f"A frame must be over {2 * _BORDER:g} nm wide. Raise its size.")
        count, place = max(round(self.density * (side / 1000) ** 2), 1), self._placer(side, rng)
        positions = _BORDER + np.array([place(count) for _ in range(self.frames)])
        photons = np.full((self.frames, count), self.photons)
        if self.spread:
            photons *= rng.gamma(self.spread**-2, self.spread**2, photons.shape)
        light = np.array([self._light(*frame) for frame in zip(positions, photons, strict=True)])
        swell = 1 + 0.2 * np.sin(np.arange(self.frames) / 10)[:, None, None]
        light += self.background * swell * np.linspace(0.5, 1.5, self.size)
        if self.snr is not None:  # Equation 13 of Gazagnes et al.
            scale = 10 ** (self.snr / 10) * light.sum() / np.vdot(light, light)
            light, photons = scale * light, scale * photons
        electrons = rng.poisson(light).astype(float)
        if extra := self.excess_noise - 1:
            electrons = rng.gamma(electrons / extra, extra)
        data = self.gain * electrons + rng.normal(self.offset, self.read_noise, light.shape)
        y, x = positions.reshape(-1, 2).T
        frame = np.repeat(np.arange(self.frames) + 1, count)
        columns = {FRAME: frame, X: x, Y: y, INTENSITY: photons.ravel()}
        sizes = dict.fromkeys("YX", self.pixel_size / 1000)
        movie = Stack(data.astype(np.float32), "TYX", sizes, name=name)
        return movie, Points(columns, self.pixel_size, light.shape, name=f"{name} truth")

    def _placer(self, side: float, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
        if self.structure == "uniform":
            return lambda count: rng.uniform(0, side, (count, 2))
        if self.structure == "grid":
            return lambda count: (
                _GRID * (rng.integers(max(int(side / _GRID), 1), size=(count, 2)) + 0.5)
            )
        return on_filaments(side, rng)

    def _light(self, positions: np.ndarray, photons: np.ndarray) -> np.ndarray:
        edges, sigma = self.pixel_size * np.arange(self.size + 1), self.fwhm / FWHM_PER_SIGMA
        down, across = (np.diff(special.ndtr((edges - p[:, None]) / sigma)) for p in positions.T)
        return (down.T * photons) @ across
