"""First pictures, from guesses, for someone who would otherwise wait for a calibration."""

from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import replace

from napari_invprob.engine.memory import InMemory
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.progress import calibrating
from napari_invprob.engine.run import Run
from napari_invprob.engine.schedule import Resources
from napari_invprob.jobs.layout import Region
from napari_invprob.steps import Steps, finished, unheard

DRAFTING = "First look"
_TOL_FACTOR = 4.0


def drafted(
    plan: Plan, visible: Region, wanted: Collection[str], show: Callable[[Run], object]
) -> Steps[None]:
    """Calibrate the `visible` channels. Before that, and whenever it has led to a better guess,
    solve a preview with the job's drafts and hand its run to `show`."""
    channels, shown = plan.layout.channels(plan.seen(visible)), plan.draft(())
    store: InMemory | None = None

    def better() -> Steps[None]:
        nonlocal shown, store
        draft = plan.draft(channels)
        if all(one is shown.calibrations.get(c) for c, one in draft.calibrations.items()):
            return
        store, shown = InMemory(draft, finished(draft.preview(visible)), wanted, store), draft
        show(run := Run(store))
        for progress in run.steps(tol=_TOL_FACTOR):
            yield replace(progress, stage=DRAFTING, fraction=0.0, done=0, staged=0.0)

    yield from unheard(better())
    if not shown.calibrations:
        return
    stage = ""
    with closing(calibrating(plan.calibrate_all(channels, Resources().calibrations()))) as steps:
        for progress in steps:
            if stage and progress.stage != stage:
                yield from unheard(better())
            stage = progress.stage
            yield progress
