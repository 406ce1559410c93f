"""A sweep as a table and as plots."""

import math
from collections.abc import Sequence
from typing import Any

from napari_invprob.engine.sweep import Cell, Column, Sweep
from napari_invprob.io.figure import Curve, Plot


def table(sweep: Sweep, cells: Sequence[tuple[Column, int, Cell]]) -> list[dict[str, Any]]:
    """One row for each of `cells`, which are from `sweep.cells()`."""
    rows = []
    for column, index, cell in cells:
        row = {"result": column.label, "strength": sweep.strengths[index], "lam": cell.lam}
        if sweep.truth is not None:
            row |= {
                key: getattr(cell.scores, key, math.nan) for key in ("snr_db", "psnr_db", "ssim")
            }
        row |= {"seconds": cell.seconds, "iterations": cell.iterations}
        for key in ("rms", "correlation"):
            row[f"residual_{key}"] = getattr(cell.residual, key, math.nan)
        names = {"regularizer": str(cell.recipe.regularizer), "solver": cell.recipe.solver.name}
        rows.append(row | names | {"error": cell.error})
    return rows


def plots(sweep: Sweep) -> list[Plot]:
    """Figures 5 and 7 of Soubies et al. Without a truth, the residual stands in for quality."""
    rows = table(sweep, sweep.cells())
    key, label = (
        ("residual_rms", "residual / noise") if sweep.truth is None else ("snr_db", "SNR, dB")
    )
    quality, convergence = [], []
    for column in sweep.columns:
        own = [row for row in rows if row["result"] == column.label and row["lam"] > 0]
        quality.append(Curve(column.label, [(row["lam"], row[key]) for row in own]))
        # The gap is to the lowest value that any solver reached on the same objective.
        rivals = [c for c in sweep.columns if _objective(sweep, c) == _objective(sweep, column)]
        lowest = min((value for c in rivals for _, value in list(c.trace)), default=0.0)
        gaps = [(t, (value - lowest) / abs(lowest or 1)) for t, value in list(column.trace)]
        convergence.append(Curve(column.label, [(t, gap) for t, gap in gaps if 0 < gap < math.inf]))
    return [
        Plot("λ", label, quality, log_x=True),
        Plot("seconds", "objective gap", convergence, log_y=True),
    ]


def _objective(sweep: Sweep, column: Column) -> object:
    cell = column.cells.get(sweep.centre)
    return (cell.recipe if cell else column.recipe).replace(solver="auto")
