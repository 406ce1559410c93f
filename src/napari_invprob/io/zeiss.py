"""Zeiss's CZI files, through czifile. Each scene, view and tile is a series."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from napari_invprob.compute import require_memory
from napari_invprob.io import facts
from napari_invprob.io.facts import Channel, Facts
from napari_invprob.io.files import Damaged, optional, parsed_xml
from napari_invprob.io.series import Held, chosen, numbers, piecewise, recorded, require_planes
from napari_invprob.stack import Stack


class _Block(NamedTuple):
    """A subblock at full resolution: one plane of one tile."""

    entry: Any
    place: dict[str, int]
    tile: int
    left: int
    top: int
    width: int
    height: int


class _Image(NamedTuple):
    blocks: list[_Block]
    corner: tuple[int, int]
    """The left and the top of its scene."""
    is_tile: bool = False


def _open(path: Path) -> Any:
    return optional("czifile", path).CziFile(path)


def series(path: Path) -> list[str]:
    with _open(path) as file:
        return numbers(_images(file))


def _images(file: Any) -> list[_Image]:
    """Tiles that fill their scene without overlap are one image: ZEN stores a stitched one so."""
    scenes: dict[tuple[int, ...], list[_Block]] = defaultdict(list)
    for entry in file.subblock_directory:
        if not entry.is_pyramid:
            place = dict(zip(entry.dims, entry.start, strict=True))
            place["S"] = max(entry.scene_index, 0)  # czifile's own S is the colour sample.
            box = place.pop("X"), place.pop("Y"), *_area(entry)
            block = _Block(entry, place, entry.mosaic_index, *box)
            scenes[tuple(place.get(axis, 0) for axis in "SBVIRH")].append(block)
    images = []
    for _, blocks in sorted(scenes.items()):
        left, top = _bounds(blocks)[:2]
        plane = [block for block in blocks if block.place == blocks[0].place]
        tiles = defaultdict(list)
        for block in blocks:
            tiles[block.tile].append(block)
        if len(tiles) == 1 or _fill_a_rectangle(plane):
            images.append(_Image(blocks, (left, top)))
        else:
            images += [_Image(own, (left, top), True) for _, own in sorted(tiles.items())]
    return images


def _area(entry: Any) -> tuple[int, int]:
    return entry.shape[entry.dims.index("X")], entry.shape[entry.dims.index("Y")]


def _fill_a_rectangle(blocks: list[_Block]) -> bool:
    """Then their areas add up to its own, and all their corners but its four come in pairs."""
    width, height = _bounds(blocks)[2:]
    odd: set[tuple[int, int]] = set()
    for b in blocks:
        odd ^= {(x, y) for x in (b.left, b.left + b.width) for y in (b.top, b.top + b.height)}
    return len(odd) == 4 and sum(b.width * b.height for b in blocks) == width * height


def _bounds(blocks: list[_Block]) -> tuple[int, int, int, int]:
    left, top = min(b.left for b in blocks), min(b.top for b in blocks)
    right, bottom = max(b.left + b.width for b in blocks), max(b.top + b.height for b in blocks)
    return left, top, right - left, bottom - top


def read(path: Path, name: str = "") -> Stack:
    held = Held(_open(path))
    blocks, corner, is_tile = chosen(path, name, _images(held.file))
    left, top, width, height = _bounds(blocks[:1] if is_tile else blocks)
    indices = {a: sorted({block.place.get(a, 0) for block in blocks}) for a in "TZC"}
    by_place = defaultdict(list)
    for block in blocks:
        by_place[tuple(block.place.get(a, 0) for a in "TZC")].append(block)
    present = np.zeros([*map(len, indices.values())], bool)
    present[*map(np.searchsorted, indices.values(), zip(*by_place, strict=True))] = True
    sizes = recorded(present, "TZC", path) | {"Y": height, "X": width}
    require_planes(sizes, path)
    kinds = {block.entry.pixel_type for block in blocks}
    if any(kind.name == "UNKNOWN" for kind in kinds):
        raise Damaged("its type of pixel is unknown")
    samples = min(max(kind.samples for kind in kinds), 3)
    dtype = np.result_type(*(kind.dtype for kind in kinds))

    def plane(where: dict[str, int], box: tuple[slice, ...]) -> np.ndarray:
        rows, columns = np.arange(height)[box[0]], np.arange(width)[box[1]]
        pixels = np.zeros((len(rows), len(columns), samples), dtype)
        for block in by_place[tuple(indices[a][where[a]] for a in "TZC")]:
            y = rows - (0 if is_tile else block.top - top)
            x = columns - (0 if is_tile else block.left - left)
            inside = (y >= 0) & (y < block.height), (x >= 0) & (x < block.width)
            if inside[0].any() and inside[1].any():
                size = block.entry.stored_size * dtype.itemsize
                require_memory(size, f"A tile of {path}", "Copy the file again.")
                tile = block.entry.read_segment_data(held.file).data()
                tile = tile.reshape(block.height, block.width, -1)[..., :samples]
                pixels[np.ix_(*inside)] = tile[np.ix_(y[inside[0]], x[inside[1]])]
        return pixels[..., box[2]]

    data, axes = piecewise(plane, sizes | {"S": samples}, "YXS", dtype, path)
    found = Facts()
    if text := held.file.metadata():
        metadata = parsed_xml(text).find("Metadata")
        with facts.leniently(path):
            _describe(metadata, indices["C"][: sizes["C"]], found)
            _place(metadata, blocks[0].place.get("S", 0), (left, top), corner, found)
    return found.stack(data, axes, path)


def _describe(metadata: Any, channels: list[int], found: Facts) -> None:
    for distance in metadata.iterfind("Scaling/Items/Distance"):
        found.sizes[distance.get("Id")] = facts.positive(distance.findtext("Value"), 1e6)
    found.sizes = {axis: found.sizes.get(axis) for axis in "ZYX"}
    timing = "Information/Image/Dimensions/T/Positions/"
    times = [float(t) for t in metadata.findtext(timing + "List/Offsets", "").split()]
    found.interval = metadata.findtext(timing + "Interval/Increment") or (
        np.median(np.diff(times)) if len(times) > 1 else None
    )
    if metadata.find("Information/Processing/Airyscan//DeconvolutionType") is not None:
        found.deconvolved = facts.AIRYSCAN
    elif "<DeconvolutionApplication" in metadata.findtext("CustomAttributes/AuditTrail", ""):
        found.deconvolved = facts.ZEN
    described = metadata.findall("Information/Image/Dimensions/Channels/Channel")
    shown = metadata.findall("DisplaySetting/Channels/Channel")
    blanks = [Element("Channel")] * (max(channels) + 1)
    found.channels = [
        _channel(metadata, [*described, *blanks][k], [*shown, *blanks][k]) for k in channels
    ]


def _place(
    metadata: Any, scene: int, own: tuple[int, int], corner: tuple[int, int], found: Facts
) -> None:
    """The stage's position for the scene, and from there to this tile."""
    stage = {}
    for element in metadata.iterfind("Information/Image/Dimensions/S/Scenes/Scene"):
        if element.get("Index") == str(scene):
            stage = dict(zip("XY", element.findtext("CenterPosition", "").split(","), strict=False))
            stage |= next((at.attrib for at in element.iterfind("Positions/Position")), {})
    found.position = {"Z": stage.get("Z")}
    for axis, pixel, first in zip("XY", own, corner, strict=True):
        if (size := found.sizes[axis]) and (at := facts.number(stage.get(axis))) is not None:
            found.position[axis] = at + (pixel - first) * size
        elif size and pixel:
            found.position[axis] = pixel * size


