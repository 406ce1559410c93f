"""What a recipe says of each pixel of the camera: its maps, its flats and its darks."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob.errors import InputError
from napari_invprob.inputs.images import ImageSources, stack_from
from napari_invprob.screening.response import Response
from napari_invprob.settings import setting
from napari_invprob.stack import Stack

_MAPS = ("offset", "variance", "gain")
_DIMMEST = 0.05  # Of the usual flat. Dividing by less would mostly show the flat's own errors.


def maps_setting() -> Any:
    """The setting `camera_maps`, for each job that takes them."""
    return setting(
        (),
        "Camera maps",
        "The offset, the variance in the dark and the gain of each pixel: three images, or a .npz"
        " file with those names.",
        blank="all pixels alike",
        advanced=True,
    )


def camera_maps(sources: ImageSources, data: Stack) -> np.ndarray:
    """The offset, the variance and the gain of each pixel. One without a gain is NaN."""
    first = sources[0]
    if len(sources) == 1 and isinstance(first, Path) and first.suffix in (".npz", ".mat", ".h5"):
        stacks = [stack_from(first, name) for name in _MAPS]
    else:
        stacks = [stack_from(source) for source in sources]
    arrays = [np.asarray(stack.data, np.float32) for stack in stacks]
    planes = [plane for array in arrays for plane in array.reshape(-1, *array.shape[-2:])]
    shape = (data.sizes["Y"], data.sizes["X"])
    whose = "movie's" if "T" in data.axes else "image's"
    if [plane.shape for plane in planes] != [shape] * 3:
        raise InputError(
            f"The camera's maps have the shapes {[array.shape for array in arrays]}. Give the"
            f" offset, the variance and the gain, each cut to the {whose} {shape} (--camera-maps)."
        )
    maps = np.array(planes)
    usable = np.isfinite(maps).all(axis=0) & (maps[1] >= 0) & (maps[2] > 0)
    if usable.mean() < 0.5 or np.median(maps[2, usable]) > max(np.median(maps[0, usable]), 50):
        raise InputError(
            "The camera's maps are not an offset, a variance and a positive gain. Give them in"
            " that order, in ADU, ADU² and ADU/photon (--camera-maps)."
        )
    return np.where(usable, maps, np.float32(np.nan))


def response(
    data: Stack, channel: int, flats: ImageSources, darks: ImageSources, maps: ImageSources
) -> Response:
    """That of one channel. The flats have the dark in them, as they were recorded."""
    shape = data.sizes["Y"], data.sizes["X"]
    dark = extra = np.zeros(shape, np.float32)
    scale = gain = np.ones(shape, np.float32)
    if maps:
        dark, variance, gain = camera_maps(maps, data)
        scale = gain = gain / np.nanmedian(gain)
        extra = np.fmax(variance - np.nanmedian(variance), 0)
    if darks:
        dark = _mean_frame(darks, "darks", data, channel)
    if flats:
        flat = _mean_frame(flats, "flats", data, channel) - dark
        lit = flat > _DIMMEST * np.quantile(np.nan_to_num(flat), 0.9)
        if np.mean(flat > 0) < 0.75 or lit.mean() < 0.25:
            raise InputError(
                "The flats are not brighter than the darks. Give images of an even specimen as they"
                " were recorded (--flats), and images without light (--darks)."
            )
        scale = np.where(lit, flat / flat[lit].mean(), np.float32(np.nan))
    return Response(dark, np.where(np.isnan(dark), np.float32(np.nan), scale), gain, extra)


def _mean_frame(sources: ImageSources, role: str, data: Stack, channel: int) -> np.ndarray:
    """From one file, which may have the data's channels, or from one file for each channel."""
    if len(sources) == data.channels:
        sources = sources[channel : channel + 1]
    elif len(sources) > 1 and data.channels > 1:
        raise InputError(
            f"There are {len(sources)} files of {role} for {data.channels} channels. Give one for"
            f" all, or one for each (--{role})."
        )
    shape, count = (data.sizes["Y"], data.sizes["X"]), 0
    total = np.zeros(shape)
    for stack in (stack_from(source, role) for source in sources):
        own = stack.sizes["Y"], stack.sizes["X"]
        if own != shape or stack.channels not in (1, data.channels) or stack.is_complex:
            raise InputError(
                f"The {role} have {stack.channels} channel(s) of {own} pixels, and the data"
                f" {data.channels} of {shape}. Record them as the data were (--{role})."
            )
        for where in stack.images("YX"):
            if stack.channels == 1 or stack.channel_of(where) == channel:
                total, count = total + stack.load(where, "YX"), count + 1
    if np.isfinite(total).mean() < 0.5:
        raise InputError(f"The {role} are mostly NaN. Give them as they were recorded (--{role}).")
    return (total / count).astype(np.float32)
