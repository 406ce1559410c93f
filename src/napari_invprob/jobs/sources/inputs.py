"""The pixels that source finding sees: the data with their weights, masks and labels."""

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from napari_invprob.errors import InputError, warn
from napari_invprob.estimation.filters import LocalMean
from napari_invprob.estimation.sampling import inner_spans, shrunk
from napari_invprob.inputs.images import ImageSources, array_of, planes_of
from napari_invprob.jobs.layout import Region
from napari_invprob.jobs.sampler import Sampler, kept
from napari_invprob.jobs.sources.decomposition import Pixels
from napari_invprob.jobs.sources.wells import Well, find_well, has_dark_spots
from napari_invprob.screening import SATURATED
from napari_invprob.stack import Stack

# By the number of axes: the samples that are calibrated on whole, and the size and the number of
# the tiles that stand for more.
_WHOLE, _TILE, _TILES = {2: 400_000, 3: 500_000}, {2: 300**2, 3: 300_000}, {2: 5, 3: 4}
_MOST_LOADED = 32
_LARGEST = 4096  # The side of a plane that is read whole to judge its polarity.


class Labels(NamedTuple):
    """An image in which each cell has its own number, and 0 is outside all cells."""

    values: np.ndarray
    axes: str
    """Those of the data's axes that it has. It holds all along the others."""

    @classmethod
    def of(cls, images: ImageSources, stack: Stack) -> Labels:
        values = array_of(images)
        spans = ("YX", "ZYX", "TYX", "TZYX", stack.axes)
        orders = ("".join(axis for axis in stack.axes if axis in span) for span in spans)
        shapes = {tuple(stack.sizes[axis] for axis in axes): axes for axes in [*orders][::-1]}
        fitting = [shape for shape in shapes if _squeezed(shape) == _squeezed(values.shape)]
        if not fitting:
            raise InputError(
                f"The labels have the shape {values.shape}, and do not lie over {stack.name}. Give"
                f" some of the shape {' or '.join(map(str, sorted(shapes, key=len)))}."
            )
        if (
            values.dtype.kind == "c"
            or not (np.isfinite(values) & (values >= 0)).all()
            or (values % 1).any()
        ):
            raise InputError(
                "The labels are not whole numbers from 0 upwards. Give a segmentation, in which"
                " each cell has its own number and 0 is outside all cells."
            )
        shape = min(fitting, key=len)
        whole = values.astype(np.min_scalar_type(int(values.max())), copy=False)
        return cls(whole.reshape(shape), shapes[shape])

    def at(self, places: Mapping[str, np.ndarray | int]) -> np.ndarray:
        """The cell at each place, whose coordinates are given by axis letter."""
        index = (
            np.clip(np.floor(np.add(places[axis], 0.5)).astype(int), 0, size - 1)
            for axis, size in zip(self.axes, self.values.shape, strict=True)
        )
        return self.values[*index].astype(np.int64)


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [n for n in shape if n > 1]


