"""Arrays that know their axes and their calibration."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob import world
from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError
from napari_invprob.microscope import Optics

AXES = "TZCYXS"
"""Time, depth, channel, row, column, and the colour samples of an RGB image."""
CHANNEL_AXES = "CS"
_COLOURS = "#00ff00", "#ff00ff", "#0080ff", "#ffff00", "#ff0000", "#00ffff", "#ffffff"
_RGB = "#ff0000", "#00ff00", "#0000ff", "#000000"
_OF_CHANNELS = ("channel_names", "channel_colours", "optics")

Where = Mapping[str, int | slice]
"""A part of a stack, by axis letter. An axis that is left out is taken whole."""

_MICROMETRES = {
    **dict.fromkeys(("å", "angstrom"), 1e-4),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
}


def micrometres_per(unit: str) -> float | None:
    """The size of a unit of length, or `None` for anything else, such as "pixel"."""
    unit = unit.strip().lower()
    return _MICROMETRES.get(unit) or (_MICROMETRES.get(unit[:-1]) if len(unit) > 3 else None)


def usual_unit(stack: Stack) -> tuple[str, float]:
    """The unit in which its voxels are given, and that in µm. A scanner's are in mm."""
    return ("mm", 1e3) if stack.pixel_size_um.get("X", 0) >= 250 else ("µm", 1.0)


def assumed_axes(ndim: int) -> str:
    """The axes of an array that does not name its own."""
    if not 2 <= ndim <= 5:
        raise InputError(f"An image has 2 to 5 axes, but this array has {ndim}.")
    return ("YX", "ZYX", "TZYX", "TZCYX")[ndim - 2]


