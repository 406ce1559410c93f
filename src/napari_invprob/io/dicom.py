"""DICOM files, through pydicom, in the units of their modality: a CT is in Hounsfield units."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_invprob.errors import InputError, warn
from napari_invprob.io.facts import Facts, number, positive
from napari_invprob.io.files import Damaged, optional
from napari_invprob.io.series import piecewise
from napari_invprob.stack import Stack

_TO_RAS = np.diag([-1.0, -1, 1, 1])  # DICOM's axes run to the left and to the back.


class Frame(NamedTuple):
    """One plane of a file. Lengths are in mm."""

    path: Path
    number: int
    header: Any
    place: np.ndarray | None
    directions: np.ndarray | None
    """Those of a row and of a column."""
    spacing: Sequence[float]
    """Between rows, and between columns."""
    slope: float
    intercept: float
    duration: float | None
    """In seconds, if it is a frame of an emission scan."""


def frames_of(path: Path) -> list[Frame]:
    """None if the file holds no image, as with a report or a DICOMDIR."""
    with warnings.catch_warnings(action="ignore"):
        header = optional("pydicom", path).dcmread(path, defer_size=1024)
        if "Rows" not in header:
            return []
        count = int(header.get("NumberOfFrames") or 1)
        if not 0 < count <= path.stat().st_size:
            raise Damaged(f"it claims {count} frames")
        return [_frame(path, header, index) for index in range(count)]


def _frame(path: Path, header: Any, index: int) -> Frame:
    """An enhanced file keeps these values in groups, for each frame or for all."""
    groups = [
        *header.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1],
        *header.get("SharedFunctionalGroupsSequence", []),
    ]

    def value(key: str, group: str) -> Any:
        holders = [item for own in groups for item in own.get(group, [])] + [header]
        return next((held.get(key) for held in holders if held.get(key) is not None), None)

    place = value("ImagePositionPatient", "PlanePositionSequence")
    directions = value("ImageOrientationPatient", "PlaneOrientationSequence")
    placed = place and directions and (groups or int(header.get("NumberOfFrames") or 1) == 1)
    return Frame(
        path,
        index,
        header,
        np.array(place, float) if placed else None,
        np.array(directions, float).reshape(2, 3) if placed else None,
        value("PixelSpacing", "PixelMeasuresSequence")
        or header.get("ImagerPixelSpacing")
        or (0, 0),
        float(value("RescaleSlope", "PixelValueTransformationSequence") or 1),
        float(value("RescaleIntercept", "PixelValueTransformationSequence") or 0),
        positive(header.get("ActualFrameDuration"), 1e-3)
        or positive(value("FrameAcquisitionDuration", "FrameContentSequence"), 1e-3),
    )


def read(path: Path) -> Stack:
    if not (frames := frames_of(path)):
        raise InputError(f"{path} is a DICOM file without an image. Give the folder of a series.")
    return assembled(frames, path)


def assembled(frames: Sequence[Frame], path: Path) -> Stack:
    """Frames in the order of their recording. They are sorted along Z, and repeat along T."""
    header = frames[0].header
    if None not in (times := [number(f.header.get("FrameReferenceTime")) for f in frames]):
        frames = [frames[k] for k in np.argsort(np.array(times), kind="stable")]
    grid, step = _grid(frames, path)
    timing = _timing([planes[0] for planes in grid], path)
    sizes = {"T": len(grid), "Z": len(grid[0]), "Y": header.Rows, "X": header.Columns}
    sizes |= {"S": header.SamplesPerPixel} if header.get("SamplesPerPixel", 1) > 1 else {}

    def plane(where: dict[str, int], box: tuple[slice, ...]) -> np.ndarray:
        frame = grid[where["T"]][where["Z"]]
        stored = _pixels(frame)[box]
        unscaled = (frame.slope, frame.intercept) == (1, 0)
        return stored if unscaled else stored * frame.slope + frame.intercept

    inner = "YXS" if "S" in sizes else "YX"
    data, axes = piecewise(plane, sizes, inner, _dtype(frames), path)
    first = grid[0][0]
    rows, columns = (positive(size) or 0 for size in first.spacing)
    found = Facts({"Y": 1000 * rows, "X": 1000 * columns})
    found.interval = positive(header.get("FrameTime"), 1e-3)
    if first.directions is None or not rows * columns:
        found.sizes["Z"] = positive(header.get("SpacingBetweenSlices"), 1000)
        return found.stack(data, axes, path).replace(companions=timing)
    normal = np.cross(*first.directions)
    if step is None:
        step = normal * (positive(header.get("SliceThickness")) or 1)
    found.sizes["Z"] = 1000 * abs(step @ normal)
    affine = np.eye(4)
    affine[:3] = np.transpose([*(first.directions * [[columns], [rows]]), step, first.place])
    return found.stack(data, axes, path).replace(affine=_TO_RAS @ affine, companions=timing)


def _timing(frames: Sequence[Frame], path: Path) -> dict[str, np.ndarray]:
    """The durations of a dynamic series, and its starts from the time of the series, in seconds.
    FrameReferenceTime gives no start, since makers put it anywhere within its frame."""
    if len(frames) < 2 or not all(frame.duration for frame in frames):
        return {}
    found = {"durations": np.array([frame.duration for frame in frames])}
    parse = optional("pydicom.valuerep", path)

    def moment(frame: Frame, of: str) -> datetime:
        day, time = (frame.header[f"{of}{part}"].value for part in ("Date", "Time"))
        return datetime.combine(parse.DA(day), parse.TM(time))

    with suppress(KeyError, ValueError, TypeError):
        moments = [moment(frame, "Acquisition") for frame in frames]
        zero = min(moment(frames[0], "Series"), moments[0])
        starts = np.array([(one - zero).total_seconds() for one in moments])
        if (np.diff(starts) > 0).all():
            found["starts"] = starts
    return found


def _pixels(frame: Frame) -> np.ndarray:
    pixels = optional("pydicom.pixels", frame.path)
    with warnings.catch_warnings(action="ignore"):
        syntax = frame.header.file_meta.TransferSyntaxUID
        if syntax.is_compressed and not pixels.get_decoder(syntax).is_available:
            raise InputError(
                f"{frame.path} is compressed as {syntax.name}. Install python-gdcm to read it."
            )
        source = frame.header if syntax.is_deflated else frame.path
        return pixels.pixel_array(source, index=frame.number)


def _dtype(frames: Sequence[Frame]) -> np.dtype:
    """The stored type if the values are not scaled, and 16 bits if they are sure to fit those."""
    stored, scales = _pixels(frames[0]), {(frame.slope, frame.intercept) for frame in frames}
    if scales == {(1, 0)}:
        return stored.dtype.newbyteorder("=")
    most = 2 ** max(frame.header.get("BitsStored", 64) for frame in frames)
    most = abs(stored.astype(float)).max() if len(frames) == 1 else most
    whole = all(
        slope == 1 and shift % 1 == 0 and abs(shift) + most < 2**15 for slope, shift in scales
    )
    return np.dtype(np.int16 if whole and stored.dtype.kind in "iu" else np.float32)


def _grid(frames: Sequence[Frame], path: Path) -> tuple[list[list[Frame]], np.ndarray | None]:
    """The frames by T and Z, and the step from one plane to the next."""
    first = frames[0]
    if first.directions is None or any(frame.place is None for frame in frames):
        spaced = positive(first.header.get("SpacingBetweenSlices"))
        return [list(frames)] if spaced else [[frame] for frame in frames], None
    places = np.array([frame.place for frame in frames])
    depths, planes = np.unique((places @ np.cross(*first.directions)).round(2), return_inverse=True)
    columns = [
        [frames[k] for k in np.flatnonzero(planes == z).tolist()] for z in range(len(depths))
    ]
    if len({len(column) for column in columns}) > 1:
        raise InputError(
            f"The planes of {path} have different numbers of images. Copy the whole series again."
        )
    if len(depths) > 2 and np.ptp(gaps := np.diff(depths)) > 0.05 * gaps.min() + 0.02:
        warn(
            f"The planes of {path} are from {gaps.min():.3g} to {gaps.max():.3g} mm apart, and are"
            " taken as evenly spaced.",
            "If files are missing, copy the whole series again.",
            code="uneven-planes",
        )
    span = places[planes == len(depths) - 1][0] - places[planes == 0][0]
    step = span / (len(depths) - 1) if len(depths) > 1 else None
    return [list(row) for row in zip(*columns, strict=True)], step
