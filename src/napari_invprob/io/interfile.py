"""PET sinograms and images in Interfile, as STIR and Siemens write them.

A sinogram has segments, each for a range of differences between the rings of its two detectors.
They are summed into the slices midway between those rings (Daube-Witherspoon and Muehllehner,
"Treatment of axial data in three-dimensional PET"), so counts stay counts.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_invprob.errors import InputError, note
from napari_invprob.io.interfile_header import Header
from napari_invprob.io.lazy import Lazy, planes
from napari_invprob.stack import Stack

ROLES = True
_BINS = ("tangentialcoordinate", "bin", "sinogramprojections")
_VIEWS = ("view", "projection", "sinogramviews")
_SIEMENS = {"2008": 504, "1080": 672, "1094": 672, "1104": 672, "2011": 672}
"""The detectors in a ring, gaps included, by the number of the model."""


class _Segment(NamedTuple):
    planes: int
    lowest: int
    highest: int
    """The range of its ring differences."""

    @property
    def step(self) -> int:
        """From one plane to the next, in half rings."""
        return 2 if self.lowest == self.highest else 1


def files(path: Path) -> list[Path]:
    return [path, Header(path).data_file]


def read(path: Path, name: str = "data") -> Stack:
    """A sinogram as (T, Z, view, bin) with its geometry, or an image as (T, Z, Y, X). One frame
    has no T. With the `name` "delayed", it gives any delayed counts in place of the prompts."""
    header = Header(path)
    _refuse_others(header)
    sinogram = header.word("matrix axis label [1]") in _BINS
    return _sinogram(header, name) if sinogram else _image(header)


def _refuse_others(header: Header) -> None:
    kind = header.word("data format") + header.word("SMS-MI header name space")
    if "list" in kind or header.path.name.lower().endswith(".l.hdr"):
        raise header.fault(
            "is of list-mode data, which are not supported",
            "Sort the events into sinograms, as STIR's lm_to_projdata does.",
        )
    if max(header.number("number of TOF time bins"), header.number("matrix size [5]")) > 1:
        raise header.fault(
            "is of time-of-flight sinograms, which are not supported",
            "Sum their timing positions first, as STIR's SSRB can.",
        )
    if header.word("compression") == "on":
        raise header.fault("is of compressed data", "Unpack them with Siemens' intfcompr.")
    if header.word("type of data") == "tomographic" and header.text("number of projections"):
        raise header.fault("is of SPECT projections, which are not supported", "Give a PET scan.")
    if "normal" in kind:
        raise header.fault(
            "holds the components of a normalisation", "Expand them into a sinogram first."
        )


def _offsets(header: Header, count: int, values: int) -> list[int]:
    """Where each of so many data sets begins, once the file is seen to hold them."""
    file, size = header.data_file, values * header.dtype.itemsize
    if not file.is_file():
        raise InputError(f"The data of {header.path} are in {file}, which is missing. Copy it too.")
    there, first = file.stat().st_size, "data offset in bytes"
    offsets = [int(header.number(f"{first} [1]", first))]
    for k in range(2, count + 1 if count * size <= there else 0):
        offsets.append(int(header.number(f"{first} [{k}]")) or offsets[-1] + size)
    if (needed := max(max(offsets) + size, count * size)) > there or min(offsets) < 0:
        raise InputError(
            f"{file} has {there:,} bytes, and {header.path.name} asks for {needed:,}. It is cut"
            " short, or belongs to another header. Copy it again."
        )
    return offsets


def _frames(header: Header) -> int:
    return max(int(header.number("number of time frames")), 1)


def _scale(header: Header, frame: int) -> float:
    factors = set(header.numbers(f"image scaling factor [{frame + 1}]")) or {1.0}
    if len(factors) > 1:
        raise header.fault("scales each plane by its own factor", "Save it as floats.")
    return factors.pop()


def _times(header: Header, frames: int) -> dict[str, np.ndarray]:
    found = {}
    for role, key in (("durations", "image duration"), ("starts", "image relative start time")):
        keys = ([f"{key} (sec) [{k + 1}]", *[f"{key} (sec)"] * (not k)] for k in range(frames))
        found[role] = np.array([header.number(*own, default=np.nan) for own in keys])
    known = (found["durations"] > 0).all()
    return {role: own for role, own in found.items() if known and np.isfinite(own).all()}


def _stack(data: Lazy, sizes_mm: dict[str, float], companions: dict[str, Any]) -> Stack:
    sizes = {axis: 1000 * size for axis, size in sizes_mm.items() if size > 0}
    return Stack(data, "TZYX"[-data.ndim :], sizes, companions=companions)


def _image(header: Header) -> Stack:
    shape = [header.sizes(f"matrix size [{k}]")[0] for k in (3, 2, 1)]
    frames, area, dtype = _frames(header), shape[1] * shape[2], header.dtype
    offsets = _offsets(header, frames, math.prod(shape))

    def plane(number: int) -> np.ndarray:
        frame, z = divmod(number, shape[0])
        start = offsets[frame] + z * area * dtype.itemsize
        return np.fromfile(header.data_file, dtype, area, offset=start) * _scale(header, frame)

    data = planes(plane, (*[frames] * (frames > 1), *shape), np.float32, 2, header.path)
    sizes = {axis: _step(header, k) for k, axis in enumerate("XYZ", 1)}
    return _stack(data, sizes, _times(header, frames))


def _step(header: Header, axis: int) -> float:
    return header.number(*(f"{word} factor (mm/pixel) [{axis}]" for word in ("scaling", "scale")))


def _segments(header: Header, axial: int) -> list[_Segment]:
    """In the order of the file. `axial` is the number of the planes' axis."""
    counts = header.sizes("segment table", f"matrix size [{axial}]")
    lows, highs = (
        [int(d) for d in header.numbers(f"{end} ring difference per segment")]
        for end in ("minimum", "maximum")
    )
    if not lows and not highs:  # Siemens goes outwards from the direct segment, in pairs.
        span = int(header.number("axial compression", default=1))
        widest = int(header.number("maximum ring difference", default=span * len(counts)))
        middles = [(k + 1) // 2 * span * (-1) ** k for k in range(len(counts))]
        lows = [max(middle - span // 2, -widest) for middle in middles]
        highs = [min(middle + span // 2, widest) for middle in middles]
    if not len(counts) == len(lows) == len(highs) or min(np.subtract(highs, lows)) < 0:
        raise header.fault("has no range of ring differences for each of its segments")
    return list(map(_Segment, counts, lows, highs))


def _slices(header: Header, segments: Sequence[_Segment]) -> tuple[list[range], int, int]:
    """The slices of each segment's planes, the number of slices, and the half rings between them.
    All segments are centred on the scanner."""
    reaches = [(one.planes - 1) * one.step for one in segments]
    if len(segments) == 1:
        return [range(segments[0].planes)], segments[0].planes, segments[0].step
    widest = max(reaches)
    if any((widest - reach) % 2 for reach in reaches):
        raise header.fault("has segments whose planes do not lie on common slices")
    spans = zip(reaches, segments, strict=True)
    places = [range((widest - r) // 2, (widest + r) // 2 + 1, one.step) for r, one in spans]
    return places, widest + 1, 1


def _ring_pairs(segments: Sequence[_Segment], places: Sequence[range], count: int) -> np.ndarray:
    """How many pairs of rings meet in each slice. Those of slice z differ by z, z − 2 and so on."""
    pairs = np.zeros(count)
    for segment, z in zip(segments, map(np.array, places), strict=True):
        most = np.minimum(z, count - 1 - z)
        low, high = np.maximum(segment.lowest, -most), np.minimum(segment.highest, most)
        pairs[z] += np.maximum((high - z) // 2 - (low - z - 1) // 2, 0)
    return np.maximum(pairs, 1)


def _sinogram(header: Header, name: str) -> Stack:
    views_first = header.word("matrix axis label [3]") in _VIEWS
    if not views_first and header.word("matrix axis label [2]") not in _VIEWS:
        raise header.fault("has no axis of views after that of the bins")
    bins, views = (header.sizes(f"matrix size [{k}]")[0] for k in (1, 2 + views_first))
    segments, frames = _segments(header, 3 - views_first), _frames(header)
    kinds = max(int(header.number("number of scan data types")), 1) if frames == 1 else 1
    offsets = _offsets(header, frames * kinds, sum(s.planes for s in segments) * views * bins)
    (places, count, spacing), dtype = _slices(header, segments), header.dtype
    firsts = np.cumsum([0, *(one.planes for one in segments)]) * views * bins

    def rebinned(offsets: Sequence[int]) -> Lazy:
        def plane(number: int) -> np.ndarray:
            frame, z = divmod(number, count)
            stored = np.memmap(header.data_file, dtype, "r", offsets[frame], (int(firsts[-1]),))
            total = np.zeros((views, bins), np.float32)
            for k in (k for k, own in enumerate(places) if z in own):
                own, at = stored[firsts[k] : firsts[k + 1]], places[k].index(z)
                by_view = own.reshape(views, -1, bins)[:, at]
                total += by_view if views_first else own.reshape(-1, views, bins)[at]
            return total * _scale(header, frame)

        shape = *[frames] * (frames > 1), count, views, bins
        return planes(plane, shape, np.float32, 2, header.path)

    sizes, companions = _geometry(header, views, bins)
    companions |= _times(header, frames)
    described = (header.word(f"scan data type description [{k + 1}]") for k in range(kinds))
    for offset, kind in zip(offsets, described, strict=False):
        if kind in ("randoms", "delayed", "delayeds"):
            companions["delayed"] = rebinned([offset])
    if (steepest := max(one.highest for one in segments)) > 1:
        companions["oblique"] = np.array(steepest)
    if len(segments) > 1:
        companions["ring_pairs"] = _ring_pairs(segments, places, count)
        companions["summed"] = np.maximum(np.bincount(np.concatenate(places)), 1)
        cause = f"The {len(segments)} segments are summed into {count} slices."
        note(cause, "Far from the axis, that blurs along Z.", code="rebinned")
    rings = 10 * header.number("distance between rings (cm)")
    sizes["Z"] = spacing * (rings / 2 or _step(header, 3))
    delayed = companions.pop("delayed", None) if name == "delayed" else None
    return _stack(delayed or rebinned(offsets), sizes, companions)


def _geometry(header: Header, views: int, bins: int) -> tuple[dict[str, float], dict[str, Any]]:
    """The central bin's size in mm, and what tomography needs besides.

    STIR's y runs down the rows, so its views turn the other way. Its axis is on bin n // 2.
    """
    turn = header.number("view offset (degrees)") + np.arange(views) * 180 / views
    found: dict[str, Any] = {"angles": -turn, "centre": np.array(bins // 2)}
    applied = header.word("applied corrections")
    siemens = bool(header.text("SMS-MI version number", "segment table"))
    detectors = header.number("number of detectors per ring") or _SIEMENS.get(
        header.word("originating system"), 2 * views
    )
    size = 10 * header.number("effective central bin size (cm)")
    size = size if size > 0 else _step(header, 1)
    if "arccorrect" in applied.replace("-", "") or not (applied or siemens):
        size = size or 10 * header.number("default bin size (cm)")
    else:
        found["detectors"] = np.array(detectors)
        inner = 10 * header.number("inner ring diameter (cm)")
        depth = 10 * max(header.number("average depth of interaction (cm)"), 0)
        size = size or (inner > 0) * math.pi * (inner / 2 + depth) / detectors
    half_life = header.number(
        "isotope gamma halflife (sec)", "radionuclide halflife (sec) [1]", default=-1
    )
    if half_life > 0 and "decay" not in applied:
        found["half_life"] = np.array(half_life)
    return {"X": size}, found
