"""The gate's contact sheets: the data beside the result, for each case of a job and a group."""

import itertools
import math

import numpy as np
from PIL import Image, ImageDraw

SIDE = 224
_COLUMNS, _CAPTION = 4, 28


def thumbnails(pictures):
    """The middle of each picture with its pixels intact, since shrinking would hide the noise."""
    return [_thumbnail(image, marks) for image, marks in pictures]


def _thumbnail(image, marks):
    zoom = max(SIDE // max(image.shape), 1)
    corner = np.maximum(np.array(image.shape) - SIDE, 0) // 2
    part = np.nan_to_num(np.float32(image[corner[0] :, corner[1] :][:SIDE, :SIDE]))
    low, high = np.quantile(part, [0.001, 0.999])
    grey = np.uint8(255 * np.clip((part - low) / (high - low or 1), 0, 1))
    picture = Image.fromarray(np.kron(grey, np.ones((zoom, zoom), np.uint8))).convert("RGB")
    for y, x in () if marks is None else zoom * (marks - corner + 0.5):
        ImageDraw.Draw(picture).circle((x, y), 4, outline="cyan")
    return picture


def summary(figures):
    scores = [f"{name} {value:g}" for name, value in figures.items() if name != "warnings"]
    return ", ".join(scores + figures["warnings"])


def write(folder, outcomes, failed):
    """A file such as deconvolve-pairs.png for each group. Cases that failed are titled in red."""
    folder.mkdir(parents=True, exist_ok=True)
    width, height = 2 * SIDE + 8, SIDE + _CAPTION + 4
    for group, members in itertools.groupby(sorted(outcomes), _group):
        names = list(members)
        sheet = Image.new("RGB", (_COLUMNS * width, math.ceil(len(names) / _COLUMNS) * height))
        for k, name in enumerate(names):
            x, y = k % _COLUMNS * width, k // _COLUMNS * height
            for n, picture in enumerate(outcomes[name].pictures[:2]):
                sheet.paste(picture, (x + n * (SIDE + 2), y + _CAPTION))
            caption = f"{name}\n{summary(outcomes[name].figures)[:84]}"
            ImageDraw.Draw(sheet).text(
                (x, y), caption, "red" if name in failed else "white", spacing=1
            )
        sheet.save(folder / f"{group}.png")


def _group(name):
    job, kind, _ = name.split("/")
    return f"{job}-{kind}" if job == "deconvolve" else job
