"""Which result the Reconstruct panel speaks of, and in what state that is."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_invprob.jobs.outputs import RESULT
from napari_invprob.widgets import origins
from napari_invprob.widgets.results import ResultLayers


class State(Enum):
    """What the panel says of the selected result. The status, the verdict and the buttons follow
    from it, in `ReconstructPanel.refresh`."""

    NONE = auto()
    """There is no result yet."""
    RUNNING = auto()
    SAVED = auto()
    """The selected layer is a result from a file, which has its verdict with it."""
    OUT_OF_DATE = auto()
    """The settings or the data have changed since the result was made."""
    UNFINISHED = auto()
    DONE = auto()


class Selected(NamedTuple):
    state: State
    results: ResultLayers | None = None
    output: str = RESULT
    """The name of the one that Save writes."""
    saved: Mapping[str, Any] = {}
    """The metadata of a result from a file."""

    @property
    def status(self) -> str:
        if self.results and self.state is State.OUT_OF_DATE:
            return f"Out of date: the {self.results.outdated} have changed. Press Run."
        return self.results.summary if self.results else ""


def selected(viewer: ViewerModel, every: list[ResultLayers], source: Image | None) -> Selected:
    """The output in the active layer. Else it is the result of the `source`, the whole one if that
    is as up to date as a preview; or else the last one whose source was deleted."""
    active, every = viewer.layers.selection.active, [one for one in every if one.run]
    for results in every:
        if name := results.name_of(active):
            return Selected(_state_of(results), results, name)
    if "findings" in (metadata := _metadata(active)):
        return Selected(State.SAVED, saved=metadata)
    every = [one for one in every if one.layers(RESULT)]
    own = [one for one in every if one.source is source]
    own = own or [one for one in every if one.source not in viewer.layers][-1:]
    own.sort(key=lambda one: (bool(one.outdated), not (one.run and one.run.whole)))
    return Selected(_state_of(own[0]), own[0]) if own else Selected(State.NONE)


def _state_of(results: ResultLayers) -> State:
    if results.outdated:
        return State.OUT_OF_DATE
    return State.DONE if results.run and results.run.complete else State.UNFINISHED


def _metadata(layer: Layer | None) -> Mapping[str, Any]:
    """With that of its file, if napari's own reader has opened it."""
    if isinstance(layer, Image) and layer.source.path and (origin := origins.origin_of(layer)):
        return origin.stack.metadata
    return {} if layer is None else layer.metadata
