"""OME-XML. Real files break the schema here and there, so each value is read on its own."""

import html
import math
import re
import statistics
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from napari_invprob.io import facts
from napari_invprob.io.facts import Channel, Facts
from napari_invprob.io.files import parsed_xml
from napari_invprob.microscope import airy_units
from napari_invprob.stack import Stack, micrometres_per

SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0}
_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES = {
    "widefield": "WideField",
    "tirf": "TIRF",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "transmitted": "BrightField",
    "multiphoton": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "sted": "STED",
    "sim": "StructuredIllumination",
}


def files_in(text: str) -> list[str]:
    """The names of the TIFF files that hold its planes."""
    names = re.findall(r"""<(?:\w+:)?UUID\s[^>]*?FileName=(["'])(.*?)\1""", text)
    return list(dict.fromkeys(html.unescape(name) for _, name in names))


def metadata_file(text: str) -> str:
    """The name of the file that describes this one, if it holds only pixels."""
    if "BinaryOnly" not in text:
        return ""
    pointer = parsed_xml(text).find("{*}BinaryOnly")
    return "" if pointer is None else pointer.get("MetadataFile", "")


def shared(text: str) -> str:
    """The XML without the UUID of its own file, so that it is true of any member of the set."""
    root = parsed_xml(text)
    root.attrib.pop("UUID", None)
    return ElementTree.tostring(root, encoding="unicode")


def facts_of(text: str, number: int, name: str, count: int, path: Path) -> Facts:
    """Of one of `count` series. Images that have no pixels are not among those."""
    root = parsed_xml(text)
    images = root.findall("{*}Image")
    named = [image for image in images if image.get("Name") == name]
    if len(images) != count and len(named) == 1:
        images, number = named, 0
    image = images[min(number, len(images) - 1)] if images else Element("Image")
    pixels = next(image.iterfind("{*}Pixels"), Element("Pixels"))
    plane = next(pixels.iterfind("{*}Plane"), Element("Plane"))
    found = Facts(text=image.findtext("{*}Description") or "")
    for axis in "ZYX":
        found.sizes[axis] = abs(_length(pixels, f"PhysicalSize{axis}") or 0)
        found.position[axis] = _length(plane, f"Position{axis}")
    seconds = SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
    found.interval = facts.positive(pixels.get("TimeIncrement"), seconds) or _interval(pixels)
    said = {key for channel in pixels.iterfind("{*}Channel") for key in channel.attrib}
    if said - {"ID", "SamplesPerPixel"} or root.find("{*}Instrument/{*}Objective") is not None:
        with facts.leniently(path):
            found.channels = _channels(root, image, pixels)
    return found


def _interval(pixels: Element) -> float | None:
    """The usual time in seconds from one frame to the next, by the stamps of their first planes."""
    stamps = {}
    for plane in pixels.iterfind("{*}Plane"):
        unit = SECONDS.get(plane.get("DeltaTUnit", "s"), math.nan)
        frame, at = facts.number(plane.get("TheT")), facts.number(plane.get("DeltaT"), unit)
        if frame is not None and at is not None and plane.get("TheZ") == plane.get("TheC") == "0":
            stamps[frame] = at
    steps = [(stamps[b] - stamps[a]) / (b - a) for a, b in pairwise(sorted(stamps))]
    return statistics.median(steps) if steps else None


def planes_in(text: str) -> int:
    """How many planes its images claim together."""
    images = re.findall(r"<(?:\w+:)?Pixels\s[^>]*", text)
    sizes = (re.findall(r"""\sSize[ZCT]\s*=\s*["'](\d{1,30})""", own) for own in images)
    return sum(math.prod(map(int, own)) for own in sizes)


def _length(element: Element, key: str, usual: str = "µm", per: float = 1.0) -> float | None:
    """In units of `per` micrometres. The attribute is in the `usual` unit if it names none."""
    unit = micrometres_per(element.get(f"{key}Unit", usual).replace("reference frame", usual))
    return facts.number(element.get(key), round(unit / per, 9)) if unit else None


def _nanometres(element: Element, key: str) -> float | None:
    return _length(element, key, "nm", per=1e-3)


def _by_id(parts: list[Element], reference: Element | None) -> list[Element]:
    named = [p for p in parts if reference is not None and p.get("ID") == reference.get("ID")]
    return named or parts


