"""From a measured field to data that are linear in the refractive index, and back."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from napari_invprob.operators.projector import inpainted

_DARKEST = 1e-2  # Of the incident amplitude. The logarithm of less is mostly noise.


class Approximation(NamedTuple):
    """For the total field u over the incident one, Born's data are u − 1, and Rytov's are log u.

    Rytov's approximation holds best in the plane of the axis, so the field is refocused there.
    """

    total: bool
    """Whether the measured field is u, and not u − 1."""
    rytov: bool
    wave_number: float
    """In the medium, in radians a pixel."""
    distance: float
    """From the axis to the focal plane, in pixels."""

    def linear(self, field: np.ndarray) -> np.ndarray:
        """NaN stays. A total field is scaled to the incident one, whose power it keeps."""
        missing = np.isnan(field)
        if self.total:
            field = field / _level(field) - 1
        if not self.rytov:
            return field.astype(np.complex64)
        whole = 1 + self._propagated(_filled(field), -self.distance)
        logarithm = np.log(np.maximum(abs(whole), _DARKEST)) + 1j * unwrapped(whole)
        return np.where(missing, np.nan, logarithm).astype(np.complex64)

    def field(self, linear: np.ndarray) -> np.ndarray:
        """The inverse of `linear`, for an incident field of one."""
        scattered = self._propagated(np.expm1(linear), self.distance) if self.rytov else linear
        return (scattered + self.total).astype(np.complex64)

    def misfit(self, field: np.ndarray, linear: np.ndarray) -> float:
        """The squared difference between a measured field and the one that `linear` data give."""
        with np.errstate(over="ignore", invalid="ignore"):
            fitted = self.field(linear) * (_level(field) if self.total else 1)
            return float(np.sum(abs(fitted - field)[~np.isnan(field)] ** 2, dtype=float))

    def _propagated(self, scattered: np.ndarray, distance: float) -> np.ndarray:
        if not distance:
            return scattered
        bins, k = scattered.shape[-1], self.wave_number
        across = 2 * np.pi * np.fft.fftfreq(2 * bins)
        along = np.sqrt(np.maximum(k**2 - across**2, 0))
        transfer = (along > 0) * np.exp(1j * (along - k) * distance)
        return scipy.fft.ifft(scipy.fft.fft(scattered, 2 * bins) * transfer)[..., :bins]


def _level(field: np.ndarray) -> np.float32:
    known = abs(field[~np.isnan(field)]).astype(float)
    return np.float32(np.sqrt(np.mean(known**2)) if known.any() else 1)


def _filled(field: np.ndarray) -> np.ndarray:
    missing = np.isnan(field)
    real, imaginary = (np.where(missing, np.nan, part) for part in (field.real, field.imag))
    return inpainted(real) + 1j * inpainted(imaginary)


def unwrapped(field: np.ndarray) -> np.ndarray:
    """The phase of each view of a total field, which begins and ends in the bare medium.

    Each step between neighbours is taken as less than π. If a view then ends whole turns from
    where it began, those turns are taken out of its least certain steps: the large, dark ones.

    >>> phase = np.array([[0, 2, 4, 7.3, 5, 2.5, 0]])
    >>> np.allclose(unwrapped(np.exp(1j * phase)), phase)
    True
    """
    products = field[:, 1:] * field[:, :-1].conj()
    steps, first = np.angle(products), np.angle(field[:, :1])
    turns = np.round(steps.sum(axis=1, keepdims=True) / (2 * np.pi))
    certainty = abs(products) * (np.pi - np.sign(turns) * steps)
    ranks = np.argsort(np.argsort(certainty, axis=1), axis=1)
    steps -= 2 * np.pi * np.sign(turns) * (ranks < abs(turns))
    return np.cumsum(np.hstack([first, steps]), axis=1)
