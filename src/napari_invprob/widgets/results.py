"""The layers in which the runs on one input appear."""

from napari.components import ViewerModel
from napari.layers import Image

from napari_invprob.engine.run import Run
from napari_invprob.widgets.layers import LiveLayer, contrast_of

_RESIDUAL_LIMITS = (-3.0, 3.0)


class ResultLayers:
    """A preview has a layer of its own, so it never takes the place of a whole result."""

    def __init__(self, viewer: ViewerModel, source: Image) -> None:
        self.whole, self.preview = LiveLayer(viewer, source), LiveLayer(viewer, source)
        self.reblurred = LiveLayer(viewer, source, visible=False)
        self.residual = LiveLayer(viewer, source, colormap="twilight_shifted")
        self._shown: tuple[Run, int] | None = None

    def of(self, run: Run) -> LiveLayer:
        return self.whole if run.output.shape == run.plan.stack.shape else self.preview

    def show(self, run: Run) -> None:
        revision, glimpse, live = run.revision, run.glimpse, self.of(run)
        if glimpse is None or self._shown == (run, revision):
            return
        self._shown = run, revision
        name = run.output.name + (" preview" if live is self.preview else "")
        limits = tuple(live.source.contrast_limits) if live.source.rgb else contrast_of(glimpse)
        layer = live.show(run.output.data, name, run.region, limits)
        layer.metadata = {**run.result().metadata, "frame_interval_s": run.output.frame_interval_s}
        if live is self.whole:
            self.preview.remove()

    def finish(self, run: Run) -> None:
        self._shown = None
        self.show(run)
        if (layer := self.of(run).layer) is not None:
            layer.refresh()  # Also its thumbnail, which streaming leaves alone.
        if run.diagnostics and run.finished:
            reblurred, residual = run.diagnostics
            limits = tuple(self.whole.source.contrast_limits)
            self.reblurred.show(reblurred.data, reblurred.name, run.region, limits)
            self.residual.show(residual.data, residual.name, run.region, _RESIDUAL_LIMITS)
        elif run.finished:  # They would describe an earlier result.
            self.reblurred.remove()
            self.residual.remove()
