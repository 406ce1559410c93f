"""What the checks say of a result, kept in view beside it."""

from collections.abc import Callable, Sequence
from html import escape

from qtpy.QtWidgets import QFrame, QTextBrowser

from napari_invprob.engine.run import Run
from napari_invprob.errors import Finding

_GOOD, _WARNING, _ERROR = "#59a14f", "#f28e2b", "#e15759"


class Verdict(QTextBrowser):
    """`worded` puts a message into the panel's words. All else that it is given is plain text."""

    def __init__(self, worded: Callable[..., str]) -> None:
        super().__init__()
        self._worded, self._html = worded, ""
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setOpenLinks(False)

    def say(self, text: str) -> None:
        self._write([escape(text)])

    def refuse(self, headline: str, reason: str) -> None:
        self._write([_bold(headline, _ERROR), escape(self._worded(reason))])

    def judge_run(self, run: Run, channel: int) -> None:
        """With what was measured of the `channel`, if one has been."""
        unfinished = "The result is not finished." * (not run.complete)
        part = "This is a preview, and only its part was checked." * (not run.whole)
        summary = run.plan.summary(channel) if channel in run.plan.calibrations else ""
        self.judge(run.findings, unfinished or part, summary)

    def judge(self, findings: Sequence[Finding], pending: str = "", summary: str = "") -> None:
        """`pending` says why not all has been checked, if so."""
        warnings = [one for one in findings if one.severity == "warning"]
        if warnings:
            things = "One thing needs" if len(warnings) == 1 else f"{len(warnings)} things need"
            lines = [f"{_bold(f'{things} your attention.', _WARNING)} {escape(pending)}"]
        elif pending:
            lines = [escape(pending)]
        else:
            lines = [_bold("The checks found nothing that does not fit.", _GOOD)]
        for one in sorted(findings, key=lambda one: one not in warnings):
            texts = one.counted, one.remedy
            cause, remedy = (escape(self._worded(text, one.settings)) for text in texts)
            mark = _bold("▲", _WARNING) if one in warnings else "•"
            lines.append(f"{mark} {cause} <i>{remedy}</i>")
        self._write([*lines, escape(summary)])

    def _write(self, lines: list[str]) -> None:
        html = "".join(f"<p style='margin: 0 0 3px'>{line}</p>" for line in lines if line)
        if html != self._html:  # Writing scrolls back to the top.
            self.setHtml(html)
            self._html = html


def _bold(text: str, colour: str) -> str:
    return f"<b style='color: {colour}'>{escape(text)}</b>"
