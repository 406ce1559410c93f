"""Sections of images side by side, in one contrast: as arrays of colours, and as a figure."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_invprob.io.figure import save
from napari_invprob.stack import Stack

_INCHES = 2.6  # The width of one picture.
_DETAIL, _INSET = 0.16, 0.48  # The side of the detail, and of its enlargement, in such widths.
_MOST_PIXELS = 6000  # Across a figure.


class Tile(NamedTuple):
    title: str
    image: Stack | None
    """It is `None` for a result that has failed, or is still to come."""
    key: Any = None
    """What tells a result from the others. The data and the truth have none."""


type Sheet = Sequence[Sequence[Tile]]


@dataclass(frozen=True)
class Section:
    """The plane YX, or from the `side` ZX, through the indices `at`; by default the middle."""

    at: Mapping[str, int]
    side: bool = False

    def axes(self, image: Stack) -> str:
        return "ZX" if self.side and "Z" in image.axes else "YX"

    def of(self, image: Stack) -> np.ndarray:
        """The channels, rows and columns; of complex values, the magnitude."""
        axes = (image.channel_axis or "") + self.axes(image)
        others = ((axis, n) for axis, n in image.sizes.items() if axis not in axes)
        where = {a: min(max(self.at.get(a, n // 2), 0), n - 1) for a, n in others}
        planes = np.nan_to_num(image.load(where, axes))
        return (abs(planes) if image.is_complex else planes).reshape(-1, *planes.shape[-2:])

    def aspect(self, image: Stack) -> float:
        """The height of a pixel over its width."""
        down, across = (image.pixel_size_um.get(axis) for axis in self.axes(image))
        return down / across if down and across else 1.0


@dataclass(frozen=True)
class Look:
    """The values that are black and at full colour in each channel, and those colours."""

    low: np.ndarray
    high: np.ndarray
    colours: np.ndarray

    @classmethod
    def of(cls, images: Sequence[Stack], section: Section, brightness: float = 1.0) -> Look:
        """One that saturates only the brightest few pixels of any of these images."""
        first, planes = images[0], [section.of(image) for image in images]
        low = np.min([np.quantile(own, 0.001, axis=(1, 2)) for own in planes], axis=0)
        high = np.max([np.quantile(own, 0.999, axis=(1, 2)) for own in planes], axis=0)
        high = np.where(high > low, high, np.max([own.max(axis=(1, 2)) for own in planes], axis=0))
        colours = np.array([[*bytes.fromhex(first.colour_of(k)[1:])] for k in range(len(low))])
        if first.channel_axis == "S":  # The colours of a photograph keep their balance.
            low, high = np.full_like(low, low.min()), np.full_like(high, high.max())
        elif first.fluorescent:  # A lamp would outshine the dyes.
            colours[[k not in first.fluorescent for k in range(len(low))]] = 0
        return cls(low, low + np.where(high > low, high - low, 1.0) / brightness, colours)

    def _shares(self, planes: np.ndarray) -> np.ndarray:
        return planes / (self.high - self.low).astype(np.float32)[:, None, None]

    def rgb(self, planes: np.ndarray) -> np.ndarray:
        shares = self._shares(planes - self.low.astype(np.float32)[:, None, None]).clip(0, 1)
        return np.tensordot(shares, self.colours, (0, 0)).clip(0, 255).astype(np.uint8)

    def difference(self, planes: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Red where `planes` are brighter, and blue where darker; in full at a quarter of the
        range. Of several channels it shows the one that differs most."""
        shares = 4 * self._shares(planes - other)
        share = np.take_along_axis(shares, abs(shares).argmax(axis=0)[None], axis=0)[0].clip(-1, 1)
        colour = np.where(share[..., None] > 0, (255, 96, 48), (48, 144, 255))
        return (abs(share)[..., None] * colour).astype(np.uint8)


