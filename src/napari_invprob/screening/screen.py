"""What is learnt from a sample of one channel, and then flags any part of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import ClassVar

import numpy as np

from napari_invprob.estimation.sampling import spans, spread
from napari_invprob.screening import spikes
from napari_invprob.screening.camera import FEWEST_PLANES, fixed_defects, flickering
from napari_invprob.screening.flags import Defect, masked
from napari_invprob.screening.overlay import scale_bar
from napari_invprob.screening.padding import Padding, has_constant_areas, learn_padding
from napari_invprob.screening.readout import Readout, learn_readout
from napari_invprob.screening.saturation import ceiling
from napari_invprob.screening.scatter import Scatter, is_noisy
from napari_invprob.screening.sharpness import narrowest
from napari_invprob.screening.sinograms import find_in_sinogram
from napari_invprob.screening.spikes import Spikes
from napari_invprob.stack import Stack, Where

Load = Callable[[Where, str], np.ndarray]

_SAMPLE = 2**18  # Pixels to learn levels and widths from.
_SERIES = 2**20  # Pixels to find the camera's defects in, unless that is too few planes.
_MOST_PLANES = 32
_LARGEST_CAMERA = 2400**2  # A larger plane is a mosaic, of which only tiles are read.
_TILE = 128
_CAUTION = 1.5  # On the noise, as long as nothing shows that the data have spikes.
_SMALLEST = 8  # The side of a plane in which a defect can be told from the specimen.


@dataclass(frozen=True)
class Screen:
    """The rules for one channel. `Screen()` flags nothing but NaN."""

    blanks: bool = False
    """Whether a constant plane is blank, and not just dark."""
    padding: Padding | None = None
    fixed: tuple[np.ndarray, ...] | None = field(default=None, repr=False)
    """The rows, the columns and the flags of the camera's defects."""
    spikes: Spikes | None = None
    ceiling: float | None = None
    """The level of saturation, if the sample reached it."""
    highest: float = math.inf
    """The highest value in the sample. Other planes may saturate above it."""
    noisy: bool = False
    eight_bits: bool = False
    shape: tuple[int, ...] = ()
    """The size of a whole plane."""
    readout: Readout = field(default_factory=Readout)
    psf: np.ndarray | None = field(default=None, repr=False)
    """The 3-D PSF, if the planes of each volume are to be held against each other."""
    pictures: ClassVar[bool] = True
    """Whether the planes show the specimen, so that a result is empty where they are."""

    @property
    def idle(self) -> bool:
        """Whether it has no rules."""
        return not (self.shape or self.padding or self.spikes)

    @property
    def margin(self) -> int:
        """How many pixels along Y and X bear on the flag of one."""
        own = (self.padding.margin if self.padding else 0) + (spikes.MARGIN if self.spikes else 0)
        return own + self.readout.margin

    def flags(
        self, data: np.ndarray, corner: tuple[int, int] = (0, 0), evened: np.ndarray | None = None
    ) -> np.ndarray:
        """The `Defect` of each pixel, as a byte. The data have Y and X last, and start at `corner`.

        Further than `margin` from a cut, a part of a plane gets the same flags as the whole. Spikes
        are looked for in the `evened` data, if the camera's response is known.
        """
        planes = data.astype(np.float32, copy=False).reshape(-1, *data.shape[-2:])
        flags = np.zeros(planes.shape, np.uint8)
        if self.padding:
            self.padding.mark(planes, flags)
        if self.fixed:
            y, x, kinds = self.fixed[0] - corner[0], self.fixed[1] - corner[1], self.fixed[2]
            inside = (y >= 0) & (y < planes.shape[1]) & (x >= 0) & (x < planes.shape[2])
            y, x, kinds = y[inside], x[inside], kinds[inside]
            flags[:, y, x] = np.where(flags[:, y, x], flags[:, y, x], kinds)
        tops, bottoms = planes.max(axis=(1, 2)), planes.min(axis=(1, 2))
        if self.blanks and min(planes.shape[1:]) >= _SMALLEST:
            constant = (tops == bottoms) & (tops != self.ceiling)
            if planes.shape[1:] != self.shape:  # A tile may lie wholly in padding.
                constant &= flags[:, 0, 0] != Defect.PADDING
            flags[constant] = Defect.BLANK
        if not np.isfinite(tops + bottoms).all():
            flags[~np.isfinite(planes)] = Defect.MISSING
        if self.spikes:
            self.spikes.mark(planes if evened is None else evened.reshape(planes.shape), flags)
        for k in np.flatnonzero(~(tops < self.highest)) if self.highest < math.inf else ():
            values = masked(planes[k], flags[k])
            level = self.ceiling or ceiling(values, self.noisy, self.eight_bits)
            if level is not None and level >= self.highest:
                flags[k][values == level] = Defect.SATURATED
        return flags.reshape(data.shape)

    def masked(self, data: np.ndarray, flags: np.ndarray) -> np.ndarray:
        """A copy of the data with NaN for what their flags leave unmeasured."""
        return masked(data, flags)


