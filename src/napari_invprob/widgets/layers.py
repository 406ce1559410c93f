"""Between napari's image layers and stacks."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_invprob import io
from napari_invprob.errors import InputError, warn
from napari_invprob.io.lazy import taken
from napari_invprob.stack import AXES, Stack, assumed_axes
from napari_invprob.widgets import origins
from napari_invprob.widgets.origins import Origin

LayerData = tuple[Any, dict[str, Any], str]

_AXIS_WORDS = {"TIME": "T", "FRAME": "T", "CHANNEL": "C", "DEPTH": "Z", "ROW": "Y", "COLUMN": "X"}
_NEUTRAL = {"scale": 1.0, "translate": 0.0, "units": "pixel"}
_MOST_LAYERS = 24
_MOST_CHANNELS = 7  # In an overlay. More lie along a slider.
_CHECKED = 300_000  # The most samples of a layer that are checked for a change in place.
TYPED = "_invprob_scale"
"""The attribute in which a layer keeps its own scale and units, and the scale that it was given."""


def images(viewer: ViewerModel) -> list[Image]:
    return [layer for layer in viewer.layers if isinstance(layer, Image)]


def inputs(viewer: ViewerModel) -> list[Image]:
    """One layer for each stack: of channels, the lowest in the list."""
    found: dict[object, Image] = {}
    for layer in images(viewer):
        found.setdefault(origins.group_of(layer) or layer, layer)
    return list(found.values())


def title_of(layer: Layer) -> str:
    return group.stack.name if (group := origins.group_of(layer)) else layer.name


def stack_of(layer: Image) -> Stack:
    """The layer at full resolution, with none of its data loaded. The layer of one channel of a
    file stands for all its channels.

    Axes and pixel sizes are the layer's own; where it has none, those of its origin. Failing that,
    a scale without units is taken as micrometres, as readers of microscopes' files mean it.
    """
    own = own_stack(layer)
    if not (group := origins.group_of(layer)):
        return own
    place = group.stack.axes.index("C")
    return group.stack.replace(
        axes=f"{own.axes[:place]}C{own.axes[place:]}",
        pixel_size_um=own.pixel_size_um,
        frame_interval_s=own.frame_interval_s,
        metadata=own.metadata,
    )


def own_stack(layer: Image) -> Stack:
    """`stack_of`, for just what this layer holds."""
    data, origin = origins.pixels_of(layer), origins.origin_of(layer)
    if origin:
        stack = origin.stack
        stack = stack if origin.shown is data else stack.replace(data=data, path=stack.path)
    else:
        axes = assumed_axes(layer.ndim) + "S" * layer.rgb
        stack = Stack(data, axes, name=layer.name, assumed=layer.ndim > 2)
    labels = [_AXIS_WORDS.get(label.upper(), label.upper()) for label in layer.axis_labels]
    if set(labels) <= set(AXES) and len(set(labels)) == len(labels) and {*"YX"} <= set(labels):
        axes = "".join(labels) + "S" * layer.rgb
        stack = stack.replace(
            axes=axes, assumed=bool(origin) and stack.assumed and stack.axes == axes
        )
    sizes, bare = dict(stack.pixel_size_um), has_bare_scale(layer, stack.axes)
    for axis, scale, unit in zip(stack.axes, *own_scale(layer), strict=False):
        if axis in "ZYX" and (length := _micrometres(unit)):
            sizes[axis] = abs(float(scale)) * length
        elif axis in "ZYX" and bare and (axis != "Z" or scale != 1):
            sizes[axis] = abs(float(scale))
    metadata = {**stack.metadata, **layer.metadata}
    metadata.pop(origins.KEY, None)
    interval = metadata.pop("frame_interval_s", None) or stack.frame_interval_s
    return stack.replace(
        pixel_size_um=sizes, frame_interval_s=interval, name=layer.name, metadata=metadata
    )


@cache
def _micrometres(unit: Any) -> float | None:
    """The size of a unit of length. Pint is too slow to be asked at each move of the slider."""
    return (1.0 * unit).m_as("micrometer") if unit.is_compatible_with("micrometer") else None


def mark_of(layer: Image) -> object:
    """It changes with the layer's data, also in place, and with their axes and pixel sizes."""
    stack, check = stack_of(layer), 0
    if isinstance(stack.data, np.ndarray):
        step = max(round((stack.data.size / _CHECKED) ** (1 / 2)), 1)
        sample = stack.data[*(slice(None, None, step if a in "YX" else 1) for a in stack.axes)]
        check = zlib.crc32(np.ascontiguousarray(sample).view(np.uint8))
    return id(stack.data), stack.axes, stack.pixel_size_um, check


