"""Errors and warnings that are meant for users."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """The data or the settings cannot be used. The message names the cause and the remedy."""


class InvprobWarning(UserWarning):
    """The run goes on, but the user should know something about it."""


# `warnings.catch_warnings` is process-wide, so worker threads cannot use it.
_listener: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


def warn(message: str) -> None:
    """Tell the user, through this thread's listener or else as an `InvprobWarning`."""
    if listener := _listener.get():
        listener(message)
    else:
        warnings.warn(message, InvprobWarning, stacklevel=2)


@contextmanager
def warnings_to(listener: Callable[[str], object]) -> Iterator[None]:
    """Hand each distinct warning of this thread to `listener`, once."""
    seen: set[str] = set()

    def once(message: str) -> None:
        if message not in seen:
            seen.add(message)
            listener(message)

    token = _listener.set(once)
    try:
        yield
    finally:
        _listener.reset(token)


def explain(error: BaseException) -> str:
    """One message for the user about any failure."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The computer ran out of memory. Crop the data or close other programs."
    return f"{type(error).__name__}: {error}"
