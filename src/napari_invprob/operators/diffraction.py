"""The wave that a weak, turning sample scatters, by the Fourier diffraction theorem."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import sparse

from napari_invprob.arrays import Array
from napari_invprob.operators.base import Operator
from napari_invprob.operators.support import on_host

_TAPS, _SHARPNESS = 5, 11.5  # On a grid twice as fine as the spectrum, they err by about 1e-4.
_STEEPEST = 0.3  # The cosine of the steepest wave that an objective collects.


class Diffraction(Operator):
    """The scattered over the incident field, in 2-D and in the first Born approximation, of an
    image of the relative index (n − n₀) / n₀: (angle, bin).

    The sample turns anticlockwise by each angle, in degrees, and the light runs down its rows with
    the wave number k, in radians a pixel. The field is taken `distance` pixels beyond the axis. Its
    spectrum is i k² / w · exp(i (w − k) · distance) · X(w − k, u), where w = √(k² − u²) and X is
    that of the turned image (Kak and Slaney, "Principles of Computerized Tomographic Imaging").
    X is read off those arcs as in `GriddedProjector`.
    """

    def __init__(
        self,
        shape: Sequence[int],
        angles: Sequence[float] | np.ndarray,
        wave_number: float,
        distance: float = 0.0,
    ) -> None:
        super().__init__(shape, (len(angles), shape[1]))
        k, self._length = wave_number, scipy.fft.next_fast_len(2 * shape[1])
        across = 2 * np.pi * np.fft.fftfreq(self._length)
        self._passed = np.flatnonzero(across**2 < k**2 * (1 - _STEEPEST**2))
        across = across[self._passed]
        along = np.sqrt(k**2 - across**2)
        arcs = np.outer(np.exp(1j * np.deg2rad(angles)), across + 1j * (along - k))
        shift = (along - k) * distance - across * (shape[1] - 1) / 2
        response = 1j * k**2 / along * np.exp(1j * shift)
        self._grid = tuple(scipy.fft.next_fast_len(2 * n + _TAPS) for n in shape)
        cells, weights, gains = [], [], []
        for wave, n, size in zip((arcs.imag, arcs.real), shape, self._grid, strict=True):
            response = response * (abs(wave) <= np.pi) * np.exp(1j * wave * ((n - 1) / 2 - n // 2))
            place = wave.reshape(-1, 1) * size / (2 * np.pi)
            near = np.ceil(place - _TAPS / 2) + np.arange(_TAPS)
            cells.append(near.astype(np.int32) % size)
            weights.append(_kernel(near - place).astype(np.float32))
            offsets = (np.arange(64 * _TAPS) + 0.5) / 64 - _TAPS / 2
            turns = 2 * np.pi * np.outer(np.arange(n) - n // 2, offsets) / size
            gains.append(np.cos(turns) @ _kernel(offsets) / 64)
        self._response = response.astype(np.complex64)
        self._compensation = (1 / np.outer(*gains)).astype(np.float32)
        self._pixels = np.ix_(
            *((np.arange(n) - n // 2) % size for n, size in zip(shape, self._grid, strict=True))
        )
        columns = cells[0][:, :, None] * self._grid[1] + cells[1][:, None]
        shares = weights[0][:, :, None] * weights[1][:, None]
        self._matrix = sparse.csr_array(
            (shares.ravel(), columns.ravel(), np.arange(arcs.size + 1, dtype=np.int32) * _TAPS**2),
            (arcs.size, self._grid[0] * self._grid[1]),
        )

    @on_host
    def _apply(self, x: Array) -> Array:
        grid = np.zeros(self._grid, np.result_type(x.dtype, np.complex64))
        grid[self._pixels] = x * self._compensation
        arcs = _times(self._matrix, scipy.fft.fft2(grid, overwrite_x=True))
        views = np.zeros((self.out_shape[0], self._length), grid.dtype)
        views[:, self._passed] = arcs.reshape(self._response.shape) * self._response
        return scipy.fft.ifft(views, overwrite_x=True)[:, : self.out_shape[1]]

    @on_host
    def _adjoint(self, y: Array) -> Array:
        views = scipy.fft.fft(y, self._length, norm="forward")[:, self._passed]
        grid = _times(self._matrix.T, views * self._response.conj()).reshape(self._grid)
        grid = scipy.fft.ifft2(grid, norm="forward", overwrite_x=True)
        return grid[self._pixels] * self._compensation


def _kernel(offsets: np.ndarray) -> np.ndarray:
    return np.exp(_SHARPNESS * (np.sqrt(np.maximum(1 - (2 * offsets / _TAPS) ** 2, 0)) - 1))


def _times(matrix: sparse.sparray, values: np.ndarray) -> np.ndarray:
    """A real matrix times complex values. SciPy would convert the matrix each time."""
    return matrix @ values.real.ravel() + 1j * (matrix @ values.imag.ravel())