def own_scale(layer: Layer) -> tuple[Any, Any]:
    """The layer's scale and units, apart from any pixel size that was typed into the panel."""
    before, after = getattr(layer, TYPED, (((), ()), ()))
    return before if np.array_equal(layer.scale, after) else (layer.scale, layer.units)


def has_bare_scale(layer: Image, axes: str) -> bool:
    """Whether all that tells its pixel size is a scale without units."""
    origin, x = origins.origin_of(layer), origins.shown_axes(layer, axes).index("X")
    known, (scale, units) = bool(origin and origin.stack.pixel_size_um), own_scale(layer)
    return not known and scale[x] != 1 and not _micrometres(units[x])


def metadata_of(stack: Stack, shown: Any = None) -> dict[str, Any]:
    """For a layer of the stack. With `shown`, the layer's own array, it also keeps the values."""
    origin = Origin(origins.described(stack)) if shown is None else Origin(stack, shown)
    return {**stack.metadata, "frame_interval_s": stack.frame_interval_s, origins.KEY: origin}


def layer_data(stack: Stack, **extra: Any) -> LayerData:
    """A stack as napari's `LayerData`, placed by its own calibration."""
    rgb = stack.axes.endswith("S") and stack.shape[-1] in (3, 4)
    axes, sizes = stack.axes[:-1] if rgb else stack.axes, stack.pixel_size_um
    settings: dict[str, Any] = {
        "name": stack.name,
        "rgb": rgb,
        "scale": [sizes.get(axis, 1.0) for axis in axes],
        "units": ["micrometer" if axis in sizes else "pixel" for axis in axes],
        "axis_labels": list(axes),
    }
    shown = abs(np.asarray(stack.data)) if stack.is_complex else stack.data
    settings["metadata"] = metadata_of(stack, shown)
    if len(stack.channel_colours) == 1 and stack.channel_colours[0] not in ("", "#ffffff"):
        settings["colormap"] = stack.channel_colours[0]
    if stack.is_complex and "estimates" not in stack.metadata:  # The centre of k-space is blinding.
        settings["gamma"] = 0.3
    return shown, settings | extra, "image"


