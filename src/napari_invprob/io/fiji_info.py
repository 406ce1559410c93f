"""The optics in the text that Fiji keeps with a TIFF, and in Micro-Manager's device properties.

Bio-Formats leaves a line "key = value" for each entry of the vendor's metadata, and numbers the
keys that repeat, as in "Information|Image|Channel|EmissionWavelength #2 = 619.4". The text stays as
it is when channels are split off, so a list counts only if it has a value for each channel.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from napari_invprob.io import facts
from napari_invprob.microscope import Optics

_ZEISS = r"information\|image\|channel\|"
_OF_THE_LENS = {
    "na": r"objective\|lensna|objective lens na|numerical ?aperture( \(obj\.\))?|dobjectivena",
    "lens": r"objective\|manufacturer\|model|objective lens name|objectivename|record\|objective",
    "immersion": r"objective\|immersion|definition\|immersion",
    "immersion_index": r"image\|refractiveindex|refractive index|refraction ?index",
}
_OF_A_CHANNEL = {
    "emission": rf"{_ZEISS}emissionwavelength|dyedata emissionwavelength",
    "excitation": rf"{_ZEISS}excitationwavelength",
    "pinhole_au": rf"{_ZEISS}pinholesizeairy|dblpinholeairy|definition\|pinholeairy",
}
_OF_THE_MODALITY = (f"{_ZEISS}acquisitionmode", f"{_ZEISS}channeltype", "^modality")
_DECONVOLVED = {
    r"information\|processing\|airyscan\|.*deconvolutiontype #?\d* ?=": facts.AIRYSCAN,
    r"^title.* = decon3d": facts.SOFTWORX,
    r"<deconvolutionapplication": facts.ZEN,
}


def optics_in(text: str, channels: int) -> list[Optics]:
    """Those of each channel, or none if the text states nothing."""
    entries = _entries(text)

    def values(pattern: str) -> list[str]:
        """Of the first key that ends so."""
        ends = re.compile(f"(?:{pattern})$")
        return next((found for key, found in entries.items() if ends.search(key)), [])

    def shared(found: list[str]) -> str | None:
        return found[0] if len(set(found)) == 1 else None

    recorded = {
        *values("(^| )sizec"),
        *[str(len(modes := values(_OF_THE_MODALITY[0])))] * bool(modes),
    }

    def each(pattern: str, exact: bool) -> list[str | None]:
        found = values(pattern)
        if len(found) == channels and recorded <= {str(channels)}:
            return list(found)
        return [None if exact else shared(found)] * channels

    lens = {name: shared(values(pattern)) for name, pattern in _OF_THE_LENS.items()}
    own = {name: each(key, name != "pinhole_au") for name, key in _OF_A_CHANNEL.items()}
    words = [each(pattern, False) for pattern in _OF_THE_MODALITY]
    scanner = ["confocal"] * bool(values(r"dblpinholeairy|definition\|pinholeairy"))
    optics = []
    for k in range(channels):
        stated: dict[str, Any] = lens | {name: found[k] for name, found in own.items()}
        optics.append(facts.optics(**stated, modality=[*(one[k] for one in words), *scanner]))
    return optics if any(one != Optics() for one in optics) else []


def deconvolved_in(text: str) -> str:
    """What the text says of an earlier deconvolution."""
    lower = text.lower()
    return next((said for key, said in _DECONVOLVED.items() if re.search(key, lower, re.M)), "")


def _entries(text: str) -> dict[str, list[str]]:
    """The values of each key, in the order of their numbers."""
    numbered: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for line in text.splitlines():
        key, equals, value = line.partition(" = ")
        if equals:
            stem, _, number = key.strip().lower().rpartition(" #")
            counted = bool(stem) and number.isdecimal() and len(number) < 9
            name = stem if counted else key.strip().lower()
            numbered[name].append((int(number) if counted else 0, value.strip()))
    return {key: [value for _, value in sorted(found)] for key, found in numbered.items()}


def objective_in(properties: Mapping[str, Any]) -> Optics:
    """Micro-Manager knows an objective only by its label, as in "4-Plan Apo 60x NA 1.45 Oil"."""
    turret = re.compile(r"(objective|nosepiece)(turret)?-label$", re.IGNORECASE)
    lenses = (facts.optics(lens=v) for key, v in properties.items() if turret.search(key))
    return next((lens for lens in lenses if lens.na), Optics())
