"""Drawn structures, of which the training's specimens are composed. No real image is among them.

Each function draws one kind in a box of (Z, Y, X) voxels, which may be a single plane. Lengths are
in pixels along X.
"""

import numpy as np
import scipy.fft
from scipy import ndimage, spatial, special


class Box:
    def __init__(self, shape, rng):
        self.shape, self.rng, self.flat = shape, rng, shape[0] == 1
        self.steps = np.array([self.between(1, 4), 1, 1])
        self.sides = self.steps * shape
        self.live = np.array([not self.flat, 1, 1])
        self.where = np.indices(shape, np.float32) * np.float32(self.steps)[:, None, None, None]

    def between(self, low, high, size=None):
        """Even on a logarithmic scale."""
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def chance(self, probability):
        return self.rng.random() < probability

    def field(self, scale, slope=None):
        """Gaussian noise of variance one, and smooth at this scale. With a `slope`, its amplitude
        falls by that power of the frequency from there on. It is often stretched."""
        along = [*map(np.fft.fftfreq, self.shape[:2], self.steps), np.fft.rfftfreq(self.shape[2])]
        z, y, x = np.meshgrid(*map(np.float32, along), indexing="ij", sparse=True)
        turn, stretch = self.rng.uniform(0, np.pi), self.between(1, 4) ** self.chance(0.3)
        u, v = y * np.cos(turn) + x * np.sin(turn), y * np.sin(turn) - x * np.cos(turn)
        radius = (2 * np.pi * scale) ** 2 * (z**2 + u**2 * stretch + v**2 / stretch)
        amplitude = np.exp(-radius / 2) if slope is None else (1 + radius) ** (-slope / 2)
        white = scipy.fft.rfftn(self.rng.standard_normal(self.shape, np.float32))
        values = scipy.fft.irfftn(white * np.float32(amplitude), self.shape)
        return (values - values.mean()) / (values.std() + 1e-20)

    def rough(self, scale):
        return self.field(scale, self.rng.uniform(0.7, 2.2) + 0.4 * (not self.flat))

    def mottle(self, most=0.7):
        return np.exp(self.between(0.05, most) * self.rough(self.between(1, 30)))

    def places(self, count):
        """At random, and often in clusters."""
        if self.chance(0.4):
            return self.rng.random((count, 3)) * self.sides * self.live
        odds = np.exp(self.rng.uniform(0.5, 2.5) * self.field(self.between(3, 25))).ravel()
        cells = np.searchsorted(np.cumsum(odds, dtype=float), self.rng.random(count) * odds.sum())
        corners = np.transpose(np.unravel_index(np.minimum(cells, odds.size - 1), self.shape))
        return (corners + self.rng.random((count, 3))) * self.steps * self.live

    def count(self, spacing):
        """How many things lie about this far apart."""
        return int(np.prod(self.sides[self.live == 1] / spacing)) + 1

    def splat(self, places, light):
        """Each point is shared among the voxels around it. The box is periodic."""
        at, image = places.reshape(-1, 3) / self.steps, np.zeros(np.prod(self.shape))
        low = np.floor(at).astype(int)
        for corner in np.ndindex(2 - self.flat, 2, 2):
            share = np.prod(1 - abs(at - low - corner), axis=1) * light.ravel()
            cells = np.ravel_multi_index((low + corner).T, self.shape, mode="wrap")
            image += np.bincount(cells, share, image.size)
        return image.reshape(self.shape).astype(np.float32)

    def blurred(self, image, sigma):
        return ndimage.gaussian_filter(image, sigma / self.steps * self.live, mode="wrap")

    def distance(self, field):
        """To where a smooth field is zero, with its sign."""
        axes = np.flatnonzero(self.live)
        slopes = np.gradient(field, *self.steps[axes], axis=axes)
        steepness = sum(slope**2 for slope in slopes)
        return field / np.sqrt(steepness + 0.1 * steepness.mean())

    def nearest(self, centres, k=1):
        """From each voxel of a space that is bent a little."""
        scale, reach = self.between(5, 25), self.rng.uniform(0, 0.3)
        bend = [live * reach * scale * self.field(scale) for live in self.live]
        return spatial.cKDTree(centres).query(np.moveaxis(self.where + bend, 0, -1), k)


