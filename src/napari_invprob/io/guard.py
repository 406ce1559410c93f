"""The files that some work reads. None may be written over, or change while it goes on."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from napari_invprob import io
from napari_invprob.errors import InputError, findings_to
from napari_invprob.io import formats
from napari_invprob.io.sink import working_names


class Inputs:
    """The files behind these paths of images, tables or anything else, as they are now."""

    def __init__(self, paths: Iterable[Path | None]) -> None:
        named = dict.fromkeys(io.parted(path)[0] for path in paths if path)
        self._stamps = {file: _stamp(file) for path in named for file in _drawn_on(path)}
        # An output may be a folder, and replacing that would take all within it.
        folders = {above for path in named for above in (path, *path.resolve().parents)}
        self._taken = {_identity(file): file for file in (*folders, *self._stamps)}
        self._taken.pop(None, None)

    def check_apart(self, outputs: Iterable[Path | None]) -> None:
        """Refuse an output that would replace one of them, under whatever name or link."""
        for output in filter(None, outputs):
            for file in (output, *io.companions(output), *working_names(output)):
                if read := self._taken.get(_identity(file)):
                    what = "holds an input" if read.is_dir() else "is an input"
                    raise InputError(
                        f"Writing {output} would replace {read}, which {what}. Give the output"
                        " another name."
                    )

    def check_unchanged(self) -> None:
        """Files count by their size and time."""
        for file, stamp in self._stamps.items():
            if _stamp(file) != stamp:
                raise InputError(
                    f"{file} was changed or removed during the run, so the result could mix two"
                    " files. Run it again once nothing writes there."
                )


def _drawn_on(path: Path) -> list[Path]:
    own = [] if path.is_dir() else [path, *io.companions(path)]
    with suppress(Exception), findings_to(lambda _: None):  # Reading it will say what is wrong.
        form = formats.reader(path)
        return own + (form.used(path) if hasattr(form, "used") else io.files_of(path))
    return own


def _stamp(file: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return (facts := file.stat()).st_size, facts.st_mtime_ns
    return None


def _identity(file: Path) -> object:
    """What all the names of one file share. Some network drives do not number their files."""
    with suppress(OSError):
        facts = file.stat()
        return (facts.st_dev, facts.st_ino) if facts.st_ino else file.resolve()
    return None
