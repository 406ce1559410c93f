"""Mistakes in how k-space was made: an image in its place, and a missing shift of the image."""

import numpy as np

from napari_invprob.estimation.spectra import taper
from napari_invprob.operators import DFT

_LOW = 0.1  # Cycles a pixel. The frequencies below are 3% of all.


def _planes(data: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(data).astype(np.complex128)
    return values.reshape(-1, *data.shape[-2:])


def is_image(data: np.ndarray) -> bool:
    """Whether the energy lies at low frequencies only once these planes are transformed."""
    planes = _planes(data)
    if min(planes.shape[1:]) < 16 or not planes.any():
        return False
    low = np.hypot.outer(*map(np.fft.fftfreq, planes.shape[1:])) < _LOW

    def share(values: np.ndarray) -> float:
        power = np.sum(abs(values) ** 2, axis=0)
        return float(max(power[low].sum(), power[np.fft.fftshift(low)].sum()) / power.sum())

    return share(np.fft.fft2(planes)) > 0.6 and share(planes) < 0.25


def lies_in_corners(kspace: np.ndarray, centred: bool) -> bool:
    """Whether the image's middle row and column are empty beside its edges, as they are when an
    object in air is moved by half the field."""
    planes = _planes(kspace)
    if min(shape := planes.shape[1:]) < 16:
        return False
    smooth = np.prod([taper(shape, 1.0)] * 8, axis=0)  # It hides the aliases of missing samples.
    transform = DFT(planes.shape, (1, 2), centred)
    image = transform.adjoint(planes * (smooth if centred else np.fft.ifftshift(smooth)))
    power = np.sum(abs(image) ** 2, axis=0)
    profiles = power.sum(axis=0), power.sum(axis=1)
    return all(4 * own[own.size // 2] < own[0] and own[0] > own.mean() / 2 for own in profiles)
