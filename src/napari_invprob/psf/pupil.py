"""The pupil of an objective, and the light that it gathers from a point.

Gibson and Lanni, "Experimental test of an analytical model of aberration in an oil-immersion
objective lens used in three-dimensional light microscopy", with the coverslip and the immersion
medium as the objective was designed for. What remains is the mismatch of the sample's index. To
that come Zernike terms, as in Hanser et al., "Phase-retrieved pupil functions in wide-field
fluorescence microscopy".
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import scipy.fft
from scipy.special import j0, roots_legendre

from napari_invprob.estimation.optimization import vertex
from napari_invprob.psf.aberrations import MODES, ROUND

Profile = Callable[[np.ndarray], np.ndarray]
_EVEN = np.sqrt((np.arange(256) + 0.5) / 256)  # Radii that part the pupil into equal areas.
_SKEW = set(MODES) - set(ROUND)
_nodes = lru_cache(16)(roots_legendre)


@dataclass(frozen=True)
class Pupil:
    """An objective and what lies between it and the emitter. Lengths are in nanometres."""

    na: float
    immersion: float
    sample: float
    depth: float = 0.0
    aberrations: Mapping[str, float] = field(default_factory=dict)
    """The sizes of some of `aberrations.TERMS`."""

    @property
    def round(self) -> bool:
        return not any(size for mode, size in self.aberrations.items() if mode in _SKEW)

    @property
    def slope(self) -> float:
        """The tangent of the steepest ray's angle."""
        return self.na / math.sqrt(self.immersion**2 - self.na**2)

    def axial_period(self, wavelength: float) -> float:
        """One over the axial cutoff frequency."""
        return wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.na**2))

    def path(self, rho: np.ndarray, angle: np.ndarray | None = None) -> np.ndarray:
        """The optical path in focus. Without an `angle`, it has only the round terms."""
        # Beyond the critical angle the root is imaginary, and the wave dies out with depth.
        path = self.depth * np.sqrt(self.sample**2 - (self.na * rho) ** 2 + 0j)
        for mode, size in self.aberrations.items():
            if mode == "mismatch":
                rim = self._refocused(lambda r: -np.sqrt(1 - r**2))
                path += size * rim(rho) / rim(_EVEN).std()
            elif mode in ROUND or (mode in MODES and angle is not None):
                path += size * MODES[mode](rho, rho if angle is None else angle)
        return path

    def wave(self, wavelength: float, rho: np.ndarray, angle: np.ndarray | None) -> np.ndarray:
        """The complex amplitude in focus."""
        fading = self.aberrations.get("apodization", 0) * rho**2
        return np.exp(2j * math.pi / wavelength * self.path(rho, angle) - fading)

    def departure(self, other: Pupil) -> float:
        """The root mean square of the difference between two wavefronts, each in its best focus."""
        return float(self._refocused(lambda r: (self.path(r) - other.path(r)).real)(_EVEN).std())

    def _refocused(self, path: Profile) -> Profile:
        """A path less the share of it that refocusing takes away."""
        slope, level = np.polyfit(self.defocus(1, _EVEN), path(_EVEN), 1)
        return lambda rho: path(rho) - slope * self.defocus(1, rho) - level

    def defocus(self, wavelength: float, rho: np.ndarray) -> np.ndarray:
        """The phase that each nanometre of defocus adds."""
        return 2 * math.pi / wavelength * np.sqrt(self.immersion**2 - (self.na * rho) ** 2)

    @property
    def spread(self) -> float:
        """About how far along Z the aberrations move any ray's focus."""
        return 30 * sum(abs(self.aberrations.get(mode, 0)) for mode in ROUND) * (1.5 / self.na) ** 2

    def profiles(self, wavelength: float, z: np.ndarray, r: np.ndarray) -> np.ndarray:
        """|∫ J₀(k NA r ρ) exp(i k OPD(ρ, z)) ρ dρ|² of the round terms, with z and r as axes."""
        k = 2 * math.pi / wavelength * self.na
        phase = k * (r.max() + abs(z).max() + self.depth)
        nodes, weights = _nodes(min(128 + int(phase) // 64 * 64, 4000))
        rho = (nodes + 1) / 2
        pupil = np.exp(1j * np.outer(z, self.defocus(wavelength, rho)))
        pupil *= self.wave(wavelength, rho, None) * rho * weights
        rings = j0(k * np.outer(rho, r))
        return (pupil.real @ rings) ** 2 + (pupil.imag @ rings) ** 2

    def focus(self, wavelength: float) -> float:
        """The defocus at which the emitter is brightest."""
        if not self.depth and not self.spread:
            return 0.0
        period = self.axial_period(wavelength)
        reach = period + self.spread
        z = np.arange(-2 * self.depth - reach, reach, period / 20)
        light = self.profiles(wavelength, z, np.zeros(1))[:, 0]
        best = int(light[1:-1].argmax()) + 1
        return float(z[best] + vertex(*-light[best - 1 : best + 2]) * period / 20)

    def planes(self, wavelength: float, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The intensity of any pupil, on evenly spaced positions along `y` and `x`, by FFT."""
        cutoff = self.na / wavelength
        # The transform is periodic. Rays that would land beyond its field are left out.
        steps = [at[1] - at[0] for at in (y, x)]
        guard = 6 / cutoff
        sizes = [
            scipy.fft.next_fast_len(at.size + math.ceil(2 * guard / step))
            for at, step in zip((y, x), steps, strict=True)
        ]
        fy, fx = np.meshgrid(*map(np.fft.fftfreq, sizes, steps), indexing="ij")
        rim = (cutoff - np.hypot(fy, fx)) / max(fy[1, 0], fx[0, 1]) + 0.5
        lit = rim > 0
        fy, fx = fy[lit], fx[lit]
        rho = np.minimum(np.hypot(fy, fx) / cutoff, 1)
        wave = self.wave(wavelength, rho, np.arctan2(fy, fx)) * np.minimum(rim[lit], 1)
        wave *= np.exp(2j * math.pi * (fy * y[0] + fx * x[0]))
        defocus, focus = self.defocus(wavelength, rho), self.focus(wavelength)
        landing = 2 * math.pi / defocus * abs(np.array([fy, fx]))
        edges = np.array([[abs(y).max()], [abs(x).max()]]) + 1.5 * guard
        spectrum, out = np.zeros(sizes, np.complex64), np.empty((z.size, y.size, x.size), "f4")
        for plane, at in zip(out, z, strict=True):
            kept = np.clip((edges - abs(at - focus) * landing) / guard, 0, 1).prod(axis=0)
            phase = (at * defocus % (2 * math.pi)).astype(np.float32)
            spectrum[lit] = wave * kept * (np.cos(phase) + 1j * np.sin(phase))
            amplitude = scipy.fft.ifft(scipy.fft.ifft(spectrum, axis=0)[: y.size])[:, : x.size]
            plane[:] = amplitude.real**2 + amplitude.imag**2
        return out
