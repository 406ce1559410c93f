"""Writing files without losing any, and reading text however it was saved."""

import codecs
import importlib
import os
import re
import traceback
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError, warn
from napari_invprob.io.versions import unknown_version

LARGEST_TEXT = 4e9
_TEXT_SWELLS = 14  # A table of numbers takes so many times its size, as Python's strings.


def check_output(path: Path, overwrite: bool, folder: bool = False) -> None:
    """Refuse a path that is taken or cannot be written. Missing folders are made on writing.
    With `folder`, the output is one itself."""
    if path.is_dir() and not folder:
        raise InputError(f"{path} is a folder. Give the name of a file in it.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite to replace it.")
    above = next(parent for parent in path.absolute().parents if parent.exists())
    if not above.is_dir() or not os.access(above, os.W_OK):
        raise InputError(f"Cannot write {path}: {above} is not a folder that you may write to.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path with the same suffixes, which takes the place of `path` on success."""
    partial = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding=encoding, newline="")


class Damaged(ValueError):
    """A reader has found that a file breaks the rules of its format."""


def too_new(path: Path, version: str) -> InputError:
    return InputError(
        f"Cannot read {path}: it is in {version}, which this release does not know. Update"
        " napari-invprob, or export the file in an earlier version or as TIFF."
    )


@contextmanager
def reading(path: Path, folders: bool = False) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file into one message that names it."""
    if not (path.is_file() or (folders and path.is_dir())):
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {cause}. Give the path of a file.")
    with decoding(path):
        yield


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Blame the file only if a check or its format's library refuses it. An error that arises in
    this package's own code, or in importing a library, says nothing about the file. Nor does one
    about a feature that the library lacks, or a version that came after it."""
    try:
        yield
    except InputError, MemoryError:
        raise
    except Exception as error:  # Decoders raise errors of every type on damaged files.
        if reason := getattr(error, "strerror", None):
            raise InputError(f"Cannot read {path}: {reason}.") from error
        if version := unknown_version(path):
            raise too_new(path, version) from error
        detail = re.sub(r"b'[^']*\\x[^']*'", "…", " ".join(str(error).split()))[:200]
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        ours = frame.f_globals.get("__name__", "").startswith("napari_invprob")
        lacking = isinstance(error, ImportError | NotImplementedError)
        if lacking or (ours and not isinstance(error, Damaged)):
            raise InputError(
                f"Cannot read {path}: the reader failed ({type(error).__name__}: {detail}). The"
                " fault may be napari-invprob's and not the file's. Update napari-invprob, or"
                " export the file in another format."
            ) from error
        raise InputError(
            f"Cannot read {path}: it is cut short, damaged or not a {path.suffix} file"
            f" ({detail}). Copy or export it again."
        ) from error


def naturally(path: Path) -> list[object]:
    """A key that puts frame2 before frame10."""
    return [int(p) if k % 2 else p.casefold() for k, p in enumerate(re.split(r"(\d+)", path.name))]


def optional(module: str, path: Path) -> Any:
    """A library of the `formats` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise InputError(
            f"{path.suffix or 'These'} files need {library}. Install napari-invprob with its"
            " 'formats' extra."
        ) from None


def parsed_xml(text: str) -> ElementTree.Element:
    """Entities are refused, as a few lines of them can fill any memory."""
    if re.search(r"<!(DOCTYPE|ENTITY)", text):
        raise Damaged("its XML declares entities")
    return ElementTree.fromstring(text)


def read_text(path: Path, fallback: str | None = None) -> str:
    """UTF-8 or UTF-16 text, with or without a byte-order mark, and with any line ending.

    Other text is an error, or else is read in the `fallback` encoding, with a warning.
    """
    try:
        if (size := path.stat().st_size) > LARGEST_TEXT:
            raise InputError(
                f"{path} has {size / 1e9:.1f} GB, and text is read up to {LARGEST_TEXT / 1e9:.0f}"
                " GB. Split it."
            )
        require_memory(_TEXT_SWELLS * size, f"Reading {path}", "Split it.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if not fallback or 0 in raw:
            raise InputError(
                f"Line {line} of {path} is not UTF-8 text. Save it as UTF-8."
            ) from None
        warn(
            f"Line {line} of {path} is not UTF-8, so the file is read as {fallback}.",
            code="text-encoding",
        )
        text = raw.decode(fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