def look_of(sheet: Sheet, section: Section, brightness: float = 1.0) -> Look | None:
    """The one contrast of a sheet. The data and the middle result of its first row set it."""
    tiles = [tile for row in sheet for tile in row if tile.image is not None]
    results = [tile for tile in sheet[0] if tile.key is not None]
    middle = [tile for tile in results[len(results) // 2 :][:1] if tile.image is not None]
    chosen = middle or [tile for tile in tiles if tile.key is not None][:1]
    images = [t.image for t in (*chosen, *(t for t in tiles if t.key is None)) if t.image]
    return Look.of(images, section, brightness) if images else None


def wrapped(sheet: Sheet, shape: float) -> list[list[Tile]]:
    """The tiles in rows that make them about square, in an area `shape` times as wide as high."""
    tiles = list({(t.title, t.key): t for row in sheet for t in row}.values())
    rows = min(
        range(1, len(tiles) + 1), key=lambda n: abs(math.log(shape * n / -(-len(tiles) // n)))
    )
    return [[tiles[k] for k in part] for part in np.array_split(np.arange(len(tiles)), rows)]


def write_sheet(
    path: Path,
    sheet: Sheet,
    section: Section,
    *,
    brightness: float = 1.0,
    against: Stack | None = None,
    detail: tuple[float, float] | None = None,
    alike: bool = True,
) -> None:
    """Write a figure in which each picture has a title, a scale bar and an enlarged detail.

    With `against`, they show the difference from that image. `detail` is the centre of the detail,
    as shares of the height and the width; by default it is where the most is to be seen. Pictures
    that are not `alike` in their units each have their own contrast.
    """
    from matplotlib.figure import Figure  # Slow to import, and seldom needed.

    sheet = wrapped(sheet, 1.6) if len(sheet) == 1 and len(sheet[0]) > 4 else sheet
    shown = [tile for row in sheet for tile in row if tile.image is not None]
    lead = next((tile for tile in shown if tile.key is not None), shown[0]).image
    assert lead
    planes, look = section.of(lead), look_of(sheet, section, brightness) if alike else None
    shape = np.clip(section.aspect(lead) * planes.shape[1] / planes.shape[2], 0.3, 2.5)
    columns, detail = max(map(len, sheet)), detail or _busiest(planes)
    size = _INCHES * columns, (_INCHES * shape + 0.45) * len(sheet)
    figure = Figure(figsize=size, layout="constrained")
    for row, grid in zip(sheet, figure.subplots(len(sheet), columns, squeeze=False), strict=True):
        for axes in grid:
            axes.set_axis_off()
        for (title, image, _), axes in zip(row, grid, strict=False):
            axes.set_title(title, fontsize=9, parse_math=False, wrap=True)
            if image is not None:
                own, planes = look or Look.of([image], section, brightness), section.of(image)
                rgb = own.difference(planes, section.of(against)) if against else own.rgb(planes)
                _draw(axes, rgb, section.aspect(image), detail)
                _scale_bar(axes, rgb.shape[1], image.pixel_size_um.get("X"))
    save(figure, path, dpi=min(200, _MOST_PIXELS / max(size)))


def _busiest(planes: np.ndarray) -> tuple[float, float]:
    """The centre of the detail that has the most fine contrast."""
    fine = sum((p - ndimage.uniform_filter(p, 7)) ** 2 / (p.var() or 1) for p in planes)
    side = max(round(_DETAIL * planes.shape[2]), 1)
    sums = ndimage.uniform_filter(np.sqrt(fine), side, mode="constant")
    y, x = np.unravel_index(np.argmax(sums), sums.shape)
    return (y + 0.5) / sums.shape[0], (x + 0.5) / sums.shape[1]


def _draw(axes: Any, rgb: np.ndarray, aspect: float, detail: tuple[float, float]) -> None:
    """The enlargement goes into the upper corner that is further from the detail."""
    from matplotlib.patches import Rectangle

    height, width = aspect * rgb.shape[0], rgb.shape[1]
    extent, short = (0, width, height, 0), min(height, width)
    side, large = min(_DETAIL * width, short / 3), min(_INSET * width, 0.7 * short)
    y, x = (
        np.clip(at * n - side / 2, 0, n - side)
        for at, n in zip(detail, (height, width), strict=True)
    )
    axes.imshow(rgb, extent=extent, interpolation="auto")
    axes.add_patch(Rectangle((x, y), side, side, fill=False, edgecolor="white", linewidth=0.6))
    corner = 0 if detail[1] > 0.5 else width - large
    inset = axes.inset_axes((corner, 0, large, large), transform=axes.transData)
    inset.imshow(rgb, extent=extent, interpolation="nearest")
    inset.set(xlim=(x, x + side), ylim=(y + side, y), xticks=[], yticks=[])
    inset.spines[:].set(color="white", linewidth=0.6)


def round_length(pixels: float, pixel_um: float | None) -> tuple[float, str]:
    """The longest round length up to so many pixels: in pixels, and in words."""
    most = pixels * (pixel_um or 1.0)
    decade = 10 ** math.floor(math.log10(most))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= most)
    unit, factor = ("nm", 1e3) if length < 1 else ("µm", 1) if length < 1000 else ("mm", 1e-3)
    return length / (
        pixel_um or 1.0
    ), f"{length * factor:g} {unit}" if pixel_um else f"{length:g} px"


def _scale_bar(axes: Any, width: int, pixel_um: float | None) -> None:
    length, words = round_length(width / 4, pixel_um)
    style = {"color": "white", "transform": axes.transAxes}
    axes.plot([0.04, 0.04 + length / width], [0.04] * 2, lw=2.5, solid_capstyle="butt", **style)
    axes.text(0.04, 0.06, words, fontsize=8, verticalalignment="bottom", **style)
