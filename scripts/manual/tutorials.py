"""Follow the commands of each tutorial, and draw its pictures from the files that they write."""

import re
import shlex
import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread

import napari_invprob as invprob
from napari_invprob.cli import main

PAGES = Path(__file__).resolve().parents[2] / "docs" / "tutorials"
MAGENTA_GREEN_BLUE = np.array([[1, 0, 0.8], [0.1, 1, 0.1], [0.1, 0.4, 1]])


def follow(name):
    """Run a tutorial in the current folder. Of `invprob gui`, only the file is checked."""
    blocks = re.findall(r"```sh\n(.*?)```", (PAGES / f"{name}.md").read_text("utf-8"), re.DOTALL)
    for line in "".join(blocks).replace("\\\n", "").splitlines():
        program, command, *rest = shlex.split(line)
        if program == "cp":
            shutil.copy(command, *rest)
        elif program != "invprob" or main(["info" if command == "gui" else command, *rest]):
            raise RuntimeError(f"This failed: {line}")


def row(images, **style):
    """A figure of the images side by side, under their titles, and its axes."""
    figure = Figure(figsize=(10, 10 / len(images) + 0.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, **{"cmap": "gray", "interpolation": "nearest"} | style)
        axes.set(title=title, xticks=[], yticks=[])
    return figure, figure.axes


def pixels(path):
    return invprob.read(path).data


def deconvolution():
    files = {"Data": "cell/data.tif", "Deconvolved": "sharp.tif", "Truth": "cell/truth.tif"}
    stacks = {title: pixels(path)[:, 70:250, 70:250] for title, path in files.items()}
    dark, bright = np.percentile(stacks["Deconvolved"], [1, 99.7], axis=(1, 2), keepdims=True)
    colours = {
        title: (((stack - dark) / (bright - dark)).transpose(1, 2, 0) @ MAGENTA_GREEN_BLUE)
        for title, stack in stacks.items()
    }
    yield "deconvolution", row({title: rgb.clip(0, 1) for title, rgb in colours.items()})[0]

    files = {
        "Strength 0.1": "grainier/data_deconvolved.tif",
        "Strength 1": "sharp.tif",
        "Strength 10": "smoother/data_deconvolved.tif",
        "Residual": "residual.tif",
    }
    planes = {title: pixels(path)[1, 190:290, 60:160] for title, path in files.items()}
    figure, axes = row(planes, vmin=dark[1].item(), vmax=bright[1].item())
    axes[-1].images[0].set_clim(-4, 4)
    yield "deconvolution-strength", figure


def molecules():
    movie, picture = pixels("storm/data.tif"), pixels("super.tif")
    table = invprob.read_points("molecules.csv")
    images = {"One frame": movie[0], "Mean of all frames": movie.mean(axis=0), "Molecules": picture}
    figure, axes = row(images, interpolation="auto")
    y, x = table.select(table["frame"] == 1).positions.T / table.pixel_size_nm - 0.5
    axes[0].scatter(x, y, s=9, marker="+", color="red", linewidths=0.7)
    axes[2].images[0].set(cmap="inferno", clim=(0, np.percentile(picture, 99.7)))
    yield "molecules", figure


def spots():
    data, table = pixels("well/data.tif"), invprob.read_points("spots.csv")
    images = {
        f"{len(table)} spots": data,
        "Foreground": pixels("foreground.tif"),
        "Background": pixels("background.tif"),
    }
    figure, axes = row(images, vmin=0, vmax=np.percentile(data, 99.5))
    axes[0].scatter(table["x"], table["y"], s=70, color="none", edgecolor="gold", linewidths=0.7)
    yield "spots", figure


def experiment():
    sheet = imread("compared/sheet.png")
    figure = Figure(figsize=(10, 10 * sheet.shape[0] / sheet.shape[1]))
    figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[]).imshow(sheet)
    yield "experiment", figure


TUTORIALS = {one.__name__: one for one in (deconvolution, molecules, spots, experiment)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TUTORIALS:
        with TemporaryDirectory() as folder, chdir(folder):
            follow(name)
            for title, figure in TUTORIALS[name]():
                figure.savefig(PAGES / f"{title}.png", dpi=100)
