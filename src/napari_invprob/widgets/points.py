"""Between napari's layers and tables of molecules or sources."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from napari import layers
from napari.components import ViewerModel
from napari_builtins.io import csv_to_layer_data

from napari_invprob import io
from napari_invprob.errors import InputError
from napari_invprob.io.thunderstorm import holds_molecules
from napari_invprob.points import CHANNEL, COLUMN, FRAME, PLANE_COLUMNS, ROW, Points, Sources, X, Y
from napari_invprob.widgets.layers import LayerData, Live, led_by, move, placement
from napari_invprob.widgets.origins import shown_axes

_KEY, _SOURCES = "molecules", "source_axes"
_LOOK = {"face_color": "transparent", "border_color": "#00e5ff", "blending": "translucent_no_depth"}
_NEARBY, _FURTHEST = 1.5, 4  # Depths of a spot within which it is circled, and planes at most.
_COLUMN_OF = {"T": FRAME, "C": CHANNEL, "S": CHANNEL}


@dataclass(frozen=True)
class Anchor:
    """How nanometres become the coordinates of a layer, and where that layer lies."""

    axes: str
    step_nm: float
    first_nm: float
    """The position of coordinate zero."""
    where: dict[str, Any]

    @classmethod
    def over(cls, movie: layers.Image, axes: str, pixel_nm: float) -> Anchor:
        return cls(
            shown_axes(movie, axes)[: movie.ndim], pixel_nm, pixel_nm / 2, placement(movie, {})
        )

    @classmethod
    def alone(cls, points: Points) -> Anchor:
        """Over the movie as its own calibration places it, if the pixel size is known."""
        step = points.pixel_size_nm or 100.0
        where = {
            "scale": [1.0, step / 1000, step / 1000],
            "translate": [0.0] * 3,
            "units": ["pixel", "micrometer", "micrometer"],
            "axis_labels": list("TYX"),
            "affine": np.eye(4),
        }
        return cls("TYX", step, (points.pixel_size_nm or 0.0) / 2, where)

    @classmethod
    def of(cls, layer: layers.Points) -> Anchor:
        facts = layer.metadata[_KEY]
        return cls(facts["axes"], facts["step_nm"], facts["first_nm"], placement(layer, {}))

    def coordinates(self, points: Points) -> np.ndarray:
        data = np.zeros((len(points), len(self.axes)))
        for k, axis in enumerate(self.axes):
            if axis in "YX":
                data[:, k] = (points[Y if axis == "Y" else X] - self.first_nm) / self.step_nm
            elif (values := points.columns.get(_COLUMN_OF.get(axis, ""))) is not None:
                data[:, k] = values - 1
        return data

    def picture(self, corner_nm: np.ndarray, pixel_nm: float, lead: str = "") -> dict[str, Any]:
        """What places a YX picture. With an axis `lead` in front, it has the movie's other axes."""
        n, lateral = len(self.axes), [self.axes.index(axis) for axis in "YX"]
        scale, translate = (np.array(self.where[key], float) for key in ("scale", "translate"))
        first = (np.asarray(corner_nm) + pixel_nm / 2 - self.first_nm) / self.step_nm
        translate[lateral] += scale[lateral] * first
        scale[lateral] *= pixel_nm / self.step_nm
        kept = list(range(n)) if lead else lateral
        own = {**self.where, "scale": scale, "translate": translate}
        where = {key: [own[key][k] for k in kept] for key in own if key != "affine"}
        where["affine"] = self.where["affine"][np.ix_([*kept, n], [*kept, n])]
        return led_by(lead, where) if lead else where


def tables(viewer: ViewerModel) -> list[layers.Points]:
    return [x for x in viewer.layers if isinstance(x, layers.Points) and _KEY in x.metadata]


def layer_data(points: Points, anchor: Anchor | None = None, **extra: Any) -> LayerData:
    anchor = anchor or Anchor.alone(points)
    facts = {"axes": anchor.axes, "step_nm": anchor.step_nm, "first_nm": anchor.first_nm}
    facts |= {"pixel_size_nm": points.pixel_size_nm, "shape": points.shape}
    settings = {
        "name": points.name,
        "ndim": len(anchor.axes),
        "features": dict(points.columns),
        "metadata": {**points.metadata, _KEY: facts},
        "size": 0.7,
        "border_width": 0.2,
        **_LOOK,
        **anchor.where,
    }
    return anchor.coordinates(points), settings | extra, "points"


def _position_columns(columns: Any) -> dict[str, str]:
    return (
        PLANE_COLUMNS | {"Y": ROW, "X": COLUMN} | ({"Z": "z [px]"} if "z [px]" in columns else {})
    )


def source_layer_data(
    sources: Sources, axes: str = "", where: Any = None, **extra: Any
) -> LayerData:
    """Each is a circle of about its own size. `axes` are those of the image that it lies over."""
    names = _position_columns(sources.columns)
    axes = axes or "".join(axis for axis in "TZCYX" if names[axis] in sources.columns)
    data = np.column_stack([sources.columns.get(names[a], np.zeros(len(sources))) for a in axes])
    sizes = np.nan_to_num(sources.columns.get("size [px]", np.ones(len(sources))), nan=1.0)
    settings = {
        **_LOOK,
        "name": sources.name,
        "ndim": len(axes),
        "features": dict(sources.columns),
        "metadata": {**sources.metadata, _SOURCES: axes},
        "size": 3 + 3 * abs(sizes) if len(sources) else 5,
        "border_width": 0.08,
        **(where or {"axis_labels": list(axes)}),
    }
    return data, settings | extra, "points"


