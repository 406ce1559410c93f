"""The real noiselet transform, whose patterns a single-pixel camera can show."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import hadamard

from napari_invprob.arrays import Array, like, namespace
from napari_invprob.errors import InputError
from napari_invprob.operators.base import Unitary
from napari_invprob.operators.support import by_parts

_RADIX = 32  # Butterflies of this size are matrix products, which beat a loop over pairs.


class Noiselet(Unitary):
    """The Rudin-Shapiro transform of the n elements in C order, in O(n log n).

    Entry (j, k) is r(j) r(k) (−1)^popcount(j & k) / √n, where r is the Rudin-Shapiro sequence. It
    is symmetric and its own inverse, and each row has a flat spectrum.

    >>> 2 * Noiselet((4,))(np.array([1.0, 0, 0, 0]))
    array([ 1.,  1.,  1., -1.])
    """

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, shape)
        n = math.prod(shape)
        if n & (n - 1):
            smaller = " × ".join(str(1 << (int(side).bit_length() - 1)) for side in shape)
            raise InputError(
                f"The noiselet transform needs sides that are powers of two, not {self.in_shape}."
                f" Crop to {smaller}, or pad."
            )
        index = np.arange(n)
        self._signs = 1 - 2 * (np.bitwise_count(index & (index >> 1)) & 1).astype(np.float32)

    @by_parts
    def _apply(self, x: Array) -> Array:
        xp, signs, n = namespace(x), like(self._signs, x), self._signs.size
        x, left = signs * xp.reshape(x, (n,)), n
        while left > 1:  # Each pass transforms the leading digit of the index, and moves it last.
            radix = min(left, _RADIX)
            butterfly = like(hadamard(radix) / math.sqrt(radix), x)
            x, left = xp.reshape(x, (radix, -1)).T @ butterfly, left // radix
        return xp.reshape(signs * xp.reshape(x, (n,)), self.in_shape)

    def _adjoint(self, y: Array) -> Array:
        return self._apply(y)