class SinogramScreen(Screen):
    """The rules for whole sinograms, which are judged each by itself."""

    pictures = idle = False

    def flags(
        self, data: np.ndarray, corner: tuple[int, int] = (0, 0), evened: np.ndarray | None = None
    ) -> np.ndarray:
        return find_in_sinogram(data)

    def masked(self, data: np.ndarray, flags: np.ndarray) -> np.ndarray:
        """After a logarithm, a saturated value is no lower bound."""
        return np.where(flags, np.float32(np.nan), data)


def learn(
    stack: Stack,
    channel: int = 0,
    width: float | None = None,
    load: Load | None = None,
    lines: bool = True,
) -> Screen:
    """The rules for one channel of a stack, from a few of its planes.

    `width` is the σ of the PSF in pixels, if it is known. Without it, lone bright pixels are taken
    for defects only if the image has wider peaks too. `load` reads in place of the stack's own.
    `lines` is whether to look for faults of the `Readout`.
    """
    if stack.is_complex or min(stack.sizes[axis] for axis in "YX") < _SMALLEST:
        return Screen()
    planes, whole = _sample(stack, channel, load or stack.load)
    varied = planes.max(axis=(1, 2)) > planes.min(axis=(1, 2))
    for k in np.flatnonzero(~varied):  # It may only hold NaN, which is slower to leave out.
        varied[k] = np.fmax.reduce(planes[k], axis=None) > np.fmin.reduce(planes[k], axis=None)
    if not varied.any():
        return Screen()
    planes = planes if varied.all() else planes[varied]
    few = _thinned(planes)
    noisy = is_noisy(few)
    if not noisy and np.mean(few[..., 1:] == few[..., :-1]) > 0.8:  # A drawing, or a mask.
        return Screen()
    if (bar := scale_bar(planes[0]) if whole and noisy else None) is not None:
        planes = np.where(bar, np.float32(np.nan), planes)
        few = _thinned(planes)
    screen, slanted = Screen(padding=learn_padding(few, noisy), noisy=noisy), False
    if screen.padding and (planes == screen.padding.value).any():
        # Padding that grows from plane to plane, as after deskewing, may fill the last ones.
        slanted = whole and np.ptp(np.mean(planes == screen.padding.value, axis=(1, 2))) > 0.25
        planes = masked(planes, screen.flags(planes))
        few = _thinned(planes)
    scatter = Scatter.measure(few)
    stated, width = width, narrowest(few, scatter, width) if scatter else None
    fixed = fixed_defects(planes, width, scatter) if whole else np.zeros(planes.shape[1:], np.uint8)
    if fixed.any():
        planes[:, fixed != 0] = np.nan
    if scatter and width:
        rule = Spikes.of(scatter.scaled(_CAUTION), width)
        flags = Screen(spikes=rule).flags(planes)
        planes = masked(planes, flags)
        # Where there are plain spikes, faint ones are likely too, and all have raised the scatter.
        if np.count_nonzero(flags & np.uint8(Defect.SPIKE | Defect.DEAD)) > 2 + 1e-5 * flags.size:
            common = bool(np.count_nonzero(flags == Defect.SPIKE) > 20 + 3e-4 * flags.size)
            rule = Spikes.of(Scatter.measure(_thinned(planes)) or scatter, width, common=common)
        screen = replace(screen, spikes=rule)
        fixed[whole & flickering(flags)] = Defect.HOT
    if bar is not None:
        fixed[bar] = Defect.SEAM
    if fixed.any():
        screen = replace(screen, fixed=(*np.nonzero(fixed), fixed[fixed != 0]))
    eight_bits = stack.data.dtype == np.uint8
    level = ceiling(planes, noisy, eight_bits)
    few = _thinned(planes)
    if lines and whole and noisy:
        unsaturated = np.where(planes == level, np.float32(np.nan), planes) if level else planes
        screen = replace(screen, readout=learn_readout(unsaturated, stated and width))
    return replace(
        screen,
        blanks=not (
            slanted or has_constant_areas(np.where(few == level, np.nan, few) if level else few)
        ),
        ceiling=level,
        highest=float(np.fmax.reduce(planes, axis=None)),
        eight_bits=eight_bits,
        shape=(stack.sizes["Y"], stack.sizes["X"]),
    )


