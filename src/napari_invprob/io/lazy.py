"""An array that reads its planes from a file when they are asked for."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


class Planes:
    """`read` gives the plane of a number; a plane spans the last `depth` axes. It takes integers
    and slices as indices."""

    def __init__(
        self, read: Callable[[int], np.ndarray], shape: tuple[int, ...], dtype: np.dtype, depth: int
    ) -> None:
        self.shape, self.dtype, self.ndim, self.size = shape, dtype, len(shape), math.prod(shape)
        self._read, self._lead = read, len(shape) - depth

    def __getitem__(self, index: Any) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        outer, inner = self.shape[: self._lead], self.shape[self._lead :]
        numbers = np.arange(math.prod(outer)).reshape(outer)[index[: self._lead]]
        planes = [self._read(int(n)).reshape(inner)[index[self._lead :]] for n in np.ravel(numbers)]
        part = np.broadcast_to(0, inner)[index[self._lead :]].shape
        return np.array(planes, self.dtype).reshape(np.shape(numbers) + part)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)
