"""A matrix along the first axis: it mixes frames or channels, pixel by pixel."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from napari_invprob.arrays import Array, like, namespace
from napari_invprob.errors import InputError
from napari_invprob.operators.base import Identity, Operator
from napari_invprob.operators.convolution import Convolution
from napari_invprob.operators.support import by_parts


class Mixing(Operator):
    """y[i] = Σ matrix[i, j] · x[j], for a real matrix and arrays x of `shape`.

    >>> Mixing(np.array([[1.0, 0.2], [0, 1]]), (2, 1))(np.array([[10.0], [5]])).tolist()
    [[11.0], [5.0]]
    """

    def __init__(self, matrix: Array, shape: Sequence[int]) -> None:
        self.matrix = np.array(matrix, float)
        if self.matrix.ndim != 2 or self.matrix.shape[1] != shape[0]:
            raise InputError(f"A matrix of shape {self.matrix.shape} cannot mix {shape[0]} frames.")
        super().__init__(shape, (len(self.matrix), *shape[1:]))

    @by_parts
    def _apply(self, x: Array) -> Array:
        return _mixed(self.matrix, x)

    @by_parts
    def _adjoint(self, y: Array) -> Array:
        return _mixed(self.matrix.T, y)

    @cached_property
    def norm(self) -> float:
        return float(np.linalg.norm(self.matrix, 2))

    def _times(self, right: Operator) -> Operator | None:
        if isinstance(right, Mixing):
            return Mixing(self.matrix @ right.matrix, right.in_shape)
        return None

    @property
    def normal(self) -> Operator:
        """With orthogonal columns it weighs each frame, which a convolution of the others can."""
        gram, ndim = self.matrix.T @ self.matrix, len(self.in_shape)
        weights = np.diag(gram)
        if not np.allclose(gram, np.diag(weights), rtol=0, atol=1e-9 * weights.max()) or ndim < 2:
            return Mixing(gram, self.in_shape)
        if np.allclose(weights, weights[0], rtol=1e-9, atol=0):
            return Identity(self.in_shape, float(weights[0]))
        transfer = weights.reshape(-1, *[1] * (ndim - 1))
        return Convolution.from_transfer(transfer, self.in_shape, tuple(range(1, ndim)))

    def _around(self, middle: Operator) -> Operator | None:
        if (
            isinstance(middle, Convolution)
            and 0 not in middle.axes
            and middle.transfer.shape[0] == 1
        ):
            return self.normal @ Convolution.from_transfer(
                middle.transfer, self.in_shape, middle.axes
            )
        return None


def _mixed(matrix: np.ndarray, x: Array) -> Array:
    xp = namespace(x)
    return xp.reshape(like(matrix, x) @ xp.reshape(x, (x.shape[0], -1)), (-1, *x.shape[1:]))