def find(data: np.ndarray, width: float | None = None) -> np.ndarray:
    """The `Defect` of each pixel of an image, a volume or a movie, with Y and X last.

    >>> image = np.random.default_rng(0).normal(100, 3, (32, 32))
    >>> image[5, 7] = 900
    >>> np.argwhere(find(image, width=1.2)).tolist()
    [[5, 7]]
    """
    stack = Stack(data.reshape(-1, *data.shape[-2:]), "TYX")
    return learn(stack, 0, width, lines=False).flags(data)


def _sample(stack: Stack, channel: int, load: Load) -> tuple[np.ndarray, bool]:
    """Planes from the first to the last, or tiles of them; and whether they are whole."""
    others = {a: n for a, n in stack.sizes.items() if a not in ("Y", "X", stack.channel_axis)}
    own = {stack.channel_axis: channel} if stack.channel_axis else {}
    planes, shape = range(math.prod(others.values())), (stack.sizes["Y"], stack.sizes["X"])

    def place(number: int) -> dict[str, int]:
        index = np.unravel_index(number, tuple(others.values()))
        return own | dict(zip(others, map(int, index), strict=True))

    if math.prod(shape) <= _LARGEST_CAMERA:
        count = min(max(_SERIES // math.prod(shape), FEWEST_PLANES), _MOST_PLANES)
        return np.stack([load(place(k), "YX") for k in spread(planes, count)]), True
    tiles = [load({**place(k), "Y": y, "X": x}, "YX") for k, y, x in _tiles(len(planes), *shape)]
    return np.stack(tiles), False


def _tiles(planes: int, height: int, width: int) -> list[tuple[int, slice, slice]]:
    """Sixteen tiles, with corners and edges among them, from the first plane to the last."""
    windows = product(spans(height, _TILE, 4), spans(width, _TILE, 4))
    return [(round(k * (planes - 1) / 15), y, x) for k, (y, x) in enumerate(windows)]


def _thinned(planes: np.ndarray) -> np.ndarray:
    """About `_SAMPLE` pixels of the planes."""
    if planes[0].size <= _SAMPLE * (2 if len(planes) == 1 else 0.25):
        return planes[spread(range(len(planes)), max(_SAMPLE // planes[0].size, 1))]
    return np.stack([planes[tile] for tile in _tiles(*planes.shape)])
