"""A job's only way to its data: a few parts to calibrate on, and the blocks to solve."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from napari_invprob import screening
from napari_invprob.errors import Finding, findings_to, report, warn
from napari_invprob.estimation.sampling import candidates, inner_spans, middles
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.layout import Layout, Region
from napari_invprob.jobs.outputs import DEFECTS
from napari_invprob.screening import SATURATED, Defect, Screen
from napari_invprob.screening.planes import FEWEST, Planes, find_planes, patch_means
from napari_invprob.screening.readout import Pattern
from napari_invprob.screening.response import Response
from napari_invprob.stack import Stack, Where
from napari_invprob.steps import Steps, recorded

_KEPT = 10_000_000  # Pixels of a lazy stack that stay in memory, for each channel.
_PATTERNS = 1024  # Planes whose offsets and ripple stay in memory.
_COMPARED = (
    1024  # The side of the area, in the middle, by which planes are held against each other.
)


class Block(NamedTuple):
    """A part of the data that is solved on its own: an image, a frame or a tile."""

    data: np.ndarray
    """The values, in single precision and along the layout's axes. NaN marks unmeasured ones."""
    position: dict[str, int]
    """Where it lies along the axes that are looped over."""
    region: Region
    """Where it lies along its own axes."""
    core: tuple[slice, ...]
    """The part of `data` whose result is kept. The rest overlaps other tiles."""
    sampler: Sampler
    recipe: Components
    wanted: Collection[str] = ()
    """The names of the outputs to give."""
    tol_factor: float = 1.0
    """The factor on the solver's tolerance."""
    flags: np.ndarray = np.zeros((), np.uint8)
    """The `Defect` of each value. A saturated one is in `data`, and means "at least this much"."""
    tiled: bool = False
    """Whether it is one of several tiles of its image."""
    survey: Any = None
    """What its calibration's `survey` has found of that whole image."""

    @property
    def saturated(self) -> np.ndarray:
        return (self.flags == SATURATED) & ~np.isnan(self.data)

    def finished(self, images: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A job's images with the defects as one more, and with 0 where nothing was recorded."""
        empty = self.flags & np.uint8(Defect.PADDING | Defect.BLANK) != 0
        if empty.any() and self.sampler.screen.pictures:
            images = {name: _emptied(image, empty) for name, image in images.items()}
        return dict(images) | ({DEFECTS.name: self.flags} if DEFECTS.name in self.wanted else {})


class Tiled(NamedTuple):
    """An image that is solved in tiles."""

    position: dict[str, int]
    region: Region
    sampler: Sampler
    recipe: Components
    memory: float
    """The bytes that work on all of it may take."""

    def part(self, window: tuple[slice, ...]) -> Block:
        """A window of its region. What is wrong with that is left to the tiles to report."""
        region = {
            axis: slice(whole.start + part.start, whole.start + part.stop)
            for (axis, whole), part in zip(self.region.items(), window, strict=True)
        }
        data, flags = self.sampler.screened({**self.position, **region}, "".join(region))
        core = tuple(slice(0, n) for n in data.shape)
        return Block(data, self.position, region, core, self.sampler, self.recipe, flags=flags)


def _emptied(image: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """0 where `empty` is true. An image on a finer grid, or made from several frames, is 0 where
    they all are."""
    if image.shape != empty.shape:
        zoom, rest = np.divmod(image.shape[-2:], empty.shape[-2:])
        if rest.any():
            return image
        in_all = empty.reshape(-1, *empty.shape[-2:]).all(axis=0)
        empty = np.kron(in_all, np.ones(zoom, bool))
    return np.where(empty, 0, image)


class Cache:
    """What has been found out of a stack. It lasts while the data and the instrument stay the
    same, which is what makes a new λ, solver, regularizer or method quick."""

    def __init__(self) -> None:
        self.results: dict[object, dict[Hashable, tuple[Any, list[Finding]]]] = defaultdict(dict)
        """For each function that is `kept`, its value and findings by channel and arguments."""
        self.planes: dict[int, dict[Hashable, np.ndarray]] = defaultdict(dict)
        """For each channel, the first few planes and tiles that were read from a lazy stack."""


def kept[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Keep a function's value in the cache of the sampler among its arguments, by the channel and
    the other positional arguments. The value must not depend on a keyword argument, as long as
    those stay the same. The function's findings are reported at each call."""

    @wraps(function)
    def recalling(*arguments: P.args, **keywords: P.kwargs) -> T:
        results, key = _slot(recalling, arguments)
        if key not in results:
            found: list[Finding] = []
            with findings_to(found.append):
                results[key] = function(*arguments, **keywords), found
        return _reported(*results[key])

    return recalling


def kept_steps[**P, T](
    function: Callable[P, Steps[T]], only_latest: bool = False
) -> Callable[P, Steps[T]]:
    """`kept`, for work that pauses."""

    @wraps(function)
    def recalling(*arguments: P.args, **keywords: P.kwargs) -> Steps[T]:
        results, key = _slot(recalling, arguments)
        if not (result := results.get(key)):
            if only_latest:
                results.clear()
            results[key] = result = yield from recorded(function(*arguments, **keywords))
        return _reported(*result)

    return recalling


def latest_steps[**P, T](function: Callable[P, Steps[T]]) -> Callable[P, Steps[T]]:
    """`kept_steps`, for values so large that only the latest is kept."""
    return kept_steps(function, only_latest=True)


def is_kept(function: object, *arguments: Hashable) -> bool:
    """Whether a `kept` function has its value for these arguments already."""
    results, key = _slot(function, arguments)
    return key in results


def _slot(function: object, arguments: tuple[Any, ...]) -> tuple[dict[Hashable, Any], Hashable]:
    (sampler,) = (one for one in arguments if isinstance(one, Sampler))
    key = tuple(sampler.channel if one is sampler else one for one in arguments)
    return sampler.cache.results[function], key


def _reported[T](value: T, findings: list[Finding]) -> T:
    for finding in findings:
        report(finding)
    return value


@dataclass(frozen=True, eq=False)
class Sampler:
    """One channel of the data, read in parts."""

    stack: Stack
    channel: int = 0
    cache: Cache = field(default_factory=Cache)
    rules: Callable[[Sampler], Screen] | None = None
    """It learns the `screen` from a sampler that has none."""
    corrects: bool = True
    """Whether faults of lines and planes are undone. Otherwise the screen only flags."""
    response: Response | None = None
    """That of the camera's pixels, if it is known. All that is loaded is evened by it."""

    def of(self, channel: int) -> Sampler:
        return replace(self, channel=channel)

    def places(self, axes: str) -> list[dict[str, int]]:
        """The position of each of the channel's images that spans `axes`."""
        stack = self.stack
        return [where for where in stack.images(axes) if stack.channel_of(where) == self.channel]

    @property
    def screen(self) -> Screen:
        """The rules by which the channel's defects are found. They are learnt on first use."""
        return _screen(replace(self, rules=None), rules=self.rules) if self.rules else Screen()

    def learn_screen(self, width: float | None = None) -> Screen:
        """The rules for images in which a point has the σ `width`, in pixels, if that is known."""
        screen = screening.learn(self.stack, self.channel, width, self._read, not self.response)
        if not self.response or screen.idle:
            return screen
        # Padding and saturation show in the recorded values, and the rest in evened ones.
        levels = replace(screen, fixed=None, spikes=None)

        def evened(where: Where, axes: str) -> np.ndarray:
            data = self._read(where, axes)
            return np.where(levels.flags(data), np.float32(np.nan), self._evened(data, where))

        own = screening.learn(self.stack, self.channel, width, evened)
        return replace(screen, fixed=own.fixed, spikes=own.spikes, readout=own.readout)

    def _evened(self, data: np.ndarray, where: Where) -> np.ndarray:
        window = _slice(where.get("Y")), _slice(where.get("X"))
        return self.response.evened(data, window) if self.response else data

    def _with_unusable(self, flags: np.ndarray, where: Where) -> np.ndarray:
        """The flags, with those of the pixels whose response is unknown or next to nothing."""
        if self.response:
            scale = self.response.scale[_slice(where.get("Y")), _slice(where.get("X"))]
            flags[..., np.isnan(scale)] = Defect.DEAD
        return flags

    def _read(self, where: Where, axes: str) -> np.ndarray:
        """`Stack.load`. The first few planes and tiles that are read from a lazy stack are kept,
        as screening and each step of a calibration look at the same ones."""
        stack = self.stack
        if axes != "YX" or isinstance(stack.data, np.ndarray):
            return stack.load(where, axes)
        planes = self.cache.planes[self.channel]
        place = tuple(where.get(axis) for axis in stack.axes if axis not in axes)
        if place in planes:
            return planes[place][where.get("Y", slice(None)), where.get("X", slice(None))].copy()
        if (key := (place, str(where.get("Y")), str(where.get("X")))) in planes:
            return planes[key].copy()
        data = stack.load(where, axes)
        whole = data.shape == (stack.sizes["Y"], stack.sizes["X"])
        held = sum(one.size for one in list(planes.values()))
        if held + data.size <= _KEPT and len(planes) < (64 if whole else 256):
            planes[place if whole else key] = data.copy()
        return data

    def load(self, where: Where, axes: str) -> np.ndarray:
        """One part in single precision, with NaN for what is unmeasured."""
        return self.screened(where, axes)[0]

    def screened(self, where: Where, axes: str) -> tuple[np.ndarray, np.ndarray]:
        """What `load` gives, and the `Defect` of each value. They do not depend on the part."""
        data, flags = self._mended(where, axes)
        return data, self._set_aside(data, flags, where, axes)

    def _mended(self, where: Where, axes: str) -> tuple[np.ndarray, np.ndarray]:
        """What `screened` gives, before any plane is set aside."""
        screen = self.screen if axes.endswith("YX") else Screen()
        if screen.idle:
            data = self._evened(self._read(where, axes), where)
            return data, self._with_unusable(np.isnan(data) * np.uint8(Defect.MISSING), where)
        data, flags = self._flagged(where, axes, lines=self.corrects)
        if self.corrects and screen.psf is not None:
            for index, place in self._planes_in(where, axes):
                self._volume(place).rescale(data[index], place["Z"])
        return data, flags

    def _flagged(
        self, where: Where, axes: str, lines: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """A part and its flags; with the faults of its `lines` undone, or as it was recorded."""
        screen = self.screen
        box = self.stack.box({a: part for a, part in where.items() if isinstance(part, slice)})
        starts = {axis: max(box[axis].start - screen.margin, 0) for axis in "YX"}
        wider = {axis: slice(i, box[axis].stop + screen.margin) for axis, i in starts.items()}
        raw = self._read({**where, **wider}, axes)
        data = self._evened(raw, wider)
        flags = screen.flags(raw, (starts["Y"], starts["X"]), data if self.response else None)
        flags = self._with_unusable(flags, wider)
        if lines and (screen.readout.adds or screen.readout.shift):
            for index, place in self._planes_in(where, axes) if screen.readout.adds else ():
                data[index] -= _pattern(self, *place.items()).within(wider["Y"], wider["X"])
            for values in (data, flags):
                screen.readout.align(values, starts["Y"])
        y, x = (slice(box[axis].start - i, box[axis].stop - i) for axis, i in starts.items())
        data, flags = (np.ascontiguousarray(values[..., y, x]) for values in (data, flags))
        return screen.masked(data, flags) if flags.any() else data, flags

    def _planes_in(self, where: Where, axes: str) -> list[tuple[tuple[int, ...], dict[str, int]]]:
        """The index in a part of each of its planes, and where that lies in the stack."""
        sizes = self.stack.sizes
        spanned = [range(sizes[a])[_slice(where.get(a))] for a in axes[:-2]]
        rest = {a: where.get(a, 0) for a in self.stack.axes if a not in axes}
        fixed = {a: at for a, at in rest.items() if not isinstance(at, slice)}
        places = (fixed | dict(zip(axes[:-2], at, strict=True)) for at in product(*spanned))
        ordered = (dict(sorted(place.items())) for place in places)
        return list(zip(np.ndindex(*map(len, spanned)), ordered, strict=True))

    def _volume(self, place: Mapping[str, int]) -> Planes:
        """What is wrong with the volume that a plane belongs to."""
        return _planes(self, *((axis, at) for axis, at in place.items() if axis != "Z"))

    def _set_aside(
        self, data: np.ndarray, flags: np.ndarray, where: Where, axes: str
    ) -> np.ndarray:
        """Put NaN into the planes that are out of place, and give the flags with theirs."""
        if self.corrects and axes.endswith("YX") and self.screen.psf is not None:
            for index, place in self._planes_in(where, axes):
                if place["Z"] in self._volume(place).strays:
                    data[index], flags[index] = np.nan, Defect.SEAM
        return flags

    def tiles(
        self,
        axes: str,
        measured: np.ndarray | None = None,
        places: Sequence[Mapping[str, int]] = (),
        most: int | None = None,
    ) -> list[np.ndarray]:
        """Tiles of equal shape, spread evenly over a few of the images. Only these are loaded.

        They are NaN where they are saturated, and where the mask `measured`, of the shape of one
        image, is false. `places` are the images to choose from, and `most` limits the count.
        """
        shape, tiles = tuple(self.stack.sizes[axis] for axis in axes), []
        chosen = candidates(shape, places or self.places(axes))
        for place, window in middles(chosen, most or len(chosen)):
            tile, flags = self.screened({**place, **dict(zip(axes, window, strict=True))}, axes)
            tile[flags != 0 if measured is None else (flags != 0) | ~measured[window]] = np.nan
            tiles.append(tile)
        return [tile for tile in tiles if not np.isnan(tile).all()] or tiles[:1]

    def block(self, layout: Layout, recipe: Components, region: Region, core: Region) -> Block:
        """The block that covers `region`, of which `core` is kept."""
        position = {axis: part.start for axis, part in region.items() if axis not in layout.axes}
        window = {axis: region[axis] for axis in layout.axes}
        inner = tuple(
            slice(core[axis].start - part.start, core[axis].stop - part.start)
            for axis, part in window.items()
        )
        where: Where = {**position, **window}
        data, flags = self._mended(where, layout.axes)
        screening.report(flags[inner])
        if not layout.sparse and (count := int(np.count_nonzero(flags[inner] == Defect.MISSING))):
            cause = "(s) are NaN or infinite, and were treated as unmeasured."
            warn(f"{{count}} {layout.noun}{cause}", code="unmeasured", count=count)
        if self.corrects and layout.axes.endswith("YX"):
            self.screen.readout.report()
            if self.screen.psf is not None:
                when = f" at time point {position['T']}" if self.stack.sizes.get("T", 1) > 1 else ""
                self._volume(self._planes_in(where, layout.axes)[0][1]).report(when)
        flags = self._set_aside(data, flags, where, layout.axes)
        return Block(data, position, window, inner, self, recipe, flags=flags)


@kept
def _screen(raw: Sampler, *, rules: Callable[[Sampler], Screen]) -> Screen:
    return rules(raw)


def _slice(part: int | slice | None) -> slice:
    return part if isinstance(part, slice) else slice(None)


def _pattern(sampler: Sampler, *place: tuple[str, int]) -> Pattern:
    """That of one plane. The latest are kept, for the other tiles of the same planes."""
    results, key = _slot(_pattern, (sampler, *place))
    if not (known := results.get(key)):
        data, flags = sampler._flagged(dict(place), "YX")
        if len(results) > _PATTERNS:
            results.clear()
        plane = np.where(flags, np.float32(np.nan), data)
        results[key] = known = sampler.screen.readout.pattern(plane), []
    return known[0]


@kept
def _planes(sampler: Sampler, *place: tuple[str, int]) -> Planes:
    sizes, psf = sampler.stack.sizes, sampler.screen.psf
    side = min(sizes["Y"], sizes["X"], _COMPARED)
    if psf is None or min(sizes["Z"], side // 2) < FEWEST:
        return Planes()
    window: Where = {axis: inner_spans(sizes[axis], _COMPARED, 1)[0] for axis in "YX"}
    planes = (sampler._flagged({**dict(place), **window, "Z": z}, "YX") for z in range(sizes["Z"]))
    return find_planes((patch_means(*plane) for plane in planes), psf, side)
