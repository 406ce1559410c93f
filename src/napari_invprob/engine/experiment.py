"""What is said of a batch as a whole: one table of all its files, and how they differed."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob import io
from napari_invprob.errors import note
from napari_invprob.io.table import write_table
from napari_invprob.points import CHANNEL

_LENGTHS = {"x": "X", "y": "Y", "z": "Z", "size": "X", "area": "YX", "volume": "ZYX"}
_LENGTHS |= {"shift x": "X", "shift y": "Y", "shift z": "Z"}
"""For each column in pixels, the axes whose steps it is multiplied by."""
_ESTIMATES = {"lam": "λ", "gain": "gain", "sigma": "noise", "fwhm": "FWHM", "na": "NA"}
_ESTIMATES |= {"widths": "spot width", "period": "period of the stripes"}


def write_all(tables: Mapping[Path, Path], name: str, folder: Path, overwrite: bool) -> Path | None:
    """Write the rows of the `tables`, which are by their input, into one. Each row has the input's
    name, and its lengths also in µm."""
    rows = [row for file, table in tables.items() for row in _rows(file, table)]
    return _write(rows, name, folder, overwrite)


def write_counts(tables: Mapping[Path, Path], folder: Path, overwrite: bool) -> Path | None:
    """Write a row for each channel of each input, such as a well, also if it has no source."""
    rows = []
    for file, path in tables.items():
        table = io.read_points(path)
        columns, findings = table.columns, table.metadata.get("findings", ())
        spots = np.nan_to_num(columns.get("spots", np.ones(len(table))), nan=1)
        for channel in range(len(table.metadata.get("estimates", [0]))):
            own = (spots > 0) & (columns.get(CHANNEL, 0) == channel)
            sizes = columns.get("size [px]", np.full(len(table), np.nan))[own]
            warnings = (f for f in findings if f["severity"] == "warning")
            codes = [f["code"] for f in warnings if f.get("channel") in (None, channel)]
            rows.append(
                {
                    "file": file.name,
                    CHANNEL: channel,
                    "sources": int(own.sum()),
                    "spots": int(spots[own].sum()),
                    "flux": float(np.nansum(columns.get("flux", 0 * spots)[own])),
                    "median size [px]": float(np.median(sizes)) if own.any() else math.nan,
                    "warnings": " ".join(dict.fromkeys(codes)),
                }
            )
    return _write(rows, "counts", folder, overwrite)


def _write(rows: list[dict[str, Any]], name: str, folder: Path, overwrite: bool) -> Path | None:
    """The table of an earlier batch keeps its name."""
    if not rows:
        return None
    names = (folder / f"all-{name}{f'-{k}' * (k > 1)}.csv" for k in count(1))
    path = next(path for path in names if overwrite or not path.exists())
    blank = dict.fromkeys((key for row in rows for key in row), math.nan)
    write_table(path, [blank | row for row in rows])
    return path


def _rows(file: Path, table: Path) -> Iterator[dict[str, Any]]:
    header, columns = io.header(file), {}
    steps = header.pixel_size_um if header else {}
    for heading, values in io.read_points(table).columns.items():
        columns[heading] = values.tolist()
        if heading.endswith(" [px]") and (axes := _LENGTHS.get(name := heading[:-5])):
            factor = math.prod(steps.get(axis, math.nan) for axis in axes)
            columns[f"{name} [um{len(axes) if len(axes) > 1 else ''}]"] = (factor * values).tolist()
    for row in zip(*columns.values(), strict=True):
        yield {"file": file.name} | dict(zip(columns, row, strict=True))


def tell_spread(estimates: Sequence[Sequence[Mapping[str, Any]]]) -> None:
    """Say how far the calibrations varied. Each file has its `estimates` for each channel."""
    found: dict[str, list[float]] = defaultdict(list)
    for channels in estimates:
        for one in channels:
            which = f" of channel {one['channel'] + 1}" * (len(channels) > 1)
            for key, value in dict(_numbers(one)).items():
                found[_ESTIMATES[key] + which].append(value)
    spans = [
        f"{what} from {min(values):.3g} to {max(values):.3g}"
        for what, values in found.items()
        if f"{min(values):.3g}" != f"{max(values):.3g}"
    ]
    if spans:
        note(
            f"Each file was calibrated on its own, and they varied: {'; '.join(spans)}.",
            "To compare the files, lock one result's calibration with --locked.",
            code="calibrations-vary",
        )


def _numbers(value: Any, key: str = "") -> Iterator[tuple[str, float]]:
    """The estimates that are worth telling, however deep they lie; of a list, the first."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _numbers(inner, name)
    elif isinstance(value, list | tuple) and value:
        yield from _numbers(value[0], key)
    elif key in _ESTIMATES and isinstance(value, int | float):
        yield key, value
