"""Messages name a setting by its command-line flag. The panel names it by its label.

A finding carries the paths of its settings. An error does not, and nor does a finding that an
earlier release stored, so their flags are looked up by name.
"""

import re
from collections.abc import Collection, Iterator

from napari_invprob.widgets.form import Form

_FLAG = re.compile(r"(?<![\w-])--([a-z][a-z-]*[a-z])(?: ([A-Z]{2,}\b|[a-z][\w-]*))?")
_UNTICKED = re.compile(r"\b(?:pass|give) (“[^”]*”) unticked")
_ELSEWHERE = {"strength": "λ", "range": "the constraint “Range”"}
_ELSEWHERE |= {"locked": "“Lock the calibration”"}


def flagged(message: str, form: Form) -> Iterator[str]:
    """The paths of the controls that a message names."""
    for match in _FLAG.finditer(message):
        if found := form.find(match[1].replace("-", "_")):
            yield found[0]


def worded(message: str, form: Form, paths: Collection[str] = ()) -> str:
    def label(match: re.Match[str]) -> str:
        name, value = match[1].replace("-", "_"), match[2] or ""
        off = name.startswith("no_") and not form.find(name)
        rest = f" {value}" if value and not value.isupper() else ""
        if not (found := form.find(name := name.removeprefix("no_") if off else name, paths)):
            return _ELSEWHERE.get(name, f"the command line's {match[1]} option") + rest
        path, field = found
        title, where = field.title, " under Advanced" * form.is_advanced(path)
        if field.family and value in field.family.options:
            title, rest = f"{title}: {field.family.option(value).label}", ""
        elif value in field.words:
            title, rest = f"{title}: {value}", ""
        return f"“{title}”{' unticked' * off}{where}{rest}"

    return _UNTICKED.sub(r"untick \1", _FLAG.sub(label, message))
