"""Time-activity curves."""

from collections.abc import Mapping

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.stack import Stack


def frame_times(series: Stack) -> np.ndarray | None:
    """The middle of each frame in seconds, if that is known."""
    frames = series.sizes["T"]
    if len(durations := np.array(series.metadata.get("durations_s", ()), float)) == frames:
        return np.cumsum(durations) - durations / 2
    return series.frame_interval_s * np.arange(frames) if series.frame_interval_s else None


def voxel_curve(series: Stack, where: Mapping[str, int]) -> np.ndarray:
    return series.load({axis: i for axis, i in where.items() if axis != "T"}, "T")


def region_curves(
    series: Stack, labels: np.ndarray, where: Mapping[str, int]
) -> dict[int, np.ndarray]:
    """The mean over each label. Labels are YX, on the slice at `where`, or ZYX. If they have the
    series' own shape, what is drawn on any frame counts for all."""
    if labels.shape == series.shape:
        labels = labels.max(axis=series.axes.index("T"))
    axes = "ZYX"[-labels.ndim :]
    if labels.shape != tuple(series.sizes.get(axis) for axis in axes):
        raise InputError(
            f"The labels have shape {labels.shape}, and {series.name} has {series.shape}. Draw"
            " labels of its size."
        )
    inside = labels != 0
    names, index, sizes = np.unique(labels[inside], return_inverse=True, return_counts=True)
    fixed = {axis: i for axis, i in where.items() if axis not in axes}
    frames = (series.load({**fixed, "T": t}, axes)[inside] for t in range(series.sizes["T"]))
    means = np.array([np.bincount(index, frame, names.size) / sizes for frame in frames])
    return dict(zip(names.tolist(), means.T, strict=True))