def overlay_data(stack: Stack, **extra: Any) -> list[LayerData]:
    """A layer for each channel, in colours that add up; or the one layer of any other stack."""
    plain = stack.channel_axis != "C" or stack.assumed or stack.is_complex
    if plain or not 1 < stack.channels <= _MOST_CHANNELS:
        return [layer_data(stack, **extra)]
    group, found = origins.Channels(stack), []
    middle = {a: 0 if a == "T" else n // 2 for a, n in stack.sizes.items() if a not in "YX"}
    sparse = {axis: slice(None, None, 1 + stack.sizes[axis] // 512) for axis in "YX"}
    for k in range(stack.channels):
        own = channel_stack(stack, "C", k)
        data, settings, kind = layer_data(own)
        settings["metadata"][origins.KEY] = Origin(own, data, group, k)
        plane = np.nan_to_num(stack.load(middle | sparse | {"C": k}, "YX"))
        look = {"colormap": stack.colour_of(k), "contrast_limits": contrast_of(plane)}
        settings |= extra | look | {"blending": "additive"}
        if stack.fluorescent and k not in stack.fluorescent:  # A lamp would outshine the dyes.
            settings |= {"visible": False, "colormap": "gray"}
        found.append((data, settings, kind))
    return found


def channel_stack(stack: Stack, axis: str, k: int) -> Stack:
    """One index along the axis of the channels, under a name of its own. Nothing is loaded."""
    data = taken(stack.data, stack.axes.index(axis), k, stack.name)
    own = origins.described(stack).part({axis: k})
    label = (own.channel_names and own.channel_names[0]) or f"channel {k + 1}"
    return own.replace(data=data, name=f"{stack.name} {label}")


def file_layers(path: Path) -> list[LayerData]:
    """A layer for each series of a file. Tiles lie side by side, and of others the first shows."""
    parts = io.parts_of(path)
    if len(parts) == 1:
        return overlay_data(io.for_viewing(path))
    stacks, errors = [], []
    for part in parts[:_MOST_LAYERS]:
        try:
            stacks.append(io.read(part, lazy=True))
        except InputError as error:
            errors.append(error)
    if not stacks:
        raise errors[0]
    if len(stacks) < len(parts):
        reason = str(errors[0]) if errors else "Batch reconstructs all of them."
        cause = f"{len(stacks)} of the {len(parts)} images of {path.name} are opened."
        warn(cause, reason, code="several-series")
    corners = np.array([[own.position_um.get(a, 0.0) for a in "YX"] for own in stacks])
    tiled = len(np.unique(corners, axis=0)) == len(stacks)
    found: list[LayerData] = []
    for stack, corner in zip(stacks, corners - corners[0], strict=True):
        own = overlay_data(stack, visible=tiled or stack is stacks[0])
        for _, settings, _ in own if tiled and {*"YX"} <= set(stack.pixel_size_um) else ():
            shift = dict(zip("YX", corner, strict=True))
            settings["translate"] = [shift.get(axis, 0.0) for axis in settings["axis_labels"]]
        found = own + found
    return found


def reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """For napari's File > Open. It leaves Picasso's HDF5 files to the reader of tables."""
    if not isinstance(path, str) or io.holds_table(Path(path)):
        return None
    return lambda file: file_layers(Path(file))


def add_stack(viewer: ViewerModel, stack: Stack, **extra: Any) -> Image:
    data, settings, _ = layer_data(stack, **extra)
    return viewer.add_image(data, **settings)


def add_all(viewer: ViewerModel, contents: Sequence[LayerData]) -> list[Any]:
    return [viewer.add_layer(Layer.create(*content)) for content in contents]


def placement(source: Layer, region: Mapping[str, slice]) -> dict[str, Any]:
    """What puts a layer exactly over `region` of `source`; over all of it, if that is empty."""
    n = source.ndim
    origin = np.array(source.data_to_world(np.zeros(n)))
    to_world, own = np.eye(n + 1), np.diag([*source.scale, 1.0])
    to_world[:n, :n] = np.transpose([source.data_to_world(step) - origin for step in np.eye(n)])
    to_world[:n, n], own[:n, n] = origin, source.translate
    corner = [part.start for part in region.values()][:n] or 0
    return {
        "scale": list(source.scale),
        "translate": list(source.translate + source.scale * corner),
        "units": list(source.units),
        "axis_labels": list(source.axis_labels),
        "affine": (to_world @ np.linalg.inv(own)).round(12),  # It holds any rotation and shear.
    }


def in_units_of(other: Stack, stack: Stack) -> Stack:
    """Without a Z step if `other` counts frames along that slider, as napari cannot mix units."""
    mixed = len(other.axes) > 2 and "Z" not in other.pixel_size_um
    sizes = {axis: size for axis, size in stack.pixel_size_um.items() if axis != "Z" or not mixed}
    return stack.replace(pixel_size_um=sizes)


def own_placement(stack: Stack, region: Mapping[str, slice]) -> dict[str, Any]:
    """A `placement` of a region by the stack's calibration alone."""
    settings = layer_data(stack.shaped(stack.sizes))[1]
    where = {key: settings[key] for key in ("scale", "units", "axis_labels")}
    corner = [
        size * part.start for size, part in zip(where["scale"], region.values(), strict=False)
    ]
    return where | {"translate": corner, "affine": np.eye(len(corner) + 1)}


def led_by(axis: str, where: Mapping[str, Any]) -> dict[str, Any]:
    """A `placement` with one more axis in front."""
    affine = np.eye(len(where["affine"]) + 1)
    affine[1:, 1:] = where["affine"]
    lists = {key: [_NEUTRAL.get(key, axis), *where[key]] for key in where if key != "affine"}
    return {**lists, "affine": affine}


def move(layer: Layer, where: Mapping[str, Any]) -> None:
    """Give a layer a `placement`. Each change costs a repaint, so only those needed are made."""
    if not np.array_equal(layer.affine.affine_matrix, where["affine"]):
        layer.affine = where["affine"]
    for key in ("scale", "translate", "units"):
        if list(getattr(layer, key)) != where[key]:
            setattr(layer, key, where[key])


def visible_region(viewer: ViewerModel, layer: Image, axes: str) -> dict[str, slice]:
    """The part of the layer that is on the canvas, by axis letter."""
    dims, camera, axes = viewer.dims, viewer.scene.camera, origins.shown_axes(layer, axes)
    shown = list(dims.displayed)
    corners = np.tile(np.array(dims.point, float), (4, 1))
    if dims.ndisplay == 2:
        half = np.array(viewer.canvas.size) / camera.zoom / 2
        corners[:, shown] = camera.center[-2:] + half * [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    points = np.array([layer.world_to_data(corner) for corner in corners])
    region = {}
    for i, n in enumerate(layer.level_shapes[0][: layer.ndim]):
        if dims.ndisplay == 2 or i + dims.ndim - layer.ndim not in shown:
            first, last = np.clip(np.round([points[:, i].min(), points[:, i].max()]), 0, n - 1)
            region[axes[i]] = slice(int(first), int(last) + 1)
    return region


def frame(viewer: ViewerModel, layer: Image) -> None:
    """Fit the layer into the canvas, or a cell of its grid. napari would fit hidden ones too."""
    if viewer.dims.ndisplay == 3:
        viewer.reset_view()
        return
    low, high = np.asarray(layer.extent.world)[:, -2:]
    cell = np.array(viewer.canvas.size) / viewer.canvas.grid.actual_shape(viewer.layers)
    viewer.scene.camera.center = (0, *((low + high) / 2))
    viewer.scene.camera.zoom = 0.94 * float(min(cell / (high - low + layer.extent.step[-2:])))


def contrast_of(image: np.ndarray) -> tuple[float, float]:
    """Limits that saturate only the brightest few pixels."""
    stride = 2 * (image.size // 100_000) + 1
    sample = image.reshape(-1)[::stride]
    sample = abs(sample) if np.iscomplexobj(sample) else sample
    low, high = np.quantile(sample, [0.001, 0.999])
    high = high if high > low else sample.max()
    return float(low), float(high) if high > low else float(low) + max(abs(float(low)), 1.0)


def picture_limits(picture: np.ndarray) -> tuple[float, float]:
    """For a picture of molecules, most of which is empty."""
    sample = picture.reshape(-1)[:: 2 * (picture.size // 300_000) + 1]
    lit = sample[sample > 0.02]
    return 0.0, float(np.quantile(lit, 0.99)) if lit.size else 1.0


class Live:
    """One layer that shows an output as it changes."""

    def __init__(self, viewer: ViewerModel, **appearance: Any) -> None:
        self.viewer, self.appearance = viewer, appearance
        self.layer: Any = None

    @property
    def present(self) -> bool:
        return self.layer is not None and self.layer in self.viewer.layers

    def remove(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self.viewer.layers:
            self.viewer.layers.remove(layer)


class LiveLayer(Live):
    """One layer over an input, which shows an array while a worker fills it."""

    def __init__(self, viewer: ViewerModel, source: Image, **appearance: Any) -> None:
        super().__init__(viewer, **{"colormap": source.colormap, "rgb": source.rgb} | appearance)
        self._limits: Any = None

    def show(
        self,
        data: np.ndarray,
        name: str,
        where: Mapping[str, Any],
        limits: tuple[float, float] | None,
    ) -> Image:
        """`where` is a `placement`. The contrast follows `limits` until the user sets it.
        Of complex data, it shows the magnitude."""
        data = abs(data) if np.iscomplexobj(data) else data
        if not self.present:
            settings = {"name": name, "contrast_limits": limits, **where, **self.appearance}
            self.layer = self.viewer.add_image(data, **settings)
            self._limits = tuple(self.layer.contrast_limits)
            return self.layer
        layer = self.layer
        if layer.data is data or _same_memory(layer.data, data):
            layer.refresh(thumbnail=False, extent=False, highlight=False)
        else:
            move(layer, where)
            layer.data = data
        untouched = tuple(layer.contrast_limits) == self._limits
        if limits and untouched and _differ(limits, self._limits):
            low, high = layer.contrast_limits_range
            layer.contrast_limits_range = min(low, limits[0]), max(high, limits[1])
            layer.contrast_limits = limits
            self._limits = tuple(layer.contrast_limits)
        return layer


def _same_memory(a: Any, b: Any) -> bool:
    """Whether two views, as of one channel of a result, show the same values."""
    arrays = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    return arrays and a.__array_interface__ == b.__array_interface__


def _differ(new: tuple[float, float], old: Any) -> bool:
    """By enough to matter; following every small change would flicker."""
    return max(abs(new[0] - old[0]), abs(new[1] - old[1])) > 0.15 * (new[1] - new[0])