def _referred(metadata: Element, kind: str, reference: Element | None) -> Element:
    """The part of the instrument that a reference names, or else its only one of the kind."""
    parts = metadata.findall(f"Information/Instrument/{kind}s/{kind}")
    if reference is not None:
        parts = [part for part in parts if part.get("Id") == reference.get("Id")]
    return parts[0] if len(parts) == 1 else Element(kind)


def _channel(metadata: Element, channel: Element, shown: Element) -> Channel:
    settings = "Information/Image/ObjectiveSettings/"
    lens = _referred(metadata, "Objective", metadata.find(settings + "ObjectiveRef"))
    detector = _referred(metadata, "Detector", channel.find("DetectorSettings/Detector"))
    words = ("AcquisitionMode", "IlluminationType", "ContrastMethod", "ChannelType")
    optics = facts.optics(
        lens=lens.findtext("Manufacturer/Model") or lens.get("Name", ""),
        na=lens.findtext("LensNA"),
        immersion=metadata.findtext(settings + "Medium") or lens.findtext("Immersion"),
        immersion_index=metadata.findtext(settings + "RefractiveIndex")
        or lens.findtext("ImmersionRefractiveIndex"),
        modality=[*map(channel.findtext, words), detector.findtext("Type")],
        emission=channel.findtext("EmissionWavelength") or shown.findtext("DyeMaxEmission"),
        band=channel.findtext("DetectionWavelength/Ranges", "").split("-"),
        excitation=channel.findtext("ExcitationWavelength"),
        pinhole_au=channel.findtext("PinholeSizeAiry"),
    )
    colour = facts.hex_colour(shown.findtext("Color") or channel.findtext("Color"))
    return Channel(channel.get("Name") or shown.get("Name"), colour, optics)
