"""The choice of a few parts that stand for a whole stack, so that estimates cost the same at any
size. Nothing here reads data: it gives places and windows, or chooses among loaded tiles."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import Shape

type Window = tuple[slice, ...]

BUDGET = 512 * 512
"""How many samples the search for λ looks at."""
_TILES = {2: 6, 3: 2}  # By dimension. Margins weigh more in 3-D, so tiles are fewer and larger.
_MOST_IMAGES = 5  # As many as screening reads, and the same ones.
_MOST_CANDIDATES = 48


def spread[T](items: Sequence[T], count: int) -> list[T]:
    """At most `count` evenly spaced items, from the first to the last.

    >>> spread(range(10), 4)
    [0, 3, 6, 9]
    """
    indices = np.linspace(0, len(items) - 1, min(count, len(items)))
    return [items[k] for k in indices.round().astype(int)]


def middles[T](items: Sequence[T], count: int) -> list[T]:
    """The middle item of each of at most `count` equal runs. They avoid the first and the last.

    >>> middles(range(10), 2)
    [2, 7]
    """
    count = min(count, len(items))
    return [items[(2 * k + 1) * len(items) // (2 * count)] for k in range(count)]


def spans(length: int, size: int, count: int | None = None) -> list[slice]:
    """Slices of at most `size` from one end of an axis to the other: `count` of them, or else as
    many as cover it.

    >>> [(span.start, span.stop) for span in spans(10, 4)]
    [(0, 4), (3, 7), (6, 10)]
    """
    size = min(size, length)
    starts = np.linspace(0, length - size, count or math.ceil(length / size))
    return [slice(start, start + size) for start in starts.astype(int).tolist()]


def inner_spans(length: int, size: int, most: int) -> list[slice]:
    """Slices of at most `size` around the middles of at most `most` equal parts of an axis."""
    size = min(size, length)
    count = min(math.ceil(length / size), most)
    starts = np.clip((np.arange(count) + 0.5) * length / count - size / 2, 0, length - size)
    return [slice(start, start + size) for start in starts.astype(int).tolist()]


def at_random[T](items: Sequence[T], count: int) -> list[T]:
    """At most `count` items, in their order. They are the same ones each time."""
    if len(items) <= count:
        return list(items)
    return [items[k] for k in sorted(np.random.default_rng(0).choice(len(items), count, False))]


def candidates[T](shape: Shape, images: Sequence[T]) -> list[tuple[T, Window]]:
    """Windows of equal size, spread evenly over a few of the images, each with its image."""
    tile = shape if math.prod(shape) <= BUDGET else shrunk(shape, BUDGET // _TILES[len(shape)])
    count = min(max(_MOST_IMAGES, BUDGET // math.prod(shape)), _MOST_CANDIDATES)
    some, along = spread(images, count), list(map(spans, shape, tile))
    counts = [len(some), *map(len, along)]
    numbers = at_random(range(math.prod(counts)), _MOST_CANDIDATES)
    return [
        (some[image], tuple(own[k] for own, k in zip(along, place, strict=True)))
        for image, *place in (np.unravel_index(number, counts) for number in numbers)
    ]


def shrunk(shape: Shape, size: int) -> Shape:
    """The most even box of at most `size` samples inside `shape`; a volume's is half as deep."""
    if math.prod(shape) <= size:
        return shape
    proportions = (0.5, 1, 1)[-len(shape) :]
    for side in range(min(max(shape), size), 0, -1):
        box = tuple(min(n, math.ceil(side * p)) for n, p in zip(shape, proportions, strict=True))
        if math.prod(box) <= size:
            break
    return box


def representative(tiles: Sequence[np.ndarray]) -> list[tuple[np.ndarray, float]]:
    """As many tiles as the budget allows, each with the share of the stack that it stands for.

    This is importance sampling: busy tiles are likelier, and weigh less for it.
    """
    tiles = [tile for tile in tiles if np.isfinite(tile).any()]
    count = max(1, BUDGET // tiles[0].size) if tiles else 0
    if count >= len(tiles):
        return [(tile, 1.0) for tile in tiles]
    activity = np.array([np.nanstd(tile, dtype=float) for tile in tiles])
    order = np.argsort(activity)
    chance = activity[order] + (0.2 * activity.mean() or 1.0)
    chance /= chance.sum()
    picks = np.searchsorted(np.cumsum(chance), (np.arange(count) + 0.5) / count)
    return [
        (tiles[order[i]], float(times / (count * chance[i])))
        for i, times in zip(*np.unique(picks, return_counts=True), strict=True)
    ]


def busiest(volume: np.ndarray, shape: Shape) -> tuple[float, Window]:
    """The box of this shape that holds the most edges above the noise of photons, and how many."""
    known = np.isfinite(volume)
    root = np.sqrt(np.maximum(np.where(known, volume, 0), 0))
    edges = ndimage.gaussian_gradient_magnitude(root, 1.0, truncate=3) ** 2
    if not known.all():
        edges *= ndimage.minimum_filter(known, 7)
    # Twice half the size gives a tent, which prefers what lies in the middle.
    half = [max(n // 2, 1) for n in shape]
    score = ndimage.uniform_filter(ndimage.uniform_filter(edges, half), half)
    sizes = zip(shape, volume.shape, strict=True)
    score = score[*(slice(n // 2, n // 2 + size - n + 1) for n, size in sizes)]
    corner = np.unravel_index(score.argmax(), score.shape)
    return float(score.max()), tuple(slice(i, i + n) for i, n in zip(corner, shape, strict=True))
