"""Drawn cells with spots, on which `train_spots.py` trains. No real image goes into them."""

import numpy as np
from scipy import ndimage


class Scene:
    """A plane or a volume. `sigmas` are those of a spot along z, y and x."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.volume = rng.random() < 0.2
        self.width = self.between(0.58, 2.1)
        side = int((44 if self.volume else rng.uniform(70, 125)) * max(self.width, 1.1))
        self.shape = (rng.integers(6, 18) if self.volume else 1, side, side)
        self.sigmas = np.array([self.between(0.8, 2.4) * self.volume, self.width, self.width])
        # The blur of the cell is not always that of the spots.
        self.blur = self.sigmas * self.between(0.55, 1.45)
        self.outline = self.field(rng.uniform(8, 30)) + rng.uniform(-0.7, 1.5)
        self.outline += max(0, -np.quantile(self.outline, 0.8))
        self.inside = self.outline > 0

    def between(self, low, high, size=None):
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def chance(self, share):
        return self.rng.random() < share

    def field(self, scale):
        """Normal noise that is smooth over `scale` widths of a spot."""
        steps = np.maximum(scale * self.width * np.array([0.5, 1, 1]) / 1.5, 1)
        coarse = self.rng.standard_normal((np.array(self.shape) / steps).astype(int) + 6)
        values = ndimage.gaussian_filter(coarse, 1.5, mode="wrap")
        for axis, (n, step) in enumerate(zip(self.shape, steps, strict=True)):
            at = np.arange(n) / step + 2
            weights = np.exp(-((at[:, None] - np.arange(values.shape[axis])) ** 2) / 0.8)
            weights /= weights.sum(axis=1, keepdims=True)
            values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
        return (values - values.mean()) / values.std()

    def places(self, count, where):
        at = np.argwhere(where)
        at = at[self.rng.integers(len(at), size=max(int(count), 1))]
        return at + self.rng.uniform(-0.5, 0.5, at.shape) * [self.volume, 1, 1]

    def count(self, room, where):
        """So many that each has `room` squared widths."""
        return where.sum() / self.width**2 / room / max(4 * self.sigmas[0], 1)

    def blurred(self, image, times=1.0):
        return ndimage.gaussian_filter(image, times * self.blur, mode="nearest")

    def dots(self, places, weights):
        image = np.zeros(self.shape)
        within = ((places > -0.5) & (places < np.array(self.shape) - 0.5)).all(axis=1)
        np.add.at(image, tuple(places[within].round().astype(int).T), weights[within])
        return image

    def blobs(self, places, heights, sizes, long=1.0, power=1.0, wings=0.0, cone=False):
        """`sizes` are in widths of a spot. A `power` over 1 gives a flat top."""
        image, rng = np.zeros(self.shape), self.rng
        ring = rng.uniform(2.3, 3.8)
        spread = np.broadcast_arrays(heights, sizes, long, places[:, 0])[:3]
        for place, height, size, ratio in zip(places, *spread, strict=True):
            sigma = size * self.width
            reach = (7 if wings or cone else 4) * sigma * ratio
            box = [slice(max(int(c - reach), 0), max(int(c + reach) + 2, 0)) for c in place[1:]]
            y, x = (np.arange(self.shape[1])[b] - c for b, c in zip(box, place[1:], strict=True))
            turned = (y[:, None] + 1j * x) * np.exp(1j * rng.uniform(0, np.pi)) / sigma
            squares = turned.real**2 / ratio + turned.imag**2 * ratio
            depth = self.sigmas[0] * np.hypot(1, (size - 1) / 2) or 1
            z = ((np.arange(self.shape[0]) - place[0]) / depth)[:, None, None] ** 2
            wide = 1 + z**1.3 * 0.25 if cone else 1
            axial = 1 / (1 + 0.6 * z + 0.1 * z**2) if cone else np.exp(-z / 2)
            core = np.exp(-((squares / wide / 2) ** power))
            halo = wings * np.exp(-((np.sqrt(squares / wide) - ring) ** 2) / 3)
            image[:, *box] += height * axial * (core + halo)
        return image

    def fibres(self):
        rng, count = self.rng, int(self.between(3, 130))
        length = int(self.between(5, 120) * self.width * 2)
        turn = rng.normal(0, self.between(0.1, 3), (count, 1)) + rng.uniform(0, 7)
        turn = turn + rng.normal(0, self.between(0.005, 0.15), (count, length)).cumsum(axis=1)
        climb = rng.normal(0, 0.15, (count, 1)) * self.volume + 0 * turn
        paths = np.stack([climb, np.sin(turn), np.cos(turn)], axis=2).cumsum(axis=1) / 2
        paths += self.places(count, self.inside)[:, None] - paths[:, [length // 2]]
        labels = rng.lognormal(0, 0.6, (count, 1)) * rng.lognormal(0, rng.uniform(0, 1), turn.shape)
        image = self.dots(paths.reshape(-1, 3), labels.ravel())
        image *= np.exp(rng.uniform(0, 0.6) * self.field(self.between(0.7, 4)))
        return self.blurred(image, self.between(0.9, 1.8))

    def mottle(self):
        scale, slope = self.between(0.5, 3), self.rng.uniform(0, 1)
        field = sum(self.field(scale * 2.5**k) * 2.5 ** (k * slope) for k in range(3))
        field /= field.std()
        if self.chance(0.3):
            return self.blurred(1.0 * (field > self.rng.uniform(-1, 1.3)) * self.inside)
        return self.blurred(np.exp(self.rng.uniform(0.2, 1) * field) * self.inside)

    def speckle(self):
        """So many labelled molecules that they merge."""
        count = int(self.count(self.between(0.7, 12), self.inside)) + 1
        weights = self.rng.lognormal(0, self.rng.uniform(0.2, 1), count)
        return self.blurred(self.dots(self.places(count, self.inside), weights))

    def membranes(self):
        field = self.outline if self.chance(0.5) else self.field(self.between(3, 12))
        image = np.exp(-((field / np.std(np.diff(field)) / self.between(0.7, 3)) ** 2))
        return self.blurred(image * np.exp(self.rng.uniform(0, 0.7) * self.field(2)))

    def granules(self, count, least, most):
        sizes = self.between(least, most, count := max(int(count), 1))
        heights = self.rng.lognormal(0, self.rng.uniform(0.5, 1.1), count) * np.sqrt(sizes)
        long, power = self.between(1, self.between(1.2, 2.5), count), self.between(0.8, 1.6)
        return self.blobs(self.places(count, self.inside), heights, sizes, long, power)

    def vesicles(self):
        least = self.between(1.0, 2.0)
        count = self.count(self.between(40, 1500) * least**2, self.inside)
        return self.granules(count, least, least * self.between(1.6, 3))

    def specks(self):
        """Granules of about a spot's size, which grow ever rarer with their height."""
        count = int(min(self.count(self.between(15, 500), self.inside), 500)) + 1
        heights = self.rng.random(count).clip(0.003) ** -self.rng.uniform(0.4, 0.9) - 0.5
        sizes = self.between(0.75, 1.4) * self.rng.lognormal(0, self.between(0.12, 0.35), count)
        sizes, long = np.maximum(sizes, 0.5 / self.width), self.between(1, 1.6, count)
        where = self.inside | self.chance(0.3)
        return self.blobs(self.places(count, where), heights, sizes, long)

    def band(self, image):
        width = max(self.width, 0.8)
        return -ndimage.gaussian_laplace(image - image.mean(), width, axes=(1, 2))

    def cell(self):
        """Its structures, whose Laplacian has a deviation of about one inside it."""
        image = np.zeros(self.shape)
        kinds = (self.mottle, 0.7), (self.fibres, 0.5), (self.membranes, 0.3), (self.vesicles, 0.35)
        kinds += (self.specks, 0.4), (self.speckle, 0.5)
        for draw in [draw for draw, share in kinds if self.chance(share)]:
            one = draw() * np.exp(self.rng.uniform(0, 1.1) * self.field(self.between(3, 20)))
            image += one / (self.band(one)[self.inside].std() + 1e-9) * self.between(0.25, 1)
        body = self.blurred(1.0 * self.inside, self.between(1, 6)) * np.exp(0.3 * self.field(12))
        image += body * self.between(1, 30) * self.width**2
        haze = ndimage.gaussian_filter(image, 4 * self.sigmas, mode="nearest")
        return image + self.rng.uniform(0, 2) * haze

    def spots(self, height):
        """The light of spots of about this height and of what comes with them, and their places."""
        rng, where = self.rng, self.inside | self.chance(0.3)
        places = self.places(max(self.count(self.between(28, 900), where), 5), where)
        if self.chance(0.2):  # Some lie side by side.
            some = places[: len(places) // 4]
            places = np.vstack([places, some + rng.normal(0, 2.5, some.shape) * self.sigmas])
        if self.chance(0.08):
            crowd = self.field(12) > rng.uniform(1, 1.8)
            crowd[0, 0, 0] = True
            count = min(self.count(self.between(2, 12), crowd), 900)
            places = np.vstack([places, self.places(count, crowd)])
        if self.chance(0.12):  # A site of transcription.
            members = rng.normal(0, rng.uniform(0.3, 1), (rng.integers(4, 30), 3)) * self.sigmas
            places = np.vstack([places, places[0] + members])
        n, look = len(places), {"wings": self.between(0.01, 0.1) * self.chance(0.6)}
        look["cone"] = self.volume and self.chance(0.6)
        spread = self.between(0.16, 0.45) if self.chance(0.92) else rng.uniform(0.45, 0.75)
        height *= np.exp(3 * max(spread - 0.4, 0))
        heights = height * rng.lognormal(0, spread, n)
        heights *= np.exp(rng.uniform(0, 0.2) * self.field(30))[*self.index(places)]
        heights[rng.random(n) < 0.01] *= self.between(2, 10)
        sizes = rng.lognormal(0, self.between(0.02, 0.13), n)
        if self.chance(0.5):  # Some are out of focus, or hold a longer molecule.
            wider = 1 + self.rng.uniform(0.2, 0.9) * rng.random(n) ** 3
            sizes, heights = sizes * wider, heights / wider ** rng.uniform(0, 1.5)
        long = self.between(1, self.between(1.1, 1.4), n)
        light = self.blobs(places, heights, sizes, long, **look)
        if self.chance(0.45):  # Single probes that stick where they should not.
            others = self.places(min(n * self.between(0.5, 6), 500), where)
            faint = height * self.between(0.07, 0.28) * rng.lognormal(0, 0.5, len(others))
            light += self.blobs(others, faint * np.exp(0.3 - spread), 1.0)
        if self.chance(0.3):  # Spots that are far out of focus.
            others = self.places(min(n * self.between(0.2, 1.5), 200), where)
            sizes = self.between(2.1, 3.5, len(others))
            light += self.blobs(others, height / sizes**2, sizes)
        if self.chance(0.35):  # Granules that outshine the spots.
            light += height * self.between(0.7, 8) * self.granules(self.between(1, 14), 1.7, 6)
        if self.chance(0.25):  # Lumpy ones.
            centres = self.places(self.between(1, 6), self.inside)
            lumps = np.repeat(centres, rng.integers(2, 9), axis=0)
            lumps += rng.normal(0, self.between(1.5, 4), lumps.shape) * self.sigmas * [0.4, 1, 1]
            heights = height * self.between(1.5, 10) * rng.lognormal(0, 0.6, len(lumps))
            light += self.blobs(lumps, heights, self.between(1.4, 3.5, len(lumps)), 1.2)
        return light, places

    def index(self, places):
        return places.round().astype(int).clip(0, np.array(self.shape) - 1).T

    def record(self):
        """The image, and a row of z, y and x for each spot."""
        rng, image, places = self.rng, self.cell(), np.zeros((0, 3))
        texture = self.band(image)[self.inside].std()
        # The Laplacian of white noise of deviation one, and that of a spot of height one.
        white, spot = 0.4 / max(self.width, 0.8) ** 3, 0.5 / max(self.width, 0.85) ** 2
        noise = texture * self.between(0.04, 2.5) / white
        level = image[self.inside].mean()
        if self.chance(0.82):
            unit = np.hypot(texture, noise * white / max(self.sigmas[0], 1)) / spot
            light, places = self.spots(unit * self.between(3, self.between(8, 45)))
            image = image + light
        shot = rng.uniform(0, 1)
        grain = rng.standard_normal(self.shape)
        if self.chance(0.15):
            grain = ndimage.gaussian_filter(grain, rng.uniform(0.4, 0.7), axes=(1, 2))
        image += noise * grain * np.sqrt(1 - shot + shot * image.clip(0) / level)
        if self.chance(0.15):
            image = np.minimum(image, np.quantile(image, 1 - self.between(5e-4, 0.03)))
        if self.chance(0.25):
            image = np.round(image * (255 / image.max()))
        return image.astype(np.float32), places
