"""Files of several named arrays: NumPy's .npz, MATLAB's .mat and HDF5."""

import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError, warn
from napari_invprob.io import hdf5, npy
from napari_invprob.io.lazy import Lazy
from napari_invprob.stack import Stack

ROLES = True
_ROLES = {
    "data": (
        "data",
        "kspace",
        "k_space",
        "ksp",
        "sinogram",
        "sino",
        "image",
        "measurements",
        "prompts",
    ),
    "delayed": ("delayed", "delayeds"),
    "mask": ("mask", "sampling", "pattern"),
    "maps": ("maps", "mps", "smaps", "sens", "sensitivities", "coil_maps"),
    "flats": ("data_white", "flats", "flat"),
    "darks": ("data_dark", "darks", "dark"),
    "angles": ("theta", "angles"),
    "durations": ("durations",),
    "source_distance": ("distancesourceorigin", "source_distance"),
    "detector_distance": ("distancesourcedetector", "detector_distance"),
    "pitch": ("pixelsizepost", "pixelsize", "pitch"),
}
"""The names by which an array says what it is."""


class Entry(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    lazy: Lazy | None = None


def read(path: Path, name: str = "data") -> Stack:
    """`name` is that of an array, or one of the roles. Arrays of the other roles come along."""
    with _opened(path) as entries:
        chosen = _chosen(path, entries, name)
        companions = {
            role: _loaded(path, entries[key])
            for role in _ROLES
            if role != "data" and (key := _in_role(entries, role)) not in (None, chosen)
        }
        data: Any = entries[chosen].lazy or np.atleast_2d(_loaded(path, entries[chosen]))
    data[(slice(1),) * data.ndim]  # What is missing from the file shows now, before any work.
    if chosen.endswith("exchange/data") and data.ndim == 3:  # Data Exchange: angle, Z, bin.
        shape = data.shape[1], data.shape[0], data.shape[2]
        slices = Lazy(lambda b: data[b[1], b[0], b[2]].swapaxes(0, 1), shape, data.dtype, path)
        return Stack(slices, "ZYX", name=path.name, companions=companions)
    return Stack(data, name=path.name, companions=companions)


def _loaded(path: Path, entry: Entry) -> np.ndarray:
    require_memory(8.0 * np.prod(entry.shape, dtype=float), f"Reading {path}", "Split it.")
    return entry.load()


def _in_role(entries: Mapping[str, Entry], role: str) -> str | None:
    by_name = {key.rpartition("/")[2].lower(): key for key in reversed(list(entries))}
    return next((by_name[name] for name in _ROLES.get(role, ()) if name in by_name), None)


def _chosen(path: Path, entries: Mapping[str, Entry], name: str) -> str:
    for spelling in (name.lstrip("/"), name.replace(".", "/")):  # A struct's field has a dot.
        if spelling in entries:
            return spelling
    if key := _in_role(entries, name):
        return key
    listed = ", ".join(f"{key} {entry.shape}" for key, entry in list(entries.items())[:20])
    if not entries or name not in _ROLES:
        raise InputError(
            f"{path} holds no array of numbers named {name!r}. It has: {listed or 'none'}."
        )
    spoken_for = {_in_role(entries, role) for role in _ROLES}
    free = [key for key in entries if key not in spoken_for] or list(entries)
    sizes = {key: np.prod(entries[key].shape, dtype=float) for key in free}
    largest = max(free, key=sizes.__getitem__)
    if sum(size > sizes[largest] / 100 for size in sizes.values()) > 1:
        warn(
            f"Of {listed}, {largest} is read.",
            f"For another, write {path.name}:NAME.",
            code="several-arrays",
        )
    return largest


@contextmanager
def _opened(path: Path) -> Iterator[dict[str, Entry]]:
    suffix = path.suffix.lower()
    if suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            yield dict(_npz(archive))
    elif suffix == ".mat" and scipy.io.matlab.matfile_version(path)[0] < 2:
        yield dict(_matlab(path))
    else:
        with hdf5.opened(path) as file:
            yield _hdf5(path, file, matlab=suffix == ".mat")


def _npz(archive: zipfile.ZipFile) -> Iterator[tuple[str, Entry]]:
    def load(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(member) as file:
            shape, _, dtype = npy.header(file)
        if dtype.kind in "buifc":
            yield member.removesuffix(".npy"), Entry(shape, partial(load, member))


def _matlab(path: Path) -> Iterator[tuple[str, Entry]]:
    for key, shape, kind in scipy.io.whosmat(path):
        if re.fullmatch(r"double|single|logical|u?int\d+", kind):
            yield key, Entry(shape, partial(_mat, path, key))
        elif kind in ("struct", "cell"):
            require_memory(4.0 * path.stat().st_size, f"Reading {path}", "Split it.")
            yield from _fields(key, _mat(path, key))


def _fields(key: str, value: Any) -> Iterator[tuple[str, Entry]]:
    """The arrays in a struct or a cell, named as in "scan/kspace" and "scan/2/kspace"."""
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.kind in "buifc":
        yield key, Entry(value.shape, lambda: value)
    elif value.dtype.hasobject:
        for number, item in enumerate(value.ravel("F"), 1):
            own = f"{key}/{number}" if value.size > 1 else key
            if not value.dtype.names:
                yield from _fields(own, item)
            for name in value.dtype.names or ():
                yield from _fields(f"{own}/{name}", item[name])


def _mat(path: Path, key: str) -> np.ndarray:
    return scipy.io.loadmat(path, variable_names=[key])[key]


def _hdf5(path: Path, file: Any, matlab: bool) -> dict[str, Entry]:
    """MATLAB 7.3 writes the axes in reverse, and complex numbers as pairs."""
    entries, checked = {}, set[str]()

    def load(node: Any) -> np.ndarray:
        hdf5.require_readable(node, path)
        values = _joined(node[()])
        if str(node.attrs.get("units", "")).strip("b'").lower().startswith("rad"):
            values = np.rad2deg(values)
        return values.T if matlab else values

    def part(key: str, box: tuple[slice, ...]) -> np.ndarray:
        with hdf5.opened(path) as again:
            if key not in checked:
                hdf5.require_readable(again[key], path)
                checked.add(key)
            return _joined(again[key][box[::-1]]).T if matlab else _joined(again[key][box])

    def visit(key: str, node: Any) -> None:
        dtype: Any = getattr(node, "dtype", None)
        numeric = dtype is not None and (dtype.kind in "buifc" or dtype.names == ("real", "imag"))
        if numeric and node.shape and node.attrs.get("MATLAB_class") != b"char":
            shape, kind = node.shape[:: -1 if matlab else 1], _joined(np.zeros(1, dtype)).dtype
            lazy = Lazy(partial(part, key), shape, kind, path) if node.ndim > 1 else None
            entries[key] = Entry(shape, partial(load, node), lazy)

    file.visititems(visit)
    return entries


def _joined(values: np.ndarray) -> np.ndarray:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
