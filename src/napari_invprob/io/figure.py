"""Plots as plain data, and as files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_invprob.errors import InputError
from napari_invprob.io.files import replacing

COLOURS = ("#4c9be8", "#f28e2b", "#59b04f", "#e15759", "#b07aa1", "#46b9b2", "#c9a800", "#ff9da7")
"""Legible on white and on napari's dark grey."""


@dataclass(frozen=True)
class Curve:
    label: str
    points: Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Plot:
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_x: bool = False
    log_y: bool = False


def write_figure(path: Path, plots: Sequence[Plot]) -> None:
    from matplotlib.figure import Figure  # Slow to import, and seldom needed.

    figure = Figure(figsize=(5 * len(plots), 4), layout="constrained")
    for axes, plot in zip(figure.subplots(1, len(plots), squeeze=False)[0], plots, strict=True):
        axes.set(xlabel=plot.x_label, ylabel=plot.y_label)
        axes.grid(alpha=0.3)
        for i, curve in enumerate(plot.curves):
            if curve.points:
                x, y = zip(*curve.points, strict=True)
                axes.plot(x, y, ".-", label=curve.label, color=COLOURS[i % len(COLOURS)])
        if axes.lines:
            axes.set_xscale("log" if plot.log_x else "linear")
            axes.set_yscale("log" if plot.log_y else "linear")
            axes.legend()
    save(figure, path, dpi=130)


def save(figure: Any, path: Path, dpi: float) -> None:
    """In the format that the name asks for. Text stays text, so that it can be edited."""
    from matplotlib import rc_context

    if (kind := path.suffix.lower()[1:]) not in ("png", "pdf", "svg"):
        raise InputError(f"{path} is not of a format for figures. Use .png, .pdf or .svg.")
    with replacing(path) as partial, rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        figure.savefig(partial, format=kind, dpi=dpi)
