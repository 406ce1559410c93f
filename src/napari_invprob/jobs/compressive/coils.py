"""Coil sensitivities from the centre of k-space.

Uecker et al., "ESPIRiT: an eigenvalue approach to autocalibrating parallel MRI". The eigenvectors
are found row by row, so that memory goes with pixels times coils.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_invprob.errors import InputError
from napari_invprob.operators import DFT, Pad

_WIDEST, _NARROWEST = 32, 6  # Of the calibration region.
_KERNEL = 6
_SIGNAL = 0.02  # Of the largest singular value. Smaller ones are noise.


def sensitivities(kspace: np.ndarray) -> np.ndarray:
    """From centred k-space (coil, Y, X) that is NaN where unmeasured.

    At each pixel their squares sum to one. They take up the image's smooth phase.
    """
    region = _calibration(kspace)
    coils, width = len(region), min(_KERNEL, min(region.shape[1:]) // 2)
    patches = sliding_window_view(region, (width, width), axis=(1, 2))
    patches = np.moveaxis(patches, 0, 2).reshape(-1, coils * width**2)
    _, values, kernels = np.linalg.svd(patches, full_matrices=False)
    kernels = kernels[values >= _SIGNAL * values[0]]
    projector = (kernels.T @ kernels.conj()).reshape((coils, width, width) * 2)
    # The projector's sums over each lag are the Fourier coefficients of a matrix at each pixel.
    lags = np.zeros((2 * width - 1, 2 * width - 1, coils, coils), np.complex64)
    for i, j in np.ndindex(width, width):
        window = slice(width - 1 - i, 2 * width - 1 - i), slice(width - 1 - j, 2 * width - 1 - j)
        lags[window] += projector[..., i, j].transpose(1, 2, 0, 3)
    down, across = (
        np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, np.arange(1 - width, width)) / n)
        for n in kspace.shape[1:]
    )
    taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in region.shape[1:]))
    maps = DFT(kspace.shape, (1, 2)).adjoint(Pad(region.shape, kspace.shape)(region * taper))
    maps = maps.astype(np.complex64)
    for row, turns in enumerate(down):
        matrices = np.tensordot(across, np.tensordot(turns, lags, 1), 1)
        blurred = maps[:, row].T
        vectors = blurred[..., None] / (abs(blurred).max() or 1) + 1e-12
        for _ in range(12):
            vectors = matrices @ vectors
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300
        phase = np.angle(np.sum(vectors[..., 0].conj() * blurred, axis=1))
        maps[:, row] = (vectors[..., 0] * np.exp(1j * phase)[:, None]).T
    return maps


def _calibration(kspace: np.ndarray) -> np.ndarray:
    """The largest box around the centre, grown side by side, in which all is measured."""
    measured, sides = np.isfinite(kspace).all(axis=0), [0, 0]

    def box(sides: list[int]) -> tuple[slice, ...]:
        starts = (n // 2 - side // 2 for n, side in zip(measured.shape, sides, strict=True))
        return tuple(slice(a, a + side) for a, side in zip(starts, sides, strict=True))

    for axis in (0, 1) * _WIDEST:
        wider = [side + (a == axis) for a, side in enumerate(sides)]
        if wider[axis] <= measured.shape[axis] and measured[box(wider)].all():
            sides = wider
    if min(sides) < _NARROWEST:
        raise InputError(
            f"Estimating the coils' sensitivities takes a fully sampled centre of {_NARROWEST} ×"
            f" {_NARROWEST}, but it is {sides[0]} × {sides[1]}. Give them with --maps; or if the"
            " first axis is not coils, name the axes, as in --axes TYX."
        )
    return kspace[:, *box(sides)]
