"""The chance that a peak on a texture is a spot.

A peak of contrast c, which is its height over what the fit leaves around it, has the significance
s = c · exp(f), and the odds (s / EVEN) ** STEEPNESS of being a spot. The factor allows for how well
the texture imitates a peak of that shape and height. It comes from two small networks, which
`scripts/train_spots.py` has trained on drawn cells only. The first sees one peak by itself. The
second also sees a `Census` of the heights of the channel's spots and clutter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy import special

from napari_invprob.estimation.peaks import neighbourhood
from napari_invprob.jobs.sources.features import Peaks, prominence

EVEN, STEEPNESS = 3.4, 6.0
"""They fix the scale of the significance. The networks are trained to them."""
WEIGHTS = Path(__file__).with_name("network.npz")
_STEP = 0.1  # Of the logarithm of the height, in a census.
_WINDOWS = np.array([-9, -1.75, -1.05, -0.6, -0.2, 0.2, 0.6, 1.05, 1.75, 9])  # Around a peak's own.
_UNLIKELY = 0.28  # The chance under which no peak counts. The gate's controls set it.
_SWAY = 1.25  # The most by which its prominence changes the significance of a peak.
_LONE = 5.0  # Deviations of the troughs around it, which only a lone spot reaches.
_ROUGHER = 3.0  # Times the texture of the rest, from which a region may be judged by itself.
_MOST = 1000  # Peaks that a census is scaled down to, as the drawn images have hardly more.
_NEIGHBOURHOOD = 8.0  # The σ, in widths of a spot, over which a census evens out crowds.


@cache
def _layers(name: str) -> list[np.ndarray]:
    with np.load(WEIGHTS) as stored:
        return [stored[key].astype(np.float32) for key in sorted(stored) if key.startswith(name)]


def _factor(name: str, inputs: np.ndarray) -> np.ndarray:
    """exp(f) of a perceptron with ReLUs. The last row of each layer is its bias."""
    values = inputs.astype(np.float32)
    for k, layer in enumerate(_layers(name)):
        values = (np.maximum(values, 0) if k else values) @ layer[:-1] + layer[-1]
    return np.exp(values[:, 0].clip(-10, 3), dtype=float)


def probability(significance: np.ndarray) -> np.ndarray:
    return special.expit(STEEPNESS * np.log(np.maximum(significance, 1e-9) / EVEN))


def threshold() -> float:
    """The significance from which a peak is likely enough to add to the F1 score: 0.45."""
    return EVEN * (0.45 / 0.55) ** (1 / STEEPNESS)


def alone(peaks: Peaks) -> np.ndarray:
    """The significance of each peak by its own looks."""
    return peaks.contrasts * _factor("alone", peaks.features)


@dataclass(frozen=True)
class Census:
    """The heights of a channel's peaks, each counted by its chance of being a spot or clutter."""

    logs: np.ndarray
    """An even grid of the logarithm of the height."""
    spots: np.ndarray
    """How many spots are lower than each of those."""
    clutter: np.ndarray
    traits: np.ndarray
    """How many, how clear, how round and how much alike the spots are."""
    levels: np.ndarray
    """The logarithms of the usual height of spots, of the texture around the highest peaks and
    around the spots, and of the root mean square of all texture."""
    bar: float = 1.0
    """The prominence over the significance at which a peak is left as the network has judged it."""
    limit: float = math.inf
    rough: Census | None = None
    """The census of the peaks around which the texture is over the `limit`."""

    @classmethod
    def of(cls, images: Sequence[Peaks], chances: Sequence[np.ndarray] = ()) -> Census:
        """`chances` are those of each image's peaks by their own looks, if they are known."""
        chances = chances or [probability(alone(peaks)) for peaks in images]
        # A region counts more nearly by its area than by its spots, so no crowd speaks for all.
        counts = [
            neighbourhood(peaks.places, own[None], _NEIGHBOURHOOD)[0]
            for peaks, own in zip(images, chances, strict=True)
        ]
        say = 1 / (1 + (np.concatenate(counts) / _NEIGHBOURHOOD) ** 2)
        say *= min(_MOST / (say.sum() + 1), 1)
        peaks, chance = Peaks(*map(np.concatenate, zip(*images, strict=True))), np.hstack(chances)
        logs, weights = np.log(peaks.heights), say * chance
        low, high = (logs.min(), logs.max()) if logs.size else (0.0, 0.0)
        grid = np.arange(low - _STEP, high + 2 * _STEP, _STEP)
        spots, clutter = (
            np.r_[0, np.histogram(logs, grid, weights=one)[0].cumsum()]
            for one in (weights, say - weights)
        )

        def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return weights @ values / (weights.sum() + 1e-30)

        # The clearest of the high peaks tell the most.
        weights, textures = weights * chance * peaks.heights, np.log(peaks.textures)
        values = np.column_stack([logs, peaks.features[:, :2], np.log(peaks.contrasts), chance])
        means = mean(values, weights)
        spreads = np.sqrt(mean((values[:, :2] - means[:2]) ** 2, weights))
        levels = [means[0], mean(textures, say * peaks.heights**2), mean(textures, weights)]
        levels.append(np.log(mean(peaks.textures**2, say) + 1e-300) / 2)
        traits = np.r_[np.log1p(spots[-1]), means[1:], spreads]
        return cls(grid, spots, clutter, traits, np.array(levels))

    @classmethod
    def taken(cls, images: Sequence[Peaks]) -> Census:
        """That of a channel. If the highest peaks all lie in a rough region, such as a crowded
        cell, and the lone spots all lie elsewhere, each of the two gets its own."""
        _, heights, _, textures, _ = map(np.concatenate, zip(*images, strict=True))
        highest = np.argsort(-heights)[: heights.size // 10 + 1]
        limit = float(np.median(textures[highest])) / _ROUGHER if heights.size else 0.0
        calm, rough = np.bincount(textures[heights > _LONE * textures] > limit, minlength=2)
        if calm < 10 * (1 + rough):
            return cls.of(images)._with_bar(images)
        sides = [[p.select((p.textures > limit) == side) for p in images] for side in (False, True)]
        return replace(
            cls.of(sides[0])._with_bar(sides[0]),
            limit=limit,
            rough=cls.of(sides[1])._with_bar(sides[1]),
        )

    def _with_bar(self, images: Sequence[Peaks]) -> Census:
        judged = np.concatenate([self._judged(peaks) for peaks in images])
        plain = np.concatenate([prominence(peaks) for peaks in images])
        chances = np.sort(probability(judged))[::-1]
        # The count with the highest F1 score to expect. Its last peak has half that as its chance.
        expected = np.cumsum(chances) / (np.arange(chances.size) + 1 + chances.sum())
        count = int(np.argmax(np.r_[0, expected[chances > _UNLIKELY]]))
        # The bar up to which each peak counts, of those whose judgement can be swayed.
        sure, bars = judged > threshold() * _SWAY, plain * judged**2 / threshold() ** 3
        bars = np.sort(bars[~sure & (judged > threshold() / _SWAY)])[::-1]
        typical = float(np.median(plain[sure] / judged[sure])) if sure.any() else np.inf
        if not bars.size:
            return replace(self, bar=min(typical, float(plain.max(initial=1))))
        bars = np.r_[2 * bars[0], bars, bars[-1] / 2]
        last = int(np.clip(count - sure.sum(), 0, bars.size - 2))
        return replace(self, bar=float(np.sqrt(bars[last] * bars[last + 1])))

    def context(self, peaks: Peaks, chances: np.ndarray) -> np.ndarray:
        """What the second network reads: the peak, and how its height lies among the others."""
        logs = np.log(peaks.heights)[:, None]
        spots, clutter = (
            np.diff(np.interp(logs + _WINDOWS, self.logs, one)).clip(0)
            for one in (self.spots, self.clutter)
        )
        return np.column_stack(
            [
                peaks.features,
                *(np.log1p(spots), np.log1p(clutter), (logs - self.levels).clip(-4, 5)),
                np.broadcast_to(self.traits, (len(chances), len(self.traits))),
                special.logit(chances.clip(1e-3, 0.999)),
            ]
        )

    def _judged(self, peaks: Peaks) -> np.ndarray:
        return peaks.contrasts * _factor("among", self.context(peaks, probability(alone(peaks))))

    def significance(self, peaks: Peaks) -> np.ndarray:
        """That of each peak among all those of the channel.

        The network tells how many spots there are. Which peaks those are, it tells together with
        their plain prominence, as real spots have shapes that were never drawn.
        """
        judged = self._judged(peaks)
        own = judged * np.cbrt(prominence(peaks) / judged / self.bar).clip(1 / _SWAY, _SWAY)
        if self.rough:
            return np.where(peaks.textures > self.limit, self.rough.significance(peaks), own)
        return own