def _channels(root: Element, image: Element, pixels: Element) -> list[Channel]:
    instruments = _by_id(root.findall("{*}Instrument"), image.find("{*}InstrumentRef"))
    reference = image.find("{*}ObjectiveSettings")
    lenses = _by_id([own for i in instruments for own in i.iterfind("{*}Objective")], reference)
    lens = lenses[0].attrib if len(lenses) == 1 else {}
    settings = {} if reference is None else reference.attrib
    filters = [own for instrument in instruments for own in instrument.iterfind("{*}Filter")]
    channels = []
    for own in pixels.findall("{*}Channel") or [Element("Channel")]:
        optics = facts.optics(
            lens=lens.get("Model"),
            na=lens.get("LensNA"),
            immersion=f"{settings.get('Medium', '')} {lens.get('Immersion', '')}",
            immersion_index=settings.get("RefractiveIndex"),
            modality=map(own.get, ("AcquisitionMode", "IlluminationType", "ContrastMethod")),
            emission=_nanometres(own, "EmissionWavelength"),
            band=_band(own, filters),
            excitation=_nanometres(own, "ExcitationWavelength"),
            pinhole_um=_length(own, "PinholeSize"),
        )
        if optics.modality == "spinning-disk":
            magnification = facts.positive(lens.get("NominalMagnification"))
            optics = replace(optics, pinhole_au=airy_units(optics, magnification))
        rgba = int(facts.number(own.get("Color")) or 0) % 2**32
        channels.append(Channel(own.get("Name"), facts.colour(rgba.to_bytes(4)), optics))
    return channels


def _band(channel: Element, filters: list[Element]) -> list[float | None]:
    """What the channel's emission filter passes, if it has one."""
    wanted = {own.get("ID") for own in channel.iterfind("{*}LightPath/{*}EmissionFilterRef")}
    passed = [f.find("{*}TransmittanceRange") for f in filters if f.get("ID") in wanted]
    span = passed[0] if len(passed) == 1 else None
    return [] if span is None else [_nanometres(span, "CutIn"), _nanometres(span, "CutOut")]


def described(text: str, stack: Stack) -> str:
    """The XML of a file that tifffile wrote, with the stack's channels, optics and position."""
    # Without its default namespace, ElementTree writes the elements back with no prefix.
    root = ElementTree.fromstring(text.replace(f' xmlns="{_SCHEMA}"', "", 1))
    root.set("xmlns", _SCHEMA)
    image, pixels = next(root.iter("Image")), next(root.iter("Pixels"))
    if len(channels := pixels.findall("Channel")) == stack.channels:
        for k, channel in enumerate(channels):
            channel.attrib |= _described_channel(stack, k)
    if stack.position_um:
        plane = SubElement(pixels, "Plane", TheZ="0", TheT="0", TheC="0")
        for axis, at in stack.position_um.items():
            plane.attrib |= {f"Position{axis}": str(at), f"Position{axis}Unit": "µm"}
    if (optics := stack.optics_of(0)).na:
        named = optics.immersion in ("air", "water", "glycerol", "oil")
        medium, lens = named and str(optics.immersion).title(), "Objective:0"
        root.insert(0, instrument := Element("Instrument", ID="Instrument:0"))
        SubElement(instrument, "Objective", _known(ID=lens, LensNA=optics.na, Immersion=medium))
        settings = _known(ID=lens, Medium=medium, RefractiveIndex=optics.immersion_index)
        place = list(image).index(pixels)
        image.insert(place, Element("ObjectiveSettings", settings))
        image.insert(place, Element("InstrumentRef", ID="Instrument:0"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")


def _described_channel(stack: Stack, k: int) -> dict[str, str]:
    optics, colour = stack.optics_of(k), stack.channel_colours and stack.channel_colours[k]
    return _known(
        Name=stack.channel_names and stack.channel_names[k],
        Color=colour and int.from_bytes(bytes.fromhex(f"{colour[1:]}ff"), signed=True),
        AcquisitionMode=_MODES.get(optics.modality or ""),
        IlluminationType=optics.modality == "transmitted" and "Transmitted",
        EmissionWavelength=optics.wavelength_nm,
        ExcitationWavelength=optics.excitation_nm,
        PinholeSize=optics.pinhole_um,
    )


def _known(**attributes: Any) -> dict[str, str]:
    return {name: str(value) for name, value in attributes.items() if value}
