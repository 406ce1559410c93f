"""Source finding by convolutional group-sparse coding."""

from napari_invprob.jobs.sources.job import Penalty, SourceFinding

__all__ = ["Penalty", "SourceFinding"]