def texture(box):
    return np.exp(box.between(0.2, 1.3) * box.rough(box.between(1, 40)))


def clumps(box):
    return np.maximum(box.rough(box.between(0.8, 15)) - box.rng.uniform(-1, 2), 0) ** box.between(
        0.7, 2
    )


def puncta(box):
    image, spacing, size = 0, box.between(3, 50), box.between(0.2, 1.6)
    for _ in range(box.rng.integers(1, 4)):
        count = box.count(spacing)
        light = box.rng.lognormal(0, box.rng.uniform(0.1, 1), count)
        image = image + box.blurred(box.splat(box.places(count), light), size) * (size + 0.4) ** 2
        spacing, size = spacing * box.between(1, 2.5), size * box.between(1.2, 2)
    return image


def _curves(box, count, length, persistence):
    """Points half a pixel apart, along worm-like chains that may run side by side."""
    steps = int(2 * length) + 2
    heading = box.rng.standard_normal((count, 1, 3))
    heading += box.chance(0.4) * box.between(1, 10) * box.rng.standard_normal(3)
    squat = box.live * [box.between(0.1, 1), 1, 1]
    turns = box.rng.standard_normal((count, steps, 3)) / np.sqrt(2 * persistence)
    heading = heading * squat / np.linalg.norm(heading * squat, axis=-1, keepdims=True)
    heading = heading + np.cumsum(ndimage.uniform_filter1d(turns, 12, axis=1), axis=1) * squat
    heading /= 2 * np.linalg.norm(heading, axis=-1, keepdims=True)
    return box.places(count)[:, None] + np.cumsum(heading, axis=1)


def filaments(box):
    """Many have gaps, so that the network does not learn to close them."""
    length = box.between(8, 250)
    count = min(int(box.count(box.between(4, 45)) * 16 / length) + 1, 1500)
    places = _curves(box, count, length, box.between(10, 3000))
    grain = box.between(1, 20)
    uneven = ndimage.gaussian_filter1d(box.rng.standard_normal(places.shape[:2]), grain, axis=1)
    light = np.exp(box.between(0.05, 0.7) * uneven / uneven.std())
    light *= box.rng.lognormal(0, box.rng.uniform(0.1, 0.8), (count, 1))
    if box.chance(0.4):
        cuts = box.rng.random(light.shape) < 1 / box.between(30, 200)
        light *= ~ndimage.maximum_filter1d(cuts, int(box.between(5, 24)), axis=1)
    image = box.blurred(box.splat(places, light), box.between(0.2, 2))
    if box.chance(0.3):  # Solid tubes, as mitochondria are.
        image = np.tanh(image / np.quantile(image[image > 0], 0.85)) ** 2 * box.mottle(0.4)
    return image


def rows_of_puncta(box):
    """So that the network does not learn to join them."""
    length = box.between(30, 200)
    count = int(box.count(box.between(12, 60)) * 16 / length) + 1
    places = _curves(box, count, length, box.between(30, 3000))[:, :: int(box.between(7, 26))]
    places = places + box.live * box.rng.normal(0, box.between(0.1, 2), places.shape)
    light = box.rng.lognormal(0, box.rng.uniform(0.05, 0.7), places.shape[:2])
    return box.blurred(box.splat(places, light), box.between(0.2, 1.4))


