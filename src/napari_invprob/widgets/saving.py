"""Asking where a result goes."""

from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_invprob import io
from napari_invprob.engine.destination import check_outputs, files_read
from napari_invprob.engine.files import with_implied
from napari_invprob.engine.plan import Plan
from napari_invprob.io.guard import Inputs
from napari_invprob.io.pictures import Section, Tile, write_sheet
from napari_invprob.jobs.outputs import RESULT, ImageOutput
from napari_invprob.stack import Stack
from napari_invprob.widgets import controls, layers
from napari_invprob.widgets.results import ResultLayers


def inputs_of(plan: Plan) -> Inputs:
    """What nothing that is made from a plan may replace."""
    return Inputs(files_read(plan.source, plan.recipe))


def ask_files(parent: QWidget, plan: Plan, wanted: list[str], size: int) -> dict[str, Path]:
    """The files for the outputs of a run that is too large for memory; none if the user cancels."""
    title = f"The result takes {size / 1e9:.1f} GB. Choose a file for it"
    usual = plan.recipe.usual_suffix
    name = controls.beside(plan.source, f"{plan.stack.name} {plan.job.suffix}{usual}")
    kinds = controls.kinds_for(plan.job.outputs[0].kind, usual)
    if not (path := controls.ask_save(parent, title, name, kinds)):
        return {}
    others = {
        name: path.with_name(f"{io.stem(path)}_{name}.tif")
        for name in wanted[1:]
        if isinstance(plan.job.output(name), ImageOutput)
    }
    others = with_implied(plan.job, {RESULT: path, **others})
    del others[RESULT]
    inputs_of(plan).check_apart([path, *others.values()])
    check_outputs(plan.job, {RESULT: path}, overwrite=True)  # The dialog has asked.
    check_outputs(plan.job, others, overwrite=False)
    return {RESULT: path, **others}


def caveats(results: ResultLayers) -> str:
    """What the name of a file has to say of the result in it, after its own name."""
    assert results.run
    edited, unfinished = bool(str(results.edits)), not results.run.complete
    return " edited" * edited + " unfinished" * unfinished + " out of date" * bool(results.outdated)


def save_output(parent: QWidget, results: ResultLayers, name: str) -> str:
    """Save an output as it is on show, with the recipe that made it. Gives a sentence on where."""
    result, run = results.output(name), results.run
    assert run
    result = result.replace(name=result.name + caveats(results))
    if not (path := controls.save_result(parent, result, run.plan.source, inputs_of(run.plan))):
        return "Nothing was saved."
    part = "" if run.complete and run.whole else " It is not the whole result."
    old = f" It is from before the {results.outdated} changed." * bool(results.outdated)
    return f"Saved {result.name} as {path}.{part}{old}"


def save_figure(parent: QWidget, results: ResultLayers) -> str:
    """Save the data beside their result, at the frame and plane on show."""
    run = results.run
    assert run
    layout, region, at = run.plan.layout, run.store.region, {}
    name = next(n for n in run.store.wanted if run.plan.job.output(n).kind is Stack)
    if results.source in results.viewer.layers:
        seen = layers.visible_region(results.viewer, results.source, run.plan.source.axes)
        at = {a: part.start - region[a].start for a, part in run.plan.seen(seen).items()}
    after, data = results.output(name), layout.data
    section: dict[str, Any] = dict(region)
    for axis in region.keys() - set("YXCS"):
        section[axis] = min(region[axis].start + max(at.get(axis, 0), 0), region[axis].stop - 1)
    alike = name == RESULT and layout.aligned and layout.frame.shape == data.shape
    title = (run.plan.job.suffix if name == RESULT else name).capitalize()
    sheet = [[Tile("Data", data.part(section)), Tile(title + caveats(results), after, name)]]
    file = controls.beside(run.plan.source, f"{run.name(RESULT)}{caveats(results)}.png")
    if not (path := controls.ask_save(parent, "Save figure", file, controls.PICTURE_FILES)):
        return "Nothing was saved."
    inputs_of(run.plan).check_apart([path])
    write_sheet(path, sheet, Section(at), alike=alike)
    return f"Saved the figure as {path}."
