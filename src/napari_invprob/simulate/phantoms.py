"""Drawn cells: filaments, vesicles and a nucleus, in two or three dimensions."""

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import Shape


def filaments(shape: Shape, rng: np.random.Generator, count: int = 70) -> np.ndarray:
    """Thin curves that fan out from around the nucleus."""
    steps = 2 * max(shape[-2:])
    heading = rng.uniform(0, 2 * np.pi, (count, 1))
    bend = ndimage.gaussian_filter1d(rng.standard_normal((count, steps)), 40, axis=1)
    angle = heading + rng.normal(0, 0.7, (count, 1)) + 0.04 * np.cumsum(bend, axis=1)
    rim = 0.14 * min(shape[-2:]) * rng.uniform(1, 1.5, (count, 1))
    path = [
        n / 2 + rim * turn(heading) + 0.3 * np.cumsum(turn(angle), axis=1)
        for n, turn in zip(shape[-2:], (np.sin, np.cos), strict=True)
    ]
    if len(shape) == 3:
        rise = rng.uniform(-0.3, 0.3, (count, 1)) * np.linspace(0, 1, steps)
        path.insert(0, shape[0] * (rng.uniform(0.3, 0.7, (count, 1)) + rise))
    lit = np.arange(steps) < rng.uniform(0.4, 1, (count, 1)) * steps
    return _drawn(shape, np.array(path), lit * rng.uniform(0.4, 1, (count, 1)), width=0.7)


def vesicles(
    shape: Shape, rng: np.random.Generator, count: int = 60, time: float = 0
) -> np.ndarray:
    """Small rings. Each drifts along a line of its own as `time` passes."""
    centres = rng.uniform(0.08, 0.92, (len(shape), count, 1)) * np.reshape(shape, (-1, 1, 1))
    centres[-2:] += time * rng.normal(0, 3, (2, count, 1))
    around, radius = np.linspace(0, 2 * np.pi, 64, endpoint=False), rng.uniform(2, 5, (count, 1))
    ring = np.zeros((len(shape), count, around.size))
    ring[-2:] = radius * np.sin(around), radius * np.cos(around)
    return _drawn(shape, centres + ring, radius * rng.uniform(0.6, 1, (count, 1)), width=0.7)


def nucleus(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """A mottled ellipsoid with a brighter envelope."""
    radii = [0.35 * shape[0], 0.11 * min(shape[-2:]), 0.14 * min(shape[-2:])][-len(shape) :]
    grids = np.ogrid[tuple(slice(n) for n in shape)]
    r = np.sqrt(sum(((g - n / 2) / a) ** 2 for g, n, a in zip(grids, shape, radii, strict=True)))
    texture = ndimage.gaussian_filter(rng.standard_normal(shape), 2)
    body = (r < 1) * (np.exp(0.45 * texture / texture.std()) + 1.5 * (r > 0.95))
    return _unit_peak(ndimage.gaussian_filter(body, 0.7))


def cell(shape: Shape, seed: int = 0, time: float = 0) -> np.ndarray:
    """All three in one channel, on a faint background."""
    rng = np.random.default_rng(seed)
    image = 0.01 + filaments(shape, rng) + 0.5 * nucleus(shape, rng)
    return image + 0.6 * vesicles(shape, rng, time=time)


def membrane(shape: Shape = (8, 96, 96), seed: int = 0) -> np.ndarray:
    """A mottled sheet that undulates above the cover slip."""
    fields = ndimage.gaussian_filter(
        np.random.default_rng(seed).standard_normal((2, *shape[1:])), (0, 7, 7)
    )
    height, density = fields / fields.std()
    z = np.arange(shape[0])[:, None, None] / shape[0]
    return _unit_peak(np.exp(-(((z - 0.35 - 0.15 * height) / 0.2) ** 2)) * (1 + (density > 0)))


def virions(shape: Shape = (32, 64, 64), seed: int = 0) -> np.ndarray:
    """Round shells, each with a dense core."""
    rng, image = np.random.default_rng(seed), np.zeros(shape)
    for y, x in np.ndindex(3, 3):
        centre = (
            np.array([0.5, (y + 0.7) / 3.4, (x + 0.7) / 3.4]) + rng.uniform(-0.04, 0.04, 3)
        ) * shape
        r = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1)
        image += np.exp(-(((r - rng.uniform(5, 8)) / 1.2) ** 2)) + np.exp(-((r / 2.5) ** 4))
    return _unit_peak(image)


def coils(shape: Shape, count: int = 6) -> np.ndarray:
    """The sensitivities of coils in a ring. Their squares sum to one."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    offsets = x + 1j * y - 1.6 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    return (1 / offsets / np.linalg.norm(1 / offsets, axis=0)).astype(np.complex64)


def _drawn(shape: Shape, points: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """Points shared among their neighbouring pixels, then smoothed to `width` pixels."""
    image = np.zeros(shape)
    weights = np.broadcast_to(weights, points.shape[1:]).ravel()
    points = points.reshape(len(shape), -1).T
    for corner in np.ndindex((2,) * len(shape)):
        pixels = np.floor(points).astype(int) + corner
        share = weights * np.prod(1 - abs(points - pixels), axis=1)
        inside = ((pixels >= 0) & (pixels < shape)).all(axis=1)
        np.add.at(image, tuple(pixels[inside].T), share[inside])
    return _unit_peak(ndimage.gaussian_filter(image, width))


def _unit_peak(image: np.ndarray) -> np.ndarray:
    return (image / (image.max() or 1)).astype(np.float32)
