"""The layers in which the outputs of a run appear."""

import time
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_invprob.engine.memory import InMemory
from napari_invprob.engine.run import Run
from napari_invprob.jobs.layout import Layout, Region, shape_of
from napari_invprob.jobs.outputs import PLACE, RESULT, ImageOutput, Output, Picture, Summary
from napari_invprob.points import Points, Sources
from napari_invprob.stack import Stack
from napari_invprob.widgets import layers
from napari_invprob.widgets.contrast import SharedContrast
from napari_invprob.widgets.layers import LiveLayer
from napari_invprob.widgets.points import Anchor, LivePoints, layer_data, source_layer_data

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


class ResultLayers:
    """One layer for each output of the runs on a `source`."""

    def __init__(self, source: Image, contrast: SharedContrast) -> None:
        self.viewer, self.source, self.contrast = contrast.viewer, source, contrast
        self.live: dict[str, Any] = {}
        self.edited: dict[str, Any] = {}
        """The outputs that a view has changed since the run, by name. They are what is saved."""
        self._shown: dict[str, tuple[Run, int, bool]] = {}
        self._table_due = 0.0

    def layers(self) -> list[Layer]:
        return [live.layer for live in self.live.values() if live.layer in self.viewer.layers]

    @property
    def overlay(self) -> tuple[Image, Stack, Region] | None:
        """If the result lies on the data's grid: its layer, the data, and the part it covers."""
        if RESULT in self._shown and _is_overlay(run := self._shown[RESULT][0]):
            live = self.live[RESULT]
            return (live.layer, run.plan.stack, run.store.region) if live.present else None
        return None

    def channel(self, run: Run) -> int:
        """The channel on show, or else one that the run has calibrated."""
        seen = layers.visible_region(self.viewer, self.source, run.plan.source.axes)
        channel = run.plan.layout.channel_of(run.plan.seen(seen))
        return (
            channel if channel in run.plan.calibrations else min(run.plan.calibrations, default=0)
        )

    def name_of(self, layer: Layer) -> str | None:
        return next((name for name, live in self.live.items() if live.layer is layer), None)

    def shows(self, run: Run) -> bool:
        return any(state[0] is run for state in self._shown.values())

    def show(self, run: Run, final: bool) -> bool:
        """Bring the layers up to date, the result on top. Says whether there is anything to see."""
        store = run.store
        for output in reversed([run.plan.job.output(name) for name in store.wanted]):
            revision = int(final and run.complete)
            if isinstance(store, InMemory) and not isinstance(output, Summary):
                revision = store.revisions[output.name]
            if not revision or self._shown.get(output.name) == (run, revision, final):
                continue
            started = time.perf_counter()
            self.edited.pop(output.name, None)
            if output.kind is Stack:
                self._show_image(run, output, final)
            elif final or started > self._table_due:
                if len(table := run.result(output.name)) < _STREAMED or final:
                    self._show_table(run, output, table)
                self._table_due = time.perf_counter() + 15 * (time.perf_counter() - started)
            else:
                continue
            self._shown[output.name] = run, revision, final
        for name in set(self.live) - set(store.wanted) if final and run.done else ():
            self.live.pop(name).remove()  # It would describe an earlier result.
        return self.shows(run)

    def edit(self, run: Run, name: str, table: Sources) -> None:
        """Show another table in place of one of the run's. It is what is saved."""
        self._show_table(run, run.plan.job.output(name), table)
        self.edited[name] = table

    def _show_image(self, run: Run, output: Output, final: bool) -> None:
        image, layout = run.result(output.name), run.plan.layout
        look = look_of(output)
        look |= {"rgb": True} if "rgb" in look and "S" in image.axes else {}
        live = self.live.setdefault(output.name, LiveLayer(self.viewer, self.source, **look))
        new, result = not live.present, output.name == RESULT
        shares = (result and _is_overlay(run)) or (output.contrast == "data" and layout.aligned)
        store = run.store
        sample = store.contrast_samples.get(output.name) if isinstance(store, InMemory) else None
        if sample is None:
            sample = image.load({a: n // 2 for a, n in image.sizes.items() if a not in "YX"}, "YX")
        limits = limits_of(output, sample, self.source) if new or not shares else None
        where = placement_of(output, image, self.source, layout, run.store.region)
        selected = self.viewer.layers.selection.active
        layer = live.show(image.data, image.name, where, limits)
        if isinstance(output, Summary) and selected is not None:  # It comes after the result.
            self.viewer.layers.selection.active = selected
        if shares:
            self.contrast.join(layer)
        if shares and result:
            fit_channels(self.contrast, image, run.store.region)
        if new and result:
            self._replace_source(layer, run)
        layer.metadata = layers.metadata_of(image)
        if final:
            layer.refresh()  # Also its thumbnail, which streaming leaves alone.

    def _replace_source(self, result: Image, run: Run) -> None:
        """The result takes the place of the data in the picture, also among other channels."""
        stack, source = self.viewer.layers, self.source
        if not run.plan.layout.aligned:
            source.visible = False  # The data are of another shape, and would show around it.
            layers.frame(self.viewer, result)
        elif run.whole:
            result.blending, result.opacity = source.blending, source.opacity
            source.visible &= source.blending != "additive" and source.opacity == 1
            place = stack.index(source) + 1
            if any(one.visible and one.blending == "additive" for one in stack[place:-1]):
                stack.move(stack.index(result), place)

    def _show_table(self, run: Run, output: Output, table: Points | Sources) -> None:
        axes, look = run.plan.stack.axes, {} if run.whole else {"border_color": "#ff40ff"}
        live = self.live.setdefault(output.name, LivePoints(self.viewer, **look))
        if isinstance(table, Points):
            live.show(layer_data(table, Anchor.over(self.source, axes, table.pixel_size_nm or 1.0)))
        else:
            over = layers.placement(self.source, {})
            live.show(source_layer_data(table, axes[: self.source.ndim], over))

    def remove(self) -> None:
        while self.live:
            self.live.popitem()[1].remove()
        self._shown.clear()
