"""The texture of a movie's background at a few times, from which that of any frame follows."""

from bisect import bisect
from collections.abc import Callable, Generator
from dataclasses import dataclass
from itertools import product

import numpy as np

from napari_invprob.jobs.localization.background import Knots
from napari_invprob.jobs.localization.footage import Footage, Part, Window, pieces, shifted
from napari_invprob.jobs.localization.texture import FEWEST_FRAMES, coarse_part, still_part

_SAMPLES = 32  # Frames that one texture is made of.
_EPOCH, _MOST_EPOCHS = 250, 6  # Frames that share a texture, at least; and textures, at most.
_MOST_PIXELS = 2**21  # In all textures together, unless one is larger.
_LASTING = 50  # Frames for which a molecule may well shine.
_TILE, _OVERLAP = 384, 48


@dataclass(frozen=True)
class Backdrop:
    """Maps in the camera's units, whose first pixel is at `corner` of its frame."""

    corner: tuple[int, int] = (0, 0)
    times: tuple[float, ...] = ()
    """The frame that each texture stands for."""
    textures: np.ndarray | None = None
    read_variance: np.ndarray | None = None
    """What noisy pixels have beyond the others."""
    doubt: np.ndarray | None = None
    """The variance of the texture's errors, if it is only a guess from a few frames."""

    def texture(self, frame: int, window: Window) -> np.ndarray | None:
        if self.textures is None:
            return None
        times, before = self.times, max(bisect(self.times, frame, hi=len(self.times) - 1) - 1, 0)
        texture = self._within(self.textures[before], window)
        if len(times) > 1:  # Before the first and after the last, it goes on changing as it did.
            share = np.float32(np.clip((frame - times[before]) / np.diff(times)[before], -0.5, 1.5))
            texture = (1 - share) * texture + share * self._within(
                self.textures[before + 1], window
            )
        return texture if texture.any() else None

    def noise(self, window: Window) -> np.ndarray | None:
        return None if self.read_variance is None else self._within(self.read_variance, window)

    def error(self, window: Window) -> np.ndarray | None:
        return None if self.doubt is None else self._within(self.doubt, window)

    def _within(self, image: np.ndarray, window: Window) -> np.ndarray:
        """A window of a map, with zeros beyond it."""
        spans = [shifted(span, -start) for span, start in zip(window, self.corner, strict=True)]
        rows, columns = (np.arange(span.start, span.stop) for span in spans)
        if all(s.start >= 0 and s.stop <= n for s, n in zip(spans, image.shape, strict=True)):
            return image[*spans]
        padded = np.pad(image, 1)
        return padded[np.ix_(rows.clip(-1, len(image)) + 1, columns.clip(-1, image.shape[1]) + 1)]


def coarse_backdrop(
    footage: Footage, counts: Callable[[Part], np.ndarray], unit: float, width: float
) -> Backdrop | None:
    """For a movie that is too short to show what stays, the background that its spots lie on."""
    if footage.length >= FEWEST_FRAMES:
        return None
    window = footage.window
    parts = (footage.load(frame, window) for frame in range(footage.length))
    texture, doubt = coarse_part(np.array([counts(part) for part in parts]), width)
    corner, scale = (window[0].start, window[1].start), np.float32(unit)
    return Backdrop(corner, (0.0,), scale * texture[None], doubt=scale**2 * doubt)


def learn_backdrop(
    footage: Footage, counts: Callable[[Part], np.ndarray], unit: float, width: float, knots: Knots
) -> Generator[None, None, Backdrop]:
    """`counts` converts a part of the movie, and `unit` is the camera's signal for one count."""
    span, (rows, columns) = footage.around(_EPOCH // 2), footage.window
    shape = (rows.stop - rows.start, columns.stop - columns.start)
    count = max(min(len(span) // _EPOCH, _MOST_EPOCHS, _MOST_PIXELS // (shape[0] * shape[1])), 1)
    textures, noise = np.zeros((count, *shape), np.float32), np.zeros(shape, np.float32)
    epochs = [span[k * len(span) // count : (k + 1) * len(span) // count] for k in range(count)]
    for window in product(*(pieces(side, _TILE, _OVERLAP) for side in footage.window)):
        # A tile replaces the far half of what it shares with the tiles before it.
        skips = [
            _OVERLAP // 2 * (a.start > b.start) for a, b in zip(window, footage.window, strict=True)
        ]
        kept = (slice(skips[0], None), slice(skips[1], None))
        place = (shifted(window[0], -rows.start), shifted(window[1], -columns.start))
        for k, epoch in enumerate(epochs):
            chosen = np.unique(np.linspace(epoch[0], epoch[-1], _SAMPLES).round().astype(int))
            parts = (footage.load(frame, (window[0], window[1])) for frame in chosen.tolist())
            frames = np.array([counts(part) for part in parts])
            still = yield from still_part(frames, width, knots, len(span) < _LASTING)
            if still.read_variance is not None and not k:
                noise[place][kept] = unit**2 * still.read_variance[kept]
            if still.texture is not None:
                textures[k][place][kept] = unit * still.texture[kept]
            elif not k:  # A background only fades.
                break
    times = tuple((epoch[0] + epoch[-1]) / 2 for epoch in epochs)
    return Backdrop(
        (rows.start, columns.start),
        times,
        textures if textures.any() else None,
        noise if noise.any() else None,
    )