def source_tables(viewer: ViewerModel) -> list[layers.Points]:
    return [x for x in viewer.layers if isinstance(x, layers.Points) and _SOURCES in x.metadata]


def sources_of(layer: layers.Points) -> Sources:
    channels = {CHANNEL: layer.features[CHANNEL].to_numpy()} if CHANNEL in layer.features else {}
    return Sources(channels | placed(layer), name=layer.name)


def placed(layer: layers.Points) -> dict[str, np.ndarray]:
    """The columns of a table that say where the layer's points now lie."""
    found, coordinates = {}, np.asarray(layer.data).T
    if _SOURCES in layer.metadata:
        names = _position_columns(layer.features)
        for axis, values in zip(layer.metadata[_SOURCES], coordinates, strict=True):
            found[names[axis]] = values if "[px]" in names[axis] else values.round().astype(int)
        return found
    anchor = Anchor.of(layer)
    for axis, values in zip(anchor.axes, coordinates, strict=True):
        if axis in "YX":
            found[Y if axis == "Y" else X] = values * anchor.step_nm + anchor.first_nm
        elif axis == "T":
            found[FRAME] = values.round().astype(int) + 1
    return found


def any_layer_data(table: Points | Sources, **extra: Any) -> LayerData:
    make: Any = layer_data if isinstance(table, Points) else source_layer_data
    return make(table, **extra)


def points_of(layer: layers.Points) -> Points:
    """The table, with the points that the user has moved, added or deleted."""
    metadata = dict(layer.metadata)
    facts = metadata.pop(_KEY)
    columns = {name: layer.features[name].to_numpy() for name in layer.features}
    for name, values in placed(layer).items():
        columns[name] = np.where(abs(values - columns[name]) < 1e-3, columns[name], values)
    return Points(
        columns, facts["pixel_size_nm"], facts["shape"], name=layer.name, metadata=metadata
    )


class LivePoints(Live):
    def show(self, content: LayerData) -> layers.Points:
        data, settings = content[0], content[1] | self.appearance
        if self.layer is not None and self.layer.ndim != data.shape[1]:
            self.remove()
        if not self.present:
            self.layer = self.viewer.add_points(data, **settings)
            return self.layer
        move(self.layer, settings)
        self.layer.data, self.layer.metadata = data, settings["metadata"]
        self.layer.features, self.layer.selected_data = settings["features"], set()
        if np.ndim(settings["size"]):
            self.layer.size = settings["size"]
        if np.ndim(settings["border_color"]):
            self.layer.border_color = settings["border_color"]
        return self.layer


class NearbyPoints(LivePoints):
    """Faint circles for the sources of a stack in the planes beside their own.

    napari shows a point in one plane only, unless the user thickens the slices of all layers.
    """

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__(viewer)
        self._own: layers.Points | None = None

    def follow(self, own: layers.Points, depth: int) -> None:
        """`own` is the layer of the sources, and `depth` the number of the stack's planes."""
        axes = own.metadata.get(_SOURCES, "")
        if "Z" not in axes or "size z [px]" not in own.features:
            self.remove()
            return
        z, depths = axes.index("Z"), own.features["size z [px]"].to_numpy()
        usual = np.median(depths[known]) if (known := np.isfinite(depths)).any() else 1.0
        reach = min(max(round(_NEARBY * usual), 1), _FURTHEST)
        steps = np.delete(np.arange(-reach, reach + 1), reach)[:, None]
        data = np.tile(np.asarray(own.data), (len(steps), 1, 1))
        data[..., z] = np.floor(data[..., z] + 0.5) + steps
        inside = (data[..., z] >= 0) & (data[..., z] < depth)
        sizes = np.asarray(own.size) * (1 - 0.5 * abs(steps) / reach)
        settings = {**_LOOK, **placement(own, {}), "name": f"{own.name} nearby", "ndim": own.ndim}
        settings |= {"features": {}, "metadata": {}, "opacity": 0.45, "border_width": 0.08}
        if inside.any():
            settings["size"] = sizes[inside]
            settings["border_color"] = np.tile(own.border_color, (len(steps), 1, 1))[inside]
        new, selected = not self.present, set(self.viewer.layers.selection)
        layer = self.show((data[inside], {"size": 5} | settings, "points"))
        layer.editable = False
        if new:
            stack = self.viewer.layers
            stack.move(stack.index(layer), stack.index(own))
            stack.selection = selected
        if own is not self._own:
            self._own = own
            own.events.visible.connect(self._follow_visible)
            self.viewer.dims.events.ndisplay.connect(self._follow_visible)
        self._follow_visible()

    def _follow_visible(self) -> None:
        """In a view in 3-D all sources show anyway."""
        if self.present and self._own is not None:
            self.layer.visible = self._own.visible and self.viewer.dims.ndisplay == 2


def reader(path: str | list[str]) -> Callable[[str], list[Any]] | None:
    """For napari's File > Open. It passes napari's own CSV files back to napari, so that it can be
    chosen once for all of them."""
    if not isinstance(path, str):
        return None
    try:
        hdf5 = Path(path).suffix.lower() == ".hdf5"
        ours = io.holds_table(Path(path)) if hdf5 else holds_molecules(Path(path))
    except InputError, OSError:
        return None
    if ours:
        return lambda path: [any_layer_data(io.read_points(path))]
    own = path.endswith(".csv") and csv_to_layer_data(path)
    return (lambda _: [own]) if own else None