class Inputs(NamedTuple):
    axes: str
    weights: np.ndarray | None
    """A plane, or a volume, of factors on the weights that the noise gives."""
    labels: Labels | None
    saturation: float | None
    dark: bool = False
    """Whether the spots are darker than their background. The pixels are then the data negated."""
    well: str = "off"
    """Whether each image shows a well: "on", "off", or "auto" for those that seem to."""

    @classmethod
    def of(
        cls,
        stack: Stack,
        axes: str,
        weights: ImageSources,
        labels: ImageSources,
        saturation: float | None,
    ) -> Inputs:
        shape = tuple(stack.sizes[axis] for axis in axes)
        cells = Labels.of(labels, stack) if labels else None
        return cls(axes, _weights(weights, shape), cells, saturation)

    def well_at(self, sampler: Sampler, place: Mapping[str, int]) -> Well | None:
        """That of one image, which is looked for in the whole of its middle plane."""
        if self.well == "off":
            return None
        middle = {"Z": sampler.stack.sizes["Z"] // 2} if "Z" in self.axes else {}
        return _well(sampler, *sorted((dict(place) | middle).items()), wanted=self.well == "on")

    def pixels(
        self, data: np.ndarray, saturated: np.ndarray, window: Region, well: Well | None
    ) -> Pixels:
        """The `data` of a window, of which screening found these to be `saturated`."""
        weights = self.weights
        if weights is not None:
            weights = weights[*(window[axis] for axis in self.axes[-weights.ndim :])]
        if self.saturation is not None:
            saturated = (data >= self.saturation) | saturated
            data = np.minimum(data, np.float32(self.saturation))
        if well:
            weights = well.holds(window) * (np.float32(1) if weights is None else weights)
        return Pixels.of(-data, weights) if self.dark else Pixels.of(data, weights, saturated)

    def tiles(self, sampler: Sampler) -> list[Pixels]:
        """The parts of a channel to calibrate on: all of it, or those with the most to show."""
        shape, n = tuple(sampler.stack.sizes[axis] for axis in self.axes), len(self.axes)
        tile = shape if math.prod(shape) <= _WHOLE[n] else shrunk(shape, _TILE[n])
        starts = [
            np.linspace(0, whole - side, round(whole / side)).astype(int)
            for whole, side in zip(shape, tile, strict=True)
        ]
        places, corners = sampler.places(self.axes), list(product(*starts))
        order = np.random.default_rng(0).permutation(len(places) * len(corners))
        count = max(_TILES[n] * _TILE[n] // math.prod(tile), 1)
        best: list[tuple[float, int, Pixels]] = []
        for tried, k in enumerate(order.tolist()):
            # A mask may leave little, so the search goes on until it has found something.
            if tried >= min(4 * count + 4, _MOST_LOADED) and best[0][0] > 0:
                break
            sides = zip(self.axes, corners[k % len(corners)], tile, strict=True)
            window = {axis: slice(int(start), int(start) + side) for axis, start, side in sides}
            pixels = self._load(sampler, places[k // len(corners)], window)
            best.append((_spottiness(pixels) if order.size > count else 1.0, k, pixels))
            best = sorted(best, key=lambda one: (-one[0], one[1]))[:count]
        return [pixels for _, _, pixels in best if pixels.weights.any()] or [best[0][2]]

    def _load(self, sampler: Sampler, place: Mapping[str, int], window: Region) -> Pixels:
        data, flags = sampler.screened({**place, **window}, self.axes)
        return self.pixels(data, flags == SATURATED, window, self.well_at(sampler, place))


@kept
def _well(sampler: Sampler, *place: tuple[str, int], wanted: bool) -> Well | None:
    well = find_well(sampler.stack.load(dict(place), "YX"))
    if wanted and not well:
        warn(
            "No rim of a well was found, so the whole image is searched.",
            "If the rim gets rows, mask it with --weights.",
            code="no-well",
            settings=("job.weights",),
        )
    return well


@kept
def seems_dark(sampler: Sampler) -> bool:
    """Whether a channel's spots are dark, by its middle plane. Fluorescence never is."""
    stack = sampler.stack
    if stack.optics_of(sampler.channel).emission_nm and sampler.channel in stack.fluorescent:
        return False
    return has_dark_spots(middle_plane(stack, sampler.channel))


def middle_plane(stack: Stack, channel: int = 0) -> np.ndarray:
    """Of a mosaic, only the middle of it."""
    where: dict[str, int | slice] = {a: n // 2 for a, n in stack.sizes.items()}
    where |= {a: inner_spans(stack.sizes[a], _LARGEST, 1)[0] for a in "YX"}
    return stack.load(where | dict.fromkeys(stack.channel_axis or "", channel), "YX")


def _spottiness(pixels: Pixels) -> float:
    """How much contrast there is at the usual scale of spots. No few pixels decide it."""
    measured = np.sign(pixels.weights)
    fine = LocalMean(measured, 1.2)(np.nan_to_num(pixels.values))
    band = (fine - LocalMean(measured, 2.0)(fine)) * measured
    return float(np.quantile(band.ravel()[::3], 0.997) * measured.mean() ** 0.5)


def _weights(images: ImageSources, shape: tuple[int, ...]) -> np.ndarray | None:
    if not (planes := planes_of(images)):
        return None
    if any(p.shape != shape[-2:] for p in planes) or len(planes) not in (1, math.prod(shape[:-2])):
        raise InputError(
            f"The weights are {len(planes)} image(s) of shape {planes[0].shape}. Give one of shape"
            f" {' or '.join(map(str, dict.fromkeys([shape[-2:], shape])))}."
        )
    weights = planes[0] if len(planes) == 1 else np.stack(planes)
    if not (weights >= 0).all():
        raise InputError("Some weights are negative or not finite. Use 0 to mask a pixel.")
    if not weights.any():
        raise InputError("All weights are 0, which masks every pixel. Invert the mask.")
    top = weights.max()
    is_mask = ((weights == 0) | (weights == top)).all() and (top == 255 or not weights.all())
    return weights / top if is_mask else weights
