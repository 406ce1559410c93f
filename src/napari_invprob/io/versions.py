"""The versions that files declare, which tell one that is too new from a damaged one."""

import re
from contextlib import suppress
from pathlib import Path

_DECLARED = {
    "NPY": (rb"\x93NUMPY(.)", 3),
    "CZI": (rb"ZISRAWFILE\0{6}.{16}(.)\0{3}", 1),
    "ND2": (rb".{16}ND2 FILE SIGNATURE CHUNK NAME01!Ver(\d)", 3),
    "LIF": (rb'p\0{3}.{4}\*.{4}<\0L\0M\0S\0[^>]*?V\0e\0r\0s\0i\0o\0n\0=\0"\0(\d)', 2),
    "HDF5's superblock": (rb"\x89HDF\r\n\x1a\n(.)", 3),
}
"""Where the start of a file has its major version, as a digit or a byte; and the last one known."""


def unknown_version(path: Path) -> str:
    """As in "version 4 of ND2"; nothing if it declares none, or one that is known."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(256)
        for name, (pattern, last) in _DECLARED.items():
            if found := re.match(pattern, start, re.DOTALL):
                number = int(found[1]) if found[1].isdigit() else found[1][0]
                return f"version {number} of {name}" if number > last else ""
    return ""
