"""What the checks say of a result, kept in view beside it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from html import escape
from typing import Any

from qtpy.QtWidgets import QFrame, QTextBrowser

from napari_invprob.engine.run import Run
from napari_invprob.errors import Finding

_GOOD, _WARNING, _ERROR = "#59a14f", "#f28e2b", "#e15759"


class Verdict(QTextBrowser):
    """`worded` puts a message into the panel's words. All else that it is given is plain text."""

    def __init__(self, worded: Callable[..., str]) -> None:
        super().__init__()
        self._worded, self._html, self._unfolded = worded, "", False
        self._lines: list[str] = []
        self._notes: list[str] = []
        self.obstacle = ""
        """Why Run would fail. It stands above all else."""
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setOpenLinks(False)
        self.anchorClicked.connect(self._fold)

    def say(self, text: str) -> None:
        self._write([] if self.obstacle else [escape(text)])

    def refuse(self, headline: str, reason: str) -> None:
        self.obstacle = ""
        self._write([_bold(headline, _ERROR), escape(self._worded(reason))])

    def judge_run(self, run: Run, summary: str, outdated: str = "") -> None:
        """`summary` is what was measured, and `outdated` is what has changed since."""
        unfinished = "The result is unfinished." * (not run.complete)
        part = "This is a preview, and only its part was checked." * (not run.whole)
        self.judge(run.findings, unfinished or part, summary, outdated)

    def judge_stored(self, metadata: Mapping[str, Any]) -> None:
        """The verdict that a saved result carries. A later release may have stored more of it."""
        names = [field.name for field in fields(Finding)]
        try:
            findings = [
                Finding(**{n: one[n] for n in names if n in one}) for one in metadata["findings"]
            ]
            pending = "" if metadata.get("complete", True) else "It is a preview, or unfinished."
            self.judge(findings, pending, "This verdict was saved with the result.")
        except TypeError, AttributeError:
            self.say("The verdict that was saved with this result cannot be read.")

    def judge(
        self, findings: Sequence[Finding], pending: str = "", summary: str = "", outdated: str = ""
    ) -> None:
        """`pending` says why not all has been checked, if so. Notes fold under any warnings."""
        warnings = [one for one in findings if one.severity == "warning"]
        if not pending and any(one.code == "not-checked" for one in findings):
            pending = "Not all could be checked."
        lines = []
        if outdated:
            reason = f"The {outdated} have changed since this result was made. Press Run."
            lines = [f"{_bold('Out of date.', _WARNING)} {reason}"]
        if warnings:
            things = "One thing needs" if len(warnings) == 1 else f"{len(warnings)} things need"
            lines.append(f"{_bold(f'{things} your attention.', _WARNING)} {escape(pending)}")
        elif pending:
            lines.append(escape(pending))
        elif not outdated:
            lines.append(_bold("The checks found nothing that does not fit.", _GOOD))
        lines += [self._line(one, _bold("▲", _WARNING)) for one in warnings]
        notes = [self._line(one, "•") for one in findings if one not in warnings]
        folded = notes if warnings else []
        self._write([*lines, *([] if folded else notes), escape(summary)], folded)

    def _line(self, finding: Finding, mark: str) -> str:
        texts = finding.counted, finding.remedy
        cause, remedy = (escape(self._worded(text, finding.settings)) for text in texts)
        return f"{mark} {cause} <i>{remedy}</i>"

    def _fold(self, _: object) -> None:
        self._unfolded = not self._unfolded
        self._write(self._lines, self._notes)

    def _write(self, lines: list[str], notes: Sequence[str] = ()) -> None:
        """The `notes` go behind a link, before the last line."""
        self._lines, self._notes = lines, list(notes)
        if notes:
            label = f"{'▾' if self._unfolded else '▸'} {len(notes)} note{'s' * (len(notes) > 1)}"
            link = f"<a href='#notes' style='color: #909090; text-decoration: none'>{label}</a>"
            lines = [*lines[:-1], link, *(notes if self._unfolded else ()), lines[-1]]
        if self.obstacle:
            headline = _bold("Run needs something more.", _ERROR)
            lines = [headline, escape(self._worded(self.obstacle)), *lines]
        html = "".join(f"<p style='margin: 0 0 3px'>{line}</p>" for line in lines if line)
        if html != self._html:  # Writing scrolls back to the top.
            self.setHtml(html)
            self._html = html


def _bold(text: str, colour: str) -> str:
    return f"<b style='color: {colour}'>{escape(text)}</b>"
