"""Time-activity curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.stack import Stack


def frame_starts(durations: np.ndarray, given: Any = None) -> np.ndarray:
    """When each frame begins. Unless all are `given`, each follows the last, from 0 or from the
    one that is given."""
    starts = np.ravel(0.0 if given is None else given).astype(float)
    if starts.size == 1:
        return starts + np.cumsum(durations) - durations
    if starts.size != durations.size or (np.diff(starts) <= 0).any():
        raise InputError(
            f"There are {durations.size} durations and {starts.size} starts. Give the start of the"
            " first frame, or those of all in rising order."
        )
    return starts


def frame_spans(
    series: Stack, durations: Sequence[float] = ()
) -> tuple[np.ndarray, np.ndarray] | None:
    """The start and the duration of each frame in seconds, if they are known or given."""
    frames, own = series.sizes["T"], series.companions
    stated = series.metadata.get("durations_s", own.get("durations", ()))
    seconds = np.ravel(durations or stated).astype(float)
    if not seconds.size and series.frame_interval_s:
        seconds = np.full(frames, series.frame_interval_s)
    if seconds.size != frames or not (seconds > 0).all():
        return None
    starts = None if durations else series.metadata.get("starts_s", own.get("starts"))
    return frame_starts(seconds, starts), seconds


def frame_times(series: Stack) -> np.ndarray | None:
    """The middle of each frame in seconds, if that is known. Even frames count from the first."""
    bare = series.replace(frame_interval_s=None)
    if spans := frame_spans(bare):
        return spans[0] + spans[1] / 2
    interval = series.frame_interval_s
    return interval * np.arange(series.sizes["T"]) if interval else None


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
