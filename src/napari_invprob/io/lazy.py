"""Arrays that stay in their files. They take integers and slices as indices."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob.compute import require_memory
from napari_invprob.io.files import Damaged, decoding

_BLOCK = 2**24  # Bytes that `Raw` moves at once.


class Lazy:
    """`fetch` takes one slice for each axis, and gives that part."""

    def __init__(
        self,
        fetch: Callable[[tuple[slice, ...]], Any],
        shape: tuple[int, ...],
        dtype: Any,
        name: Path | str,
    ) -> None:
        self._fetch, self.shape, self.name = fetch, tuple(map(int, shape)), name
        self.dtype, self.ndim, self.size = np.dtype(dtype), len(shape), math.prod(self.shape)

    def _box(self, index: Any) -> tuple[list[range], tuple[Any, ...]]:
        """The elements along each axis, and what drops the axes that had an integer."""
        index = index if isinstance(index, tuple) else (index,)
        index += (slice(None),) * (self.ndim - len(index))
        picked = [range(n)[i] for n, i in zip(self.shape, index, strict=True)]
        box = [p if isinstance(p, range) else range(p, p + 1) for p in picked]
        return box, tuple(slice(None) if isinstance(p, range) else 0 for p in picked)

    def __getitem__(self, index: Any) -> np.ndarray:
        box, dropped = self._box(index)
        shape = tuple(map(len, box))
        require_memory(
            math.prod(shape) * self.dtype.itemsize,
            f"Reading {self.name}",
            "Use 'invprob run', which reads it in parts.",
        )
        if 0 in shape:
            return np.empty(shape, self.dtype)[dropped]
        with decoding(Path(self.name)):
            part = self._fetch(
                tuple(slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1, abs(r.step)) for r in box)
            )
            part = np.asarray(part, self.dtype).reshape(shape)
        order = tuple(slice(None, None, 1 if r.step > 0 else -1) for r in box)
        return part[order][dropped]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)


def planes(
    read: Callable[[int], np.ndarray], shape: tuple[int, ...], dtype: Any, depth: int, name: Path
) -> Lazy:
    """`read` gives the plane of a number; a plane spans the last `depth` axes."""

    def fetch(box: tuple[slice, ...]) -> np.ndarray:
        ranges = [range(n)[part] for n, part in zip(shape, box, strict=True)]
        out = np.empty([*map(len, ranges)], dtype)
        for place, number in _numbered(ranges[:-depth], shape):
            out[place] = read(number).reshape(shape[-depth:])[box[-depth:]]
        return out

    return Lazy(fetch, shape, dtype, name)


def _numbered(ranges: list[range], shape: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], int]]:
    """Each place among the leading `ranges`, with its number in C order in the whole."""
    for place in np.ndindex(*map(len, ranges)):
        number = 0
        for along, i, n in zip(ranges, place, shape, strict=False):
            number = number * n + along[i]
        yield place, number


class Raw(Lazy):
    """Uncompressed values in C order, which can also be assigned to. A memory map would count
    against a limit on memory."""

    def __init__(self, path: Path, offset: int, shape: tuple[int, ...], stored: Any) -> None:
        self.path, self.offset, self.stored = path, int(offset), np.dtype(stored)
        super().__init__(self._read, shape, self.stored.newbyteorder("="), path)
        if self.offset + self.size * self.dtype.itemsize > path.stat().st_size:
            raise Damaged("its last frames are missing")
        self._axis = self.ndim - (3 if self.ndim > 2 and shape[-1] <= 4 else 2)
        """That of the rows, which are moved whole."""

    def _blocks(self, box: list[range]) -> Iterator[tuple[int, tuple[int, ...], Any, Any]]:
        """Runs of rows: their offset and shape, what is wanted of them, and where that belongs."""
        axis, rows = self._axis, box[self._axis]
        tail = self.shape[axis + 1 :]
        size = math.prod(tail) * self.dtype.itemsize
        count = max(_BLOCK // (size * rows.step), 1)
        within = [
            slice(None, None, rows.step),
            *(slice(r.start, r.stop, r.step) for r in box[axis + 1 :]),
        ]
        for place, number in _numbered(box[:axis], self.shape):
            for first in range(0, len(rows), count):
                run = rows[first : first + count]
                offset = self.offset + (number * self.shape[axis] + run[0]) * size
                shape, target = (run[-1] - run[0] + 1, *tail), slice(first, first + count)
                yield offset, shape, tuple(within), (*place, target)

    def _read(self, index: tuple[slice, ...]) -> np.ndarray:
        box = self._box(index)[0]
        out = np.empty([*map(len, box)], self.dtype)
        with self.path.open("rb") as file:
            for offset, shape, within, place in self._blocks(box):
                file.seek(offset)
                out[place] = np.fromfile(file, self.stored, math.prod(shape)).reshape(shape)[within]
        return out

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        box = self._box(index)[0]
        values = np.reshape(values, [*map(len, box)])
        with self.path.open("r+b") as file:
            for offset, shape, within, place in self._blocks(box):
                rows = np.empty(shape, self.stored)
                if values[place].shape != shape:
                    file.seek(offset)
                    file.readinto(rows.data)
                rows[within] = values[place]
                file.seek(offset)
                file.write(rows.data)


class Reversed(Lazy):
    """A `Raw` array with its axes in the opposite order, as Fortran stores them."""

    def __init__(self, raw: Raw) -> None:
        super().__init__(lambda box: raw[box[::-1]].T, raw.shape[::-1], raw.dtype, raw.path)
        self._raw = raw

    def __setitem__(self, index: tuple[int | slice, ...], values: np.ndarray) -> None:
        self._raw[index[::-1]] = values.T


def taken(data: Any, axis: int, index: int, name: str) -> Any:
    """One index along an axis. An array that is not in memory stays where it is."""
    if isinstance(data, np.ndarray):
        return np.moveaxis(data, axis, 0)[index]
    shape = (*data.shape[:axis], *data.shape[axis + 1 :])
    return Lazy(lambda box: data[*box[:axis], index, *box[axis:]], shape, data.dtype, name)
