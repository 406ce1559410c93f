"""Sinograms that were stored as the columns or the rows of a matrix."""

import math

import numpy as np

from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError, note
from napari_invprob.stack import Stack

_LONG, _SLENDER = 1024, 16  # The least length, and the least ratio of the sides, of a suspect.
_MOST_BINS = 32768


def unflattened(stack: Stack, views: int, bins: int) -> Stack:
    """A series of sinograms. The bins or the views may run fastest: the smoother reading holds."""
    if stack.shape[-2:] == (views, bins):
        return stack
    if len(stack.shape) != 2 or views * bins not in stack.shape:
        raise InputError(
            f"{views} angles of {bins} bins make {views * bins:,} values, but {stack.name} has"
            f" shape {stack.shape}. --sinogram-shape takes a matrix with one sinogram in each"
            " column or row."
        )
    require_memory(8.0 * math.prod(stack.shape), f"Reading {stack.name}", "Split it.")
    rows = np.asarray(stack.data)
    rows = rows if rows.shape[1] == views * bins else rows.T

    def roughness(series: np.ndarray) -> float:
        total = np.nansum(series, axis=0, dtype=float)
        return float(sum(np.sum(np.diff(total, axis=axis) ** 2) for axis in (0, 1)))

    readings = rows.reshape(-1, views, bins), rows.reshape(-1, bins, views).swapaxes(1, 2)
    data = np.ascontiguousarray(min(readings, key=roughness))
    if len(data) == 1:
        return stack.replace(data=data[0], axes="YX")
    note(f"The {len(data)} sinograms of {stack.name} are taken as frames in time.", code="axes")
    return stack.replace(data=data, axes="TYX")


def refuse_flattened(stack: Stack) -> None:
    """Raise for a slender matrix that repeats along its length, as one view follows another."""
    length = max(stack.shape)
    if len(stack.shape) != 2 or length < max(_LONG, _SLENDER * min(stack.shape)):
        return
    axis, other = sorted(stack.axes, key=stack.sizes.__getitem__, reverse=True)
    part = stack.load({axis: slice(2**19), other: slice(-16, None)}, other + axis)
    line = np.nansum(part, axis=0, dtype=float)

    def change(lag: int) -> float:
        return float(np.mean((line[lag:] - line[:-lag]) ** 2))

    lags = [n for n in range(16, min(line.size // 16, 4096) + 1) if not length % n]
    bins = min(lags, key=change, default=0)
    repeats = bins and change(bins) < 0.25 * change(bins // 2)
    if repeats or length > _MOST_BINS:
        guess = f", which look like {length // bins} {bins}" if repeats else ""
        raise InputError(
            f"{stack.name} has shape {stack.shape}, so it seems to hold flattened sinograms. Give"
            f" their angles and bins with --sinogram-shape{guess}. If it is one sinogram, give"
            " --axes YX."
        )
