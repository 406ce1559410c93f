"""A smaller scan with the same noise and sampling, on which λ is chosen."""

import numpy as np

from napari_invprob.operators import DFT

_COILS = 8
_SAMPLES, _FEWEST_PLANES = 100_000, 8  # Of one coil.


def fewer_coils(kspace: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """k-space (coil, ...) and maps (set, coil, ...) of the strongest principal components."""
    if len(kspace) <= _COILS:
        return kspace, maps
    flat = np.nan_to_num(kspace).reshape(len(kspace), -1)
    flat = flat / (abs(flat).max() or 1)
    mixing = np.linalg.eigh(flat @ flat.conj().T)[1][:, -_COILS:].conj().T
    return np.tensordot(mixing, kspace, 1), np.stack([np.tensordot(mixing, own, 1) for own in maps])


def slab(
    kspace: np.ndarray, maps: np.ndarray | None, centred: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The k-space and the maps of the brightest planes of a volume across the readout, which is the
    axis along which all is measured. Without such an axis, they are returned whole."""
    measured, space = np.isfinite(kspace), kspace.shape[-3:]
    for axis in (-1, -2, -3):
        count = max(_SAMPLES * space[axis] // int(np.prod(space)), _FEWEST_PLANES)
        if 2 * count > space[axis] or (measured.any(axis) != measured.all(axis)).any():
            continue
        planes = DFT(kspace.shape, [axis], centred).adjoint(kspace)
        energy = np.nansum(np.moveaxis(abs(planes), axis, 0).reshape(space[axis], -1), axis=1)
        kept = np.argmax(np.convolve(energy, np.ones(count), "valid")) + np.arange(count)
        planes = planes.take(kept, axis)
        small = DFT(planes.shape, [axis], centred)(planes)
        return small, None if maps is None else maps.take(kept, axis)
    return kspace, maps
