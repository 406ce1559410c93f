"""The layers in which the outputs of a run appear."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.layers import Points as PointsLayer

from napari_invprob.engine.memory import InMemory
from napari_invprob.engine.run import Run
from napari_invprob.jobs.layout import Layout, Region, shape_of
from napari_invprob.jobs.outputs import (
    PLACE,
    RESULT,
    ImageOutput,
    Output,
    Picture,
    Summary,
    TableOutput,
)
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.points import CHANNEL, ID, Points
from napari_invprob.stack import Stack
from napari_invprob.widgets import layers, origins, points
from napari_invprob.widgets.contrast import SharedContrast
from napari_invprob.widgets.edits import Edits
from napari_invprob.widgets.layers import LayerData, LiveLayer
from napari_invprob.widgets.points import (
    Anchor,
    LivePoints,
    NearbyPoints,
    layer_data,
    source_layer_data,
)

_STREAMED = 100_000  # Points. More would stall the window, and reach their layer at the end.


def placement_of(
    output: Output, image: Stack, source: Image, layout: Layout, region: Region, lead: str = ""
) -> dict[str, Any]:
    """Where the `image` of an output for a region lies. A `lead` is one more axis in front."""
    if not isinstance(output, ImageOutput):
        anchor = Anchor.over(source, layout.data.axes, 1.0)
        if isinstance(output, Summary):
            *corner, step = image.metadata.get(PLACE, (-image.sizes["Y"] - 2.0, 0.0, 1.0))
            return anchor.picture(np.array(corner), step, lead)
        corner, step = [region[a].start for a in "YX"], shape_of(region, "X")[0] / image.sizes["X"]
        return anchor.picture(np.array(corner), step, lead)
    like = output.like(layout)
    if axis := split_axis(source, layout, like):
        like = like.part({axis: 0})
    if layout.aligned or output.grid == "data":
        where = layers.placement(source, layout.within(like, region))
    elif str(source.units[-1]) == "pixel" and "X" in like.pixel_size_um:
        # Only the settings give a size, and napari cannot mix it with the pixels of the source.
        box, size = layout.within(like, region), layout.data.pixel_size_um.get("X")
        where = layers.own_placement(like.replace(pixel_size_um={}), box)
        step = abs(source.scale[-1]) * (like.pixel_size_um["X"] / size if size else 1.0)
        for key in ("scale", "translate"):
            where[key] = [
                v * (step if a in "YX" else 1) for a, v in zip(box, where[key], strict=False)
            ]
    else:
        where = layers.own_placement(
            layers.in_units_of(layout.data, like), layout.within(like, region)
        )
    return layers.led_by(lead, where) if lead else where


def split_axis(source: Image, layout: Layout, image: Stack) -> str | None:
    """The axis along which an image has to be split, to lie over the layers of an overlay."""
    if not (group := origins.group_of(source)):
        return None
    same = layout.data.shape == group.stack.shape
    axis = layout.data.axes[group.stack.axes.index("C")] if same else "C"
    return axis if axis in image.axes else None


def limits_of(output: Output, sample: np.ndarray, source: Image) -> tuple[float, float]:
    if isinstance(output.contrast, tuple):
        return output.contrast
    if output.contrast == "data" or (source.rgb and output.name == RESULT):
        return tuple(source.contrast_limits)
    if output.contrast == "sparse":
        return layers.picture_limits(sample)
    low, high = layers.contrast_of(sample)
    return (-max(high, -low), max(high, -low)) if output.contrast == "signed" else (low, high)


def look_of(output: Output) -> dict[str, Any]:
    look: dict[str, Any] = {"visible": output.visible}
    look |= {"colormap": output.colormap} if output.colormap else {}
    look |= {"blending": "additive"} if isinstance(output, Picture) else {}
    return look if isinstance(output, ImageOutput) else look | {"rgb": False}


def fit_channels(contrast: SharedContrast, image: Stack, region: Region) -> None:
    """Fit the contrast to each channel of a result; to the frame on show, and to the middle
    plane of one that is not in memory."""
    axis, lazy = image.channel_axis, not isinstance(image.data, np.ndarray)
    seen = layers.visible_region(contrast.viewer, contrast.source, contrast.stack.axes)
    where: dict[str, Any] = {a: n // 2 for a, n in image.sizes.items() if a not in "YX" and lazy}
    if "T" in image.axes and "T" in seen and "T" in region:
        where["T"] = min(max(seen["T"].start - region["T"].start, 0), image.sizes["T"] - 1)
    for k in range(image.channels):
        index = [(where | {axis or "": k}).get(a, slice(None)) for a in image.axes]
        first = region[axis].start if axis and axis in region else 0
        contrast.fit(first + k, np.asarray(image.data[*index]))


def _is_overlay(run: Run) -> bool:
    layout = run.plan.layout
    image = run.plan.job.outputs[0].kind is Stack
    return image and layout.aligned and layout.frame.shape == run.plan.source.shape


class Overlay(NamedTuple):
    """A result that lies on the grid of its data, or one channel of it."""

    before: Image
    after: Image
    region: Region
    """The part of `before` that it covers."""


class ResultLayers:
    """The layers of the runs on a `source`, and what they hold.

    What they show, what is saved and the recipe in it all come from here, so they agree.
    """

    def __init__(self, viewer: ViewerModel, source: Image, edits: Edits) -> None:
        self.viewer, self.source, self.edits = viewer, source, edits
        self.live: dict[tuple[str, int], Any] = {}
        """By the name of the output, and by the channel if each has a layer."""
        self.run: Run | None = None
        """The one whose result is on show."""
        self.mark: object = None
        """The `mark_of` the source from which that run was made."""
        self.wanted: Recipe | None = None
        """The source's settings as the panel last had them, unless they were not valid."""
        self.on_edit: Callable[[], object] = lambda: None
        self._sources = origins.siblings(source, viewer.layers)
        self._table: Any = None
        """The table on show, with any new threshold and any edits."""
        self._places = np.zeros((0, 0))
        self._recipe: Recipe | None = None
        self._shown: dict[str, tuple[Run, int, bool]] = {}
        self._table_due, self._writing = 0.0, False
        self._nearby = NearbyPoints(viewer)
        viewer.layers.events.removed.connect(self._removed)

    def layers(self, name: str | None = None) -> list[Any]:
        own = (live for (output, _), live in self.live.items() if name in (None, output))
        return [live.layer for live in own if live.present]

    def sources(self) -> list[Image]:
        return [layer for layer in self._sources.values() if layer in self.viewer.layers]

    @property
    def recipe(self) -> Recipe:
        """The one that gives what is on show."""
        assert self.run
        return self._recipe or self.run.plan.recipe

    @property
    def outdated(self) -> str:
        """What has changed since the result was made, if anything: "settings" or "data"."""
        if self.mark != layers.mark_of(self.source):
            return "data"
        return "" if self.wanted == self.recipe else "settings"

    @property
    def summary(self) -> str:
        """How the run has ended, in a sentence or two."""
        assert self.run
        run, result = self.run, self.run.plan.job.outputs[0]
        if not run.complete:
            return "Stopped. The result is unfinished."
        count = "Done"
        if isinstance(result, TableOutput):
            edits = f" (edited: {self.edits})" if str(self.edits) else ""
            count = f"{result.counted(self.output(RESULT))}{edits}"
        more = (
            "Run solves all frames" if run.plan.job.framewise else "“Apply to all” solves the rest"
        )
        return f"{count}." if run.whole else f"Preview. {count}. {more}."

    def output(self, name: str) -> Any:
        """An output as it is on show."""
        assert self.run
        if name == RESULT and self._table is not None:
            self._edited()
            return self._table
        return self._shown.get(name, [self.run])[0].result(name)

    @property
    def overlays(self) -> dict[int, Overlay]:
        """By channel. There are none unless the result lies on the data's grid."""
        if not (self.run and _is_overlay(self.run)):
            return {}
        return {
            k: Overlay(self._sources[k], live.layer, self.run.store.region)
            for (name, k), live in self.live.items()
            if name == RESULT and live.present and self._sources.get(k) in self.viewer.layers
        }

    def channel(self, run: Run) -> int:
        """The channel on show, or else one that the run has calibrated."""
        channel, known = 0, run.plan.calibrations
        if group := origins.group_of(self.source):
            channel = group.current
        elif self.source in self.viewer.layers:
            seen = layers.visible_region(self.viewer, self.source, run.plan.source.axes)
            channel = run.plan.layout.channel_of(run.plan.seen(seen))
        return channel if channel in known else min(known, default=0)

    def name_of(self, layer: Layer | None) -> str | None:
        own = (name for (name, _), live in self.live.items() if live.layer is layer)
        return None if layer is None else next(own, None)

    def show(self, run: Run, mark: object, final: bool) -> None:
        """Bring the layers up to date, the result on top."""
        store = run.store
        for output in reversed([run.plan.job.output(name) for name in store.wanted]):
            revision = int(final and run.complete)
            if isinstance(store, InMemory) and not isinstance(output, Summary):
                revision = store.revisions[output.name]
            if not revision or self._shown.get(output.name) == (run, revision, final):
                continue
            started = time.perf_counter()
            if output.kind is Stack:
                self._show_image(run, output, final)
            elif final or started > self._table_due:
                if len(table := run.result(output.name)) >= _STREAMED and not final:
                    continue
                self._show_table(run, table, final)
                self._table_due = time.perf_counter() + 15 * (time.perf_counter() - started)
            else:
                continue
            self._shown[output.name] = run, revision, final
            if output.name == RESULT:
                self.run, self.mark, self._recipe = run, mark, None
                self.wanted = run.plan.recipe
        if final and run is self.run:  # Any other layer would describe an earlier result.
            for key in [key for key in self.live if self._shown[key[0]][0] is not run]:
                self.live.pop(key).remove()

    def rethreshold(self, recipe: Recipe, table: Any) -> None:
        """Show the table that the run would give with this recipe."""
        assert self.run
        self._show_table(self.run, table, final=True)
        self._recipe = recipe

    def _show_image(self, run: Run, output: Output, final: bool) -> None:
        image, layout, region = run.result(output.name), run.plan.layout, run.store.region
        where = placement_of(output, image, self.source, layout, region)
        axis = split_axis(self.source, layout, image) if isinstance(output, ImageOutput) else None
        store, selected = run.store, self.viewer.layers.selection.active
        sample = store.contrast_samples.get(output.name) if isinstance(store, InMemory) else None
        for k in range(image.sizes[axis] if axis else 1):
            own = layers.channel_stack(image, axis, k) if axis else image
            layer = self._show_layer(run, output, k, own, where, None if axis else sample)
            layer.metadata = layers.metadata_of(own)
            if final:
                layer.refresh()  # Also its thumbnail, which streaming leaves alone.
        if isinstance(output, Summary) and selected is not None:  # It comes after the result.
            self.viewer.layers.selection.active = selected

    def _show_layer(
        self, run: Run, output: Output, k: int, image: Stack, where: Any, sample: Any
    ) -> Image:
        source, look = self._sources.get(k, self.source), look_of(output)
        look |= {"rgb": True} if "rgb" in look and "S" in image.axes else {}
        look |= {"rgb": False} if "S" not in image.axes else {}
        if (group := origins.group_of(source)) and isinstance(output, ImageOutput):
            if output.colormap:  # Its colours are not the channel's, and would not add up.
                look["visible"] &= k == group.current
            else:
                dyes = group.stack.fluorescent  # A lamp would outshine them.
                look["visible"] &= not dyes or k in dyes
                look["blending"] = "additive"
        live = self.live.setdefault((output.name, k), LiveLayer(self.viewer, source, **look))
        new, result = not live.present, output.name == RESULT
        aligned = output.contrast == "data" and run.plan.layout.aligned
        shares = ((result and _is_overlay(run)) or aligned) and source in self.viewer.layers
        if sample is None:
            sample = image.load({a: n // 2 for a, n in image.sizes.items() if a not in "YX"}, "YX")
        limits = limits_of(output, sample, source) if new or not shares else None
        layer = live.show(image.data, image.name, where, limits)
        if shares:
            (contrast := SharedContrast.of(self.viewer, source)).join(layer)
            if result:
                fit_channels(contrast, image, run.store.region)
        if new and result and source in self.viewer.layers:
            self._replace_source(source, layer, run)
        return layer

    def _replace_source(self, source: Image, result: Image, run: Run) -> None:
        """The result takes the place of the data in the picture, also among other channels."""
        stack = self.viewer.layers
        if not run.plan.layout.aligned:
            source.visible = False  # The data are of another shape, and would show around it.
            layers.frame(self.viewer, result)
        elif run.whole:
            result.blending, result.opacity = source.blending, source.opacity
            source.visible &= source.blending != "additive" and source.opacity == 1
            place = stack.index(source) + 1
            lit = any(one.visible and one.blending == "additive" for one in stack[place:-1])
            if lit and not origins.group_of(source):
                stack.move(stack.index(result), place)
        elif origins.group_of(source) and [result] == [x for x in self.layers(RESULT) if x.visible]:
            result.blending = "translucent_no_depth"  # It hides the data, and the others add to it.

    def _content(self, run: Run, table: Any) -> LayerData:
        stack = run.plan.stack
        if isinstance(table, Points):
            anchor = Anchor.over(self.source, stack.axes, table.pixel_size_nm or 1.0)
            data, settings, kind = layer_data(table, anchor)
        else:
            axes = origins.shown_axes(self.source, stack.axes)[: self.source.ndim]
            data, settings, kind = source_layer_data(table, axes, layers.placement(self.source, {}))
        if origins.group_of(self.source) and CHANNEL in table.columns and len(table):
            colours = np.array([stack.colour_of(k) for k in range(stack.channels)])
            settings["border_color"] = colours[table[CHANNEL] - isinstance(table, Points)]
        elif not run.whole:
            settings["border_color"] = "#ff40ff"
        return data, settings, kind

    def _show_table(self, run: Run, table: Any, final: bool) -> None:
        live = self.live.setdefault((RESULT, 0), LivePoints(self.viewer))
        known, content = live.layer, self._content(run, table)
        if known is not None and not live.present:
            self.edits.clear()  # They went with the layer.
        if final and str(self.edits):
            table = self._marked(run, self.edits.applied(table, content[0]))
            content = self._content(run, table)
        self._table, self._places, self._writing = table, np.array(content[0]), True
        try:
            layer = live.show(content)
        finally:
            self._writing = False
        layer.editable = final  # The next rows would overwrite an edit.
        if layer is not known:
            layer.events.data.connect(self._data_changed)
        self._show_nearby(run, layer if final else None)

    def _show_nearby(self, run: Run, layer: PointsLayer | None) -> None:
        if layer is None or len(layer.data) >= _STREAMED:
            self._nearby.remove()
        else:
            self._nearby.follow(layer, run.plan.stack.sizes.get("Z", 1))

    def _removed(self, event: Any) -> None:
        if not self.layers(RESULT):
            self._nearby.remove()

    def _marked(self, run: Run, table: Any) -> Any:
        """An edited table, with what follows from its positions, and a record of the edits."""
        table = run.plan.job.amended(table, run.plan.sampler(0))
        columns = dict(table.columns) | run.plan.stack.world_columns(table.columns)
        metadata = {**table.metadata, "edited": self.edits.counts}
        return table.replace(columns=columns, metadata=metadata)

    def _data_changed(self, event: Any) -> None:
        if not self._writing and not str(event.action).endswith("ing") and self._edited():
            self.on_edit()

    def _edited(self) -> bool:
        """Take in what the user has done to the points, and say if there was anything."""
        layer: PointsLayer = next(iter(self.layers(RESULT)), None)
        if layer is None or not self.run or np.array_equal(layer.data, self._places):
            return False
        table, now = self._table, np.array(layer.data)
        rows = np.r_[: len(table), np.full(max(len(now) - len(table), 0), -1)]  # New ones are last.
        if len(now) < len(table):
            order = np.argsort(table[ID])
            rows = order[np.searchsorted(table[ID], layer.features[ID], sorter=order)]
        channel = self.channel(self.run) + isinstance(table, Points)
        table = self.edits.take(table, self._places, rows, now, points.placed(layer), channel)
        self._table, self._places = self._marked(self.run, table), now
        layer.features = dict(self._table.columns)
        layer.metadata = {**layer.metadata, "edited": self.edits.counts}
        self._show_nearby(self.run, layer)
        return True

    def remove(self) -> None:
        while self.live:
            self.live.popitem()[1].remove()
        self._shown.clear()
        self.run = self._table = None
