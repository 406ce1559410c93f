"""The text header of an Interfile: lines of `key [index] := value`."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from napari_invprob.errors import InputError

_LONGEST = 2**22  # Bytes. Headers have a few thousand.
_KINDS = {"float": "f", "signedinteger": "i", "unsignedinteger": "u"}


def _plain(text: str) -> str:
    """Keys and words are compared without case, spaces, underscores and the marks ! and %."""
    return re.sub(r"[\s_!%]", "", text.lower())


class Header:
    """A key is asked for as it is written, as in `header.number("matrix size [1]")`."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            text = re.sub(r"\\\r?\n", "", file.read(_LONGEST).decode("latin-1"))
        pairs = (line.partition(";")[0].partition(":=") for line in text.splitlines())
        self.path = path
        self._values = {_plain(key): value.strip() for key, mark, value in pairs if mark}
        if not any(key.endswith("interfile") for key in self._values):
            raise InputError(f"{path} is not an Interfile header, which begins with !INTERFILE :=.")

    def text(self, *keys: str) -> str:
        """The value of the first of these keys that has one."""
        return next(filter(None, (self._values.get(_plain(key)) for key in keys)), "")

    def word(self, *keys: str) -> str:
        return _plain(self.text(*keys))

    def numbers(self, *keys: str) -> list[float]:
        """A list in braces, or one number."""
        text = self.text(*keys)
        try:
            values = [float(item) for item in re.findall(r"[^\s{},]+", text)]
        except ValueError:
            values = [np.nan]
        if not all(abs(value) < 2**53 for value in values):
            raise self.fault(f"gives {text[:40]!r} for {keys[0]!r}, where numbers belong")
        return values

    def number(self, *keys: str, default: float = 0.0) -> float:
        return next(iter(self.numbers(*keys)), default)

    def sizes(self, *keys: str) -> list[int]:
        """Positive whole numbers, which the header has to give."""
        values = self.numbers(*keys)
        if not values or any(value < 1 or value % 1 for value in values):
            raise self.fault(f"has no positive whole number for {keys[0]!r}")
        return [int(value) for value in values]

    def fault(self, what: str, remedy: str = "Export it again.") -> InputError:
        return InputError(f"The Interfile header {self.path} {what}. {remedy}")

    @property
    def dtype(self) -> np.dtype:
        """The standard's default is big-endian."""
        form, size = self.word("number format"), self.sizes("number of bytes per pixel")[0]
        kind = "f" if form.endswith("float") else _KINDS.get(form)
        if not kind or size not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
            raise self.fault(f"has numbers of {size} bytes in the format {form[:40]!r}")
        little = self.word("imagedata byte order") == "littleendian"
        return np.dtype(f"{'<' if little else '>'}{kind}{size}")

    @property
    def data_file(self) -> Path:
        """It lies beside the header or below it. Of any other path, only the name counts."""
        named = PureWindowsPath(self.text("name of data file"))
        parts = [named.name] if named.anchor or ".." in named.parts else named.parts
        return self.path.parent.joinpath(*parts)
