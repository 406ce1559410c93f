"""Messages and progress bars, on standard error."""

from collections.abc import Iterable
from contextlib import closing
from functools import cache
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from napari_invprob.engine.progress import Progress


@cache
def _console() -> Any:
    import rich.console  # A command that says nothing should not wait for it.

    return rich.console.Console(stderr=True, markup=False, emoji=False, highlight=False)


def say(message: str) -> None:
    _console().print(message, soft_wrap=True)


def follow(steps: Iterable[Progress], name: str) -> None:
    """Consume `steps` behind a progress bar, which shows on a terminal only."""
    import rich.progress

    with rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeRemainingColumn(),
        console=_console(),
        transient=True,
        disable=not _console().is_terminal,
    ) as bar:
        task = bar.add_task(name, total=1.0)
        with closing(cast(Any, steps)):
            for progress in steps:
                bar.update(
                    task, completed=progress.fraction, description=f"{name}: {progress.stage}"
                )
