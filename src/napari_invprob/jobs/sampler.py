"""A job's only way to its data: a few parts to calibrate on, and the blocks to solve."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from napari_invprob import screening
from napari_invprob.errors import Finding, findings_to, report, warn
from napari_invprob.estimation.sampling import candidates, middles
from napari_invprob.jobs.layout import Layout, Region
from napari_invprob.jobs.outputs import DEFECTS
from napari_invprob.screening import SATURATED, Defect, Screen
from napari_invprob.stack import Stack, Where
from napari_invprob.steps import Steps, recorded

if TYPE_CHECKING:
    from napari_invprob.jobs.recipe import Recipe

_KEPT = 10_000_000  # Pixels.

Cache = dict[Hashable, tuple[Any, list[Finding]]]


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
    wanted: Collection[str] = ()
    """The names of the outputs to give."""
    tol_factor: float = 1.0
    """The factor on the solver's tolerance."""
    flags: np.ndarray = np.zeros((), np.uint8)
    """The `Defect` of each value. A saturated one is in `data`, and means "at least this much"."""

    @property
    def saturated(self) -> np.ndarray:
        return (self.flags == SATURATED) & ~np.isnan(self.data)

    def finished(self, images: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A job's images with the defects as one more, and with 0 where nothing was recorded."""
        empty = self.flags & np.uint8(Defect.PADDING | Defect.BLANK) != 0
        if empty.any() and not self.sampler.screen.sinograms:
            images = {name: _emptied(image, empty) for name, image in images.items()}
        return dict(images) | ({DEFECTS.name: self.flags} if DEFECTS.name in self.wanted else {})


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


@dataclass(frozen=True)
class Sampler:
    """One channel of the data. Its cache lasts while the data and the instrument stay the same,
    which is what makes a new λ, solver, regularizer or method quick."""

    stack: Stack
    recipe: Recipe
    channel: int = 0
    cache: Cache = field(default_factory=dict)

    def of(self, channel: int) -> Sampler:
        return replace(self, channel=channel)

    def once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave for this key and channel. Its findings are reported each time."""
        if not self.knows(key):
            found: list[Finding] = []
            with findings_to(found.append):
                value = make()
            self.cache[self.channel, key] = value, found
        return self._recalled(key)

    def once_in_steps[T](self, key: Hashable, make: Callable[[], Steps[T]]) -> Steps[T]:
        """`once`, for work that pauses."""
        if not self.knows(key):
            self.cache[self.channel, key] = yield from recorded(make())
        return self._recalled(key)

    def knows(self, key: Hashable) -> bool:
        return (self.channel, key) in self.cache

    def _recalled(self, key: Hashable) -> Any:
        value, found = self.cache[self.channel, key]
        for finding in found:
            report(finding)
        return value

    def places(self, axes: str) -> list[dict[str, int]]:
        """The position of each of the channel's images that spans `axes`."""
        stack = self.stack
        return [where for where in stack.images(axes) if stack.channel_of(where) == self.channel]

    @property
    def screen(self) -> Screen:
        """The rules by which the channel's defects are found."""
        if not self.recipe.screen:
            return Screen()
        return self.once("screen", lambda: self.recipe.job.screen(self))

    def learn_screen(self, width: float | None = None) -> Screen:
        """The rules for images in which a point has the σ `width`, in pixels, if that is known."""
        return screening.learn(self.stack, self.channel, width, self._read)

    def _read(self, where: Where, axes: str) -> np.ndarray:
        """`Stack.load`. The first few planes and tiles that are read from a lazy stack are kept,
        as screening and each step of a calibration look at the same ones."""
        stack = self.stack
        if axes != "YX" or isinstance(stack.data, np.ndarray):
            return stack.load(where, axes)
        kept, _ = self.cache.setdefault((self.channel, "planes"), ({}, []))
        place = tuple(where.get(axis) for axis in stack.axes if axis not in axes)
        if place in kept:
            return kept[place][where.get("Y", slice(None)), where.get("X", slice(None))].copy()
        if (key := (place, str(where.get("Y")), str(where.get("X")))) in kept:
            return kept[key].copy()
        data = stack.load(where, axes)
        whole = data.shape == (stack.sizes["Y"], stack.sizes["X"])
        held = sum(one.size for one in list(kept.values()))
        if held + data.size <= _KEPT and len(kept) < (64 if whole else 256):
            kept[place if whole else key] = data.copy()
        return data

    def load(self, where: Where, axes: str) -> np.ndarray:
        """One part in single precision, with NaN for what is unmeasured."""
        return self.screened(where, axes)[0]

    def screened(self, where: Where, axes: str) -> tuple[np.ndarray, np.ndarray]:
        """What `load` gives, and the `Defect` of each value. They do not depend on the part."""
        screen = self.screen if axes.endswith("YX") else Screen()
        if screen.idle:
            data = self._read(where, axes)
            return data, np.isnan(data) * np.uint8(Defect.MISSING)
        box = self.stack.box({a: part for a, part in where.items() if isinstance(part, slice)})
        starts = {axis: max(box[axis].start - screen.margin, 0) for axis in "YX"}
        wider = {axis: slice(i, box[axis].stop + screen.margin) for axis, i in starts.items()}
        data = self._read({**where, **wider}, axes)
        flags = screen.flags(data, (starts["Y"], starts["X"]))
        y, x = (slice(box[axis].start - i, box[axis].stop - i) for axis, i in starts.items())
        data, flags = (np.ascontiguousarray(values[..., y, x]) for values in (data, flags))
        if screen.sinograms:  # After a logarithm, a saturated value is no lower bound.
            return np.where(flags, np.float32(np.nan), data), flags
        return screening.masked(data, flags) if flags.any() else data, flags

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

    def block(self, layout: Layout, region: Region, core: Region) -> Block:
        """The block that covers `region`, of which `core` is kept."""
        position = {axis: part.start for axis, part in region.items() if axis not in layout.axes}
        window = {axis: region[axis] for axis in layout.axes}
        inner = tuple(
            slice(core[axis].start - part.start, core[axis].stop - part.start)
            for axis, part in window.items()
        )
        data, flags = self.screened({**position, **window}, layout.axes)
        screening.report(flags[inner])
        # In k-space, which is not screened, NaN may just mean that a value was not sampled.
        told = layout.aligned or DEFECTS in self.recipe.job.outputs
        if told and (count := int(np.count_nonzero(flags[inner] == Defect.MISSING))):
            what = "bin" if self.screen.sinograms else "pixel" if layout.aligned else "measurement"
            cause = f"{{count}} {what}(s) are NaN or infinite, and were treated as unmeasured."
            warn(cause, code="unmeasured", count=count)
        return Block(data, position, window, inner, self, flags=flags)
