"""Errors and findings that are meant for users."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any, Literal


class InputError(ValueError):
    """The data or the settings cannot be used. The message names the cause and the remedy.

    >>> try:
    ...     invprob.Gaussian(fwhm="wide")
    ... except invprob.InputError as error:
    ...     print(error)
    Bad value for fwhm: 'wide' is not a length: write it as 65, 65nm or 0.065um.
    """


class InvprobWarning(UserWarning):
    """The run goes on, but the user should know something about it.

    The result lists the same under `metadata["findings"]`. To stop at the first one:

    >>> warnings.simplefilter("error", invprob.InvprobWarning)
    """


@dataclass(frozen=True)
class Finding:
    """Something that a run found out about its data or its result."""

    code: str
    """The kind of finding, as in "hot-pixels". Programs may rely on it."""
    cause: str
    """What was seen, and its likely cause. "{count}" in it stands for `count`."""
    remedy: str = ""
    severity: Literal["note", "warning"] = "warning"
    """The user should act on a warning. A note only tells what was done."""
    count: int | None = None
    """How many pixels, rows or frames it concerns. The counts of a run's blocks are added up."""
    channel: int | None = None
    """The one of several channels that it concerns, counted from 0. The cause names it too."""
    settings: tuple[str, ...] = ()
    """The settings that its text names, by their paths in a recipe, as in "job.psf.na"."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", tuple(self.settings))  # JSON gives a list.

    @property
    def counted(self) -> str:
        """The cause, with the count in it."""
        return self.cause if self.count is None else self.cause.replace("{count}", str(self.count))

    def stored(self) -> dict[str, Any]:
        """Plain data for a result's metadata, from which `Finding(**data)` builds it again."""
        return asdict(self) | {"cause": self.counted, "settings": list(self.settings)}

    def __str__(self) -> str:
        return f"{self.counted} {self.remedy}".strip()


_SYMPTOMS = ("misfit", "large-residual", "correlated-residual", "noise-model", "lam-lowest")
_CAUSES = ("no-optics", "no-psf-model", "psf-too-wide", "safer-result", "already-deconvolved")
"""Each of these explains the `_SYMPTOMS` that follow it."""
_ALIKE = {
    code: codes[0]
    for codes in (
        ("misfit", "large-residual", "correlated-residual", "model-misfit"),
        ("psf-too-wide", "psf-narrowed", "artefact"),
        ("negative-background", "negative-image", "negative-counts"),
        ("no-signal", "lam-highest"),
    )
    for code in codes
}
"""Codes that a user cannot tell apart. A channel gets only the first of a kind."""


def distinct(findings: Iterable[Finding]) -> list[Finding]:
    """One finding for each cause: none twice, and no symptom of what has been named already."""
    kept: dict[tuple[str, object], Finding] = {}
    for one in findings:
        named = (f.code in _CAUSES and f.channel in (None, one.channel) for f in kept.values())
        # Better optics are no remedy for an image that is deconvolved already.
        moot = one.code in ("no-optics", "no-psf-model", "psf-narrowed", "psf-too-wide") and any(
            code == "already-deconvolved" for code, _ in kept
        )
        if not (moot or (one.code in _SYMPTOMS and any(named))):
            alike = _ALIKE.get(one.code)
            kept.setdefault((alike, one.channel) if alike else (one.code, one.cause), one)
    return list(kept.values())


Listener = Callable[[Finding], object]

# `warnings.catch_warnings` is process-wide, so worker threads cannot use it.
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(finding: Finding) -> None:
    """Hand a finding to this thread's listener. Without one, a warning is an `InvprobWarning`."""
    if listener := _listener.get():
        listener(finding)
    elif finding.severity == "warning":
        warnings.warn(str(finding), InvprobWarning, stacklevel=3)


def warn(
    cause: str,
    remedy: str = "",
    *,
    code: str,
    count: int | None = None,
    settings: tuple[str, ...] = (),
) -> None:
    """Report something that the user should act on."""
    report(Finding(code, cause, remedy, "warning", count, settings=settings))


def note(
    cause: str,
    remedy: str = "",
    *,
    code: str,
    count: int | None = None,
    settings: tuple[str, ...] = (),
) -> None:
    """Report something that was measured or mended, and needs no action."""
    report(Finding(code, cause, remedy, "note", count, settings=settings))


@contextmanager
def findings_to(listener: Listener) -> Iterator[None]:
    """Hand each distinct finding of this thread to `listener`, once."""
    seen: set[Finding] = set()

    def once(finding: Finding) -> None:
        if finding not in seen:
            seen.add(finding)
            listener(finding)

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
