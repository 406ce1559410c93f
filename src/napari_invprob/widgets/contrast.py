"""One contrast for the data and their results, and one for each channel."""

import math
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_invprob.widgets import layers, origins

Limits = tuple[float, float]
LOOK = ("contrast_limits", "gamma", "colormap")
_SAMPLES = 40_000
_MOST_WHITE = 0.005  # The share of a result that may lie above the data's own limits.
_ATTRIBUTE = "_invprob_contrast"  # On the layer, so that both are freed together.


class SharedContrast:
    """Keeps the look of `others` equal to that of the `source`, whichever the user changes.

    A layer has one look for all its planes. So where the channels lie along a slider, this keeps
    a look for each, and changes over with the slider.
    """

    def __init__(self, viewer: ViewerModel, source: Image) -> None:
        self.viewer, self.source, self.stack = viewer, source, layers.own_stack(source)
        self.others: list[Image] = []
        axis = None if source.rgb else self.stack.channel_axis
        self._axis = self.stack.axes.index(axis) if axis and self.stack.channels > 1 else None
        self._looks: dict[int, dict[str, Any]] = {}
        self._chosen: set[int] = set()
        """The channels whose limits the user has set."""
        self._of_data: dict[int, Limits] = {}
        self._first = self._now()
        self._channel, self._applying = self.channel(), False
        self._listen(source, "connect")
        viewer.dims.events.point.connect(self._slid)
        viewer.layers.events.removed.connect(self._removed)

    @staticmethod
    def of(viewer: ViewerModel, source: Image) -> SharedContrast:
        """The layer's own. It starts anew if the layer's data have changed their shape."""
        known = getattr(source, _ATTRIBUTE, None)
        if known is None or known.stack.shape != origins.pixels_of(source).shape:
            setattr(source, _ATTRIBUTE, SharedContrast(viewer, source))
            if known:
                known._release()
        return getattr(source, _ATTRIBUTE)

    def tell_channels_apart(self) -> None:
        """Give each channel of the source its look, also while there is no result."""
        if self._axis is not None:
            self._channel = self.channel()
            self._apply()

    def _removed(self, event: Any) -> None:
        if event.value is self.source:
            self._release()
            setattr(self.source, _ATTRIBUTE, None)
        else:
            self.leave(event.value)

    def _release(self) -> None:
        self.viewer.dims.events.point.disconnect(self._slid)
        self.viewer.layers.events.removed.disconnect(self._removed)
        for layer in (self.source, *self.others):
            self._listen(layer, "disconnect")

    def state(self) -> Any:
        return {k: dict(look) for k, look in self._looks.items()}, set(self._chosen), self._now()

    def restore(self, state: Any) -> None:
        self._looks, self._chosen, look = state
        self._channel = self.channel()
        self._looks.setdefault(self._channel, look)
        self._apply()

    def _now(self) -> dict[str, Any]:
        return {name: getattr(self.source, name) for name in LOOK}

    def _listen(self, layer: Image, how: str) -> None:
        for name in LOOK:
            getattr(getattr(layer.events, name), how)(self._edited)

    def join(self, layer: Image) -> None:
        if layer not in self.others:
            self.others.append(layer)
            self._listen(layer, "connect")
            self._apply()

    def leave(self, layer: Image) -> None:
        if layer in self.others:
            self.others.remove(layer)
            self._listen(layer, "disconnect")

    def channel(self) -> int:
        if self._axis is None or self.viewer.dims.ndim < self.source.ndim:
            return 0
        index = round(self.source.world_to_data(self.viewer.dims.point)[self._axis])
        return min(max(index, 0), self.stack.channels - 1)

    def fit(self, channel: int, result: np.ndarray) -> None:
        """Make the limits of a channel hold both the data and this part of its result."""
        if channel in self._chosen or self.source.rgb or not (sample := _sample(result)).any():
            return
        look = self._look(channel)
        own, data = layers.contrast_of(sample), self._limits_of_data(channel)
        limits = min(own[0], data[0]), max(own[1], data[1])
        low, high = look["contrast_limits"]
        white, dim = np.mean(sample > high) > _MOST_WHITE, high - low > 1.3 * (limits[1] - low)
        if white or dim:
            look["contrast_limits"] = limits
            self._apply()

    def gain(self) -> float:
        """The round factor by which the data would fill the range of the channel on show, if they
        are too dark to see beside their result; else 1."""
        low, high = self.source.contrast_limits
        used = self._limits_of_data(self._channel)[1] - low
        return float(int((high - low) / used)) if 0 < 2 * used < high - low else 1.0

    def _limits_of_data(self, channel: int) -> Limits:
        if channel not in self._of_data:
            seen = layers.visible_region(self.viewer, self.source, self.stack.axes)
            where: dict[str, Any] = {a: seen[a].start if a in seen else 0 for a in self.stack.axes}
            where |= {a: slice(None, None, 1 + self.stack.sizes[a] // 512) for a in "YX"}
            if self._axis is not None:
                where[self.stack.axes[self._axis]] = channel
            self._of_data[channel] = layers.contrast_of(np.nan_to_num(self.stack.load(where, "YX")))
        return self._of_data[channel]

    def _look(self, channel: int) -> dict[str, Any]:
        if channel not in self._looks:
            look = self._looks[channel] = dict(self._first)
            if self._axis is not None:
                look["contrast_limits"] = self._limits_of_data(channel)
                colours = self.stack.channel_colours
                if colours and colours[channel] and look["colormap"].name == "gray":
                    look["colormap"] = colours[channel]
        return self._looks[channel]

    def _slid(self, _: object) -> None:
        if self.source in self.viewer.layers and self.channel() != self._channel:
            self._channel = self.channel()
            self._apply()

    def _edited(self, event: Any) -> None:
        if not self._applying:
            self._look(self._channel)[event.type] = getattr(event.source, event.type)
            if event.type == "contrast_limits":
                self._chosen.add(self._channel)
            self._apply()

    def _apply(self) -> None:
        look, self._applying = self._look(self._channel), True
        try:
            for layer in (self.source, *self.others):
                (low, high), (first, last) = look["contrast_limits"], layer.contrast_limits_range
                if low < first or high > last:
                    layer.contrast_limits_range = min(low, first), max(high, last)
                if list(layer.contrast_limits) != [low, high]:
                    layer.contrast_limits = low, high
                for name in LOOK[1:]:
                    if getattr(layer, name) != look[name]:
                        setattr(layer, name, look[name])
            look["colormap"] = self.source.colormap
        finally:
            self._applying = False


def _sample(image: np.ndarray) -> np.ndarray:
    """Every few rows and columns, of every plane."""
    step = max(round(math.sqrt(image.size / _SAMPLES)), 1)
    sample = image[..., ::step, ::step]
    return abs(sample) if np.iscomplexobj(sample) else sample