def membranes(box):
    """The walls between cells, or the meshes of a network."""
    centres = box.rng.random((box.count(box.between(6, 50)) + 2, 3)) * box.sides * box.live
    distances, owners = box.nearest(centres, 2)
    gap = np.diff(distances)[..., 0] / 2
    walls = np.exp(-((gap / box.between(0.5, 2.5)) ** box.rng.uniform(1, 2))) * box.mottle()
    inside = box.rng.lognormal(0, 0.7, len(centres))[owners[..., 0]] * box.mottle(0.4)
    return walls + box.chance(0.5) * box.between(0.05, 1.5) * inside


def sheets(box):
    distance = box.distance(box.field(box.between(2, 20)) - box.rng.uniform(0, 1.5))
    return np.exp(-((distance / box.between(0.5, 2)) ** 2)) * box.mottle(1)


def bodies(box):
    """Cells and tissue: mottled regions, with a soft or a sharp edge."""
    scale = box.between(3, 40)
    outline = box.field(scale) + box.between(0.02, 0.4) * box.field(scale / 3)
    distance = box.distance(outline - box.rng.uniform(-0.7, 1.3))
    image = special.expit(distance / box.between(0.15, 2)) * box.mottle() ** box.chance(0.9)
    return image + box.chance(0.3) * box.between(0.2, 2) * np.exp(-((distance / 1.5) ** 2))


def globules(box):
    """Vesicles and nuclei, full or hollow."""
    radius = box.between(1.5, 28)
    count = box.count(radius * box.between(2, 9)) + 1
    distances, owners = box.nearest(box.places(count))
    radii = radius * box.rng.lognormal(0, 0.25, count)[owners]
    depth, edge = radii - distances, box.between(0.2, 1.2)
    full = special.expit(depth / edge) * np.maximum(depth / radii, 0.05) ** box.rng.uniform(0, 0.5)
    rim = box.chance(0.35) * box.between(0.5, 5) * np.exp(-((depth / (1.5 * edge)) ** 2))
    return (full + rim) * box.rng.lognormal(0, 0.5, count)[owners] * box.mottle(0.5)


def patterns(box):
    """Bands, lattices and stars, as in muscle and in test targets."""
    _, y, x = box.where - np.float32(box.places(1)[0])[:, None, None, None]
    if box.chance(0.3):
        wave = np.cos(box.rng.integers(8, 50) * np.arctan2(y, x))
    else:
        period, wobble = box.between(4, 30), box.chance(0.6) * box.between(0.3, 4)
        turns = box.rng.uniform(0, np.pi) + np.pi / 2 * np.arange(1 + box.chance(0.4))
        phases = [2 * np.pi * (y * np.cos(a) + x * np.sin(a)) / period for a in turns]
        wave = np.max([np.cos(phase + wobble * box.field(20)) for phase in phases], axis=0)
    image = special.expit((wave - box.rng.uniform(-0.3, 0.9)) * box.between(2, 10))
    return image * (bodies(box) if box.chance(0.5) or not box.flat else 1)


KINDS = {
    texture: 3,
    clumps: 3,
    puncta: 4,
    filaments: 6,
    rows_of_puncta: 1.5,
    membranes: 2.5,
    sheets: 1,
    bodies: 3,
    globules: 3,
    patterns: 0.7,
}


def layer(shape, seed):
    """One structure of a random kind, whose bright parts are about one."""
    box, odds = Box(shape, np.random.default_rng(seed)), np.array(list(KINDS.values()))
    image = np.maximum(list(KINDS)[box.rng.choice(len(odds), p=odds / odds.sum())](box), 0)
    return np.float16(image / max(np.quantile(image, 0.998), image.max() / 5, 1e-20))


def envelope(shape, seed):
    """Where a structure may lie: a smooth factor up to about one."""
    box = Box(shape, np.random.default_rng(seed))
    field = box.field(box.between(8, 40)) + box.between(0.02, 0.3) * box.field(box.between(2, 8))
    return np.float16(special.expit((field - box.rng.uniform(-1, 0.7)) * box.between(1, 20)))