@dataclass(frozen=True, eq=False)
class Stack:
    """An image or a series of images.

    `data` is anything with a shape that can be sliced, so it may be lazy. `axes` has one letter
    of "TZCYXS" for each axis; without it, arrays are YX, ZYX, TZYX or TZCYX. `pixel_size_um`
    holds the known sizes by axis letter.

    >>> Stack(np.zeros((3, 10, 11)), pixel_size_um={"Y": 0.1, "X": 0.1}).sizes
    {'Z': 3, 'Y': 10, 'X': 11}
    """

    data: Any = field(repr=False)
    axes: str = ""
    pixel_size_um: Mapping[str, float] = field(default_factory=dict)
    frame_interval_s: float | None = None
    name: str = "image"
    metadata: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """A result holds its `recipe` as TOML text, the `estimates` made for each channel, and its
    `findings`, each with a `code`, `severity`, `cause`, `remedy` and `count`."""
    _: KW_ONLY
    companions: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    """Other arrays of the same file, by their role: "mask", "maps", "flats", "angles" and so on."""
    path: Path | None = field(default=None, repr=False)
    """The file that it was read from."""
    assumed: bool = field(default=False, repr=False)
    """Whether its axes are a guess."""
    channel_names: tuple[str, ...] = field(default=(), repr=False)
    """One name for each channel, or none. A name that is unknown is empty."""
    channel_colours: tuple[str, ...] = field(default=(), repr=False)
    """One colour for each channel, as in "#00ff00", or none. A colour that is unknown is empty."""
    optics: tuple[Optics, ...] = field(default=(), repr=False)
    """The optics of each channel, or none."""
    position_um: Mapping[str, float] = field(default_factory=dict, repr=False)
    """The place of the centre of the first pixel, by axis letter, as far as it is known."""
    affine: np.ndarray | None = field(default=None, repr=False)
    """NIfTI's 4 × 4 matrix, from the indices along X, Y and Z to millimetres (RAS)."""
    wcs: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The keywords of a FITS world coordinate system, whose first axis is the array's last."""

    def __post_init__(self) -> None:
        if not hasattr(self.data, "shape"):
            object.__setattr__(self, "data", np.asarray(self.data))
        if not isinstance(self.data.dtype, np.dtype):  # An array of another library.
            object.__setattr__(self, "data", np.asarray(self.data))
        if np.dtype(self.data.dtype).kind not in "buifc":
            raise InputError(f"{self.name} holds {self.data.dtype} values; numbers are needed.")
        if min(self.shape, default=1) < 1:
            raise InputError(f"{self.name} is empty: its shape is {self.shape}.")
        axes = self.axes.upper() or assumed_axes(len(self.shape))
        letters = set(axes)
        if not len(letters) == len(axes) == len(self.shape) or not {*"YX"} <= letters <= {*AXES}:
            raise InputError(
                f"The axes {axes!r} do not fit {self.name}, whose shape is {self.shape}. Give one"
                f" letter of {AXES} for each axis, each once, with Y and X among them."
            )
        sizes = {a: float(self.pixel_size_um[a]) for a in axes if self.pixel_size_um.get(a)}
        if not all(0 < size < np.inf for size in sizes.values()):
            raise InputError(f"Pixel sizes must be positive, but those of {self.name} are {sizes}.")
        object.__setattr__(self, "assumed", self.assumed or (not self.axes and len(axes) > 2))
        object.__setattr__(self, "axes", axes)
        object.__setattr__(self, "pixel_size_um", sizes)
        position = {a: float(self.position_um[a]) for a in axes if a in self.position_um}
        object.__setattr__(self, "position_um", position)
        for name in _OF_CHANNELS:
            object.__setattr__(self, name, values := tuple(getattr(self, name)))
            if len(values) not in (0, self.channels):
                raise InputError(
                    f"{self.name} has {self.channels} channel(s), but {len(values)} {name}. Give"
                    " one for each channel."
                )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(n) for n in self.data.shape)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.shape, strict=True))

    @property
    def is_complex(self) -> bool:
        return np.dtype(self.data.dtype).kind == "c"

    def companion(self, role: str) -> np.ndarray | None:
        return self.companions.get(role)

    @property
    def channel_axis(self) -> str | None:
        return next((axis for axis in CHANNEL_AXES if axis in self.axes), None)

    @property
    def channels(self) -> int:
        return self.sizes.get(self.channel_axis or "", 1)

    @property
    def fluorescent(self) -> tuple[int, ...]:
        """The channels that have optics, and are not transmitted light."""
        return tuple(k for k, own in enumerate(self.optics) if own.modality != "transmitted")

    def optics_of(self, channel: int) -> Optics:
        """The optics of a channel, with `None` for all that is unknown."""
        return self.optics[channel] if self.optics else Optics()

    def channel_label(self, channel: int) -> str:
        """What messages call a channel: "channel 2 (DAPI)", or "channel 2"."""
        name = self.channel_names[channel] if self.channel_names else ""
        return f"channel {channel + 1}" + f" ({name})" * bool(name)

    def colour_of(self, channel: int) -> str:
        """The colour in which a channel is shown among the others: its own, or a usual one."""
        own = self.channel_colours[channel] if self.channel_colours else ""
        usual = _RGB if self.channel_axis == "S" else _COLOURS
        if own and len(set(self.channel_colours)) > 1:
            return own
        return usual[channel % len(usual)] if self.channels > 1 else "#ffffff"

    def world_columns(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The sky coordinates of a table's `x [px]` and `y [px]`; none without a celestial WCS."""
        if not self.wcs or not self.axes.endswith("YX") or "x [px]" not in columns:
            return {}
        return world.sky_columns(self.wcs, columns["x [px]"], columns["y [px]"])

    def replace(self, **changes: Any) -> Stack:
        """A copy with these fields changed. What is known of the channels goes if their number
        changes, and the place in the world goes along an axis whose length does."""
        if "data" in changes:
            changes.setdefault("path", None)
        if "data" not in changes and "axes" not in changes:
            return replace(self, **changes)
        bare = replace(self, **{**changes, **dict.fromkeys(_OF_CHANNELS, ())})
        kept = {n: getattr(self, n) for n in _OF_CHANNELS if bare.channels == self.channels}
        if "data" not in changes:
            if self.affine is not None:
                kept["affine"] = world.relabelled_affine(self.affine, self.axes, bare.axes)
        elif resized := {a for a in "ZYX" if bare.sizes.get(a, 1) != self.sizes.get(a, 1)}:
            kept["position_um"] = {a: at for a, at in self.position_um.items() if a not in resized}
            kept |= {"affine": None, "wcs": {} if resized & {*"YX"} else self.wcs}
        return replace(bare, **kept | {n: v for n, v in changes.items() if n != "axes"})

    def part(self, where: Where) -> Stack:
        """One part, which keeps its channels' names and optics and its place in the world. An
        integer drops its axis. Lazy data are read.

        >>> stack = Stack(np.ones((2, 8, 8)), "CYX", {"X": 0.5}, channel_names=("DAPI", "GFP"))
        >>> part = stack.part({"C": 1, "X": slice(4, None)})
        >>> part.sizes, part.channel_names, part.position_um
        ({'Y': 8, 'X': 4}, ('GFP',), {'X': 2.0})
        """
        index, left = self._index(where)
        picked = {a: range(n)[i] for (a, n), i in zip(self.sizes.items(), index, strict=True)}
        spans = {a: p if isinstance(p, range) else range(p, p + 1) for a, p in picked.items()}
        part = self.replace(data=self.data[index], axes="".join(left))
        channels = spans.get(self.channel_axis or "", range(1))
        own = {
            name: tuple(values[k] for k in channels)
            for name in _OF_CHANNELS
            if (values := getattr(self, name)) and len(channels) == part.channels
        }
        grid = {axis: (span.start, span.step) for axis, span in spans.items()}
        return part.replace(**own, **self._on_grid(grid))

    def resized(self, sizes: Mapping[str, int], dtype: Any = np.float32) -> Stack:
        """Like `shaped`, for a finer or coarser grid over the same field of view."""
        steps = {a: self.sizes[a] / sizes[a] for a in "ZYX" if a in self.axes and a in sizes}
        grid = {axis: ((step - 1) / 2, step) for axis, step in steps.items()}
        return self.shaped(sizes, dtype).replace(**self._on_grid(grid))

    def _on_grid(self, grid: world.Grid) -> dict[str, Any]:
        """The fields that say where another grid of pixels lies."""
        sizes, position = dict(self.pixel_size_um), dict(self.position_um)
        for axis, (first, step) in grid.items():
            if axis in sizes:
                if first:
                    position[axis] = position.get(axis, 0.0) + first * sizes[axis]
                sizes[axis] *= abs(step)
        interval = self.frame_interval_s
        return {
            "pixel_size_um": sizes,
            "position_um": position,
            "frame_interval_s": interval and interval * abs(grid.get("T", (0, 1))[1]),
            "affine": None if self.affine is None else world.regridded_affine(self.affine, grid),
            "wcs": world.regridded_wcs(self.wcs, self.axes, grid),
        }

    def calibrated(self, pixel_size_nm: float | None, z_step_nm: float | None) -> Stack:
        """With these sizes in place of its own, where they are given."""
        given = {"Z": z_step_nm, "Y": pixel_size_nm, "X": pixel_size_nm}
        sizes = {axis: size / 1000 for axis, size in given.items() if size}
        affine = None if self.affine is None else world.affine_with_steps(self.affine, sizes)
        return self.replace(pixel_size_um={**self.pixel_size_um, **sizes}, affine=affine)

    def images(self, axes: str) -> list[dict[str, int]]:
        """The position along the other axes of each image that spans `axes`."""
        others = {axis: n for axis, n in self.sizes.items() if axis not in axes}
        count = math.prod(others.values())
        require_memory(300.0 * count, f"Listing the {count:,} images of {self.name}", "Split it.")
        return [dict(zip(others, i, strict=True)) for i in np.ndindex(*others.values())]

    def box(self, region: Mapping[str, slice]) -> dict[str, slice]:
        """`region` with a start and a stop along every axis."""
        sizes = self.sizes.items()
        return {axis: slice(*region.get(axis, slice(None)).indices(n)[:2]) for axis, n in sizes}

    def channel_of(self, where: Mapping[str, int]) -> int:
        return where.get(self.channel_axis or "", 0)

    def load(self, where: Where, axes: str) -> np.ndarray:
        """One part in single precision, with its axes ordered as `axes` and NaN for what is
        infinite or masked."""
        index, left = self._index(where)
        values, order = self.data[index], [left.index(axis) for axis in axes]
        part = np.asarray(values).transpose(order)
        with np.errstate(over="ignore"):
            image = np.array(part, np.complex64 if self.is_complex else np.float32, order="C")
        if part.dtype.kind in "fc":
            image[np.isinf(image)] = np.nan
        if np.ma.is_masked(values):
            image[values.mask.transpose(order)] = np.nan
        return image

    def store(self, where: Where, axes: str, image: np.ndarray) -> None:
        """The reverse of `load`."""
        index, left = self._index(where)
        self.data[index] = image.transpose([axes.index(axis) for axis in left])

    def _index(self, where: Where) -> tuple[tuple[int | slice, ...], list[str]]:
        index = tuple(where.get(axis, slice(None)) for axis in self.axes)
        return index, [a for a, i in zip(self.axes, index, strict=True) if isinstance(i, slice)]

    def shaped(self, sizes: Mapping[str, int], dtype: Any = np.float32) -> Stack:
        """A stack of these axes, with the same calibration, that takes no memory."""
        data = np.broadcast_to(np.zeros((), dtype), tuple(sizes.values()))
        return self.replace(data=data, axes="".join(sizes), metadata={}, companions={})

    def blank(
        self, suffix: str, shape: tuple[int, ...] | None = None, dtype: Any = np.float32
    ) -> Stack:
        """Zeros with the same axes and calibration, and a name that ends in `suffix`."""
        data = np.zeros(shape or self.shape, dtype)
        return self.replace(data=data, name=f"{self.name} {suffix}", metadata={}, companions={})

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype=dtype, copy=copy)
