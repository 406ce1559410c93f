"""A sweep as a table, as plots, and as a sheet of pictures."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from napari_invprob.engine.sweep import Cell, Column, Sweep
from napari_invprob.io.figure import Curve, Plot
from napari_invprob.io.pictures import Tile
from napari_invprob.jobs.outputs import RESULT
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.settings import Choice
from napari_invprob.solvers import RichardsonLucy
from napari_invprob.stack import Stack


def table(sweep: Sweep, cells: Sequence[tuple[Column, int, Cell]]) -> list[dict[str, Any]]:
    """One row for each of `cells`, which are from `sweep.cells()`."""
    keys = dict.fromkeys(key for _, _, cell in cells for key in cell.measures)
    rows = []
    for column, index, cell in cells:
        row = {"result": column.label, "strength": sweep.strengths[index], "lam": cell.lam}
        row |= {key: cell.measures.get(key, math.nan) for key in keys}
        if "solver" not in cell.recipe.ignored():
            row |= {"regularizer": str(cell.recipe.regularizer), "solver": cell.recipe.solver.name}
        rows.append(row | {"error": cell.error})
    return rows


def plots(sweep: Sweep, titles: Mapping[str, str] = {}) -> list[Plot]:
    """Figures 5 and 7 of Soubies et al. Without a truth, the residual stands in for quality."""
    rows = table(sweep, sweep.cells())
    by_method = "solver" in sweep.plan.recipe.ignored()
    (key, label), along = sweep.quality, "strength" if by_method else "lam"
    quality, convergence = [], []
    for column in sweep.columns:
        title = titles.get(column.label, column.label)
        own = [row for row in rows if row["result"] == column.label and row["lam"] > 0]
        quality.append(Curve(title, [(row[along], row[key]) for row in own]))
        # The gap is to the lowest value that any solver reached on the same objective.
        candidates = [c for c in sweep.columns if _objective(sweep, c) == _objective(sweep, column)]
        lowest = min((value for c in candidates for _, value in list(c.trace)), default=0.0)
        gaps = [(t, (value - lowest) / abs(lowest or 1)) for t, value in list(column.trace)]
        convergence.append(Curve(title, [(t, gap) for t, gap in gaps if 0 < gap < math.inf]))
    # The λ of one method says nothing about that of another, and points have no objective to trace.
    if by_method:
        return [Plot("strength", label, quality, log_x=True)]
    return [
        Plot("λ", label, quality, log_x=True),
        Plot("seconds", "objective gap", convergence, log_y=True),
    ]


def _objective(sweep: Sweep, column: Column) -> object:
    cell = column.cells.get(sweep.centre)
    return (cell.recipe if cell else column.recipe).replace(solver="auto")


def titles(recipes: Mapping[str, Recipe]) -> dict[str, str]:
    """For the label of each recipe, the words for what sets it apart."""
    paired = [one for label, one in recipes.items() if label != RichardsonLucy.name]
    solvers = len({recipe.solver for recipe in paired}) > 1
    regularizers = len({recipe.regularizer for recipe in paired}) > 1 or not solvers
    found = {}
    for label, recipe in recipes.items():
        parts: list[Choice] = [recipe.regularizer] * regularizers + [recipe.solver] * solvers
        if "solver" in recipe.ignored():
            parts = [recipe.job.variant]
        elif label == RichardsonLucy.name:
            parts = [recipe.solver]
        found[label] = ", ".join(map(_title, parts))
    return found


def _title(choice: Choice) -> str:
    live = [field for field in choice.describe() if field.live]
    return " ".join([choice.label, *(f"{f.title} = {getattr(choice, f.name):g}" for f in live)])


def sheet(sweep: Sweep) -> list[list[Tile]]:
    """A row for each recipe, with its strengths from left to right, and before them the data or
    the truth. The key of a result is its column and the index of its strength."""
    layout, like = sweep.plan.layout, sweep.blank.images[sweep.shown.name]
    names, references = titles({c.label: c.recipe for c in sweep.columns}), []
    if layout.aligned and sweep.shown.name == RESULT and layout.frame.shape == layout.data.shape:
        references.append(Tile("Data", sweep.data))
    if isinstance(sweep.truth, Stack):
        references.append(Tile("Truth", like.replace(data=sweep.truth.data.reshape(like.shape))))
    rows = []
    for column in sweep.columns:
        row = []
        for index, strength in enumerate(sweep.strengths):
            star, image = "★ " * (sweep.favoured == (column, index)), None
            title = f"{star}{names[column.label]} ×{strength:g}"
            if cell := column.cells.get(index):
                image = None if cell.error else like.replace(data=column.images[index])
                title += f"\n{amount(column, cell)}"
            row.append(Tile(title, image, (column, index)))
        rows.append(row)
    if len(rows) < len(references) or len(sweep.strengths) == 1:
        return [[*references, *(tile for row in rows for tile in row)]]
    return [[*(references[k : k + 1] or references[:1]), *row] for k, row in enumerate(rows)]


def amount(column: Column, cell: Cell) -> str:
    """How strongly a result is regularized."""
    if cell.error:
        return "failed"
    if column.stops_early:
        return f"{dict(cell.recipe.solver)['iterations']} iterations"
    return f"λ = {cell.lam:.3g}"
