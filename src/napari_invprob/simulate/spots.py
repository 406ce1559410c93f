"""Fields of spots on an uneven background, with their truth."""

from typing import Literal

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import binned
from napari_invprob.points import CHANNEL, COLUMN, ROW, Sources
from napari_invprob.settings import Settings, setting
from napari_invprob.stack import Stack

_FINER = 3  # Samples along a pixel's side.
_BETA = 2.5  # Of the Moffat profile.


class Spots(Settings):
    """An image of photon counts, or a photograph."""

    scene: Literal["well", "crowd", "cluster", "colours", "elispot"] = setting(
        "well",
        "Scene",
        "A FluoroSpot well; Gaussian spots of σ 1 to 2.5 everywhere; stars with a Moffat profile"
        " of FWHM 2, over three decades of flux; spots of σ 1.8 in two colours, apart from each"
        " other; or the colour photograph of an ELISpot well.",
    )
    size: int = setting(512, "Size", "The side of the image.", unit="pixels", ge=16, le=8192)
    count: int = setting(450, "Spots", "How many spots to draw.", ge=0, le=1_000_000)
    seed: int = setting(0, "Seed", "The same seed gives the same image.", ge=0)
    expression: float = setting(
        1.0,
        "Expression",
        "In two colours: the light of the second over that of the first.",
        gt=0,
        le=100,
    )

    def _in_colours(self, name: str) -> tuple[Stack, Sources]:
        """Each colour has `count` spots, or as many as fit 13 pixels apart, in pixels of 100 nm."""
        rng, n = np.random.default_rng(self.seed), self.size
        light, rows = np.full((2, n, n), 100.0), []
        grid = 13.0 * np.array(list(np.ndindex(n // 13, n // 13))) + 6
        for channel, level in enumerate((1.0, self.expression)):
            places = rng.permutation(grid)[: self.count]
            places += rng.uniform(-1.5, 1.5, places.shape)
            peaks = rng.lognormal(0, 0.2, len(places))
            for place, peak in zip(
                places, 400 * level * len(peaks) * peaks / peaks.sum(), strict=True
            ):
                rows.append((*place, channel, self._add(light[channel], place, 1.8, peak)))
        y, x, channels, fluxes = np.reshape(rows, (-1, 4)).T
        columns = {COLUMN: x, ROW: y, CHANNEL: channels.astype(int), "flux": fluxes}
        image = Stack(rng.poisson(light).astype(np.float32), "CYX", {"Y": 0.1, "X": 0.1}, name=name)
        return image, Sources(columns, name=f"{name} truth")

    def _photographed(self, name: str) -> tuple[Stack, Sources]:
        """A membrane in a dark wall on a white plate, in 8-bit RGB.

        The stain diffuses from each cell, so its profile falls off exponentially, and it absorbs
        by Beer's law. The largest spots are ten times as wide as the smallest.
        """
        rng, n, count = np.random.default_rng(self.seed), self.size, self.count
        centre, radius = n * rng.uniform(0.48, 0.52, 2), 0.43 * n
        turns = np.exp(2j * np.pi * rng.random(count)) * 0.94 * radius * np.sqrt(rng.random(count))
        places = centre + np.column_stack([turns.imag, turns.real])
        sizes = 1.1 * (1 - 0.99 * rng.random(count)) ** -0.5
        depths = np.sqrt(sizes) * rng.lognormal(-1.7, 0.4, count)
        stain, fluxes = np.zeros((n, n)), []
        for place, size, depth in zip(places, sizes, depths, strict=True):
            box = tuple(slice(max(int(c - 7 * size), 0), min(int(c + 7 * size), n)) for c in place)
            y, x = (axis - c for axis, c in zip(np.ogrid[box], place, strict=True))
            stain[box] += (spot := depth * np.exp(3 - np.sqrt(9 + 3.5 * (y**2 + x**2) / size**2)))
            fluxes.append(spot.sum())
        for scale, share in ((1.5, 0.004), (n / 25, 0.015)):  # The membrane's grain, and blotches.
            field = ndimage.gaussian_filter(rng.standard_normal((n, n)), scale)
            stain += share * field / field.std()
        away = np.hypot(*(np.indices((n, n)) - centre[:, None, None])) / radius
        light = np.exp(-stain[..., None] * [0.6, 1.2, 1.0]) * (1 - 0.2 * away[..., None] ** 2)
        light *= [225, 210, 195]
        light[away > 1], light[away > 1.07] = (90, 85, 80), 270
        light = ndimage.gaussian_filter(light, (0.5, 0.5, 0)) + rng.normal(0, 2, light.shape)
        columns = {COLUMN: places[:, 1], ROW: places[:, 0], "stain": np.array(fluxes)}
        image = Stack(light.round().clip(0, 255).astype(np.uint8), "YXS", name=name)
        return image, Sources(columns | {"size [px]": sizes}, name=f"{name} truth")

    def record(self, name: str = "spots") -> tuple[Stack, Sources]:
        if self.scene == "colours":
            return self._in_colours(name)
        if self.scene == "elispot":
            return self._photographed(name)
        rng, n, count = np.random.default_rng(self.seed), self.size, self.count
        places = rng.uniform(-0.5, n - 0.5, (count, 2))
        waves = ndimage.zoom(rng.random((5, 5)), n / 5, order=3, mode="nearest")[:n, :n]
        light = 50 + 200 * (waves - waves.min()) / np.ptp(waves)
        sizes, peaks = rng.uniform(1, 2.5, count), rng.uniform(30, 300, count)
        if self.scene == "well":
            angle, radius = rng.uniform(0, 2 * np.pi, count), 0.45 * n * np.sqrt(rng.random(count))
            places = n / 2 + radius[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])
            inside = np.hypot(*(np.indices((n, n)) - n / 2)) < 0.47 * n
            light = 30 + ndimage.gaussian_filter(inside * light / 3, n / 25)
            sizes, peaks = rng.lognormal(0.7, 0.3, count), rng.lognormal(4.8, 0.7, count)
        elif self.scene == "cluster":  # dN/dF ∝ F⁻², from a peak of five deviations of the sky.
            light, sizes = np.full((n, n), 100.0), np.full(count, 2 / 2.355)
            peaks = 50 / (1 - rng.random(count) * (1 - 1e-3))
        fluxes = np.array(
            [self._add(light, *spot) for spot in zip(places, sizes, peaks, strict=True)]
        )
        columns = {COLUMN: places[:, 1], ROW: places[:, 0], "flux": fluxes, "size [px]": sizes}
        image = Stack(rng.poisson(light).astype(np.float32), "YX", name=name)
        return image, Sources(columns, name=f"{name} truth")

    def _add(self, light: np.ndarray, place: np.ndarray, sigma: float, peak: float) -> float:
        """Gives the flux."""
        reach, first = (
            14 if self.scene == "cluster" else int(5 * sigma) + 1,
            np.round(place).astype(int),
        )
        steps = (np.arange(_FINER * (2 * reach + 1)) + 0.5) / _FINER - 0.5 - reach
        y, x = (steps + whole - exact for whole, exact in zip(first, place, strict=True))
        squares = (y[:, None] ** 2 + x**2) / sigma**2
        if self.scene == "cluster":
            spot = (1 + squares * (2 ** (1 / _BETA) - 1) / (2 * np.log(2))) ** -_BETA
        else:
            spot = np.exp(-squares / 2)
        spot = peak * binned(spot, (_FINER, _FINER))
        low, high = np.maximum(first - reach, 0), np.minimum(first + reach + 1, self.size)
        part = tuple(map(slice, low - first + reach, high - first + reach))
        light[tuple(map(slice, low, high))] += spot[part]
        return float(spot.sum())
