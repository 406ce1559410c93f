"""Tiles that fade into each other where they overlap.

Each tile is written whole, as the weighted mean of itself and the neighbours that came before it.
For those that are still to come it leaves its rims. So the last tile to reach a pixel gives it the
mean of all, in whatever order they come, and writing a tile twice does no harm.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from functools import reduce
from itertools import product

import numpy as np

from napari_invprob.engine.tiling import Span
from napari_invprob.jobs.layout import Region, window_in

type Images = Mapping[str, tuple[Region, np.ndarray]]


class Rims:
    """Where a tile leaves, by the names of the outputs, its values within another tile."""

    def __init__(self) -> None:
        self._left: dict[tuple[int, int], Mapping[str, np.ndarray]] = {}

    def leave(self, tile: int, other: int, values: Mapping[str, np.ndarray]) -> None:
        self._left[tile, other] = values

    def left(self, tile: int, other: int) -> Mapping[str, np.ndarray]:
        return self._left.get((tile, other), {})

    def drop(self, tile: int, other: int) -> None:
        self._left.pop((tile, other), None)


class Seams:
    """For numbered blocks, whose images are each cut into these `spans` along these `axes`."""

    def __init__(self, axes: str, spans: Sequence[Sequence[Span]], rims: Rims) -> None:
        self.axes, self.rims = axes, rims
        self.covered = [[covered for covered, _ in along] for along in spans]
        self._counts = tuple(map(len, spans))

    def blended(self, number: int, images: Images, done: Container[int]) -> Images:
        """The `images` of a block, which span all that it covers, with the blocks that are `done`.
        Flags are the same in every tile, and stay as they are."""
        smooth = {name: one for name, one in images.items() if one[1].dtype.kind in "fc"}
        near = list(self._near(number))
        for other, shared in near:
            if other != number and other not in done:
                rims = {n: v[window_in(box, shared)].copy() for n, (box, v) in smooth.items()}
                self.rims.leave(number, other, rims)
        left = {other: self.rims.left(other, number) for other, _ in near if other in done}
        blends = {}
        for name, (box, values) in smooth.items():
            total, weights = np.zeros_like(values), np.zeros(values.shape, np.float32)
            for other, shared in near:
                own = values if other == number else left.get(other, {}).get(name)
                if own is not None:
                    weight, at = self._weight(other, shared, list(box)), window_in(box, shared)
                    total[at] += weight * own
                    weights[at] += weight
            blends[name] = box, np.divide(total, weights, out=total)
        return {**images, **blends}

    def forget(self, number: int) -> None:
        """Drop what was left for a block, once that is safely kept."""
        for other, _ in self._near(number):
            self.rims.drop(other, number)

    def _place(self, number: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(number % np.prod(self._counts), self._counts)))

    def _near(self, number: int) -> Iterator[tuple[int, Region]]:
        """The blocks that meet this one, itself too, by their numbers; and where they do."""
        place, meeting = self._place(number), []
        for along, i in zip(self.covered, place, strict=True):
            common = (
                slice(max(s.start, along[i].start), min(s.stop, along[i].stop)) for s in along
            )
            meeting.append([(k, part) for k, part in enumerate(common) if part.start < part.stop])
        first = number - int(np.ravel_multi_index(place, self._counts))
        for one in product(*meeting):
            indices, parts = zip(*one, strict=True)
            other = first + int(np.ravel_multi_index(indices, self._counts))
            yield other, dict(zip(self.axes, parts, strict=True))

    def _weight(self, number: int, part: Region, axes: list[str]) -> np.ndarray:
        """That of a block within a part of it. It rises as sin² through each of its overlaps."""
        profiles = []
        for axis, along, i in zip(self.axes, self.covered, self._place(number), strict=True):
            at, own = np.arange(part[axis].start, part[axis].stop) + 0.5, along[i]
            profile = np.ones(len(at))
            if i > 0:
                profile *= _rise(at - own.start, along[i - 1].stop - own.start)
            if i + 1 < len(along):
                profile *= _rise(own.stop - at, own.stop - along[i + 1].start)
            profiles.append(profile.astype("f4").reshape([-1 if a == axis else 1 for a in axes]))
        return reduce(np.multiply, profiles)


def _rise(distance: np.ndarray, width: int) -> np.ndarray:
    return np.sin(np.pi / 2 * np.minimum(distance / max(width, 0.5), 1)) ** 2
