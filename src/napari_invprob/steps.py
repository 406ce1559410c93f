"""Work that pauses often, so that it can be watched and cancelled."""

import contextvars
from collections.abc import Generator, Iterable
from typing import Any

from napari_invprob.errors import Finding, findings_to, report

type Steps[T] = Generator[Any, None, T]
"""A generator that yields at each pause and returns a `T`. Closing it cancels the work."""


def finished[T](steps: Steps[T]) -> T:
    """Do the work to its end."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def last_of[T](items: Iterable[T]) -> Steps[T]:
    """The last of at least one item, such as a solver's iterates, with a pause after each."""
    for last in items:  # noqa: B007
        yield
    return last


def yielding[T](value: object, steps: Steps[T]) -> Steps[T]:
    """The same work, which yields `value` at each pause."""
    try:
        while True:
            next(steps)
            yield value
    except StopIteration as end:
        return end.value
    finally:
        steps.close()


def isolated[T](steps: Steps[T]) -> Steps[T]:
    """The same work. A device, thread limit or listener that it sets is not seen at its pauses."""
    context = contextvars.copy_context()
    try:
        while True:
            yield context.run(next, steps)
    except StopIteration as end:
        return end.value
    finally:
        context.run(steps.close)


def recorded[T](steps: Steps[T]) -> Steps[tuple[T, list[Finding]]]:
    """The work's value, and its findings. Those are reported only if it fails."""
    found: list[Finding] = []

    def listening() -> Steps[T]:
        with findings_to(found.append):
            return (yield from steps)

    try:
        return (yield from isolated(listening())), found
    except Exception:
        for finding in found:
            report(finding)
        raise


def unheard[T](steps: Steps[T]) -> Steps[T]:
    """The same work, whose findings are dropped unless it fails."""
    return (yield from recorded(steps))[0]
